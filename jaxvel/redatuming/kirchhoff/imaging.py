"""CDP gathers, image gathers and depth images, from one redatuming."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from jaxvel.model import MacroModel
from jaxvel.model.horizontal import position
from jaxvel.operators import AbstractOperator, Arrivals, RayOperator
from jaxvel.operators.tables import tabulate
from jaxvel.redatuming.kirchhoff.gathers import CdpGathers
from jaxvel.redatuming.kirchhoff.shots import Extrapolator, prepare_records, redatum_shots
from jaxvel.redatuming.streaming import Chunk, Chunks
from jaxvel.redatuming.weights import widest_angle
from jaxvel.survey import Survey
from jaxvel.survey.memory import require_memory

_RAYS = RayOperator()
_TABLE_ENTRIES = 6_000_000  # stations times points in one piece of an image


def cdp_gathers(
    survey: Survey,
    model: MacroModel,
    points: Float[ArrayLike, "point dim"],
    *,
    max_lag: float,
    operator: AbstractOperator = _RAYS,
    max_angle: float = 60.0,
) -> CdpGathers:
    """Redatum every shot record to each depth point (Cox 2.18a, 2.19).

    Args:
        survey: The records, with the direct wave muted.
        model: The macro model.
        points: Depth points, m.
        max_lag: The traces span this time on each side of t = 0, s.
        operator: The extrapolation operator.
        max_angle: Rays further from the vertical at the depth point are left out, degrees.
    """
    points = jnp.asarray(points, float)
    table = tabulate(operator, model, points, survey.stations)
    return redatum_to_points(survey, table, points, max_lag, max_angle)


def redatum_to_points(
    survey: Survey,
    table: Arrivals,
    points: Float[Array, "point dim"],
    max_lag: float,
    max_angle: float,
) -> CdpGathers:
    """`cdp_gathers` from a table of arrivals."""
    half = math.ceil(max_lag / survey.dt - 1e-6)
    lags = jnp.asarray(survey.dt * np.arange(-half, half + 1))
    size = 8 * len(points) * len(survey.traces) * len(lags)
    require_memory(size, what=f"{len(points)} CDP gathers", cure="ask for fewer points or lags")
    extrapolator = Extrapolator.from_arrivals(survey, table, widest_angle(max_angle))
    traces = redatum_shots(prepare_records(survey), extrapolator, first_lag=lags[0], lags=len(lags))
    return CdpGathers(traces.swapaxes(0, 1), points, survey.sources, lags)


def datum_line(
    model: MacroModel,
    x: complex,
    depths: Float[ArrayLike, " point"],
    *,
    normal_to: int | None = None,
) -> Float[Array, "point dim"]:
    """Points at `depths` on the vertical through `x`.

    With `normal_to`, the line instead meets that boundary (counted from 0) at `x` and at right
    angles to it, along which foci are sharper and the update equations hold better (Cox 6.3).
    """
    z = jnp.asarray(depths, float)
    depth, slope = (0.0, 0.0) if normal_to is None else model.boundary(normal_to, x)[:2]
    return position(x - slope * (z - depth), z)


def image_gathers(
    survey: Survey,
    model: MacroModel,
    x: Float[ArrayLike, " x"],
    z: Float[ArrayLike, "*#x z"],
    *,
    time: float = 0.0,
    operator: AbstractOperator = _RAYS,
    max_angle: float = 60.0,
) -> Inexact[Array, "x shot z"]:
    """Each shot's migrated trace below each of `x` (Cox 3.3.3).

    A `time` other than 0 s gives generalised image gathers, imaged at that time.
    """
    images = image_columns(survey, model, x, z, operator, max_angle, time=time, stack=False)
    return images.swapaxes(0, 1)


def migrate(
    survey: Survey,
    model: MacroModel,
    x: Float[ArrayLike, " x"],
    z: Float[ArrayLike, " z"],
    *,
    operator: AbstractOperator = _RAYS,
    max_angle: float = 60.0,
) -> Inexact[Array, "x z"]:
    """The prestack depth image: the CDP stack at t = 0 on a grid."""
    return image_columns(survey, model, x, z, operator, max_angle)


def image_columns(
    survey: Survey,
    model: MacroModel,
    x: Float[ArrayLike, " x"],
    z: Float[ArrayLike, "*#x z"],
    operator: AbstractOperator,
    max_angle: float,
    *,
    time: float = 0.0,
    stack: bool = True,
    layer: Array | int | None = None,
    stride: int = 1,
) -> Inexact[Array, "*shot x z"]:
    """Image columns of evenly spaced depths, a few at a time.

    The operator is computed at every `stride`-th depth and interpolated between; `layer` is that
    of `AbstractOperator`.
    """
    xp = jnp if any(isinstance(v, jax.core.Tracer) for v in (x, z)) else np
    columns, depths = xp.asarray(x, model.knots.start.dtype), xp.asarray(z, model.depth.dtype)
    count, samples = len(columns), depths.shape[-1]
    size = 16 * count * samples * (1 if stack else len(survey.traces))
    require_memory(size, what=f"an image of {count} x {samples} points", cure="use a coarser grid")
    grid = position(columns[:, None], depths)
    coarse = np.unique(np.append(np.arange(0, samples, stride), samples - 1))
    spread = np.array([np.interp(np.arange(samples), coarse, row) for row in np.eye(len(coarse))])

    records, pieces = prepare_records(survey), []
    width = -(-count // -(-count * samples * len(survey.stations) // _TABLE_ENTRIES))
    for start in range(0, count, width):
        points = grid[np.arange(start, start + width) % count][:, coarse].reshape(
            -1, grid.shape[-1]
        )
        table = tabulate(operator, model, points, survey.stations, layer)
        widest, lag = (np.asarray(v, depths.dtype) for v in (widest_angle(max_angle), time))
        pieces.append(_image_piece(records, table, spread, widest, lag, stack))
    return _joined(pieces, count)


@jax.jit(static_argnums=1)
def _joined(pieces: list[Array], count: int) -> Array:
    return jnp.concatenate(pieces, axis=-2)[..., :count, :]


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
            image[near[number] if stack else np.ix_(chunks.shots[number], near[number])] += part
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
        survey, model, *grid, operator, max_angle, stack=stack, layer=layer, stride=stride
    )


@eqx.filter_jit
def _image_piece(
    records: Survey,
    table: Arrivals,
    spread: Array | np.ndarray,
    widest: ArrayLike,
    time: ArrayLike,
    stack: bool,
) -> Array:
    def refine(field: Array) -> Array:
        columns, kind = field.reshape(-1, len(spread)), table.time.dtype
        fine = jnp.matmul(columns.astype(kind), spread.astype(kind), precision="highest")
        return (
            (fine if field.dtype == kind else jnp.rint(fine))
            .astype(field.dtype)
            .reshape(len(field), -1)
        )

    extrapolator = Extrapolator.from_arrivals(records, table, widest)
    if spread.shape[0] < spread.shape[1]:
        extrapolator = jax.tree.map(refine, extrapolator)
    image = redatum_shots(records, extrapolator, first_lag=time, stack=stack)
    return image.reshape(*image.shape[:-2], -1, spread.shape[1])
