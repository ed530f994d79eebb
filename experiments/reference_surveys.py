"""Accuracy on the reference surveys, which are not distributed with jaxvel.

python experiments/reference_surveys.py FOLDER

FOLDER holds surveys/NAME.sgy with NAME.truth.csv, and field/ with the two field data sets.
"""

import argparse
from pathlib import Path

import numpy as np
from land_records import REFERENCE, rms_velocities

import jaxvel
from jaxvel.app.runs.scoring import Truth, model_error

SOLVERS = {
    "gradient": jaxvel.GradientUpdate(),
    "analytic": jaxvel.FocusingUpdate(),
    "hybrid": jaxvel.Hybrid(jaxvel.FocusingUpdate(), jaxvel.GradientUpdate()),
    "image-gather": jaxvel.ImageGatherUpdate(),
}
CASES = (
    ("dome", {}),
    ("seabed", {}),
    ("compaction", {"gradients": [0.5, 1.2, 0.4]}),
    ("wedge", {"layers": 4}),
)
TEXAS_TIMES, TEXAS_RMS = map(list, zip(*REFERENCE["east-texas"].items(), strict=True))


def modelled(folder: Path) -> None:
    print(f"| Survey | Options | {' | '.join(SOLVERS)} |\n{'|---' * (2 + len(SOLVERS))}|")
    for name, options in CASES:
        survey = jaxvel.read_survey(folder / f"{name}.sgy")
        problem, cells = jaxvel.Problem.from_survey(survey, **options), []
        truth = Truth.read(folder / f"{name}.truth.csv")
        for solver in SOLVERS.values():
            result = jaxvel.invert(problem, solver)
            error = model_error(result.model, truth, survey.frame.line_origin)
            notes = [result.status] * (result.status != "converged")
            notes += [f"{error.extra} extra"] * bool(error.extra)
            cells.append(
                ", ".join([f"{error.worst_velocity:.2f} / {error.worst_depth:.2f}", *notes])
            )
        given = ", ".join(f"{key} {value}" for key, value in options.items()) or "none"
        print(f"| {name} | {given} | {' | '.join(cells)} |", flush=True)


def field(folder: Path) -> None:
    survey = jaxvel.read_survey(folder / "east-texas.sgy", jaxvel.ReadOptions(coordinate_scalar=1))
    for times in (TEXAS_TIMES, None):
        problem = jaxvel.Problem.from_survey(survey, horizon_times=times)
        result = jaxvel.invert(problem)
        delay = problem.processing.findings["wavelet"].figures["delay"]  # which the picks include
        found = rms_velocities(result.model, problem.lit, np.subtract(TEXAS_TIMES, delay))
        print(
            f"east-texas, times {times}: {result.status}, {result.model.layers} layers, rms "
            f"velocities {found.round()} m/s, off by {(100 * (found / TEXAS_RMS - 1)).round(1)} %"
        )
    survey = jaxvel.read_survey(folder / "aluminium-block.npz")
    result = jaxvel.invert(jaxvel.Problem.from_survey(survey, horizon_times=[12.8e-6]))
    velocity = np.exp(np.median(result.model.log_velocity[0]))
    print(f"aluminium block: {result.status}, {velocity:.0f} m/s {result.warnings}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    root = parser.parse_args().folder
    modelled(root / "surveys")
    field(root / "field")
