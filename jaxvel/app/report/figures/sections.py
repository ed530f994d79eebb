"""Sections in depth and in time."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.ticker import MaxNLocator

from jaxvel.app.report.figures.style import FONT, axes_or_new, colour, greys, scale, show
from jaxvel.app.report.pictures import column_at
from jaxvel.app.report.units import length_unit, time_unit
from jaxvel.app.runs.layer_table import user_origin
from jaxvel.solvers import Problem

_WORDS = {
    "velocity_std": "standard deviation of velocity",
    "depth_std": "standard deviation of depth",
    "moveout": "residual moveout",
}
_VELOCITIES = ListedColormap(colormaps["Spectral_r"](np.linspace(0.06, 0.93, 256)))  # none too dark
# Peaks darken and troughs lighten, so that colours are true wherever the image is quiet.
_SHADES = ListedColormap(
    [(1, 1, 1, -0.55 * a) if a < 0 else (0, 0, 0, 0.75 * a) for a in np.linspace(-1, 1, 255)]
)
_MOST_BINS = 2000


def image(values: xr.DataArray, ax: Axes | None = None) -> Axes:
    """A depth image in greys, such as a run's `image`. Positive amplitudes are dark."""
    ax = axes_or_new(ax)
    _draw(ax, values, interpolation="spline16", **greys(values.values))
    return ax


def section(
    values: xr.DataArray,
    ax: Axes | None = None,
    *,
    image: xr.DataArray | None = None,
    limits: tuple[float, float] | None = None,
) -> Axes:
    """A section in colour, such as a run's `velocity_grid()`, with a colour bar.

    Args:
        values: By position and depth. Where they are NaN, the ground is grey and hatched.
        ax: Where to draw.
        image: A depth image, to shade the colours.
        limits: The ends of the colour scale.
    """
    ax, name = axes_or_new(ax), str(values.name)
    style = colour_style(name, values.values, limits)
    ax.patch.set(facecolor="0.85", edgecolor="0.65", hatch="///")
    colours = _draw(ax, values, **style)
    if image is not None:
        _draw(ax, image, interpolation="spline16", **greys(image.values) | {"cmap": _SHADES})
    bar = ax.figure.colorbar(colours, cax=ax.inset_axes((1.012, 0, 0.016, 1)))
    words, units = _WORDS.get(name, name), values.attrs.get("units", "1")
    if units == "m":
        scale(bar.ax.yaxis, words, length_unit(float(values.z[-1])))
    else:
        bar.locator = MaxNLocator(8, steps=[1, 2, 5, 10])
        bar.set_label(words + f" ({units})" * (units != "1"), fontsize=FONT)
        bar.ax.tick_params(labelsize=FONT - 1)
    return ax


def colour_style(
    name: str, values: np.ndarray, limits: tuple[float, float] | None = None
) -> dict[str, Any]:
    """The colours of a velocity or of a map of errors, by its `name`, as options of `show`."""
    known = values[np.isfinite(values)]
    if limits is None and name in _WORDS:
        limits = 0, (float(np.percentile(known, 98)) if known.size else 0) or 1
    low, high = limits or colour_limits(known)
    return {"cmap": "OrRd" if name in _WORDS else _VELOCITIES, "vmin": low, "vmax": high}


def colour_limits(values: np.ndarray) -> tuple[float, float]:
    """Nearly the values' range, but at least 4 % of them, so that rounding shows no pattern."""
    low, high = np.percentile(values, [0.2, 99.8]) if values.size else (0.0, 1.0)
    spare = max(0.02 * abs(high) - (high - low) / 2, 0)
    return float(low - spare), float(high + spare)


def _draw(ax: Axes, values: xr.DataArray, **options: Any) -> Any:
    column_at(values, 0.0)
    values = values.transpose(..., "z")
    along, unit = str(values.dims[0]), length_unit(float(values.z[-1]))
    drawn = show(ax, values.values, values[along].values, values.z.values, **options)
    scale(ax.xaxis, along, unit)
    scale(ax.yaxis, "depth", unit)
    return drawn


def stack(problem: Problem, ax: Axes | None = None, *, horizons: bool = True) -> Axes:
    """The zero-offset stack and its tracked horizons; of an area, along x through the middle."""
    ax, found, (bins, x) = axes_or_new(ax), problem.section, stack_bins(problem)
    even = np.linspace(x[0], x[-1], min(4 * len(x), _MOST_BINS))
    values = np.array([np.interp(even, x, row) for row in found.stack[bins].real.T]).T
    show(ax, values, even, found.times, interpolation="spline16", **greys(values))
    ax.autoscale(False)
    for k, times in enumerate(problem.horizons.times if horizons else ()):
        ax.plot(x, times[bins], color=colour(k), linewidth=1.3)
    scale(ax.xaxis, "x", length_unit(2 * problem.reach))
    scale(ax.yaxis, "two-way time", time_unit(found.times[-1]))
    return ax


def stack_bins(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The bins that `stack` shows, and their x as in layers.csv."""
    x = problem.section.x + user_origin(problem.start, problem.frame)
    middle = x[np.abs(x - x.mean()).argmin()]
    bins = np.flatnonzero(np.abs(x.imag - middle.imag) <= np.median(problem.horizons.widths) / 2)
    bins = bins[np.argsort(x.real[bins])]
    return bins, x.real[bins]
