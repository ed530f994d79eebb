"""Would a distant model do as well? Focus panels of faster and slower rock beneath each part.

The deviations of a fit come from the events that it believed, near its own model. Ground where it
believed the wrong events, or none, shows only when the records are migrated in other models.
"""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jaxvel.analysis.image.scan import focus_panel, panel_axes
from jaxvel.analysis.image.view import Line
from jaxvel.model import MacroModel
from jaxvel.model.nodes import field_of, node_times, with_values
from jaxvel.survey.signals import ramp

_FACTORS = np.array([0.65, 0.82, 1.22, 1.5])  # on the velocity below the top of a band of time
_BAND, _BANDS = 8.0, 5  # periods in a band, unless that gives more than so many bands
_LAG = 2.0  # periods below the top of a band, before which a change has hardly any moveout
_ALONG = 2.0  # columns of a panel, over which its focus is averaged
_COHERENT = 0.12  # semblance from which a band holds reflections; noise stays near 0
_LOUD = 0.03  # least share of the focus in the line's best band
_AS_GOOD = 1.0, 1.25  # a rival's focus over the model's, at which it counts not at all, and fully
_COMMON = 0.3  # share of the columns that must have reflections at a time, for that ground to count
UNKNOWN = 0.15  # deviation of log velocity where no model focuses anything beneath


@dataclass(frozen=True)
class Rivals:
    """What the panels show, at the nodes of the model's field.

    Attributes:
        distance: In log velocity, to a model that focuses as well; `UNKNOWN` if none focuses.
        recorded: The ground above the last strong reflections, in whichever model they focus.
    """

    distance: Float[np.ndarray, "x z"]
    recorded: Bool[np.ndarray, "x z"]


def find_rivals(line: Line, model: MacroModel, has_water: bool) -> Rivals:
    """Scan a model on nodes, whose top layer may be water and is then left as it is."""
    (x, time), grid, field = panel_axes(line), line.grid, field_of(model)
    present, times = focus_panel(line, model), node_times(model)
    count = min(math.ceil(grid.duration / grid.period / _BAND), _BANDS)
    edges = np.linspace(0, grid.duration - _LAG * grid.period, count + 1)
    band = np.digitize(time - _LAG * grid.period, edges[1:-1]) == np.arange(count)[:, None]
    is_rock = np.arange(model.layers + 1)[:, None, None] >= has_water

    def smooth(values: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter1d(values @ band.T, _ALONG, axis=0, mode="constant").T

    # Axes: the model and then its rivals, band, column.
    focus, most = (
        np.repeat(smooth(v)[None], 1 + len(_FACTORS), 0) for v in (present.stacked, present.most)
    )
    for k, top in enumerate(edges[:-1]):
        below = is_rock * ramp((times - top) / grid.period + 0.5)
        for n, factor in enumerate(_FACTORS, 1):
            rival = with_values(model, np.asarray(field.values) + np.log(factor) * below)
            panel = focus_panel(line, rival, present)
            focus[n, k], most[n, k] = smooth(panel.stacked)[k], smooth(panel.most)[k]
    is_clear = (focus > _COHERENT * most) & (focus > _LOUD * np.percentile(focus[0], 90))
    import os

    if os.environ.get("R"):
        np.set_printoptions(linewidth=200, precision=2, suppress=True)
        lit = (x >= grid.covered[0]) & (x <= grid.covered[1])
        for k in range(count):
            print(
                k,
                "sem",
                (focus[0, k] / (most[0, k] + 1e-30))[lit][2::4],
                "loud",
                (focus[0, k] / np.percentile(focus[0], 90))[lit][2::4],
                "best",
                (focus[1:, k].max(0) / focus[0, k])[lit][2::4],
                focus[1:, k].argmax(0)[lit][2::4],
            )
    ratio = focus[1:] / np.maximum(focus[0], 1e-3 * np.abs(focus).max(axis=0) + 1e-30)
    counts = is_clear[1:] * ramp((ratio - _AS_GOOD[0]) / np.diff(_AS_GOOD))
    # Multiples focus in slower rock, so that is no sign of a reflection by itself.
    has_events = is_clear[np.r_[True, _FACTORS > 1]].any(axis=0)
    is_held = np.maximum.accumulate(has_events[::-1])[::-1]
    distance = (counts * np.abs(np.log(_FACTORS))[:, None, None]).max(axis=0)
    distance = np.where(is_held, distance, UNKNOWN)
    lit = (x >= grid.covered[0]) & (x <= grid.covered[1])
    bands = int((is_held[:, lit].mean(axis=1) > _COMMON).sum())
    column = np.abs(field.axes[0][:, None] - x).argmin(axis=1)[:, None]
    return Rivals(distance[np.digitize(times, edges[1:-1]), column], times < edges[bands])
