"""Traveltime tables from the surface to every point of the image."""

from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxvel.model import MacroModel
from jaxvel.model.horizontal import join, parts, square
from jaxvel.model.lattice import Lattice
from jaxvel.model.medium import Medium
from jaxvel.model.nodes import in_single, with_room
from jaxvel.operators.rays.eikonal import STEEPEST, march, polar
from jaxvel.redatuming.offsets.grid import Grid
from jaxvel.redatuming.offsets.precision import cast, single

_BATCH = 16
_BEYOND = 1, 2  # nodes before an area's first origin and after its last, to which times are marched
_WIDEST = STEEPEST / (1 + STEEPEST**2) ** 0.5  # the sine of the steepest ray


class Tables(eqx.Module):
    """The waves from evenly spaced origins. Each table is centred on its origin.

    A station between origins takes their mean slowness along its own straight distance.

    Attributes:
        origins: Where the tables lie. Their nodes are as far apart.
        surface: The origins' depths, m.
        z: The rows' depths, m.
        mean_slowness: The time over the distance, s/m.
        sine: The horizontal slowness just above each row, over the medium's. It only steers rays,
            so half precision is enough.
        medium: The medium there, under all the tables.
        reach: Nodes to each side of an origin.
    """

    origins: Lattice
    surface: Float[Array, " origin"]
    z: Float[Array, " row"]
    mean_slowness: Float[Array, "origin row node"]
    sine: Float[Array, "origin row node axis"]
    medium: Medium
    reach: int = eqx.field(static=True)

    @staticmethod
    @single
    def of(model: MacroModel, grid: Grid, *, rough: bool = False) -> "Tables":
        """The tables of a model.

        The march is made on nodes about half a wavelength apart. `rough` times, which will do for
        a focus panel, are marched on nodes twice as far apart. They err by a few hundredths of a
        period, and have no `rays`.
        """
        model = cast(jax.device_get(model))
        model = model if model.field is None else with_room(model)
        arrays = jax.tree.map(in_single, (grid.origins, grid.surface, grid.depths(model)))
        if grid.origins.is_areal:
            rule = _from_every_other_row if rough else partial(_tables, finer=2)
            return rule(model, *arrays, grid.reach)
        if rough:
            return _from_every_other(model, *arrays, grid.reach)
        return _tables(model, *arrays, grid.reach, 1)

    @property
    def nodes(self) -> Lattice:
        """Those of one table, around an origin at 0."""
        return _around(self.origins, self.reach)

    def window(self, first: Array, count: int) -> "Tables":
        """The `times` of `count` origins on a line."""
        origins = Lattice(self.origins.position(first), self.origins.spacing, (count,))
        surface, mean = (
            lax.dynamic_slice_in_dim(v, first, count) for v in (self.surface, self.mean_slowness)
        )
        return _times_only(origins, surface, self.z, mean, self.reach)

    def rays_only(self) -> "Tables":
        """Without the `times`, which take much of the memory."""
        return replace(self, mean_slowness=np.zeros(0, np.float32))  # type: ignore[arg-type]

    def row(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The fractional row of a depth."""
        return jnp.interp(z, self.z, jnp.arange(len(self.z), dtype=self.z.dtype))

    def rays(self, station: Array, x: Array, row: Array) -> tuple[Array, ...]:
        """From surface positions to `x` just above whole rows: p, q, dx/dz, dq/dε and dq/dδ.

        The nearest origin's table is moved to the station. Only the departure of p from that of a
        straight ray is interpolated, because p itself turns too fast near the origin.
        """
        origin, row = self.origins.nearest(station), jnp.clip(row, 0, len(self.z) - 1)
        nodes, wide, across = self.nodes, _widened(self.origins, self.reach), x - station
        middle = (self.z[row] + self.z[jnp.maximum(row - 1, 0)]) / 2
        drop = jnp.maximum(middle - self.surface[origin], 1e-3 * nodes.spacing)

        def straight(across: Array) -> Array:
            return across * lax.rsqrt(square(across) + drop**2)

        def at_corner(cells: tuple, share: Array) -> tuple[Array, Medium]:
            node = nodes.number(cells)
            column = wide.number(cells) + wide.number(self.origins.cells(origin))
            medium = jax.tree.map(lambda v: _at(v, row * wide.count + column), self.medium)
            first = ((origin * len(self.z) + row) * nodes.count + node) * (axes := len(nodes.shape))
            sine = join(*(_at(self.sine, first + k).astype(np.float32) for k in range(axes)))
            bent = medium.slowness * (sine - straight(nodes.position(node)))
            return jax.tree.map(lambda v: share * v, (bent, medium))

        terms = [at_corner(*corner) for corner in nodes.corners(across)]
        bent, medium = jax.tree.map(lambda *v: sum(v), *terms)
        p, heading = polar(bent + medium.slowness * straight(across))
        p = jnp.clip(p, -(widest := _WIDEST * medium.horizontal_slowness), widest)
        q, slope = medium.plane_wave(p)
        rates = jax.grad(lambda pair: Medium(medium.slowness, pair).plane_wave(p)[0].sum())
        return p * heading, q, slope * heading, *rates(medium.thomsen or (0 * p, 0 * p))

    def mean(self, station: Array, x: Array, row: Array) -> Array:
        """The time over the distance from surface positions to `x` on whole rows, s/m."""
        total: Any = 0
        nodes, row = self.nodes, jnp.clip(row, 0, len(self.z) - 1)
        for cells, weight in self.origins.corners(station):
            origin = self.origins.number(cells)
            first = (origin * len(self.z) + row) * nodes.count
            for around, share in nodes.corners(x - self.origins.position(origin)):
                total += weight * share * _at(self.mean_slowness, first + nodes.number(around))
        return total

    def times(self, station: Array, x: Array, row: Array) -> Array:
        """One-way times from surface positions to `x` on whole rows, s."""
        level = self.origins.interpolate(self.surface, station)
        drop = self.z[jnp.clip(row, 0, len(self.z) - 1)] - level
        return self.mean(station, x, row) * jnp.sqrt(square(x - station) + drop**2)


def _at(table: Array, index: Array) -> Array:
    return table.ravel().at[index].get(mode="promise_in_bounds")


def _around(origins: Lattice, reach: int) -> Lattice:
    shape = len(origins.shape) * (2 * reach + 1,)
    return Lattice(-reach * origins.diagonal * origins.spacing, origins.spacing, shape)


def _widened(origins: Lattice, reach: int) -> Lattice:
    """The columns of all tables."""
    start = origins.start - reach * origins.diagonal * origins.spacing
    return Lattice(start, origins.spacing, tuple(count + 2 * reach for count in origins.shape))


@jax.jit(static_argnames=("reach", "finer"))
def _tables(
    model: MacroModel, origins: Lattice, surface: Array, edges: Array, reach: int, finer: int
) -> Tables:
    nodes, wide = (_refined(v(origins, reach), finer) for v in (_around, _widened))
    whole, rows = model.slabs(wide.x, edges, model.layers), len(edges) - 1
    # Most of a table may lie outside a small area. It is then marched only inside.
    spans = [min(count + sum(_BEYOND), 2 * reach + 1) for count in origins.shape[::-1]]
    spans = spans if origins.is_areal else [2 * reach + 1]
    shape = tuple(finer * (span - 1) + 1 for span in spans)

    def kept(values: Array) -> Array:
        return values[:, *len(shape) * [slice(None, None, finer)]]

    def one(inputs: tuple[Array, Array]) -> tuple[Array, ...]:
        cells, x = origins.cells(inputs[0])[::-1], nodes.unfolded(nodes.x)
        skipped = [0 * cell for cell in cells]
        if shape != x.shape:
            each = zip(cells, spans, strict=True)
            skipped = [jnp.clip(reach - k - _BEYOND[0], 0, 2 * reach + 1 - n) for k, n in each]
            x = lax.dynamic_slice(x, [finer * k for k in skipped], shape)
        first = np.int32(0), *(finer * (k + n) for k, n in zip(cells, skipped, strict=True))
        medium = jax.tree.map(
            lambda v: lax.dynamic_slice(wide.unfolded(v, 1), first, (rows, *shape)), whole
        )
        mean, p = march(medium, x, jnp.diff(jnp.maximum(edges, inputs[1])))[:2]
        found: tuple = (
            kept(mean),
            jnp.stack(parts(kept(p / medium.slowness)), -1).astype(np.float16),
        )
        for axis, (count, span) in enumerate(zip(skipped, spans, strict=True), 1):
            if span <= 2 * reach:
                node = np.arange(2 * reach + 1, dtype=np.int32) - count
                found = tuple(jnp.take(v, node, axis, mode="clip") for v in found)
        return found[0].reshape(rows, -1), found[1].reshape(rows, -1, len(shape))

    batch = max(k for k in range(1, _BATCH // finer**2 + 1) if origins.count % k == 0)
    mean, sine = lax.map(one, (jnp.arange(origins.count), surface), batch_size=batch)
    medium = jax.tree.map(lambda v: kept(wide.unfolded(v, 1)).reshape(rows, -1), whole)
    return Tables(origins, surface, edges[1:], mean, sine, medium, reach)


@jax.jit(static_argnums=4)
def _from_every_other(
    model: MacroModel, origins: Lattice, surface: Array, edges: Array, reach: int
) -> Tables:
    """A line's times, interpolated from every other origin and node."""
    coarse = _tables(model, origins.every(2), surface[::2], edges, reach // 2, 1)
    mean = doubled(doubled(coarse.mean_slowness, 2)[..., :-1], 0)
    return _times_only(origins, doubled(coarse.surface, 0), coarse.z, mean, reach)


@jax.jit(static_argnums=4)
def _from_every_other_row(
    model: MacroModel, origins: Lattice, surface: Array, edges: Array, reach: int
) -> Tables:
    """An area's times, marched two rows at a time."""
    coarse = _tables(model, origins, surface, edges[::2], reach, 1).mean_slowness
    mean = jnp.concatenate([coarse[:, :1], doubled(coarse, 1)[:, :-1]], axis=1)
    return _times_only(origins, surface, edges[1:], mean, reach)


def doubled(values: Array, axis: int) -> Array:
    """Along an axis, each value and then its mean with the next one; the last is repeated."""
    rest, last = jnp.split(values, [1, values.shape[axis] - 1], axis)[1:]
    between = (values + jnp.concatenate([rest, last, last], axis)) / 2
    shape = *values.shape[:axis], -1, *values.shape[axis + 1 :]
    return jnp.stack([values, between], axis + 1).reshape(shape)


def _times_only(origins: Lattice, surface: Array, z: Array, mean: Array, reach: int) -> Tables:
    none = jnp.zeros(0, mean.dtype)
    return Tables(origins, surface, z, mean, none, Medium(none), reach)


def _refined(columns: Lattice, finer: int) -> Lattice:
    shape = tuple(finer * (count - 1) + 1 for count in columns.shape)
    return Lattice(columns.start, columns.spacing / finer, shape)
