"""Keeping boundaries on their reflections when velocities change (Cox 4.3.2)."""

import math
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jaxvel.analysis.horizons.finding import Horizons
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import horizontal, position, square
from jaxvel.operators import Arrivals, RayOperator
from jaxvel.operators.rays.two_point import crossings, near_base, paths_through
from jaxvel.operators.tables import tabulate
from jaxvel.redatuming.kirchhoff.depth_points import outline

_NEWTON_STEPS = 8
_CLOSE = 0.1  # knot spacings; after a step this small, the next would be negligible
_SMOOTH = 2.0  # knots over which the sideways moves of a boundary are averaged
_WIDEST = 1.2  # tangent of the steepest normal ray


def map_migrate(
    operator: RayOperator, model: MacroModel, horizons: Horizons, layer: int, *, nodes: int
) -> MacroModel:
    """Convert one time horizon to depth, through the model's velocities and shallower boundaries.

    The boundary is the envelope of the horizon's isochrons: below each knot, the depth at which
    the least excess of two-way time over the horizon's time is zero. That least value is sought
    among surface `nodes` around the knot, which over an area close in on it step by step.
    """
    model, number = jax.device_get(model), np.array(layer, np.int32)
    real, knots = model.depth.dtype, model.knots
    side = nodes if knots.rows == 1 else math.isqrt(nodes)
    pattern = np.linspace(-1, 1, side)
    pattern = pattern if knots.rows == 1 else np.add.outer(1j * pattern, pattern).ravel()

    weights = np.where(horizons.seen[layer], 1, 0.3) * (horizons.widths / knots.spacing) ** len(
        knots.shape
    )
    shape = jax.device_get(outline(model, number, np.asarray(horizons.period, real)))
    values = np.stack([horizons.times[layer], horizons.z])
    curves = knots.fit(horizons.x, values, weights=weights, smoothing=shape.stiffness / 4)
    points, centre = position(shape.points.x, shape.points.z), shape.points.x
    for step in range(_NEWTON_STEPS):
        zoom = min(max(side / 128, 0.4**step), 1)
        span = _WIDEST * zoom * (points[:, -1:] - horizons.z.min())
        around = (centre[:, None] + span * pattern).astype(centre.dtype)
        time, surface = _surface(model, curves, around)
        table = tabulate(operator, model, points, surface, layer)
        before, (points, node) = points, jax.device_get(_newton(model, number, points, time, table))
        if zoom <= side / 128 and np.abs(points - before).max() < _CLOSE * knots.spacing:
            break
        centre = centre if knots.rows == 1 else around[np.arange(len(node)), node]
    weights, stiffness = np.ones(len(points), real), np.asarray(0.01, real)
    depth = knots.fit(horizontal(points), points[:, -1], weights=weights, smoothing=stiffness)
    return with_boundary(model, number, depth)


@jax.jit
def with_boundary(
    model: MacroModel, layer: Int[Array, ""] | int, coefficients: Float[Array, " knot"]
) -> MacroModel:
    """The model with one boundary replaced, and those below it shifted by its mean change."""
    tops = model.top_coefficients
    coefficients = jnp.maximum(coefficients, tops[layer])
    number = jnp.arange(model.layers)[:, None]
    shifted = tops[1:] + jnp.where(number > layer, (coefficients - tops[layer + 1]).mean(), 0)
    return eqx.tree_at(lambda m: m.depth, model, jnp.where(number == layer, coefficients, shifted))


@jax.jit
def _surface(model: MacroModel, curves: Float[Array, "2 knot"], x: Array) -> tuple[Array, Array]:
    """The horizon's times, and the positions on the datum from which they count."""
    time, datum = model.knots.evaluate(curves, np.arange(2)[:, None, None], x)[0]
    return time, position(x, datum)


@jax.jit
def _newton(
    model: MacroModel, layer: Array, points: Array, time: Array, table: Arrivals
) -> tuple[Array, Array]:
    excess, x, depth = table.time - time / 2, horizontal(points), points[:, -1]
    node = excess.argmin(axis=1)
    cosine = -table.direction[np.arange(len(node)), node, -1]
    step = excess.min(axis=1) * model.velocity_law(layer, x, depth)[0] / jnp.maximum(cosine, 0.5)
    return position(x, jnp.maximum(depth - step, model.top_coefficients[layer])), node


class NormalRays(eqx.Module):
    """The zero-offset ray from each knot of each boundary, with its one-way time.

    Holding those times fixed makes the boundaries a differentiable function of the velocities. By
    Fermat's principle its first derivatives are those of map migration. Unlike a time horizon,
    the rays move each knot by itself, and so preserve a fault.
    """

    model: MacroModel
    emergence: Float[Array, "boundary knot dim"]
    crossings: Inexact[Array, "boundary crossed knot"]
    time: Float[Array, "boundary knot"]
    cosine: Float[Array, "boundary knot"]

    @staticmethod
    def through(
        model: MacroModel, emergence: Float[np.ndarray, "boundary knot dim"]
    ) -> "NormalRays":
        """Trace from the knots of the model's boundaries to the given surface positions."""
        ends = emergence.reshape(model.depth.size, 1, -1)
        buried = bool(near_base(np.asarray(model.depth), ends))
        model, points, layer = _knot_points(model)
        found = crossings(model, points, ends, layer, buried=buried)
        return _normal_rays(model, emergence, found)

    def follow(
        self,
        log_velocity: Float[Array, "boundary+1 knot"],
        gradient: Float[Array, " boundary+1"],
        delay: Float[Array, "boundary knot"],
    ) -> MacroModel:
        """The model with these velocities, in which each ray's two-way time grows by `delay`.

        A ray keeps its slope in time, so its reach from where it emerges grows as Σ v² Δt over the
        layers that it has crossed. Its end then moves vertically until its time is right. An error
        in the reach changes the boundary only to second order.
        """
        old, knots = self.model, self.model.knots
        old_tops, x = old.top_coefficients, knots.x
        model = replace(old, log_velocity=log_velocity, gradient=gradient)
        ratio = jnp.exp(log_velocity - old.log_velocity)[:-1]
        moment = jnp.exp(old.log_velocity[:-1]) * (
            jnp.diff(old_tops, axis=0) + 1e-3 * knots.spacing
        )
        growth = jnp.cumsum(moment * ratio**2, axis=0) / jnp.cumsum(moment, axis=0) - 1

        def place(depth: Array, inputs: tuple) -> tuple[Array, None]:
            layer, emergence, crossed, time, cosine, reach = inputs
            current = replace(model, depth=depth)
            aside, tops = growth[layer] * reach, current.top_coefficients
            # Boundaries that a ray does not cross are marked by infinity.
            along = jnp.where(jnp.isfinite(crossed), crossed - horizontal(emergence), 0)
            crossed += growth * knots.blur(along.T, _SMOOTH).T

            def moved(curves: Array, row: Array | int, by: Array) -> Array:
                there, here = knots.evaluate(curves, row, jnp.stack([x + by, x]))[0]
                return curves[row] + there - here

            def improve(z: Array, _: None) -> tuple[Array, None]:
                end = position(x + aside, z)
                path = paths_through(crossed[..., None], end, emergence[:, None], layer)
                velocity = current.velocity_law(layer, x + aside, z)[0]
                return z + (time - path.time(current)[:, 0]) * velocity / cosine, None

            # Start from the old vertical time in the layer, which is exact for flat layers.
            thickness = old_tops[layer + 1] - old_tops[layer]
            guess = moved(tops, layer, aside) + thickness * ratio[layer]
            new = moved(jax.lax.scan(jax.checkpoint(improve), guess, length=2)[0][None], 0, -aside)
            # A layer that has pinched out stays so unless it is opened on purpose.
            closed = tops[layer] + delay[layer] * jnp.exp(log_velocity[layer]) / 2
            return depth.at[layer].set(jnp.where(thickness > 0, new, closed)), None

        reach = knots.blur((x - horizontal(self.emergence)).T, _SMOOTH).T
        time = self.time + delay / 2
        inputs = jnp.arange(old.layers), self.emergence, self.crossings, time, self.cosine, reach
        return replace(model, depth=jax.lax.scan(place, old.depth, inputs)[0])


@jax.jit
def _knot_points(model: MacroModel) -> tuple[MacroModel, Array, Array]:
    """The model with its boundaries uncrossed, and every coefficient as a point in its layer."""
    depth = model.top_coefficients[1:]
    points = position(model.knots.x, depth).reshape(depth.size, -1)
    layer = jnp.repeat(jnp.arange(model.layers, dtype=jnp.int32), model.knots.count)
    return eqx.tree_at(lambda m: m.depth, model, depth), points, layer


@jax.jit
def _normal_rays(model: MacroModel, emergence: Array, found: Array) -> NormalRays:
    _, points, layer = _knot_points(model)
    paths = paths_through(found, points, emergence.reshape(len(points), 1, -1), layer)
    x, z = (v[layer, np.arange(len(layer)), 0] for v in paths.ends(model)[0])
    drop = points[:, -1] - z
    cosine = jnp.clip(drop / jnp.sqrt(square(horizontal(points) - x) + drop**2 + 1e-20), 0.5, 1)
    cosine = jnp.where(drop > 0.1 * model.knots.spacing, cosine, 1)
    by_boundary = found.reshape(-1, *model.depth.shape).swapaxes(0, 1)
    time, cosine = (v.reshape(model.depth.shape) for v in (paths.time(model), cosine))
    return NormalRays(model, emergence, by_boundary, time, cosine)
