"""What all figures share. Axes are placed by hand, as automatic layouts draw everything twice."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxvel.app.report.units import Unit
from jaxvel.io.atomic import atomic_write

WIDTH, DPI, FONT = 11.0, 100, 9  # inches, dots an inch, points
COLOURS = "#0072b2 #d55e00 #009e73 #cc79a7 #e69f00 #56b4e9 #7a3e9d #8c6d31".split()  # noqa: SIM905


def colour(index: int) -> str:
    """The colour of a layer or a run, counted from 0."""
    return COLOURS[index % len(COLOURS)]


def grid(
    rows: int,
    columns: int,
    height: float,
    *,
    gaps: tuple[float, float] = (0.75, 0.6),
    **ratios: Any,
) -> tuple[Figure, np.ndarray]:
    """A figure with a 2-D array of axes. Its `height` and the `gaps` between axes are in inches."""
    figure = Figure(figsize=(WIDTH, height), dpi=DPI)
    left, right, top, bottom = 0.8, 0.2, 0.3, 0.5
    cell_width = (WIDTH - left - right - gaps[0] * (columns - 1)) / columns
    cell_height = (height - top - bottom - gaps[1] * (rows - 1)) / rows
    places = {
        **{"left": left / WIDTH, "right": 1 - right / WIDTH, "wspace": gaps[0] / cell_width},
        **{"bottom": bottom / height, "top": 1 - top / height, "hspace": gaps[1] / cell_height},
    }
    return figure, figure.subplots(rows, columns, squeeze=False, gridspec_kw=places | ratios)


def label(axes: Axes, x: str = "", y: str = "", title: str = "", *, ticks: int = 5) -> None:
    """Name the axes, and give linear ones at most `ticks` intervals."""
    for axis, words in (axes.xaxis, x), (axes.yaxis, y):
        axis.set_label_text(words, fontsize=FONT)
        if axis.get_scale() == "linear" and axis.isDefault_majloc:
            axis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10]))
            axis.get_major_formatter().set_useOffset(False)  # type: ignore[attr-defined]
            axis.get_major_formatter().set_scientific(False)  # type: ignore[attr-defined]
    axes.tick_params(labelsize=FONT - 1)
    axes.set_title(title, fontsize=FONT, y=1)  # a given y spares a search for overlaps


def show(axes: Axes, values: np.ndarray, x: np.ndarray, y: np.ndarray, **options: Any) -> Any:
    """Draw `values[x, y]` on even axes, with y downward."""
    dx, dy = (np.ptp(v) / max(len(v) - 1, 1) / 2 or 0.5 for v in (x, y))
    extent = x[0] - dx, x[-1] + dx, y[-1] + dy, y[0] - dy
    options = {"interpolation": "bilinear", "interpolation_stage": "data"} | options
    return axes.imshow(values.T, extent=extent, aspect="auto", **options)


def greys(values: np.ndarray) -> dict[str, Any]:
    """Options of `show` for seismic amplitudes, with positive ones dark."""
    clip = (float(np.percentile(np.abs(values), 99.5)) if values.size else 0) or 1
    return {"cmap": "gray_r", "vmin": -clip, "vmax": clip}


def save_figure(path: Path, figure: Figure) -> None:
    """Write the figure atomically, in the format of the suffix."""
    with atomic_write(path) as temporary:
        figure.savefig(temporary, dpi=DPI)


def axes_or_new(axes: Axes | None, size: tuple[float, float] = (9, 4.5)) -> Axes:
    """These axes, or those of a new pyplot figure of this size in inches."""
    if axes is not None:
        return axes
    from matplotlib import pyplot  # which the report never loads

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def scale(axis: Axis, name: str, unit: Unit, ticks: int = 8) -> None:
    """Name an axis that is in SI units, and label its ticks in `unit`."""
    axis.set_label_text(f"{name} ({unit.symbol})", fontsize=FONT)
    axis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(lambda value, _: f"{round(value * unit.factor, 9) + 0:.9g}")
    axis.set_tick_params(labelsize=FONT - 1)
