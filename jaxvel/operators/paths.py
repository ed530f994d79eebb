"""Two-point rays by Fermat's principle.

A path runs from a surface end down to a depth point and crosses each boundary above that point
once. Its unknowns are the x of those crossings. Boundaries at or below the point's layer are
folded onto the point, so that all paths have the same shape and one compiled program serves all.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxvel.model import MacroModel

_GAUSS = 0.5 - 12**-0.5, 0.5 + 12**-0.5
_ROUNDING = 1e-4  # of the path's length; smooths the kink in a leg that a pinch-out closes
_NEWTON_STEPS = 7

Point = tuple[Array, Array]


def leg_time(
    model: MacroModel,
    layer: Int[ArrayLike, "*#shape"],
    start: Point,
    end: Point,
    rounding: Float[ArrayLike, "*#shape"],
) -> Float[Array, "*shape"]:
    """Time along the curved ray between two (x, z) in one layer, s.

    In a linear velocity field of gradient G the time is (2/G) asinh(G d / (2 sqrt(v1 v2))), and the
    time along the chord is the same with G's component along the chord. The chord's time comes from
    quadrature of the actual law, and is scaled by the ratio of those two.
    """
    dx, dz = end[0] - start[0], end[1] - start[1]
    squared = dx**2 + dz**2 + jnp.square(rounding)
    (v1, across1, down), (v2, across2, _) = (
        model.velocity_law(layer, start[0] + g * dx, start[1] + g * dz) for g in _GAUSS
    )
    across = (across1 + across2) / 2
    rise = across * dx + down * dz
    ends = jnp.maximum(4 * v1 * v2 - 2 * rise**2 / 3, v1 * v2)
    bending = _asinh_ratio((across**2 + down**2) * squared / ends) / _asinh_ratio(rise**2 / ends)
    return jnp.sqrt(squared) * (1 / v1 + 1 / v2) / 2 * bending


def _asinh_ratio(y: Array) -> Array:
    """asinh(sqrt(y)) / sqrt(y), by its Padé approximant, which is smooth at zero."""
    return (1 + y * (1709 / 2196 + y * 69049 / 922320)) / (1 + y * (2075 / 2196 + y * 1075 / 6832))


class Paths(eqx.Module):
    """Ray paths with their horizontal positions fixed.

    Time is stationary in the crossings, so `time` has the true first derivatives with respect to
    the model and to both ends, although the crossings stay put.

    Attributes:
        surface: The (x, z) of the upper ends.
        crossings: The x at which each path crosses each boundary.
        point: The (x, z) of the depth points.
        layer: The layer of each depth point.
    """

    surface: tuple[Float[Array, "point ray"], Float[Array, "point ray"]]
    crossings: Float[Array, "boundary point ray"]
    point: tuple[Float[Array, "point 1"], Float[Array, "point 1"]]
    layer: Int[Array, "point 1"]

    @property
    def crossed(self) -> Bool[Array, "boundary point 1"]:
        """Whether each boundary lies on the way."""
        return _numbers(len(self.crossings)) < self.layer

    @property
    def rounding(self) -> Float[Array, "point ray"]:
        """The length below which a leg's length is rounded off, m."""
        extent = sum(jnp.abs(a - b) for a, b in zip(self.surface, self.point, strict=True))
        return lax.stop_gradient(_ROUNDING * extent) + 1e-12

    def legs(self, model: MacroModel) -> tuple[Point, Point]:
        """The upper and lower (x, z) of each layer's leg, shaped [leg, point, ray]."""
        depth = model.boundary(_numbers(model.layers), self.crossings)[0]
        x, z = (
            jnp.concatenate(
                [
                    top[None],
                    jnp.where(self.crossed, inner, bottom),
                    jnp.broadcast_to(bottom, top.shape)[None],
                ]
            )
            for top, inner, bottom in zip(
                self.surface, (self.crossings, depth), self.point, strict=True
            )
        )
        return (x[:-1], z[:-1]), (x[1:], z[1:])

    def time_along(
        self, model: MacroModel, upper: Point, lower: Point
    ) -> Float[Array, "point ray"]:
        """The sum of the times of the legs, s."""
        leg = _numbers(model.layers + 1)
        times = leg_time(model, leg, upper, lower, self.rounding)
        return sum(jnp.where(leg <= self.layer, times, 0), jnp.zeros_like(times[0]))

    def time(self, model: MacroModel) -> Float[Array, "point ray"]:
        """One-way traveltime, s."""
        return self.time_along(model, *self.legs(model))

    def moved(self, crossings: Float[Array, "boundary point ray"]) -> "Paths":
        """The same ends with other crossings."""
        return Paths(self.surface, crossings, self.point, self.layer)

    def with_implicit_derivatives(self, model: MacroModel) -> "Paths":
        """The same paths, with crossings that follow the model when differentiated.

        Directions and amplitudes need that, for they are not stationary. The corrections are zero
        in value; repeating them makes up for the Hessian's neglect of ray curvature.
        """

        def correct(crossings: Array, _: None) -> tuple[Array, None]:
            gradient = _time_and_gradient(model, self.moved(crossings))[1]
            return crossings + _newton_step(*fixed, gradient - lax.stop_gradient(gradient)), None

        fixed = lax.stop_gradient((model, self))
        return self.moved(lax.scan(correct, self.crossings, length=3)[0])


def trace(
    model: MacroModel,
    points: Float[Array, "point dim"],
    layer: Int[Array, " point"],
    surface: tuple[Float[Array, "point ray"], Float[Array, "point ray"]],
    candidates: Float[Array, "point candidate"],
) -> Paths:
    """The least-time paths from `points` to the `surface` positions.

    A min-plus search over crossings at the x of `candidates` finds the global minimum, and
    safeguarded Newton steps polish it. No derivative passes through either.
    """
    unknown = jnp.zeros((model.layers, *surface[0].shape), points.dtype)
    paths = Paths(surface, unknown, (points[:, :1], points[:, -1:]), layer[:, None])
    fixed_model, fixed, candidates = lax.stop_gradient((model, paths, candidates))
    found = fixed.moved(_search(fixed_model, fixed, candidates))
    return paths.moved(_polish(fixed_model, found))


def _numbers(count: int) -> Int[Array, "count 1 1"]:
    return jnp.arange(count, dtype=jnp.int32)[:, None, None]


def _search(model: MacroModel, paths: Paths, candidates: Array) -> Array:
    boundary = _numbers(model.layers)
    x = jnp.where(paths.crossed, candidates, paths.point[0])
    z = jnp.where(paths.crossed, model.boundary(boundary, candidates)[0], paths.point[1])
    above, below = (0.5 / model.velocity_law(boundary + side, x, z)[0] for side in (0, 1))

    def relax(time: Array, lower: tuple, upper: tuple) -> tuple[Array, Array]:
        (x0, z0, s0), (x1, z1, s1) = (v[:, :, None] for v in lower), (v[:, None] for v in upper)
        total = time[:, :, None] + jnp.sqrt((x1 - x0) ** 2 + (z1 - z0) ** 2) * (s0 + s1)
        # Positive floats order as their bits do: put the index in the low bits and take one plain
        # minimum, which vectorises where argmin does not.
        mask = (1 << (time.shape[1] - 1).bit_length()) - 1
        bits = lax.bitcast_convert_type(total.astype(jnp.float32), jnp.int32)
        best = ((bits & ~mask) | lax.broadcasted_iota(jnp.int32, bits.shape, 1)).min(axis=1)
        return lax.bitcast_convert_type(best, jnp.float32).astype(time.dtype), best & mask

    time = jnp.hypot(x[-1] - paths.point[0], z[-1] - paths.point[1]) * 2 * below[-1]
    pairs = (x[1:], z[1:], above[1:]), (x[:-1], z[:-1], below[:-1])
    time, choices = lax.scan(lambda t, ends: relax(t, *ends), time, pairs, reverse=True)
    surface = *paths.surface, 0.5 / model.velocity_law(0, *paths.surface)[0]
    chosen = [relax(time, (x[0], z[0], above[0]), surface)[1]]
    for choice in choices:
        chosen.append(jnp.take_along_axis(choice, chosen[-1], axis=1, mode="clip"))
    return jnp.take_along_axis(x, jnp.stack(chosen), axis=2, mode="clip")


def _time_and_gradient(model: MacroModel, paths: Paths) -> tuple[Array, Array]:
    time, pull_back = jax.vjp(lambda x: paths.moved(x).time(model), paths.crossings)
    return time, pull_back(jnp.ones_like(time))[0]


def _newton_step(model: MacroModel, paths: Paths, gradient: Array) -> Array:
    """Solve the tridiagonal Newton system of straight legs, with pivots kept positive."""
    (x0, z0), (x1, z1) = paths.legs(model)
    _, slope, bend = model.boundary(_numbers(model.layers), paths.crossings)
    slowness = 1 / model.velocity_law(_numbers(model.layers + 1), (x0 + x1) / 2, (z0 + z1) / 2)[0]
    length = jnp.sqrt((x1 - x0) ** 2 + (z1 - z0) ** 2 + paths.rounding**2)
    ux, uz, stiffness = (x1 - x0) / length, (z1 - z0) / length, slowness / length

    along_above, along_below = ux[:-1] + slope * uz[:-1], ux[1:] + slope * uz[1:]
    straight = stiffness[:-1] * (1 + slope**2 - along_above**2)
    straight += stiffness[1:] * (1 + slope**2 - along_below**2)
    diagonal = straight - bend * jnp.diff(slowness * uz, axis=0)
    coupling = stiffness[1:-1] * (along_below[:-1] * along_above[1:] - 1 - slope[:-1] * slope[1:])
    coupling = jnp.where(paths.crossed[1:], coupling, 0)
    floor = 0.1 * slowness.min(axis=0) / length.sum(axis=0)

    pivots, sides = [jnp.maximum(diagonal[0], floor)], [-gradient[0]]
    for k in range(1, model.layers):
        ratio = coupling[k - 1] / pivots[-1]
        pivots.append(jnp.maximum(diagonal[k] - ratio * coupling[k - 1], floor))
        sides.append(-gradient[k] - ratio * sides[-1])
    steps = [sides[-1] / pivots[-1]]
    for k in reversed(range(model.layers - 1)):
        steps.append((sides[k] - coupling[k] * steps[-1]) / pivots[k])
    return jnp.stack(steps[::-1])


def _polish(model: MacroModel, paths: Paths) -> Array:
    slack = 1 + 4 * jnp.finfo(paths.crossings.dtype).eps

    def improve(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        best, best_time, step = state
        trial = paths.moved(best + step)
        time, gradient = _time_and_gradient(model, trial)
        better = time <= best_time * slack
        return (
            jnp.where(better, trial.crossings, best),
            jnp.where(better, time, best_time),
            jnp.where(better, _newton_step(model, trial, gradient), step / 4),
        )

    start = paths.crossings, jnp.full_like(paths.crossings[0], jnp.inf), 0 * paths.crossings
    return lax.fori_loop(0, _NEWTON_STEPS, improve, start)[0]
