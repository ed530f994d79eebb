"""Focus panels over a wide range of velocities, by migrating the records again for each.

A fit takes small steps from the present model. A panel also finds a velocity that is far from it.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from jaxvel.analysis.image.reflectivity import LOUD
from jaxvel.analysis.image.view import ImageView, Line
from jaxvel.model import MacroModel
from jaxvel.model.nodes import field_of, flooded, layer_tops, velocities_at
from jaxvel.redatuming.offsets.image import PANEL_STRIDE, offset_images
from jaxvel.redatuming.offsets.reflectors import FINER, analytic_images
from jaxvel.redatuming.offsets.tables import Tables
from jaxvel.survey.signals import ramp

_WIDEST = 1.7  # offset over depth, which is 40 degrees in uniform rock
_RATIOS = np.geomspace(0.5, 3, 14)  # to the velocity above; steps of 15 % miss no focus
_WINDOW = 1.5, 5.0, 12.0  # periods below a boundary: the start, and the least and greatest end
_DECISIVE = 1.3  # times the present focus, which a flood must reach
_FAINT = 0.05  # share of all that a column focuses now, below which a flood may gain only noise
_SWITCH = 1.5  # columns' worth of the best focus that a change of flood along the line costs
_SIMILAR = 0.12  # difference in log velocity that a fit makes up for by itself
_AGAINST = 0.5  # share of its focus that a flood keeps if the reflection's sign denies it


@dataclass(frozen=True)
class Panel:
    """How well a model focuses the records, on columns two wavelengths apart.

    Attributes:
        stacked: |Σ a|² - Σ |a|², for the analytic images a of the classes of offset.
        most: The value of `stacked` if all classes were alike; their ratio is a semblance.
        depth: Where each two-way vertical time lies, m.
    """

    stacked: Float[np.ndarray, "column time"]
    most: Float[np.ndarray, "column time"]
    depth: Float[np.ndarray, "column time"]


def panel_axes(line: Line) -> tuple[Float[np.ndarray, " column"], Float[np.ndarray, " time"]]:
    """The positions, m, and two-way vertical times, s, of a line's panels."""
    grid = line.grid
    return grid.x[::PANEL_STRIDE], grid.duration * np.arange(1, grid.rows + 1) / grid.rows


def focus_panel(line: Line, model: MacroModel, like: Panel | None = None) -> Panel:
    """The panel of a model on nodes. It stacks the same offsets as the panel that it is `like`."""
    (x, time), grid = panel_axes(line), line.grid
    tables = Tables.of(model, grid)
    images = analytic_images(offset_images(line.chunks, line.classes, tables, grid, PANEL_STRIDE))
    z = np.interp(np.arange(images.shape[-1]) / FINER, np.arange(grid.rows), np.asarray(tables.z))
    ground = np.interp(x, grid.origins, grid.surface)[:, None]
    slowness = 1 / velocities_at(model, x, z)
    vertical = 2 * np.cumsum(slowness * np.diff(np.maximum(z, ground), prepend=ground), axis=1)
    sample = np.array([np.interp(time, column, np.arange(len(z))) for column in vertical])
    inside = time < vertical[:, -1:]
    traces = images[:, np.arange(len(x))[:, None], np.rint(sample).astype(int)] * inside
    depth = np.interp(sample, np.arange(len(z)), z)
    weight = stack_weights(line, (depth if like is None else like.depth) - ground, PANEL_STRIDE)
    power = (np.abs(weight * traces) ** 2).sum(axis=0)
    fold = weight.sum(axis=0) ** 2 / ((weight**2).sum(axis=0) + 1e-30)
    return Panel(np.abs((weight * traces).sum(axis=0)) ** 2 - power, (fold - 1) * power, depth)


def stack_weights(
    line: Line, depth: Float[np.ndarray, "column row"], stride: int = 1
) -> Float[np.ndarray, "class column row"]:
    """The weight of each class of offsets in a stack, at depths below the ground, m."""
    widest = _WIDEST * np.maximum(depth, line.grid.dx)
    weight = ramp(4 * (1.1 - line.classes.offset[:, None, None] / widest))
    return weight * line.classes.coverage[:, ::stride, None]


def best_flood(
    line: Line, view: ImageView, model: MacroModel, k: int, *, faster: bool = False
) -> MacroModel | None:
    """The model with the velocity below boundary `k` that focuses best, if it is far from its own.

    The layer is flooded with each trial velocity. Along the line, the choice may change between
    trials and the present velocity, so that a body without a base does not flood its neighbours.
    """
    (x, time), nodes, tops = panel_axes(line), field_of(model).axes[0], layer_tops(model)
    present = focus_panel(line, model)
    top, base = (
        np.array(
            [
                np.interp(np.interp(at, nodes, row), z, time)
                for at, z in zip(x, present.depth, strict=True)
            ]
        )
        for row in tops[k + 1 : k + 3]
    )
    lag, thickness = (time - top[:, None]) / line.grid.period, (base - top) / line.grid.period
    window = (lag > _WINDOW[0]) & (lag < np.clip(thickness + 1, *_WINDOW[1:])[:, None])
    window &= (thickness > _WINDOW[0])[:, None]
    lit = (nodes >= line.grid.covered[0]) & (nodes <= line.grid.covered[1])
    margin = line.grid.wavelength / 2
    middle = tops[k + 1] + np.minimum(np.diff(tops, axis=0)[k + 1] / 2, 4 * margin)
    above = np.log(velocities_at(model, nodes, tops[k + 1, :, None] - margin)[:, 0])
    own = np.log(velocities_at(model, nodes, middle[:, None])[:, 0])
    trials = np.exp(np.median(above[lit])) * _RATIOS[faster < _RATIOS]
    trials = trials[
        trials > velocities_at(model, nodes, tops[:1].T).min()
    ]  # none is slower than water or soil
    focus = np.zeros((len(trials) + 1, len(x)))
    focus[0] = (present.stacked * window).sum(axis=1)
    faint = _FAINT * np.maximum(present.stacked, 0).sum(axis=1)

    def scan(numbers: Iterable[int]) -> None:
        for n in numbers:
            panel = focus_panel(line, flooded(model, k + 1, trials[n]), present)
            focus[n + 1] = (panel.stacked * window).sum(axis=1)

    # Every other trial shows whether there is a focus, and where the rest are needed.
    scan(range(0, len(trials), 2))
    gains = np.maximum(focus[1:] - np.maximum(focus[0], faint) / 2, 0).sum(axis=1)
    is_near = np.convolve(gains > max(gains.max() / 2, faint.mean()), [1, 0, 1], "same") > 0
    scan(np.flatnonzero(is_near))
    sign = np.interp(x, nodes, view.along(model)[k])
    is_denied = sign * (np.log(trials)[:, None] - np.interp(x, nodes, above)) < -LOUD * _SIMILAR
    focus[1:] *= np.where(is_denied, _AGAINST, 1)
    focus[0] += (_DECISIVE - 1) * np.abs(focus[0])
    import os

    if os.environ.get("V"):
        print(
            "   faint",
            focus[1:].sum(1).max() / np.maximum(present.stacked, 0).sum(),
            focus[1:].sum(1).max() / focus[0].sum(),
        )
    focus[0] = np.maximum(focus[0], faint)
    best = np.maximum(focus.max(axis=0), 0)
    choice = _steady_choice(focus, _SWITCH * (best @ best) / (best.sum() + 1e-30))
    velocity = np.full(len(x), np.nan)
    for trial in np.unique(choice[choice > 0]):
        velocity[choice == trial] = _peak(trials, focus[1:, choice == trial].sum(axis=1), trial - 1)
    velocity = velocity[np.abs(nodes[:, None] - x).argmin(axis=1)]
    is_far = np.abs(np.log(velocity) - own) > _SIMILAR
    is_far &= np.interp(nodes, x, window.any(axis=1)) > 0
    return flooded(model, k + 1, velocity) if is_far.sum() > (velocity > 0).sum() / 4 else None


def _peak(trials: np.ndarray, focus: np.ndarray, k: int) -> float:
    """The velocity at the top of the parabola through a trial and its neighbours."""
    if not 0 < k < len(trials) - 1:
        return float(trials[k])
    low, middle, high = focus[k - 1 : k + 2]
    shift = np.clip((high - low) / (2 * max(2 * middle - low - high, 1e-30)), -0.5, 0.5)
    return float(trials[k] * (trials[1] / trials[0]) ** shift)


def _steady_choice(
    focus: Float[np.ndarray, "trial column"], switch: float
) -> Int[np.ndarray, " column"]:
    """The trials with the greatest sum of focus, less `switch` for each change between columns."""
    own, score, origins = np.arange(len(focus)), focus[:, 0], []
    for column in focus.T[1:]:
        origins.append(np.where(score >= score.max() - switch, own, score.argmax()))
        score = np.maximum(score, score.max() - switch) + column
    choice = [int(score.argmax())]
    for origin in reversed(origins):
        choice.append(origin[choice[-1]])
    return np.array(choice[::-1])
