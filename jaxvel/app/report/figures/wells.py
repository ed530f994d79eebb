"""Wells beside the model's velocity profile."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jaxvel.app.config.wells import PlacedWell
from jaxvel.app.report.figures.focusing import profile
from jaxvel.app.report.figures.style import FONT, grid
from jaxvel.model import WellTimes

_ACROSS, _MOST = 4, 12  # panels
_FINER = 4  # intervals drawn for each one that the fit uses


def well_lines(well: PlacedWell, period: float) -> dict[str, Any]:
    """What to draw: `curves` as rows of velocity and depth, and the `depths` of ties.

    A tie's velocity is drawn where the well also gives the depths of that layer's top and base.
    """
    curves, bases = [], {0: 0.0}
    bases |= {t.layer: t.depth for t in well.data if not isinstance(t, WellTimes) and t.depth}
    for item in well.data:
        if isinstance(item, WellTimes):
            log = item.blocked(period / _FINER)
            velocity = np.diff(log.depths) / np.diff(log.times)
            curves.append(np.c_[np.repeat(velocity, 2), np.repeat(log.depths, 2)[1:-1]].tolist())
        elif item.velocity and {item.layer - 1, item.layer} <= bases.keys():
            curves.append([[item.velocity, bases[item.layer - k]] for k in (1, 0)])
    return {"name": well.name, "curves": curves, "depths": list(bases.values())[1:]}


def wells_figure(
    wells: Sequence[PlacedWell], columns: Sequence[xr.DataArray], period: float
) -> Figure:
    """For each of the first wells, its measurements over the model's section of one column."""
    count = min(len(wells), _MOST)
    rows = -(-count // _ACROSS)
    figure, axes = grid(rows, _ACROSS, 4.8 * rows, gaps=(0.75, 0.8))
    for ax, well, column in zip(axes.ravel()[:count], wells, columns, strict=False):
        profile(column, 0.0, ax, label="model")
        lines = well_lines(well, period)
        for k, curve in enumerate(lines["curves"]):
            ax.plot(*np.transpose(curve), color="black", linewidth=0.8, label=None if k else "well")
        for k, depth in enumerate(lines["depths"]):
            ax.axhline(
                depth, color="black", linewidth=0.8, linestyle=":", label=None if k else "tie"
            )
        ax.legend(fontsize=FONT - 1, loc="upper right")
        ax.set_title(
            well.name[:24] + " (held out)" * well.held_out, fontsize=FONT, y=1, parse_math=False
        )
    for ax in axes.ravel()[count:]:
        ax.set_visible(False)
    return figure
