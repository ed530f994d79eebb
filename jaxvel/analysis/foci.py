"""Focus panels along boundary normals, their picks, and Cox's update equations."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxvel.analysis.coherence import TINY, peak, power, weighted_sum
from jaxvel.model import MacroModel
from jaxvel.operators import AbstractOperator
from jaxvel.operators.tables import tabulate
from jaxvel.redatuming.aperture import Aperture
from jaxvel.redatuming.gathers import Redatuming

_STEPS = np.sinh(0.45 * np.arange(-6, 7)) / 0.45  # in eighths of a period of moveout
PANEL_DEPTHS = len(_STEPS)
_LONGEST = 0.6  # of the layer's thickness
_NEIGHBOURS = 2.0  # knots over which panels are averaged before picking


class Foci(eqx.Module):
    """The focus of one boundary's reflection on the datum line through each of its depth points.

    Attributes:
        distance: How far beyond the boundary the focus lies along its normal, m.
        time: The focus time, s.
        weight: The sharpness of each focus, and so its weight in an average.
        obliquity: The cosine of the reflection angle that dominates the panels.
    """

    distance: Float[Array, " point"]
    time: Float[Array, " point"]
    weight: Float[Array, " point"]
    obliquity: Float[Array, ""]


def pick_foci(
    redatuming: Redatuming,
    operator: AbstractOperator,
    model: MacroModel,
    aperture: Aperture,
    *,
    envelopes_only: bool = False,
) -> Foci:
    """Redatum along each depth point's normal, stack, and pick where the energy peaks.

    The panel is the power of the precritical stack plus that of the stacked envelopes.
    """
    points, distances = _datum_lines(model, aperture, redatuming.period)
    table = tabulate(operator, model, points, redatuming.stations, aperture.layer).time
    return _pick(redatuming, model, aperture, table, distances, 0.0 if envelopes_only else 1.0)


def _normal_geometry(
    model: MacroModel, layer: Array, x: Array
) -> tuple[Array, Array, Array, Array]:
    """Depth, slope, the layer's thickness along the normal, and the velocity at its base."""
    depth, slope, _ = model.boundary(layer, x)
    top = model.knots.evaluate(model.top_coefficients, layer, x)[0]
    return (
        depth,
        slope,
        (depth - top) / jnp.sqrt(1 + slope**2),
        model.velocity_law(layer, x, depth)[0],
    )


@jax.jit
def _datum_lines(model: MacroModel, aperture: Aperture, period: Array) -> tuple[Array, Array]:
    depth, slope, thickness, velocity = _normal_geometry(model, aperture.layer, aperture.x)
    sine = jnp.where(aperture.trust > 0.2, jnp.abs(aperture.angle), 0.05).max()
    unit = period / 8 * velocity / (2 - 2 * jnp.sqrt(1 - sine**2))
    unit = jnp.minimum(unit, _LONGEST * thickness / _STEPS[-1])
    distances = jnp.asarray(_STEPS, unit.dtype)[:, None] * unit
    down = distances / jnp.sqrt(1 + slope**2)
    return jnp.stack([aperture.x - slope * down, depth + down], axis=-1).reshape(-1, 2), distances


@jax.jit
def _pick(
    redatuming: Redatuming,
    model: MacroModel,
    aperture: Aperture,
    table: Array,
    distances: Array,
    phase_share: float,
) -> Foci:
    velocity = _normal_geometry(model, aperture.layer, aperture.x)[3]
    phase_trust = aperture.trust * aperture.precritical

    def level(inputs: tuple[Array, Array]) -> Array:
        rows, distance = inputs
        # The window follows the event, which comes earlier as the depth point descends.
        times = aperture.select(rows) - (distance / velocity)[:, None, None]
        gathers = redatuming.shifted(aperture, times)
        return (
            sum(
                share
                * power(weighted_sum(traces, trust))
                / (trust.sum(axis=1, keepdims=True) + TINY)
                for share, traces, trust in (
                    (phase_share, gathers.traces, phase_trust),
                    (1.0, gathers.envelopes, aperture.trust),
                )
            )
            * gathers.window
        )

    panels = jax.lax.map(level, (table.reshape(*distances.shape, -1), distances))
    apart = (aperture.x[:, None] - aperture.x) / (_NEIGHBOURS * model.knots.spacing)
    panels = jnp.einsum("pq,dql->pdl", jnp.exp(-0.5 * apart**2), panels)
    energy = panels.sum(axis=-1)
    step = peak(energy, jnp.asarray(_STEPS, energy.dtype))
    distance = step * distances[-1] / _STEPS[-1]
    best = jnp.take_along_axis(panels, energy.argmax(axis=1)[:, None, None], axis=1)[:, 0]
    lag = peak(best, redatuming.lags)

    leverage = aperture.trust * aperture.angle**4
    sine = jnp.sqrt((leverage * aperture.angle**2).sum() / (leverage.sum() + TINY))
    sharpness = (energy.max(axis=1) - energy.mean(axis=1)) * (aperture.trust.sum(axis=1) > 1)
    return Foci(distance, lag - 2 * distance / velocity, sharpness, jnp.sqrt(1 - sine**2))


@jax.jit
def velocity_ratio(
    model: MacroModel, layer: Int[Array, ""], foci: Foci, above: Foci
) -> Float[Array, " point"]:
    """The factor by which the layer's top velocity should change on each datum line.

    `above` holds the foci of the boundary above, all zero if that one is taken as right. Cox 4.17
    gives the layer's two-way time, 4.18 (4.24) its rms velocity, and 4.32a the top velocity.
    """
    x, gradient = model.knots.x, model.gradient[layer]
    _, _, thickness, base = _normal_geometry(model, layer, x)
    upper = _normal_geometry(model, jnp.maximum(layer - 1, 0), x)[3]
    top = base - gradient * thickness
    moment = thickness * (top + base)
    time = 2 * thickness / (top + base) * 2 * (1 + ((base - top) / (base + top)) ** 2 / 3)

    def top_velocity(moment: Array, time: Array) -> Array:
        growth = gradient * time + 1e-6
        return jnp.sqrt((moment + TINY**2) / (time + TINY**2) * growth / jnp.expm1(growth))

    new_moment = moment + 2 * base * foci.distance - 2 * upper * above.distance
    new_time = time + (2 * foci.distance / base + foci.time)
    new_time -= 2 * above.distance / upper + above.time
    new = top_velocity(jnp.maximum(new_moment, moment / 4), jnp.maximum(new_time, time / 2))
    return new / top_velocity(moment, time)
