"""Real against expected errors, and the coverage of the error maps, on random lines.

    python experiments/expected_errors.py --seeds 100 129 [--cache FOLDER] [--models FOLDER]

The lines are those of random_geology.py, and each is inverted with no options.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
from random_geology import CACHE, Case, geology_case
from scipy.interpolate import RegularGridInterpolator

import jaxvel


def coverage(case: Case, result: jaxvel.Result) -> list[float]:
    """The share of the illuminated points at which velocity and depth lie within two deviations."""
    frame, truth, maps = case.survey.frame, case.truth, result.appraisal
    x, z = truth.x - frame.line_origin, frame.datum - truth.elevation
    below = (truth.velocity > 0).cumsum(axis=1) * (z[1] - z[0])
    at, shares = tuple(np.meshgrid(x, z, indexing="ij")), []
    errors = truth.errors(result.model, frame) * [np.asarray(result.model.sample(x, z)), below]
    for error, std in zip(errors, (maps.velocity_std, maps.depth_std), strict=True):
        score = np.abs(error) / RegularGridInterpolator((maps.x, maps.z), std, bounds_error=False)(
            at
        )
        shares.append(100 * np.mean(score[np.isfinite(score)] < 2))
    return shares


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs=2, required=True, help="first and last seed")
    parser.add_argument("--cache", type=Path, default=CACHE, help="folder for the records")
    parser.add_argument("--models", type=Path, help="folder of the published models")
    given = parser.parse_args()
    print("| Line | Status | Real | Expected | Within bounds | Within two deviations | Passes |")
    rows = []
    for seed in range(given.seeds[0], given.seeds[1] + 1):
        case = geology_case(seed, given.cache, given.models)
        result = jaxvel.invert(jaxvel.Problem.from_survey(case.survey))
        real = np.array(case.truth.score(result.model, case.survey.frame))
        expected = np.array([result.appraisal.velocity_error, result.appraisal.depth_error])
        fair = (real <= 2 * expected + 0.2).all() and (expected <= 3 * real + 0.5).all()
        pairs = ("{:.2f} / {:.2f}".format(*pair) for pair in (real, expected))
        rows.append([fair, *coverage(case, result), *real, *expected])
        covered = "{:.0f} / {:.0f}".format(*rows[-1][1:3])
        cells = (
            f"{seed}, {case.kind}",
            result.status,
            *pairs,
            "yes" if fair else "no",
            covered,
            f"{result.passes:.0f}",
        )
        print(f"| {' | '.join(cells)} |", *result.warnings, flush=True)
        if len(rows) % 6 == 0:
            jax.clear_caches()  # every line has its own programs
    table = np.array(rows)
    print(f"{table[:, 0].sum():.0f} of {len(table)} lines are within the bounds")
    print("within two deviations: {:.0f} / {:.0f} %".format(*table[:, 1:3].mean(axis=0)))
    print(
        "medians: real {:.2f} / {:.2f}, expected {:.2f} / {:.2f}".format(*np.median(table, 0)[3:])
    )


if __name__ == "__main__":
    main()
