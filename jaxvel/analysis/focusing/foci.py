"""Focus panels along boundary normals, their picks, and Cox's update equations."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxvel.analysis.focusing.coherence import TINY, peak, power, weighted_sum
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import position, square
from jaxvel.operators import AbstractOperator
from jaxvel.redatuming.kirchhoff.depth_points import DepthPoints
from jaxvel.redatuming.kirchhoff.gathers import CdpTraces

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


@eqx.filter_jit
def pick_foci(
    traces: CdpTraces,
    points: DepthPoints,
    operator: AbstractOperator,
    model: MacroModel,
    *,
    envelopes_only: bool = False,
) -> Foci:
    """Redatum along each depth point's normal, stack, and pick where the energy peaks.

    The panel is the power of the precritical stack plus that of the stacked envelopes.
    """
    gathers, velocity = traces.gathers, points.above
    thickness = _thickness(model, traces.layer)[0]
    sine = jnp.where(gathers.trust > 0.2, jnp.abs(gathers.angle), 0.05).max()
    unit = gathers.period / 8 * velocity / (2 - 2 * jnp.sqrt(1 - sine**2))
    unit = jnp.minimum(unit, _LONGEST * thickness / _STEPS[-1])
    steps = jnp.asarray(_STEPS, unit.dtype)

    def stack_power(values: Array, trust: Array) -> Array:
        return power(weighted_sum(values, trust)) / (trust.sum(axis=1, keepdims=True) + TINY)

    def level(step: Array) -> Array:
        down = step * unit / jnp.sqrt(1 + square(points.slope))
        time = traces.times(
            operator, model, position(points.x - points.slope * down, points.z + down)
        )
        # The window follows the event, which comes earlier as the depth point descends.
        moved = traces.advanced(time - traces.time - (2 * step * unit / velocity)[:, None])
        panel = stack_power(moved.envelopes, moved.trust)
        panel += 0 if envelopes_only else stack_power(moved.traces, moved.phase_trust)
        return panel * moved.window

    panels = model.knots.blur(jax.lax.map(level, steps).swapaxes(0, 1), _NEIGHBOURS)
    energy = panels.sum(axis=-1)
    distance = peak(energy, steps) * unit
    lag = peak(panels[np.arange(len(panels)), energy.argmax(axis=1)], gathers.lags)

    leverage = gathers.trust * gathers.angle**4
    sine = jnp.sqrt((leverage * gathers.angle**2).sum() / (leverage.sum() + TINY))
    sharpness = (energy.max(axis=1) - energy.mean(axis=1)) * (gathers.trust.sum(axis=1) > 1)
    return Foci(distance, lag - 2 * distance / velocity, sharpness, jnp.sqrt(1 - sine**2))


def _thickness(model: MacroModel, layer: Array | np.ndarray) -> tuple[Array, Array]:
    """At the knots, a layer's thickness along its base's normal, and the velocity at that base."""
    x = model.knots.x
    depth, slope, _ = model.knots.evaluate(model.top_coefficients, layer + np.arange(2)[:, None], x)
    thickness = (depth[1] - depth[0]) / jnp.sqrt(1 + square(slope[1]))
    return thickness, model.velocity_law(layer, x, depth[1])[0]


@jax.jit
def velocity_ratio(
    model: MacroModel, layer: Int[Array, ""], foci: Foci, above: Foci
) -> Float[Array, " point"]:
    """The factor by which the layer's top velocity should change on each datum line.

    `above` holds the foci of the boundary above, all zero if that one is taken as right. Cox 4.17
    gives the layer's two-way time, 4.18 (4.24) its rms velocity, and 4.32a the top velocity.
    """
    gradient, (thickness, base) = model.gradient[layer], _thickness(model, layer)
    upper = _thickness(model, jnp.maximum(layer - 1, 0))[1]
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
