"""A weathering layer from first breaks: delay times first, then the direct waves and upholes."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import sparse, spatial, stats
from scipy.sparse.linalg import spsolve

from jaxvel.survey import Scales, Survey

# Times are in periods.
_PICK_ERROR = 0.04  # what the picks at one offset have in common
_HOLE_ERROR = 0.5  # share of a shot hole's time in rock, by which delay times miss the near picks
_ONSET_ERROR = 0.1
_CAUSAL_ONSET = 0.07  # a lobe's tangent meets zero only after a causal wavelet has begun
_UPHOLE_ERROR = 0.015  # what the crew's uphole times have in common; they are rounded to 1 ms
_ZERO_PHASE_ONSET = -0.75
_FIRST_REFRACTOR = 6  # wavelengths of offset; beyond them deeper refractors may take over
_MOST_PICKS, _MOST_NEAR = 300_000, 600
_USUAL_RATIO = 0.42  # of the velocities in and below the weathering, give or take a factor of 1.6


@dataclass(frozen=True)
class Picks:
    """First breaks as a list.

    Attributes:
        stations: The survey's stations, m.
        source: Each pick's row of them.
        receiver: Likewise.
        time: s.
        upholes: The stations' uphole times, s; NaN where there is none.
    """

    stations: Float[np.ndarray, "station dim"]
    source: np.ndarray
    receiver: np.ndarray
    time: Float[np.ndarray, " pick"]
    upholes: Float[np.ndarray, " station"]

    @classmethod
    def of(cls, survey: Survey, times: Float[np.ndarray, "shot channel"]) -> "Picks":
        """Those of the live traces; of very many, a random share."""
        shot, channel = np.nonzero(np.isfinite(times) & np.asarray(survey.live))
        kept = np.random.default_rng(0).permutation(len(shot))[:_MOST_PICKS]
        shot, channel = shot[kept], channel[kept]
        ends = (
            np.asarray(survey.source_station)[shot],
            np.asarray(survey.receiver_station)[shot, channel],
        )
        stations, stated = np.asarray(survey.stations, float), survey.uphole_times
        upholes = np.full(len(stations), np.nan) if stated is None else np.asarray(stated, float)
        return cls(stations, *ends, times[shot, channel], upholes)

    @property
    def x(self) -> Float[np.ndarray, "station dim-1"]:
        """Horizontal positions, m."""
        return self.stations[:, :-1]

    @property
    def offset(self) -> Float[np.ndarray, " pick"]:
        """Horizontal distances, m."""
        return np.linalg.norm(self.x[self.receiver] - self.x[self.source], axis=1)


@dataclass(frozen=True)
class Refractor:
    """Head waves as t = delay(source) + delay(receiver) + slowness × distance.

    Attributes:
        slowness: Its mean, s/m.
        delay: Each station's, with whatever constant the picks carry, s.
        nearest: The least offset that was fitted, m.
        farthest: The largest that counts as this refractor's, m.
        scatter: Of the picks about the fit, s.
        variation: Of the sum of each pick's two delays, s.
        deviation: The standard deviation of that sum, in which single stations count too, s.
    """

    slowness: float
    delay: Float[np.ndarray, " station"]
    nearest: float
    farthest: float
    scatter: float
    variation: float
    deviation: float = np.inf

    @property
    def middle(self) -> float:
        """An offset at which its head waves are clear, m."""
        return (self.nearest + self.farthest) / 2


@dataclass(frozen=True)
class WeatheringLayer:
    """A uniform slow layer under the stations.

    Attributes:
        x: The stations' horizontal positions, m.
        base: The local z of its base under each, m.
        thickness: How much of it lies under each; negative where a delay is less than none, m.
        velocity: Its velocity, m/s.
        below: That of the refractor beneath it, m/s.
        velocity_std: The standard deviation of its velocity, m/s.
        base_std: That of its base, m.
        onset: The first break of a head wave that takes no time, s.
        onset_std: Its standard deviation, s.
        delay_std: That of the layer's mean delay, s.
    """

    x: Float[np.ndarray, "station dim-1"]
    base: Float[np.ndarray, " station"]
    thickness: Float[np.ndarray, " station"]
    velocity: float
    below: float
    velocity_std: float
    base_std: float
    onset: float
    onset_std: float
    delay_std: float = 0.0


def fit_refractor(picks: Picks, scales: Scales) -> Refractor | None:
    """Delay times by robust least squares, or None if the picks follow no line.

    The slowness may change slowly along the survey, and with offset beyond the first refractor.
    """
    offset, period = picks.offset, scales.period
    slowness = 1 / (scales.direct_velocity or np.inf)
    for _ in range(3):  # the clearest arrival may be the direct wave, and not the head wave
        reach = max(_FIRST_REFRACTOR * period / (slowness + 1e-30), 10 * scales.receiver_spacing)
        reach = min(reach, offset.max())
        classes = np.array_split(np.argsort(offset)[: (offset <= reach).sum()], 24)
        if not len(classes[-1]):
            return None
        x, t = (np.array([np.median(v[c]) for c in classes]) for v in (offset, picks.time))
        far = x >= reach / 3
        if len(np.unique(x[far])) < 3:
            return None
        slowness, intercept = stats.theilslopes(t[far], x[far], method="joint")[:2]
        if not slowness * reach > period:
            return None
    direct = (np.abs(t - intercept - slowness * x) > _PICK_ERROR * period) & ~far
    nearest = max(1.5 * x[direct].max(initial=0), reach / 8)

    used = offset >= nearest
    source, receiver, offset = picks.source[used], picks.receiver[used], offset[used]
    distance = np.linalg.norm(picks.stations[receiver] - picks.stations[source], axis=1)
    count, rows = len(picks.stations), np.arange(len(source))
    ends = sparse.coo_array(
        (np.ones(2 * len(rows)), (np.r_[rows, rows], np.r_[source, receiver])), (len(rows), count)
    )
    along = ((1 - k / 6) * picks.x[source] + k / 6 * picks.x[receiver] for k in (1, 3, 5))
    lateral = sum(_hats(v, picks.x, reach) for v in along) * (distance[:, None] / reach / 3)
    bends = np.maximum(distance[:, None] / reach - np.arange(1, offset.max() / reach, 0.5)[:12], 0)
    design = sparse.hstack([ends, lateral, distance[:, None] / reach, bends]).tocsr()
    tied = sum(_differences(picks.x, np.unique(v)) for v in _roles(picks))
    damping = [0.02 * tied + 1e-6 * sparse.eye(count), 0.3 * sparse.eye(lateral.shape[1])]
    damping = sparse.block_diag([*damping, 1e-6 * sparse.eye(1 + bends.shape[1])])

    first, trend = offset <= reach, intercept + slowness * distance
    left = residual = picks.time[used] - trend
    scatter = period / 4
    for _ in range(6):
        weight = np.where(first, 1, 0.1) / (1 + (left / 2 / max(scatter, period / 100)) ** 2)
        weighted = design.T * weight
        solution = spsolve((weighted @ design + damping).tocsc(), weighted @ residual)
        left = residual - design @ solution
        scatter = max(_spread(left[first]), scatter / 2)
    slowness += np.median((design[:, count:] @ solution[count:] / distance)[first])
    delay = solution[:count] + intercept / 2
    deviation = float((delay[source] + delay[receiver]).std())
    # A noisy channel hides the first lobe, and all its picks are half a period late.
    for stations in map(np.unique, _roles(picks)):
        usual = np.median(delay[_neighbours(picks.x, stations, 7)[1][stations]], axis=1)
        apart = delay[stations] - usual
        skipped = np.abs(apart) > max(5 * _spread(apart), period / 5)
        delay[stations[skipped]] = usual[skipped]
    spreads = _spread(left[first]), _spread((delay[source] + delay[receiver])[first]), deviation
    return Refractor(float(slowness), delay, float(nearest), reach, *spreads)


def fit_weathering(
    picks: Picks, refractor: Refractor, period: float, zero_phase: bool, head_lag: float
) -> tuple[WeatheringLayer, float]:
    """The layer that gives these delays, and the log odds by which the nearest picks favour one.

    A thickness h delays a head wave by h √(s₀² - s₁²). Delays leave open the layer's slowness s₀,
    and how much of their mean is the wavelet's onset. Both are weighed on a grid by the picks
    within the crossover distance, by the stated uphole times, and by where causal and `zero_phase`
    wavelets set in. From a depth d such a time is d s₁ + min(d, h) (s₀ - s₁). The picks of head
    waves are later than those of direct waves by `head_lag`, s.
    """
    x, z, s1, delay = picks.x, picks.stations[:, -1], refractor.slowness, refractor.delay
    sources, receivers = np.unique(picks.source), np.unique(picks.receiver)
    # Each station takes its ground and its delay from the receivers around it.
    ground, own = _between(x, receivers, np.stack([z, delay]))
    burial = np.maximum(z - ground, 0)
    ratio = np.geomspace(0.12, 0.95, 36)[:, None, None]
    s0, mean = s1 / ratio, period * np.linspace(0, 1.5, 76)[:, None]
    vertical = np.sqrt(s0**2 - s1**2)

    def depth(station: np.ndarray) -> np.ndarray:
        """From the stations down to the base, for each slowness and mean delay."""
        return (own[station] - np.median(delay[receivers]) + mean) / vertical - burial[station]

    def delayed(station: np.ndarray) -> np.ndarray:
        return (
            np.where(burial[station] > 0, np.maximum(depth(station), 0), depth(station)) * vertical
        )

    some = sources[:: -(-len(sources) // _MOST_NEAR)]
    onset = np.median(delay[some] - delayed(some), axis=-1, keepdims=True)
    onset += np.median(delay[receivers]) - mean

    near = np.flatnonzero(picks.offset < refractor.nearest)[:_MOST_NEAR]
    source, receiver, offset = picks.source[near], picks.receiver[near], picks.offset[near]
    distance, above = np.hypot(offset, z[source] - z[receiver]), depth(source)
    head = delay[source] + delay[receiver] + s1 * distance
    crossed, uphole = np.maximum(depth(receiver), 0), -np.inf
    for p in s1 * np.sin(np.linspace(0, np.pi / 2, 9)):
        legs = crossed * np.sqrt(s0**2 - p**2) - above * np.sqrt(max(s1**2 - p**2, 0))
        uphole = np.maximum(uphole, p * offset + legs)
    # Shots below the base send no head waves.
    direct = onset - head_lag * (depth(some) > 0).mean(axis=-1, keepdims=True)
    time = np.where(above < 0, direct + uphole, np.minimum(direct + s0 * distance, head))

    def log_density(miss: np.ndarray, std: float) -> np.ndarray:
        return -2.5 * np.log1p((miss / std / period) ** 2 / 4)

    number = np.round(8 * offset / refractor.nearest)
    fit, fit_without = np.zeros(onset.shape[:2]), 0.0
    error = np.hypot(_PICK_ERROR, _HOLE_ERROR * np.median(burial[sources]) * s1 / period)
    for members in (number == k for k in np.unique(number)):
        fit += log_density(np.median((picks.time[near] - time)[..., members], axis=-1), error)
        fit_without += log_density(np.median((picks.time[near] - head)[members]), error)
    if len(holes := some[(picks.upholes[some] > 0) & (burial[some] > 0)]):
        late = picks.upholes[holes] - burial[holes] * s1
        lost = np.clip(depth(holes) + burial[holes], 0, burial[holes]) * (s0 - s1)
        fit += log_density(np.median(late - lost, axis=-1), _UPHOLE_ERROR)
        fit_without += log_density(np.median(late), _UPHOLE_ERROR)
    usual = (
        log_density(direct[..., 0] - v * period, _ONSET_ERROR)
        for v in (_CAUSAL_ONSET, _ZERO_PHASE_ONSET)
    )
    prior = np.logaddexp(next(usual) - 4 * zero_phase, next(usual) - 2 * (not zero_phase))
    prior = np.logaddexp(prior, -7) - 0.5 * (np.log(ratio[..., 0] / _USUAL_RATIO) / 0.47) ** 2
    chance = np.exp(fit + prior - (fit + prior).max())[..., None]

    def moments(values: np.ndarray) -> tuple[float, float]:
        centre = (chance * values).sum() / chance.sum()
        return float(centre), float(np.sqrt((chance * (values - centre) ** 2).sum() / chance.sum()))

    (velocity, velocity_std), (start, start_std) = moments(1 / s0), moments(onset)
    rate, surplus = np.sqrt(velocity**-2 - s1**2), np.median(delay[receivers]) - moments(mean)[0]
    is_receiver = np.isin(np.arange(len(x)), receivers)
    thickness = (delay - np.where(is_receiver, surplus, start - surplus)) / rate
    base, base_std = ground + (own - surplus) / rate, moments(mean / vertical)[1]
    errors = velocity_std, base_std, start, start_std, moments(mean)[1]
    layer = WeatheringLayer(x, base, thickness, velocity, 1 / s1, *errors)
    return layer, float(fit.max() - fit_without)


def _roles(picks: Picks) -> tuple[np.ndarray, np.ndarray]:
    """Sources, and all other stations with the receivers."""
    others = np.setdiff1d(np.arange(len(picks.stations)), picks.source)
    return picks.source, np.r_[picks.receiver, others]


def _spread(values: np.ndarray) -> float:
    return float(stats.median_abs_deviation(values, scale="normal"))


def _hats(x: np.ndarray, stations: np.ndarray, spacing: float) -> sparse.coo_array:
    """The weights of linear interpolation at `x` from a grid of nodes over the stations."""
    index, weight, size = np.zeros((len(x), 1), int), np.ones((len(x), 1)), 1
    for own, every in zip(x.T, stations.T, strict=True):
        cell, share = np.divmod((own - every.min()).clip(0) / spacing, 1)
        index = np.hstack([index + size * (cell.astype(int)[:, None] + k) for k in (0, 1)])
        weight = np.hstack([weight * v[:, None] for v in (1 - share, share)])
        size *= int(np.ptp(every) / spacing) + 3
    rows = np.repeat(np.arange(len(x)), index.shape[1])
    return sparse.coo_array((weight.ravel(), (rows, index.ravel())), (len(x), size))


def _neighbours(x: np.ndarray, among: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The distances and numbers of the nearest stations `among` some, for each of `x`."""
    distance, index = spatial.KDTree(x[among]).query(x, range(1, min(count, len(among)) + 1))
    return distance, among[index]


def _differences(x: np.ndarray, stations: np.ndarray) -> sparse.csr_array:
    """DᵀD for the differences between each of these stations and its nearest fellows."""
    other = _neighbours(x, stations, 3)[1][stations]
    identity = sparse.eye_array(len(x), format="csr")
    difference = identity[np.repeat(stations, other.shape[1])] - identity[other.ravel()]
    return difference.T @ difference


def _between(x: np.ndarray, known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Values at all stations, from those at the `known` ones, by inverse distance."""
    distance, index = _neighbours(x, known, 2 * x.shape[1])
    weight = 1 / (distance + 1e-6 * distance.max() + 1e-30)
    return (values[:, index] * weight).sum(axis=-1) / weight.sum(axis=-1)
