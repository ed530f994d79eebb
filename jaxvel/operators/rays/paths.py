"""Two-point rays by Fermat's principle.

A path runs from its upper end down to its lower one, and crosses each boundary between them once.
Its unknowns are the horizontal positions of those crossings. The other boundaries are folded onto
the nearer end, so that all paths have the same shape and one compiled program serves all.
"""

from dataclasses import replace
from functools import reduce

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from jaxvel.model import MacroModel
from jaxvel.model.horizontal import dot, horizontal, parts, square

_GAUSS = np.array([0.5 - 12**-0.5, 0.5 + 12**-0.5])
_ROUNDING = 1e-4  # of the path's length; smooths the kink in a leg that a pinch-out closes
_NEWTON_STEPS = 6
_FIELD_NODES = 24  # of the quadrature along a chord through a field

Point = tuple[Array, Array]  # the horizontal part (see model.horizontal) and the vertical one


@jax.jit
def leg_time(
    model: MacroModel,
    layer: Int[ArrayLike, "*#shape"],
    start: Point,
    end: Point,
    rounding: Float[ArrayLike, "*#shape"],
) -> Float[Array, "*shape"]:
    """Time along the curved ray between two points in one layer, s.

    In a linear velocity field of gradient G the time is (2/G) asinh(G d / (2 sqrt(v1 v2))), and the
    time along the chord is the same with G's component along the chord. The chord's time comes from
    quadrature of the actual law, and is scaled by the ratio of those two. In a layer's own field
    that holds while the ray strays from the chord by less than the size of the field's features.
    """
    dx, dz = end[0] - start[0], end[1] - start[1]
    squared = square(dx) + dz**2 + jnp.square(rounding)
    if model.field is not None:
        slowness, across, down = _along_chord(model, layer, start, (dx, dz))
        rise = dot(across, dx) + down * dz
        scale = 1 / jnp.maximum(4 / slowness**2 - rise**2 / 3, slowness**-2)
        steepness = square(across) + down**2
        ray, chord = (_asinh_ratio(v * scale) for v in (steepness * squared, rise**2))
        return jnp.sqrt(squared) * slowness * ray[0] * chord[1] / (ray[1] * chord[0])
    nodes = _GAUSS.astype(dz.dtype).reshape(2, *max(squared.ndim, jnp.ndim(layer)) * [1])
    (v1, v2), across, down = model.velocity_law(layer, start[0] + nodes * dx, start[1] + nodes * dz)
    across = (across[0] + across[1]) / 2
    rise = dot(across, dx) + down * dz
    scale = 1 / jnp.maximum(4 * v1 * v2 - 2 * rise**2 / 3, v1 * v2)
    ray = _asinh_ratio((square(across) + down**2) * squared * scale)
    chord = _asinh_ratio(rise**2 * scale)
    return jnp.sqrt(squared) * (v1 + v2) * ray[0] * chord[1] / (2 * v1 * v2 * ray[1] * chord[0])


def _along_chord(model: MacroModel, layer: ArrayLike, start: Point, chord: Point) -> tuple:
    """The mean slowness, and the velocity's gradient weighted by how far it makes a ray sag."""

    def add(total: tuple, node: Array) -> tuple[tuple, None]:
        u, weight = node
        velocity, *slopes = model.velocity_law(
            layer, start[0] + u * chord[0], start[1] + u * chord[1]
        )
        terms = 1 / velocity, *(6 * u * (1 - u) * slope for slope in slopes)
        return jax.tree.map(lambda a, b: a + weight * b, total, terms), None

    nodes, weights = np.polynomial.legendre.leggauss(_FIELD_NODES)
    zero = jnp.zeros(jnp.broadcast_shapes(*map(jnp.shape, (layer, *chord))), chord[1].dtype)
    rule = np.stack([nodes + 1, weights], axis=1).astype(zero.dtype) / 2
    return lax.scan(jax.checkpoint(add), (zero, zero.astype(chord[0].dtype), zero), rule)[0]


def _asinh_ratio(y: Array) -> tuple[Array, Array]:
    """Numerator and denominator of the Padé approximant to asinh(sqrt(y)) / sqrt(y)."""
    return 1 + y * (1709 / 2196 + y * 69049 / 922320), 1 + y * (2075 / 2196 + y * 1075 / 6832)


class Leg(eqx.Module):
    """The circular ray between two points, in the linear field that fits the law at its middle.

    Attributes:
        time: Traveltime, s.
        start: Slowness vector where the ray sets out, s/m.
        end: Slowness vector where it arrives, s/m.
        chord: Unit vector from start to end.
        stiffness: Second derivative of the time for an end moved across the chord, s/m².
    """

    time: Float[Array, "*shape"]
    start: Point
    end: Point
    chord: Point
    stiffness: Float[Array, "*shape"]

    def __init__(
        self, model: MacroModel, layer: ArrayLike, start: Point, end: Point, rounding: ArrayLike
    ) -> None:
        dx, dz = end[0] - start[0], end[1] - start[1]
        squared = square(dx) + dz**2 + jnp.square(rounding)
        middle, across, down = model.velocity_law(layer, start[0] + dx / 2, start[1] + dz / 2)
        rise = jnp.clip(dot(across, dx) + down * dz, -middle, middle)
        first, last = 1 / (middle - rise / 2), 1 / (middle + rise / 2)
        curve = (square(across) + down**2) * squared * first * last / 4
        straight = jnp.sqrt(squared * first * last)
        self.time = straight * jnp.divide(*_asinh_ratio(curve))
        self.stiffness = first * last / (straight * jnp.sqrt(1 + curve))
        self.start, self.end = (
            (self.stiffness * (dx + sag * across), self.stiffness * (dz + sag * down))
            for sag in (squared * first / 2, -squared * last / 2)
        )
        self.chord = dx * lax.rsqrt(squared), dz * lax.rsqrt(squared)


class Paths(eqx.Module):
    """Ray paths with their horizontal positions fixed.

    Time is stationary in the crossings, so `time` has the true first derivatives with respect to
    the model and to both ends, although the crossings stay put.

    Attributes:
        surface: The upper ends.
        crossings: The horizontal position at which each path crosses each boundary.
        point: The lower ends.
        layer: The layer of each lower end.
        top: The layer of each upper end, or None if all lie in the top layer.
    """

    surface: tuple[Inexact[Array, "point ray"], Float[Array, "point ray"]]
    crossings: Inexact[Array, "boundary point ray"]
    point: tuple[Inexact[Array, "point #ray"], Float[Array, "point #ray"]]
    layer: Int[Array, "point #ray"]
    top: Int[Array, "point ray"] | None = None

    @property
    def crossed(self) -> Bool[Array, "boundary point #ray"]:
        """Whether each boundary lies on the way."""
        return self.travelled[:-1] & self.travelled[1:]

    @property
    def travelled(self) -> Bool[Array, "leg point #ray"]:
        """Whether each layer lies on the way."""
        leg = numbers(len(self.crossings) + 1)
        return self.layer >= leg if self.top is None else (self.layer >= leg) & (self.top <= leg)

    @property
    def rounding(self) -> Float[Array, "point ray"]:
        """The length below which a leg's length is rounded off, m."""
        apart = *parts(self.surface[0] - self.point[0]), self.surface[1] - self.point[1]
        return lax.stop_gradient(_ROUNDING * reduce(jnp.add, map(jnp.abs, apart))) + 1e-12

    def ends(self, model: MacroModel) -> tuple[Point, Point]:
        """The upper and lower end of each layer's leg, shaped [leg, point, ray]."""
        boundary = numbers(model.layers)

        def nodes(top: Array, inner: Array, bottom: Array) -> Array:
            inner = jnp.where(self.layer > boundary, inner, bottom)
            inner = inner if self.top is None else jnp.where(self.top > boundary, top, inner)
            return jnp.concatenate([top[None], inner, jnp.broadcast_to(bottom, top.shape)[None]])

        depth = model.boundary(boundary, self.crossings)[0]
        x, z = map(nodes, self.surface, (self.crossings, depth), self.point)
        return (x[:-1], z[:-1]), (x[1:], z[1:])

    @jax.jit
    def legs(self, model: MacroModel) -> Leg:
        """Each layer's leg, travelled downward."""
        return Leg(model, numbers(model.layers + 1), *self.ends(model), self.rounding)

    def time(self, model: MacroModel) -> Float[Array, "point ray"]:
        """One-way traveltime, s."""
        return self.total(
            leg_time(model, numbers(model.layers + 1), *self.ends(model), self.rounding)
        )

    def total(self, times: Float[Array, "leg point ray"]) -> Float[Array, "point ray"]:
        """The sum over the legs that lie on the way."""
        return sum(jnp.where(self.travelled, times, 0), jnp.zeros_like(times[0]))

    def moved(self, crossings: Inexact[Array, "boundary point ray"]) -> "Paths":
        """The same ends with other crossings."""
        return replace(self, crossings=crossings)

    def with_implicit_derivatives(self, model: MacroModel) -> "Paths":
        """The same paths, with crossings that follow the model when differentiated.

        Directions and amplitudes need that, for they are not stationary. Times gain the last few
        parts in a thousand of their derivative where a gradient follows a curved top.
        """
        return self.moved(_stationary(model, self))


@jax.custom_jvp
def _stationary(model: MacroModel, paths: Paths) -> Array:
    return paths.crossings


@_stationary.defjvp
def _stationary_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Newton steps on the linearised Snell's law; three make up for the approximate Hessian."""
    (model, paths), (d_model, d_paths) = primals, tangents

    def correct(moved: Array, _: None) -> tuple[Array, None]:
        change = jax.jvp(_snell, (model, paths), (d_model, d_paths.moved(moved)))[1]
        return moved + _newton_step(model, paths, change), None

    return paths.crossings, lax.scan(correct, 0 * d_paths.crossings, length=3)[0]


def trace(
    model: MacroModel,
    points: Float[Array, "point dim"],
    layer: Int[Array, " point"],
    surface: tuple[Inexact[Array, "point ray"], Float[Array, "point ray"]],
    candidates: Inexact[Array, "point candidate"] | None,
) -> Paths:
    """The least-time paths from `points` to the `surface` positions.

    A min-plus search over crossings at the positions of `candidates` finds the global minimum, and
    safeguarded Newton steps polish it. Without candidates they start from the straight line, which
    serves near the vertical. No derivative passes through either.
    """
    unknown = jnp.zeros((model.layers, *surface[0].shape), surface[0].dtype)
    paths = Paths(surface, unknown, (horizontal(points)[:, None], points[:, -1:]), layer[:, None])
    fixed_model, fixed, candidates = lax.stop_gradient((model, paths, candidates))
    guess = (
        _straight(fixed_model, fixed)
        if candidates is None
        else _search(fixed_model, fixed, candidates)
    )
    return paths.moved(polish(fixed_model, fixed.moved(guess)))


def layer_of(model: MacroModel, points: Float[Array, "point dim"]) -> Int[Array, " point"]:
    """Each point's layer; the one above, if the last leg would be too short to have a direction."""
    return model.layer_at(points.at[:, -1].multiply(1 - 5 * _ROUNDING))


def numbers(count: int) -> Int[np.ndarray, "count 1 1"]:
    """Layer or boundary numbers along the leading axis of a path's arrays."""
    return np.arange(count, dtype=np.int32)[:, None, None]


def _straight(model: MacroModel, paths: Paths) -> Array:
    (x0, z0), (x1, z1) = paths.surface, paths.point
    depth = model.boundary(numbers(model.layers), x1)[0]
    return x0 + (x1 - x0) * jnp.clip((depth - z0) / (z1 - z0 + 1e-12), 0, 1)


def _search(model: MacroModel, paths: Paths, candidates: Array) -> Array:
    # Level 0 is the surface. Levels at or below the point's layer collapse onto the point.
    boundary = numbers(model.layers)
    x = jnp.where(paths.crossed, candidates, paths.point[0])
    z = jnp.where(paths.crossed, model.boundary(boundary, candidates)[0], paths.point[1])
    x, z = (jnp.concatenate([top[None], v]) for top, v in zip(paths.surface, (x, z), strict=True))
    level = numbers(model.layers + 1)
    above, below = 0.5 / model.velocity_law(np.stack([np.maximum(level - 1, 0), level]), x, z)[0]

    def relax(time: Array, ends: tuple) -> tuple[Array, Array]:
        (x0, z0, s0), (x1, z1, s1) = (v[:, :, None] for v in ends[0]), (v[:, None] for v in ends[1])
        total = time[:, :, None] + jnp.sqrt(square(x1 - x0) + (z1 - z0) ** 2) * (s0 + s1)
        # Positive floats order as their bits do: put the index in the low bits and take one plain
        # minimum, which vectorises where argmin does not.
        mask = (1 << (time.shape[1] - 1).bit_length()) - 1
        bits = lax.bitcast_convert_type(total.astype(jnp.float32), jnp.int32)
        best = ((bits & ~mask) | lax.broadcasted_iota(jnp.int32, bits.shape, 1)).min(axis=1)
        return lax.bitcast_convert_type(best, jnp.float32).astype(time.dtype), best & mask

    def descend(chosen: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        chosen = jnp.take_along_axis(step[0], chosen, axis=1, mode="clip")
        return chosen, jnp.take_along_axis(step[1], chosen, axis=1, mode="clip")

    time = jnp.sqrt(square(x[-1] - paths.point[0]) + (z[-1] - paths.point[1]) ** 2) * 2 * below[-1]
    pairs = (x[1:], z[1:], above[1:]), (x[:-1], z[:-1], below[:-1])
    choices = lax.scan(relax, time, pairs, reverse=True)[1]
    return lax.scan(descend, lax.broadcasted_iota(jnp.int32, time.shape, 1), (choices, x[1:]))[1]


def _snell(model: MacroModel, paths: Paths) -> Array:
    """The gradient of the time in the crossings: the jump in slowness along each boundary."""
    legs, slope = paths.legs(model), model.boundary(numbers(model.layers), paths.crossings)[1]
    jump = [
        arriving[:-1] - leaving[1:] for arriving, leaving in zip(legs.end, legs.start, strict=True)
    ]
    return jnp.where(paths.crossed, jump[0] + slope * jump[1], 0)


def _newton_step(model: MacroModel, paths: Paths, gradient: Array) -> Array:
    """The Newton step of straight legs. In 3-D it is taken along and across the path separately."""
    legs = paths.legs(model)
    _, slope, bend = model.boundary(numbers(model.layers), paths.crossings)
    bulge = bend * (legs.end[1][:-1] - legs.start[1][1:])
    heading: Array | float = 1.0
    if jnp.iscomplexobj(gradient):
        heading = paths.point[0] - paths.surface[0] + paths.rounding
        heading = jnp.stack([heading, 1j * heading])[:, None] * lax.rsqrt(square(heading))
    stiffness, tilt = legs.stiffness, dot(heading, slope)
    top = 0 if paths.top is None else paths.top
    above = dot(heading, legs.chord[0][:-1]) + tilt * legs.chord[1][:-1]
    below = dot(heading, legs.chord[0][1:]) + tilt * legs.chord[1][1:]
    diagonal = stiffness[:-1] * (1 + tilt**2 - above**2) + stiffness[1:] * (1 + tilt**2 - below**2)
    upward = stiffness[:-1] * (jnp.roll(below, 1, -3) * above - 1 - jnp.roll(tilt, 1, -3) * tilt)
    upward = jnp.where(paths.crossed & (numbers(model.layers) > top), upward, 0)
    floor = 0.02 / sum(1 / stiffness)
    system = jnp.broadcast_arrays(diagonal + bulge, upward, -dot(heading, gradient))

    def eliminate(carry: tuple, row: tuple) -> tuple[tuple, tuple]:
        ratio = row[1] / carry[0]
        carry = jnp.maximum(row[0] - ratio * row[1], floor), row[2] - ratio * carry[1]
        return carry, carry

    def substitute(pull: Array, row: tuple) -> tuple[Array, Array]:
        step = (row[1] - pull) / row[0]
        return row[2] * step, step

    rows = tuple(jnp.moveaxis(v, -3, 0) for v in system)
    zero = jnp.zeros_like(rows[2][0])
    pivots, sides = lax.scan(eliminate, (jnp.ones_like(rows[0][0]), zero), rows)[1]
    steps = lax.scan(substitute, zero, (pivots, sides, rows[1]), reverse=True)[1]
    steps = jnp.moveaxis(steps, 0, -3) * heading
    return steps.sum(axis=0) if jnp.iscomplexobj(gradient) else steps


def polish(model: MacroModel, paths: Paths, steps: int = _NEWTON_STEPS) -> Array:
    """The crossings after safeguarded Newton steps on the time."""

    def improve(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        best, best_time, step = state
        trial = paths.moved(best + step)
        time = trial.total(trial.legs(model).time)
        # The slack admits last steps whose gain is below the error of a leg's linear field.
        better = time <= best_time * (1 + 2e-6)
        return (
            jnp.where(better, trial.crossings, best),
            jnp.where(better, time, best_time),
            jnp.where(better, _newton_step(model, trial, _snell(model, trial)), step / 4),
        )

    start = paths.crossings, jnp.full_like(paths.surface[1], jnp.inf), 0 * paths.crossings
    return lax.fori_loop(0, steps, improve, start)[0]
