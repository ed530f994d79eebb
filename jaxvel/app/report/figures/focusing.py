"""Focus panels and CDP gathers, before and after an inversion."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxvel.app.report.figures.style import greys, grid, label, show
from jaxvel.app.report.pictures import BoundaryGathers, Panel
from jaxvel.app.report.units import length_unit, time_unit

_STAGES = "before", "after"
_COLUMNS = 72  # pixels across a gather
_MARK: dict[str, Any] = {"color": "#00b7eb", "linewidth": 0.8}


def focusing_figure(
    panels: Sequence[Sequence[Panel]], gathers: Sequence[Sequence[BoundaryGathers]]
) -> Figure:
    """One row for each boundary. Both arguments hold the start model's, then the result's."""
    rows = len(panels[0])
    figure, axes = grid(rows, 4, 0.7 + 1.5 * rows, gaps=(0.65, 0.12), width_ratios=(1, 1, 1.6, 1.6))
    length = length_unit(panels[1][-1].depths[-1])
    time = time_unit(panels[1][0].lags[-1])
    lag, depth = f"time ({time.symbol})", f"depth ({length.symbol})"
    for row, cells in enumerate(axes):
        first, last = row == 0, row == rows - 1
        for column, stage in enumerate(_STAGES):
            panel, left, right = panels[column][row], cells[column], cells[2 + column]
            energy, depths = (
                (panel.envelope.T / (panel.peak or 1)) ** 2,
                panel.depths * length.factor,
            )
            show(left, energy, panel.lags * time.factor, depths, cmap="magma", vmin=0, vmax=1)
            left.axvline(0, **_MARK)
            left.axhline(depths.mean(), **_MARK)
            _side_by_side(right, gathers[column][row], time.factor)
            if not last:
                left.set_xticks([])
            if column:
                right.set_yticks([])
            names = ("", "") if column else (f"boundary {row + 1}\n{depth}", lag)
            label(left, lag * last, names[0], f"focus panel {stage}" * first, ticks=4)
            across = "traces by reflection angle" * last
            label(right, across, names[1], f"CDP gathers {stage}" * first, ticks=3)
    return figure


def _side_by_side(axes: Axes, gathers: BoundaryGathers, factor: float) -> None:
    """Each gather stretched to one width; a blank stands for one with no trusted trace."""
    lags = gathers.lags * factor
    fine = np.linspace(lags[0], lags[-1], 3 * len(lags))
    picture = np.full((len(gathers.traces), _COLUMNS + 2, len(fine)), np.nan)
    for place, traces in zip(picture, gathers.traces, strict=True):
        if len(traces):
            smooth = np.array([np.interp(fine, lags, trace) for trace in traces])
            place[1:-1] = smooth[np.arange(_COLUMNS) * len(traces) // _COLUMNS]
    picture = np.concatenate(picture)[1:-1]
    style = greys(np.concatenate(gathers.traces)[:, np.abs(lags) < lags[-1] / 2])
    show(axes, picture, np.arange(len(picture)), fine, interpolation="nearest", **style)
    axes.axhline(0, **_MARK)
    axes.set_xticks([])
