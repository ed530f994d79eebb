"""A boundary as the waves see it: smoothed over part of a Fresnel zone, and broken at faults."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxvel.model import MacroModel

_FRESNEL_SHARE = 0.4
_BREAK = 0.3  # second difference of the two-way time between knots, in periods


class Outline(eqx.Module):
    """One boundary's shape at the model's knots.

    Attributes:
        slope: The smoothed slope, to which ramps at faults do not contribute.
        intact: 1 away from faults and sharp kinks, 0 at and beside them.
        resolution: The distance over which a gather averages the boundary, in knot spacings.
    """

    slope: Float[Array, " knot"]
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
    wavelength = period * model.velocity_law(layer, knots.x, depth)[0].mean()
    fresnel = jnp.sqrt(wavelength * depth.mean() / 2)
    resolution = jnp.clip(_FRESNEL_SHARE * fresnel / knots.spacing, 1, knots.count / 8)

    sharp = jnp.abs(knots.bending @ coefficients) > _BREAK * wavelength / 2
    intact = (sharp.astype(depth.dtype) @ jnp.abs(knots.bending) == 0).astype(depth.dtype)
    blur = knots.blur(resolution) * (intact + 1e-6)
    return Outline((blur * slope).sum(axis=1) / blur.sum(axis=1), intact, resolution)
