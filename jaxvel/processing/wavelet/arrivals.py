"""The first event of the records against distance, and what it says about time zero."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Complex, Float, Int
from scipy import ndimage, optimize, stats

from jaxvel.survey import Scales, Survey
from jaxvel.survey.scales import analytic_band
from jaxvel.survey.signals import vertex
from jaxvel.survey.storage import take

_NEAR, _FAR = 16, 24  # classes of distance: the nearest, and others spread over the rest
_FOLD = 24  # traces in each
_FAINTEST = 0.03  # of the largest envelope
_ON_LINE = 0.06  # periods
_COHERENT = 0.85  # semblance
_DIPOLE = -1.2  # power of distance; a lone source gives -1/2 in 2-D and -1 in 3-D
_ROUGH = 0.2  # of a delay on land, where ghosts and absorption set reflections apart from it


@dataclass(frozen=True)
class FirstEvents:
    """The first peak of the median envelope in classes of distance from the shot.

    Attributes:
        distance: Each class's mean, rising, m.
        time: Of the first peak, s.
        size: Its height, in the records' units.
        loudest: Time of the highest peak, s.
        cut: Whether the record begins within the event.
        clear: Whether it stands out of the noise.
        traces: The analytic traces that were used, each scaled to a peak of 1.
        member: Each one's class.
        own_distance: Each one's distance, m.
        times: Of their samples, s.
        period: Dominant period, s.
    """

    distance: Float[np.ndarray, " class"]
    time: Float[np.ndarray, " class"]
    size: Float[np.ndarray, " class"]
    loudest: Float[np.ndarray, " class"]
    cut: Bool[np.ndarray, " class"]
    clear: Bool[np.ndarray, " class"]
    traces: Complex[np.ndarray, "trace time"]
    member: Int[np.ndarray, " trace"]
    own_distance: Float[np.ndarray, " trace"]
    times: Float[np.ndarray, " time"]
    period: float

    def aligned(
        self, classes: np.ndarray, slowness: float, lags: Float[np.ndarray, " lag"]
    ) -> Complex[np.ndarray, "trace lag"]:
        """These classes' traces at `lags` after distance × `slowness`, balanced at the event."""
        rows = np.flatnonzero(np.isin(self.member, classes))
        at = lags + slowness * self.own_distance[rows, None] - self.times[0]
        at /= self.times[1] - self.times[0]
        windows = np.array(
            [ndimage.map_coordinates(self.traces[k], [a]) for k, a in zip(rows, at, strict=True)]
        )
        centre = np.median((self.time - slowness * self.distance)[classes])
        level = np.abs(windows[:, np.abs(lags - centre) < self.period / 2]).mean(axis=1)
        return windows / np.maximum(level, 1e-30)[:, None]


@dataclass(frozen=True)
class Intercept:
    """Where the first event's traveltime curve puts time zero.

    Attributes:
        delay: Time of the envelope's peak at no traveltime, s.
        std: Its standard deviation, s.
        velocity: m/s.
        classes: Those that were fitted.
    """

    delay: float
    std: float
    velocity: float
    classes: Int[np.ndarray, " fitted"]


def first_events(survey: Survey, scales: Scales) -> FirstEvents:
    """Pick the first event on traces from all over the survey."""
    period, stations = scales.period, np.asarray(survey.stations, float)
    ends = stations[np.asarray(survey.receiver_station)], stations[survey.source_station, None]
    distance = np.linalg.norm(ends[0] - ends[1], axis=-1).ravel()
    rows = np.flatnonzero(np.asarray(survey.live))
    rows = rows[np.argsort(distance[rows], kind="stable")]
    width = max(scales.receiver_spacing, distance[rows[-1]] / 200, 1e-30)
    number = np.floor((distance[rows] - distance[rows[0]]) / width + 0.5)
    classes = np.split(rows, np.flatnonzero(np.diff(number)) + 1)
    classes = classes[:_NEAR] + classes[_NEAR :: max(len(classes) // _FAR, 1)]
    classes = [rows[:: -(-len(rows) // _FOLD)] for rows in classes]
    member, rows = np.repeat(np.arange(len(classes)), list(map(len, classes))), np.hstack(classes)

    ratio = 1.0 if period > 20 * survey.dt else 0.5
    raw = take(survey.traces, rows).real.astype(float)
    traces = analytic_band(raw, survey.dt, (0.2 / period, 4 / period), ratio)
    peak = np.abs(traces).max(axis=1) + 1e-300
    traces /= peak[:, None]
    dt = ratio * survey.dt
    times, reach, picks = survey.t0 + dt * np.arange(traces.shape[1]), round(0.4 * period / dt), []
    for k in range(len(classes)):
        envelope = np.median(np.abs(traces[member == k]), axis=0)
        envelope = ndimage.gaussian_filter1d(envelope, 0.05 * period / dt, mode="nearest")
        noise = np.percentile(envelope, 10)
        clear = envelope >= min(max(_FAINTEST * envelope.max(), 4 * noise), envelope.max())
        # The leading edge of a strong event has ripples, which are no events of their own.
        before = np.minimum.accumulate(envelope)
        clear &= (envelope > 3 * before) | (envelope > 0.5 * envelope.max())
        highest = envelope == ndimage.maximum_filter1d(envelope, 2 * reach + 1)
        at = int((clear & highest).argmax() if (clear & highest).any() else envelope.argmax())
        a, b, c = envelope[np.clip(at + np.arange(-1, 2), 0, len(times) - 1)]
        time = times[at] + dt * vertex(a, b, c)
        size = b * np.median(peak[member == k])
        mean = distance[classes[k]].mean()
        picks.append((mean, time, size, times[envelope.argmax()], envelope[0], b, noise))
    means, time, size, loudest, start, height, noise = np.array(picks).T
    cut = (start > 0.15 * height) & (time < times[0] + 1.5 * period)
    return FirstEvents(
        means,
        time,
        size,
        loudest,
        cut,
        height > 4 * noise,
        traces,
        member,
        distance[rows],
        times,
        period,
    )


def direct_wave(events: FirstEvents) -> tuple[Intercept, bool] | None:
    """The line t = delay + distance / velocity through the nearest first events, if they are one.

    The flag says whether the wave keeps its shape along the line and nothing slower outweighs it,
    as in water. On land it does not, and only the nearest five classes count.
    """
    period, whole = events.period, np.flatnonzero(~events.cut)
    line = _straight(events, whole[:_NEAR])
    if line is not None:
        near, slowness = line.classes, 1 / line.velocity
        windows = events.aligned(near, slowness, line.delay + period * np.linspace(-0.5, 0.5, 9))
        member = events.member[np.isin(events.member, near)]
        stacks = np.array([windows[member == k].mean(axis=0) for k in near])
        coherent = _semblance(stacks) > _COHERENT and _semblance(windows) > _COHERENT / 2
        early = line.delay + slowness * events.distance[0] - events.time[0]
        slowest = stats.theilslopes(events.loudest[near], events.distance[near])[0]
        if events.clear[near[0]] and coherent and early < period / 4 and slowest < 1.1 * slowness:
            return line, True
    line = _beside_the_shot(events)
    return None if line is None else (line, False)


def comes_late(events: FirstEvents) -> bool:
    """Whether the nearest first events lie on a line that misses the origin.

    Where statics blur the wave's shape, a late wavelet cannot be told from a weathering's delay.
    """
    line = _straight(events, np.flatnonzero(~events.cut)[:_NEAR])
    return line is not None and line.delay > events.period / 3


def is_ghosted(events: FirstEvents, line: Intercept) -> bool:
    """Whether the direct wave fades with distance as it does beside a free surface."""
    near = line.classes[events.distance[line.classes] > 0]
    return np.polyfit(np.log(events.distance[near]), np.log(events.size[near]), 1)[0] < _DIPOLE


def _semblance(windows: np.ndarray) -> float:
    return float(
        np.mean(np.abs(windows.mean(axis=0)) ** 2) / (np.mean(np.abs(windows) ** 2) + 1e-300)
    )


def _beside_the_shot(events: FirstEvents) -> Intercept | None:
    """A robust line through the nearest classes, if they are too near to be head waves."""
    distance, time, period = events.distance[:12], events.time[:12], events.period
    if len(time) < 8 or not events.clear[:5].all():
        return None
    slowness, delay = stats.theilslopes(time[:5], distance[:5], method="joint")[:2]
    chord = stats.theilslopes(time, distance)[0]
    is_moving = slowness * distance[-1] > period and np.ptp(time) > period
    is_near = distance[0] < max(
        0.75 * np.median(np.diff(distance)), 0.38 * period / (slowness + 1e-30)
    )
    if not (is_moving and is_near) or chord > 1.5 * slowness:
        return None
    if delay > 2.5 * period:  # the apex of a reflection
        return None
    nearest = time[0] - slowness * distance[0]
    if nearest < period / 4:  # no causal wavelet peaks so soon, so the rest is weathering
        return Intercept(0.0, abs(min(delay, nearest)), 1 / slowness, np.arange(5))
    scatter = np.std((time - slowness * distance)[:5])
    return Intercept(delay, float(np.hypot(scatter, _ROUGH * delay)), 1 / slowness, np.arange(5))


def _straight(events: FirstEvents, classes: np.ndarray) -> Intercept | None:
    """The line through as many of the first `classes` as lie on one; None for a reflection."""
    distance, time, period = events.distance, events.time, events.period
    while len(classes) >= 4:
        x, t = distance[classes], time[classes]
        slowness, delay = stats.theilslopes(t, x, method="joint")[:2]
        left = t - delay - slowness * x
        # Noise scatters the picks one by one, and a bend moves several together.
        bend = np.abs(ndimage.median_filter(left, 3, mode="mirror")).max()
        if (
            bend < _ON_LINE * period + np.median(np.abs(np.diff(left)))
            and max(abs(left)) < period / 3
        ):
            break
        classes = classes[:-1]
    else:
        return None
    # Beyond a direct wave the first events only get faster; beyond a reflection's apex, slower.
    apart = max(len(classes) // 4, 1)
    slopes = (time[apart:] - time[:-apart]) / (distance[apart:] - distance[:-apart])
    beyond = slopes[max(classes[-1] - 2 * apart, 0) :][: 12 + 2 * apart]
    if slowness * distance[-1] < period or np.median(beyond) > 1.12 * slowness:
        return None
    # A wave that dives in a gradient bends as t = delay + p x - c x³, and its line comes in late.
    terms = (x[:, None] / x[-1]) ** np.array([0, 1, 3])
    bent = np.linalg.lstsq(terms[1:] if len(x) > 8 else terms, t[len(x) > 8 :])[0][0]
    std = np.hypot(stats.linregress(x, t).intercept_stderr, max(delay - bent, 0))
    return Intercept(delay, std, 1 / slowness, classes)


def first_reflection(events: FirstEvents) -> Intercept | None:
    """The curve t = delay + √(T² + distance² / velocity²) through the first events.

    Only its departure from a hyperbola fixes the delay, which takes offsets well beyond the depth.
    """
    period, best = events.period, None
    distance, time = events.distance / events.distance[-1], events.time / period
    for count in range(8, len(time) + 1, 4):
        x, t = distance[:count], time[:count]
        start = 0, t[0], np.sqrt(max(t[-1] ** 2 - t[0] ** 2, 1e-6)) / x[-1]
        fit = optimize.least_squares(
            lambda p, x=x, t=t: p[0] + np.hypot(p[1], p[2] * x) - t, start, max_nfev=50
        )
        if np.abs(fit.fun).max() > _ON_LINE:
            break
        # Errors of picks go together, as those from a gradient or a dip do.
        scatter = max(fit.fun.std(), 0.004) * np.sqrt(count)
        std = scatter * np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac + 1e-12 * np.eye(3))[0, 0])
        velocity = events.distance[-1] / (abs(fit.x[2]) * period + 1e-30)
        best = Intercept(fit.x[0] * period, std * period, velocity, np.arange(count))
    return best
