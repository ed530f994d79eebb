"""A 3-D model as maps."""

import numpy as np
from matplotlib.figure import Figure

from jaxvel.app.report.figures.style import FONT, grid, label, show
from jaxvel.app.report.units import length_unit
from jaxvel.app.runs.layer_table import Columns, vertical_time


def maps_figure(columns: Columns, lit: tuple[complex, complex]) -> Figure:
    """For each layer, its base's depth, that depth's deviation, and its velocity."""
    x, y, layers = np.unique(columns["x"]), np.unique(columns["y"]), len(columns["x"])
    figure, axes = grid(layers, 3, 0.5 + 2.9 * layers, gaps=(0.9, 0.45), right=0.93)
    unit = length_unit(columns["z_base"].max())
    height, time = columns["z_base"] - columns["z_top"], vertical_time(columns)
    velocity = np.divide(height, time, out=np.full(time.shape, np.nan), where=time > 0)
    fields = {
        f"depth of base ({unit.symbol})": (columns["z_base"] * unit.factor, "viridis_r"),
        f"its standard deviation ({unit.symbol})": (columns["z_base_std"] * unit.factor, "Oranges"),
        "interval velocity (m/s)": (velocity, "coolwarm"),
    }
    low, high = (corner * unit.factor for corner in lit)
    frame = np.array([low, complex(high.real, low.imag), high, complex(low.real, high.imag), low])
    for (layer, column), cell in np.ndenumerate(axes):
        title, (values, colours) = list(fields.items())[column]
        own = values[layer].reshape(len(y), len(x)).T
        middle, half = np.nanmean(own), 0.01 * np.nanmean(own)  # so that rounding shows no pattern
        limits = {
            "vmin": min(np.nanmin(own), middle - half),
            "vmax": max(np.nanmax(own), middle + half),
        }
        image = show(cell, own, x * unit.factor, y * unit.factor, cmap=colours, **limits)
        cell.invert_yaxis()
        cell.set_aspect("equal")
        cell.plot(frame.real, frame.imag, color="black", linewidth=0.8, linestyle="--")
        bar = figure.colorbar(image, cax=cell.inset_axes((1.03, 0, 0.05, 1)))
        bar.ax.tick_params(labelsize=FONT - 1)
        names = f"x ({unit.symbol})" * (layer == layers - 1), f"y ({unit.symbol})" * (column == 0)
        label(cell, *names, f"layer {layer + 1}: {title}", ticks=4)
        cell.tick_params(labelleft=column == 0)  # the colour bars stand in their place
    return figure
