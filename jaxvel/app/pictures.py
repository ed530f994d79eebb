"""The redatumed data that a run shows: its depth image, CDP gathers and focus panels.

Images and panels always use rays, which are quick; gathers use the problem's own operator.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import fft

from jaxvel.app.layer_table import sample_layers, table_positions
from jaxvel.app.units import round_step
from jaxvel.model import MacroModel
from jaxvel.operators import Arrivals, RayOperator
from jaxvel.operators.tables import tabulate
from jaxvel.redatuming.imaging import image_columns
from jaxvel.redatuming.shots import Extrapolator, prepare_records, redatum_shots
from jaxvel.solvers import Problem, observe
from jaxvel.survey import Survey

_RAYS = RayOperator()
_STRIDE = 8  # depths for each one at which rays are traced
_FEWEST_COLUMNS, _MOST_COLUMNS, _MOST_DEPTHS = 64, 100, 320
_AMPLE_SHOTS, _LEAST_FOLD = 48, 12
_GATHERS = 3
_PANEL_DEPTHS, _PANEL_PERIODS = 32, 3.5
_TRUSTED = 0.02  # weight below which a CDP trace is not shown


@dataclass(frozen=True)
class DepthImage:
    """A prestack depth image at local `x` and `z`, m."""

    values: Float[np.ndarray, "x z"]
    x: Float[np.ndarray, " x"]
    z: Float[np.ndarray, " z"]


@dataclass(frozen=True)
class Panel:
    """The envelope of the CDP stack along a boundary's normal, which it crosses at mid-length.

    `peak` is the largest value on the boundary's own reflection; a neighbour's may be stronger.
    """

    envelope: Float[np.ndarray, "depth lag"]
    depths: Float[np.ndarray, " depth"]
    lags: Float[np.ndarray, " lag"]
    peak: float


@dataclass(frozen=True)
class BoundaryGathers:
    """CDP gathers at local `x` on one boundary, each with its traces in order of angle."""

    traces: tuple[Float[np.ndarray, "_ lag"], ...]
    x: Float[np.ndarray, " gather"]
    lags: Float[np.ndarray, " lag"]


def gained_records(problem: Problem) -> Survey:
    """The real, gained records for images and panels; every few shots, where the fold is ample."""
    survey, gain = jax.device_get((problem.reflections.survey, problem.reflections.gain))
    step = max(min(math.ceil(len(survey.live) / _AMPLE_SHOTS), problem.shots // _LEAST_FOLD), 1)
    traces = survey.traces[::step].real * gain[::step]
    shots = survey.source_station[::step], survey.receiver_station[::step], survey.live[::step]
    # All stations stay, so that the operator's program is the one that the inversion compiled.
    return jax.device_put(Survey(traces, survey.stations, *shots, survey.dt, survey.t0))


def depth_image(problem: Problem, records: Survey, model: MacroModel) -> DepthImage:
    """The image on a grid of round numbers that suits the model and the wavelength."""
    origin, along = problem.frame.line_origin, table_positions(model)
    layers = sample_layers(model, along)
    wavelength = problem.scales.period * layers["velocity_top"].mean(axis=1)
    deepest = float(layers["z_base"].max())
    bottom = max(1.1 * deepest, deepest + 1.5 * wavelength[-1])
    left, right = along[[0, -1]] + origin
    width = right - left
    dx = round_step(np.clip(wavelength.min() / 3, width / _MOST_COLUMNS, width / _FEWEST_COLUMNS))
    dz = round_step(max(wavelength.min() / 9, bottom / _MOST_DEPTHS))
    x = dx * np.arange(np.ceil(left / dx), right // dx + 1) - origin
    z = dz * np.arange(_STRIDE * np.ceil(bottom / dz / _STRIDE) + 1)
    beside = x + 1e-3 * dx  # a ray to a point that lies on a station has no direction
    values = image_columns(records, model, beside, z, _RAYS, problem.max_angle, stride=_STRIDE)
    return DepthImage(np.nan_to_num(np.asarray(values)), x, z)


def boundary_gathers(problem: Problem, model: MacroModel) -> list[BoundaryGathers]:
    """A few of the gathers that the solvers align, on each boundary."""
    wanted = np.linspace(*problem.lit, 2 * _GATHERS + 1)[1::2]
    knots = np.rint((wanted - float(model.knots.start)) / float(model.knots.spacing)).astype(int)
    x = float(model.knots.start) + float(model.knots.spacing) * knots
    found = []
    for gathers in jax.device_get(observe(problem, model).gathers):
        traces = (np.nan_to_num(gathers.traces[k].real)[gathers.trust[k] > _TRUSTED] for k in knots)
        found.append(BoundaryGathers(tuple(traces), x, gathers.lags))
    return found


def focus_panels(
    problem: Problem, records: Survey, models: Sequence[MacroModel]
) -> list[list[Panel]]:
    """For each model, a panel across each boundary at mid-line; all from one redatuming."""
    half = math.ceil(_PANEL_PERIODS * problem.scales.period / records.dt)
    lags = records.dt * np.arange(-half, half + 1)
    normals = [_normals(model, float(np.mean(problem.lit)), lags[-1]) for model in models]
    lines, ridges = map(np.array, zip(*normals, strict=True))
    # Each layer's law is continued past its base, so that no contrast bends the panel.
    layer = np.repeat(np.arange(lines.shape[1]), _PANEL_DEPTHS)
    tables = [
        tabulate(_RAYS, model, points.reshape(-1, 2), records.stations, layer)
        for model, points in zip(models, lines, strict=True)
    ]
    sine = math.sin(math.radians(problem.max_angle))
    stack = np.nan_to_num(np.asarray(_cdp_stack(records, tables, sine, half)))
    envelopes = np.abs(fft.ifft(2 * fft.rfft(stack, 2 * len(lags)), 2 * len(lags)))[:, : len(lags)]
    envelopes = envelopes.reshape(*ridges.shape, -1)
    own = np.abs(lags - ridges[..., None]) < problem.scales.period
    peaks = (envelopes * own).max(axis=(2, 3))
    return [
        [Panel(values, line[:, 1], lags, peak) for values, line, peak in zip(*parts, strict=True)]
        for parts in zip(envelopes, lines, peaks, strict=True)
    ]


def _normals(
    model: MacroModel, x: float, max_lag: float
) -> tuple[Float[np.ndarray, "boundary point 2"], Float[np.ndarray, "boundary point"]]:
    """Points on each boundary's normal at `x`, and about when its reflection passes them."""
    along, lines, ridges = table_positions(model), [], []
    layers = sample_layers(model, along)
    base = layers["velocity_top"] + layers["gradient"] * (layers["z_base"] - layers["z_top"])
    for depth, velocity in zip(layers["z_base"], base, strict=True):
        curves = depth, np.gradient(depth, along), velocity
        z, slope, speed = (np.interp(x, along, curve) for curve in curves)
        down = np.linspace(-1, 1, _PANEL_DEPTHS) * min(speed * max_lag / 2, 0.8 * abs(z))
        lines.append(np.stack([x - slope * down, z + down], axis=-1))
        ridges.append(-2 * down * np.hypot(1, slope) / speed)
    return np.array(lines), np.array(ridges)


@jax.jit(static_argnames="half")
def _cdp_stack(
    survey: Survey, tables: list[Arrivals], max_sine: float, half: int
) -> Float[Array, "point lag"]:
    table = jax.tree.map(lambda *parts: jnp.concatenate(parts), *tables)
    extrapolator = Extrapolator.from_arrivals(survey, table, max_sine)
    return redatum_shots(
        prepare_records(survey),
        extrapolator,
        first_lag=-half * survey.dt,
        lags=2 * half + 1,
        stack=True,
    )
