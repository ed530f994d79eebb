"""Interval velocities from stacking velocities: Dix's and Hubral's inversions.

Numbered relations are those of Wapenaar and Berkhout (1985).
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxvel.cmp.moveout import per_gather


class Intervals(eqx.Module):
    """Plane layers of constant velocity below each midpoint.

    Attributes:
        velocities: Interval velocities, m/s. An impossible layer holds its stacking velocity.
        depths: Depth of each layer's base below the midpoint, m.
        dips: Dip of each base, degrees, positive where it deepens with x.
        possible: False where no real velocity explains the picks.
    """

    velocities: Float[Array, "*gather layer"]
    depths: Float[Array, "*gather layer"]
    dips: Float[Array, "*gather layer"]
    possible: Bool[Array, "*gather layer"]

    @property
    def warnings(self) -> tuple[str, ...]:
        """One line for each layer that is impossible anywhere."""
        failed = ~np.asarray(self.possible).reshape(-1, self.possible.shape[-1])
        return tuple(
            f"layer {k + 1}: no real interval velocity fits the picks at {count} of {len(failed)} "
            "midpoint(s); check them for a multiple, or merge the layer with a neighbour"
            for k, count in enumerate(failed.sum(axis=0))
            if count
        )


def dix(
    times: Float[ArrayLike, "*gather layer"], velocities: Float[ArrayLike, "*gather layer"]
) -> Intervals:
    """Level layers from zero-offset times T, s, and stacking velocities C, m/s (relation 5).

    c² = Δ(C² T) / ΔT, where Δ is the step from the reflection above.
    """
    return hubral(times, velocities, 0.0)


def hubral(
    times: Float[ArrayLike, "*gather layer"],
    velocities: Float[ArrayLike, "*gather layer"],
    time_dips: Float[ArrayLike, "*#gather #layer"],
) -> Intervals:
    """Dipping plane layers, from the top down (relations 2 to 4).

    Each reflection's zero-offset ray leaves the surface with sin ψ = c₁ · time dip / 2 and is
    traced through the planes already found. What remains of its time and moveout gives the next
    layer's velocity, and the next plane is normal to the ray's end. With no dips this is `dix`.

    Args:
        times: Two-way zero-offset times, s.
        velocities: Stacking velocities, m/s.
        time_dips: Change of each zero-offset time with midpoint, s/m.
    """
    shape = np.shape(times) or (1,)
    time, velocity = per_gather(times, shape, "times"), per_gather(velocities, shape, "velocities")
    return _hubral(time, velocity, jnp.broadcast_to(jnp.asarray(time_dips, float), shape))


class Ray(eqx.Module):
    """A zero-offset ray that has come down to a boundary, with its part of relation 2.

    Attributes:
        x: Position on the boundary, m.
        z: Depth there, m.
        dip: The boundary's dip there, radians.
        along: The ray's slowness along the boundary, s/m, which Snell's law conserves.
        time: Two-way time so far, s.
        moment: The sum in relation 2c so far, over cos² ψ₀, m²/s.
        factor: The product in relation 2c over cos² ψ₀, but for this boundary's denominator.
    """

    x: Float[Array, "*ray"]
    z: Float[Array, "*ray"]
    dip: Float[Array, "*ray"]
    along: Float[Array, "*ray"]
    time: Float[Array, "*ray"]
    moment: Float[Array, "*ray"]
    factor: Float[Array, "*ray"]

    @staticmethod
    def from_surface(x: Array, z: Array, time_dip: Array) -> "Ray":
        """The ray of an event with this time dip, s/m (relation 4)."""
        zero = jnp.zeros_like(time_dip)
        return Ray(x + zero, z + zero, zero, -time_dip / 2, zero, zero, zero + 1)

    def sine(self, velocity: Array) -> Array:
        """Sine of the angle to the boundary's normal in a layer below, held short of grazing."""
        return jnp.clip(self.along * velocity, -0.99, 0.99)

    def angle(self, velocity: Array) -> Array:
        """The angle in that layer from straight down towards greater x, radians."""
        return jnp.arcsin(self.sine(velocity)) - self.dip

    def crossing(self, velocity: Array, length: Array, dip: Array) -> "Ray":
        """The ray `length` metres on through a layer, at a boundary of this `dip`."""
        angle, time = self.angle(velocity), 2 * length / velocity
        factor = self.factor / (1 - self.sine(velocity) ** 2)
        return Ray(
            self.x + length * jnp.sin(angle),
            self.z + length * jnp.cos(angle),
            dip,
            jnp.sin(angle + dip) / velocity,
            self.time + time,
            self.moment + factor * velocity**2 * time,
            factor * jnp.maximum(jnp.cos(angle + dip) ** 2, 1e-4),
        )

    def squared_velocity(self, time: Array, moment: Array) -> Array:
        """c² below the boundary, for a reflection with this T and C² T; ≤ 0 if there is none.

        Relation 2c and Snell's law give c² / (1 − along² c²) = B, so c² = B / (1 + along² B).
        """
        own = time - self.time
        ratio = (moment - self.moment) / (self.factor * jnp.where(own > 0, own, 1))
        return jnp.where(own > 0, ratio / (1 + self.along**2 * jnp.abs(ratio)), 0)


@jax.jit
def _hubral(times: Array, stacking: Array, time_dips: Array) -> Intervals:
    """One ray for each reflection; all go down together, and ray k settles layer k."""

    def descend(rays: Ray, layer: Array) -> tuple[Ray, Intervals]:
        own, time, fallback = jax.tree.map(lambda v: v[..., layer, None], (rays, times, stacking))
        squared = own.squared_velocity(time, fallback**2 * time)
        possible = squared > 0
        velocity = jnp.sqrt(jnp.where(possible, squared, fallback**2))
        dip = -own.angle(velocity)
        end = own.crossing(velocity, velocity * jnp.maximum(time - own.time, 0) / 2, dip)
        distance = (end.z - rays.z) * jnp.cos(dip) - (end.x - rays.x) * jnp.sin(dip)
        length = distance / jnp.maximum(jnp.cos(rays.angle(velocity) + dip), 1e-2)
        found = Intervals(velocity, end.z - end.x * jnp.tan(dip), jnp.degrees(dip), possible)
        return rays.crossing(velocity, length, jnp.broadcast_to(dip, length.shape)), found

    start = Ray.from_surface(jnp.zeros_like(times), jnp.zeros_like(times), time_dips)
    layers = jax.lax.scan(descend, start, jnp.arange(times.shape[-1]))[1]
    return jax.tree.map(lambda v: jnp.moveaxis(v[..., 0], 0, -1), layers)
