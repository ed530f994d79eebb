"""The layer under the free surface, whose moveout fills the gaps of a spread."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float
from scipy import ndimage, signal, stats

from jaxvel.processing.base import Processed
from jaxvel.processing.wavelet.arrivals import direct_wave, first_events, is_ghosted
from jaxvel.survey import Scales, Survey
from jaxvel.survey.blocks import host_offsets, measure_shots
from jaxvel.survey.scales import analytic_band, default_band

WATER_SPEEDS = 1400.0, 1560.0  # m/s, in a cold lake and in a warm sea
_NEAREST = 12  # traces of each shot in which the floor is picked
_STRONG, _SOFT = 0.3, 0.03  # of the strongest reflection


@dataclass(frozen=True)
class Water:
    """A uniform top layer.

    Attributes:
        velocity: m/s.
        delay: How late the wavelet peaks, by the direct wave, s; None if there is none.
        floor: The two-way vertical time to its base at each shot, without that delay, s.
        period: Dominant period, s.
        ghosted: Whether the direct wave shows a free surface.
    """

    velocity: float
    delay: float | None
    floor: Float[np.ndarray, " shot"]
    period: float
    ghosted: bool = False

    def time(self, vertical: np.ndarray | float, offset: np.ndarray) -> np.ndarray:
        """When an event with this two-way `vertical` time in the layer peaks at `offset`, s."""
        return (self.delay or 0) + np.hypot(vertical, offset / self.velocity)


@dataclass(frozen=True)
class SeaFloor:
    """Two-way vertical `times` to the sea floor at rising local `x`, and the water's `velocity`.

    A floor that `is_modelled` was not picked, and the records need not hold its reflection.
    """

    x: Float[np.ndarray, " shot"]
    times: Float[np.ndarray, " shot"]
    velocity: float
    is_modelled: bool = False


@dataclass(frozen=True)
class ModelledWater:
    """What a model of the waves in the water leaves for later steps.

    Attributes:
        floor: The sea floor, timed from the sea's surface.
        wavelet: That of the reflections, with its ghosts.
        times: Of its samples, s.
        time_zero_std: How well the model fixes those times, s.
    """

    floor: SeaFloor
    wavelet: Float[np.ndarray, " time"]
    times: Float[np.ndarray, " time"]
    time_zero_std: float

    def layer(self, survey: Survey, period: float) -> Water:
        """The same water, for the prediction of this survey's multiples."""
        delay = float(self.times[np.abs(signal.hilbert(self.wavelet)).argmax()])
        floor = np.interp(np.asarray(survey.sources, float)[:, 0], self.floor.x, self.floor.times)
        return Water(self.floor.velocity, delay, floor, period, ghosted=True)


def modelled_water(records: Processed) -> ModelledWater | None:
    """The water, if some step has modelled it."""
    details = (finding.details for finding in records.findings.values())
    return next((water for water in details if isinstance(water, ModelledWater)), None)


def is_water(velocity: float) -> bool:
    """Whether a speed, m/s, lies between that of a cold lake and that of a warm sea."""
    return WATER_SPEEDS[0] < velocity < WATER_SPEEDS[1]


def in_water(survey: Survey, period: float, velocity: float) -> bool:
    """Whether stations lie in water: they lie level, and their first arrival has its velocity."""
    relief = np.ptp(np.asarray(survey.stations)[:, -1])
    return is_water(velocity) and bool(relief < velocity * period / 4)


def find_water(survey: Survey, scales: Scales, solid: float | None = None) -> Water | None:
    """The top layer, if a direct wave keeps its shape, or the strongest event is a reflection.

    For waves that were decomposed at the free surface of a `solid`, give their velocity there.
    """
    if solid is not None:
        water = Water(solid, 0.0, np.zeros(0), scales.period, True)
        floor = _floor(survey, water, _STRONG, earliest=3)[1]
        return None if floor is None else replace(water, floor=floor)
    events, period = first_events(survey, scales), scales.period
    line, is_uniform = direct_wave(events) or (None, False)
    if line is not None and is_uniform:
        velocity, delay = line.velocity, line.delay
    else:
        distance, time = events.distance[:20], events.loudest[:20]
        if len(time) < 8:
            return None
        slope, apex = stats.theilslopes(time**2, distance**2, method="joint")[:2]
        if slope * events.distance[-1] ** 2 < period**2 or apex < (2 * period) ** 2:
            return None
        if np.median(np.abs(np.sqrt(apex + slope * distance**2) - time)) > period / 4:
            return None
        velocity, delay = float(slope**-0.5), None

    water = Water(
        velocity,
        delay,
        np.zeros(0),
        period,
        line is not None and is_uniform and is_ghosted(events, line),
    )
    _, floor = _floor(survey, water, _STRONG)
    return None if floor is None else replace(water, floor=floor)


def find_sea_floor(records: Processed) -> SeaFloor | None:
    """The first reflection, however soft, if it is continuous under a layer of water."""
    survey, period = records.survey, records.scales.period
    if survey.stations.shape[1] == 3:
        return None
    if (modelled := modelled_water(records)) is not None:
        return modelled.floor
    known = [finding.figures.get("water_velocity") for finding in records.findings.values()]
    velocity = next(filter(None, known), None)
    if velocity is None:
        line, is_uniform = direct_wave(first_events(survey, records.scales)) or (None, False)
        velocity = line.velocity if line is not None and is_uniform else 0
    if not is_water(velocity):
        return None
    # A filter that shapes the wavelet leaves faint precursors.
    faintest = _SOFT if survey is records.raw else _STRONG / 2
    x, times = _floor(survey, Water(velocity, 0.0, np.zeros(0), period), faintest)
    if times is None:
        return None
    x, times = np.sort(x), times[np.argsort(x)]
    is_broken = (np.abs(np.diff(times)) > period / 2 + np.diff(x) / velocity).any()  # beyond 30°
    return None if is_broken else SeaFloor(x, times, velocity)


def _floor(
    survey: Survey, water: Water, faintest: float, earliest: float = 1
) -> tuple[np.ndarray, np.ndarray | None]:
    """For each shot, the midpoint of its nearest traces and the time of their first reflection.

    That is the first peak of the envelope along the layer's hyperbolas that has the `faintest`
    share of the strongest one's height and, unless it is strong, is coherent after a quiet time.
    It is sought from the `earliest` number of periods.
    """
    period, stations = water.period, np.asarray(survey.stations, float)[:, 0]
    offsets = np.where(np.asarray(survey.live), host_offsets(survey), np.inf)
    source, receiver = (
        stations[np.asarray(v)] for v in (survey.source_station, survey.receiver_station)
    )
    times = survey.t0 + survey.dt * np.arange(survey.traces.shape[-1]) - (water.delay or 0)
    vertical = np.arange(earliest * period, times[-1], period / 24)

    def pick(traces: np.ndarray, shot: int) -> tuple[float, float]:
        near = np.argsort(offsets[shot], kind="stable")[:_NEAREST]
        near = near[np.isfinite(offsets[shot, near])]
        if not len(near):
            return source[shot], 0.0
        band = analytic_band(traces[near], survey.dt, default_band(period)) * np.sqrt(abs(times))
        curves = np.hypot(vertical, offsets[shot, near, None] / water.velocity)
        moved = np.array([np.interp(at, times, v) for at, v in zip(curves, band, strict=True)])
        score = np.median(np.abs(moved), axis=0)
        peaks, found = signal.find_peaks(score, prominence=0)
        share = found["prominences"] / (found["prominences"].max(initial=0) + 1e-300)
        coherent = np.abs(moved.sum(axis=0)) > 0.8 * np.abs(moved).sum(axis=0)
        stands_out = (coherent & (score > 3 * np.minimum.accumulate(score)))[peaks]
        peaks = peaks[(share >= _STRONG) | (share >= faintest) & stands_out]
        middle = (source[shot] + receiver[shot, near].mean()) / 2
        return middle, vertical[peaks[0]] if len(peaks) else 0.0

    x, picks = measure_shots(survey, lambda block, shots: list(map(pick, block, shots)), 2).T
    order = np.flatnonzero(picks > 0)
    if not len(order):
        return x, None
    order = order[np.argsort(x[order], kind="stable")]
    smooth = ndimage.median_filter(picks[order], 5 if len(order) > 20 else 3, mode="nearest")
    return x, np.interp(x, x[order], smooth)
