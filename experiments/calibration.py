"""Accuracy and calibration of the error bars, over seeded random models.

    python experiments/calibration.py [FIRST LAST] [--cache FOLDER]

Each survey is modelled by finite differences (see random_models.py) and inverted with no options.
The constants in jaxvel/chain/fit/layers.py were chosen on seeds 0 to 23, so the default is the
36 seeds after those.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from random_models import CACHE, Case, random_case

import jaxvel


@dataclass(frozen=True)
class Errors:
    """An estimate against the truth, at 41 positions along each true layer.

    Attributes:
        velocity: Relative errors of the layers' velocities.
        depth: Relative errors of their bases.
        velocity_score: The velocity errors in standard deviations.
        depth_score: The depth errors in standard deviations.
    """

    velocity: np.ndarray
    depth: np.ndarray
    velocity_score: np.ndarray
    depth_score: np.ndarray

    @property
    def worst(self) -> float:
        """The rms error of the worst layer, in velocity or in depth."""
        return float(np.sqrt(np.mean(np.square([self.velocity, self.depth]), axis=-1)).max())


def errors(case: Case, result: jaxvel.Result) -> Errors:
    """Each true boundary is matched with the nearest estimated one."""
    x, spread = np.linspace(*case.lit, 41), result.uncertainty
    (depth, time), (true_depth, true_time) = (
        (np.asarray(model.depths(x)), np.asarray(model.vertical_integrals(x)[0]))
        for model in (result.model, case.model)
    )
    match = np.abs(depth - true_depth[:, None]).mean(axis=-1).argmin(axis=1)

    def interval(depth: np.ndarray, time: np.ndarray) -> np.ndarray:
        return 2 * np.diff(depth, axis=0, prepend=0) / (np.diff(time, axis=0, prepend=0) + 1e-9)

    true_velocity = interval(true_depth, true_time)
    misses = interval(depth[match], time[match]) - true_velocity, depth[match] - true_depth
    deviations = (
        np.array([np.interp(x, spread.x, row) for row in std[match]])
        for std in (spread.velocity_std, spread.depth_std)
    )
    scores = (miss / std for miss, std in zip(misses, deviations, strict=True))
    return Errors(misses[0] / true_velocity, misses[1] / true_depth, *scores)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("first", type=int, nargs="?", default=24, help="first seed")
    parser.add_argument("last", type=int, nargs="?", default=59, help="last seed, included")
    parser.add_argument("--cache", type=Path, default=CACHE, help="folder for the surveys")
    arguments = parser.parse_args()

    found, flagged = [], []
    for seed in range(arguments.first, arguments.last + 1):
        case = random_case(seed, arguments.cache)
        result = jaxvel.invert(jaxvel.Problem.from_survey(case.survey))
        found.append(errors(case, result))
        flagged.append(bool(result.warnings))
        print(
            f"seed {seed:3} {case.template:12} {result.model.layers} layers, {result.status}, "
            f"worst error {found[-1].worst:.2%}, flagged {list(result.flagged)}",
            flush=True,
        )
    worst = np.array([e.worst for e in found])
    missed = worst > 0.02
    print(f"{len(found)} models: {1 - missed.mean():.0%} within 2 %, median {np.median(worst):.2%}")
    print(f"flagged: {np.sum(missed & flagged)} of the {missed.sum()} others", end=", and ")
    print(f"{np.sum(~missed & flagged)} of the {np.sum(~missed)} good ones")
    for name in ("velocity", "depth"):
        scores = np.abs([getattr(e, f"{name}_score") for e in found])
        one, two = np.mean(scores < 1), np.mean(scores < 2)
        print(f"{name}: the truth is within one deviation {one:.0%}, and two {two:.0%} of the time")


if __name__ == "__main__":
    main()
