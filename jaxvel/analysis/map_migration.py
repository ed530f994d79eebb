"""Keeping boundaries on their reflections when velocities change (Cox 4.3.2)."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxvel.analysis.horizons import Horizons
from jaxvel.model import MacroModel
from jaxvel.operators import AbstractOperator, Arrivals
from jaxvel.operators.paths import Paths, trace
from jaxvel.operators.tables import padded_stations, tabulate
from jaxvel.redatuming.outline import Outline, outline

_NEWTON_STEPS = 4


def map_migrate(
    operator: AbstractOperator, model: MacroModel, horizons: Horizons, layer: int, *, stations: int
) -> MacroModel:
    """Convert one time horizon to depth, through the model's velocities and shallower boundaries.

    The boundary is the envelope of the horizon's isochrons: below each knot, the depth at which
    the least excess of two-way time over the horizon's time is zero. Deeper boundaries shift with
    this one. The horizon is sampled as finely as a table for that many `stations` allows.
    """
    knots, x = model.knots, np.asarray(model.knots.x)
    weights = (
        np.where(horizons.seen[layer], 1, 0.3) * np.gradient(horizons.x) / float(knots.spacing)
    )
    stiffness = np.asarray(outline(model, layer, horizons.period).resolution) ** 4 / 8
    smooth = knots.fit(horizons.x, horizons.times[layer], weights=weights, smoothing=stiffness)
    along = np.linspace(x[0], x[-1], padded_stations(stations))
    surface = np.stack([along, np.interp(along, horizons.x, horizons.z)], axis=-1)
    time, depth = _first_guess(model, layer, smooth, surface)
    for _ in range(_NEWTON_STEPS):
        points = np.stack([x, np.asarray(depth)], axis=-1)
        depth = _newton(
            model, layer, depth, time, tabulate(operator, model, points, surface, layer)
        )
    return with_boundary(model, layer, knots.fit(x, depth, smoothing=0.01))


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
def _first_guess(
    model: MacroModel, layer: Array, horizon: Array, surface: Array
) -> tuple[Array, Array]:
    """The horizon's times at the surface nodes, and its depths at the knots by vertical rays."""
    x = model.knots.x
    time, at_knots = (model.knots.evaluate(horizon[None], 0, v)[0] for v in (surface[:, 0], x))
    above = jnp.pad(model.vertical_integrals(x)[0], ((1, 0), (0, 0)))[layer]
    velocity, top = model.top_velocities(x), model.top_coefficients[layer]
    buried = 2 * jnp.interp(x, surface[:, 0], surface[:, 1]) / velocity[0]
    own = jnp.maximum(at_knots + buried - above, 0) / 2
    return time, top + velocity[layer] * own * (1 + model.gradient[layer] * own / 2)


@jax.jit
def _newton(model: MacroModel, layer: Array, depth: Array, time: Array, table: Arrivals) -> Array:
    excess = table.time - time / 2
    node = excess.argmin(axis=1, keepdims=True)
    cosine = -jnp.take_along_axis(table.direction[..., -1], node, axis=1)[:, 0]
    velocity = model.velocity_law(layer, model.knots.x, depth)[0]
    step = excess.min(axis=1) * velocity / jnp.maximum(cosine, 0.5)
    return jnp.maximum(depth - step, model.top_coefficients[layer])


class NormalRays(eqx.Module):
    """The zero-offset ray from each knot of each boundary, with its time.

    Holding those times fixed makes the boundaries a differentiable function of the velocities. By
    Fermat's principle its first derivatives are those of map migration. Unlike a time horizon,
    the rays move each knot by itself, and so preserve a fault.
    """

    model: MacroModel
    paths: Paths
    time: Float[Array, "boundary knot"]

    @staticmethod
    @jax.jit
    def through(model: MacroModel, emergence: Float[Array, "boundary knot dim"]) -> "NormalRays":
        """Trace from the knots of the model's boundaries to the given surface positions."""
        depth = model.top_coefficients[1:]
        points = jnp.stack([jnp.broadcast_to(model.knots.x, depth.shape), depth], -1).reshape(-1, 2)
        surface = emergence.reshape(-1, 2)
        layer = jnp.repeat(jnp.arange(model.layers, dtype=jnp.int32), model.knots.count)
        paths = trace(model, points, layer, (surface[:, :1], surface[:, 1:]), None)
        time = paths.time(model).reshape(depth.shape)
        by_boundary = jax.tree.map(
            lambda v: jnp.moveaxis(v.reshape(*v.shape[:-2], *depth.shape, 1), -3, 0), paths
        )
        return NormalRays(eqx.tree_at(lambda m: m.depth, model, depth), by_boundary, time)

    def follow(
        self,
        log_velocity: Float[Array, "boundary+1 knot"],
        gradient: Float[Array, " boundary+1"],
        delay: Float[Array, "boundary knot"],
    ) -> MacroModel:
        """The model with these velocities, in which each ray's two-way time grows by `delay`."""
        old, x = self.model, self.model.knots.x
        old_tops = old.top_coefficients
        model = MacroModel(old.knots, old.depth, log_velocity, gradient)

        def place(depth: Array, inputs: tuple) -> tuple[Array, None]:
            layer, paths, time = inputs
            current = eqx.tree_at(lambda m: m.depth, model, depth)
            # Start from the old vertical time in the layer, which is exact for flat layers.
            ratio = jnp.exp(log_velocity[layer] - old.log_velocity[layer])
            top = current.top_coefficients[layer]
            guess = top + (old_tops[layer + 1] - old_tops[layer]) * ratio
            moved = eqx.tree_at(lambda p: p.point[1], paths, guess[:, None])
            (x0, z0), _ = paths.ends(old)
            run, drop = x - x0[layer, :, 0], old_tops[layer + 1] - z0[layer, :, 0]
            cosine = jnp.clip(drop / jnp.sqrt(run**2 + drop**2 + 1e-20), 0.5, 1)
            cosine = jnp.where(drop > 0.1 * old.knots.spacing, cosine, 1)
            velocity = current.velocity_law(layer, x, guess)[0]
            new = guess + (time - moved.time(current)[:, 0]) * velocity / cosine
            # A layer that has pinched out stays so unless it is opened on purpose.
            closed = top + delay[layer] * velocity / 2
            return depth.at[layer].set(
                jnp.where(old_tops[layer + 1] > old_tops[layer], new, closed)
            ), None

        inputs = jnp.arange(old.layers), self.paths, self.time + delay / 2
        return eqx.tree_at(lambda m: m.depth, model, jax.lax.scan(place, old.depth, inputs)[0])


@jax.jit
def emergence_points(
    shape: Outline, table: Arrivals, stations: Float[Array, "station dim"]
) -> Float[Array, "knot dim"]:
    """The station that each knot's normal ray comes closest to, from that boundary's table."""
    miss = table.direction[..., 0] + shape.slope[:, None] * table.direction[..., -1]
    return stations[jnp.abs(miss).argmin(axis=1)]
