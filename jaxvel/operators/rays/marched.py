"""The arrivals of a depth point in a field or in VTI rock, from the eikonal equation."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jaxvel.model import MacroModel
from jaxvel.model.horizontal import dot, horizontal, parts, position, square
from jaxvel.operators.base import Arrivals
from jaxvel.operators.rays.eikonal import direct_slowness, march, polar, take_off

_ASPECT = 4.0  # distance between a depth point's nodes over that between its levels
# Over an area the cost grows as the cube of the levels. So there are half as many, and their nodes
# lie 6 levels apart and reach 3 times as far to each side as the stations lie above.
_AREAL_ASPECT, _AREAL_REACH = 6.0, 3.0
_BATCH = 16  # depth points marched at one time


def marched_arrivals(
    model: MacroModel,
    points: Float[Array, "point dim"],
    stations: Float[Array, "point station dim"],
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
        lower = own[:, -1] > point[-1]
        below = _towards(model, point, own, model.layers, levels, 1)
        return jax.tree.map(lambda a, b: jnp.where(lower, b.T, a.T).T, above, below)

    batch = max(k for k in range(1, _BATCH + 1) if len(points) % k == 0)
    return lax.map(one_point, (points, stations, layer), batch_size=batch)


def _towards(
    model: MacroModel, point: Array, stations: Array, deepest: Array | int, levels: int, sign: int
) -> Arrivals:
    near, real = 1e-3 * lax.stop_gradient(model.knots.spacing), point.dtype
    across, areal = horizontal(stations - point), len(point) == 3
    rise = jnp.maximum(sign * (stations[:, -1] - point[-1]), near)
    levels, aspect = (max(levels // 2, 4), _AREAL_ASPECT) if areal else (levels, _ASPECT)
    reach = round(levels * _AREAL_REACH / aspect) if areal else levels
    step, nodes = rise.max() / levels, np.arange(-reach, reach + 1)
    cell = aspect * step
    x = cell * (nodes + 1j * nodes[:, None] if areal else nodes).astype(across.dtype)
    edges = point[-1] + sign * step * np.arange(levels + 1).astype(real)
    medium = model.slabs(horizontal(point) + x.ravel(), edges, deepest)
    medium = jax.tree.map(lambda v: v.reshape(levels, *x.shape), medium)
    mean, p, angle = march(medium, x, jnp.full(levels, step))
    z = step * np.arange(1, levels + 1).astype(real).reshape(-1, *x.ndim * [1])
    straight = x * lax.rsqrt(square(x) + (z - step / 2) ** 2)

    def at_stations(values: Array) -> Array:
        return _sample(values, rise / step - 1, [v / cell + reach for v in parts(across)])

    distance = jnp.sqrt(square(across) + rise**2)
    local = jax.tree.map(at_stations, medium)
    widest = 0.995 * local.horizontal_slowness
    p, heading = polar(
        at_stations(p - straight * medium.slowness) + across / distance * local.slowness
    )
    p = jnp.clip(p, -widest, widest)
    q = local.plane_wave(p)[0]
    own = jax.tree.map(lambda v: v[0].ravel()[x.size // 2], medium)
    leaving, azimuth = polar(take_off(across, rise) + at_stations(angle - take_off(x, z)))
    px, pz = direct_slowness(own, jnp.sin(leaving), jnp.cos(leaving))
    focusing = at_stations(_focusing(angle, x, z, cell))
    spread = jnp.hypot(focusing, 0.1) / 1.005 * jnp.maximum(rise / distance, 0.1)
    spread *= own.slowness / distance if areal else 1
    return Arrivals(
        at_stations(mean) * distance,
        jnp.sqrt(spread / (distance * q)),
        position(px * azimuth, sign * pz) / jnp.hypot(px, pz)[:, None],
        position(p * heading, sign * q),
    )


def _focusing(angle: Array, x: Array, z: Array, cell: Array) -> Float[Array, "level *node"]:
    """The angle, or solid angle, of the rays that reach a cell, over that of straight rays.

    Unlike the tube's own width, this ratio is smooth between the nodes.
    """
    straight = take_off(x, z)
    if x.ndim == 1:
        return 1 + jnp.asarray(jnp.gradient(angle - straight, axis=1)) / cell * (x**2 + z**2) / z

    def solid(angle: Array) -> Array:
        by_y, by_x = jnp.gradient(angle, axis=(1, 2))
        return dot(1j * by_x, by_y) * jnp.sinc(polar(angle)[0] / jnp.pi)

    return solid(angle) / solid(straight)


def _sample(values: Inexact[Array, "level *node"], level: Array, places: list[Array]) -> Array:
    """Linear between levels and cubic between nodes; level beyond them."""
    levels, nodes = values.shape[:2]
    level = jnp.clip(level, 0, levels)
    first = jnp.minimum(jnp.floor(level), levels - 2)
    index, shares = first.astype(jnp.int32) + np.arange(2, dtype=np.int32)[:, None], []
    w = level - first
    for place in reversed(places):
        place = jnp.clip(place, 1, nodes - 2)
        node = jnp.minimum(jnp.floor(place), nodes - 3)
        taps = node.astype(jnp.int32) + np.arange(-1, 3, dtype=np.int32)[:, None]
        index = index[..., None, :] * nodes + taps
        shares.append(place - node)
    upper, lower = values.ravel().at[index].get(mode="clip")
    sampled = upper + w * (lower - upper)
    for u in shares:
        a, b, c, d = sampled
        sampled = b + u / 2 * (c - a + u * (2 * a - 5 * b + 4 * c - d + u * (3 * (b - c) + d - a)))
    return sampled
