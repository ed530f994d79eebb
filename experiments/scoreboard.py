"""Errors, forecast, status, time and memory of `jaxvel invert` on the reference surveys.

    python experiments/scoreboard.py FOLDER [NAME ...] [--solver NAME ...] [--flips COUNT]
        [--off KEY]

FOLDER holds surveys/, field/ and models/, which are not distributed with jaxvel. Without names,
every survey is inverted. `--solver` gives a row to each named solver. `--flips` repeats each run on
copies in which the last bit of every twentieth sample is flipped. `--off` turns off
`sharp_boundaries` or a step of the processing, to see whether the verdict notices. The table is
printed, and is also written to the folder of the runs.

Some lines are made first, and kept in the folder `--lines`: those of published_lines.py;
lens-sparse, every fourth shot of lens; and seg-salt-picked, with rough depth picks of the salt.
"""

import argparse
import shutil
from pathlib import Path

import numpy as np
import published_lines
from land_records import REFERENCE, rms_velocities
from timing import measured

import jaxvel
from jaxvel.app.runs.grid_scoring import TrueGrid
from jaxvel.app.runs.saved_run import Run
from jaxvel.app.runs.scoring import Truth, model_error
from jaxvel.io.tables import write_table

# The flags without which a survey cannot be read or has no single answer, and those of the picks.
HINTS = {
    "shale": ["--layers", "4", "--anisotropy", "--wells", "shale.wells.csv"],
    "seg-salt-picked": ["--depth-picks", "seg-salt.picks.csv"],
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
MADE = *published_lines.NAMES, "lens-sparse", "seg-salt-picked"
SALT, PICKS = 4480, 12  # m/s, and picks on each of its two boundaries
PICK_ERROR, PICK_STEP = 25.0, 10.0  # m: a pick is off by up to the first, and rounded to the second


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


def made(name: str, reference: Path, lines: Path) -> Path:
    """The SEG-Y file of one of `MADE`, with its truth beside it."""
    if name in published_lines.NAMES:
        return published_lines.published_line(name, reference / "models", lines)
    path, source = lines / f"{name}.sgy", reference / "surveys" / f"{name.rpartition('-')[0]}.sgy"
    lines.mkdir(parents=True, exist_ok=True)
    truth = shutil.copyfile(source.with_suffix(".truth.npz"), path.with_suffix(".truth.npz"))
    content = np.fromfile(source, np.uint8)
    traces = trace_bytes(content, source)
    if name == "lens-sparse":
        shot = np.unique(traces[:, 72:76].copy().view(">i4").ravel(), return_inverse=True)[1]
        traces = traces[shot % 4 == 0]
    else:
        write_table(lines / HINTS[name][-1], salt_picks(TrueGrid.read(truth)))
    np.append(content[:3600], traces).tofile(path)
    return path


def salt_picks(truth: TrueGrid) -> dict[str, list]:
    """The salt's top and base as a rough interpreter would give them; model-labelled."""
    salt, rng = truth.velocity >= 0.9 * SALT, np.random.default_rng(0)
    columns = np.flatnonzero(salt.any(axis=1))
    columns = np.linspace(columns[0], columns[-1], PICKS).round().astype(int)
    inside = np.where(salt[columns], -truth.elevation, np.nan)
    depth = np.append(np.nanmin(inside, axis=1), np.nanmax(inside, axis=1))
    depth = PICK_STEP * np.round((depth + rng.uniform(-1, 1, 2 * PICKS) * PICK_ERROR) / PICK_STEP)
    return {
        "boundary": ["top of salt"] * PICKS + ["base of salt"] * PICKS,
        "x": [*truth.x[columns]] * 2,
        "depth": list(depth),
        "velocity": [SALT] * PICKS + [None] * PICKS,
    }


def trace_bytes(content: np.ndarray, path: Path) -> np.ndarray:
    """A view of a SEG-Y file of 16-bit samples, with one row for each trace and its header."""
    samples, _, code = content[3220:3226].view(">i2")
    if code != 3:
        raise SystemExit(f"{path} does not hold 16-bit samples; leave out --flips")
    return content[3600:].reshape(-1, 240 + 2 * int(samples))


def flipped(path: Path, seed: int, copy: Path) -> Path:
    """A copy of a SEG-Y file of 16-bit samples, with the last bit of some of them flipped."""
    content = np.fromfile(path, np.uint8)
    last_bytes = trace_bytes(content, path)[:, 241::2]
    last_bytes ^= np.random.default_rng(seed).random(last_bytes.shape) < FLIPPED
    content.tofile(copy)
    return copy


def config_without(key: str, data: Path, config: Path) -> Path:
    table, value = ("problem", "false") if key == "sharp_boundaries" else ("processing", '"off"')
    config.write_text(f"[data]\npath = '{data.resolve()}'\n[{table}]\n{key} = {value}\n", "utf-8")
    return config


def row(path: Path, solver: str | None, seed: int, folder: Path, off: str = "") -> list[str]:
    """Invert one survey; with a `seed` above 0, its flipped copy."""
    hints = HINTS.get(path.stem, []) + (["--solver", solver] if solver else [])
    flags = [path.with_name(word) if word.endswith(".csv") else word for word in hints]
    out = folder / "-".join(filter(None, [path.stem, solver, seed and str(seed), off]))
    data = flipped(path, seed, out.with_suffix(".sgy")) if seed else path
    name = [f"{path.stem}, flips {seed}" if seed else path.stem, " ".join(hints) or "none"]
    command = ["invert", data, *flags]
    if off:
        if hints:
            raise SystemExit(f"--off takes no other options, but {path.stem} has {name[1]}")
        command, name[1] = ["run", config_without(off, data, out.with_suffix(".toml"))], f"no {off}"
    try:
        cost = measured(*command, "--out", out, "--overwrite")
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
    parser.add_argument("--off", default="")
    parser.add_argument("--out", type=Path, default=Path("runs/scoreboard"))
    parser.add_argument("--lines", type=Path, default=published_lines.FOLDER)
    given = parser.parse_args()
    paths = {path.stem: path for path in sorted(given.folder.glob("surveys/*.sgy"))}
    paths |= {
        path.stem: path for path in sorted(given.folder.glob("field/*")) if path.stem in KNOWN
    }
    names = [*paths, *MADE]
    if unknown := set(given.names) - set(names):
        parser.error(f"no survey is called {unknown.pop()}; choose from {', '.join(names)}")
    given.out.mkdir(parents=True, exist_ok=True)
    lines = [f"| {' | '.join(HEAD)} |", "|---" * len(HEAD) + "|"]
    print(*lines, sep="\n")
    for name in given.names or names:
        path = paths.get(name) or made(name, given.folder, given.lines)
        for solver in given.solver:
            for seed in range(1, given.flips + 1) or [0]:
                lines.append(f"| {' | '.join(row(path, solver, seed, given.out, given.off))} |")
                print(lines[-1], flush=True)
                (given.out / "scoreboard.md").write_text("\n".join(lines) + "\n", "utf-8")


if __name__ == "__main__":
    main()
