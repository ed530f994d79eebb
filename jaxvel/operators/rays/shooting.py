"""Rays shot upward from depth points, through every boundary above them."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxvel.model import MacroModel
from jaxvel.survey.signals import ramp

_MARCH = 16  # steps in the search for a leg's first crossing
_STEPS = 3  # Runge-Kutta steps in a leg
_FIELD_STEPS = 24  # where it crosses a field; the search then takes twice as many
_GRAZING = 0.15  # cosine to a boundary's normal below which a ray fades out

_State = Float[Array, "6 point ray"]  # x, z, the direction's two components, time, ∫ v ds


class Emergence(eqx.Module):
    """Where and how the rays of each fan reach the level of the stations.

    Attributes:
        x: Position, m.
        time: Traveltime, s.
        slowness: Its gradient, as x and z components, s/m.
        spreading: The integral of velocity along the ray, m²/s.
        transmission: The product of the flux-normalised transmission coefficients. It fades to 0
            for rays that graze a boundary, are reflected totally or never come up.
        caustics: How many caustics the ray has touched.
    """

    x: Float[Array, "point ray"]
    time: Float[Array, "point ray"]
    slowness: Float[Array, "2 point ray"]
    spreading: Float[Array, "point ray"]
    transmission: Float[Array, "point ray"]
    caustics: Int[Array, "point ray"]


def shoot(
    model: MacroModel,
    points: Float[Array, "point 2"],
    layer: Int[Array, " point"],
    angles: Float[Array, " ray"],
    level: Float[Array, ""],
) -> Emergence:
    """Trace a fan at rising `angles` from the upward vertical (radians) to the depth `level`."""
    zero = jnp.zeros((len(points), len(angles)), points.dtype)
    start = points[:, :1], points[:, 1:], jnp.sin(angles), -jnp.cos(angles), 0, 0
    tops = model.top_coefficients.at[0].set(level)

    def cross(carry: tuple, number: Array) -> tuple:
        state, transmission, caustics = carry
        end, found = _leg(model, tops, number, state)
        x, z, ux, uz, time, spreading = end
        slope = model.knots.evaluate(tops, number, x)[1]
        norm = lax.rsqrt(1 + slope**2)
        sine, cosine = (ux + slope * uz) * norm, (slope * ux - uz) * norm
        below, above = (
            model.velocity_law(k, x, z)[0] for k in (number, jnp.maximum(number - 1, 0))
        )
        sine *= above / below
        cosines = jnp.maximum(cosine, 1e-3), jnp.sqrt(jnp.maximum(1 - sine**2, 1e-6))
        incident, refracted = cosines[0] / below, cosines[1] / above
        factor = 2 * jnp.sqrt(incident * refracted) / (incident + refracted)
        factor *= found * ramp(2 * jnp.minimum(*cosines) / _GRAZING - 1)
        sine = jnp.clip(sine, -1, 1)
        turned = (sine + slope * cosines[1]) * norm, (slope * sine - cosines[1]) * norm
        # Neighbouring rays change places at each caustic.
        caustic = (jnp.asarray(jnp.gradient(x, axis=1)) < 0) != (caustics % 2 == 1)
        new = jnp.stack([x, z, *turned, time, spreading]), transmission * factor, caustics + caustic
        inside = number <= layer[:, None]
        return tuple(jnp.where(inside, a, b) for a, b in zip(new, carry, strict=True))

    def step(carry: tuple, number: Array) -> tuple[tuple, None]:
        return lax.cond(number <= layer.max(), cross, lambda c, _: c, carry, number), None

    first = jnp.stack([zero + v for v in start]), zero + 1, zero.astype(jnp.int32)
    numbers = jnp.arange(model.layers + 1, dtype=jnp.int32)
    (state, transmission, caustics), _ = lax.scan(step, first, numbers, reverse=True)
    slowness = state[2:4] / model.velocity_law(0, state[0], state[1])[0]
    return Emergence(state[0], state[4], slowness, state[5], transmission, caustics)


def _rates(model: MacroModel, layer: Array, state: _State) -> _State:
    """The ray equations, by arc length."""
    x, z, ux, uz, _, _ = state
    velocity, across, down = model.velocity_law(layer, x, z)
    turn = (across * uz - down * ux) / velocity
    return jnp.stack([ux, uz, -turn * uz, turn * ux, 1 / velocity, velocity])


def _advance(model: MacroModel, layer: Array, state: _State, length: Array) -> _State:
    """The classical Runge-Kutta rule. Its stages are a loop, which compiles four times faster."""
    steps = _STEPS if model.field is None else _FIELD_STEPS
    h = length / steps
    stages = jnp.asarray([[0, 1 / 6], [0.5, 1 / 3], [0.5, 1 / 3], [1, 1 / 6]], state.dtype)

    def step(state: Array, _: None) -> tuple[Array, None]:
        def stage(carry: tuple, factors: Array) -> tuple[tuple, None]:
            rates = _rates(model, layer, state + factors[0] * h * carry[0])
            return (rates, carry[1] + factors[1] * h * rates), None

        return lax.scan(stage, (jnp.zeros_like(state), state), stages)[0][1], None

    return lax.scan(step, state, length=steps)[0]


def _leg(model: MacroModel, tops: Array, layer: Array, state: _State) -> tuple[_State, Array]:
    """The state at the top of `layer`, and whether the ray gets there."""

    def shortfall(model: MacroModel, tops: Array, state: Array) -> Array:
        depth, slope, _ = model.knots.evaluate(tops, layer, state[0])
        return (state[1] - depth) / jnp.maximum(slope * state[2] - state[3], _GRAZING / 4)

    fixed, fixed_tops, start = lax.stop_gradient((model, tops, state))
    rise = jnp.maximum(start[1] - fixed_tops[layer].min(), 0) + 1e-3 * fixed.knots.spacing
    steps = _MARCH if model.field is None else 2 * _FIELD_STEPS
    h = 1.5 * rise / jnp.maximum(-start[3], _GRAZING / 2) / steps

    def march(_: int, carry: tuple) -> tuple:
        here, gap, length, found = carry
        ahead = here + h * _rates(fixed, layer, here + h / 2 * _rates(fixed, layer, here))
        next_gap = ahead[1] - fixed.knots.evaluate(fixed_tops, layer, ahead[0])[0]
        share = jnp.where(next_gap < 0, jnp.clip(gap / (gap - next_gap + 1e-30), 0, 1), 1)
        return ahead, next_gap, length + jnp.where(found, 0, h * share), found | (next_gap < 0)

    gap = start[1] - fixed.knots.evaluate(fixed_tops, layer, start[0])[0]
    *_, length, found = lax.fori_loop(0, steps, march, (start, gap, 0 * h, h < 0))

    def refine(_: int, length: Array) -> Array:
        end = _advance(fixed, layer, start, length)
        return length + jnp.clip(shortfall(fixed, fixed_tops, end), -h, h)

    # One more Newton step, not held fixed, carries the derivative of the leg's length.
    end = _advance(model, layer, state, lax.fori_loop(0, 2, refine, length))
    end += shortfall(model, tops, end) * _rates(model, layer, end)
    return jnp.where(found, end, start), found
