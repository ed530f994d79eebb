"""One inversion, from a config to a run folder."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxvel.app.cluster import from_first, joined
from jaxvel.app.config.building import build_solver, for_wave, resolved_solver
from jaxvel.app.config.depth_picks import write_depth_picks
from jaxvel.app.config.files import config_text
from jaxvel.app.config.inputs import Inputs, load_inputs
from jaxvel.app.config.processing import step_rows
from jaxvel.app.config.schema import Config
from jaxvel.app.console import say, step, warn
from jaxvel.app.report.page import deviation
from jaxvel.app.report.run_report import VERDICTS, run_report
from jaxvel.app.runs import checkpoints
from jaxvel.app.runs.appraisal import appraisal_maps, write_appraisal
from jaxvel.app.runs.files import DEPTH_PICKS, RUN_FILES, versions, write_history, write_image
from jaxvel.app.runs.folder import OutputFolder, write_text
from jaxvel.app.runs.gathers import write_run_gathers
from jaxvel.app.runs.layer_table import (
    THOMSEN,
    carried_names,
    layer_columns,
    layer_rows,
    user_origin,
)
from jaxvel.app.runs.rounds_left import rounds_left
from jaxvel.app.runs.scoring import ModelError
from jaxvel.app.runs.statics import with_statics_row, write_statics
from jaxvel.app.runs.timing import Stopwatch
from jaxvel.app.runs.well_misfit import well_rows
from jaxvel.appraisal.result import Explained
from jaxvel.io import save_model
from jaxvel.io.tables import write_table
from jaxvel.io.text import shown
from jaxvel.model.horizontal import parts
from jaxvel.solvers import Checkpoint, Result, invert
from jaxvel.solvers.problem import with_statics

EXIT_CODES = {"converged": 0, "not_converged": 3, "doubtful": 4, "diverged": 5}


def run_config(
    config: Config,
    out: Path,
    *,
    overwrite: bool = False,
    resume: bool = False,
    process: int | None = None,
) -> int:
    """Invert, write the run folder, and return the exit code of the run's status."""
    with joined(config.compute, process, out) as own:
        return _run(config, own, overwrite, resume)


def _run(config: Config, out: Path, overwrite: bool, resume: bool) -> int:
    clock = Stopwatch()
    files = (*RUN_FILES, DEPTH_PICKS) if config.problem.depth_picks else RUN_FILES
    folder = OutputFolder(out, "run", files, overwrite=overwrite, resume=resume)
    config = for_wave(config)
    changes = {"solver": resolved_solver(config.solver), "out": None, "compare": None}
    config = config.model_copy(update=changes)
    solver = build_solver(config.solver)
    with resumable():
        inputs = load_inputs(config, clock)
        with folder.claimed(inputs.digests):
            folder.finished, folder.state = from_first([folder.finished, folder.state])
            if folder.finished is not None:
                say(f"the run in {out} is already finished")
                return _announce(folder.finished, out)
            state = None if folder.state is None else checkpoints.decode(folder.state)
            introduce(inputs)
            if state is not None:
                say(f"resuming after round {len(state.history)}")

            with clock.timing("inversion"), step("Inverting") as advance:

                def on_round(reached: Checkpoint) -> None:
                    folder.save(checkpoints.encode(reached))
                    advance(done := len(reached.history), done + rounds_left(reached))
                    say(f"{_round_line(reached)}  {advance.left}".rstrip())

                result = invert(inputs.problem, solver, on_round=on_round, resume=state)
            with folder.staging() as staged, step("Imaging, and writing the report"):
                summary = _write_results(staged, config, inputs, result, clock)
                folder.publish(summary)
    return _announce(summary, out)


@contextlib.contextmanager
def resumable() -> Iterator[None]:
    """Say how to carry on after Ctrl-C."""
    try:
        yield
    except KeyboardInterrupt:
        say("interrupted; repeat the command with --resume to carry on")
        raise


def introduce(inputs: Inputs) -> None:
    """Say what was found in the records."""
    for doubt in inputs.warnings:
        warn(doubt)
    for row in step_rows(inputs.problem.processing):
        if row["status"] == "applied":
            say(row["message"])
    times = ", ".join(f"{time:.4g}" for time in inputs.problem.horizons.times.mean(axis=1))
    say(f"{inputs.title}: horizons at {times} s")


def _round_line(state: Checkpoint) -> str:
    last = state.history[-1]
    layers = "-".join(map(str, sorted({last.first_layer, last.last_layer})))
    velocities = " ".join(f"{velocity:.0f}" for velocity in last.velocities)
    return (
        f"round {len(state.history):2}  {last.solver}  layer {layers:3}  "
        f"misalignment {last.misalignment:.4f}  change {last.change:6.2%}  {velocities} m/s"
    )


def _write_results(
    folder: Path, config: Config, inputs: Inputs, result: Result, clock: Stopwatch
) -> dict[str, Any]:
    """Write `RUN_FILES`, and return the summary."""
    problem, model = with_statics(inputs.problem, result.statics), result.model
    frame, fitted = problem.frame, result.replaced or result
    names = carried_names(inputs.names, problem.start, fitted.model)
    if result.replaced is not None:
        names = "weathering", *(names or fitted.model.layers * [""])
    columns = layer_columns(result, frame)
    write_table(folder / "layers.csv", {key: np.ravel(v) for key, v in columns.items()})
    save_model(folder / "model.json", model, frame, names)
    write_text(folder / "config.toml", text := config_text(config))
    if inputs.depth_picks:
        write_depth_picks(folder / DEPTH_PICKS, inputs.depth_picks)
    write_history(folder / "history.csv", result.history, fitted.model.layers)
    survey, origin = problem.reflections.survey, user_origin(model, frame)
    write_statics(folder / "statics.csv", survey, frame, origin, problem.processing, result.statics)
    appraisal = result.appraisal
    maps = appraisal_maps(appraisal, origin)
    write_appraisal(folder / "appraisal.npz", maps)
    summary: dict[str, Any] = {
        "status": result.status,
        "expected_error": appraisal
        and {"velocity": float(appraisal.velocity_error), "depth": float(appraisal.depth_error)},
        "solved": appraisal and appraisal.solved,
        "explained": _explained(appraisal and appraisal.explained),
        "checks": {k: float(v) for k, v in appraisal.checks.items()} if appraisal else {},
        "warnings": list(result.warnings),
        "data_warnings": list(inputs.warnings),
        "processing": with_statics_row(step_rows(problem.processing), result.statics),
        "flagged": list(result.flagged),
        **dict(
            zip(("lit", "lit_y"), (v.tolist() for v in parts(np.array(inputs.lit))), strict=False)
        ),
        "solver": config.solver.name,
        "loss": result.misalignment,
        "rounds": len(result.history),
        "passes": result.passes,
        "layers": layer_rows(result, columns, inputs.lit, names),
        "wells": well_rows(inputs.wells, model, fitted.model, frame, problem.scales.period, maps),
        "error": _error(inputs.error_of(model)),
        "versions": versions(),
    }
    with clock.timing("report"):
        inputs = dataclasses.replace(inputs, problem=problem)
        page, image, gathers = run_report(
            inputs, fitted, summary, layer_columns(fitted, frame), maps, text
        )
        write_image(folder / "image.npz", image)
        write_run_gathers(folder / "gathers.npz", gathers)
        write_text(folder / "report.html", page)
    return summary | {"timings": clock.seconds()}


def _explained(explained: Explained | None) -> dict[str, Any] | None:
    if explained is None:
        return None
    shares = [
        [None if np.isnan(v) else round(v, 3) for v in row] for row in explained.shares.tolist()
    ]
    return {"share": explained.share, "by_offset_and_time": shares}


def _error(error: ModelError | None) -> dict[str, Any] | None:
    if error is None:
        return None
    worst = {"worst_velocity": error.worst_velocity, "worst_depth": error.worst_depth}
    return dataclasses.asdict(error) | worst


def _announce(summary: Mapping[str, Any], out: Path) -> int:
    for row in summary["layers"]:
        velocity, spread = np.float64(row["interval_velocity"]), deviation(row["velocity_std"])
        name = f" ({row['name']})" if row["name"] else ""
        depth = f"down to {row['depth']:.4g} m"
        depth += "".join(f", {key} {row[key]:.3f}" for key in THOMSEN if key in row)
        print(shown(f"layer {row['layer']}{name}: {velocity:.0f} +/- {spread} m/s, {depth}"))
    if expected := summary.get("expected_error"):
        least = ", or more" * (summary["status"] in ("doubtful", "diverged"))
        print(
            "expected error: "
            + ", ".join(f"{k} {deviation(v)} %" for k, v in expected.items())
            + least
        )
    if (solved := summary.get("solved")) is not None:
        print(f"constrained: {solved:.0%} of the recorded section")
    for well in summary.get("wells", ()):
        misfits = {key: well[f"{key}_misfit"] for key in ("velocity", "depth")}
        words = ", ".join(f"{key} {v:.2f} %" for key, v in misfits.items() if v is not None)
        role = "held-out well" if well["held_out"] else "well"
        print(shown(f"misfit at the {role} {well['name']}: {words or 'it lies below the model'}"))
    if error := summary["error"]:
        velocity, depth_error = (np.float64(error[f"worst_{key}"]) for key in ("velocity", "depth"))
        print(
            f"worst error against the truth: velocity {velocity:.2f} %, depth {depth_error:.2f} %"
        )
    for doubt in summary["warnings"]:
        warn(doubt)
    status = summary["status"]
    if status != "converged":
        warn(VERDICTS[status])
    print(shown(f"{status.replace('_', ' ')}; see {out / 'report.html'}"))
    return EXIT_CODES[status]
