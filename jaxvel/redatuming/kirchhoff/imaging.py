"""CDP gathers, image gathers and depth images, from one redatuming."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from jaxvel.model import MacroModel
from jaxvel.model.horizontal import position
from jaxvel.operators import AbstractOperator, Arrivals, RayOperator
from jaxvel.operators.tables import tabulate
from jaxvel.redatuming.frequency.spectra import in_memory
from jaxvel.redatuming.kirchhoff.columns import image_columns
from jaxvel.redatuming.kirchhoff.gathers import CdpGathers
from jaxvel.redatuming.kirchhoff.shots import (
    Extrapolator,
    Imaging,
    check_imaging,
    prepare_records,
    redatum_shots,
)
from jaxvel.redatuming.weights import widest_angle
from jaxvel.survey import Survey
from jaxvel.survey.blocks import in_parts
from jaxvel.survey.memory import how_many_fit, require_memory

_RAYS = RayOperator()
_TABLE_ROWS = 40
_MOST_SHOTS = 256  # migrated together; more would pair most with columns out of their reach
_ROUNDED = 32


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
    anti_alias: bool = True,
    imaging: Imaging = "deconvolution",
    table_spacing: float | None = None,
    memory: float | None = None,
) -> Inexact[Array, "x z"]:
    """The prestack Kirchhoff depth image: the CDP stack at t = 0 on a grid.

    Args:
        survey: The records, with the direct wave muted; in memory or on disk.
        model: The macro model.
        x: Positions of the image's columns, m; x + iy in 3-D.
        z: Depths, m.
        operator: The extrapolation operator.
        max_angle: Rays further from the vertical at an image point are left out, degrees.
        anti_alias: Whether to filter each trace down to the band that its spacing can carry.
        imaging: The imaging condition; see `migrate_shots`.
        table_spacing: Along an evenly spaced axis the operator is computed about this far apart,
            and interpolated, m. By default it is a fortieth of the greatest depth; 0 is exact.
        memory: Bytes that the records may take at one time; by default half the machine's.
    """
    check_imaging(imaging)
    options: dict[str, Any] = {"anti_alias": anti_alias, "imaging": imaging}
    if any(isinstance(v, jax.core.Tracer) for v in (x, z)):
        return image_columns(survey, model, x, z, operator, max_angle, **options)
    x, z = np.asarray(x), np.asarray(z)
    spacing = np.abs(z).max() / _TABLE_ROWS if table_spacing is None else table_spacing
    down = _stride(z, spacing) if z[-1] > z[0] else 1
    options["strides"] = _stride(x, spacing) if down > 1 else 1, down
    shots, channels, samples = survey.traces.shape
    most = how_many_fit(memory, 32 * channels * samples, _MOST_SHOTS)
    if isinstance(survey.stations, jax.core.Tracer) or shots <= most:
        return image_columns(in_memory(survey), model, x, z, operator, max_angle, **options)

    image = jnp.zeros((len(x), len(z)), survey.traces.dtype)
    reach = 2 * np.abs(z).max() * math.tan(min(widest_angle(max_angle), 1.5))
    for _, whole in in_parts(survey, most):
        part = _with_own_stations(whole)
        own = _within_reach(x, np.asarray(part.stations), reach, options["strides"][0])
        found = image_columns(part, model, x[own], z, operator, max_angle, **options)
        image = image.at[own].add(found)
    return image


def _stride(axis: np.ndarray, spacing: float) -> int:
    steps = np.diff(axis)
    if axis.ndim != 1 or not steps.any() or np.abs(steps - steps[0]).max() > 1e-3 * abs(steps[0]):
        return 1
    return max(round(spacing / abs(steps[0])), 1)


def _with_own_stations(part: Survey) -> Survey:
    """Without the stations of other shots. Their number is rounded up, to share programs."""
    ends = np.column_stack([part.source_station, part.receiver_station])
    used, index = np.unique(ends, return_inverse=True)
    index = index.reshape(ends.shape).astype(np.int32)
    stations = np.asarray(part.stations)[np.resize(used, _ROUNDED * -(-len(used) // _ROUNDED))]
    geometry = jax.device_put((stations, index[:, 0], index[:, 1:], part.live))
    return Survey(part.traces, *geometry, dt=part.dt, t0=part.t0)  # type: ignore[misc]


def _within_reach(x: np.ndarray, stations: np.ndarray, reach: float, stride: int) -> slice:
    """A run of the columns that holds all those within `reach` of a line's stations."""
    if np.iscomplexobj(x):
        return slice(None)
    near = np.flatnonzero((x > stations[:, 0].min() - reach) & (x < stations[:, 0].max() + reach))
    first, last = near[[0, -1]] if len(near) else (0, 0)
    count = _ROUNDED * stride * ((last - first) // (_ROUNDED * stride) + 1) + stride + 1
    start = max(min(first, len(x) - count), 0) // stride * stride
    return slice(start, start + count + stride)
