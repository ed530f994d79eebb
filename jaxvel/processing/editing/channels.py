"""Reversed channels, channels that hold only noise, and misfires."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import fft, ndimage

from jaxvel.processing.base import AbstractStep, Finding, Processed
from jaxvel.processing.corrections import Scaling
from jaxvel.processing.receiver_lines import receiver_lines
from jaxvel.survey.blocks import measure_shots
from jaxvel.survey.scales import analytic_band, default_band

_LAGS = 2.0  # periods by which neighbours may differ
_PAIRS = 9  # around each pair of neighbours, which show what to expect of it
_ALIKE = 0.5  # the correlation between good neighbours below which nothing can be judged
_UNLIKE = 0.5  # of that correlation; less, with both neighbours, marks noise
_OPPOSED = 0.6
_LONGEST_RUN = 3  # of reversed channels side by side


@dataclass(frozen=True, kw_only=True)
class Channels(AbstractStep):
    """Turns reversed traces over, and drops noisy ones and misfired shots.

    Each trace is cross-correlated with the next on its receiver line. A reversed one gives the
    negative of what the pairs around it give, however steep or aliased the events; one of noise
    gives no peak.
    """

    name = "channels"

    def fit(self, records: Processed) -> Finding:
        survey, period = records.survey, records.scales.period
        live, station = np.asarray(survey.live), np.asarray(survey.receiver_station)
        places = np.asarray(survey.stations, float)[:, :-1]

        def judged(traces: np.ndarray, shot: int) -> np.ndarray:
            verdict = np.zeros((2, len(traces)))
            verdict[0], channels = 1, np.flatnonzero(live[shot])
            for line in receiver_lines(places[station[shot, channels]]):
                if len(line) > _PAIRS:
                    verdict[:, channels[line]] = _judged(traces[channels[line]], survey.dt, period)
            return verdict

        factor, likeness = measure_shots(
            survey, lambda block, shots: list(map(judged, block, shots)), 2, live.shape[1]
        ).swapaxes(0, 1)
        # A geophone that is wired backwards is so for every shot, whatever one record shows.
        votes, fold = (np.bincount(station[live], v[live]) for v in (factor < 0, factor != 0))
        factor[live] = np.where((votes > fold / 2)[station[live]], -abs(factor[live]), factor[live])

        quality = likeness.max(axis=1)
        usual = np.median(quality[quality > 0]) if quality.any() else 0.0
        misfire = (usual > _ALIKE) & (quality > 0) & (quality < _UNLIKE * usual)
        figures = {
            "reversed_traces": int((factor < 0)[live].sum()),
            "noisy_traces": int((factor == 0)[live & ~misfire[:, None]].sum()),
            "misfires": int(misfire.sum()),
        }
        if not any(figures.values()):
            return Finding("no trace is reversed or noisy, and no shot misfired", figures=figures)
        message = "{} reversed trace(s) were turned over; {} noisy one(s) and {} misfire(s) dropped"
        scaling = Scaling(factor * ~misfire[:, None])
        return Finding(message.format(*figures.values()), scaling, figures)


def _judged(traces: Float[np.ndarray, "trace time"], dt: float, period: float) -> np.ndarray:
    """Each trace's factor, and the record's median correlation between neighbours."""
    ratio = int(np.clip(period / dt // 8, 1, 4))
    band = analytic_band(traces / (np.abs(traces).max() + 1e-30), dt, default_band(period), ratio)
    samples = period / dt / ratio
    level = ndimage.uniform_filter1d(np.abs(band), round(4 * samples))
    # Half a gain: the strongest event must not decide alone, nor the noise between events.
    signal = band.real / np.sqrt(np.abs(level) + 1e-3 * level.mean(axis=1, keepdims=True) + 1e-30)
    signal /= np.linalg.norm(signal, axis=1, keepdims=True) + 1e-30
    reach = round(_LAGS * samples)
    length = fft.next_fast_len(signal.shape[1] + reach, real=True)
    spectra = fft.rfft(signal, length)
    lags = np.arange(-reach, reach + 1)
    pairs = fft.irfft(spectra[1:] * spectra[:-1].conj(), length).take(lags, axis=1, mode="wrap")

    peak = np.abs(pairs).max(axis=1)
    usual = ndimage.median_filter(peak, 2 * _PAIRS + 1, mode="mirror")
    unlike = np.pad((usual > _ALIKE) & (peak < _UNLIKE * usual), 1, constant_values=True)
    factor = np.where(unlike[1:] & unlike[:-1], 0.0, 1.0)

    expected = ndimage.median_filter(pairs, (_PAIRS, 1), mode="mirror")
    norms = np.linalg.norm(pairs, axis=1) * np.linalg.norm(expected, axis=1) + 1e-30
    # A static of half a period opposes them too, but then a shift fits better than a sign.
    shifts = np.arange(-reach // 2, reach // 2 + 1)
    match = np.array([(pairs * np.roll(expected, k, axis=1)).sum(axis=1) for k in shifts]) / norms
    close = match[np.abs(shifts) <= samples / 4].min(axis=0)
    opposed = (close < -_OPPOSED) & (-close > match.max(axis=0)) & (usual > _ALIKE)
    edges = list(np.flatnonzero(opposed & ~unlike[1:-1]))
    while edges:
        edge = edges.pop(0)
        if edges and edges[0] - edge <= _LONGEST_RUN:
            factor[edge + 1 : edges.pop(0) + 1] *= -1
        elif edge in (0, len(pairs) - 1) and close[edge] < -(1 + _OPPOSED) / 2:
            factor[-1 if edge else 0] *= -1
    return np.array([factor, np.full(len(factor), np.median(peak))])
