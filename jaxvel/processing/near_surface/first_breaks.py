"""Automatic picks of the first arrival's onset."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxvel.processing.base import AbstractStep, Finding, Processed
from jaxvel.survey import Survey
from jaxvel.survey.blocks import host_offsets, measure_shots
from jaxvel.survey.signals import between_samples, with_spare_rows

_ABRUPT = 6.0  # ratio of the energies after and before an onset; noise seldom reaches it
_FAINTEST = 0.01  # of the largest amplitude in the next two periods; less is only a precursor
_FIRST_LOBE = 0.2  # of the largest amplitude in the next period
_FINE = 96  # samples to a period, when a lobe is examined
_RUN = 96  # traces at a time, so that the working arrays stay in the cache
_LEVELLED = 200  # samples of a trace, at least, whose median is taken for its zero level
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
            traces = np.real(records)[own]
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
    count, rows = traces.shape[1], np.arange(len(traces))
    traces = traces - np.median(traces[:, :: max(count // _LEVELLED, 1)], axis=1, keepdims=True)
    traces /= np.abs(traces).max(axis=1, keepdims=True) + np.finfo(traces.dtype).tiny
    width = period / 30  # of a Gaussian that smooths them
    smoothing = np.exp(-0.5 * (np.arange(-round(4 * width), round(4 * width) + 1) / width) ** 2)
    padded = (with_spare_rows(v, _RUN) for v in (traces.astype(np.float32), allowed))
    found = _rises(*padded, smoothing.astype(np.float32), max(round(period / 2), 2), strong)
    traces, has_rise, rough, noise = (np.asarray(v)[: len(rows)] for v in found)

    fine = rough[:, None] + period * np.arange(-_FINE // 2, _FINE) / _FINE
    lobe = between_samples(traces, fine.clip(0, count - 1))
    size = np.abs(lobe)
    least = np.maximum(_FIRST_LOBE * size.max(axis=1), 3 * np.sqrt(noise))
    crest = (size[:, 1:] <= size[:, :-1]) & (size[:, :-1] > least[:, None])
    crest &= np.pad(size[:, 1:-1] >= size[:, :-2], ((0, 0), (1, 0)))
    top = crest.argmax(axis=1)
    rising = lobe * np.sign(lobe[rows, top])[:, None] / (size[rows, top, None] + 1e-30)

    def passing(level: float) -> np.ndarray:
        """Where the lobe last rises through this share of its height."""
        index = np.arange(rising.shape[1])
        k = np.where((rising < level) & (index < top[:, None]), index, 0).max(axis=1)
        low, high = rising[rows, k], rising[rows, k + 1]
        return fine[rows, k] + (level - low) / np.maximum(high - low, 1e-3) * period / _FINE

    lower, upper = passing(0.3), passing(0.7)
    onset = lower - 0.75 * (upper - lower)
    is_clear = has_rise & crest.any(axis=1) & (lower > 0) & (upper - lower < period / 2)
    return np.where(is_clear, onset, np.nan)


@jax.jit(static_argnums=(3, 4))
def _rises(
    traces: Array, allowed: Array, smoothing: Array, half: int, strong: bool
) -> tuple[Array, ...]:
    """Each trace's first abrupt rise in energy; `half` is half a period in samples.

    This gives the smoothed traces, whether they have such a rise, its sample, and the mean energy
    before it.
    """
    count, at = traces.shape[1], np.arange(traces.shape[1])
    padded = jnp.pad(traces, ((0, 0), (len(smoothing) // 2,) * 2), "symmetric")
    traces = jnp.asarray(sum(tap * padded[:, k : k + count] for k, tap in enumerate(smoothing)))
    traces /= jnp.abs(traces).max(axis=1, keepdims=True) + 1e-30
    energy = traces**2

    def window(values: Array, operation: Callable, before: int, after: int) -> Array:
        """The sum or the greatest of values that are not negative, in a window around each."""
        return lax.reduce_window(
            values, 0.0, operation, (1, before + 1 + after), (1, 1), ((0, 0), (before, after))
        )

    after = window(energy, lax.add, 0, half - 1) / half
    before = window(jnp.pad(energy, ((0, 0), (1, 0)))[:, :-1], lax.add, 6 * half - 1, 0)
    before /= np.clip(at, 1, 6 * half).astype(np.float32)
    if strong:
        ahead = lax.cummax(energy, axis=1)[:, np.minimum(3 * at + 4 * half, count - 1)]
    else:
        ahead = window(energy, lax.max, 0, 4 * half)
    # Before the record begins, take the noise to be that of the trace's quietest period.
    periods = window(energy, lax.add, 0, 2 * half - 1)[:, : max(count - 2 * half, 0) + 1]
    quiet = periods.min(axis=1, keepdims=True) / (2 * half)
    noise = jnp.maximum(before, 4 * quiet * (at < 2 * half))
    ratio = allowed * after / (noise + (_FAINTEST * (1 + strong)) ** 2 * ahead + 1e-10)
    # A rise that is tiny beside the most abrupt one is the ringing of a filter.
    ratio *= ahead > 1e-3 * jnp.take_along_axis(ahead, ratio.argmax(axis=1)[:, None], axis=1)
    least = jnp.maximum(_ABRUPT * (1 + strong), strong * ratio.max(axis=1, keepdims=True) / 5)
    peaks = (ratio >= (1 - 1e-6) * window(ratio, lax.max, half, half)) & (ratio > least)
    first = peaks.argmax(axis=1)
    return traces, peaks.any(axis=1), first, noise[np.arange(len(noise)), first]
