"""The unknowns of a tomographic update, and the model that they make."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxvel.model import Field, MacroModel
from jaxvel.tomography.imaging.grid import Grid

_LEAST_ETA = 0.02  # by which ε may fall short of δ; thin beds and shales never do
_COLUMNS = 4  # of the image, between the field's nodes
_NODES_PER_WAVELENGTH = 3  # in depth


def on_nodes(model: MacroModel, grid: Grid, depth: float) -> MacroModel:
    """The same velocities as a field down to `depth`, on layers whose laws are uniform."""
    spacing = np.array([_COLUMNS * grid.dx, grid.wavelength / _NODES_PER_WAVELENGTH], np.float32)
    start = np.array([grid.start, min(grid.surface.min(), 0)], np.float32)
    counts = len(grid.x) // _COLUMNS + 1, 8 * math.ceil((depth - start[1]) / spacing[1] / 8)
    x, z = (
        a + d * np.arange(n, dtype=np.float32)
        for a, d, n in zip(start, spacing, counts, strict=True)
    )
    layer = np.arange(model.layers + 1, dtype=np.int32)[:, None, None]
    values = np.log(model.velocity_law(layer, x[:, None], z)[0])
    level = np.zeros(model.log_velocity.shape, np.float32) + np.log(
        grid.wavelength / grid.period, dtype=np.float32
    )
    field = Field(*jax.device_put((start, spacing, values - level[0, 0])))
    return replace(model, log_velocity=level, gradient=0 * level[:, 0], field=field)


@dataclass(frozen=True)
class Unknowns:
    """The log velocity of each layer at the nodes in and around it, numbered column by column.

    One log velocity for each uniform layer follows, and then each free layer's ε and δ.

    Attributes:
        model: A model from `on_nodes`.
        uniform: Which layers have one velocity.
        anisotropic: Which layers' ε and δ are unknown.
    """

    model: MacroModel
    uniform: Bool[np.ndarray, " layer"]
    anisotropic: Bool[np.ndarray, " layer"]

    @property
    def field(self) -> Field:
        """The model's field."""
        assert self.model.field is not None
        return self.model.field

    @cached_property
    def tops(self) -> Float[np.ndarray, "layer+1 x"]:
        """The top of each layer, and the bottom of the last, at the field's columns, m."""
        x, z = self.field.axes
        depths = np.asarray(self.model.depths(x.astype(np.float32)), float)
        return np.concatenate([[z[0] + 0 * x], depths, [np.maximum(depths[-1], z[-1])]])

    @cached_property
    def rows(self) -> Int[np.ndarray, "2 layer x"]:
        """The first and last row of each layer's nodes in each column."""
        z, padded = self.field.axes[1], np.pad(self.tops, ((0, 0), (1, 1)), mode="edge")
        near = np.stack([padded[:, :-2], self.tops, padded[:, 2:]])
        near = ((near + self.tops) / 2 - z[0]) / (z[1] - z[0])
        first = np.clip(np.floor(near.min(axis=0)[:-1]), 0, len(z) - 2)
        return np.stack(
            [first, np.clip(np.ceil(near.max(axis=0)[1:]), first + 1, len(z) - 1)]
        ).astype(int)

    @cached_property
    def active(self) -> Bool[np.ndarray, "layer x z"]:
        """The nodes that have an unknown of their own."""
        row = np.arange(self.field.values.shape[2])
        inside = (row >= self.rows[0, ..., None]) & (row <= self.rows[1, ..., None])
        return inside & ~self.uniform[:, None, None]

    @cached_property
    def nodes(self) -> int:
        """Their number."""
        return int(self.active.sum())

    @cached_property
    def index(self) -> Int[np.ndarray, "layer x z"]:
        """The unknown of every node. Those outside a layer take the nearest in their column."""
        by_column = self.active.swapaxes(0, 1)
        index = (np.cumsum(by_column).reshape(by_column.shape) - 1).swapaxes(0, 1)
        row = np.clip(np.arange(index.shape[2]), *self.rows[..., None])
        shared = self.nodes + np.cumsum(self.uniform) - 1
        return np.where(
            self.uniform[:, None, None], shared[:, None, None], np.take_along_axis(index, row, 2)
        )

    @cached_property
    def thomsen_index(self) -> Int[np.ndarray, " layer"]:
        """The unknown of each anisotropic layer's ε, which that of its δ follows."""
        return self.nodes + self.uniform.sum() + 2 * (np.cumsum(self.anisotropic) - 1)

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return int(self.nodes + self.uniform.sum() + 2 * self.anisotropic.sum())

    @cached_property
    def values(self) -> Float[np.ndarray, " unknown"]:
        """Their values in the model."""
        values, field = np.zeros(self.size), np.asarray(self.field.values, float)
        values[self.index[self.active]] = field[self.active]
        values[self.index[self.uniform, 0, 0]] = np.median(field, axis=(1, 2))[self.uniform]
        if self.model.thomsen is not None:
            at = self.thomsen_index[self.anisotropic, None] + np.arange(2)
            values[at] = np.asarray(self.model.thomsen)[self.anisotropic]
        return values

    def at_depths(self, layer: int, z: Float[np.ndarray, " x"]) -> sparse.csr_array:
        """The matrix that gives a layer's log velocity at one depth in each column."""
        axis, column = self.field.axes[1], np.arange(len(z))
        place = np.clip((z - axis[0]) / (axis[1] - axis[0]), 0, len(axis) - 1.001)
        row, share = place.astype(int), place % 1
        index = np.concatenate([self.index[layer, column, row + k] for k in (0, 1)])
        entries = np.concatenate([1 - share, share]), (np.tile(column, 2), index)
        return sparse.csr_array(entries, shape=(len(z), self.size))

    @cached_property
    def sinking(self) -> sparse.csr_array:
        """How far each boundary sinks in each column, m, if its vertical time is kept.

        With s the slowness and u the log velocity, s δz = ∫ s δu dz - Σ (s⁻ - s⁺) δz over the
        boundaries above.
        """
        z, column = self.field.axes[1], np.arange(self.tops.shape[1])
        half, slowness = (z[1] - z[0]) / 2, np.exp(-np.asarray(self.field.values, float))
        saved, moves = sparse.csr_array((len(column), self.size)), []
        for layer, (top, base) in enumerate(zip(self.tops[:-2], self.tops[1:-1], strict=True)):
            inside = np.clip(z + half, top[:, None], base[:, None]) - np.clip(
                z - half, top[:, None], base[:, None]
            )
            at = np.nonzero(inside)
            entries = (inside * slowness[layer])[at], (at[0], self.index[layer][at])
            saved += sparse.csr_array(entries, shape=saved.shape)
            above, below = (
                np.exp(-(self.at_depths(layer + k, base) @ self.values)) for k in (0, 1)
            )
            moves.append(sparse.diags_array(1 / above) @ saved)
            saved -= sparse.diags_array(above - below) @ moves[-1]
        return sparse.vstack(moves, format="csr")

    def interval_velocities(self, lit: tuple[float, float]) -> tuple[float, ...]:
        """Each layer's thickness over its vertical time, between two positions, m/s."""
        x = np.linspace(*lit, 16, dtype=np.float32)
        depth, time = (
            np.diff(np.mean(v, axis=1), prepend=0)
            for v in (
                np.asarray(self.model.depths(x)),
                np.asarray(self.model.vertical_integrals(x)[0]),
            )
        )
        return tuple((2 * depth / np.maximum(time, 1e-30)).tolist())

    def moved(self, step: Float[np.ndarray, " unknown"]) -> MacroModel:
        """The model after a step, with its boundaries at the same vertical times."""
        values, model = (self.values + step).astype(np.float32), self.model
        x, knots = self.field.axes[0], np.asarray(jax.device_get(model.knots).x)
        sinks = (self.sinking @ step).reshape(model.layers, -1)
        depth = np.asarray(model.depth) + [np.interp(knots, x, row) for row in sinks]
        thomsen = None if model.thomsen is None else np.array(model.thomsen)
        if thomsen is not None:
            at = self.thomsen_index[self.anisotropic, None] + np.arange(2)
            thomsen[self.anisotropic] = np.clip(values[at], -0.2, 0.6)
            thomsen[:, 0] = np.maximum(thomsen[:, 0], thomsen[:, 1] - _LEAST_ETA)
        field = replace(self.field, values=values[self.index])
        return replace(
            model, depth=depth.astype(np.float32), field=field, thomsen=jax.device_put(thomsen)
        )


def with_laws(model: MacroModel, lit: tuple[float, float]) -> MacroModel:
    """The inverse of `on_nodes`: each layer's best linear law, and the rest as its field."""
    none = np.zeros(model.layers + 1, bool)
    unknowns, knots = Unknowns(model, none, none), np.asarray(model.knots.x)
    (x, z), level = unknowns.field.axes, np.asarray(model.log_velocity)[:, :1, None]
    velocity = np.exp(np.asarray(unknowns.field.values, float) + level)
    inside = (z >= unknowns.tops[:-1, :, None]) & (z <= unknowns.tops[1:, :, None])
    weight = inside + 1e-3 * unknowns.active
    weight /= weight.sum(axis=2, keepdims=True)
    depth, mean = ((weight * v).sum(axis=2, keepdims=True) for v in (z, velocity))
    lever = weight * (z - depth) * ((x >= lit[0]) & (x <= lit[1]))[:, None]
    gradient = (lever * velocity).sum(axis=(1, 2)) / ((lever * z).sum(axis=(1, 2)) + 1e-30)
    gradient = np.where(np.ptp(velocity, axis=(1, 2)) > 0, gradient, 0)
    at_datum = [
        np.interp(knots, x, row) for row in (mean - gradient[:, None, None] * depth)[..., 0]
    ]
    top = at_datum + gradient[:, None] * np.asarray(model.top_coefficients)
    laws = np.log(np.maximum(top, velocity.min() / 2)), gradient
    plain = MacroModel(
        model.knots, model.depth, *jax.device_put([v.astype(np.float32) for v in laws])
    )
    layer = np.arange(model.layers + 1, dtype=np.int32)[:, None, None]
    law = plain.velocity_law(layer, x[:, None].astype(np.float32), z.astype(np.float32))[0]
    field = replace(unknowns.field, values=np.log(velocity / np.asarray(law)).astype(np.float32))
    return jax.device_put(replace(plain, field=field, thomsen=model.thomsen))
