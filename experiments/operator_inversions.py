"""One survey inverted with each operator, and scored against its true model.

python experiments/operator_inversions.py ../shared/surveys/dome.sgy [--operators NAME ...]

The truth is read from NAME.truth.csv beside the records.
"""

import argparse
import dataclasses
import time
from pathlib import Path

import numpy as np

from jaxvel.app.config.building import build_operator
from jaxvel.app.runs.scoring import Truth, model_error
from jaxvel.io import read_survey
from jaxvel.solvers import GradientUpdate, Problem, invert


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("records", type=Path)
    parser.add_argument("--operators", nargs="+", default=["rays", "beams", "recursive"])
    args = parser.parse_args()

    survey, truth = read_survey(args.records), Truth.read(args.records.with_suffix(".truth.csv"))
    problem = Problem.from_survey(survey, layers=len(truth.depth))
    for name in args.operators:
        began = time.process_time()
        operator = build_operator(name, survey, problem.scales, problem.start)
        result = invert(dataclasses.replace(problem, operator=operator), GradientUpdate())
        error = model_error(result.model, truth, survey.frame.line_origin)
        print(
            f"{name}: {result.status} in {len(result.history)} rounds and "
            f"{time.process_time() - began:.0f} s of CPU time; errors in velocity "
            f"{np.round(error.velocity, 2)} % and depth {np.round(error.depth, 2)} %",
            *result.warnings,
            sep="\n  ",
            flush=True,
        )


if __name__ == "__main__":
    main()
