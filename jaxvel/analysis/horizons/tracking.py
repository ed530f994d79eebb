"""Following one event across a time section or a depth image."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Complex, Float, Int
from scipy import ndimage

from jaxvel.survey.signals import between_samples

_LONGEST_JUMP = 3.0  # periods
_JUMP_COST = 6.0  # traces' worth of a strong event
_USUAL_DIP = 0.3  # sine of the dip that costs as much as one trace's noise level


@dataclass(frozen=True)
class Track:
    """An event's course.

    Attributes:
        position: The sample at which the event's envelope peaks on each trace, fractional.
        strength: The envelope there.
        seen: Where the event is really present.
        extent: How many samples its wavelet reaches before and after `position`.
    """

    position: Float[np.ndarray, " trace"]
    strength: Float[np.ndarray, " trace"]
    seen: Bool[np.ndarray, " trace"]
    extent: tuple[float, float]


def follow(
    section: Complex[np.ndarray, "trace sample"],
    *,
    period: float,
    steepest: Float[np.ndarray, " step"],
    through: tuple[int, float, float] | None = None,
) -> Track:
    """The strongest phase-continuous event, by dynamic programming. It may jump at a fault.

    Args:
        section: Analytic traces in units of their noise level.
        period: Dominant period, in samples.
        steepest: Samples by which an event of 90 degrees' dip moves from one trace to the next.
        through: A trace, a sample and a tolerance in samples, for a gate that the event must pass.
    """
    path = _best_path(section, period, steepest, through)
    values = section[np.arange(len(path)), path]
    strength = np.abs(values)
    smooth = ndimage.median_filter(strength, 5, mode="nearest")
    seen = smooth >= 0.35 * np.percentile(smooth, 80)
    seen &= (smooth > 0) | ~smooth.any()  # an empty track has no clarity, but still has times

    # Phase places the event far more finely than its envelope, but only up to a common shift,
    # which the envelope of the flattened stack then supplies.
    later = section[np.arange(len(path)), np.minimum(path + 1, section.shape[1] - 1)]
    rate = max(np.angle((later * np.conj(values))[seen].sum()), np.pi / period)
    position = path - np.angle(values * np.conj(values[seen].sum())) / rate
    lags = np.arange(-3 * period, 3 * period + 0.01, period / 32)
    envelope = np.abs(sample_along(section, position[:, None] + lags, period)[seen].sum(axis=0))
    peak = int(np.argmax(np.where(np.abs(lags) <= period / 2, envelope, 0)))
    extent = (period * max(0.8, _decay(envelope[peak::way]) / 32) for way in (-1, 1))
    return Track(position + lags[peak], strength, seen, (next(extent), next(extent)))


def sample_along(
    section: Complex[np.ndarray, "trace sample"], at: Float[np.ndarray, "trace lag"], period: float
) -> Complex[np.ndarray, "trace lag"]:
    """Analytic traces at fractional samples, by cubics once their carrier is taken out."""
    carrier = 2j * np.pi / period
    slow = section * np.exp(-carrier * np.arange(section.shape[1]))
    return between_samples(slow, at) * np.exp(carrier * at)


def _decay(envelope: np.ndarray) -> int:
    """Steps until the envelope has died away or turns up again."""
    ended = (np.diff(envelope) > 0) | (envelope[1:] < 0.1 * envelope[0])
    return int(ended.argmax()) if ended.any() else len(envelope)


def _best_path(
    section: np.ndarray, period: float, steepest: np.ndarray, through: tuple | None
) -> Int[np.ndarray, " trace"]:
    traces, samples = section.shape
    near, index = int(period / 2), np.arange(samples)
    moves = np.arange(-near, near + 1)[:, None]
    size = np.abs(section).astype(np.float32)
    jump = _JUMP_COST * np.percentile(size, 99.5)
    if through is not None:  # a stronger neighbour must not lure the path from the named event
        nearby = np.abs(np.arange(traces) - through[0]) <= max(traces / 6, 2)
        around = size[np.ix_(nearby, np.abs(index - through[1]) <= through[2])]
        size = np.minimum(size, 1.1 * around.max(initial=0))
    root = (np.exp(1j * np.angle(section)) * np.sqrt(size)).astype(np.complex64)
    # A step of one sample is free, for the grid makes even a gentle dip take such steps.
    dips = np.maximum(np.abs(moves) - 1, 0) / (_USUAL_DIP * steepest[:, None, None])
    costs = np.minimum(dips**2, jump) + 1e-3 * np.abs(moves)
    costs = np.concatenate([costs, np.full((traces - 1, 1, 1), jump + 1)], axis=1)
    sources = np.clip(np.vstack([index + moves, index]), 0, samples - 1)

    def gate(trace: int) -> np.ndarray | float:
        if through is None or through[0] != trace:
            return 0.0
        return np.where(np.abs(index - through[1]) <= through[2], 0, -1e9)

    score, origins = size[0] + gate(0), []
    for k in range(1, traces):
        # A jump comes from the best sample within reach. Its number rides in the low digits.
        ranked = np.rint(np.maximum(score - score.max(), -1e6) * 100) * samples + index
        sources[-1] = (
            ndimage.maximum_filter1d(ranked, 2 * round(_LONGEST_JUMP * period) + 1) % samples
        )
        # A slip of phase costs more than it forgoes, or the path would drift between cycles.
        pair = root[k - 1][sources] * np.conj(root[k])
        total = score[sources] + (2 * pair.real - np.abs(pair)) - costs[k - 1]
        best = total.argmax(axis=0)
        score = total[best, index] + gate(k)
        origins.append(sources[best, index].astype(np.int32))
    path = [int(score.argmax())]
    for origin in reversed(origins):
        path.append(origin[path[-1]])
    return np.array(path[::-1])
