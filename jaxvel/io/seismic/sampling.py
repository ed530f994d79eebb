"""One sample interval and one length for records that were made with several."""

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction

import numpy as np
from jaxtyping import Bool, Float

from jaxvel.errors import InputError
from jaxvel.io.seismic.access import LazySamples
from jaxvel.io.seismic.options import ReadOptions
from jaxvel.io.seismic.traces import STRAY_SHARE, Traces, group_median

MOST_RATE_RATIO = 64  # between two intervals; recorders offer a narrower range than this
_SHORTFALL = 0.02  # of the record; so few zeros at its end are harmless
_KAISER = 8.0  # the filter's window, which keeps the ripple in its pass band near 0.01 %


def resampled(samples: Float[np.ndarray, "*trace old"], ratio: Fraction) -> np.ndarray:
    """Samples at `ratio` times their rate, without aliasing. The first keeps its time."""
    if ratio == 1:
        return samples
    from scipy.signal import resample_poly  # slow to import, and seldom needed

    count = int((samples.shape[-1] - 1) * ratio) + 1
    values = np.asarray(samples, float)
    new = resample_poly(values, *ratio.as_integer_ratio(), axis=-1, window=("kaiser", _KAISER))
    return new[..., :count]


def at_one_rate(traces: Traces, options: ReadOptions, warn: Callable[[str], None]) -> Traces:
    """The traces of files with different sample intervals, resampled to the longest of those.

    Headers that disagree within one file are left for `sample_interval` to judge.
    """
    exact, file = traces.word("exact_dt"), traces.word("file").astype(int)
    words = np.where(traces.word("dt") != 0, traces.word("dt"), traces.word("file_dt")) / 1e6
    stated = np.where(exact != 0, exact, words)
    intervals = group_median(stated, file)
    longest, shortest = intervals.max(), intervals.min()
    differ = 0 < (1 + 1e-6) * shortest < longest <= MOST_RATE_RATIO * shortest
    if options.dt is not None or not differ:
        return traces
    ratios = [Fraction(v / longest).limit_denominator(MOST_RATE_RATIO) for v in intervals]
    factor = np.array(ratios, float)
    if not np.allclose(factor * longest, intervals, rtol=1e-6, atol=0):
        return traces
    warn(
        f"the files have sample intervals from {shortest:g} s ({traces.files[intervals.argmin()]}) "
        f"to {longest:g} s, and all are resampled to the latter; if a header is wrong and they "
        "have one interval, give it with --dt"
    )
    lengths = np.floor((traces.word("samples") - 1) * factor[file] + 1e-6) + 1
    count, stored = int(lengths.max()), traces.samples

    def read(rows: np.ndarray) -> np.ndarray:
        samples = np.zeros((len(rows), count))
        for number in np.unique(file[rows]):
            chosen = file[rows] == number
            values = resampled(stored[rows[chosen]], ratios[number])[:, :count]
            samples[chosen, : values.shape[1]] = values
        return samples

    headers = {**traces.headers, "samples": lengths, "exact_dt": stated / factor[file]}
    samples = LazySamples((len(stored), count), np.dtype(float), read)
    return replace(traces, samples=samples, headers=headers)


def common_length(
    traces: Traces,
    use: Bool[np.ndarray, " trace"],
    dt: float,
    options: ReadOptions,
    warn: Callable[[str], None],
) -> tuple[int, Bool[np.ndarray, " trace"]]:
    """The number of samples to keep of each trace, and the `use` traces that are long enough.

    Zeros after a short record would count as data. So the length is the one that nearly all records
    reach, unless `record_length` gives another. A record is as long as its longest trace, since
    some programs leave out the zeros at a trace's end.
    """
    lengths = traces.word("samples")
    if np.ptp(lengths[use]):
        records = traces.records()
        ends = np.zeros(records.max() + 1)
        np.maximum.at(ends, records[use], lengths[use])
        if (trimmed := use & (lengths < (1 - _SHORTFALL) * ends[records])).any():
            warn(f"{trimmed.sum()} trace(s) end before the rest of their record; zeros fill them")
        lengths = ends[records]
    longest = int(lengths[use].max())
    count = int(np.quantile(lengths[use], STRAY_SHARE, method="lower"))
    if options.record_length is not None:
        count = round(min(options.record_length / dt, 2.0 * longest)) + 1
        if not 1 < (1 - _SHORTFALL) * count <= longest:
            raise InputError(
                f"--record-length is {options.record_length:g} s, and the traces of {traces.name} "
                f"last up to {dt * (longest - 1):g} s; give seconds within that"
            )
    if (1 - _SHORTFALL) * longest <= count and (options.record_length is None or count > longest):
        count = longest
    elif options.record_length is None:
        warn(
            f"the records last from {dt * (lengths[use].min() - 1):g} to {dt * (longest - 1):g} s, "
            f"and are cut to {dt * (count - 1):g} s; --record-length keeps more, and masks the "
            "records that are shorter"
        )
    if (short := use & (lengths < (1 - _SHORTFALL) * count)).any():
        warn(f"masked {short.sum()} trace(s) of records shorter than {dt * (count - 1):g} s")
    return count, use & ~short
