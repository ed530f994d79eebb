"""Time and peak memory of `jaxvel invert --memory`, on Cox's field line and on a longer one.

    python experiments/benchmark_scale.py [--factor 10] [--folder FOLDER]

The line has 332 shots of 96 channels and 1000 samples. Ten times that takes 1.3 GB as SEG-Y, and
three times as much again in the temporary folder.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
from timing import process

import jaxvel
from jaxvel import synthetic

DEPTHS, VELOCITIES = [900.0, 1900.0, 3200.0], [1900.0, 2500.0, 3100.0]
SHOTS, PIECE = 332, 83


def write_line(folder: Path, shots: int) -> None:
    """End-on records over level layers, in files of a few shots."""
    folder.mkdir()
    wavelet = synthetic.Ricker(20.0)
    sources = np.stack([25.0 * np.arange(PIECE), np.zeros(PIECE)], axis=-1)
    receivers = synthetic.end_on_spread(sources, channels=96, spacing=25.0, near_offset=100.0)
    times = synthetic.plane_layer_times(sources, receivers, depths=DEPTHS, velocities=VELOCITIES)
    for first in range(0, shots, PIECE):
        shift = [25.0 * first, 0]
        survey = synthetic.kinematic_survey(
            sources + shift, receivers + shift, times, wavelet=wavelet, duration=3.996, dt=0.004
        )
        survey = synthetic.add_noise(survey, 0.1, wavelet=wavelet, direct_velocity=None, seed=first)
        jaxvel.write_survey(folder / f"{first:05}.sgy", survey)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--factor", type=int, default=10, help="how much longer the second line is")
    parser.add_argument("--folder", help="where to keep the records meanwhile")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as name:
        for shots in (SHOTS, SHOTS * arguments.factor):
            data, out = Path(name) / f"line-{shots}", Path(name) / f"run-{shots}"
            write_line(data, shots)
            command = "invert", data, "--layers", 3, "--memory", "1GB", "--out", out
            seconds, peak = process(*command, cache=f"{name}/cache-{shots}")
            summary = json.loads((out / "summary.json").read_text())
            found = [layer["interval_velocity"] for layer in summary["layers"]]
            print(
                f"{shots:5} shots: {seconds:4.0f} s, peak {peak:.2f} GB, worst velocity error "
                f"{np.abs(np.divide(found, VELOCITIES) - 1).max():.2%} after {summary['rounds']} "
                f"rounds; {summary['timings']}",
                flush=True,
            )


if __name__ == "__main__":
    main()
