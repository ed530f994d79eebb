"""Muting, filtering and gain."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import ndimage

from jaxvel.errors import InputError
from jaxvel.survey.memory import require_memory
from jaxvel.survey.records import Survey
from jaxvel.survey.scales import Scales, analytic_band, default_band

_SAMPLES_PER_PERIOD = 12
_RATIOS = np.array([1 / 6, 1 / 4, 1 / 3, 1 / 2, 2 / 3, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24, 48])
_GAIN_PERIODS = 8
_CHUNK = 16  # shots filtered at a time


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


def condition(
    survey: Survey,
    scales: Scales,
    *,
    band: tuple[float, float] | None = None,
    mute_velocity: float | None = None,
) -> Reflections:
    """Band-pass and resample the records, mute the direct wave, and measure the gain.

    Args:
        survey: The raw records.
        scales: Their scales, from `measure_scales`.
        band: Low and high corner, Hz; by default 0.35 and 2.5 times the dominant frequency.
        mute_velocity: Samples earlier than about a period after offset / mute_velocity are muted.
            By default it is the first arrival's; infinity mutes only the source's own pulse.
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
    shape = *survey.live.shape, count
    require_memory(
        40 * int(np.prod(shape)), what="conditioning the records", cure="use fewer shots"
    )

    times = survey.t0 + dt * np.arange(count)
    offsets = np.asarray(survey.offsets, float)
    if mute_velocity is None and scales.direct_velocity is not None:
        mute = offsets / scales.direct_velocity + scales.direct_delay + 1.5 * period
    elif mute_velocity is None:
        mute = np.full(offsets.shape, survey.t0 - period)
    else:
        mute = offsets / mute_velocity + 1.5 * period

    raw = np.asarray(survey.traces).real
    peak = np.abs(raw).max()
    traces, gain = np.zeros(shape, jnp.result_type(complex)), np.zeros(shape, raw.dtype)
    for start in range(0, len(raw), _CHUNK):
        rows = slice(start, start + _CHUNK)
        ramp = np.clip((times - mute[rows, :, None]) / (0.6 * period) + 1, 0, 1).astype(raw.dtype)
        taper = ramp**2 * (3 - 2 * ramp)
        traces[rows] = analytic_band(raw[rows] / peak, survey.dt, band, ratio) * taper
        gain[rows] = _running_gain(traces[rows], taper, round(_GAIN_PERIODS * period / dt))

    conditioned = Survey(
        jnp.asarray(traces),
        survey.stations,
        survey.source_station,
        survey.receiver_station,
        survey.live,
        dt,
        survey.t0,
    )
    return Reflections(
        conditioned, jnp.asarray(gain), jnp.asarray(mute, float), jnp.asarray(period, float)
    )


def _running_gain(traces: np.ndarray, taper: np.ndarray, window: int) -> np.ndarray:
    def smooth(values: np.ndarray) -> np.ndarray:
        for _ in range(2):
            values = ndimage.uniform_filter1d(values, max(window // 2, 1), mode="reflect")
        return np.maximum(values, 0)

    energy = np.abs(traces) ** 2
    # The floor keeps the quiet between the events of noise-free data from being raised.
    level = smooth(energy) / (smooth(taper**2) + 0.05) + 0.02 * energy.mean(axis=-1, keepdims=True)
    return np.where(level > 1e-30, 1 / np.sqrt(level + 1e-30), 0)
