"""Rays between given pairs of depth points and stations, each in any layer."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from jaxvel.devices import by_blocks, is_traced
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import dot, horizontal, position, square
from jaxvel.model.layers import with_spare_knots
from jaxvel.operators.base import Arrivals
from jaxvel.operators.rays.paths import Leg, Paths, numbers, polish, trace

_PAIRS = 2048  # in a block, so that one compiled program serves every count
_NEWTON_STEPS = 10


def near_base(depth: Float[Any, "boundary knot"], stations: Float[Any, "*shape dim"]) -> Any:
    """Whether stations stray from their mean level by half its height above the first boundary."""
    level = stations[..., -1].mean(axis=-1, keepdims=True)
    return (2 * abs(stations[..., -1] - level) >= 0.999 * depth[0].min() - level).any()


def crossings(
    model: MacroModel,
    points: Float[ArrayLike, "point dim"],
    stations: Float[ArrayLike, "point station dim"],
    layer: Int[ArrayLike, "*#point"],
    *,
    buried: bool,
) -> Inexact[Array, "boundary point station"]:
    """Where each ray crosses each boundary, or infinity if it does not.

    The ray is the least-time path nearest to the straight line or, if stations are `buried`, to the
    ray through flat layers.
    """
    points, stations = (jnp.asarray(v, model.depth.dtype) for v in (points, stations))
    pairs, wide = _pairs(points, stations, jnp.asarray(layer, jnp.int32)), with_spare_knots(model)
    traced = is_traced((model, pairs))
    found = by_blocks(lambda own: _block(wide, *own, buried), pairs, _PAIRS, traced=traced)
    return _by_boundary(found, len(points))


@jax.jit
def _pairs(points: Array, stations: Array, layer: Array) -> tuple[Array, Array, Array]:
    count, layer = stations.shape[1], jnp.broadcast_to(layer, len(points))
    return points.repeat(count, axis=0), stations.reshape(-1, points.shape[1]), layer.repeat(count)


@jax.jit(static_argnums=1)
def _by_boundary(found: Inexact[Array, "pair boundary"], points: int) -> Array:
    return found.T.reshape(found.shape[1], points, -1)


def paths_through(
    crossings: Inexact[Array, "boundary point station"],
    points: Float[Array, "point dim"],
    stations: Float[Array, "point station dim"],
    layer: Int[Array, "*#point"],
) -> Paths:
    """The paths with these ends, and the result of `crossings` between them."""
    layer, crossed = jnp.broadcast_to(layer, len(points))[:, None], jnp.isfinite(crossings)
    steps = jnp.where(numbers(len(crossings)) < layer, -1, 1) * crossed
    return _between(jnp.where(crossed, crossings, 0), points, stations, layer, layer + sum(steps))


def pair_times(
    model: MacroModel,
    points: Float[Array, "point dim"],
    stations: Float[Array, "point station dim"],
    layer: Int[Array, " point"],
) -> Float[Array, "point station"]:
    """One-way times along a ray for each pair, s."""
    return _trace_pairs(model, points, stations, layer).with_implicit_derivatives(model).time(model)


def pair_arrivals(
    model: MacroModel,
    points: Float[Array, "point dim"],
    stations: Float[Array, "point station dim"],
    layer: Int[Array, " point"],
) -> Arrivals:
    """Arrivals along a ray for each pair.

    The amplitude is T √(v₁v₂ / Q) for the velocities v at the ends, the product T of the
    flux-normalised transmission coefficients, and the width Q of the ray tube (its area in 3-D).
    """
    paths = _trace_pairs(model, points, stations, layer).with_implicit_derivatives(model)
    legs, number = paths.legs(model), numbers(model.layers + 1)
    upper, lower = (
        position(*(jnp.where(number == own, part, 0).sum(axis=0) for part in slowness))
        for slowness, own in ((legs.start, paths.top), (legs.end, paths.layer))
    )
    below = (paths.layer > layer[:, None])[..., None]  # whether the station is the lower end
    leaving, arriving = jnp.where(below, upper, -lower), jnp.where(below, lower, -upper)
    speeds = (
        model.velocity_law(own, *end)[0]
        for own, end in ((paths.top, paths.surface), (paths.layer, paths.point))
    )
    width, losses = _ray_tube(model, paths, legs)
    amplitude = losses * jnp.sqrt(jnp.multiply(*speeds) / width)
    direction = leaving * lax.rsqrt((leaving**2).sum(axis=-1, keepdims=True) + 1e-20)
    return Arrivals(paths.time(model), amplitude, direction, arriving)


@partial(jax.jit, static_argnums=4)
def _block(model: MacroModel, points: Array, stations: Array, layer: Array, buried: bool) -> Array:
    if buried:
        paths = _trace_pairs(model, points, stations[:, None], layer)
    else:
        paths = trace(model, points, layer, (horizontal(stations)[:, None], stations[:, -1:]), None)
    return jnp.where(paths.crossed, paths.crossings, jnp.inf)[..., 0].T


def _between(crossings: Array, points: Array, stations: Array, layer: Array, own: Array) -> Paths:
    """Paths from whichever of point and station has the upper layer; `own` is the station's."""
    below = (own > layer)[..., None]
    ends = jnp.where(below, points[:, None], stations), jnp.where(below, stations, points[:, None])
    upper, lower = ((horizontal(v), v[..., -1]) for v in ends)
    return Paths(upper, crossings, lower, jnp.maximum(own, layer), jnp.minimum(own, layer))


def _trace_pairs(model: MacroModel, points: Array, stations: Array, layer: Array) -> Paths:
    # A point on a station lies just below it, to have a ray.
    near = 1e-3 * lax.stop_gradient(model.knots.spacing)
    apart = lax.stop_gradient(jnp.abs(stations - points[:, None]).sum(axis=-1))
    stations = stations.at[..., -1].add(jnp.where(apart < near, -near, 0))
    # A station on a boundary is on the side that faces the point: a shorter leg has no direction.
    depth = model.boundary(numbers(model.layers), horizontal(stations))[0]
    margin = jnp.where(numbers(model.layers) < layer[:, None], 3e-4, -3e-4) * apart
    own = (stations[..., -1] + margin > depth).sum(axis=0, dtype=jnp.int32)
    start = jnp.broadcast_to(horizontal(stations), depth.shape)
    paths = _between(start, points, stations, layer[:, None], own)
    held, fixed = lax.stop_gradient((model, paths))
    guess = lax.fori_loop(0, 3, lambda _, x: _flat_ray(held, fixed.moved(x)), fixed.crossings)
    return paths.moved(polish(held, fixed.moved(guess), _NEWTON_STEPS))


def _flat_ray(model: MacroModel, paths: Paths) -> Array:
    """The crossings of the ray through flat layers, each as thick and fast as on these paths.

    With r the velocity over the highest, and t the ray's tangent there, a layer of thickness h adds
    h r t / √(1 + (1 - r²) t²) to the offset. That is concave, so Newton's method cannot overshoot.
    """
    (x0, z0), (x1, z1) = paths.ends(model)
    thickness = jnp.where(paths.travelled, jnp.abs(z1 - z0) + paths.rounding, 0)
    velocity = model.velocity_law(numbers(model.layers + 1), (x0 + x1) / 2, (z0 + z1) / 2)[0]
    velocity = jnp.where(paths.travelled & (thickness > 1.5 * paths.rounding), velocity, 1e-9)
    ratio, apart = velocity / velocity.max(axis=0), paths.point[0] - paths.surface[0]

    def improve(_: int, tangent: Array) -> Array:
        root = lax.rsqrt(1 + (1 - ratio**2) * tangent**2)
        offset, rate = ((thickness * ratio * v).sum(axis=0) for v in (tangent * root, root**3))
        return tangent + (jnp.abs(apart) - offset) / rate

    tangent = lax.fori_loop(0, 5, improve, jnp.zeros_like(z0[0]))
    reach = jnp.cumsum(thickness * ratio * lax.rsqrt(1 + (1 - ratio**2) * tangent**2), axis=0)
    return paths.surface[0] + apart * reach[:-1] / reach[-1]


def _ray_tube(model: MacroModel, paths: Paths, legs: Leg) -> tuple[Array, Array]:
    """The tube's width Q at the lower end by dynamic ray tracing, and the transmission.

    From Q = 0 and P = 1, each leg adds P ∫v ds to Q. A boundary that the ray meets at the cosine a
    and leaves at b turns Q into Q b / a, and P into (P a + E Q / a) / b, where E is the curvature
    that its bend and the velocity gradients add to the time. In 3-D the widths along and across
    the path are multiplied.
    """
    boundary, x = numbers(model.layers), paths.crossings
    z, slope, bend = model.boundary(boundary, x)
    heading = jnp.ones((1, 1, 1, 1), x.dtype)
    if jnp.iscomplexobj(x):
        heading = paths.point[0] - paths.surface[0] + paths.rounding
        heading = jnp.stack([heading, 1j * heading])[:, None] * lax.rsqrt(square(heading))
    tilt = dot(heading, slope)

    def side(layer: np.ndarray, px: Array, pz: Array) -> tuple[Array, Array, Array]:
        velocity, across, down = model.velocity_law(layer, x, z)
        along, rise = dot(heading, px) + tilt * pz, dot(heading, across) + tilt * down
        cosine = jnp.sqrt(jnp.maximum(1 + tilt**2 - (along * velocity) ** 2, 1e-4))
        curvature = (
            along**2 * velocity * (dot(px, across) + pz * down) - 2 * along * rise / velocity
        )
        normal = jnp.abs(pz - dot(slope, px)) + 1e-3 / velocity
        return cosine, curvature + bend * pz, normal

    a, arriving, above = side(boundary, *(p[:-1] for p in legs.end))
    b, leaving, below = side(boundary + 1, *(p[1:] for p in legs.start))
    a, b = (jnp.where(paths.crossed, v, 1) for v in (a, b))
    extra = jnp.where(paths.crossed, arriving - leaving, 0)
    length = jnp.where(paths.travelled, 1 / legs.stiffness, 0)

    def cross(tube: tuple[Array, Array], row: tuple) -> tuple[tuple[Array, Array], None]:
        (q, p), (a, b, extra, length) = tube, row
        p = (p * a + extra * q / a) / b
        return (q * b / a + p * length, p), None

    one, rows = jnp.ones_like(a[:, 0]), (*(v.swapaxes(0, 1) for v in (a, b, extra)), length[1:])
    width = lax.scan(cross, (one * length[0], one), rows)[0][0]
    width = jnp.sqrt(width**2 + (0.02 * length.sum(axis=0)) ** 2)  # finite at a caustic
    losses = jnp.where(paths.crossed, 2 * jnp.sqrt(above * below) / (above + below), 1)
    return width.prod(axis=0), losses.prod(axis=0)
