"""The ray operator: a fan of rays from each depth point, interpolated to the stations."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from jaxvel.devices import matmul
from jaxvel.model import Knots, MacroModel
from jaxvel.model.horizontal import dot, horizontal, join, parts, position, square
from jaxvel.operators.base import AbstractOperator, Arrivals
from jaxvel.operators.rays.marched import marched_arrivals
from jaxvel.operators.rays.paths import Leg, Paths, Point, layer_of, leg_time, numbers, trace
from jaxvel.operators.rays.two_point import (
    crossings,
    near_base,
    pair_arrivals,
    pair_times,
    paths_through,
)

_REACH = 2.4  # a fan spans sinh(2.4) = 5.5 times its height to each side, or 80 degrees
_MARGIN = 0.05  # in the same unit, by which a narrower fan passes its farthest station
_STEEPEST = 0.99  # sine of the widest emergence angle


class RayOperator(AbstractOperator):
    """First transmitted arrivals by Fermat's principle, with spreading and transmission.

    Stations lie in any layer, above or below the points. If all are well within the top layer,
    the cost is that of a fan of two-point rays for each depth point, however many stations there
    are. Otherwise each station has a ray of its own. Within one layer rays are direct.

    In a model with a field or with anisotropy, rays bend inside the layers. The eikonal equation is
    then marched from each point, through 4/3 times `rays` slabs, or half as many over an area.

    Attributes:
        rays: Rays in each fan on a line; over an area a fan has about 3.5 times as many. Raise it
            where the overburden changes within a tenth of the depth.
        fan: True for fans, which are wrong for buried stations, and False for a ray to each
            station. By default the stations decide, and under `jit` both are compiled.
    """

    rays: int = eqx.field(static=True, default=49, kw_only=True)
    fan: bool | None = eqx.field(static=True, default=None, kw_only=True)

    def for_stations(self, model: MacroModel, stations: Float[ArrayLike, "*shape dim"]) -> Self:
        """This operator with `fan` decided for these stations, unless that needs traced values."""
        if self.fan is not None or isinstance(stations, jax.core.Tracer):
            return self
        at, depth = np.asarray(stations), model.depth
        on_datum = not at[..., -1].any()  # and so in the top layer of any model
        if not on_datum and isinstance(depth, jax.core.Tracer):
            return self
        decided = copy.copy(self)  # a subclass may have any constructor
        object.__setattr__(decided, "fan", on_datum or not near_base(np.asarray(depth), at))
        return decided

    def _either(
        self,
        by_fan: Callable,
        by_pair: Callable,
        model: MacroModel,
        points: Array,
        stations: Array,
        layer: Array | None,
    ) -> Any:
        count, fan = len(points), self.for_stations(model, stations).fan
        own = jnp.broadcast_to(stations, (count, *stations.shape[-2:]))
        layer = layer_of(model, points) if layer is None else jnp.broadcast_to(layer, (count,))
        ways = (
            lambda: by_pair(model, points, own, layer),
            lambda: by_fan(model, _Fan(model, points, own, layer, self.rays, station_box(own))),
        )
        return lax.cond(near_base(model.depth, stations), *ways) if fan is None else ways[fan]()

    def traveltimes(
        self,
        model: MacroModel,
        points: Float[Array, "point dim"],
        stations: Float[Array, "*#point station dim"],
        layer: Int[Array, "*#point"] | None = None,
    ) -> Float[Array, "point station"]:
        if not model.blocky:
            return self.arrivals(model, points, stations, layer).time
        return self._either(_fan_times, pair_times, model, points, stations, layer)

    def arrivals(
        self,
        model: MacroModel,
        points: Float[Array, "point dim"],
        stations: Float[Array, "*#point station dim"],
        layer: Int[Array, "*#point"] | None = None,
    ) -> Arrivals:
        if not model.blocky:
            count, fan = len(points), self.for_stations(model, stations).fan
            own = jnp.broadcast_to(stations, (count, *stations.shape[-2:]))
            layer = jnp.broadcast_to(layer_of(model, points) if layer is None else layer, count)
            levels = 4 * self.rays // 3
            return marched_arrivals(model, points, own, layer, levels=levels, downward=not fan)
        return self._either(_fan_arrivals, pair_arrivals, model, points, stations, layer)

    def guide(
        self,
        model: MacroModel,
        points: Float[Array, "point dim"],
        stations: Float[Array, "point station dim"],
        layer: Int[Array, ""] | int,
    ) -> Inexact[Array, "boundary point station"] | None:
        """Where each ray crosses each boundary. By Fermat's principle those may then stay put."""
        if not model.blocky:
            return None
        buried = not self.for_stations(model, stations).fan
        return crossings(model, points, stations, layer, buried=buried)

    def guided_times(
        self,
        guide: Inexact[Array, "boundary point station"] | None,
        model: MacroModel,
        points: Float[Array, "point dim"],
        stations: Float[Array, "point station dim"],
        layer: Int[Array, ""],
    ) -> Float[Array, "point station"]:
        if guide is None or not model.blocky:
            return self.traveltimes(model, points, stations, layer)
        return paths_through(guide, points, stations, layer).time(model)


class _Fan(eqx.Module):
    """Rays from each point to the stations' mean level, densest overhead, with splines across.

    Along each axis a ray ends at centre + height · sinh(middle + scale · u), for even u within
    ± `_REACH`. On a line the middle is 0 and the scale 1. Over an area an axis has few rays, so the
    fan narrows to the model and the stations' `box`. A ray beyond those would meet the kink where
    the boundaries level off, and the splines would spread its error to the stations.
    """

    paths: Paths
    stations: tuple[Inexact[Array, "point station"], Float[Array, "point station"]]
    centre: Inexact[Array, "point 1"]
    level: Float[Array, "point 1"]
    height: Float[Array, "point 1"]
    knots: Knots
    narrowing: tuple[Float[Array, "2 point 1"], Float[Array, "2 point 1"]] | None

    def __init__(
        self, model: MacroModel, points: Array, stations: Array, layer: Array, rays: int, box: Array
    ) -> None:
        areal = points.shape[-1] == 3
        self.stations = horizontal(stations), stations[..., -1]
        self.level = lax.stop_gradient(self.stations[1].mean(axis=1, keepdims=True))
        self.centre, depth = lax.stop_gradient((horizontal(points)[:, None], points[:, -1:]))
        self.height = jnp.maximum(depth - self.level, 1e-3 * jnp.abs(depth) + 1e-9)

        side = 2 * math.isqrt(rays) - 1 if areal else rays
        corner = _REACH * (1 + 1j if areal else 1)
        self.knots = Knots.spanning(-corner, corner, side + 2)
        even = np.linspace(-_REACH, _REACH, side)
        self.narrowing = lax.stop_gradient(self._narrowed(model.knots, box)) if areal else None
        if self.narrowing is None:
            spread = np.sinh(even)
        else:
            steps = np.reshape(np.meshgrid(even, even), (2, 1, -1)).astype(depth.dtype)
            spread = join(*jnp.sinh(self.narrowing[0] + self.narrowing[1] * steps))
        x = self.centre + self.height * spread.astype(self.centre.dtype)
        paths = trace(model, points, layer, (x, jnp.broadcast_to(self.level, x.shape)), x)
        self.paths = paths.with_implicit_derivatives(model)

    def _narrowed(self, knots: Knots, box: Float[Array, "point 2 3"]) -> tuple[Array, Array]:
        """The middle and the scale along x and y."""
        span = knots.x[np.array([0, -1])] + knots.spacing * np.array([1 + 1j, -1 - 1j], "c8")
        ends = jnp.hstack([horizontal(box) - self.centre, span - self.centre])
        angles = jnp.arcsinh(jnp.stack(parts(ends / self.height)))
        # The ray to a station off the level meets the level to one side of it.
        margin = _MARGIN + jnp.abs(box[..., -1] - self.level).max(1, keepdims=True) / self.height
        low = jnp.clip(angles.min(axis=-1, keepdims=True) - margin, -_REACH, _REACH - _MARGIN)
        high = jnp.clip(angles.max(axis=-1, keepdims=True) + margin, _MARGIN - _REACH, _REACH)
        return (low + high) / 2, (high - low) / (2 * _REACH)

    def spline(self, values: Float[Array, "*field point ray"], x: Array) -> tuple[Array, Array]:
        """Values known on the rays, and their horizontal gradient, at `x` on the fan's level."""
        tangents = parts((x - self.centre) / self.height)
        secants = [jnp.sqrt(1 + t**2) for t in tangents]
        along: Any = [
            jnp.where(t < 0, -1, 1) * jnp.log(jnp.where(t < 0, s - t, s + t))
            for t, s in zip(tangents, secants, strict=True)
        ]
        if self.narrowing is not None:
            middle, scale = self.narrowing
            along, secants = (jnp.stack(along) - middle) / scale, list(jnp.stack(secants) * scale)
        interpolating = jnp.asarray(_interpolation_matrix(self.knots.shape), values.dtype)
        coefficients = matmul(values.reshape(-1, values.shape[-1]), interpolating)
        curve = np.arange(len(coefficients)).reshape(*values.shape[:-1], 1)
        value, slope, _ = self.knots.evaluate(coefficients, curve, join(*along))
        slopes = zip(parts(slope), secants, strict=True)
        return value, join(*(part / (secant * self.height) for part, secant in slopes))

    def direct_ends(self, model: MacroModel) -> tuple[Point, Point]:
        """The points and the stations; a point on a station lies just below it, to have a ray."""
        (x, z), near = self.paths.point, 1e-3 * lax.stop_gradient(model.knots.spacing)
        apart = square(x - self.stations[0]) + (z - self.stations[1]) ** 2
        return (x, jnp.where(apart < near**2, self.stations[1] + near, z)), self.stations

    def direct(self, model: MacroModel) -> Array:
        return leg_time(model, 0, *self.direct_ends(model), 0.0)

    def interpolated(self, model: MacroModel) -> tuple[Array, Array, tuple[Array, Array], Array]:
        """Time, where each station's ray meets the level, its direction, and the velocity there."""

        def distance(x: Array) -> Array:
            return jnp.sqrt(square(x - self.centre) + self.height**2)

        def time_and_slope(x: Array) -> tuple[Array, Array]:
            mean, slope = self.spline(mean_slowness, x)
            return mean * distance(x), slope * distance(x) + mean * (x - self.centre) / distance(x)

        def cosine(sine: Array) -> Array:
            return jnp.sqrt(jnp.maximum(1 - square(sine), 1 - _STEEPEST**2))

        # Mean slowness along the chord varies far less across the fan than time does.
        mean_slowness = self.paths.time(model) / distance(self.paths.surface[0])
        x, z = self.stations
        below = z - self.level
        velocity = model.velocity_law(0, x, z - below / 2)[0]
        # A station off the level lies on the ray that meets the level a little to one side.
        first = time_and_slope(x)[1] * velocity
        aside = lax.stop_gradient(below * first / cosine(first))
        time, slope = time_and_slope(x + aside)
        sine = slope * velocity
        time -= dot(aside, slope) + below * cosine(sine) / velocity
        return time, x + aside, (sine, cosine(sine)), velocity


def station_box(stations: Float[Array, "*point station dim"]) -> Float[Array, "*point 2 dim"]:
    """The least and the greatest of each coordinate."""
    return jnp.stack([stations.min(axis=-2), stations.max(axis=-2)], axis=-2)


def fan_tables(
    model: MacroModel,
    points: Float[Array, "point dim"],
    layer: Int[Array, " point"],
    middle: Float[Array, "point 1 dim"],
    box: Float[Array, "point 2 dim"],
    groups: Sequence[Float[Array, "point station dim"]],
    rays: int,
) -> list[Arrivals]:
    """The arrivals at groups of stations, from fans that are traced once to their `middle`.

    The `box` is that of all groups. A `layer` of -1 stands for the one that holds the point.
    """
    fan = _traced_fan(model, points, middle, layer, rays, box)
    return [_arrivals_at(model, fan, stations) for stations in groups]


@jax.jit(static_argnums=4)
def _traced_fan(
    model: MacroModel, points: Array, middle: Array, layer: Array, rays: int, box: Array
) -> _Fan:
    layer = jnp.where(layer < 0, layer_of(model, points), layer)
    return _Fan(model, points, middle, layer, rays, box)


@jax.jit
def _arrivals_at(model: MacroModel, fan: _Fan, stations: Array) -> Arrivals:
    ends = horizontal(stations), stations[..., -1]
    return _fan_arrivals(model, eqx.tree_at(lambda own: own.stations, fan, ends))


@cache
def _interpolation_matrix(shape: tuple[int, ...]) -> Float[np.ndarray, "ray knot"]:
    """Turns values at the inner knots into the coefficients of the natural spline through them."""
    system = (4 * np.eye(shape[0]) + np.eye(shape[0], k=1) + np.eye(shape[0], k=-1)) / 6
    system[0, :3] = system[-1, -3:] = 1, -2, 1
    return reduce(np.kron, len(shape) * [np.linalg.inv(system)[:, 1:-1].T])


def _fan_times(model: MacroModel, fan: _Fan) -> Array:
    return jnp.where(fan.paths.layer == 0, fan.direct(model), fan.interpolated(model)[0])


def _fan_arrivals(model: MacroModel, fan: _Fan) -> Arrivals:
    direct = fan.paths.layer == 0
    return jax.tree.map(
        lambda a, b: jnp.where(direct if a.ndim == 2 else direct[..., None], a, b),
        _direct_arrivals(model, fan),
        _refracted_arrivals(model, fan),
    )


def _direct_arrivals(model: MacroModel, fan: _Fan) -> Arrivals:
    """Closed forms for a linear velocity field, in which the ray tube's width is 1 / stiffness."""
    leg = Leg(model, 0, *fan.direct_ends(model), 0.0)
    leaving, arriving = (lax.rsqrt(square(p[0]) + p[1] ** 2) for p in (leg.start, leg.end))
    amplitude = jnp.sqrt(leg.stiffness * leaving * arriving)
    if jnp.iscomplexobj(fan.centre):
        amplitude *= jnp.sqrt(leg.stiffness)
    direction = position(*leg.start) * leaving[..., None]
    return Arrivals(fan.direct(model), amplitude, direction, position(*leg.end))


def _refracted_arrivals(model: MacroModel, fan: _Fan) -> Arrivals:
    """Amplitudes from the energy flux in a ray tube, at constant density."""
    paths, legs = fan.paths, fan.paths.legs(model)
    px, pz = (sum(jnp.where(numbers(model.layers + 1) == paths.layer, p, 0)) for p in legs.end)
    # A layer that has pinched out at the surface leaves a ray no length, and so no direction.
    slowness = jnp.sqrt(square(px) + pz**2 + 1e-24)
    # The stereographic projection of the take-off direction is smooth out to the horizontal.
    take_off = -px / jnp.maximum(slowness + pz, 0.2 * slowness + 1e-30)

    slope = model.boundary(numbers(model.layers), paths.crossings)[1]
    above, below = (
        jnp.abs(p[1][part] - dot(slope, p[0][part])) + 1e-3 * slowness
        for p, part in ((legs.end, slice(-1)), (legs.start, slice(1, None)))
    )
    losses = reduce(
        jnp.multiply, jnp.where(paths.crossed, 2 * jnp.sqrt(above * below) / (above + below), 1)
    )

    time, x, (sine, cosine), velocity = fan.interpolated(model)
    (losses, *projection), (_, *spread) = fan.spline(jnp.stack([losses, *parts(take_off)]), x)
    take_off = join(*projection)
    scale = 2 / (1 + square(take_off))
    if len(spread) == 1:
        divergence, least = scale * spread[0], 1e-4 / fan.height
    else:
        area = dot(1j * spread[0], spread[1]) / model.velocity_law(paths.layer, *paths.point)[0]
        divergence, least = scale**2 * area, 1e-4 / fan.height**2 / velocity
    amplitude = losses * jnp.sqrt(velocity * jnp.sqrt(divergence**2 + least**2) / cosine)
    direction = position(scale * take_off, 1 - scale)
    return Arrivals(time, amplitude, direction, position(sine, -cosine) / velocity[..., None])
