"""Errors, forecast, status, time and memory of `jaxvel invert` on the reference surveys.

    python experiments/scoreboard.py FOLDER [NAME ...] [--solver NAME ...] [--flips COUNT]

FOLDER holds surveys/ and field/, which are not distributed with jaxvel. Without names, every survey
is inverted. `--solver` gives a row to each named solver. `--flips` repeats each run on copies in
which the last bit of every twentieth sample is flipped. The table is printed, and is also written
to the folder of the runs.
"""

import argparse
from pathlib import Path

import numpy as np
from land_records import REFERENCE, rms_velocities
from timing import measured

import jaxvel
from jaxvel.app.runs.grid_scoring import TrueGrid
from jaxvel.app.runs.saved_run import Run
from jaxvel.app.runs.scoring import Truth, model_error

# The flags without which a survey cannot be read, or has no single answer.
HINTS = {
    "shale": ["--layers", "4", "--anisotropy", "--wells", "shale.wells.csv"],
    "east-texas": ["--coordinate-scalar", "1"],
    "viking-graben": ["--units", "m"],
    "aluminium-block": ["--horizon-times", "12.8e-6"],
}
# For field data: rms velocities, m/s, at two-way times, s.
KNOWN = REFERENCE | {
    "viking-graben": {1.25: 1900, 1.8: 2050},
    "aluminium-block": {12.6e-6: 6320},
    "steel-block": {17e-6: 5850},
}
HEAD = "Survey", "Options", "Error, %", "Expected, %", "Status", "Rounds", "CPU, s", "Memory, GB"
FLIPPED = 0.05  # share of the samples


def errors(path: Path, run: Run) -> str:
    """Velocity / depth against a truth file, or the range of the rms velocities' misses."""
    grid, layers = path.with_suffix(".truth.npz"), path.with_suffix(".truth.csv")
    if grid.exists():
        return "{:.2f} / {:.2f}".format(*TrueGrid.read(grid).score(run.model, run.frame))
    if layers.exists():
        error = model_error(run.model, Truth.read(layers), run.frame.line_origin)
        return f"{error.worst_velocity:.2f} / {error.worst_depth:.2f}"
    times, known = np.array(list(KNOWN[path.stem].items())).T
    lit = np.subtract(run.summary["lit"], run.frame.line_origin)
    misses = 100 * (rms_velocities(run.model, tuple(lit), times) / known - 1)
    return "rms " + " to ".join(f"{v:+.1f}" for v in sorted({misses.min(), misses.max()}))


def flipped(path: Path, seed: int, copy: Path) -> Path:
    """A copy of a SEG-Y file of 16-bit samples, with the last bit of some of them flipped."""
    content = np.fromfile(path, np.uint8)
    samples, _, code = content[3220:3226].view(">i2")
    if code != 3:
        raise SystemExit(f"{path} does not hold 16-bit samples; leave out --flips")
    last_bytes = content[3600:].reshape(-1, 240 + 2 * int(samples))[:, 241::2]
    last_bytes ^= np.random.default_rng(seed).random(last_bytes.shape) < FLIPPED
    content.tofile(copy)
    return copy


def row(path: Path, solver: str | None, seed: int, folder: Path) -> list[str]:
    """Invert one survey; with a `seed` above 0, its flipped copy."""
    hints = HINTS.get(path.stem, []) + (["--solver", solver] if solver else [])
    flags = [path.with_name(word) if word.endswith(".csv") else word for word in hints]
    out = folder / "-".join(filter(None, [path.stem, solver, seed and str(seed)]))
    data = flipped(path, seed, out.with_suffix(".sgy")) if seed else path
    name = [f"{path.stem}, flips {seed}" if seed else path.stem, " ".join(hints) or "none"]
    try:
        cost = measured("invert", data, *flags, "--out", out, "--overwrite")
    except RuntimeError as error:
        return [*name, str(error), *[""] * (len(HEAD) - 3)]
    run = jaxvel.load_run(out)
    expected = "{velocity:.2f} / {depth:.2f}".format(**run.summary["expected_error"])
    work = str(run.summary["rounds"]), f"{cost.cpu:.0f}", f"{cost.memory:.1f}"
    return [*name, errors(path, run), expected, run.status, *work]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--solver", nargs="+", default=[None])
    parser.add_argument("--flips", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("runs/scoreboard"))
    given = parser.parse_args()
    paths = {path.stem: path for path in sorted(given.folder.glob("surveys/*.sgy"))}
    paths |= {
        path.stem: path for path in sorted(given.folder.glob("field/*")) if path.stem in KNOWN
    }
    if unknown := set(given.names) - set(paths):
        parser.error(f"no survey is called {unknown.pop()}; choose from {', '.join(paths)}")
    given.out.mkdir(parents=True, exist_ok=True)
    lines = [f"| {' | '.join(HEAD)} |", "|---" * len(HEAD) + "|"]
    print(*lines, sep="\n")
    for name in given.names or paths:
        for solver in given.solver:
            for seed in range(1, given.flips + 1) or [0]:
                lines.append(f"| {' | '.join(row(paths[name], solver, seed, given.out))} |")
                print(lines[-1], flush=True)
                (given.out / "scoreboard.md").write_text("\n".join(lines) + "\n", "utf-8")


if __name__ == "__main__":
    main()
