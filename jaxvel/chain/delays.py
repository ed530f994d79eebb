"""The times of the gathers between boundaries, as a pure function of the model.

The rays of the imaged model stay where they are, which by Fermat's principle is exact to first
order. A ray that spent the time t in a cell of thickness h is then delayed by

    Σ t (v₀ / v - 1) + Σ (q⁻ - q⁺) (z - z₀) + Σ h (∂q/∂ε (ε - ε₀) + ∂q/∂δ (δ - δ₀)).

The second sum is over the boundaries that it crosses: z is their depth, and q⁻ and q⁺ are the
ray's vertical slowness above and below. The index 0 marks the imaged model.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact
from scipy import sparse

from jaxvel.analysis.image.view import ImageView, without_depth
from jaxvel.linear.sparse import SparseMatrix
from jaxvel.model import MacroModel
from jaxvel.model.field import traced_columns
from jaxvel.model.horizontal import dot
from jaxvel.model.lattice import Lattice
from jaxvel.model.nodes import boundaries_at, field_of, in_single, node_columns
from jaxvel.redatuming.offsets.precision import single
from jaxvel.redatuming.offsets.tables import Tables
from jaxvel.survey.memory import release_freed
from jaxvel.threads import in_threads

_TRACES = 2048  # whose rays are followed at a time
_CLEARANCE = 0.3  # periods above a depth point, within which a boundary is its own reflector
_USUAL = 1.3  # entries for each trace, level and horizontal axis; room for those keeps one size
_NEGLIGIBLE = 1e-3  # weight of a trace below which it gets no rays


class Delays(eqx.Module):
    """The moveout that a model adds to the gathers of the imaged one, in periods.

    Attributes:
        imaged: The imaged model, on nodes.
        paths: From the terms in brackets above to the traces' delays.
        vertical: How fast each trace's time grows as its point descends, s/m.
        weight: The traces' weights in keeping each point on its reflection.
    """

    imaged: MacroModel
    paths: SparseMatrix
    vertical: Float[Array, "point trace"]
    weight: Float[Array, "point trace"]

    def __call__(self, model: MacroModel) -> Float[Array, "point trace"]:
        """For a model with the layers and the nodes of the imaged one."""
        old, field = self.imaged, field_of(self.imaged)
        x = traced_columns(field).x
        terms = (
            jnp.expm1(field.values - field_of(model).values),
            model.depths(x) - old.depths(x),
            model.thomsen - old.thomsen,  # type: ignore[operator]
        )
        times = self.paths(jnp.concatenate([term.ravel() for term in terms]))
        return self.moveout(times.reshape(self.weight.shape))

    def moveout(self, times: Float[Array, "point trace"]) -> Float[Array, "point trace"]:
        """The part of some times that no move of the depth points explains."""
        return without_depth(times, self.vertical, self.weight)


@single
def ray_paths(
    view: ImageView, model: MacroModel, weight: Float[np.ndarray, "point trace"], anisotropy: bool
) -> SparseMatrix:
    """The `paths` of the traces that have a `weight`, whose array may have spare points.

    `model` has the velocities of the view's, and may have other boundaries. The terms of ε and δ
    are left out without `anisotropy`.
    """
    assert model.field is not None
    points, layers = view.points, model.layers
    nodes, (x, z) = jax.tree.map(in_single, (node_columns(model), model.field.axes))
    used, period = np.flatnonzero(weight > _NEGLIGIBLE), view.grid.period
    point = used // weight.shape[1]
    clearance = (_CLEARANCE * period / points.vertical.max(axis=1))[point]
    ends = points.x[point], points.z[point], points.stations.reshape(-1, 2)[used], clearance
    common = jax.device_put((view.tables, nodes, z, boundaries_at(model, x).astype(np.float32)))
    first_depth = model.field.values.size
    first_thomsen = first_depth + layers * len(x)
    columns = first_thomsen + 2 * (layers + 1)

    def rows(block: np.ndarray) -> sparse.csr_array:
        traced = single(_paths)(*common, *(values[np.resize(block, _TRACES)] for values in ends))
        place, layer, time, crossing, *thomsen = (np.asarray(v)[: len(block)] for v in traced)
        entries = []
        for rate, first, stride in (time, 0, len(z)), (crossing, first_depth, 1):
            ray, _, level = at = np.nonzero(rate)
            for cells, share in nodes.corners(place[at]):
                column = (layer[at] * len(x) + nodes.number(cells)) * stride + level % stride
                entries.append((share * rate[at], ray, first + column))
        for number, rate in enumerate(thomsen if anisotropy else ()):
            at = np.nonzero(rate)
            entries.append((rate[at], at[0], first_thomsen + 2 * layer[at] + number))
        values, ray, column = map(np.concatenate, zip(*entries, strict=True))
        places = ray.astype(np.int32), column.astype(np.int32)
        return sparse.csr_array((values / np.float32(period), places), (len(block), columns))

    blocks = np.array_split(np.arange(len(used)), math.ceil(len(used) / _TRACES))
    stacked = sparse.vstack(list(in_threads(rows, blocks)), format="csr")
    release_freed()
    counts = np.zeros(weight.size + 1, np.int32)
    counts[used + 1] = np.diff(stacked.indptr)
    layout = stacked.data, stacked.indices, np.cumsum(counts, dtype=np.int32)
    matrix = sparse.csr_array(layout, shape=(weight.size, columns))
    return SparseMatrix.of(matrix, room=int(_USUAL * weight.size * len(z) * len(nodes.shape)))


@jax.jit
def _paths(
    tables: Tables,
    columns: Lattice,
    levels: Float[Array, " level"],
    boundaries: Float[Array, "boundary x"],
    x: Inexact[Array, " trace"],
    z: Float[Array, " trace"],
    stations: Inexact[Array, "trace 2"],
    clearance: Float[Array, " trace"],
) -> tuple[Float[Array, "trace 2 level"], ...]:
    """Follow rays up from their depth points to their stations, through levels of the field.

    At each level this gives the ray's position, its layer, the time t that it spends
    there, the step q⁻ - q⁺ if it has just crossed the layer's base, and h ∂q/∂ε and h ∂q/∂δ. A
    boundary within `clearance` above a point is that point's own reflector, and is not crossed.
    """
    top, z = tables.surface[tables.origins.nearest(stations)], z[:, None]
    half = (levels[1] - levels[0]) / 2

    def climb(carry: tuple, level: Array) -> tuple[tuple, tuple]:
        x, slope, deeper, q_below = carry
        upper, lower = jnp.clip(level - half, top, z), jnp.clip(level + half, top, z)
        height, middle = lower - upper, (upper + lower) / 2
        clear = jnp.minimum(middle, z - clearance[:, None])
        row = jnp.where(clear < level, point_row, jnp.ceil(tables.row(level))).astype(jnp.int32)
        p, q, new, *thomsen = tables.rays(stations, x - slope * height / 2, row)
        at = x - new * height / 2
        layer = (clear > columns.interpolate(boundaries, at)).sum(axis=0, dtype=jnp.int32)
        crossing = jnp.where((layer < deeper) & (height > 0), q - q_below, 0)
        out = at, layer, height * (q + dot(p, new)), crossing, *(height * v for v in thomsen)
        return (x - new * height, new, jnp.where(height > 0, layer, 0), q), out

    point_row, zero = jnp.floor(tables.row(z - clearance[:, None])), jnp.zeros_like(stations)
    first = x[:, None] + zero, zero, zero.real.astype(jnp.int32), zero.real
    return tuple(
        jnp.moveaxis(v, 0, -1) for v in jax.lax.scan(climb, first, levels, reverse=True)[1]
    )
