"""The scales of a survey, from which every default derives."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import fft, ndimage, spatial

from jaxvel.errors import InputError
from jaxvel.survey.blocks import host_offsets, sample_traces
from jaxvel.survey.records import Survey
from jaxvel.survey.stationary import without_steady_noise

_SAMPLED_TRACES = 1500
_OFFSET_CLASSES = 48
_FAINT = 0.6  # of the rms amplitude; a weaker line is only the start of the noise
_QUIET = 0.25  # share of a trace that holds no more than noise
_NEAREST = 0.05  # share of the range of offsets in which the apex of a reflection is sought
_CLEAR_ONSET = 2.0  # mean log energy ratio across the onset of a first arrival; noise gives 0.3


@dataclass(frozen=True)
class Scales:
    """What the records say about time, distance and velocity.

    Attributes:
        period: Dominant period of the arrivals, whatever hum or swell there is, s.
        band: Lowest and highest frequency within 20 dB of the spectrum's peak, Hz.
        receiver_spacing: Median distance between neighbouring channels, m; 0 with one channel.
        max_offset: Largest offset, m.
        direct_velocity: Apparent velocity of the first arrival, m/s, or None if there is none.
        direct_delay: Time at zero offset of the line through that arrival's envelope peaks, s.
        amplitude: The median of the traces' largest samples.
    """

    period: float
    band: tuple[float, float]
    receiver_spacing: float
    max_offset: float
    direct_velocity: float | None
    direct_delay: float
    amplitude: float = 1.0


def measure_scales(survey: Survey) -> Scales:
    """Measure the dominant period, the spacing and the first arrival."""
    live = np.asarray(survey.live)
    if not live.any():
        raise InputError("every trace is dead or empty; check that this is the right file")
    receivers = np.asarray(survey.stations, float)[np.asarray(survey.receiver_station), :-1]
    offsets = host_offsets(survey)
    traces, rows = sample_traces(survey, _SAMPLED_TRACES)
    amplitude = float(np.median(np.abs(traces).max(axis=1)))
    traces -= traces.mean(axis=1, keepdims=True)
    traces = without_steady_noise(traces / (np.abs(traces).max(axis=1, keepdims=True) + 1e-300))
    traces /= np.abs(traces).max(axis=1, keepdims=True) + 1e-300
    times = survey.t0 + survey.dt * np.arange(traces.shape[1])

    period, band = _spectrum(traces * np.maximum(times, survey.dt), survey.dt)
    envelope = np.abs(analytic_band(traces.astype(np.float32), survey.dt, default_band(period)))
    velocity, delay = _first_arrival(envelope, offsets.ravel()[rows], times, survey.dt, period)
    spread = np.unique(receivers[live.sum(axis=1).argmax()], axis=0)
    gaps = spatial.KDTree(spread).query(spread, [2])[0]
    spacing = float(np.median(gaps)) if len(spread) > 1 else 0.0
    return Scales(period, band, spacing, float(offsets[live].max()), velocity, delay, amplitude)


def default_band(period: float) -> tuple[float, float]:
    """Corner frequencies that pass a wavelet of this dominant period almost unchanged, Hz."""
    return 0.35 / period, 2.5 / period


def analytic_band(
    traces: Float[np.ndarray, "*trace time"],
    dt: float,
    band: tuple[float, float],
    ratio: float = 1.0,
) -> np.ndarray:
    """The analytic signal in a zero-phase band, resampled to `ratio` times `dt`.

    `ratio` is a small whole number or half of one, or the inverse of either.
    """
    count = traces.shape[-1]
    padded = 48 * fft.next_fast_len(-(-(count + round(2 / (band[0] * dt))) // 48))
    frequency = fft.rfftfreq(padded, dt)
    response = 1 / (1 + (band[0] / np.maximum(frequency, 1e-3 * band[0])) ** 6)
    response *= 2 / ratio / (1 + (frequency / band[1]) ** 8)
    spectrum = fft.rfft(traces, padded) * response.astype(traces.dtype)
    return fft.ifft(spectrum, round(padded / ratio))[..., : int((count - 1) / ratio) + 1]


def _spectrum(traces: np.ndarray, dt: float) -> tuple[float, tuple[float, float]]:
    count = max(traces.shape[1], 64)
    power = np.abs(fft.rfft(traces, count)) ** 2
    power = ndimage.gaussian_filter1d(power, 1 + count / 500, axis=1)
    power = np.median(power / (power.sum(axis=1, keepdims=True) + 1e-300), axis=0)[1:]
    if not power.any():
        raise InputError("the traces are constant, with no signal; check the file's sample format")
    frequency = fft.rfftfreq(count, dt)[1:]
    strong = frequency[power > power.max() / 100]
    # Squaring keeps a broad noise floor from dragging the mean away from the peak.
    dominant = np.average(frequency, weights=(power / power.max()) ** 2)
    return float(1 / dominant), (float(strong[0]), float(strong[-1]))


def _first_arrival(
    envelope: np.ndarray, offsets: np.ndarray, times: np.ndarray, dt: float, period: float
) -> tuple[float | None, float]:
    """The straight line near the origin along which energy sets in most abruptly."""
    classes = [c for c in np.array_split(np.arange(len(offsets)), _OFFSET_CLASSES) if len(c)]
    if np.ptp(offsets) == 0 or times[-1] < 4 * period:
        return None, 0.0
    offset = np.array([offsets[c[len(c) // 2]] for c in classes])
    energy = envelope**2 / (np.mean(envelope**2, axis=1, keepdims=True) + 1e-300) + 1e-2
    around = ndimage.uniform_filter1d(energy, max(round(period / dt), 1), axis=1)
    lead = max(round(period / dt), 1)
    total = np.pad(np.cumsum(energy, axis=1), ((0, 0), (lead, 0)))[:, :-lead]
    before = (total + lead * energy.min(axis=1, keepdims=True)) / np.maximum(
        np.arange(1, len(times) + 1), lead
    )
    onset = np.log(around / before)

    def along(values: np.ndarray, slowness: np.ndarray, delay: np.ndarray) -> np.ndarray:
        total = np.zeros((len(slowness), len(delay)))
        for members in classes:
            for k in members[:: -(-len(members) // 4)]:
                at = slowness[:, None] * offsets[k] + delay
                total += np.interp(at, times, values[k], left=0, right=0) / min(len(members), 4)
        return total / len(classes)

    moveouts = np.arange(2 * period, 2 * times[-1], period / 4)
    slowness, delay = moveouts / offset.max(), period * np.arange(-1, 3, 0.25)
    score = along(onset, slowness, delay)
    row, column = np.unravel_index(score.argmax(), score.shape)
    if score.max() < _CLEAR_ONSET:
        return None, 0.0
    slowness = slowness[row] + period * np.linspace(-1, 1, 41) / offset.max()
    delay = delay[column] + period * np.linspace(-0.5, 1, 31)
    score = along(np.sqrt(energy), slowness, delay)
    row, column = np.unravel_index(score.argmax(), score.shape)
    # The flank of a reflection is nearly straight too, but its apex comes later than the line.
    # A record starts with nothing before it, so its noise alone would pass for an onset there.
    rise = around / np.maximum(before, np.quantile(energy, _QUIET, axis=1, keepdims=True))
    first = (rise > rise.max(axis=1, keepdims=True) / 2).argmax(axis=1)
    late = times[first] - slowness[row] * offsets
    is_near = offsets <= offsets[0] + _NEAREST * np.ptp(offsets)
    curved = np.median(late[is_near]) > np.median(late) + period / 2
    if score.max() < _FAINT or (curved and delay[column] > period):
        return None, 0.0
    return float(1 / slowness[row]), float(delay[column])
