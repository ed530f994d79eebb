"""Time and peak memory of `jaxvel invert --memory`, on a line of Cox's size and on a longer one.

    python experiments/benchmark_scale.py [--factor 10] [--folder FOLDER] [FLAG ...]

The line has 332 shots of 96 channels and 1000 samples. Its thin beds lie in a velocity gradient,
which calls for the smooth field, and its hum and uneven shots call for processing. Ten times that
takes 1.3 GB as SEG-Y, and five times as much again in the temporary folder. Further flags go to
`jaxvel invert`. Each run has an empty cache, and is told of the three loud boundaries.
"""

import argparse
import json
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from timing import process

import jaxvel
from jaxvel import synthetic

TOP, GRADIENT = 1900.0, 0.45
DEPTHS = np.array([420.0, 640, 900, 1150, 1390, 1640, 1900, 2210, 2530, 2850, 3200, 3560])
SIZES = np.array([0.3, -0.35, 1, -0.3, 0.35, -0.3, -1, 0.35, -0.3, 0.35, 1, -0.3])
SHOTS, PIECE = 332, 83


def write_line(folder: Path, shots: int) -> None:
    """End-on records with closed-form times, in files of a few shots."""
    folder.mkdir()
    wavelet, z = synthetic.Ricker(20.0), DEPTHS[:, None, None]
    sources = np.stack([25.0 * np.arange(PIECE), np.zeros(PIECE)], axis=-1)
    receivers = synthetic.end_on_spread(sources, channels=96, spacing=25.0, near_offset=100.0)
    half = (receivers[..., 0] - sources[:, :1]) / 2
    bend = GRADIENT**2 * (half**2 + z**2) / (2 * TOP * (TOP + GRADIENT * z))
    times = 2 * np.arccosh(1 + bend) / GRADIENT
    options = {"wavelet": wavelet, "duration": 3.996, "dt": 0.004}
    options["amplitudes"] = SIZES[:, None, None] / np.sqrt(times)
    for first in range(0, shots, PIECE):
        shift, rng = [25.0 * first, 0], np.random.default_rng(first)
        survey = synthetic.kinematic_survey(sources + shift, receivers + shift, times, **options)
        survey = synthetic.add_noise(survey, 0.1, wavelet=wavelet, direct_velocity=TOP, seed=first)
        hum = np.sin(2 * np.pi * (0.2 * np.arange(1000) + rng.random((PIECE, 96, 1))))
        traces = survey.traces + 3 * np.std(survey.traces) * hum
        traces *= rng.lognormal(0, 0.5, (PIECE, 1, 1))
        jaxvel.write_survey(folder / f"{first:05}.sgy", replace(survey, traces=traces))


def velocity_error(run: Path, shots: int) -> float:
    """The rms relative error down to the last bed, away from the line's ends."""
    saved, z = jaxvel.load_model(run / "model.json"), np.linspace(300, DEPTHS[-1], 50)
    knots = np.asarray(saved.model.knots.x)
    x = np.linspace(*np.quantile(knots, [0.2, 0.8]), shots // 4)
    return float(np.sqrt(np.mean((saved.model.sample(x, z) / (TOP + GRADIENT * z) - 1) ** 2)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--factor", type=int, default=10, help="how much longer the second line is")
    parser.add_argument("--folder", help="where to keep the records meanwhile")
    arguments, flags = parser.parse_known_args()
    options = "--layers", 3, "--memory", "500MB", *flags
    with tempfile.TemporaryDirectory(dir=arguments.folder) as name:
        for shots in SHOTS, SHOTS * arguments.factor:
            data, out = Path(name) / f"line-{shots}", Path(name) / f"run-{shots}"
            write_line(data, shots)
            command = "invert", data, *options, "--out", out
            seconds, peak = process(*command, cache=f"{name}/cache-{shots}")
            summary = json.loads((out / "summary.json").read_text())
            steps = [row["step"] for row in summary["processing"] if row["status"] == "applied"]
            fields = (out / "history.csv").read_text().count("gauss-newton")
            print(
                f"{shots:5} shots: {seconds:4.0f} s, peak "
                f"{peak:.2f} GB, {summary['status']} at {velocity_error(out, shots):.2%} after "
                f"{summary['rounds']} rounds, {fields} by least squares; {', '.join(steps)}; "
                f"{summary['timings']}",
                flush=True,
            )


if __name__ == "__main__":
    main()
