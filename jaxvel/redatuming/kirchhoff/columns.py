"""Columns of a depth image, from operator tables on a coarser grid."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from jaxvel.devices import is_traced
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import position
from jaxvel.operators import AbstractOperator, Arrivals
from jaxvel.operators.tables import tabulate
from jaxvel.redatuming.kirchhoff.nodes import Nodes, place_nodes, row_counts
from jaxvel.redatuming.kirchhoff.shots import Extrapolator, Imaging, prepare_records, redatum_shots
from jaxvel.redatuming.streaming import Chunk, Chunks
from jaxvel.redatuming.weights import widest_angle
from jaxvel.survey import Survey
from jaxvel.survey.memory import require_memory
from jaxvel.threads import LANES, in_threads

_TABLE_ENTRIES = 4_000_000  # stations times points in one piece of an image


def image_columns(
    survey: Survey,
    model: MacroModel,
    x: Inexact[ArrayLike, " x"],
    z: Float[ArrayLike, "*#x z"],
    operator: AbstractOperator,
    max_angle: float,
    *,
    time: float = 0.0,
    stack: bool = True,
    layer: Array | int | None = None,
    strides: tuple[int, int] = (1, 1),
    anti_alias: bool = True,
    imaging: Imaging = "deconvolution",
) -> Inexact[Array, "*shot x z"]:
    """Image columns, a few at a time.

    The operator is computed on every so many columns and depths, which must then be evenly spaced,
    and interpolated between those `strides`. `layer` is that of `AbstractOperator`.
    """
    xp = jnp if is_traced((x, z)) else np
    columns, depths = xp.asarray(x, model.knots.start.dtype), xp.asarray(z, model.depth.dtype)
    count, samples = len(columns), depths.shape[-1]
    size = 16 * count * samples * (1 if stack else len(survey.traces))
    require_memory(size, what=f"an image of {count} x {samples} points", cure="use a coarser grid")
    grid = position(columns[:, None], depths)
    pieces = -(-count * samples * len(survey.stations) // _TABLE_ENTRIES)
    width = -(-count // (pieces if pieces == 1 else LANES * -(-pieces // LANES)))
    widest, lag = (np.asarray(v, depths.dtype) for v in (widest_angle(max_angle), time))
    coarse = max(strides) > 1 and samples > 1
    counts = row_counts(model, grid, strides[1], layer is None) if coarse else ()

    records = prepare_records(survey)
    traced = is_traced((records, model, grid, operator, layer))

    def imaged(wanted: int) -> Array:
        start = min(wanted, count - width)
        points = grid[start : start + width]
        nodes = place_nodes(model, points, strides[0], counts) if coarse else None
        at = _flat(points if nodes is None else nodes.points)
        own = _flat(nodes.layer) if nodes is not None and layer is None else layer
        table = tabulate(operator, model, at, survey.stations, own)
        options = widest, lag, stack, anti_alias, imaging
        piece = _image_piece(records, table, nodes, points, 1e-3 * model.knots.spacing, *options)
        return piece[..., wanted - start :, :] if wanted > start else piece

    return jnp.concatenate(list(in_threads(imaged, range(0, count, width), alone=traced)), -2)


def _flat(values: Any) -> Any:
    """With the first two axes as one; on the host, unless the values are traced."""
    values = values if isinstance(values, jax.core.Tracer) else np.asarray(values)
    return values.reshape(-1, *values.shape[2:])


@eqx.filter_jit
def _image_piece(
    records: Survey,
    table: Arrivals,
    nodes: Nodes | None,
    points: Float[Array, "x z dim"],
    near: Array,
    widest: ArrayLike,
    time: ArrayLike,
    stack: bool,
    anti_alias: bool,
    imaging: Imaging,
) -> Array:
    def distance(to: Array) -> Array:
        ends = zip(records.stations.T, to.reshape(-1, to.shape[-1]).T, strict=True)
        return jnp.sqrt(sum((a[:, None] - b) ** 2 for a, b in ends) + near**2)

    options = {"anti_alias": anti_alias, "imaging": imaging}
    inverse = Extrapolator.from_arrivals(records, table, widest, **options)
    if nodes is not None:  # time over distance is smooth near the stations too
        slowness = replace(inverse, time=inverse.time / distance(nodes.points))
        inverse = jax.tree.map(nodes.spread, slowness)
        inverse = replace(inverse, time=inverse.time * distance(points))
    image = redatum_shots(records, inverse, first_lag=time, stack=stack)
    return image.reshape(*image.shape[:-2], *points.shape[:2])


def image_chunks(
    chunks: Chunks,
    model: MacroModel,
    x: Inexact[np.ndarray, " x"],
    z: Float[np.ndarray, "*#x z"],
    operator: AbstractOperator,
    max_angle: float,
    *,
    reach: float,
    stack: bool = True,
    layer: int | None = None,
    stride: int = 1,
    real: bool = True,
    every: int = 1,
) -> Inexact[np.ndarray, "*shot x z"]:
    """`image_columns` of the gained records, each shot imaged within `reach` of its midpoints.

    For a quick look, a stack may take only `every` so many shots.
    """
    z, near = np.broadcast_to(z, (len(x), z.shape[-1])), chunks.reached(x, reach)
    shots = () if stack else (len(chunks.reflections.mute) + 1,)  # the last takes the padding
    image = np.zeros((*shots, *z.shape), np.float32 if real else np.complex64)
    options = (
        operator,
        max_angle,
        stack,
        None if layer is None else np.array(layer),
        stride,
        real,
        every,
    )
    for batch in chunks:
        parts = batch.run(
            _image_chunk, [(x[near[n]], z[near[n]]) for n in batch.numbers], model, *options
        )
        for number, part in zip(batch.numbers, parts, strict=True):
            image[near[number] if stack else np.ix_(chunks.shots[number], near[number])] += (
                np.asarray(part)
            )
    return image if stack else image[:-1]


def _image_chunk(
    chunk: Chunk,
    grid: tuple[Array, Array],
    model: MacroModel,
    operator: AbstractOperator,
    max_angle: float,
    stack: bool,
    layer: Array | None,
    stride: int,
    real: bool,
    every: int,
) -> Array:
    survey = chunk.reflections.gained(not real, every)
    return image_columns(
        survey, model, *grid, operator, max_angle, stack=stack, layer=layer, strides=(1, stride)
    )
