"""Automatic picks of the first arrival's onset."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jaxvel.processing.base import AbstractStep, Finding, Processed
from jaxvel.survey import Survey
from jaxvel.survey.blocks import host_offsets, measure_shots
from jaxvel.survey.signals import between_samples

_ABRUPT = 6.0  # ratio of the energies after and before an onset; noise seldom reaches it
_FAINTEST = 0.01  # of the largest amplitude in the next two periods; less is only a precursor
_FIRST_LOBE = 0.2  # of the largest amplitude in the next period
_FINE = 96  # samples to a period, when a lobe is examined
_RUN = 96  # traces at a time, so that the working arrays stay in the cache
_OFFSET_CLASSES = 60
_ENOUGH = 10_000  # traces, at least, from which the trend with offset is taken
_RAGGED = 0.07  # share of picks well ahead of their trend, at which faint arrivals are passed over
_FEWEST_PICKED = 0.25  # share of the live traces


@dataclass(frozen=True, kw_only=True)
class FirstBreaks(AbstractStep):
    """Picks first breaks, and leaves the records alone. The picks are its finding's `details`."""

    name: ClassVar[str] = "first_breaks"

    def fit(self, records: Processed) -> Finding:
        survey = records.survey
        picks = pick_first_breaks(survey, records.scales.period)
        share = float(np.isfinite(picks).sum() / np.asarray(survey.live).sum())
        message, figures = f"picked on {share:.0%} of the traces", {"picked": share}
        if share < _FEWEST_PICKED and not self.forced:
            return Finding(f"{message}, which is too few to use", figures=figures, skipped=True)
        return Finding(message, figures=figures, details=picks)


def pick_first_breaks(survey: Survey, period: float) -> Float[np.ndarray, "shot channel"]:
    """The time at which each trace's first arrival sets in, s; NaN where there is no clear one.

    A rise in energy finds the arrival, and the onset is where the tangent to its first lobe meets
    zero, which does not depend on its amplitude. A second pass looks only near the trend of the
    first with offset. The onset of a zero-phase wavelet is most of a period before its traveltime.

    Args:
        survey: Records, on a line or over an area.
        period: Their dominant period, s.
    """
    live, offsets = np.asarray(survey.live), host_offsets(survey)

    def picked(expected: np.ndarray, reach: float, strong: bool, wanted: np.ndarray) -> np.ndarray:
        def block(records: np.ndarray, shots: np.ndarray) -> np.ndarray:
            own, onsets = wanted[shots], np.full(records.shape[:2], np.nan)
            traces = np.real(records)[own].astype(float)
            centre = (expected[shots][own, None] - survey.t0) / survey.dt
            allowed = np.abs(np.arange(traces.shape[1]) - centre) < reach / survey.dt
            runs = (slice(k, k + _RUN) for k in range(0, len(traces), _RUN))
            each = (_onsets(traces[k], allowed[k], period / survey.dt, strong) for k in runs)
            onsets[own] = np.concatenate([[], *each])
            return onsets

        return survey.t0 + survey.dt * measure_shots(survey, block, live.shape[1])

    step = max(int(live.sum()) // _ENOUGH, 1)
    some = live & (np.add.outer(*map(np.arange, live.shape)) % step == 0)
    for strong in False, True:
        picks = picked(np.zeros(live.shape), np.inf, strong, some)
        known = np.isfinite(picks)
        if not known.any():
            return picks
        order = np.argsort(offsets[known], kind="stable")
        classes = np.array_split(order, min(_OFFSET_CLASSES, len(order)))
        x, t = (np.array([np.median(v[known][c]) for c in classes]) for v in (offsets, picks))
        expected = np.interp(offsets, x, t)
        apart = np.abs(picks - expected)[known]
        if np.mean((expected - picks)[known] > period) < _RAGGED:
            break
    if np.median(apart) > 3 * period:
        return np.full(live.shape, np.nan)
    return picked(expected, max(period, 6 * np.median(apart)), strong, live)


def _onsets(traces: np.ndarray, allowed: np.ndarray, period: float, strong: bool) -> np.ndarray:
    """Onsets in samples, for a `period` in samples.

    If they must be `strong`, a faint forerunner, such as P waves on a shear line, is passed over.
    """
    count, half = traces.shape[1], max(round(period / 2), 2)
    traces = traces - np.median(traces, axis=1, keepdims=True)
    traces = ndimage.gaussian_filter1d(traces, period / 30, axis=1)
    traces /= np.abs(traces).max(axis=1, keepdims=True) + 1e-300
    energy, at = traces**2, np.arange(count)
    total = np.pad(np.pad(np.cumsum(energy, axis=1), ((0, 0), (1, 0))), ((0,), (6 * half,)), "edge")
    earlier, now, later = (total[:, k * half :][:, :count] for k in (0, 6, 7))
    after, before = (later - now) / half, (now - earlier) / np.clip(at, 1, 6 * half)
    if strong:
        ahead = np.maximum.accumulate(energy, axis=1)[:, np.minimum(3 * at + 4 * half, count - 1)]
    else:
        ahead = ndimage.maximum_filter1d(energy, 4 * half + 1, axis=1, origin=-2 * half)
    # Before the record begins, take the noise to be that of the trace's quietest period.
    quiet = ndimage.uniform_filter1d(energy, 2 * half, axis=1).min(axis=1, keepdims=True)
    noise = np.maximum(before, 4 * quiet * (at < 2 * half), out=before)
    ratio = allowed * after / (noise + (_FAINTEST * (1 + strong)) ** 2 * ahead + 1e-10)
    # A rise that is tiny beside the most abrupt one is the ringing of a filter.
    ratio *= ahead > 1e-3 * np.take_along_axis(ahead, ratio.argmax(axis=1)[:, None], axis=1)
    peaks = ratio == ndimage.maximum_filter1d(ratio, 2 * half + 1, axis=1)
    peaks &= ratio > np.maximum(
        _ABRUPT * (1 + strong), strong * ratio.max(axis=1, keepdims=True) / 5
    )
    rough, rows = peaks.argmax(axis=1), np.arange(len(traces))

    fine = rough[:, None] + period * np.arange(-_FINE // 2, _FINE) / _FINE
    lobe = between_samples(traces, fine.clip(0, count - 1))
    size = np.abs(lobe)
    least = np.maximum(_FIRST_LOBE * size.max(axis=1), 3 * np.sqrt(noise[rows, rough]))
    crest = (size[:, 1:] <= size[:, :-1]) & (size[:, :-1] > least[:, None])
    crest &= np.pad(size[:, 1:-1] >= size[:, :-2], ((0, 0), (1, 0)))
    top = crest.argmax(axis=1)
    rising = lobe * np.sign(lobe[rows, top])[:, None] / (size[rows, top, None] + 1e-300)

    def passing(level: float) -> np.ndarray:
        """Where the lobe last rises through this share of its height."""
        index = np.arange(rising.shape[1])
        k = np.where((rising < level) & (index < top[:, None]), index, 0).max(axis=1)
        low, high = rising[rows, k], rising[rows, k + 1]
        return fine[rows, k] + (level - low) / np.maximum(high - low, 1e-3) * period / _FINE

    lower, upper = passing(0.3), passing(0.7)
    onset = lower - 0.75 * (upper - lower)
    found = peaks.any(axis=1) & crest.any(axis=1) & (lower > 0) & (upper - lower < period / 2)
    return np.where(found, onset, np.nan)
