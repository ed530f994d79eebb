"""How the moveout of each gather changes with the unknowns.

At a fixed horizontal slowness a ray's time changes by ∫ δq dz, and by (q⁻ - q⁺) δz where a
boundary sinks. A depth point follows its reflection, which takes out of each gather the part that
a change of its depth would give.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import sparse

from jaxvel.survey.memory import release_freed
from jaxvel.tomography.imaging.gathers import BLOCK, PointGathers
from jaxvel.tomography.imaging.precision import single
from jaxvel.tomography.imaging.tables import Tables
from jaxvel.tomography.unknowns import Unknowns


@dataclass(frozen=True)
class Sensitivity:
    """The linear map from the unknowns to the two-way times of all traces, in periods.

    Attributes:
        rays: For fixed boundaries; its last columns are for the boundaries' depths.
        sinking: From the unknowns to those depths.
        vertical: For each trace, the effect of a change in its point's depth.
        weight: The traces' weights in choosing that depth.
    """

    rays: sparse.csr_array
    sinking: sparse.csr_array
    vertical: Float[np.ndarray, "point class"]
    weight: Float[np.ndarray, "point class"]

    def moveout(self, times: Float[np.ndarray, "point class"]) -> Float[np.ndarray, "point class"]:
        """The times less what a change of each point's depth explains best."""
        return times - self.vertical * (self._dual * times).sum(axis=1, keepdims=True)

    def __call__(self, step: Float[np.ndarray, " unknown"]) -> Float[np.ndarray, "point class"]:
        both = np.concatenate([step, self.sinking @ step]).astype(np.float32)
        return self.moveout((self.rays @ both).reshape(self.weight.shape))

    def adjoint(self, values: Float[np.ndarray, "point class"]) -> Float[np.ndarray, " unknown"]:
        """The transpose."""
        values = values - self._dual * (self.vertical * values).sum(axis=1, keepdims=True)
        both, size = self.rays.T @ values.ravel().astype(np.float32), self.sinking.shape[1]
        return both[:size] + self.sinking.T @ both[size:]

    def diagonal(self, weight: Float[np.ndarray, "point class"]) -> Float[np.ndarray, " unknown"]:
        """That of the normal equations with these weights, if points and boundaries stayed put."""
        rays = self.rays
        squared = sparse.csr_array((rays.data**2, rays.indices, rays.indptr), shape=rays.shape)
        return (squared.T @ weight.ravel().astype(np.float32))[: self.sinking.shape[1]]

    @cached_property
    def _dual(self) -> np.ndarray:
        weighted = self.weight * self.vertical
        return weighted / ((weighted * self.vertical).sum(axis=1, keepdims=True) + 1e-30)


@single
def sensitivity(
    found: PointGathers,
    weight: Float[np.ndarray, "point class"],
    tables: Tables,
    unknowns: Unknowns,
) -> Sensitivity:
    """Follow the rays of every trace that has a `weight` back up to the surface."""
    x, z = (v.astype(np.float32) for v in unknowns.field.axes)
    used, period = np.flatnonzero(weight > 1e-3), float(found.gathers.period)
    point, size = used // weight.shape[1], 8 * BLOCK
    arrays = found.x[point], found.z[point], found.stations.reshape(-1, 2)[used]
    clearance = (0.3 * period / found.vertical.max(axis=1))[point]
    tops, parts = unknowns.tops[1:-1].astype(np.float32), []
    index, thomsen = unknowns.index.astype(np.int32), unknowns.thomsen_index
    for block in np.array_split(np.arange(len(used)), math.ceil(len(used) / size)):
        own = (v[np.resize(block, size)] for v in (*arrays, clearance))
        node, layer, *rates = (np.asarray(v)[: len(block)] for v in _rays(tables, x, z, tops, *own))
        entries = []
        for kind, values in enumerate(rates if unknowns.anisotropic.any() else rates[:2]):
            ray, _, level = at = np.nonzero(values)
            k, values = layer[at], values[at] / period
            if kind > 1:
                free = unknowns.anisotropic[k]
                entries.append((values[free], ray[free], thomsen[k[free]] + kind - 2))
                continue
            left, share = node[at].astype(np.int32), node[at] % 1
            for column, part in ((left, 1 - share), (left + 1, share)):
                target = unknowns.size + k * len(x) + column if kind else index[k, column, level]
                entries.append((part * values, ray, target))
        values, ray, target = map(np.concatenate, zip(*entries, strict=True))
        shape = len(block), unknowns.size + tops.size
        parts.append(sparse.csr_array((values, (ray, target.astype(np.int32))), shape=shape))
    stacked, counts = sparse.vstack(parts, format="csr"), np.zeros(weight.size + 1, np.int32)
    parts.clear()
    release_freed()
    counts[used + 1] = np.diff(stacked.indptr)
    indices = stacked.indices.astype(np.int32, copy=False)
    layout = stacked.data, indices, np.cumsum(counts, dtype=np.int32)
    rays = sparse.csr_array(layout, shape=(weight.size, stacked.shape[1]))
    return Sensitivity(rays, unknowns.sinking, np.asarray(found.vertical), weight * (weight > 1e-3))


@jax.jit
def _rays(
    tables: Tables,
    columns: Float[Array, " x"],
    levels: Float[Array, " level"],
    boundaries: Float[Array, "boundary x"],
    x: Float[Array, " trace"],
    z: Float[Array, " trace"],
    stations: Float[Array, "trace 2"],
    clearance: Float[Array, " trace"],
) -> tuple[Float[Array, "trace 2 level"], ...]:
    """At each level: a ray's column and layer, and its time's derivatives there.

    Those are by the log velocity, by the depth of the layer's base, and by ε and δ. A boundary
    within `clearance` above a point is the point's own.
    """
    origin = jnp.rint((stations - tables.start) / tables.cell).astype(jnp.int32)
    aside = stations - tables.start - tables.cell * origin
    top, z = tables.surface.at[origin].get(mode="clip"), z[:, None]
    half = (levels[1] - levels[0]) / 2

    def climb(carry: tuple, level: Array) -> tuple[tuple, tuple]:
        x, slope, deeper, q_below = carry
        upper, lower = jnp.clip(level - half, top, z), jnp.clip(level + half, top, z)
        height, middle = lower - upper, (upper + lower) / 2
        clear = jnp.minimum(middle, z - clearance[:, None])
        row = jnp.where(clear < level, point_row, jnp.ceil(tables.row(level))).astype(jnp.int32)
        p, q, new, *thomsen = tables.rays(origin, x - slope * height / 2, row)
        at = x - new * height / 2 + aside * (z - middle) / (z - top + 1e-3 * half)
        node = jnp.clip((at - columns[0]) / (columns[1] - columns[0]), 0, len(columns) - 1.001)
        left, right = (boundaries[:, node.astype(jnp.int32) + k] for k in (0, 1))
        layer = (clear > left + node % 1 * (right - left)).sum(axis=0, dtype=jnp.int32)
        crossing = jnp.where((layer < deeper) & (height > 0), q - q_below, 0)
        out = node, layer, -height * (q + p * new), crossing, *(height * v for v in thomsen)
        return (x - new * height, new, jnp.where(height > 0, layer, 0), q), out

    point_row, zero = jnp.floor(tables.row(z - clearance[:, None])), jnp.zeros_like(stations)
    first = x[:, None] + zero, zero, zero.astype(jnp.int32), zero
    return tuple(
        jnp.moveaxis(v, 0, -1) for v in jax.lax.scan(climb, first, levels, reverse=True)[1]
    )
