"""Foci picked on the panels of a boundary, and the layer that Cox's equations make of them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxvel.analysis.focusing import equations as cox
from jaxvel.analysis.focusing.coherence import TINY, TRIALS, peak
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import square
from jaxvel.operators import AbstractOperator
from jaxvel.redatuming.kirchhoff.depth_points import DepthPoints
from jaxvel.redatuming.kirchhoff.gathers import CdpTraces
from jaxvel.redatuming.kirchhoff.panel import boundary_panels

_LONGEST = 0.6  # of the layer's thickness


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
    """Pick where the energy peaks on the focus panel along each depth point's normal."""
    gathers, velocity = traces.gathers, points.above
    thickness = _thickness(model, traces.layer)[0]
    sine = jnp.where(gathers.trust > 0.2, jnp.abs(gathers.angle), 0.05).max()
    unit = gathers.period / 8 * velocity / (2 - 2 * jnp.sqrt(1 - sine**2))
    unit = jnp.minimum(unit, _LONGEST * thickness / TRIALS[-1])
    steps = jnp.asarray(TRIALS, unit.dtype)

    # The window follows the event, which comes earlier as the depth point descends.
    distances = steps[:, None] * unit
    options = traces, points, operator, model, distances, -2 * distances / velocity
    panels = boundary_panels(*options, envelopes_only=envelopes_only) * gathers.window
    energy = panels.sum(axis=-1)
    distance = peak(energy, steps) * unit
    lag = peak(panels[np.arange(len(panels)), energy.argmax(axis=1)], gathers.lags)

    leverage = gathers.trust * gathers.angle**4
    sine = jnp.sqrt((leverage * gathers.angle**2).sum() / (leverage.sum() + TINY))
    # In this order rounding cannot make it negative on the flat panel of a pinched-out layer.
    sharpness = (energy.max(axis=1, keepdims=True) - energy).mean(axis=1)
    sharpness *= gathers.trust.sum(axis=1) > 1
    return Foci(distance, lag - 2 * distance / velocity, sharpness, jnp.sqrt(1 - sine**2))


def _thickness(model: MacroModel, layer: Array | np.ndarray) -> tuple[Array, Array]:
    """At the knots, a layer's thickness along its base's normal, and the velocity at that base."""
    x = model.knots.x
    depth, slope, _ = model.knots.evaluate(model.top_coefficients, layer + np.arange(2)[:, None], x)
    thickness = (depth[1] - depth[0]) / jnp.sqrt(1 + square(slope[1]))
    return thickness, model.velocity_law(layer, x, depth[1])[0]


@jax.jit
def layer_from_foci(
    model: MacroModel, layer: Int[Array, ""], foci: Foci, above: Foci
) -> tuple[Float[Array, " point"], Float[Array, " point"]]:
    """On each datum line, the factor by which the layer's top velocity should change, and its time.

    `above` holds the foci of the boundary above, all zero if that one is taken as right. Times and
    moments count from the layer's top, and the model's velocities continue past its boundaries.
    """
    top, gradient, thickness, base = _law(model, layer)
    upper = _thickness(model, jnp.maximum(layer - 1, 0))[1]
    moment = cox.layer_moment(top, gradient, thickness)
    time = 2 * thickness / cox.average_velocity(top, gradient, thickness)

    new_time = cox.interval_time(
        time + 2 * foci.distance / base, foci.time, 2 * above.distance / upper, above.time
    )
    moment_above = 2 * upper * above.distance
    new_moment = jnp.maximum(moment + 2 * base * foci.distance, moment_above + moment / 4)
    limited = jnp.maximum(new_time, time / 2)
    rms = cox.interval_velocity(new_moment, moment_above, limited)
    return cox.top_velocity(rms, gradient, limited) / top, new_time


@jax.jit
def thickening(
    model: MacroModel, layer: Int[Array, ""], ratio: Float[Array, " point"], time: Array
) -> Float[Array, " point"]:
    """What 4.19 or 4.29 adds to a layer for the picked `time` in place of the model's, as time, s.

    Its top velocity has changed by `ratio`. The boundary already follows that change along its
    normal rays, which allow for dip where the equations do not.
    """
    top, gradient, thickness, base = _law(model, layer)
    old_time = 2 * thickness / cox.average_velocity(top, gradient, thickness)
    old, new = (cox.gradient_thickness(top * ratio, gradient, t) for t in (old_time, time))
    return 2 * (new - old) / (base * ratio)


def _law(model: MacroModel, layer: Array) -> tuple[Array, Array, Array, Array]:
    """A layer's top velocity, gradient, thickness and base velocity on each datum line."""
    gradient, (thickness, base) = model.gradient[layer], _thickness(model, layer)
    thickness = jnp.maximum(thickness, 1e-3 * model.knots.spacing)
    return cox.velocity_below(base, gradient, -thickness), gradient, thickness, base
