"""Traveltimes through any slowness, by marching the eikonal equation in depth.

Away from an origin, ∂T/∂z = q(∂T/∂x), with q the medium's vertical slowness. The unknown is the
delay behind the time in the origin's own uniform medium, which is smooth at the origin. Rays are
kept within a cone around the vertical, so the times are those of transmitted waves and never of
head waves along a boundary. Where branches cross, the first one is kept.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxvel.model import MacroModel
from jaxvel.model.medium import Medium
from jaxvel.operators.base import Arrivals

COURANT = 0.75  # nodes that a ray may move sideways in one step
_STEEPEST = 3.7  # tangent of the cone's angle, 75 degrees
_ASPECT = 4.0  # distance between a depth point's nodes over that between its levels
_BATCH = 16  # depth points marched at one time


def march(
    medium: Medium, x: Float[Array, " node"], steps: Float[Array, " level"]
) -> tuple[Float[Array, "level node"], Float[Array, "level node"], Float[Array, "level node"]]:
    """The times from an origin at x = 0, on the far side of each of a pile of slabs.

    Args:
        medium: In each slab, at each node.
        x: The nodes: an odd number, evenly spaced around 0, m.
        steps: The slabs' thicknesses, m. The first few may be 0.

    Returns:
        The time over the distance, and the horizontal slowness within the slab, both in s/m; and
        the angle from the vertical at which each ray set out, radians.
    """
    cell, edges = x[1] - x[0], jnp.cumsum(steps)
    own = jax.tree.map(lambda v: v[(steps > 0).argmax(), len(x) // 2], medium)

    def advance(state: tuple[Array, Array], slab: tuple) -> tuple[tuple, tuple]:
        (delay, turn), (local, step, end) = state, slab
        middle = jnp.maximum(end - step / 2, 1e-4 * cell)
        p0, q0 = jax.vmap(jax.grad(own.direct_time, (0, 1)), (0, None))(x, middle)
        tangent = jnp.minimum(_STEEPEST, COURANT * cell / (step + 1e-4 * cell))
        widest = local.horizontal_slowness * tangent * lax.rsqrt(1 + tangent**2)

        def rate(delay: Array) -> tuple[Array, Array, Array]:
            left, right = _one_sided(delay, 1e-2 * cell * own.slowness)
            left, right = jnp.maximum(p0 + left / cell, 0), jnp.minimum(p0 + right / cell, 0)
            p = jnp.where(left > -right, left, right)
            # Beyond the cone q continues along its tangent.
            within = jnp.clip(p, -widest, widest)
            q, slope = local.plane_wave(within)
            return q - slope * (p - within) - q0, within, slope

        growth, p, slope = rate(delay + step / 2 * rate(delay)[0])
        change = jnp.diff(turn, prepend=turn[:1], append=turn[-1:]) / cell
        drift = slope * jnp.where(slope > 0, change[:-1], change[1:])
        turn += step * ((x - slope * middle) / (x**2 + middle**2) - drift)
        delay += step * growth
        return (delay, turn), (delay, p, turn)

    zero = jnp.zeros_like(x)
    delay, p, turn = lax.scan(jax.checkpoint(advance), (zero, zero), (medium, steps, edges))[1]
    z = jnp.maximum(edges, 1e-4 * cell)[:, None]
    mean_slowness = (own.direct_time(x, z) + delay) * lax.rsqrt(x**2 + z**2)
    return mean_slowness, p, jnp.arctan2(x, z) + turn


def _one_sided(values: Array, small: Array) -> tuple[Array, Array]:
    """Third-order differences from the left and the right, which do not cross a kink (WENO)."""
    first = jnp.pad(jnp.diff(values), 2, mode="edge")
    second = jnp.diff(first)
    rough = (second / small) ** 2 + 1
    centre, size = second[1:-1], rough[1:-1] ** 2

    def blended(other: slice) -> Array:
        share = size / (size + 2 * rough[other] ** 2)
        return (centre + share * (second[other] - centre)) / 2

    return first[1:-2] + blended(slice(-2)), first[2:-1] - blended(slice(2, None))


def marched_arrivals(
    model: MacroModel,
    points: Float[Array, "point 2"],
    stations: Float[Array, "point station 2"],
    layer: Int[Array, " point"],
    *,
    levels: int,
    downward: bool,
) -> Arrivals:
    """The arrivals of a march up from each point, and with `downward` of one down from it too.

    Amplitudes follow from the flux in a ray tube, with no loss by transmission.
    """

    def one_point(inputs: tuple) -> Arrivals:
        point, own, deepest = inputs
        above = _towards(model, point, own, deepest, levels, -1)
        if not downward:
            return above
        lower = own[:, 1] > point[1]
        below = _towards(model, point, own, model.layers, levels, 1)
        return jax.tree.map(lambda a, b: jnp.where(lower, b.T, a.T).T, above, below)

    batch = max(k for k in range(1, _BATCH + 1) if len(points) % k == 0)
    return lax.map(one_point, (points, stations, layer), batch_size=batch)


def _towards(
    model: MacroModel, point: Array, stations: Array, deepest: Array | int, levels: int, sign: int
) -> Arrivals:
    near = 1e-3 * lax.stop_gradient(model.knots.spacing)
    across, rise = stations[:, 0] - point[0], jnp.maximum(sign * (stations[:, 1] - point[1]), near)
    step = rise.max() / levels
    x = _ASPECT * step * np.arange(-levels, levels + 1).astype(point.dtype)
    edges = point[1] + sign * step * np.arange(levels + 1).astype(point.dtype)
    medium = model.slabs(point[0] + x, edges, deepest)
    mean, p, angle = march(medium, x, jnp.full(levels, step))
    # The tube is measured against that of straight rays, so that it holds between the nodes too.
    z = step * np.arange(1, levels + 1).astype(point.dtype)[:, None]
    turn = angle - jnp.arctan2(x, z)
    focusing = 1 + jnp.asarray(jnp.gradient(turn, axis=1)) / (_ASPECT * step) * (x**2 + z**2) / z
    straight = x * lax.rsqrt(x**2 + (z - step / 2) ** 2)

    def at_stations(values: Array) -> Array:
        return _sample(values, rise / step - 1, across / (_ASPECT * step) + levels)

    distance = jnp.hypot(across, rise)
    local = jax.tree.map(at_stations, medium)
    widest = 0.995 * local.horizontal_slowness
    p = at_stations(p - straight * medium.slowness) + across / distance * local.slowness
    p = jnp.clip(p, -widest, widest)
    q = local.plane_wave(p)[0]
    angle = jnp.arctan2(across, rise) + at_stations(turn)
    own = jax.tree.map(lambda v: v[0, levels], medium)
    px, pz = jax.vmap(jax.grad(own.direct_time, (0, 1)))(jnp.sin(angle), jnp.cos(angle))
    spread = jnp.hypot(at_stations(focusing), 0.1) / 1.005 * jnp.maximum(rise / distance, 0.1)
    return Arrivals(
        at_stations(mean) * distance,
        jnp.sqrt(spread / (distance * q)),
        jnp.stack([px, sign * pz], axis=-1) / jnp.hypot(px, pz)[:, None],
        jnp.stack([p, sign * q], axis=-1),
    )


def _sample(values: Float[Array, "level node"], level: Array, node: Array) -> Array:
    """Linear between levels and cubic between nodes; level beyond them."""
    levels, nodes = values.shape
    level, node = jnp.clip(level, 0, levels), jnp.clip(node, 1, nodes - 2)
    j, i = jnp.minimum(jnp.floor(level), levels - 2), jnp.minimum(jnp.floor(node), nodes - 3)
    first, u, w = (j * nodes + i).astype(jnp.int32), node - i, level - j
    taps = np.array([[-1, 0, 1, 2]]) + np.array([[0], [nodes]])
    upper, lower = values.ravel().at[first + taps[..., None]].get(mode="clip")
    a, b, c, d = upper + w * (lower - upper)
    return b + u / 2 * (c - a + u * (2 * a - 5 * b + 4 * c - d + u * (3 * (b - c) + d - a)))
