"""Focus panels and CDP gathers, before and after an inversion."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxvel.app.figures.style import FONT, greys, grid, label, show
from jaxvel.app.pictures import BoundaryGathers, Panel
from jaxvel.app.units import length_unit, time_unit

_STAGES = "before", "after"
_MARK = {"color": "#00b7eb", "linewidth": 0.8}


def focusing_figure(
    panels: Sequence[Sequence[Panel]], gathers: Sequence[Sequence[BoundaryGathers]]
) -> Figure:
    """One row for each boundary. Both arguments hold the start model's, then the result's."""
    rows = len(panels[0])
    figure, axes = grid(rows, 4, 0.5 + 1.7 * rows, gaps=(0.6, 0.3), width_ratios=(1, 1, 1.6, 1.6))
    length = length_unit(panels[1][-1].depths[-1])
    time = time_unit(panels[1][0].lags[-1])
    for row, cells in enumerate(axes):
        first, last = row == 0, row == rows - 1
        peak = max(own[row].envelope.max() for own in panels) or 1
        for column, stage in enumerate(_STAGES):
            panel, cell = panels[column][row], cells[column]
            depths = panel.depths * length.factor
            show(
                cell,
                panel.envelope.T,
                panel.lags * time.factor,
                depths,
                cmap="magma",
                vmin=0,
                vmax=peak,
            )
            cell.axvline(0, **_MARK)
            cell.axhline(depths.mean(), **_MARK)
            label(
                cell,
                f"time ({time.symbol})" * last,
                f"boundary {row + 1}: depth ({length.symbol})" * (column == 0),
                f"focus panel {stage}" * first,
                ticks=3,
            )
            cell = cells[2 + column]
            _side_by_side(cell, gathers[column][row], time.factor)
            label(
                cell,
                "traces by reflection angle" * last,
                f"time ({time.symbol})" * (column == 0),
                f"CDP gathers {stage}" * first,
                ticks=3,
            )
    return figure


def _side_by_side(axes: Axes, gathers: BoundaryGathers, factor: float) -> None:
    lags, style = gathers.lags * factor, greys(np.concatenate(gathers.traces))
    for place, traces in enumerate(gathers.traces):
        if len(traces):
            extent = place + 0.03, place + 0.97, lags[-1], lags[0]
            fine = np.linspace(lags[0], lags[-1], 4 * len(lags))
            smooth = np.array([np.interp(fine, lags, trace) for trace in traces])
            axes.imshow(smooth.T, extent=extent, aspect="auto", interpolation="nearest", **style)
        else:
            axes.text(place + 0.5, lags[0] / 2, "not lit", ha="center", fontsize=FONT - 1)
    axes.axhline(0, **_MARK)
    axes.set(xlim=(0, len(gathers.traces)), ylim=(lags[-1], lags[0]), xticks=[])
