"""CDP gathers, focus panels, image gathers and depth images, from one redatuming."""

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
from jaxvel.redatuming.kirchhoff.shots import Extrapolator, prepare_records, redatum_shots
from jaxvel.redatuming.streaming import Chunk, Chunks
from jaxvel.survey import Survey
from jaxvel.survey.memory import require_memory
from jaxvel.survey.signals import analytic

_RAYS = RayOperator()
_TABLE_ENTRIES = 6_000_000  # stations times points in one piece of an image


class CdpGathers(eqx.Module):
    """One CDP gather for each depth point.

    Attributes:
        traces: One trace for each shot. They are analytic if the records were.
        points: The depth points, m.
        sources: The shots' positions, m.
        lags: The time of each sample, s.
    """

    traces: Inexact[Array, "point shot lag"]
    points: Float[Array, "point dim"]
    sources: Float[Array, "shot dim"]
    lags: Float[Array, " lag"]


class FocusPanel(eqx.Module):
    """The envelope of the CDP stack along a datum line (Cox 3.3.1).

    Attributes:
        envelope: Its maxima are the foci, which lie at t = 0 in the right model.
        points: The datum line, m.
        lags: The time of each sample, s.
    """

    envelope: Float[Array, "point lag"]
    points: Float[Array, "point dim"]
    lags: Float[Array, " lag"]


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
    lags = _lags(survey, max_lag)
    size = 8 * len(points) * len(survey.traces) * len(lags)
    require_memory(size, what=f"{len(points)} CDP gathers", cure="ask for fewer points or lags")
    table = tabulate(operator, model, points, survey.stations)
    extrapolator = Extrapolator.from_arrivals(survey, table, math.sin(math.radians(max_angle)))
    traces = redatum_shots(prepare_records(survey), extrapolator, first_lag=lags[0], lags=len(lags))
    return CdpGathers(traces.swapaxes(0, 1), points, survey.sources, lags)


def focus_panel(
    survey: Survey,
    model: MacroModel,
    datum_line: Float[ArrayLike, "point dim"],
    *,
    max_lag: float,
    operator: AbstractOperator = _RAYS,
    max_angle: float = 60.0,
    envelopes_first: bool = False,
) -> FocusPanel:
    """CDP-stack along `datum_line`; the other arguments are those of `cdp_gathers`.

    With `envelopes_first` the traces' envelopes are stacked, so that an event whose polarity
    reverses with angle still has one focus (Cox 5.2.2). More shots fall within `max_angle` of a
    deeper point, which pulls a broad focus down its ridge. The solvers' panels do not use this.
    """
    gathers = cdp_gathers(
        survey, model, datum_line, max_lag=max_lag, operator=operator, max_angle=max_angle
    )
    traces = analytic(gathers.traces)
    envelope = _modulus(traces).sum(axis=1) if envelopes_first else _modulus(traces.sum(axis=1))
    return FocusPanel(envelope, gathers.points, gathers.lags)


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
        sine = np.asarray(math.sin(math.radians(max_angle)), depths.dtype)
        pieces.append(
            _image_piece(records, table, spread, sine, np.asarray(time, sine.dtype), stack)
        )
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
    max_sine: ArrayLike,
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

    extrapolator = Extrapolator.from_arrivals(records, table, max_sine)
    if spread.shape[0] < spread.shape[1]:
        extrapolator = jax.tree.map(refine, extrapolator)
    image = redatum_shots(records, extrapolator, first_lag=time, stack=stack)
    return image.reshape(*image.shape[:-2], -1, spread.shape[1])


def _lags(survey: Survey, max_lag: float) -> Float[Array, " lag"]:
    half = math.ceil(max_lag / survey.dt - 1e-6)
    return jnp.asarray(survey.dt * np.arange(-half, half + 1))


def _modulus(traces: Array) -> Array:
    power = traces.real**2 + traces.imag**2
    return jnp.sqrt(power + 1e-12 * jax.lax.stop_gradient(power.max()) + 1e-36)
