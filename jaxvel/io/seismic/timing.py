"""The time axis of traces: one sample interval, and one start for all delays."""

import math
from collections.abc import Callable

import numpy as np
import scipy.fft
from jaxtyping import Bool, Float, Int

from jaxvel.errors import InputError
from jaxvel.io.seismic.access import LazySamples
from jaxvel.io.seismic.options import ReadOptions
from jaxvel.io.seismic.segy.words import SU_REVISION
from jaxvel.io.seismic.traces import STRAY_SHARE, Traces, group_median, is_null

STANDARD_SCALARS = 0, 1, 10, 100, 1000, 10000
_MOST_RECORD_LENGTHS = 10  # by which delays may differ
_TIME_WORDS = "delay", "lag_a", "lag_b", "total_static"


def scaled(values: np.ndarray, scalar: np.ndarray | float) -> np.ndarray:
    """Apply a SEG-Y scalar: a positive one multiplies, a negative one divides, and 0 means 1."""
    return values * np.where(scalar > 0, scalar, 1) / np.where(scalar < 0, -scalar, 1)


def stray_intervals(
    traces: Traces, use: Bool[np.ndarray, " trace"], options: ReadOptions
) -> Bool[np.ndarray, " trace"]:
    """The `use` traces whose sample interval is not that of the rest, if they are few."""
    exact = traces.word("exact_dt")
    own = np.where(exact != 0, exact, traces.word("dt") / 1e6)
    stated = use & (own != 0)
    if options.dt is not None or not stated.any():
        return np.zeros_like(use)
    stray = stated & ~np.isclose(own, np.sort(own[stated])[stated.sum() // 2], 1e-6, 0)
    return stray & (stray.sum() <= STRAY_SHARE * stated.sum())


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


def header_time(traces: Traces, word: str) -> Float[np.ndarray, " trace"]:
    """A time word, s. The time scalar applies if it is a power of ten, and never in SU."""
    scalar = traces.word("time_scalar")
    valid = np.isin(np.abs(scalar), STANDARD_SCALARS) & (
        traces.word("file_revision") != SU_REVISION
    )
    return scaled(traces.word(word), np.where(valid, scalar, 0)) / 1e3


def delays(
    traces: Traces,
    use: Bool[np.ndarray, " trace"],
    dt: float,
    options: ReadOptions,
    warn: Callable[[str], None] = lambda _: None,
) -> Float[np.ndarray, " trace"]:
    """The time of each trace's first sample, s; checked for the `use` traces.

    That is the recording delay. Where there is none it is -(lag A + lag B): lag A runs from the
    first sample to the time break, and lag B from there to the shot.
    """
    if options.t0 is not None:
        return np.full(len(use), options.t0)
    _check_time_scalar(traces, use, warn)
    times = header_time(traces, "delay") + traces.word("exact_delay")
    if not np.isfinite(times[use]).all():
        raise InputError(f"{traces.name} has a start time that is no number; give it with --t0")
    length = dt * traces.samples.shape[1]
    null = is_null(traces.word("delay"))
    lag = header_time(traces, "lag_a") + header_time(traces, "lag_b")
    if (absurd := use & ~(np.abs(lag) < length)).any():
        warn(
            f"the lag times of {absurd.sum()} trace(s) exceed the record's length, and are ignored"
        )
    lag[absurd] = 0
    if lag[use].any():
        typical = 1e3 * np.median(lag[use & (lag != 0)])
        span = f"the lag words put the shot {typical:g} ms into the record"
        if not (use & (times != 0) & ~null).any():
            warn(f"{span}, so time zero is moved there; --t0 0 leaves it at the first sample")
            times = times - lag
        elif not np.allclose(times[use], -lag[use]):
            warn(f"{span}, but the recording delay is used in their place; --t0 replaces both")
    return _without_strays(times, null | absurd, traces.records(), use, length, warn)


def _check_time_scalar(
    traces: Traces, use: Bool[np.ndarray, " trace"], warn: Callable[[str], None]
) -> None:
    scalar, revision = traces.word("time_scalar"), traces.word("file_revision")
    acts = use & (np.abs(scalar) > 1) & np.any([traces.word(k) != 0 for k in _TIME_WORDS], axis=0)
    odd = acts & ~np.isin(np.abs(scalar), STANDARD_SCALARS)
    if (odd & (revision > 0)).sum() > STRAY_SHARE * use.sum():
        raise InputError(
            f"{traces.name} has a time scalar of {scalar[odd][0]:g}, which is no power of ten; "
            "ignore it with --header-byte time_scalar=0, or give the first sample's time with --t0"
        )
    if (ignored := odd | (acts & (revision == SU_REVISION))).any():
        warn(
            f"the time scalar of {scalar[ignored][0]:g} is ignored, since this format has none or "
            "it is no power of ten; if the start time is then wrong, give it with --t0"
        )
    elif (doubtful := acts & (revision == 0)).any():
        warn(
            f"a time scalar of {scalar[doubtful][0]:g} is applied, although revision 0 leaves that "
            "word unassigned; --header-byte time_scalar=0 ignores it"
        )


def _without_strays(
    times: np.ndarray,
    null: np.ndarray,
    records: np.ndarray,
    use: np.ndarray,
    length: float,
    warn: Callable[[str], None],
) -> np.ndarray:
    """Start times, with their record's for a null, a lone zero, or one a record's length off."""
    own, null = times[use], null[use]
    if np.ptp(own) == 0 or null.mean() > 0.5:
        return times
    record = np.unique(records[use], return_inverse=True)[1]
    usual = group_median(np.where(null, np.sort(own[~null])[(~null).sum() // 2], own), record)[
        record
    ]
    agreed = (np.bincount(record, own == usual) >= 0.8 * np.bincount(record))[record]
    stray = (own != usual) & (null | (agreed & ((own == 0) | (np.abs(own - usual) > length))))
    if stray.any():
        warn(
            f"the start time of {stray.sum()} trace(s) is missing or wild, such as "
            f"{own[stray][0]:g} s beside {usual[stray][0]:g} s; the neighbours' is used"
        )
    times = times.copy()
    times[use] = np.where(stray, usual, own)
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
