"""Five seeded land lines with other relief and weathering, inverted with no options.

    python experiments/land_lines.py FOLDER [SEED ...]

The records are acoustic, with a causal wavelet, and get ground roll, statics and noise. They are
kept in FOLDER as SEG-Y, each beside its true velocities. With an odd seed, buried shots have uphole
times.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from land_records import with_land_noise
from scipy import ndimage

import jaxvel
from jaxvel import synthetic
from jaxvel.app.runs.grid_scoring import TrueGrid
from jaxvel.io import read_survey, write_survey

X, Z = np.arange(-1000, 2801, 5.0), np.arange(-20, 1300, 2.0)
SHOTS, OFFSETS = np.arange(15, 1800, 60.0), 30.0 * np.arange(-31, 33)


def undulation(rng: np.random.Generator, length: float) -> np.ndarray:
    """A random curve along the line, from 0 to 1, whose hills are about this many metres wide."""
    curve = ndimage.gaussian_filter1d(rng.normal(size=len(X)), length / 20, mode="wrap")
    return (curve - curve.min()) / np.ptp(curve)


def write_line(seed: int, path: Path) -> None:
    """Model one line, and write its records and its truth."""
    rng = np.random.default_rng(seed)
    slow, rock, mean = rng.uniform([700, 1800, 15], [1100, 2300, 35])
    height = undulation(rng, 900)
    ground = rng.uniform(25, 80) * (1 - height)
    ridges = rng.uniform(0, 0.9)  # how far the weathering thickens under high ground
    shape = ridges * height + (1 - ridges) * undulation(rng, 600) + 0.15 * undulation(rng, 120)
    base = ground + mean * (0.45 + shape)
    burial = (0.0, 0.4 * mean, 1.8 * mean)[seed % 3]

    tops = [base, *(depth + 90 * undulation(rng, 1600) for depth in (370, 680, 1000))]
    speeds = rock + np.cumsum([0, *rng.uniform(350, 650, 3)])
    velocity = np.full((len(X), len(Z)), slow)
    for top, speed in zip(tops, speeds, strict=True):
        below = Z - top[:, None]
        level = (
            below if top is not base else Z - tops[1][:, None] + 400
        )  # the beds ignore the relief
        beds = ndimage.gaussian_filter1d(rng.normal(size=len(Z)), 4)
        own = (speed + rng.uniform(0, 0.4) * level) * (1 + 0.06 * np.interp(level, Z, beds))
        velocity = np.where(below > 0, own, velocity)

    x = 30 * np.floor(SHOTS / 30)[:, None] + OFFSETS
    sources = np.c_[SHOTS, np.interp(SHOTS, X, ground) + burial]
    receivers = np.stack([x, np.interp(x, X, ground)], axis=-1)
    options = {"wavelet": synthetic.MinimumPhase(14.0), "duration": 1.3, "dt": 0.004}
    survey = synthetic.model_gridded_survey(
        velocity, X, Z, sources, receivers, aperture=60.0, **options
    )
    survey = with_land_noise(survey, slow, 0.003, rng)
    if burial and seed % 2:
        crossed = np.minimum(np.interp(SHOTS, X, base - ground), burial)
        times = np.full(len(survey.stations), np.nan)
        times[survey.source_station] = crossed / slow + (burial - crossed) / rock
        survey = replace(survey, uphole_times=times + rng.normal(0, 0.001, len(times)))
    write_survey(path, survey)
    lit, deep = slice(*np.searchsorted(X, (400, 1400)), 5), Z < 1000
    true = (velocity * (ground[:, None] < Z))[lit][:, deep]
    np.savez(path.with_suffix(".truth.npz"), x=X[lit], elevation=-Z[deep], velocity=true)
    print(f"{seed}: {mean:.0f} m at {slow:.0f} m/s, {np.ptp(ground):.0f} m of relief, ", end="")
    print(f"shots {burial:.0f} m deep", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("seeds", nargs="*", type=int, default=[16, 17, 18, 19, 20])
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    for seed in given.seeds:
        if not (path := given.folder / f"land-{seed}.sgy").exists():
            write_line(seed, path)
        problem = jaxvel.Problem.from_survey(read_survey(path))
        result = jaxvel.invert(problem)
        errors = TrueGrid.read(path.with_suffix(".truth.npz")).score(result.model, problem.frame)
        expected = result.appraisal.velocity_error, result.appraisal.depth_error
        print(f"{seed}: {problem.processing.findings['weathering'].message}")
        figures = "error {:.2f} / {:.2f}, expected {:.2f} / {:.2f}".format(*errors, *expected)
        print(f"{seed}: {figures}, {result.status}", flush=True)


if __name__ == "__main__":
    main()
