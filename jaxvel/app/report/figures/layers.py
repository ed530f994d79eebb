"""A model's layers along a line, with bands of two standard deviations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxvel.app.report.figures.style import FONT, axes_or_new, colour, scale
from jaxvel.app.report.units import Unit, length_unit
from jaxvel.app.runs.layer_table import Columns, vertical_time
from jaxvel.errors import InputError

_Table = Mapping[str, np.ndarray]
_Ends = tuple[float, float] | None


def boundaries(layers: _Table, ax: Axes | None = None, *, lit: _Ends = None) -> Axes:
    """Each layer's base, from a run's `layers`. Beyond the x of `lit` it is dashed."""
    ax, own = axes_or_new(ax), _by_layer(layers)
    if ax.images:
        ax.autoscale(False)
    for k, depth in enumerate(own["z_base"]):
        _band(ax, own["x"][k], depth, own["z_base_std"][k], lit, k)
    if not ax.images:
        ax.set_ylim(1.1 * own["z_base"].max(), 0)
        scale(ax.xaxis, "x", unit := length_unit(own["z_base"].max()))
        scale(ax.yaxis, "depth", unit)
    return ax


def interval_velocities(layers: _Table, ax: Axes | None = None, *, lit: _Ends = None) -> Axes:
    """Each layer's thickness over its vertical time. The arguments are those of `boundaries`."""
    ax, own = axes_or_new(ax), _by_layer(layers)
    x, height, time = own["x"][0], own["z_base"] - own["z_top"], vertical_time(own)
    velocity = np.divide(height, time, out=np.full(time.shape, np.nan), where=time > 0)
    for k, values in enumerate(velocity):
        _band(ax, x, values, own["velocity_std"][k], lit, k)
    inside = _inside(x, lit)
    low, high = np.nanmin(velocity[:, inside]), np.nanmax(velocity[:, inside])
    spread = np.nan_to_num(np.median(own["velocity_std"][:, inside], axis=1)).max()
    margin = min(0.1 * (high - low) + 0.01 * high + 2 * spread, low / 2)
    ax.set(xlim=(x[0], x[-1]), ylim=(low - margin, high + margin))
    scale(ax.xaxis, "x", length_unit(own["z_base"].max()))
    scale(ax.yaxis, "interval velocity", Unit("m/s", 1), 6)
    return ax


def _by_layer(table: _Table) -> Columns:
    if "y" in table and np.ptp(table["y"]):
        raise InputError("these layers cover an area; select the rows of one y first")
    return {key: np.reshape(v, (int(np.max(table["layer"])), -1)) for key, v in table.items()}


def _inside(x: np.ndarray, lit: _Ends) -> np.ndarray:
    return np.full(len(x), True) if lit is None else (x >= lit[0]) & (x <= lit[1])


def _band(
    axes: Axes, x: np.ndarray, values: np.ndarray, std: np.ndarray, lit: _Ends, layer: int
) -> None:
    """One numbered curve, dashed beyond the tracked horizons."""
    own, inside = colour(layer), _inside(x, lit)
    axes.fill_between(x, values - 2 * std, values + 2 * std, color=own, alpha=0.25, linewidth=0)
    axes.plot(x, values, color=own, linewidth=0.8, linestyle="--")
    axes.plot(x[inside], values[inside], color=own, linewidth=1.3)
    if len(known := np.flatnonzero(inside & np.isfinite(values))):
        at = known[
            len(known) * (1 + layer % 8) // 32
        ]  # staggered, as curves may lie close together
        box = {"boxstyle": "round,pad=0.2", "facecolor": own, "linewidth": 0}
        words: dict[str, Any] = {"color": "white", "fontsize": FONT - 1, "clip_on": True}
        axes.text(x[at], values[at], str(layer + 1), bbox=box, ha="center", va="center", **words)
