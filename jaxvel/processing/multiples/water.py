"""The layer under the free surface, whose moveout fills the gaps of a spread."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import ndimage, signal

from jaxvel.processing.wavelet.arrivals import direct_wave, first_events, first_reflection
from jaxvel.survey import Scales, Survey
from jaxvel.survey.blocks import host_offsets, measure_shots
from jaxvel.survey.scales import analytic_band, default_band

_NEAREST = 12  # traces of each shot in which the floor is picked
_FAINTEST = 0.3  # of the strongest reflection


@dataclass(frozen=True)
class Water:
    """A uniform top layer.

    Attributes:
        velocity: m/s.
        delay: How late the wavelet peaks, by the direct wave, s; None if there is none.
        floor: The two-way vertical time to its base at each shot, without that delay, s.
        period: Dominant period, s.
    """

    velocity: float
    delay: float | None
    floor: Float[np.ndarray, " shot"]
    period: float

    def time(self, vertical: np.ndarray | float, offset: np.ndarray) -> np.ndarray:
        """When an event with this two-way `vertical` time in the layer peaks at `offset`, s."""
        return (self.delay or 0) + np.hypot(vertical, offset / self.velocity)


def find_water(survey: Survey, scales: Scales) -> Water | None:
    """The top layer, if the first event is a direct wave of constant shape, or a reflection."""
    events, period = first_events(survey, scales), scales.period
    line, is_uniform = direct_wave(events) or (None, False)
    if line is not None and is_uniform:
        velocity, delay = line.velocity, line.delay
    elif line is None and first_reflection(events) is not None:
        slope = np.polyfit(events.distance[:8] ** 2, events.time[:8] ** 2, 1)[0]
        if not slope * events.distance[-1] ** 2 > period**2:
            return None
        velocity, delay = float(slope**-0.5), None
    else:
        return None

    offsets = np.where(np.asarray(survey.live), host_offsets(survey), np.inf)
    times = survey.t0 + survey.dt * np.arange(survey.traces.shape[-1]) - (delay or 0)
    vertical = np.arange(period, times[-1], survey.dt / 2)

    def floor(traces: np.ndarray, shot: int) -> float:
        near = np.argsort(offsets[shot], kind="stable")[:_NEAREST]
        near = near[np.isfinite(offsets[shot, near])]
        if not len(near):
            return 0.0
        direct = offsets[shot, near, None] / velocity
        envelope = np.abs(analytic_band(traces[near], survey.dt, default_band(period)))
        pairs = zip(np.hypot(vertical, direct), envelope * np.sqrt(np.abs(times)), strict=True)
        score = np.median([np.interp(at, times, values) for at, values in pairs], axis=0)
        peaks, found = signal.find_peaks(score, prominence=0)
        clear = found["prominences"] >= _FAINTEST * found["prominences"].max(initial=0)
        return vertical[peaks[clear][0]] if len(peaks) else 0.0

    picks = measure_shots(survey, lambda block, shots: list(map(floor, block, shots)))
    x, found = np.asarray(survey.stations, float)[np.asarray(survey.source_station), 0], picks > 0
    if not found.any():
        return None
    order = np.flatnonzero(found)[np.argsort(x[found], kind="stable")]
    smooth = ndimage.median_filter(picks[order], 3, mode="nearest")
    return Water(velocity, delay, np.interp(x, x[order], smooth), period)
