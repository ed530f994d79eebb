"""Rays shot upward from depth points, through every boundary above them."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jaxvel.model import MacroModel
from jaxvel.model.horizontal import dot, horizontal, position, square
from jaxvel.survey.signals import ramp

_MARCH = 16  # steps in the search for a leg's first crossing
_STEPS = 3  # Runge-Kutta steps in a leg
_FIELD_STEPS = 24  # where it crosses a field; the search then takes twice as many
_GRAZING = 0.15  # cosine to a boundary's normal below which a ray fades out

_State = Inexact[Array, "6 point ray"]  # x, z, the direction's two components, time, ∫ v ds


class Emergence(eqx.Module):
    """Where and how the rays of each fan reach the level of the stations.

    Attributes:
        x: Position, m.
        time: Traveltime, s.
        slowness: Its gradient, s/m.
        spreading: The integral of velocity along the ray, m²/s.
        transmission: The product of the flux-normalised transmission coefficients. It fades to 0
            for rays that graze a boundary, are reflected totally or never come up.
        caustics: How many caustics the ray has touched; counted on a line only.
    """

    x: Inexact[Array, "point ray"]
    time: Float[Array, "point ray"]
    slowness: Float[Array, "point ray dim"]
    spreading: Float[Array, "point ray"]
    transmission: Float[Array, "point ray"]
    caustics: Int[Array, "point ray"]


def shoot(
    model: MacroModel,
    points: Float[Array, "point dim"],
    layer: Int[Array, " point"],
    angles: Inexact[Array, " ray"],
    level: Float[Array, ""],
) -> Emergence:
    """Trace a fan at `angles` from the upward vertical (radians) to the depth `level`.

    On a line the angles rise. Over an area each is a complex number, whose phase is its azimuth.
    """
    zero = jnp.zeros((len(points), len(angles)), angles.dtype)
    size = jnp.abs(angles)
    heading = angles * jnp.sinc(size / jnp.pi), -jnp.cos(size)
    start = horizontal(points)[:, None], points[:, -1:], *heading, 0, 0
    tops = model.top_coefficients.at[0].set(level)

    def cross(carry: tuple, number: Array) -> tuple:
        state, transmission, caustics = carry
        end, found = _leg(model, tops, number, state)
        x, z, ux, uz, time, spreading = _unpacked(end)
        slope = model.knots.evaluate(tops, number, x)[1]
        norm = lax.rsqrt(1 + square(slope))
        cosine = (dot(slope, ux) - uz) * norm
        below, above = (
            model.velocity_law(k, x, z)[0] for k in (number, jnp.maximum(number - 1, 0))
        )
        # Snell's law scales the part of the direction that lies along the boundary.
        sine_squared = (1 - cosine**2) * (above / below) ** 2
        scale = above / below * lax.rsqrt(jnp.maximum(sine_squared, 1))
        cosines = jnp.maximum(cosine, 1e-3), jnp.sqrt(jnp.maximum(1 - sine_squared, 1e-6))
        incident, refracted = cosines[0] / below, cosines[1] / above
        factor = 2 * jnp.sqrt(incident * refracted) / (incident + refracted)
        factor *= found * ramp(2 * jnp.minimum(*cosines) / _GRAZING - 1)
        normal = (cosines[1] - scale * cosine) * norm
        turned = scale * ux + normal * slope, scale * uz - normal
        if not jnp.iscomplexobj(x):  # neighbouring rays change places at each caustic
            caustics += (jnp.asarray(jnp.gradient(x, axis=1)) < 0) != (caustics % 2 == 1)
        new = jnp.stack([x, z, *turned, time, spreading]), transmission * factor, caustics
        inside = number <= layer[:, None]
        return tuple(jnp.where(inside, a, b) for a, b in zip(new, carry, strict=True))

    def step(carry: tuple, number: Array) -> tuple[tuple, None]:
        return lax.cond(number <= layer.max(), cross, lambda c, _: c, carry, number), None

    first = jnp.stack([zero + v for v in start]), zero.real + 1, zero.real.astype(jnp.int32)
    numbers = jnp.arange(model.layers + 1, dtype=jnp.int32)
    (state, transmission, caustics), _ = lax.scan(step, first, numbers, reverse=True)
    x, z, ux, uz, time, spreading = _unpacked(state)
    slowness = position(ux, uz) / model.velocity_law(0, x, z)[0][..., None]
    return Emergence(x, time, slowness, spreading, transmission, caustics)


def _unpacked(state: _State) -> tuple[Array, ...]:
    return state[0], state[1].real, state[2], *state[3:].real


def _rates(model: MacroModel, layer: Array, state: _State) -> _State:
    """The ray equations, by arc length."""
    x, z, ux, uz, _, _ = _unpacked(state)
    velocity, across, down = model.velocity_law(layer, x, z)
    along, size = dot(across, ux) + down * uz, square(ux) + uz**2
    turn = (along * ux - size * across) / velocity, (along * uz - size * down) / velocity
    return jnp.stack([ux, uz, *turn, 1 / velocity, velocity])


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
        x, z, ux, uz, *_ = _unpacked(state)
        depth, slope, _ = model.knots.evaluate(tops, layer, x)
        return (z - depth) / jnp.maximum(dot(slope, ux) - uz, _GRAZING / 4)

    fixed, fixed_tops, start = lax.stop_gradient((model, tops, state))
    rise = jnp.maximum(start[1].real - fixed_tops[layer].min(), 0) + 1e-3 * fixed.knots.spacing
    steps = _MARCH if model.field is None else 2 * _FIELD_STEPS
    h = 1.5 * rise / jnp.maximum(-start[3].real, _GRAZING / 2) / steps

    def march(_: int, carry: tuple) -> tuple:
        here, gap, length, found = carry
        ahead = here + h * _rates(fixed, layer, here + h / 2 * _rates(fixed, layer, here))
        next_gap = ahead[1].real - fixed.knots.evaluate(fixed_tops, layer, ahead[0])[0]
        share = jnp.where(next_gap < 0, jnp.clip(gap / (gap - next_gap + 1e-30), 0, 1), 1)
        return ahead, next_gap, length + jnp.where(found, 0, h * share), found | (next_gap < 0)

    gap = start[1].real - fixed.knots.evaluate(fixed_tops, layer, start[0])[0]
    *_, length, found = lax.fori_loop(0, steps, march, (start, gap, 0 * h, h < 0))

    def refine(_: int, length: Array) -> Array:
        end = _advance(fixed, layer, start, length)
        return length + jnp.clip(shortfall(fixed, fixed_tops, end), -h, h)

    # One more Newton step, not held fixed, carries the derivative of the leg's length.
    end = _advance(model, layer, state, lax.fori_loop(0, 2, refine, length))
    end += shortfall(model, tops, end) * _rates(model, layer, end)
    return jnp.where(found, end, start), found
