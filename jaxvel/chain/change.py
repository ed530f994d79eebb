"""A change to a model, in the terms in which all solvers work."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvel.analysis.horizons.map_migration import NormalRays
from jaxvel.model import MacroModel
from jaxvel.model.spline import knot_mean


class Change(eqx.Module):
    """Changes of velocity at fixed zero-offset times, and of those times.

    Moveout depends on the first and a boundary's timing on the second, so the two hardly interact,
    where velocity and depth would trade off.

    Attributes:
        velocity: Change of each layer's log velocity, for each of the problem's lateral modes.
        gradient: Change of each layer's gradient about the velocity at its middle, 1/s.
        delay: Change of each boundary's two-way zero-offset time at each knot, s.
    """

    velocity: Float[Array | np.ndarray, "layer mode"]
    gradient: Float[Array | np.ndarray, " layer"]
    delay: Float[Array | np.ndarray, "layer knot"]

    @staticmethod
    def none(layers: int, modes: Float[Array | np.ndarray, "mode knot"]) -> "Change":
        """No change, as NumPy arrays that can be filled in."""
        count, knots = modes.shape
        return Change(np.zeros((layers, count)), np.zeros(layers), np.zeros((layers, knots)))

    @jax.jit
    def apply(self, rays: NormalRays, modes: Float[Array | np.ndarray, "mode knot"]) -> MacroModel:
        """The changed model, with its boundaries moved along their normal rays."""
        old = rays.model
        half = knot_mean(old.knots, jnp.diff(old.top_coefficients, axis=0)) / 2
        pivot = self.gradient * half / knot_mean(old.knots, jnp.exp(old.log_velocity[:-1]))
        velocity = (self.velocity[..., None] * modes).sum(axis=1) - pivot[:, None]
        log_velocity = old.log_velocity + jnp.pad(velocity, ((0, 1), (0, 0)))
        gradient = old.gradient + jnp.pad(self.gradient, (0, 1))
        return rays.follow(log_velocity, gradient, jnp.asarray(self.delay)).continued()
