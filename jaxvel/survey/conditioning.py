"""Muting, filtering and gain."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import ndimage

from jaxvel.errors import InputError
from jaxvel.survey.blocks import host_offsets
from jaxvel.survey.memory import memory_budget
from jaxvel.survey.processes import SharedTraces, own_rows, own_shots
from jaxvel.survey.records import Survey
from jaxvel.survey.scales import Scales, analytic_band, default_band
from jaxvel.survey.signals import ramp
from jaxvel.survey.storage import ScratchTraces
from jaxvel.threads import in_threads

BYTES_PER_SAMPLE = 64  # of a conditioned trace in memory, with its gain and every working copy
_SAMPLES_PER_PERIOD = 12
_RATIOS = np.array([1 / 6, 1 / 4, 1 / 3, 1 / 2, 2 / 3, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24, 48])
_GAIN_PERIODS = 8
_GOLDEN = (5**0.5 - 1) / 2
_BLOCK = 1_000_000  # samples filtered at a time


class Reflections(eqx.Module):
    """Records made ready for redatuming.

    The gain is kept apart from the traces: one that varied across a wavelet would move its peak.

    Attributes:
        survey: Band-limited, muted, complex analytic traces at about 12 samples to a period.
        gain: One over the running rms amplitude at each sample.
        mute: The time from which each trace is untouched by the mute, s.
        period: Dominant period, s.
    """

    survey: Survey
    gain: Float[Array, "shot channel time"]
    mute: Float[Array, "shot channel"]
    period: Float[Array, ""]

    @eqx.filter_jit
    def gained(self, analytic: bool = False, every: int = 1) -> Survey:
        """`every` so many records with the gain applied: their real part, unless `analytic`."""
        survey, number = self.survey, np.arange(len(self.mute))
        # Over an area a regular step could fall in with the source lines, and keep only one.
        phase = number % every if survey.stations.shape[1] == 2 else number * _GOLDEN % 1 * every
        kept = number[phase < 1]
        traces = survey.traces[kept] * self.gain[kept].astype(survey.traces.dtype)
        shots = survey.source_station[kept], survey.receiver_station[kept], survey.live[kept]
        traces = traces if analytic else traces.real
        return Survey(traces, survey.stations, *shots, survey.dt, survey.t0)


def condition(
    survey: Survey,
    scales: Scales,
    *,
    band: tuple[float, float] | None = None,
    mute_velocity: float | None = None,
    memory: float | None = None,
) -> Reflections:
    """Band-pass and resample the records, mute the direct wave, and measure the gain.

    Args:
        survey: The raw records.
        scales: Their scales, from `measure_scales`.
        band: Low and high corner, Hz; by default 0.35 and 2.5 times the dominant frequency.
        mute_velocity: Samples earlier than about a period after offset / mute_velocity are muted.
            By default it is the first arrival's; infinity mutes only the source's own pulse.
        memory: Bytes that traces may take. If the result needs more, it goes to a temporary file.
    """
    period = scales.period
    band = band or default_band(period)
    if not 0 < band[0] < min(band[1], 0.5 / survey.dt):
        raise InputError(
            f"the band {band[0]:g} to {band[1]:g} Hz is empty; give rising, positive corners, "
            f"the lower one below the Nyquist frequency of {0.5 / survey.dt:g} Hz"
        )
    wanted = period / _SAMPLES_PER_PERIOD / survey.dt
    ratio = float(_RATIOS[np.abs(np.log(_RATIOS / wanted)).argmin()])
    dt, count = ratio * survey.dt, int((survey.traces.shape[-1] - 1) / ratio) + 1
    shape = survey.live.shape[0], survey.live.shape[1], count
    times = survey.t0 + dt * np.arange(count)
    mute = mute_times(survey, scales, mute_velocity)

    real, is_shared = jnp.result_type(float), isinstance(survey.traces, SharedTraces)
    on_disk = is_shared or BYTES_PER_SAMPLE * math.prod(shape) > memory_budget(memory)
    kinds = jnp.result_type(complex), real
    traces, gain = ((ScratchTraces if on_disk else np.zeros)(shape, kind) for kind in kinds)
    shots = own_shots(shape[0]) if is_shared else range(shape[0])
    block = max(_BLOCK // (shape[1] * max(count, survey.traces.shape[-1])), 1)

    def conditioned(piece: tuple[slice, np.ndarray]) -> tuple[slice, np.ndarray, np.ndarray]:
        rows, raw = piece[0], piece[1].real.astype(real)
        taper = mute_taper((times - mute[rows, :, None]).astype(real), period)
        filtered = analytic_band(raw / scales.amplitude, survey.dt, band, ratio) * taper
        return rows, filtered, _running_gain(filtered, taper, round(_GAIN_PERIODS * period / dt))

    runs = (slice(start, min(start + block, shots.stop)) for start in shots[::block])
    pieces = ((rows, own_rows(survey.traces, np.arange(shape[0])[rows])) for rows in runs)
    for rows, *values in in_threads(conditioned, pieces):
        traces[rows], gain[rows] = values

    kept: Callable = SharedTraces if is_shared else (lambda v: v) if on_disk else jax.device_put
    geometry = survey.stations, survey.source_station, survey.receiver_station, survey.live
    constants = jax.device_put((mute.astype(real), np.asarray(period, real)))
    return Reflections(Survey(kept(traces), *geometry, dt, survey.t0), kept(gain), *constants)


def mute_times(
    survey: Survey, scales: Scales, velocity: float | None
) -> Float[np.ndarray, "shot channel"]:
    """The time at which each trace's mute ends, s; `velocity` is `condition`'s `mute_velocity`."""
    offsets = host_offsets(survey)
    if velocity is not None:
        return offsets / velocity + 1.5 * scales.period
    if scales.direct_velocity is None:
        return np.full(offsets.shape, survey.t0 - scales.period)
    return offsets / scales.direct_velocity + scales.direct_delay + 1.5 * scales.period


def mute_taper(late: Float[Any, "*shape"], period: Any) -> Float[Any, "*shape"]:
    """The weight of samples that come `late` seconds after the mute's end."""
    return ramp(late / (0.6 * period) + 1)


def _running_gain(traces: np.ndarray, taper: np.ndarray, window: int) -> np.ndarray:
    def smooth(values: np.ndarray) -> np.ndarray:
        for _ in range(2):
            values = ndimage.uniform_filter1d(values, max(window // 2, 1), mode="reflect")
        return np.maximum(values, 0)

    energy = np.abs(traces) ** 2
    # The floor keeps the quiet between the events of noise-free data from being raised.
    level = smooth(energy) / (smooth(taper**2) + 0.05) + 0.02 * energy.mean(axis=-1, keepdims=True)
    return np.where(level > 1e-30, 1 / np.sqrt(level + 1e-30), 0)
