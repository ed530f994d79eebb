"""Shot-record redatuming over the whole spread (Cox 2.18, 2.19)."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from jaxvel.operators import Arrivals
from jaxvel.redatuming.aperture import ramp
from jaxvel.redatuming.kernel import PaddedTraces, shift_and_sum
from jaxvel.survey import Survey

_BANDS = 4  # triangle filters of half-width 1, 2, 4 and 8 samples
_EDGE = 0.1  # share of the spread tapered at each end


class Extrapolator(eqx.Module):
    """The inverse operators between stations and depth points, as the kernel wants them.

    Attributes:
        time: One-way traveltime, s.
        receiver_weight: The matched filter's amplitude, from the Rayleigh II integral.
        source_weight: The inverse of the source field's amplitude.
        band: Which anti-alias filter each receiver needs at each point; None for no filtering.
    """

    time: Float[Array, "station point"]
    receiver_weight: Float[Array, "station point"]
    source_weight: Float[Array, "station point"]
    band: Int[Array, "station point"] | None = None

    @staticmethod
    @jax.jit
    def from_arrivals(survey: Survey, arrivals: Arrivals, max_sine: float) -> "Extrapolator":
        """Weights for rays whose sine from the vertical at the depth point is below `max_sine`.

        With them a plane reflector's CDP trace is the recorded wavelet times its reflection
        coefficient, for a source field equal to the operator's amplitude.
        """
        direction, slowness = arrivals.direction, arrivals.slowness
        sine = jnp.sqrt(jnp.sum(direction[..., :-1] ** 2, axis=-1) + 1e-12)
        taper = ramp((max_sine - sine) / (0.25 * max_sine)) * (direction[..., -1] < 0)
        # The operator aliases at the frequency whose period equals its step between receivers.
        step = jnp.abs(slowness[..., 0]) * _cell_widths(survey)[1] / survey.dt
        band = jnp.clip(jnp.round(jnp.log2(step + 1e-9)), 0, _BANDS - 1).astype(jnp.int32)
        receiver = (
            arrivals.amplitude
            * jnp.abs(slowness[..., -1])
            * ramp(3 - step / 2 ** (_BANDS - 2) / 1.5)
        )
        floor = 0.01 / arrivals.time
        source = arrivals.amplitude / (arrivals.amplitude**2 + floor)
        return Extrapolator(arrivals.time.T, (taper * receiver).T, (taper * source).T, band.T)


@jax.jit
def prepare_records(survey: Survey) -> Survey:
    """Apply the parts of the inverse extrapolator that do not depend on the depth point.

    Those are each receiver's share of the line, a taper at the spread's ends, and the filter
    sqrt(-iω / 2π), which undoes the half-integration that a sum along a line performs.
    """
    count = survey.traces.shape[-1]
    padded = 1 << (count + count // 4).bit_length()
    frequency = jnp.fft.fftfreq(padded, survey.dt).astype(jnp.result_type(complex))
    filtered = jnp.fft.ifft(jnp.fft.fft(survey.traces, padded) * jnp.sqrt(-1j * frequency))
    filtered = (
        filtered[..., :count] if jnp.iscomplexobj(survey.traces) else filtered[..., :count].real
    )

    x = survey.receivers[..., 0]
    left = jnp.where(survey.live, x, jnp.inf).min(axis=1, keepdims=True)
    right = jnp.where(survey.live, x, -jnp.inf).max(axis=1, keepdims=True)
    width, spacing = _cell_widths(survey)
    inside = (jnp.minimum(x - left, right - x) + spacing) / (_EDGE * (right - left) + spacing)
    weight = jnp.where(survey.live, width * ramp(inside), 0)
    return eqx.tree_at(
        lambda s: s.traces, survey, filtered * weight[..., None].astype(filtered.dtype)
    )


@eqx.filter_jit
def redatum_shots(
    records: Survey,
    extrapolator: Extrapolator,
    *,
    first_lag: Float[Array, "*#point"] | float = 0.0,
    lags: int = 1,
    stack: bool = False,
) -> Inexact[Array, "*shot point lag"]:
    """Each shot's CDP trace at each depth point, or with `stack` their sum.

    Args:
        records: The output of `prepare_records`.
        extrapolator: The operators to the depth points.
        first_lag: The time of the first output sample, s.
        lags: The number of output samples, at the records' interval.
        stack: Whether to sum over shots as they are done, which needs far less memory.
    """
    delay = extrapolator.time / records.dt
    shift = (first_lag - records.t0) / records.dt
    channels = jnp.arange(records.traces.shape[1], dtype=jnp.int32)[:, None]

    def one_shot(total: Array, shot: tuple[Array, Array, Array]) -> tuple[Array, Array | None]:
        traces, source, receivers = shot
        rows = channels
        if extrapolator.band is not None:
            traces, rows = _filter_bank(traces), rows + extrapolator.band[receivers] * len(channels)
        out = shift_and_sum(
            PaddedTraces(traces, lags),
            rows,
            delay,
            extrapolator.receiver_weight,
            entries=receivers,
            common_delay=delay[source] + shift,
        )
        out *= extrapolator.source_weight[source][:, None].astype(out.dtype)
        return (total + out, None) if stack else (total, out)

    zero = jnp.zeros((delay.shape[1], lags), records.traces.dtype)
    shots = records.traces, records.source_station, records.receiver_station
    total, each = jax.lax.scan(one_shot, zero, shots)
    return total if each is None else each


def _cell_widths(survey: Survey) -> tuple[Float[Array, "shot channel"], Float[Array, ""]]:
    """The length of line that each channel stands for, and the median spacing, m."""
    gaps = jnp.abs(jnp.diff(survey.receivers[..., 0], axis=1, append=survey.receivers[:, -1:, 0]))
    spacing = jnp.nan_to_num(jnp.nanmedian(jnp.where(gaps > 0, gaps, jnp.nan)), nan=1.0)
    gaps = jnp.where(gaps > 0, jnp.minimum(gaps, 2 * spacing), spacing)
    return (gaps + jnp.roll(gaps, 1, axis=1)) / 2, spacing


def _filter_bank(traces: Inexact[Array, "channel time"]) -> Inexact[Array, "band channel time"]:
    bank = [traces]
    for level in range(_BANDS - 1):
        step = 2**level
        padded = jnp.pad(bank[-1], ((0, 0), (step, step)))
        bank.append((padded[:, : -2 * step] + 2 * bank[-1] + padded[:, 2 * step :]) / 4)
    return jnp.stack(bank)
