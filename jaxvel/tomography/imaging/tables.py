"""Traveltime tables from the surface to every point of the image."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxvel.model import MacroModel
from jaxvel.model.medium import Medium
from jaxvel.operators.rays.eikonal import march
from jaxvel.tomography.imaging.grid import Grid
from jaxvel.tomography.imaging.precision import cast, single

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
        rays: Just above each row: the slownesses p and q in s/m, the ray's dx/dz, and the
            derivatives of q by ε and δ.
    """

    start: Float[Array, ""]
    cell: Float[Array, ""]
    surface: Float[Array, " origin"]
    z: Float[Array, " row"]
    mean_slowness: Float[Array, "origin row node"]
    rays: Float[Array, "origin row node part"]

    @staticmethod
    @single
    def of(model: MacroModel, grid: Grid) -> "Tables":
        """The tables of a model."""
        values = grid.start, 2 * grid.dx, grid.surface, grid.depths(model)
        return _tables(
            cast(jax.device_get(model)), *(np.asarray(v, np.float32) for v in values), grid.reach
        )

    @property
    def reach(self) -> int:
        """Nodes to each side of an origin."""
        return self.mean_slowness.shape[2] // 2

    def row(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The fractional row of a depth."""
        return jnp.interp(z, self.z, jnp.arange(len(self.z), dtype=self.z.dtype))

    def lookup(self, table: Array, origin: Array, x: Array, row: Array) -> Array:
        """One of the tables, from numbered origins to `x` on whole rows."""
        origins, rows, nodes = table.shape[:3]
        origin = jnp.clip(origin, 0, origins - 1)
        node = jnp.clip((x - self.start) / self.cell - origin + self.reach, 0, nodes - 1.001)
        first = (origin * rows + jnp.clip(row, 0, rows - 1)) * nodes + node.astype(jnp.int32)
        flat = table.reshape(-1, *table.shape[3:])
        left, right = (flat.at[first + k].get(mode="promise_in_bounds") for k in (0, 1))
        share = node - jnp.floor(node)
        return left + (share[..., None] if table.ndim == 4 else share) * (right - left)

    def times(self, station: Array, x: Array, row: Array) -> Array:
        """One-way times from surface positions to `x` on whole rows, s."""
        place = jnp.clip((station - self.start) / self.cell, 0, len(self.surface) - 1.001)
        origin, share = place.astype(jnp.int32), place - jnp.floor(place)
        left, right = (self.lookup(self.mean_slowness, origin + k, x, row) for k in (0, 1))
        level = self.surface[origin] + share * (self.surface[origin + 1] - self.surface[origin])
        drop = self.z[jnp.clip(row, 0, len(self.z) - 1)] - level
        return (left + share * (right - left)) * jnp.hypot(x - station, drop)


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
        mean, p, _ = march(medium, x[: 2 * reach + 1], jnp.diff(jnp.maximum(edges, inputs[1])))
        thomsen = medium.thomsen or (0 * p, 0 * p)
        rates = jax.grad(lambda pair: Medium(medium.slowness, pair).plane_wave(p)[0].sum())(thomsen)
        parts = [p, *medium.plane_wave(p), *rates]
        return mean, jnp.stack(parts, axis=-1)

    mean, rays = lax.map(one, (jnp.arange(len(surface)), surface), batch_size=_BATCH)
    return Tables(start, cell, surface, edges[1:], mean, rays)
