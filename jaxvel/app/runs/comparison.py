"""Several solvers, losses and starts on one problem."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxvel.app.config.building import build_solver, for_wave, solver_defaults
from jaxvel.app.config.files import config_text
from jaxvel.app.config.inputs import Inputs, load_inputs
from jaxvel.app.config.schema import CompareConfig, Config, SolverConfig
from jaxvel.app.console import say, step
from jaxvel.app.report.figures.convergence import comparison_figure, progress_figure
from jaxvel.app.report.page import number, render
from jaxvel.app.runs.files import velocity_columns, versions
from jaxvel.app.runs.folder import OutputFolder, write_text
from jaxvel.app.runs.layer_table import table_positions
from jaxvel.app.runs.running import introduce, resumable
from jaxvel.app.runs.timing import Stopwatch
from jaxvel.errors import InputError
from jaxvel.io.tables import write_table
from jaxvel.io.text import shown
from jaxvel.model import MacroModel
from jaxvel.model.laws import linear_laws, vertical_times
from jaxvel.solvers import AbstractSolver, invert

FILES = "comparison.csv", "config.toml", "report.html"
_COLUMNS = (
    *("run", "solver", "loss", "start", "status", "velocity_error", "depth_error", "misalignment"),
    *("rounds", "passes", "seconds", "compilation_seconds"),
)
_ERRORS = {"velocity_error": "velocity error (%)", "depth_error": "depth error (%)"}
_COSTS = {"misalignment": "misalignment", "passes": "redatuming passes", "seconds": "time (s)"}


@dataclass(frozen=True)
class _Method:
    name: str
    loss: str | None
    solver: AbstractSolver


def compare_config(
    config: Config, out: Path, *, overwrite: bool = False, resume: bool = False
) -> None:
    """Run every combination of the [compare] table, and write one table and one report."""
    if config.compute.distributed:
        raise InputError("a comparison runs in one process; drop distributed from [compute]")
    folder = OutputFolder(out, "comparison", FILES, overwrite=overwrite, resume=resume)
    plan = config.compare or CompareConfig()
    config = config.model_copy(update={"out": None, "compare": plan})
    config = for_wave(config)
    methods = list(_methods(config.solver, plan))
    with resumable():
        inputs = load_inputs(config, Stopwatch())
        starts = {_start_name(start): _started(inputs, start) for start in plan.starts}
        cases = list(itertools.product(methods, starts))
        with folder.claimed(inputs.digests):
            if folder.finished is not None:
                say(f"the comparison in {out} is already finished")
                return _announce(folder.finished["runs"], out)
            introduce(inputs)
            if rows := list(folder.state or ()):
                say(f"resuming after run {len(rows)}")
            for method, start in cases[len(rows) :]:
                row = {
                    "run": len(rows) + 1,
                    "solver": method.name,
                    "loss": method.loss,
                    "start": start,
                }
                with step(f"Run {row['run']} of {len(cases)}"):
                    rows.append(row | _outcome(starts[start], method.solver))
                folder.save(rows)
                say(f"run {len(rows)} of {len(cases)}: {rows[-1]['status'].replace('_', ' ')}")
            with folder.staging() as staged:
                folder.publish(_write_results(staged, config, inputs, rows))
    return _announce(rows, out)


def _methods(shared: SolverConfig, plan: CompareConfig) -> Iterator[_Method]:
    """Each solver gets those keys of [solver] that it uses, and each loss if it takes one."""
    given, used = shared.model_dump(exclude_none=True, exclude={"name"}), set[str]()
    for name in dict.fromkeys(plan.solvers):
        defaults = solver_defaults(shared.model_copy(update={"name": name}))
        own = {key: value for key, value in given.items() if key in defaults}
        used |= defaults.keys()
        if "loss" not in defaults:
            yield _Method(name, None, build_solver(SolverConfig(name=name, **own)))
            continue
        for loss in dict.fromkeys(plan.losses or [(defaults | own)["loss"]]):
            own["loss"] = loss
            yield _Method(name, loss, build_solver(SolverConfig(name=name, **own)))
    if unused := (given.keys() | ({"loss"} if plan.losses else set())) - used:
        raise InputError(
            f"none of the compared solvers has a use for {', '.join(sorted(unused))}; leave that "
            "out, or add a solver that has"
        )


def _start_name(start: Any) -> str:
    return start if start == "default" else " ".join(f"{v:g}" for v in np.atleast_1d(start))


def _started(inputs: Inputs, start: Any) -> Inputs:
    if start == "default":
        return inputs
    return replace(inputs, problem=inputs.problem.with_start(start))


def _outcome(inputs: Inputs, solver: AbstractSolver) -> dict[str, Any]:
    """One run's measures. A solver that refuses the problem does not end the comparison."""
    problem = inputs.problem
    clock, models = Stopwatch(), [problem.start]
    try:
        result = invert(problem, solver, on_round=lambda state: models.append(state.model))
    except InputError as error:
        refusal = {"status": "refused", "rounds": 0, "warnings": [str(error)], "velocities": []}
        return dict.fromkeys((*_COLUMNS[4:], "progress")) | refusal
    seconds = clock.seconds()
    models[-1], x = result.model, table_positions(result.model)
    errors: dict[str, float | None] = dict.fromkeys(_ERRORS)
    if not (scores := list(filter(None, map(inputs.error_of, models)))):
        curve = _distances(models)
    else:
        curve = [score.worst_velocity for score in scores]
        errors = {"velocity_error": curve[-1], "depth_error": scores[-1].worst_depth}
    return errors | {
        "status": result.status,
        "misalignment": result.misalignment,
        "rounds": len(result.history),
        "passes": result.passes,
        "seconds": round(seconds["total"] - seconds["compilation"], 3),
        "compilation_seconds": seconds["compilation"],
        "velocities": linear_laws(result.model, x)[0].mean(axis=1, dtype=float).tolist(),
        "warnings": list(result.warnings),
        "progress": [np.cumsum([0, *(r.passes for r in result.history)]).tolist(), curve],
    }


def _distances(models: Sequence[MacroModel]) -> list[float]:
    """Each model's largest difference from the last in a layer's mean velocity, %.

    A model with other layers is measured between the boundaries of the last.
    """
    last, x = models[-1], np.asarray(models[-1].knots.x)
    if all(m.field is None and m.layers == last.layers for m in models):
        means = np.array(
            [np.exp(np.asarray(m.log_velocity, float)[:-1]).mean(axis=1) for m in models]
        )
    else:
        depths = np.pad(np.asarray(last.depths(x), float), ((1, 0), (0, 0))).T
        tables = (vertical_times(m, x, depths.max()) for m in models)
        times = [
            [np.interp(d, z, t) for d, t in zip(depths, own, strict=True)] for z, own in tables
        ]
        means = 1 / (np.diff(times).mean(axis=1) + 1e-30)
    return (100 * np.abs(means / means[-1] - 1).max(axis=1)).tolist()


def _write_results(
    folder: Path, config: Config, inputs: Inputs, rows: Sequence[Mapping[str, Any]]
) -> dict[str, Any]:
    """Write `FILES`, and return the summary."""
    columns = {key: [row[key] for row in rows] for key in _COLUMNS}
    columns |= velocity_columns([row["velocities"] for row in rows], inputs.problem.start.layers)
    write_table(folder / "comparison.csv", columns)
    write_text(folder / "config.toml", text := config_text(config))
    summary = {"runs": rows, "data_warnings": list(inputs.warnings), "versions": versions()}
    scored = inputs.truth is not None or inputs.true_grid is not None
    measures = (_ERRORS if scored else {}) | _COSTS
    curves = {row["run"]: row["progress"] for row in rows if row["progress"]}
    name = "worst velocity error (%)" if scored else "distance from the final velocities (%)"
    page = render(
        "comparison.html",
        title=f"Comparison on {inputs.title}",
        summary=summary,
        converged=sum(row["status"] == "converged" for row in rows),
        scored=scored,
        measures=measures,
        bars=comparison_figure(rows, measures),
        progress=progress_figure(curves, name) if curves else None,
        config=text,
        text_header=inputs.text_header,
    )
    write_text(folder / "report.html", page)
    return summary


def _announce(rows: Sequence[Mapping[str, Any]], out: Path) -> None:
    for row in rows:
        method = row["solver"] + (f", {row['loss']}," if row["loss"] else "")
        facts = [row["status"].replace("_", " ")]
        if row["velocity_error"] is not None:
            facts.append(f"velocity error {row['velocity_error']:.2f} %")
        if row["passes"] is not None:
            facts += [f"{row['passes']:.0f} passes", f"{number(row['seconds'], 2)} s"]
        print(f"run {row['run']}: {method} from {row['start']}: {', '.join(facts)}")
    print(shown(f"see {out / 'comparison.csv'} and {out / 'report.html'}"))
