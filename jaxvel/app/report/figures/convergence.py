"""The course of one inversion, and of several side by side."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from jaxvel.app.report.figures.style import FONT, colour, grid, label
from jaxvel.solvers import Round


def convergence_figure(history: Sequence[Round], start: np.ndarray) -> Figure:
    """Velocities from the `start` on, misalignment and the size of each update, by round."""
    figure, axes = grid(1, 3, 3.0, gaps=(0.8, 0))
    velocity, loss, change = axes[0]
    rounds = np.arange(1, len(history) + 1)
    rows = [tuple(start), *(r.velocities for r in history)]
    # Layers are numbered anew when their count changes, so the curves break there.
    for _, numbers in itertools.groupby(range(len(rows)), lambda k: len(rows[k])):
        same = list(numbers)
        for layer, values in enumerate(np.array([rows[k] for k in same]).T):
            velocity.plot(same, values, ".-", color=colour(layer))
    for stage in dict.fromkeys(r.stage for r in history):
        own = [r for r in history if r.stage == stage]
        at = rounds[[r.stage == stage for r in history]]
        alone = own[0].first_layer == own[0].last_layer
        shade = colour(own[0].first_layer - 1) if alone else "black"
        loss.plot(at, [r.misalignment for r in own], ".-", color=shade)
        change.plot(at, [max(100 * r.change, 2e-3) for r in own], ".-", color=shade)
    loss.set_ylim(0, 1.1 * loss.get_ylim()[1])
    _logarithmic(change)
    for cell, words in zip(
        axes[0],
        ("top velocity (m/s)", "misalignment", "largest change of velocity (%)"),
        strict=True,
    ):
        cell.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        label(cell, "round", words)
    return figure


def comparison_figure(rows: Sequence[Mapping[str, Any]], measures: Mapping[str, str]) -> Figure:
    """A bar for each run, in one panel for each of `measures` (its key in `rows`, and its name)."""
    figure, axes = grid(1, len(measures), 1.1 + 0.25 * len(rows), gaps=(0.35, 0))
    numbers = [row["run"] for row in rows]
    colours = [colour(number - 1) for number in numbers]
    for cell, (key, words) in zip(axes[0], measures.items(), strict=True):
        cell.barh(numbers, np.array([row[key] for row in rows], float), color=colours)
        first = cell is axes[0, 0]
        cell.set(ylim=(len(rows) + 0.6, 0.4), yticks=numbers if first else [], xlim=(0, None))
        label(cell, words, "run" * first, ticks=3)
    return figure


def progress_figure(
    curves: Mapping[int, tuple[Sequence[float], Sequence[float]]], name: str
) -> Figure:
    """For each numbered run, a measure of error in percent against the passes spent."""
    figure, axes = grid(1, 1, 3.6)
    cell = axes[0, 0]
    for number, (passes, error) in curves.items():
        style = ("-", "--", ":")[(number - 1) // 8 % 3]
        own = np.maximum(np.array(error, float), 1e-2)
        cell.plot(passes, own, marker=".", linestyle=style, color=colour(number - 1), label=number)
    _logarithmic(cell)
    label(cell, "redatuming passes", name, ticks=8)
    cell.legend(title="run", fontsize=FONT - 1, ncols=1 + len(curves) // 9, loc="upper right")
    return figure


def _logarithmic(axes: Axes) -> None:
    """With plain tick labels: powers of ten would load the slow typesetter of mathematics."""
    axes.set_yscale("log")
    low, high = np.log10(axes.get_ylim())
    axes.set_ylim(10 ** np.floor(low), 10 ** np.ceil(high))
    axes.yaxis.set_major_locator(LogLocator(numticks=8))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
