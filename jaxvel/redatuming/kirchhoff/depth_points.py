"""A boundary as the waves see it: smoothed over part of a Fresnel zone, and broken at faults."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from jaxvel.model import Knots, MacroModel

_FRESNEL_SHARE = 0.4
_BREAK = 0.3  # second difference of the two-way time between knots, in periods


class DepthPoints(eqx.Module):
    """Points on one boundary.

    Attributes:
        x: Horizontal positions, m.
        z: Depths, m.
        slope: The smoothed slope, to which ramps at faults do not contribute.
        above: The velocity just above, m/s.
        below: The velocity just below, m/s.
    """

    x: Inexact[Array, " point"]
    z: Float[Array, " point"]
    slope: Inexact[Array, " point"]
    above: Float[Array, " point"]
    below: Float[Array, " point"]


class Outline(eqx.Module):
    """One boundary's shape at the model's knots.

    Attributes:
        points: The depth points.
        intact: 1 away from faults and sharp kinks, 0 at and beside them.
        resolution: The distance over which a gather averages the boundary, in knot spacings.
    """

    points: DepthPoints
    intact: Float[Array, " knot"]
    resolution: Float[Array, ""]

    @property
    def stiffness(self) -> Float[Array, ""]:
        """The `smoothing` of `Knots.fit` that suppresses detail finer than the resolution."""
        return self.resolution**4 / 2


@jax.jit
def outline(model: MacroModel, layer: Int[Array, ""] | int, period: Float[Array, ""]) -> Outline:
    """The outline of boundary `layer` for waves of this period."""
    knots, coefficients = model.knots, model.top_coefficients[layer + 1]
    depth, slope, _ = model.boundary(layer, knots.x)
    above, below = model.velocity_law(layer + jnp.arange(2)[:, None], knots.x, depth)[0]
    wavelength = period * above.mean()
    fresnel = jnp.sqrt(wavelength * depth.mean() / 2)
    resolution = jnp.clip(_FRESNEL_SHARE * fresnel / knots.spacing, 1, max(min(knots.shape) / 8, 1))

    sharp = jnp.abs(knots.bend(coefficients)) > _BREAK * wavelength / 2
    intact = 1 - knots.touching(sharp).astype(depth.dtype)
    slope = smoothed_slope(knots, slope, intact, resolution)
    return Outline(DepthPoints(knots.x, depth, slope, above, below), intact, resolution)


def smoothed_slope(
    knots: Knots,
    slope: Inexact[Array, " knot"],
    intact: Float[Array, " knot"],
    resolution: Float[Array, ""],
) -> Inexact[Array, " knot"]:
    """The slope averaged over `resolution` knots, where the boundary is `intact`."""
    # Beyond the splines' span the slope is zero, and says nothing of the boundary.
    weight = intact * knots.inner(1) + 1e-6
    return knots.blur(weight * slope, resolution) / knots.blur(weight, resolution)
