"""Bursts and spikes, found by comparing each trace with its neighbours in time and frequency."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float
from scipy import fft, ndimage

from jaxvel.processing.base import AbstractStep, Finding, Processed
from jaxvel.processing.corrections import Subtraction
from jaxvel.survey.blocks import host_offsets, map_shots, measure_shots

_HOP = 3.0  # periods between windows, which are twice as long
_NEIGHBOURS = 9
_LOUD = 16.0  # power over the neighbours' median
_HARMFUL = 0.1  # of a trace's energy
_WITHIN_TRACE = np.pad(np.ones((1, 3, 3), bool), ((1, 1), (0, 0), (0, 0)))


@dataclass(frozen=True, kw_only=True)
class Bursts(AbstractStep):
    """Scales short-time spectra down to those at neighbouring offsets, where they far exceed them.

    The reference is the median over nine traces of the largest power within a window's length, so
    that neither a steep event nor the rise of amplitude towards the shot is taken for a burst.
    """

    name = "bursts"

    def fit(self, records: Processed) -> Finding:
        survey = records.survey
        live, offsets = np.asarray(survey.live), host_offsets(survey)
        hop = max(round(_HOP * records.scales.period / survey.dt), 4)

        def noise(traces: np.ndarray, shot: int) -> np.ndarray:
            order = np.flatnonzero(live[shot])
            order = order[np.argsort(offsets[shot, order], kind="stable")]
            found = np.zeros_like(traces)
            if len(order) >= _NEIGHBOURS:
                found[order] = _bursts(traces[order], hop, 0 if self.forced else _HARMFUL)
            return found

        found = map_shots(survey, lambda block, shots: list(map(noise, block, shots)))
        touched = measure_shots(
            replace(survey, traces=found), lambda block, _: block.any(axis=-1).sum(axis=-1)
        )
        figures = {"traces": (count := int(touched.sum()))}
        if not count:
            return Finding("no trace has a burst or a spike", figures=figures)
        message = f"bursts or spikes were scaled down on {count} of {live.sum()} traces"
        return Finding(message, Subtraction(found), figures)


def _bursts(
    traces: Float[np.ndarray, "trace time"], hop: int, harmful: float
) -> Float[np.ndarray, "trace time"]:
    """The excess over neighbouring traces, on those where it is this `harmful` a share."""
    count, noise = traces.shape[1], np.zeros_like(traces)
    scale = np.abs(traces).max() + 1e-30
    padded = np.pad(traces / scale, ((0, 0), (hop, hop + -count % hop)))
    window = np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop)).astype(traces.dtype)
    frames = np.lib.stride_tricks.sliding_window_view(padded, 2 * hop, axis=1)[:, ::hop] * window
    if not (_excess((frames**2).sum(axis=-1, keepdims=True)) > _LOUD / 4).any():
        return noise
    spectra = fft.rfft(frames)
    excess = _excess(ndimage.uniform_filter1d(np.abs(spectra) ** 2, 3, axis=-1))
    # Around a loud cell the threshold is lower, or a burst's flanks would stay.
    burst = ndimage.binary_propagation(excess > _LOUD, _WITHIN_TRACE, excess > _LOUD / 4)
    pieces = fft.irfft(spectra * burst * (1 - 1 / np.maximum(excess, 1)), 2 * hop) * window
    noise[:] = (pieces[:, :-1, hop:] + pieces[:, 1:, :hop]).reshape(len(traces), -1)[:, :count]
    gain = np.arange(count) ** 2.0
    return scale * noise * (noise**2 @ gain > harmful * ((traces / scale) ** 2 @ gain))[:, None]


def _excess(power: Float[np.ndarray, "trace window band"]) -> np.ndarray:
    """Power over the neighbours', once each trace's own gain is allowed for."""

    def median(values: np.ndarray) -> np.ndarray:
        rows = np.arange(-(_NEIGHBOURS // 2), len(values) + _NEIGHBOURS // 2).clip(0)
        padded = values[np.minimum(rows, 2 * (len(values) - 1) - rows)]
        nearby = np.lib.stride_tricks.sliding_window_view(padded, _NEIGHBOURS, axis=0)
        return np.sort(nearby, axis=-1)[..., _NEIGHBOURS // 2]

    spread = ndimage.maximum_filter1d(np.maximum(power, 0), 3, axis=1)
    reference = median(spread)
    reference += 1e-6 * reference.max(axis=(1, 2), keepdims=True) + 1e-30
    ratio, weight = (v.reshape(len(power), -1) for v in (spread / reference, reference))
    gain = np.quantile(ratio, 0.3, axis=1, weights=np.sqrt(weight), method="inverted_cdf")
    return power / reference / gain.clip(1, _LOUD / 4)[:, None, None]
