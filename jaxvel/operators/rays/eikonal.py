"""Traveltimes through any slowness, by marching the eikonal equation in depth.

Away from an origin, ∂T/∂z = q(∂T/∂x), with q the medium's vertical slowness. The unknown is the
delay behind the time in the origin's own uniform medium, which is smooth at the origin. Rays are
kept within a cone around the vertical, so the times are those of transmitted waves and never of
head waves along a boundary. Where branches cross, the first one is kept.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxvel.model.horizontal import join, parts, square
from jaxvel.model.medium import Medium

COURANT = 0.75  # nodes that a ray may move sideways in one step
STEEPEST = 3.7  # tangent of the cone's angle, 75 degrees
_AXES = -1, -2  # of x and y


def march(
    medium: Medium, x: Inexact[Array, "*node"], steps: Float[Array, " level"]
) -> tuple[
    Float[Array, "level *node"], Inexact[Array, "level *node"], Inexact[Array, "level *node"]
]:
    """The times from an origin at x = 0, on the far side of each of a pile of slabs.

    Args:
        medium: In each slab, at each node.
        x: The nodes, m: evenly spaced, and one of them at 0. Over an area they are x + iy, on a
            square grid whose last axis runs along x.
        steps: The slabs' thicknesses, m. The first few may be 0.

    Returns:
        The time over the distance, and the horizontal slowness within the slab, both in s/m; and
        the `take_off` angle at which each ray set out.
    """
    cell, edges = jnp.diff(x.ravel()[:2].real)[0], jnp.cumsum(steps)
    radius, heading = polar(x)
    origin = jnp.abs(radius).argmin()
    own = jax.tree.map(lambda v: v[(steps > 0).argmax()].ravel()[origin], medium)
    courant = COURANT / x.ndim**0.5

    def advance(state: tuple[Array, Array], slab: tuple) -> tuple[tuple, tuple]:
        (delay, turn), (local, step, end) = state, slab
        middle = jnp.maximum(end - step / 2, 1e-4 * cell)
        p0, q0 = direct_slowness(own, radius, middle)
        tangent = jnp.minimum(STEEPEST, courant * cell / (step + 1e-4 * cell))
        widest = local.horizontal_slowness * tangent * lax.rsqrt(1 + tangent**2)

        def upwind(delay: Array, direct: Array, axis: int) -> Array:
            sides = _one_sided(delay.swapaxes(axis, -1), 1e-2 * cell * own.slowness)
            left, right = (direct + v.swapaxes(axis, -1) / cell for v in sides)
            left, right = jnp.maximum(left, 0), jnp.minimum(right, 0)
            return jnp.where(left > -right, left, right)

        def rate(delay: Array) -> tuple[Array, Array, Array]:
            axes = zip(parts(p0 * heading), _AXES, strict=False)
            p, along = polar(join(*(upwind(delay, *axis) for axis in axes)))
            # Beyond the cone q continues along its tangent.
            within = jnp.clip(p, -widest, widest)
            q, slope = local.plane_wave(within)
            return q - slope * (p - within) - q0, within * along, slope * along

        growth, p, slope = rate(delay + step / 2 * rate(delay)[0])
        # A ray keeps its angle at the origin, so `turn` makes up for that of the straight line.
        drift = jax.jvp(take_off, (x, middle), (slope, jnp.ones_like(middle)))[1]
        for speed, axis in zip(parts(slope), _AXES, strict=False):
            change = jnp.pad(jnp.diff(turn.swapaxes(axis, -1)), _last(x.ndim, 1)) / cell
            behind, ahead = (v.swapaxes(axis, -1) for v in (change[..., :-1], change[..., 1:]))
            drift += speed * jnp.where(speed > 0, behind, ahead)
        delay, turn = delay + step * growth, turn - step * drift
        return (delay, turn), (delay, p, turn)

    zero = jnp.zeros_like(x.real), jnp.zeros_like(x)
    delay, p, turn = lax.scan(jax.checkpoint(advance), zero, (medium, steps, edges))[1]
    z = jnp.maximum(edges, 1e-4 * cell).reshape(-1, *x.ndim * [1])
    mean_slowness = (own.direct_time(radius, z) + delay) * lax.rsqrt(radius**2 + z**2)
    return mean_slowness, p, take_off(x, z) + turn


def polar(vector: Inexact[Array, "*shape"]) -> tuple[Float[Array, "*shape"], Array | int]:
    """The size and the direction of horizontal vectors; on a line, their signed size and 1."""
    if not jnp.iscomplexobj(vector):
        return vector, 1
    size = jnp.sqrt(square(vector) + 1e-20)
    return size, join(vector.real / size, vector.imag / size)


def take_off(x: Inexact[Array, "*#shape"], z: Float[Array, "*#shape"]) -> Inexact[Array, "*shape"]:
    """A straight line's angle from the vertical, radians; over an area, times its heading."""
    radius, heading = polar(x)
    return jnp.arctan2(radius, z) * heading


def direct_slowness(medium: Medium, x: Array, z: Array) -> tuple[Array, Array]:
    """The gradient of the time across (x, z) in a uniform medium, s/m."""
    total = jax.grad(lambda *at: medium.direct_time(*at).sum(), (0, 1))
    return total(*jnp.broadcast_arrays(x, z))


def _last(axes: int, width: int) -> list[tuple[int, int]]:
    return [*(axes - 1) * [(0, 0)], (width, width)]


def _one_sided(values: Array, small: Array) -> tuple[Array, Array]:
    """Third-order differences from the left and the right, which do not cross a kink (WENO)."""
    first = jnp.pad(jnp.diff(values), _last(values.ndim, 2), mode="edge")
    second = jnp.diff(first)
    rough = (second / small) ** 2 + 1
    centre, size = second[..., 1:-1], rough[..., 1:-1] ** 2

    def blended(other: slice) -> Array:
        share = size / (size + 2 * rough[..., other] ** 2)
        return (centre + share * (second[..., other] - centre)) / 2

    return first[..., 1:-2] + blended(slice(-2)), first[..., 2:-1] - blended(slice(2, None))
