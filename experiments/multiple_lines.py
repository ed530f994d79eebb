"""Lines with shallow water, sea-floor nodes or hard stringers, inverted with no options.

    python experiments/multiple_lines.py FOLDER [NAME ...]

The records are acoustic, with variable density. The marine ones have a free surface and a causal
wavelet with a bubble. They are kept in FOLDER as SEG-Y, and the table is that of scoreboard.py.
"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scoreboard
from jaxtyping import Float
from scipy import integrate, ndimage

from jaxvel import Survey, synthetic, write_survey

X, DZ, DT = np.arange(-2200.0, 4201, 10), 4.0, 0.004  # m, m and s
LIT, ROCK = (300, 1500), 1100.0  # m: the truth's first and last x, and its depth below the water
TOWED, PEAK = 8.0, 15.0  # the depth of guns and streamers, m, and the wavelet's peak, Hz
HYDROPHONE, GEOPHONE = 11, 12  # trace codes of SEG-Y


class Setting(NamedTuple):
    """Depth of the water, m; velocity of the top rock, m/s; node spacing, m; count of stringers."""

    water: float
    floor: float
    nodes: float = 0.0
    stringers: int = 0


LINES = {
    "shallow-25-hard": Setting(25, 2200),
    "shallow-80-soft": Setting(80, 1620),
    "shallow-140-hard": Setting(140, 2100),
    "nodes-100-in-250": Setting(250, 1750, nodes=100),
    "nodes-300-in-1000": Setting(1000, 1750, nodes=300),
    "stringers-3": Setting(0, 2000, stringers=3),
    "stringers-5": Setting(0, 2000, stringers=5),
    "shallow-50-firm": Setting(50, 1850),
    "nodes-200-in-600": Setting(600, 1750, nodes=200),
}


def ground(setting: Setting, z: np.ndarray, rng: np.random.Generator) -> Float[np.ndarray, "2 x z"]:
    """Velocity and density: gently folded layers with gradients and thin beds."""
    below = z - setting.water
    fold = 40 * np.sin(X / rng.uniform(500, 800) + rng.uniform(0, 6))[:, None]
    level = below - fold * np.clip(below / 600 - 0.3, 0, 1)
    bases = np.array([350, 720, 1080]) + rng.uniform(-40, 40, 3)
    beds = ndimage.gaussian_filter1d(rng.normal(size=len(z)), 1.5)
    velocity = (setting.floor + 0.4 * level) * 1.13 ** np.digitize(level, bases)
    velocity *= 1 + 0.02 * np.interp(level, z, beds / beds.std()) * (level > 100)
    for top in 170 + np.cumsum(rng.uniform(50, 110, setting.stringers)):
        velocity[(level > top) & (level < top + rng.uniform(14, 24))] = rng.uniform(3800, 4600)
    density = 0.31 * velocity**0.25  # Gardner's rule
    rock = (below > 0) | (setting.water == 0)
    return np.where(rock, [velocity, density], np.reshape([1500, 1.0], (2, 1, 1)))


def write_line(name: str, path: Path) -> None:
    """Model one line, and write its records and its truth."""
    setting, seed = LINES[name], list(LINES).index(name)
    marine, duration = setting.water > 0, 1.5 + setting.water / 750
    z = np.arange(DZ / 2 * marine, setting.water + ROCK + 300, DZ)
    velocity, density = ground(setting, z, np.random.default_rng(seed))
    wavelet = synthetic.MinimumPhase(PEAK, bubble=0.3) if marine else synthetic.Ricker(PEAK)
    options = {"wavelet": wavelet, "duration": duration, "dt": DT, "aperture": 300.0}
    options |= {"density": density, "free_surface": marine}

    def records(shots: np.ndarray, depth: float, offsets: np.ndarray) -> Survey:
        sources = np.c_[shots, depth + 0 * shots]
        receivers = np.stack(np.broadcast_arrays(shots[:, None] + offsets, TOWED * marine), axis=-1)
        return synthetic.model_gridded_survey(velocity, X, z, sources, receivers, **options)

    def noisy(survey: Survey, seed: int) -> Survey:
        direct = float(velocity[0, 0])
        return synthetic.add_noise(survey, 0.01, wavelet=wavelet, direct_velocity=direct, seed=seed)

    if setting.nodes:  # by reciprocity a node is a source, and its geophone a vertical dipole
        nodes, offsets = np.arange(-300.0, 2101, setting.nodes), 25.0 * np.arange(-72, 73)
        upper, lower = (records(nodes, setting.water - height, offsets) for height in (5.0, 1.0))
        difference = np.asarray(upper.traces - lower.traces)
        motion = integrate.cumulative_trapezoid(difference, dx=DT, initial=0)
        parts = {HYDROPHONE: (upper.traces + lower.traces) / 2, GEOPHONE: motion}
        shots = np.asarray(upper.receivers).reshape(-1, 2)
        at = np.repeat(np.c_[nodes, setting.water - 3 + 0 * nodes], len(offsets), axis=0)
        files = []
        for code, traces in parts.items():
            traces = np.asarray(noisy(replace(upper, traces=traces), code).traces)
            traces = traces.reshape(len(at), -1)
            write_survey(path, Survey.from_traces(traces, shots, at, dt=DT))
            files.append(np.fromfile(path, np.uint8))
            files[-1][3600:].reshape(len(at), -1)[:, 28:30] = 0, code
            path.unlink()
        np.append(files[0], files[1][3600:]).tofile(path)
    else:
        shots, offsets = np.arange(0.0, 2601, 50), np.linspace(-1675, -100, 64)
        write_survey(path, noisy(records(shots, TOWED * marine, offsets), seed))
    along, down = (LIT[0] <= X) & (LIT[1] >= X), z < setting.water + ROCK
    truth = {"x": X[along], "elevation": -z[down], "velocity": velocity[along][:, down]}
    np.savez(path.with_suffix(".truth.npz"), **truth)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help=", ".join(LINES))
    given = parser.parse_args()
    if unknown := set(given.names) - set(LINES):
        parser.error(f"no line is called {unknown.pop()}; choose from {', '.join(LINES)}")
    given.folder.mkdir(parents=True, exist_ok=True)
    print(f"| {' | '.join(scoreboard.HEAD)} |", "|---" * len(scoreboard.HEAD) + "|", sep="\n")
    for name in given.names or LINES:
        if not (path := given.folder / f"{name}.sgy").exists():
            write_line(name, path)
        print(f"| {' | '.join(scoreboard.row(path, None, 0, given.folder))} |", flush=True)


if __name__ == "__main__":
    main()
