"""The time axis of traces: one sample interval, and one start for all delays."""

import math

import numpy as np
import scipy.fft
from jaxtyping import Bool, Float, Int

from jaxvel.errors import InputError
from jaxvel.io.seismic.access import LazySamples
from jaxvel.io.seismic.options import ReadOptions
from jaxvel.io.seismic.traces import Traces

STANDARD_SCALARS = 0, 1, 10, 100, 1000, 10000
_MOST_RECORD_LENGTHS = 10  # by which delays may differ


def scaled(values: np.ndarray, scalar: np.ndarray | float) -> np.ndarray:
    """Apply a SEG-Y scalar: a positive one multiplies, a negative one divides, and 0 means 1."""
    return values * np.where(scalar > 0, scalar, 1) / np.where(scalar < 0, -scalar, 1)


def sample_interval(traces: Traces, use: Bool[np.ndarray, " trace"], options: ReadOptions) -> float:
    """The one interval, s, that the headers of the `use` traces state; a zero states nothing."""
    if options.dt is not None:
        return options.dt
    exact = traces.word("exact_dt")[use]
    own = np.where(exact != 0, exact, traces.word("dt")[use] / 1e6)
    binary = traces.word("file_dt")[use] / 1e6
    rounded = (exact == 0) & (np.abs(own - binary) < 0.999e-6)  # a 16-bit word beside a finer one
    own, binary = np.where(rounded, 0, own), np.where(exact != 0, 0, binary)
    own, binary = np.unique(own[own != 0]), np.unique(binary[binary != 0])
    stated = np.concatenate([binary, own])
    cure = "give the right one in seconds with --dt"
    if not len(stated):
        raise InputError(f"{traces.name} states no sample interval; {cure}")
    if not ((stated > 1e-15) & (stated < 1)).all():
        wrong = stated[~((stated > 1e-15) & (stated < 1))][0]
        raise InputError(f"{traces.name} states a sample interval of {wrong:g} s; {cure}")
    if np.ptp(stated) > 1e-6 * stated[0]:
        places = ("the binary header", binary), ("the traces", own)
        claims = " and ".join(
            f"{', '.join(f'{value:g}' for value in values[:3])} s in {place}"
            for place, values in places
            if len(values)
        )
        raise InputError(
            f"{traces.name} states different sample intervals, {claims}; {cure}, or resample "
            "the traces if they truly differ"
        )
    return float(stated[0])


def delays(
    traces: Traces, use: Bool[np.ndarray, " trace"], options: ReadOptions
) -> Float[np.ndarray, " trace"]:
    """The time of each trace's first sample, s; checked for the `use` traces."""
    if options.t0 is not None:
        return np.full(len(use), options.t0)
    delay, scalar = traces.word("delay"), traces.word("time_scalar")
    odd = use & (delay != 0) & ~np.isin(np.abs(scalar), STANDARD_SCALARS)
    if odd.any():
        raise InputError(
            f"{traces.name} has a delay of {delay[odd][0]:g} ms with a time scalar of "
            f"{scalar[odd][0]:g}, which is no power of ten; ignore the scalar with --header-byte "
            "time_scalar=0, or give the first sample's time with --t0"
        )
    times = scaled(delay, scalar) / 1e3 + traces.word("exact_delay")
    if not np.isfinite(times[use]).all():
        raise InputError(f"{traces.name} has a start time that is no number; give it with --t0")
    return times


def align(
    samples: LazySamples,
    rows: Int[np.ndarray, " row"],
    starts: Float[np.ndarray, " row"],
    dt: float,
    name: str,
) -> LazySamples:
    """The traces at `rows`, on one time axis that begins at the earliest of their `starts`.

    Whole samples of delay become zeros in front; the remainder is a phase shift. A trace that
    holds a NaN or an infinity becomes zero.
    """
    length, spread = samples.shape[1], float(np.ptp(starts))
    if spread > _MOST_RECORD_LENGTHS * length * dt:
        raise InputError(
            f"{name} has recording delays from {starts.min():g} to {starts.max():g} s for records "
            f"of {length * dt:g} s; correct them, or give one time for all with --t0"
        )
    total = length + math.ceil(spread / dt - 1e-3)
    shifts = (starts - starts.min()) / dt

    def read(which: np.ndarray) -> np.ndarray:
        stored = samples[rows[which]]
        stored[~np.isfinite(stored).all(axis=1)] = 0
        if total == length:
            return stored
        aligned = np.zeros((len(which), total), samples.dtype)
        for shift in np.unique(shifts[which]):
            same = shifts[which] == shift
            whole, block = math.floor(shift + 1e-3), stored[same]
            if shift - whole > 1e-3:
                size = scipy.fft.next_fast_len(2 * length, real=True)
                ramp = np.exp(-2j * np.pi * scipy.fft.rfftfreq(size) * (shift - whole))
                block = scipy.fft.irfft(scipy.fft.rfft(block, size) * ramp, size)[:, : length + 1]
            aligned[same, whole : whole + block.shape[1]] = block[:, : total - whole]
        return aligned

    return LazySamples((len(rows), total), samples.dtype, read)
