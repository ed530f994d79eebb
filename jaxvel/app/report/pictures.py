"""The migrated data that a run shows: depth images, image gathers and focus panels."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Float, Inexact
from scipy import fft, ndimage

from jaxvel.app.report.units import round_step
from jaxvel.app.runs.layer_table import sample_layers, table_positions, user_origin
from jaxvel.errors import InputError
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import corners, parts
from jaxvel.model.laws import vertical_times
from jaxvel.model.priors import DepthPicks
from jaxvel.redatuming.kirchhoff.panel import stack_power
from jaxvel.redatuming.offsets.classes import CLASSES
from jaxvel.solvers import Problem
from jaxvel.survey.signals import ramp

_FEWEST_COLUMNS, _MOST_COLUMNS, _MOST_DEPTHS = 64, 600, 640  # on a line
_AREAL_COLUMNS, _AREAL_DEPTHS = 48, 320  # the columns are along each side
_AREAL_GATHERS = 8  # along each side
_STACKED, _SHOWN = 1.6, 2.1  # offset over depth, up to which traces are stacked and shown
_PANEL_LAGS = np.linspace(-4, 4, 33)  # periods
_GAIN_WINDOWS = 12  # down an image
_FAINTEST = 0.1  # share of the power below which depths or events are not raised any further
_FINER = 4  # samples of an analytic trace to one of the image

_sample = jax.jit(MacroModel.sample)


def image_axes(
    problem: Problem, model: MacroModel, depth_picks: Sequence[DepthPicks] = ()
) -> dict[str, np.ndarray]:
    """A grid of round numbers that suits the model and the wavelength, x as in layers.csv."""
    origin, along = user_origin(model, problem.frame), table_positions(model)
    layers, line = sample_layers(model, along), model.knots.rows == 1
    wavelength = problem.scales.period * layers["velocity_top"].mean(axis=1)
    deepest = float(layers["z_base"].max())
    bottom = max(1.1 * deepest, deepest + 1.5 * wavelength[-1])
    if depth_picks and (flood := depth_picks[-1]).velocity:
        # The base of a flooded body is to be picked on this image, wherever the records hold it.
        z, time = vertical_times(model, np.array([np.mean(flood.x) - origin]), max(flood.depth))
        rest = float(problem.reflections.survey.times[-1]) / 2 - time[0, -1]
        bottom = max(bottom, z[-1] + flood.velocity * rest)
    low, high = (parts(corner + origin) for corner in corners(along))
    width = max(np.subtract(high, low))
    finest = width / max(_MOST_COLUMNS, 2 * model.knots.count)
    dx = np.clip(wavelength.min() / 4, finest, width / _FEWEST_COLUMNS)
    dx = round_step(dx if line else width / _AREAL_COLUMNS)
    dz = round_step(max(wavelength.min() / 9, bottom / (_MOST_DEPTHS if line else _AREAL_DEPTHS)))
    axes = [dx * np.arange(np.ceil(a / dx), b // dx + 1) for a, b in zip(low, high, strict=True)]
    z = dz * np.arange(8 * np.ceil(bottom / dz / 8) + 1)
    return dict(zip("xy", axes, strict=False)) | {"z": z}


def depth_images(
    problem: Problem,
    model: MacroModel,
    *,
    x: Any = None,
    y: Any = None,
    z: Float[np.ndarray, " z"] | None = None,
) -> xr.Dataset:
    """Migrate the gained records with rays, along the line or on a vertical cut through an area.

    Args:
        problem: The records.
        model: Any model in their frame.
        x: Evenly spaced positions as in layers.csv, m; by default those of a run's image.
        y: Over an area, likewise. One of `x` and `y` is then a single number, which places the
            cut; by default it runs along x through the middle.
        z: Evenly spaced depths, m; by default those of a run's image.

    Returns:
        `image` and `velocity` by position and z, and `gathers` by position, offset and z. A
        smooth gain in depth evens out the image and the gathers.
    """
    given = {key: np.asarray(v, float) for key, v in dict(x=x, y=y, z=z).items() if v is not None}
    axes = image_axes(problem, model) | given
    if "y" in axes and axes["x"].ndim and "y" not in given:
        axes["y"] = axes["y"][len(axes["y"]) // 2]
    along = [key for key in "xy" if np.ndim(axes.get(key, 0))]
    if len(along) != 1 or ("y" in axes) != (model.knots.rows > 1):
        raise InputError(
            "x and y make no section; on a line give only x, and over an area a single number for "
            "one of them"
        )
    z, places = axes["z"], axes["x"] + 1j * axes["y"] if "y" in axes else axes["x"]
    places = places - user_origin(model, problem.frame)
    gathers, offset, surface = _gathers(problem, model, places, z)
    drop = z - surface[:, None]
    image, dims = _stack(gathers, offset, drop), (along[0], "z")
    gain = depth_gain(image)
    return xr.Dataset(
        {
            "image": (dims, gain * image),
            "velocity": (dims, np.asarray(_sample(model, places, z)), {"units": "m/s"}),
            "gathers": ((dims[0], "offset", "z"), gain * gathers * _taper(offset, drop, _SHOWN)),
            "surface": (dims[0], surface, {"units": "m"}),
        },
        axes | {"offset": offset},
        {"period": problem.scales.period},
    )


def depth_gain(image: Float[np.ndarray, "*position z"]) -> Float[np.ndarray, " z"]:
    """A smooth gain that evens out an image in depth."""
    power = np.mean(image.reshape(-1, image.shape[-1]) ** 2, axis=0)
    power = ndimage.gaussian_filter1d(power, len(power) / _GAIN_WINDOWS)
    return 1 / np.sqrt(power + _FAINTEST * power.mean() + 1e-30)


def areal_gathers(
    problem: Problem, model: MacroModel, lit: tuple[complex, complex], z: np.ndarray
) -> xr.DataArray:
    """The gathers of `depth_images` on a grid between the corners `lit`, by x, y, offset and z."""
    middles = lit[0] + (lit[1] - lit[0]) * (np.arange(_AREAL_GATHERS) + 0.5) / _AREAL_GATHERS
    x, y = middles.real, middles.imag
    places = np.add.outer(x, 1j * y).ravel() - user_origin(model, problem.frame)
    gathers, offset, surface = _gathers(problem, model, places, z)
    gathers *= _taper(offset, z - surface[:, None], _SHOWN)
    gathers *= depth_gain(gathers.sum(axis=1))
    axes = {"x": x, "y": y, "offset": offset, "z": z}
    return xr.DataArray(gathers.reshape(len(x), len(y), len(offset), -1), axes, tuple(axes))


def _taper(offset: np.ndarray, drop: np.ndarray, ratio: float) -> Float[np.ndarray, "x offset z"]:
    """The weight of each offset at a `drop` below the surface; the nearest ones always count."""
    widest = np.maximum(ratio * drop, offset[min(2, len(offset) - 1)])[:, None]
    return ramp(3 * (1.15 - offset[:, None] / widest)).astype(np.float32)


def _stack(gathers: np.ndarray, offset: np.ndarray, drop: np.ndarray) -> Float[np.ndarray, "x z"]:
    weight = _taper(offset, drop, _STACKED)
    return (gathers * weight).sum(axis=1) / np.sqrt(weight.sum(axis=1))


def _gathers(
    problem: Problem, model: MacroModel, x: Inexact[np.ndarray, " x"], z: np.ndarray
) -> tuple[Float[np.ndarray, "x offset z"], Float[np.ndarray, " offset"], Float[np.ndarray, " x"]]:
    """The gathers of all azimuths together, their offsets, and the stations' depth above each."""
    imager = problem._imager
    grid, classes = imager.grid, imager.classes
    rows, images = imager.images(imager.on_nodes(model) if model.blocky else model)
    filled = np.flatnonzero(classes.coverage.any(axis=1).reshape(-1, CLASSES).any(axis=0))
    images = np.nan_to_num(images.reshape(-1, CLASSES, *images.shape[1:]).sum(axis=0)[filled])
    spline, first = grid.columns.unfolded(images, 1), parts(grid.columns.start)
    for axis in range(1, spline.ndim):
        spline = ndimage.spline_filter1d(spline, axis=axis, output=np.float32)
    axes = zip(parts(x), first, grid.columns.shape, strict=True)
    taps = [_taps(at, start + grid.dx * np.arange(count)) for at, start, count in axes]
    spline = spline.reshape(images.shape)
    columns = sum(
        spline[:, grid.columns.number([k for k, _ in corner])]
        * np.prod([w for _, w in corner], axis=0)[:, None]
        for corner in product(*taps)
    )
    gathers = np.asarray(sum(np.take(columns, k, -1) * weight for k, weight in _taps(z, rows)))
    offset = classes.offset.reshape(-1, CLASSES).mean(axis=0)[filled]
    return gathers.swapaxes(0, 1), offset, grid.ground(x)


def _taps(new: np.ndarray, old: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The four samples of a cubic spline around each place, and their weights; 0 beyond `old`."""
    place = np.interp(new, old, np.arange(len(old)))
    taps = np.floor(place).astype(int) + np.arange(-1, 3)[:, None]
    gap = np.abs(place - taps)
    weights = (np.maximum(2 - gap, 0) ** 3 - 4 * np.maximum(1 - gap, 0) ** 3) / 6
    weights = (weights * ((new >= old[0]) & (new <= old[-1]))).astype(np.float32)
    return list(zip(taps.clip(0, len(old) - 1), weights, strict=True))


def image_volume(problem: Problem, model: MacroModel, axes: dict[str, np.ndarray]) -> xr.DataArray:
    """The depth image of an area on its `image_axes`."""
    x = np.add.outer(axes["x"], 1j * axes["y"]) - user_origin(model, problem.frame)
    gathers, offset, surface = _gathers(problem, model, x.ravel(), axes["z"])
    values = _stack(gathers, offset, axes["z"] - surface[:, None])
    return xr.DataArray(values.reshape(*x.shape, -1), axes, tuple(axes))


def column_at(values: Any, position: float) -> Any:
    """The column of a section, or of `depth_images`, that is nearest to a position."""
    along = [dim for dim in values.dims if dim in ("x", "y")]
    if len(along) != 1 or "z" not in values.dims:
        raise InputError(
            f"data with the axes {', '.join(values.dims)} are no section; of a volume, select one "
            "x or y first"
        )
    return values.sel({along[0]: position}, method="nearest")


def panel_at(images: xr.Dataset, position: float) -> xr.DataArray:
    """The focus panel on the vertical at a position, by lag and z, from its image gather.

    Where the layers are about level, the trace of offset h at depth z was recorded at the time
    T(h, z) = √(t₀² + h² / V²), with the vertical time and the rms velocity down to z. The panel is
    the power of the sum over h of the analytic traces at T(h, z) + lag. Each event keeps its
    t₀ + lag across the panel, and is scaled by its own peak.
    """
    column = column_at(images, position)
    z, offset, lags = column.z.values, column.offset.values, images.period * _PANEL_LAGS
    fine = z[0] + (z[1] - z[0]) / _FINER * np.arange(_FINER * len(z))
    drop = fine - float(column.surface)
    weight = _taper(offset, drop[None], _STACKED)[0]
    spectra = fft.rfft(column.gathers.values, 2 * len(z))
    traces = fft.ifft(spectra, 2 * len(fine))[:, : len(fine)] * weight

    velocity = np.interp(fine, z, column.velocity.values)
    steps = np.diff(np.maximum(drop, 0), prepend=0) + 1e-6 * (z[1] - z[0])
    time = 2 * np.cumsum(steps / velocity)
    times = np.sqrt(time**2 + offset[:, None] ** 2 * time / (2 * np.cumsum(steps * velocity)))
    times = np.minimum.accumulate(times[:, ::-1], axis=1)[:, ::-1]
    moved = [
        np.interp(t[::_FINER, None] + lags, t, trace, left=0, right=0)
        for t, trace in zip(times, traces, strict=True)
    ]
    power = stack_power(np.stack(moved, axis=1), np.ones(len(offset)))  # type: ignore[arg-type]
    event = np.maximum(time[::_FINER, None] + lags, 0) * _FINER / images.period
    peaks = np.zeros(int(event.max()) + 2)
    np.maximum.at(peaks, np.rint(event).astype(int), power)
    peaks = ndimage.uniform_filter1d(
        ndimage.maximum_filter1d(peaks, 4 * _FINER + 1), 2 * _FINER + 1
    )
    level = np.interp(event, np.arange(len(peaks)), np.maximum(peaks, _FAINTEST * peaks.max()))
    return xr.DataArray((power / (level + 1e-30)).clip(0, 1).T, {"lag": lags, "z": z}, ("lag", "z"))
