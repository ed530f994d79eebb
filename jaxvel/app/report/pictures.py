"""The redatumed data that a run shows: its depth image, CDP gathers and focus panels."""

import math
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float, Inexact

from jaxvel.app.report.units import round_step
from jaxvel.app.runs.layer_table import sample_layers, table_positions, user_origin
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import corners, parts
from jaxvel.operators import RayOperator
from jaxvel.redatuming.kirchhoff.gathers import Gathers
from jaxvel.redatuming.kirchhoff.imaging import image_chunks
from jaxvel.solvers import Problem, View, observe

_RAYS = RayOperator()
_STRIDE = 8  # depths for each one at which rays are traced
_FEWEST_COLUMNS, _MOST_COLUMNS, _MOST_DEPTHS = 64, 100, 320
_AREAL_COLUMNS = 20  # along each side
_AMPLE_SHOTS, _LEAST_FOLD = 48, 12
_GATHERS = 3
_MIXED = 2.5  # knot spacings within which gathers are shown as one
_TRUSTED = 0.02  # weight below which a CDP trace is not shown


@dataclass(frozen=True)
class DepthImage:
    """A prestack depth image, with `x` and in 3-D `y` as in layers.csv, m."""

    values: Float[np.ndarray, "x *y z"]
    x: Float[np.ndarray, " x"]
    z: Float[np.ndarray, " z"]
    y: Float[np.ndarray, " y"] | None = None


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
    x: Inexact[np.ndarray, " gather"]
    lags: Float[np.ndarray, " lag"]


def depth_image(problem: Problem, model: MacroModel) -> DepthImage:
    """The image by rays, on a grid of round numbers that suits the model and the wavelength."""
    origin, along = user_origin(model, problem.frame), table_positions(model)
    layers = sample_layers(model, along)
    wavelength = problem.scales.period * layers["velocity_top"].mean(axis=1)
    deepest = float(layers["z_base"].max())
    bottom = max(1.1 * deepest, deepest + 1.5 * wavelength[-1])
    low, high = (parts(corner + origin) for corner in corners(along))
    width = max(np.subtract(high, low))
    finest = width / max(_MOST_COLUMNS, model.knots.count)
    dx = np.clip(wavelength.min() / 3, finest, width / _FEWEST_COLUMNS)
    dx = round_step(dx if len(low) == 1 else width / _AREAL_COLUMNS)
    dz = round_step(max(wavelength.min() / 9, bottom / _MOST_DEPTHS))
    axes = [dx * np.arange(np.ceil(a / dx), b // dx + 1) for a, b in zip(low, high, strict=True)]
    z = dz * np.arange(_STRIDE * np.ceil(bottom / dz / _STRIDE) + 1)
    x = axes[0] if len(axes) == 1 else np.add.outer(axes[0], 1j * axes[1])
    shots = len(problem.reflections.mute)
    every = max(min(math.ceil(shots / _AMPLE_SHOTS), problem.shots // _LEAST_FOLD), 1)
    options = _RAYS, problem.max_angle
    values = image_chunks(
        problem.chunks,
        model,
        x.ravel() - origin,
        z,
        *options,
        reach=problem.reach,
        stride=_STRIDE,
        every=every,
    )
    return DepthImage(np.nan_to_num(values).reshape(*x.shape, -1), axes[0], z, *axes[1:])


def focusing(problem: Problem, model: MacroModel) -> tuple[list[Panel], list[BoundaryGathers]]:
    """On each boundary, the middle focus panel and a few of the gathers that the solvers align."""
    view, (low, high) = jax.device_get(observe(problem, model)), problem.lit
    x = view.outlines[0].points.x
    wanted = np.linspace(low, high, 2 * _GATHERS + 1)[1::2].real + ((low + high) / 2).imag * 1j
    knots = np.abs(x - wanted[:, None]).argmin(axis=1)
    panels, found = [], []
    for layer, gathers in enumerate(view.gathers):
        near = np.abs(x - x[knots, None]) < _MIXED * float(model.knots.spacing)
        shown = (_by_angle(gathers, own) for own in near)
        found.append(BoundaryGathers(tuple(shown), x[knots], gathers.lags))
        fold = gathers.phase_trust.sum(axis=1)
        away = np.where(fold >= fold.max() / 2, np.abs(x - wanted[_GATHERS // 2]), np.inf)
        panels.append(_panel(view, layer, int(away.argmin())))
    return panels, found


def _by_angle(gathers: Gathers, knots: np.ndarray) -> Float[np.ndarray, "angle lag"]:
    """The gathers of some knots as one, with about as many traces as each has."""
    trust = np.asarray(gathers.trust) * knots[:, None]
    used = trust > _TRUSTED
    traces, trust = np.nan_to_num(np.asarray(gathers.traces)[used].real), trust[used]
    order = np.argsort(np.asarray(gathers.angle)[used])
    groups = np.array_split(order, used.sum(axis=1).max()) if used.any() else []
    means = [trust[group] @ traces[group] / trust[group].sum() for group in groups]
    return np.reshape(means, (-1, len(gathers.lags)))


def _panel(view: View, layer: int, knot: int) -> Panel:
    panel, points = jax.device_get(view.focus_panel(layer, knot)), view.outlines[layer].points
    envelope, depths = np.nan_to_num(panel.envelope), np.asarray(panel.points)[:, -1]
    lags, distance = np.asarray(panel.lags), (depths - points.z[knot])[:, None]
    time = 2 * distance * np.hypot(1, abs(points.slope[knot])) / points.above[knot]
    own = np.abs(lags + time) < view.gathers[layer].period
    return Panel(envelope, depths, lags, float(envelope[own].max()))
