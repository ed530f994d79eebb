"""What lies below one position: the image gather, the focus panel and the velocity."""

import numpy as np
import xarray as xr
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxvel.app.report.figures.style import FONT, axes_or_new, colour, greys, grid, scale, show
from jaxvel.app.report.pictures import column_at, panel_at
from jaxvel.app.report.units import Unit, length_unit, time_unit

GATHER_COLOURS, PANEL_COLOURS = "gray_r", "magma"
_NARROW = 3.0, 5.0  # inches


def image_gather(images: xr.Dataset, x: float, ax: Axes | None = None) -> Axes:
    """The gather of `depth_images` nearest to a position. In the right model it is flat."""
    ax, offset = axes_or_new(ax, _NARROW), images.offset.values
    show(ax, gather_levels(images, x), offset, images.z.values, cmap=GATHER_COLOURS, vmin=0, vmax=1)
    scale(ax.xaxis, "offset", _depth_axis(ax, images.z.values), 3)
    return ax


def focus_panel(images: xr.Dataset, x: float, ax: Axes | None = None) -> Axes:
    """The focus panel of `depth_images` at a position. In the right model foci lie at time 0."""
    ax, panel = axes_or_new(ax, _NARROW), panel_at(images, x)
    lags, z = panel.lag.values, panel.z.values
    show(ax, panel.values, lags, z, cmap=PANEL_COLOURS, vmin=0, vmax=1)
    ax.axvline(0, color="#00b7eb", linewidth=0.8)
    _depth_axis(ax, z)
    scale(ax.xaxis, "time", time_unit(lags[-1]), 4)
    return ax


def profile(
    velocity: xr.DataArray,
    x: float,
    ax: Axes | None = None,
    *,
    std: xr.DataArray | None = None,
    label: str | None = None,
) -> Axes:
    """A section's velocity against depth at a position, in a band of twice the section `std`."""
    ax, column = axes_or_new(ax, _NARROW), column_at(velocity, x)
    own, z = colour(len(ax.lines)), column.z.values
    ax.plot(column.values, z, color=own, linewidth=1.2, label=label)
    if std is not None:
        spread = column_at(std, x)
        width = 2 * np.interp(z, spread.z.values, spread.values, left=np.nan, right=np.nan)
        ends = column.values - width, column.values + width
        ax.fill_betweenx(z, *ends, color=own, alpha=0.25, linewidth=0)
    if label is not None:
        ax.legend(fontsize=FONT - 1, loc="upper right")
    ax.set_ylim(z[-1], z[0])
    _depth_axis(ax, z)
    scale(ax.xaxis, "velocity", Unit("m/s", 1), 3)
    return ax


def gather_levels(images: xr.Dataset, x: float) -> Float[np.ndarray, "offset z"]:
    """The gather at a position, scaled from 0 to 1 for display."""
    values = column_at(images.gathers, x).values
    return np.clip(0.5 + 0.5 * values / greys(values)["vmax"], 0, 1)


def focusing_figure(
    before: xr.Dataset, after: xr.Dataset, x: float, std: xr.DataArray | None
) -> Figure:
    """Gathers, panels and profiles at one position, in the start model and in the result."""
    figure, axes = grid(1, 5, 5.2, gaps=(0.2, 0))
    for k, (stage, images) in enumerate({"before": before, "after": after}.items()):
        image_gather(images, x, axes[0, k]).set_title(f"image gather {stage}", fontsize=FONT, y=1)
        focus_panel(images, x, axes[0, 2 + k]).set_title(f"focus panel {stage}", fontsize=FONT, y=1)
        profile(images.velocity, x, axes[0, 4], std=std if k else None, label=stage)
    for cell in axes[0, 1:]:
        cell.set(yticks=[], ylabel="")
    return figure


def _depth_axis(ax: Axes, z: np.ndarray) -> Unit:
    scale(ax.yaxis, "depth", unit := length_unit(z[-1]))
    return unit
