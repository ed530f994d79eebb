"""The ray operator: a fan of rays from each depth point, interpolated to the stations."""

from functools import cache

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxvel.model import Knots, MacroModel
from jaxvel.operators.base import AbstractOperator, Arrivals
from jaxvel.operators.paths import Paths, leg_time, trace

_REACH = 2.4  # a fan spans sinh(2.4) = 5.5 times its height to each side, or 80 degrees
_STEEPEST = 0.99  # sine of the widest emergence angle


def fan_positions(
    points: Float[Array, "point dim"], level: Float[Array, "#point 1"], rays: int
) -> tuple[Float[Array, "point ray"], Float[Array, "point 1"]]:
    """Where a fan from each point meets the depth `level`, densest overhead; and its height."""
    height = jnp.maximum(points[:, -1:] - level, 1e-3 * jnp.abs(points[:, -1:]) + 1e-9)
    spread = jnp.sinh(jnp.linspace(-_REACH, _REACH, rays, dtype=points.dtype))
    return points[:, :1] + height * spread, height


class RayOperator(AbstractOperator):
    """First transmitted arrivals by Fermat's principle, with spreading and transmission.

    Stations lie in the top layer, at any elevations. The cost is that of `rays` two-point rays for
    each depth point, however many stations there are. Within the top layer rays are direct.

    Attributes:
        rays: Rays in each fan. Raise it where the overburden changes within a tenth of the depth.
    """

    rays: int = eqx.field(static=True, default=49, kw_only=True)

    def traveltimes(
        self,
        model: MacroModel,
        points: Float[Array, "point dim"],
        stations: Float[Array, "*#point station dim"],
        layer: Int[Array, "*#point"] | None = None,
    ) -> Float[Array, "point station"]:
        fan = _Fan(model, points, stations, layer, self.rays)
        return jnp.where(fan.paths.layer == 0, fan.direct(model), fan.interpolated(model)[0])

    def arrivals(
        self,
        model: MacroModel,
        points: Float[Array, "point dim"],
        stations: Float[Array, "*#point station dim"],
        layer: Int[Array, "*#point"] | None = None,
    ) -> Arrivals:
        fan = _Fan(model, points, stations, layer, self.rays)
        direct = fan.paths.layer == 0
        return jax.tree.map(
            lambda a, b: jnp.where(direct if a.ndim == 2 else direct[..., None], a, b),
            _direct_arrivals(model, fan),
            _refracted_arrivals(model, fan),
        )


class _Fan(eqx.Module):
    """Rays from each point to the stations' mean level, and splines across those rays."""

    paths: Paths
    stations: tuple[Float[Array, "point station"], Float[Array, "point station"]]
    centre: Float[Array, "point 1"]
    level: Float[Array, "point 1"]
    height: Float[Array, "point 1"]

    def __init__(
        self, model: MacroModel, points: Array, stations: Array, layer: Array | None, rays: int
    ):
        count = len(points)
        stations = jnp.broadcast_to(stations, (count, *stations.shape[-2:]))
        layer = model.layer_at(points) if layer is None else jnp.broadcast_to(layer, (count,))
        self.stations = stations[..., 0], stations[..., -1]
        self.level = lax.stop_gradient(self.stations[1].mean(axis=1, keepdims=True))
        self.centre = lax.stop_gradient(points[:, :1])
        x, self.height = fan_positions(lax.stop_gradient(points), self.level, rays)
        self.paths = trace(model, points, layer, (x, jnp.broadcast_to(self.level, x.shape)), x)

    def spline(self, values: Float[Array, "point ray"], x: Array) -> tuple[Array, Array]:
        """Values known on the rays, and their x derivative, at `x` on the fan's level."""
        count, rays = values.shape
        tangent = (x - self.centre) / self.height
        secant = jnp.sqrt(1 + tangent**2)
        knots = Knots.spanning(-_REACH, _REACH, rays + 2)
        interpolating = jnp.asarray(_interpolation_matrix(rays), values.dtype)
        coefficients = jnp.matmul(values, interpolating, precision="highest")
        along = jnp.sign(tangent) * jnp.log(jnp.abs(tangent) + secant)
        value, slope, _ = knots.evaluate(coefficients, jnp.arange(count)[:, None], along)
        return value, slope / (secant * self.height)

    def direct(self, model: MacroModel) -> Array:
        return leg_time(model, 0, self.stations, self.paths.point, 1e-6 * self.height)

    def interpolated(self, model: MacroModel) -> tuple[Array, Array, Array, Array]:
        """Time, and the x on the level, sine and velocity at which each station's ray emerges."""

        def distance(x: Array) -> Array:
            return jnp.sqrt((x - self.centre) ** 2 + self.height**2)

        def time_and_slope(x: Array) -> tuple[Array, Array]:
            mean, slope = self.spline(mean_slowness, x)
            return mean * distance(x), slope * distance(x) + mean * (x - self.centre) / distance(x)

        # Mean slowness along the chord varies far less across the fan than time does.
        mean_slowness = self.paths.time(model) / distance(self.paths.surface[0])
        x, z = self.stations
        below = z - self.level
        velocity = model.velocity_law(0, x, z - below / 2)[0]
        # A station off the level lies on the ray that meets the level a little to one side.
        first = jnp.clip(time_and_slope(x)[1] * velocity, -_STEEPEST, _STEEPEST)
        aside = lax.stop_gradient(below * first / jnp.sqrt(1 - first**2))
        time, slope = time_and_slope(x + aside)
        sine = jnp.clip(slope * velocity, -_STEEPEST, _STEEPEST)
        time -= aside * slope + below * jnp.sqrt(1 - sine**2) / velocity
        return time, x + aside, sine, velocity


@cache
def _interpolation_matrix(count: int) -> Float[np.ndarray, "count count+2"]:
    """Turns values at the inner knots into the coefficients of the natural spline through them."""
    system = sum(np.eye(count + 2, k=k) * w for k, w in ((-1, 1 / 6), (0, 4 / 6), (1, 1 / 6)))
    system[0, :3] = system[-1, -3:] = 1, -2, 1
    return np.linalg.inv(system)[:, 1:-1].T


def _direct_arrivals(model: MacroModel, fan: _Fan) -> Arrivals:
    """Closed forms for a linear velocity field of gradient G: amplitude² = G / sinh(G time)."""
    point = tuple(jnp.broadcast_to(v, fan.stations[0].shape) for v in fan.paths.point)
    time, pull_back = jax.vjp(
        lambda a, b: leg_time(model, 0, a, b, 1e-6 * fan.height), fan.stations, point
    )
    at_station, at_point = (jnp.stack(p, axis=-1) for p in pull_back(jnp.ones_like(time)))
    velocity, across, down = model.velocity_law(0, *fan.paths.point)
    turn = (across**2 + down**2) * time**2
    amplitude = lax.rsqrt(time * (1 + turn / 6 + turn**2 / 120))
    return Arrivals(time, amplitude, -at_point * velocity[..., None], at_station)


def _refracted_arrivals(model: MacroModel, fan: _Fan) -> Arrivals:
    """Amplitudes from the energy flux in a ray tube, at constant density."""
    paths = fan.paths.with_implicit_derivatives(model)
    top, bottom = jax.grad(lambda ends: paths.time_along(model, *ends).sum())(paths.legs(model))
    own_leg = jnp.arange(model.layers + 1)[:, None, None] == paths.layer
    take_off = jnp.arctan2(
        *(sign * (p * own_leg).sum(0) for sign, p in zip((-1, 1), bottom, strict=True))
    )

    slope = model.boundary(jnp.arange(model.layers)[:, None, None], paths.crossings)[1]
    normal_slowness = (
        bottom[1][:-1] - slope * bottom[0][:-1],
        top[1][1:] - slope * top[0][1:],
    )
    above, below = (jnp.abs(p) + 1e-3 / jnp.exp(model.log_velocity.max()) for p in normal_slowness)
    losses = jnp.where(paths.crossed, 2 * jnp.sqrt(above * below) / (above + below), 1)

    time, x, sine, velocity = fan.interpolated(model)
    angle, divergence = fan.spline(take_off, x)
    cosine = jnp.sqrt(1 - sine**2)
    width = jnp.sqrt(divergence**2 + (1e-4 / fan.height) ** 2)
    amplitude = jnp.sqrt(velocity * width / cosine) * fan.spline(losses.prod(axis=0), x)[0]
    return Arrivals(
        time,
        amplitude,
        jnp.stack([jnp.sin(angle), -jnp.cos(angle)], axis=-1),
        jnp.stack([sine, -cosine], axis=-1) / velocity[..., None],
    )
