"""A model along a line, with bands of two standard deviations."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxvel.app.report.figures.style import FONT, colour, greys, grid, label, show
from jaxvel.app.report.pictures import DepthImage
from jaxvel.app.report.units import length_unit
from jaxvel.app.runs.layer_table import Columns, vertical_time
from jaxvel.app.runs.scoring import Truth

_TRUTH: dict[str, Any] = {"color": "black", "linestyle": (0, (1, 2)), "linewidth": 1.2}


def model_figure(
    columns: Columns,
    image: DepthImage,
    lit: tuple[float, float],
    truth: Truth | None,
    axis: str = "x",
) -> Figure:
    """The boundaries over the depth image, and interval velocities. `lit` is an x of `columns`."""
    figure, axes = grid(2, 1, 7.6, gaps=(0, 0.35), height_ratios=(2, 1))
    section, profile = axes[:, 0]
    unit = length_unit(image.z[-1])
    scale = unit.factor
    x, image_x = columns["x"][0] * scale, image.x * scale
    inside = (x >= lit[0] * scale) & (x <= lit[1] * scale)
    show(section, image.values, image_x, image.z * scale, **greys(image.values))
    section.autoscale(False)

    height, time = columns["z_base"] - columns["z_top"], vertical_time(columns)
    velocity = np.divide(height, time, out=np.full(time.shape, np.nan), where=time > 0)
    for k, depth in enumerate(columns["z_base"] * scale):
        _band(section, x, depth, columns["z_base_std"][k] * scale, inside, k)
        _band(profile, x, velocity[k], columns["velocity_std"][k], inside, k)
    if truth is not None:
        section.plot(truth.x * scale, truth.depth.T * scale, **_TRUTH)
        profile.plot(truth.x * scale, truth.velocity.T, **_TRUTH)
    shown = np.append(velocity[:, inside], [] if truth is None else truth.velocity)
    low, high = np.nanmin(shown), np.nanmax(shown)
    spread = np.nan_to_num(np.median(columns["velocity_std"][:, inside], axis=1)).max()
    margin = min(0.1 * (high - low) + 0.01 * high + 2 * spread, low / 2)
    profile.set(xlim=section.get_xlim(), ylim=(low - margin, high + margin))
    label(section, y=f"depth ({unit.symbol})", ticks=8)
    label(profile, f"{axis} ({unit.symbol})", "interval velocity (m/s)", ticks=8)
    return figure


def _band(
    axes: Axes, x: np.ndarray, values: np.ndarray, std: np.ndarray, inside: np.ndarray, layer: int
) -> None:
    """One numbered curve, dashed beyond the tracked horizons."""
    own = colour(layer)
    axes.fill_between(x, values - 2 * std, values + 2 * std, color=own, alpha=0.3, linewidth=0)
    axes.plot(x, values, color=own, linewidth=0.8, linestyle="--")
    axes.plot(x[inside], values[inside], color=own, linewidth=1.3)
    if len(known := np.flatnonzero(inside & np.isfinite(values))):
        at = known[len(known) * (layer % 8) // 32]  # staggered, as curves may lie close together
        box = {"boxstyle": "round,pad=0.2", "facecolor": own, "linewidth": 0}
        words: dict[str, Any] = {
            "color": "white",
            "fontsize": FONT - 1,
            "ha": "center",
            "va": "center",
        }
        axes.text(x[at], values[at], str(layer + 1), bbox=box, clip_on=True, **words)
