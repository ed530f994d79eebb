"""Residual moveout at a datum that follows a reflector."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxvel.devices import matmul
from jaxvel.model.horizontal import require_line
from jaxvel.operators import OperatorTable
from jaxvel.redatuming.frequency.datum import check_table
from jaxvel.redatuming.kirchhoff.imaging import redatum_to_points
from jaxvel.survey import Reflections
from jaxvel.survey.blocks import in_parts
from jaxvel.survey.signals import ramp

_WINDOW = 2.5  # periods on each side of t = 0 within which the reflection is sought
_REACH = 2.0  # the largest moveout, in periods at 45 degrees
_TRIALS = 81
_SHOTS = 128  # read at a time
_BLUR = 2.0  # wavelengths along the datum over which the evidence is pooled
_COHERENT = 0.25, 0.5  # semblance over which the correction fades in


class ResidualMoveout(eqx.Module):
    """The correction that flattens the CDP gathers on a datum.

    Attributes:
        delay: To be added to the one-way traveltimes, s; pass it to `redatum`.
        moveout: The two-way moveout that it removes at a reflection angle of 45 degrees, s.
        trust: From 0, where no coherent reflection was found and nothing is corrected, to 1.
    """

    delay: Float[Array, "point station"]
    moveout: Float[Array, " point"]
    trust: Float[Array, " point"]


def residual_moveout(
    reflections: Reflections, table: OperatorTable, *, max_angle: float = 60.0
) -> ResidualMoveout:
    """Measure the moveout that small velocity errors leave in the reflection nearest the datum.

    An error above the datum delays a wave at angle θ to the datum's normal by c (1 / cos θ - 1)
    more than a normal one. At each point c is chosen for the strongest stack of the CDP gather
    near t = 0. The zero-offset time is left as it is.

    Args:
        reflections: The conditioned records.
        table: From `develop`, with its points in order of x.
        max_angle: As in `cdp_gathers`, degrees.
    """
    survey, period = reflections.survey, float(reflections.period)
    require_line(survey.stations, work="the residual moveout of a datum")
    check_table(survey, table, 0.0)
    parts = [
        redatum_to_points(part, table.arrivals, table.points, 2 * _WINDOW * period, max_angle)
        for _, part in in_parts(survey, _SHOTS)
    ]
    traces = jnp.concatenate([part.traces for part in parts], axis=1)[:, : len(survey.live)]
    return _scan(traces, parts[0].lags, table, survey.source_station, reflections.period)


@jax.jit
def _scan(
    traces: Array, lags: Array, table: OperatorTable, sources: Array, period: Array
) -> ResidualMoveout:
    x, z = table.points.T
    slope = (jnp.divide(*(jnp.asarray(jnp.gradient(v)) for v in (z, x))) if len(x) > 1 else 0 * x)[
        :, None
    ]
    direction = table.arrivals.direction
    cosine = (slope * direction[..., 0] - direction[..., 1]) * lax.rsqrt(1 + slope**2)
    shape = (1 / jnp.maximum(cosine, 0.3) - 1) / (2**0.5 - 1)
    window = ramp(2 - 2 * jnp.abs(lags) / (_WINDOW * period))
    wavelength = (period * table.model.velocity(table.points)).mean()
    blur = jnp.exp(-0.5 * ((x[:, None] - x) / (_BLUR * wavelength)) ** 2)
    blur /= blur.sum(axis=1, keepdims=True)

    def energies(moveout: Array) -> tuple[Array, Array]:
        # In the right model too, a reflector below the datum has a lag that falls as the cosine.
        at = lags * cosine[:, sources, None] + moveout * shape[:, sources, None]
        flat = jax.vmap(jax.vmap(lambda t, v: jnp.interp(t, lags, v, left=0, right=0)))(at, traces)
        return tuple(  # type: ignore[return-value]
            matmul(blur, matmul(total**2, window))
            for total in (abs(flat.sum(axis=1)), abs(flat).sum(axis=1))
        )

    trials = _REACH * period * jnp.linspace(-1, 1, _TRIALS, dtype=lags.dtype)
    stacked, most = lax.map(energies, trials)
    best, point = stacked.argmax(axis=0), jnp.arange(len(x))
    semblance = stacked[best, point] / (most[best, point] + 1e-30)
    trust = ramp((semblance - _COHERENT[0]) / (_COHERENT[1] - _COHERENT[0]))
    trust *= (best > 0) & (best < _TRIALS - 1)
    moveout = matmul(blur, trust * trials[best])
    return ResidualMoveout(moveout[:, None] / 2 * shape, moveout, trust)
