"""Shot-record redatuming over the whole spread (Cox 2.18, 2.19)."""

from typing import Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from jaxvel.errors import InputError
from jaxvel.model.horizontal import horizontal
from jaxvel.operators import Arrivals
from jaxvel.redatuming.kirchhoff.kernel import PaddedTraces, shift_and_sum
from jaxvel.redatuming.weights import angle_taper, channel_spacing, receiver_weights
from jaxvel.survey import Survey
from jaxvel.survey.signals import filtered, ramp

Imaging = Literal["deconvolution", "correlation"]

_BANDS = 4  # triangle filters of half-width 1, 2, 4 and 8 samples


def check_imaging(imaging: str) -> None:
    """Refuse an unknown imaging condition."""
    if imaging not in get_args(Imaging):
        raise InputError(f"imaging is {imaging!r}; choose {' or '.join(get_args(Imaging))}")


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
    @jax.jit(static_argnames=("anti_alias", "imaging"))
    def from_arrivals(
        survey: Survey,
        arrivals: Arrivals,
        widest: ArrayLike,
        *,
        anti_alias: bool = True,
        imaging: Imaging = "deconvolution",
    ) -> "Extrapolator":
        """Weights for rays within `widest` radians of the vertical at the depth point.

        With them a plane reflector's CDP trace is the recorded wavelet times its reflection
        coefficient, for a source field equal to the operator's amplitude.
        """
        direction, slowness = arrivals.direction, arrivals.slowness
        taper = angle_taper(-direction[..., -1], widest)
        # The operator aliases at the frequency whose period equals its step between receivers.
        step = (
            jax.lax.stop_gradient(jnp.abs(horizontal(slowness)))
            * channel_spacing(survey)
            / survey.dt
        )
        band = jnp.clip(jnp.round(jnp.log2(step + 1e-9)), 0, _BANDS - 1).astype(jnp.int32)
        receiver = taper * arrivals.amplitude * jnp.abs(slowness[..., -1])
        if anti_alias:
            receiver *= ramp(3 - step / 2 ** (_BANDS - 2) / 1.5)
        floor = 0.01 / arrivals.time
        if direction.shape[-1] == 3:
            floor *= (slowness**2).sum(axis=-1) / arrivals.time
        source = taper * arrivals.amplitude
        if imaging == "deconvolution":
            source /= arrivals.amplitude**2 + floor
        return Extrapolator(arrivals.time.T, receiver.T, source.T, band.T if anti_alias else None)


@jax.jit
def prepare_records(survey: Survey) -> Survey:
    """Apply the parts of the inverse extrapolator that do not depend on the depth point.

    Those are each receiver's share of the line, a taper at the spread's ends, and the filter
    sqrt(-iω / 2π), which undoes the half-integration that a sum along a line performs. Over an
    area the shares are areas, and the filter is applied twice.
    """
    traces = filtered(
        survey.traces,
        lambda frequency: jnp.sqrt(-1j * frequency / survey.dt) ** (survey.stations.shape[1] - 1),
        padding=survey.traces.shape[-1] // 5,
    )
    weight = receiver_weights(survey)
    return eqx.tree_at(lambda s: s.traces, survey, traces * weight[..., None].astype(traces.dtype))


@eqx.filter_jit
def redatum_shots(
    records: Survey,
    extrapolator: Extrapolator,
    *,
    first_lag: Float[ArrayLike, "*#point"] = 0.0,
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


def _filter_bank(traces: Inexact[Array, "channel time"]) -> Inexact[Array, "band channel time"]:
    bank = [traces]
    for level in range(_BANDS - 1):
        step = 2**level
        padded = jnp.pad(bank[-1], ((0, 0), (step, step)))
        bank.append((padded[:, : -2 * step] + 2 * bank[-1] + padded[:, 2 * step :]) / 4)
    return jnp.stack(bank)
