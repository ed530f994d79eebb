"""The speed of public functions and whole commands, beside PyLops in one run. Use an idle machine.

    python experiments/benchmark.py [--surveys FOLDER] [--only migrate commands ...] [--shots N]

The unit of time is one PyLops Kirchhoff migration of 80 x 96 traces onto 241 x 160 points, on all
CPU cores. jaxvel runs on JAX's default device, so the same command measures a GPU. Without the
reference data, a modelled line stands in for dome, and the other inversions are left out. The
parts `full-size` and `area` take many minutes, and run only if they are named.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import jax
import numba
import numpy as np
from benchmark_share import share_outside
from scoreboard import HINTS
from timing import best, process

import jaxvel
from jaxvel import synthetic
from jaxvel.app.runs.grid_scoring import TrueGrid
from jaxvel.redatuming import migrate

SHOTS, CHANNELS, SAMPLES, DT, VELOCITY = 80, 96, 1000, 0.004, 2500.0
X, Z = np.linspace(0, 3000, 241), np.linspace(0, 1987.5, 160)
SOURCES, RECEIVERS = (
    np.linspace(edge, 3000 - edge, count)[:, None] * [1, 0]
    for edge, count in ((5, SHOTS), (12, CHANNELS))
)
PARTS = "migrate", "commands", "marmousi", "aluminium", "chain", "spectra", "redatuming"
LONG_PARTS = "full-size", "area"
FEW_SHOTS = 100  # of the full-size line; a longer one is run only once
OUTSIDE = "the share of its warm time that is spent outside compiled programs"
Row = tuple[str, float]


def pylops_migration(survey: jaxvel.Survey) -> tuple[float, np.ndarray]:
    """The reference's duration and image. It is given its traveltimes."""
    os.environ.setdefault("NUMBA_NUM_THREADS", str(numba.get_num_threads()))
    from pylops.waveeqprocessing import Kirchhoff  # which is serial without that variable

    points = np.stack(np.meshgrid(X, Z, indexing="ij"), axis=-1).reshape(-1, 1, 2)
    tables = tuple(
        (np.linalg.norm(points - ends, axis=-1) / VELOCITY).astype(np.float32)
        for ends in (SOURCES, RECEIVERS)
    )
    axes = Z, X, DT * np.arange(SAMPLES), SOURCES.T, RECEIVERS.T
    options = {"mode": "byot", "trav": tables, "engine": "numba", "dtype": "float32"}
    operator = Kirchhoff(*axes, VELOCITY, np.ones(1), 0, **options)
    data = np.asarray(survey.traces).ravel().copy()
    return best(lambda: operator.H @ data), (operator.H @ data).reshape(len(X), len(Z))


def reference_survey() -> jaxvel.Survey:
    """One dipping reflector, so that the two images can be seen to agree."""
    times = synthetic.plane_layer_times(
        SOURCES, RECEIVERS, depths=[900], velocities=[VELOCITY], dips=[8.0]
    )
    options = {"wavelet": synthetic.Ricker(20.0), "duration": DT * (SAMPLES - 1), "dt": DT}
    return synthetic.kinematic_survey(SOURCES, RECEIVERS, times, **options)


def migrations(survey: jaxvel.Survey, unit: float, theirs: np.ndarray) -> Iterator[Row]:
    model = jaxvel.MacroModel.from_layers(X[[0, -1]], [Z[-1]], [VELOCITY])
    peaks = (np.abs(v)[60:180].argmax(axis=1) for v in (migrate(survey, model, X, Z), theirs))
    if np.abs(np.subtract(*peaks)).max() > 2:
        raise SystemExit("the two migrations put the reflector at different depths")
    for name, anti_alias in ("with anti-aliasing", True), ("without it", False):
        seconds = best(lambda a=anti_alias: migrate(survey, model, X, Z, anti_alias=a))
        yield f"`migrate`, same sums plus rays, weights and filter, {name}", seconds / unit


def stand_in() -> jaxvel.Survey:
    sources = np.arange(0, 4201, 50.0)[:, None] * [1, 0]
    receivers = synthetic.split_spread(sources, channels=96, spacing=30.0)
    layers = {"depths": [440, 900, 1320, 1830], "velocities": [2000, 2700, 2400, 3400]}
    times, wavelet = synthetic.plane_layer_times(sources, receivers, **layers), synthetic.Ricker(18)
    clean = synthetic.kinematic_survey(
        sources, receivers, times, wavelet=wavelet, duration=2, dt=DT
    )
    return synthetic.add_noise(clean, 0.05, wavelet=wavelet, direct_velocity=None, seed=0)


def commands(path: Path, folder: Path, unit: float) -> Iterator[Row]:
    run, cache = folder / "run", str(folder / "cache")

    def invert(records: Path, cache: str) -> tuple[float, float]:
        return process("invert", records, "--out", run, "--overwrite", cache=cache)

    cold, *warm = (invert(path, cache) for _ in range(3))
    yield "`jaxvel invert` with its report, empty cache", cold[0] / unit
    yield "the same, warm cache", min(warm)[0] / unit
    yield "its peak memory, GB", max(cold[1], min(warm)[1])
    words: tuple = "invert", path, "--out", run, "--overwrite"
    yield OUTSIDE, share_outside(min(warm)[0], *words, cache=cache)
    words = "migrate", path, "--model", run, "--out", folder / "image.nc", "--overwrite"
    yield (
        "`jaxvel migrate`, warm cache",
        min(process(*words, cache=cache)[0] for _ in range(3)) / unit,
    )

    whole, kept = jaxvel.read_survey(path), np.s_[: -len(jaxvel.read_survey(path).live) // 4, 8:-8]
    fields = {key: getattr(whole, key)[kept] for key in ("traces", "receiver_station", "live")}
    other = replace(whole, source_station=whole.source_station[kept[0]], **fields)
    jaxvel.write_survey(folder / "other.sgy", other)
    first, second = (invert(folder / "other.sgy", cache)[0] for _ in range(2))
    yield "a shorter line of lower fold after that one, over its own warm time", first / second


def inversion(
    path: Path, folder: Path, unit: float, *, warm: bool = True, clocked: bool = True
) -> Iterator[Row]:
    """One reference survey, with an empty cache, then a `warm` one, and then `clocked` too."""
    if not path.exists():
        return
    run, cache = folder / path.stem, str(folder / f"{path.stem}-cache")
    words = "invert", path, *HINTS.get(path.stem, []), "--out", run, "--overwrite"
    for name in ("empty", "warm")[: 1 + warm]:
        seconds, peak = process(*words, cache=cache)
        yield f"`jaxvel invert` on {path.stem}, {name} cache", seconds / unit
        yield "its peak memory, GB", peak
    if (truth := path.with_suffix(".truth.npz")).exists():
        done = jaxvel.load_run(run)
        errors = TrueGrid.read(truth).score(done.model, done.frame)
        yield from zip(("its velocity error, %", "its depth error, %"), errors, strict=True)
    if warm and clocked:
        yield OUTSIDE, share_outside(seconds, *words, cache=cache)


def written(tool: Path, *arguments: object) -> None:
    """Run one of the reference data's scripts that write a survey."""
    subprocess.run([sys.executable, tool, *map(str, arguments)], check=True)


def full_size(tools: Path, shots: int, folder: Path, unit: float) -> Iterator[Row]:
    written(tools / "full_size.py", folder, "--shots", shots)
    yield from inversion(folder / "full-size.sgy", folder, unit, warm=shots <= FEW_SHOTS)


def area(tools: Path, folder: Path, unit: float) -> Iterator[Row]:
    written(tools / "areal_lens.py", folder / "areal-lens.sgy")
    yield from inversion(folder / "areal-lens.sgy", folder, unit, clocked=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    shared = Path(__file__).resolve().parents[2] / "shared/surveys"
    parser.add_argument("--surveys", type=Path, default=shared, help="the reference surveys")
    parser.add_argument("--only", nargs="+", choices=PARTS + LONG_PARTS, default=PARTS)
    parser.add_argument("--shots", type=int, default=FEW_SHOTS, help="of the full-size line")
    given, survey = parser.parse_args(), reference_survey()
    unit, image = pylops_migration(survey)
    print(f"jaxvel runs on {jax.devices()[0].device_kind}; the unit is {unit:.2f} s")
    with tempfile.TemporaryDirectory() as name:
        folder, line = Path(name), given.surveys / "dome.sgy"
        if not line.exists():
            print("dome is missing, so a modelled line of its size stands in")
            jaxvel.write_survey(line := folder / "line.sgy", stand_in())
        field, tools = given.surveys.with_name("field"), given.surveys.with_name("tools")
        parts = {
            "migrate": lambda: migrations(survey, unit, image),
            "commands": lambda: commands(line, folder, unit),
            "marmousi": lambda: inversion(given.surveys / "marmousi.sgy", folder, unit),
            "aluminium": lambda: inversion(field / "aluminium-block.npz", folder, unit),
            "full-size": lambda: full_size(tools, given.shots, folder, unit),
            "area": lambda: area(tools, folder, unit),
            "chain": lambda: __import__("benchmark_chain").measure(line).items(),
            "spectra": lambda: __import__("benchmark_spectra").measure().items(),
            "redatuming": lambda: __import__("benchmark_redatuming").measure().items(),
        }
        for part in given.only:
            for label, figure in parts[part]():
                print(f"{label:78}{figure:8.3g}", flush=True)


if __name__ == "__main__":
    main()
