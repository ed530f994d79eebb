"""Speed, side by side with PyLops and numba in one run. Use an idle machine.

    python experiments/benchmark.py [--survey dome.sgy] [--only kernel inversion ...]

The unit of time is one PyLops Kirchhoff migration of 80 x 96 traces onto 241 x 160 points.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numba
import numpy as np
from benchmark_chain import DOME
from benchmark_chain import measure as chain

import jaxvel
from jaxvel.redatuming.kirchhoff.shots import Extrapolator, redatum_shots

SHOTS, CHANNELS, SAMPLES, DT, VELOCITY = 80, 96, 1000, 0.004, 2500.0
X, Z = np.linspace(0, 3000, 241), np.linspace(0, 1987.5, 160)
GATHER_DEPTHS, LAGS = 4, 64
PARTS = "kernel", "chain", "inversion", "spectra", "redatuming"


def best(work: Callable[[], object], repeats: int = 5) -> float:
    """The least of several durations, after one run that compiles."""
    seconds = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        jax.block_until_ready(work())
        seconds.append(time.perf_counter() - began)
    return min(seconds[1:])


def mismatch(ours: np.ndarray, theirs: np.ndarray) -> float:
    error = float(np.linalg.norm(np.ravel(ours) - np.ravel(theirs)) / np.linalg.norm(theirs))
    if not error < 1e-3:
        raise SystemExit(f"the outputs differ by {error:.2g}, so the work is not equal")
    return error


@numba.njit(parallel=True, fastmath=True)
def gather_loop(traces: np.ndarray, source: np.ndarray, receiver: np.ndarray) -> np.ndarray:
    out = np.zeros((SHOTS, source.shape[1], LAGS), np.float32)
    for shot in numba.prange(SHOTS):
        for point in range(source.shape[1]):
            total = out[shot, point]
            for channel in range(CHANNELS):
                delay = source[shot, point] + receiver[channel, point]
                first = int(delay)
                late = delay - np.float32(first)
                early = np.float32(1) - late
                window = traces[shot, channel, first : first + LAGS + 1]
                for lag in range(LAGS):
                    total[lag] += early * window[lag] + late * window[lag + 1]
    return out


class Work:
    """Random records, and straight-ray times that every contender is given."""

    def __init__(self) -> None:
        self.sources, self.receivers = (
            np.stack([np.linspace(edge, 3000 - edge, count), np.zeros(count)], axis=-1)
            for edge, count in ((5, SHOTS), (12, CHANNELS))
        )
        traces = np.random.default_rng(0).normal(size=(SHOTS * CHANNELS, SAMPLES))
        ends = np.repeat(self.sources, CHANNELS, axis=0), np.tile(self.receivers, (SHOTS, 1))
        self.survey = jaxvel.Survey.from_traces(traces, *ends, dt=DT)
        self.traces = np.asarray(self.survey.traces)

    def times(self, stations: np.ndarray, z: np.ndarray) -> np.ndarray:
        points = np.stack(np.meshgrid(X, z, indexing="ij"), axis=-1).reshape(-1, 2)
        distance = np.linalg.norm(points - np.asarray(stations)[:, None], axis=-1)
        return (distance / VELOCITY).astype(np.float32)

    def pylops(self) -> tuple[float, np.ndarray]:
        """The reference migration's duration and image."""
        os.environ.setdefault("NUMBA_NUM_THREADS", str(numba.get_num_threads()))
        from pylops.waveeqprocessing import Kirchhoff  # which is serial without that variable

        tables = tuple(self.times(ends, Z).T.copy() for ends in (self.sources, self.receivers))
        axes = Z, X, DT * np.arange(SAMPLES), self.sources.T, self.receivers.T
        operator = Kirchhoff(
            *axes,
            VELOCITY,
            np.ones(1),
            0,
            mode="byot",
            trav=tables,
            engine="numba",
            dtype="float32",
        )
        data = self.traces.ravel().copy()
        return best(lambda: operator.H @ data), operator.H @ data

    def ours(self, time: jax.Array, lags: int) -> jax.Array:
        ones = jnp.ones_like(time)
        return redatum_shots(
            self.survey, Extrapolator(time, ones, ones), lags=lags, stack=lags == 1
        )


def kernel(work: Work, reference: float, image: np.ndarray) -> dict[str, float]:
    unit_rate = SHOTS * CHANNELS * image.size / reference
    table = jnp.asarray(work.times(work.survey.stations, Z))
    migrate = jax.jit(lambda time: work.ours(time, 1))
    figures = {
        "PyLops migration, G samples/s": unit_rate / 1e9,
        "migration, mismatch": mismatch(migrate(table), image),
        "migration, times PyLops (target 3)": reference / best(lambda: migrate(table)),
    }

    depths = np.linspace(400, 1800, GATHER_DEPTHS)
    table = jnp.asarray(work.times(work.survey.stations, depths))
    delays = [work.times(ends, depths) / np.float32(DT) for ends in (work.sources, work.receivers)]
    gathers = jax.jit(lambda time: work.ours(time, LAGS))
    seconds = best(lambda: gathers(table))
    rate = SHOTS * CHANNELS * table.shape[1] * LAGS / seconds
    loop = best(lambda: gather_loop(work.traces, *delays))

    def loss(time: jax.Array) -> jax.Array:
        traces = work.ours(time, LAGS)
        return 1 - (traces.mean(axis=0) ** 2).sum() / (traces**2).mean(axis=0).sum()

    value, both = jax.jit(loss), jax.jit(jax.value_and_grad(loss))
    passes = best(lambda: both(table)) / best(lambda: value(table))
    return figures | {
        "CDP gathers, mismatch": mismatch(gathers(table), gather_loop(work.traces, *delays)),
        "CDP gathers, G samples/s": rate / 1e9,
        "CDP gathers, times the PyLops rate (target 20)": rate / unit_rate,
        "CDP gathers, share of the numba loop's rate (target 0.8)": loop / seconds,
        "their semblance, value and gradient, forward passes": passes,
    }


def process(*arguments: object, cache: str) -> tuple[float, float]:
    """The duration and peak memory, GB, of the jaxvel command."""
    environment, began = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}, time.perf_counter()
    # A child's peak starts at its parent's, so a small process stands between.
    launcher = (
        "import resource, subprocess, sys;"
        "subprocess.run(sys.argv[1:], check=True, capture_output=True);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-c", launcher, sys.executable, "-m", "jaxvel", *map(str, arguments)]
    peak = int(subprocess.check_output(command, env=environment))
    return time.perf_counter() - began, peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def inversion(path: Path, reference: float) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        command = "invert", path, "--layers", 4, "--out", Path(folder) / "run", "--overwrite"
        cold, *warm = (process(*command, cache=f"{folder}/cache") for _ in range(3))
        jax.config.update("jax_compilation_cache_dir", f"{folder}/cache")
        survey = jaxvel.read_survey(path)
        compiled = best(lambda: jaxvel.invert(jaxvel.Problem.from_survey(survey, layers=4)), 1)
        jax.config.update("jax_enable_compilation_cache", False)
    return {
        "inversion once compiled, migrations (target 30)": compiled / reference,
        "whole process, warm cache, migrations (target 15)": min(warm)[0] / reference,
        "whole process, cold, migrations (target 45)": cold[0] / reference,
        "whole process, warm cache, s": min(warm)[0],
        "whole process, cold, s": cold[0],
        "whole process, peak GB (target 2)": max(cold[1], min(warm)[1]),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--survey", type=Path, default=DOME, help="records with four boundaries")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    arguments = parser.parse_args()

    def show(figures: dict[str, float]) -> None:
        for name, value in figures.items():
            print(f"{name:62}{value:10.3g}", flush=True)

    work = Work()
    reference, image = work.pylops()
    show({"PyLops migration, s": reference})
    if "kernel" in arguments.only:
        show(kernel(work, reference, image))
    for name, part in ("chain", chain), ("inversion", partial(inversion, reference=reference)):
        if name in arguments.only and arguments.survey.exists():
            show(part(arguments.survey))
        elif name in arguments.only:
            print(f"the {name} is not timed, for {arguments.survey} is missing; give --survey")
    for name in ("spectra", "redatuming"):
        if name in arguments.only:
            show(__import__(f"benchmark_{name}").measure())


if __name__ == "__main__":
    main()
