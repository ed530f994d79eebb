"""Velocity spectra for a whole line, beside a plain parallel numba loop on the same work.

    python experiments/benchmark_spectra.py [--gathers 400]

Both give the semblance of every gather, in the same windows and with the same stretch mute, and
their outputs are compared. Times leave out compilation. Run it on a quiet machine.
"""

import argparse

import jax.numpy as jnp
import numba
import numpy as np
from timing import best

from jaxvel.cmp import CmpGathers, velocity_spectra
from jaxvel.cmp.spectra import LEAST_FOLD, window_length
from jaxvel.synthetic import Ricker

FOLD, SAMPLES, DT, STRETCH = 48, 750, 0.004, 0.5
VELOCITIES = np.linspace(1400, 4600, 128, dtype=np.float32)


@numba.njit(parallel=True, fastmath=True)
def plain_loop(
    traces: np.ndarray, offsets: np.ndarray, speeds: np.ndarray, lags: int
) -> np.ndarray:
    """Semblance [gather, time, velocity]. Offsets over `speeds` are in samples."""
    gathers, fold, samples = traces.shape
    centres = np.arange(0, samples, lags // 2).astype(np.float32)
    out = np.zeros((gathers, len(centres), len(speeds)), np.float32)
    one, lead = np.float32(1), np.float32(lags - (lags - 1) / 2)
    for g in numba.prange(gathers):
        padded = np.zeros((fold, samples + 3 * lags), np.float32)
        padded[:, lags : lags + samples] = traces[g]
        running, stack = np.zeros_like(padded), np.zeros(lags, np.float32)
        for k in range(fold):
            for lag in range(lags):
                for i in range(samples + 2 * lags):
                    running[k, i] += padded[k, i + lag] ** 2
        for w, centre in enumerate(centres):
            for v, speed in enumerate(speeds):
                stack[:], energy, count = 0, np.float32(0), 0
                for k in range(fold):
                    arrival = np.sqrt(centre**2 + (offsets[g, k] / speed) ** 2)
                    if arrival >= np.float32(1 + STRETCH) * centre:
                        break
                    count += 1
                    i = int(arrival + lead)
                    if i >= samples + lags:
                        continue
                    late = arrival + lead - np.float32(i)
                    window = padded[k, i : i + lags + 1]
                    for lag in range(lags):
                        stack[lag] += (one - late) * window[lag] + late * window[lag + 1]
                    energy += (one - late) * running[k, i] + late * running[k, i + 1]
                power = np.float32(0)
                for lag in range(lags):
                    power += stack[lag] ** 2
                out[g, w, v] = power / (max(count, LEAST_FOLD) * (energy + 1e-12))
    return out


def modelled_line(count: int) -> CmpGathers:
    """Gathers of five hyperbolas in noise, with offsets to 2400 m."""
    wavelet, offsets = Ricker(20.0), 50.0 * np.arange(1, FOLD + 1)
    events = np.linspace(0.6, 2.6, 5)[:, None]
    arrivals = np.hypot(events, offsets / (1500 + 700 * events))
    clean = wavelet(DT * np.arange(SAMPLES) - arrivals[..., None]).sum(axis=0)
    traces = clean + 0.2 * np.random.default_rng(0).standard_normal((count, FOLD, SAMPLES))
    zero = jnp.zeros((count, FOLD))
    geometry = zero + offsets, zero - jnp.inf, zero, zero, 25.0 * jnp.arange(count), zero[:, 0]
    return CmpGathers(jnp.asarray(traces, float), *geometry, dt=DT, t0=0.0, period=wavelet.period)


def measure(gathers: int = 400) -> dict[str, float]:
    """Both times, s; numba's over ours; and the rms difference in semblance."""
    line = modelled_line(gathers)
    arguments = np.array(line.traces), np.array(line.offsets), VELOCITIES * np.float32(DT)
    works = (
        lambda: np.asarray(velocity_spectra(line, VELOCITIES, stretch=STRETCH).semblance),
        lambda: plain_loop(*arguments, window_length(line)),
    )
    (ours, found), (theirs, wanted) = ((best(work, 3), work()) for work in works)
    difference = float(np.sqrt(np.mean((found - wanted) ** 2)))
    if not difference < 1e-3:
        raise RuntimeError(f"the two spectra differ by {difference:.2g} rms, so the work differs")
    return {
        "jaxvel_seconds": ours,
        "numba_seconds": theirs,
        "speedup": theirs / ours,
        "rms_difference": difference,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gathers", type=int, default=400)
    for name, value in measure(parser.parse_args().gathers).items():
        print(f"{name:<16}{value:.3g}")


if __name__ == "__main__":
    main()
