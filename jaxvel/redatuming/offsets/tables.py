"""Traveltime tables from the surface to every point of the image."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxvel.model import MacroModel
from jaxvel.model.medium import Medium
from jaxvel.model.nodes import with_room
from jaxvel.operators.rays.eikonal import march
from jaxvel.redatuming.offsets.grid import Grid
from jaxvel.redatuming.offsets.precision import cast, single

_BATCH = 16


class Tables(eqx.Module):
    """The waves from evenly spaced origins. Each table is centred on its origin.

    A station between two origins takes their mean slowness along its own straight distance.

    Attributes:
        start: The x of the first origin, m.
        cell: The distance between origins, and between a table's nodes, m.
        surface: The origins' depths, m.
        z: The rows' depths, m.
        mean_slowness: The time over the distance, s/m.
        p: The horizontal slowness just above each row, s/m.
        medium: The medium there, along the whole line.
    """

    start: Float[Array, ""]
    cell: Float[Array, ""]
    surface: Float[Array, " origin"]
    z: Float[Array, " row"]
    mean_slowness: Float[Array, "origin row node"]
    p: Float[Array, "origin row node"]
    medium: Medium

    @staticmethod
    @single
    def of(model: MacroModel, grid: Grid) -> "Tables":
        """The tables of a model."""
        model = cast(jax.device_get(model))
        model = model if model.field is None else with_room(model)
        values = grid.start, 2 * grid.dx, grid.surface, grid.depths(model)
        return _tables(model, *(np.asarray(v, np.float32) for v in values), grid.reach)

    @property
    def reach(self) -> int:
        """Nodes to each side of an origin."""
        return self.p.shape[2] // 2

    def window(self, first: Array, count: int) -> "Tables":
        """Those of `count` origins."""

        def cut(values: Array, size: int = count, axis: int = 0) -> Array:
            return lax.dynamic_slice_in_dim(values, first, size, axis)

        medium = jax.tree.map(lambda v: cut(v, count + 2 * self.reach, 1), self.medium)
        own = cut(self.surface), self.z, cut(self.mean_slowness), cut(self.p), medium
        return Tables(self.start + first * self.cell, self.cell, *own)

    def rays_only(self) -> "Tables":
        """Without the `times`, which take half of the memory."""
        return replace(self, mean_slowness=np.zeros(0, np.float32))  # type: ignore[arg-type]

    def row(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The fractional row of a depth."""
        return jnp.interp(z, self.z, jnp.arange(len(self.z), dtype=self.z.dtype))

    def _lookup(self, values: Callable, origin: Array, x: Array, row: Array) -> Any:
        """Interpolate to `x` the `values` of a node's places in a table and in the medium."""
        origins, rows, nodes = self.p.shape
        origin, row = jnp.clip(origin, 0, origins - 1), jnp.clip(row, 0, rows - 1)
        node = jnp.clip((x - self.start) / self.cell - origin + self.reach, 0, nodes - 1.001)
        first, share = node.astype(jnp.int32), node - jnp.floor(node)
        own, along = (origin * rows + row) * nodes, row * (origins + nodes - 1) + origin
        left, right = (values(own + first + k, along + first + k) for k in (0, 1))
        return jax.tree.map(lambda a, b: a + share * (b - a), left, right)

    def rays(self, origin: Array, x: Array, row: Array) -> tuple[Array, ...]:
        """From numbered origins to `x` just above whole rows: p, q, dx/dz, dq/dε and dq/dδ."""

        def values(own: Array, along: Array) -> tuple[Array, ...]:
            p, medium = _at(self.p, own), jax.tree.map(lambda v: _at(v, along), self.medium)
            rates = jax.grad(lambda pair: Medium(medium.slowness, pair).plane_wave(p)[0].sum())
            return p, *medium.plane_wave(p), *rates(medium.thomsen or (0 * p, 0 * p))

        return self._lookup(values, origin, x, row)

    def times(self, station: Array, x: Array, row: Array) -> Array:
        """One-way times from surface positions to `x` on whole rows, s."""
        place = jnp.clip((station - self.start) / self.cell, 0, len(self.surface) - 1.001)
        origin, share = place.astype(jnp.int32), place - jnp.floor(place)
        left, right = (
            self._lookup(lambda own, _: _at(self.mean_slowness, own), origin + k, x, row)
            for k in (0, 1)
        )
        level = self.surface[origin] + share * (self.surface[origin + 1] - self.surface[origin])
        drop = self.z[jnp.clip(row, 0, len(self.z) - 1)] - level
        return (left + share * (right - left)) * jnp.hypot(x - station, drop)


def _at(table: Array, index: Array) -> Array:
    return table.ravel().at[index].get(mode="promise_in_bounds")


@jax.jit(static_argnums=5)
def _tables(
    model: MacroModel, start: Array, cell: Array, surface: Array, edges: Array, reach: int
) -> Tables:
    x = cell * np.arange(-reach, len(surface) + reach, dtype=np.float32)
    whole = model.slabs(start + x, edges, model.layers)

    def one(inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        medium = jax.tree.map(
            lambda v: lax.dynamic_slice_in_dim(v, inputs[0], 2 * reach + 1, 1), whole
        )
        return march(medium, x[: 2 * reach + 1], jnp.diff(jnp.maximum(edges, inputs[1])))[:2]

    mean, p = lax.map(one, (jnp.arange(len(surface)), surface), batch_size=_BATCH)
    return Tables(start, cell, surface, edges[1:], mean, p, whole)
