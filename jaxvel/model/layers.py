"""The layered macro model."""

from collections.abc import Sequence
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxvel.errors import InputError
from jaxvel.model.field import Field, gridded_field
from jaxvel.model.horizontal import horizontal, position
from jaxvel.model.medium import Medium
from jaxvel.model.spline import Knots, SpareKnots

_FEWEST_KNOTS = 32
_ROOM = 512  # knots for which a ray tracer is compiled, or a multiple
_SAMPLES = 96  # in a vertical integral through a layer with a field


class MacroModel(eqx.Module):
    """Layers between spline boundaries, over a half-space.

    Layer k lies above boundary k, both counted from 0; the top of layer 0 is z = 0, and its
    velocity law holds above that too. Within a layer (Cox 4.25)

        velocity(x, z) = (top velocity(x) + gradient * (z - top(x))) * exp(field(x, z)).

    Boundaries cannot cross: one that would rise above its predecessor pinches out against it.
    Positions are local (see `Frame`), and units are SI. In a 3-D model, wherever a method takes a
    horizontal position `x` or gives a slope, that is the complex number x + iy.

    Attributes:
        knots: The knots of every spline.
        depth: Spline coefficients of each boundary's depth, m.
        log_velocity: Logarithm of the spline coefficients of each layer's top velocity in m/s.
            The last row is the half-space.
        gradient: Vertical velocity gradient of each layer and the half-space, 1/s.
        field: The smooth variation inside the layers, if there is any.
        thomsen: Thomsen's ε and δ of each layer and the half-space, if they are VTI.
            Every velocity is then the vertical one.
    """

    knots: Knots
    depth: Float[Array, "boundary knot"]
    log_velocity: Float[Array, "boundary+1 knot"]
    gradient: Float[Array, " boundary+1"]
    field: Field | None = None
    thomsen: Float[Array, "boundary+1 2"] | None = None

    @classmethod
    def from_layers(
        cls,
        x: Float[ArrayLike, " point"] | Sequence[float],
        depths: Sequence[Float[ArrayLike, "*point"] | Sequence[float]],
        velocities: Sequence[Float[ArrayLike, "*point"] | Sequence[float]],
        *,
        gradients: Sequence[float] | None = None,
        knots: int | None = None,
    ) -> "MacroModel":
        """Build a model from values along the line.

        Args:
            x: Increasing positions, m. With two, boundaries are planes between them.
            depths: For each boundary, one depth or one for each of `x`, m.
            velocities: Top velocities in the same form, m/s, for each layer and then the
                half-space. Without that last entry the deepest layer continues downward.
            gradients: Vertical gradients, 1/s, one for each entry of `velocities`.
            knots: Number of spline knots; by default one for each point, and at least 32.
        """
        from scipy.interpolate import Akima1DInterpolator  # slow to import, and seldom needed

        along = np.asarray(x, dtype=float)
        if along.ndim != 1 or len(along) < 2 or not (np.diff(along) > 0).all():
            raise InputError("a model's x does not increase; give two or more positions in order")
        if not len(depths) or len(velocities) - len(depths) not in (0, 1):
            raise InputError(
                f"{len(depths)} boundaries do not fit {len(velocities)} velocities; give at least "
                "one boundary, a velocity for each layer, and optionally one for the half-space"
            )
        slopes = np.zeros(len(velocities)) if gradients is None else np.asarray(gradients, float)
        if slopes.shape != (len(velocities),) or not np.isfinite(slopes).all():
            raise InputError(f"the gradients are {gradients}; give one number for each velocity")
        depth, velocity = _rows(depths, along, "depths"), _rows(velocities, along, "velocities")

        grid = Knots.spanning(along[0], along[-1], knots or max(len(along) + 2, _FEWEST_KNOTS))
        dense = np.linspace(along[0], along[-1], 2 * grid.count)
        depth_fit, velocity_fit = (
            grid.fit(dense, Akima1DInterpolator(along, v, axis=1, method="makima")(dense))
            for v in (depth, velocity)
        )
        log_velocity = jnp.log(jnp.maximum(velocity_fit, velocity.min() / 10))
        if len(velocities) > len(depths):
            return cls(grid, depth_fit, log_velocity, jnp.asarray(slopes))
        rows = np.minimum(np.arange(len(depths) + 1), len(depths) - 1)
        return cls(grid, depth_fit, log_velocity[rows], jnp.asarray(slopes[rows])).continued()

    @classmethod
    def from_grid(
        cls,
        velocity: Float[ArrayLike, "x z"],
        x: Float[ArrayLike, " x"] | Sequence[float],
        z: Float[ArrayLike, " z"] | Sequence[float],
    ) -> "MacroModel":
        """A model of one layer, down to the last of `z`, whose field holds a grid of velocities.

        Log velocity is bilinear between the samples, and level beyond them.

        Args:
            velocity: m/s. A zero or a NaN, as above the ground, takes the value next to it in
                its column.
            x: Increasing positions, m, evenly spaced or not.
            z: Increasing depths, m, likewise.
        """
        field = gridded_field(velocity, x, z)
        (along, down), values = field.axes, field.values[0]
        if down[-1] <= 0:
            raise InputError(f"the grid ends at z = {down[-1]:g} m; give depths, positive downward")
        knots, ends = (
            Knots.spanning(along[0], along[-1], _FEWEST_KNOTS),
            values[:, np.array([0, -1])].mean(0),
        )
        level = jnp.ones((1, knots.count))
        field = replace(field, values=values - ends[:, None, None])
        return cls(knots, float(down[-1]) * level, ends[:, None] * level, jnp.zeros(2), field)

    @property
    def layers(self) -> int:
        """Number of boundaries, which is the number of layers above the half-space."""
        return self.depth.shape[0]

    @property
    def blocky(self) -> bool:
        """Whether every layer is isotropic and follows its linear law."""
        return self.field is None and self.thomsen is None

    @property
    def top_coefficients(self) -> Float[Array, "boundary+1 knot"]:
        """Spline coefficients of each layer's top: z = 0, then the uncrossed boundaries."""
        return _uncrossed(self.depth)

    def boundary(
        self, index: Int[ArrayLike, "*#shape"], x: Float[ArrayLike, "*#shape"]
    ) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"], Float[Array, "*shape"]]:
        """Depth, slope and second derivative of the numbered boundaries at `x`."""
        return self.knots.evaluate(self.top_coefficients[1:], index, x)

    @jax.jit
    def depths(self, x: Float[ArrayLike, " point"]) -> Float[Array, "boundary point"]:
        """Depth of every boundary at `x`, m."""
        return self.boundary(jnp.arange(self.layers)[:, None], x)[0]

    @jax.jit
    def top_velocities(self, x: Float[ArrayLike, " point"]) -> Float[Array, "boundary+1 point"]:
        """Velocity just below the top of every layer and of the half-space at `x`, m/s."""
        layer = jnp.arange(self.layers + 1)[:, None]
        if self.field is None:
            return self.knots.evaluate(jnp.exp(self.log_velocity), layer, x)[0]
        top = self.knots.evaluate(self.top_coefficients, layer, x)[0]
        return self.velocity_law(layer, x, top)[0]

    def layer_at(self, points: Float[Array, "*shape dim"]) -> Int[Array, "*shape"]:
        """The layer that holds each point. A point on a boundary belongs to the layer above."""
        depths = self.boundary(jnp.arange(self.layers), horizontal(points)[..., None])[0]
        return (points[..., -1:] > depths).sum(axis=-1, dtype=jnp.int32)

    @jax.jit
    def velocity_law(
        self,
        layer: Int[ArrayLike, "*#shape"],
        x: Float[Array, "*#shape"],
        z: Float[Array, "*#shape"],
    ) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"], Float[Array, "*shape"]]:
        """Velocity and its x and z derivatives by the law of `layer`, inside that layer or not."""
        top = jnp.exp(self.log_velocity)
        at_datum = top - self.gradient[:, None] * self.top_coefficients
        base, lateral, _ = self.knots.evaluate(at_datum, layer, x)
        vertical = self.gradient[jnp.asarray(layer)]
        floor = jax.lax.stop_gradient(top.min()) / 10  # keeps a falling velocity positive
        velocity = jnp.maximum(base + vertical * z, floor)
        if self.field is None:
            return velocity, lateral, vertical
        value, across, down = self.field.evaluate(layer, x, z)
        factor = jnp.exp(value)
        return (
            factor * velocity,
            factor * (lateral + velocity * across),
            factor * (vertical + velocity * down),
        )

    def slabs(
        self, x: Float[Array, " node"], edges: Float[Array, " level+1"], deepest: Int[ArrayLike, ""]
    ) -> Medium:
        """The mean medium at `x` between successive depths, which may rise or fall.

        The law of layer `deepest` continues downward. Arrays are shaped [level, node].
        """
        top, base = (pick(edges[1:], edges[:-1])[:, None] for pick in (jnp.minimum, jnp.maximum))
        number = jnp.arange(self.layers + 1)[:, None, None]
        above = jnp.clip((self.boundary(number[:-1], x)[0] - top) / (base - top + 1e-20), 0, 1)
        above = jnp.where(number[:-1] < deepest, above, 1)
        parts = jnp.concatenate([jnp.zeros_like(above[:1]), above, jnp.ones_like(above[:1])])
        middle, share = top + (base - top) * (parts[1:] + parts[:-1]) / 2, jnp.diff(parts, axis=0)
        slowness = share / replace(self, field=None).velocity_law(number, x, middle)[0]
        if self.field is not None:
            slowness *= jnp.exp(-self.field.sample(x, (edges[1:] + edges[:-1]) / 2))
        if self.thomsen is None:
            return Medium(slowness.sum(axis=0))
        epsilon, delta = ((share * v[:, None, None]).sum(axis=0) for v in self.thomsen.T)
        return Medium(slowness.sum(axis=0), (epsilon, delta))

    def velocity(self, points: Float[Array, "*shape dim"]) -> Float[Array, "*shape"]:
        """Velocity at any points, m/s."""
        return self.velocity_law(self.layer_at(points), horizontal(points), points[..., -1])[0]

    def sample(self, x: Float[ArrayLike, " x"], z: Float[ArrayLike, " z"]) -> Float[Array, "x z"]:
        """Velocity on a grid, m/s."""
        columns = jnp.asarray(x, self.knots.start.dtype)[:, None]
        return self.velocity(position(columns, jnp.asarray(z, float)))

    @jax.jit
    def vertical_integrals(
        self, x: Float[ArrayLike, " point"]
    ) -> tuple[Float[Array, "boundary point"], Float[Array, "boundary point"]]:
        """Two-way vertical time to each boundary, s, and the rms velocity down to it, m/s."""
        depth = self.depths(x)
        thickness = jnp.diff(depth, axis=0, prepend=jnp.zeros_like(depth[:1]))
        if self.field is not None:
            z = depth - thickness * ((np.arange(_SAMPLES) + 0.5) / _SAMPLES)[:, None, None]
            velocity = self.velocity_law(jnp.arange(self.layers)[:, None], x, z)[0]
            time, moment = (
                jnp.cumsum(2 * thickness * v.mean(axis=0), axis=0) for v in (1 / velocity, velocity)
            )
            return time, jnp.sqrt(moment / time)
        top = self.top_velocities(x)[:-1]
        rise = self.gradient[:-1, None] * thickness / top
        small = jnp.abs(rise) < 1e-4
        safe = jnp.where(small, 1, rise)
        stretch = jnp.where(small, 1 - rise / 2, jnp.log1p(safe) / safe)
        time = jnp.cumsum(2 * thickness / top * stretch, axis=0)
        moment = jnp.cumsum(2 * thickness * top * (1 + rise / 2), axis=0)
        return time, jnp.sqrt(moment / time)

    def continued(self) -> "MacroModel":
        """This model with a half-space that continues the deepest layer's linear law."""
        tops = self.top_coefficients
        top = jnp.exp(self.log_velocity[-2])
        base = jnp.maximum(top + self.gradient[-2] * (tops[-1] - tops[-2]), top / 10)
        return replace(
            self,
            log_velocity=self.log_velocity.at[-1].set(jnp.log(base)),
            gradient=self.gradient.at[-1].set(self.gradient[-2]),
        )

    def shear(self, poisson_ratio: float | Sequence[float]) -> "MacroModel":
        """An S-wave start model from this P-wave model (Cox 5.2.2).

        Give one Poisson ratio, or one for each layer; the last also serves the half-space. The
        result keeps the field, and is isotropic: ε and δ describe P waves.
        """
        ratio = np.atleast_1d(np.asarray(poisson_ratio, dtype=float))
        if len(ratio) not in (1, self.layers) or not ((ratio > -1) & (ratio < 0.5)).all():
            raise InputError(
                f"the Poisson ratio is {poisson_ratio}; give one value, or one for each of the "
                f"{self.layers} layers, above -1 and below 0.5"
            )
        ratio = np.pad(ratio, (0, self.layers + 1 - len(ratio)), mode="edge")
        scale = jnp.asarray(np.sqrt((0.5 - ratio) / (1 - ratio)), self.gradient.dtype)
        log_velocity = self.log_velocity + jnp.log(scale)[:, None]
        return MacroModel(self.knots, self.depth, log_velocity, self.gradient * scale, self.field)


def interval_sizes(
    model: MacroModel, x: Float[np.ndarray, " point"]
) -> tuple[Float[np.ndarray, "layer point"], Float[np.ndarray, "layer point"]]:
    """Each layer's thickness, m, and one-way vertical time, s; on the host.

    Their ratio is the interval velocity, which for a pinched-out layer is that at its top.
    """
    x = np.asarray(x, model.knots.start.dtype)
    sizes = model.depths(x), model.vertical_integrals(x)[0]
    thickness, time = (np.diff(np.asarray(v, float), axis=0, prepend=0) for v in sizes)
    thin, least = thickness < 1e-4 * thickness.sum(axis=0), 1e-9 * thickness.sum(axis=0)
    top = np.asarray(model.top_velocities(x), float)[:-1]
    return np.where(thin, least, thickness), np.where(thin, least / top, time / 2)


@jax.jit(static_argnums=1)
def with_spare_knots(model: MacroModel, room: int = _ROOM) -> MacroModel:
    """The same model in arrays of a standard size, so that all lines share a compiled program."""
    knots, spare = model.knots, -model.knots.count % room
    if knots.rows > 1:
        return model
    used = jnp.asarray(knots.count, knots.spacing.dtype)
    depth, log_velocity = (
        jnp.pad(v, ((0, 0), (0, spare)), mode="edge") for v in (model.depth, model.log_velocity)
    )
    wide = SpareKnots(knots.start, knots.spacing, knots.count + spare, used=used)
    return replace(model, knots=wide, depth=depth, log_velocity=log_velocity)


def require_isotropic(model: MacroModel, work: str, cure: str = "use rays") -> None:
    """Refuse a VTI model, for `work` that would ignore its ε and δ."""
    if model.thomsen is not None:
        raise InputError(f"the model is anisotropic, and {work} is for isotropic ones; {cure}")


@jax.jit
def _uncrossed(depth: Float[Array, "boundary knot"]) -> Float[Array, "boundary+1 knot"]:
    """Each row or the deepest one above it. A loop over rows would take long to compile."""
    tops = jnp.pad(depth, ((1, 0), (0, 0)))
    number = np.arange(len(tops), dtype=np.int32)[:, None]
    is_above, fixed = (number >= number.T)[..., None], jax.lax.stop_gradient(tops)
    is_deepest = ~(is_above & (fixed > fixed[:, None])).any(axis=1)
    source = jnp.where(is_above & is_deepest, number, 0).max(axis=1)
    return jnp.where(source[:, None] == number, tops, 0).sum(axis=1)


def _rows(rows: Sequence, x: np.ndarray, name: str) -> Float[np.ndarray, "row point"]:
    try:
        values = np.array([np.broadcast_to(np.asarray(row, float), x.shape) for row in rows])
    except ValueError:
        raise InputError(
            f"the {name} do not match x; give one value or {len(x)} values in each entry"
        ) from None
    if not (np.isfinite(values) & (values > 0)).all():
        raise InputError(f"some {name} are not positive numbers; give them in SI units, above 0")
    return values
