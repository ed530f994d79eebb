"""Would a distant model do as well? Focus panels of faster and slower rock beneath each part.

The deviations of a fit come from the events that it believed, near its own model. Ground where it
believed the wrong events, or none, shows only when the records are migrated in other models.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jaxvel.analysis.image.imager import Imager
from jaxvel.analysis.image.revision import revised
from jaxvel.analysis.image.scan import NO_MULTIPLE, Panel, focus_panel, panel_axes
from jaxvel.analysis.image.view import FLAT, ImageView
from jaxvel.model import MacroModel
from jaxvel.model.nodes import field_of, layer_tops, node_times, velocities_at, with_values
from jaxvel.model.priors import DepthPicks
from jaxvel.survey.signals import ramp

_FACTORS = np.array([0.65, 0.82, 1.22, 1.5])  # on the velocity below the top of a band of time
_BAND, _BANDS = 8.0, 5  # periods in a band, unless that gives more than so many bands
_LAG = 2.0  # periods below the top of a band, before which a change has hardly any moveout
_ALONG = 2.0  # columns of a panel, over which its focus is averaged
_COHERENT = 0.1, 0.35  # semblance that noise does not reach, and that of strong reflections
_PRECISE = 0.25, 0.6  # semblances between which picks become far more precise than a focus
_AS_GOOD = 0.8, 1.15  # a rival's focus over the model's, from which it counts at those two
_FOLD = 1.4, 2.0  # independent classes of offset in a stack: too few for a focus, and enough
# Two wide ranges of offset agree again when a cycle is skipped between them. A third denies that.
_RANGES = 2.0, 3.0  # independent ones in a stack: too few to tell a faster focus, and enough
_COMMON = 0.4  # share of the line that must have strong reflections, for the ground above to count
_DEEPEST = 0.95  # share of the flat events that lie above the last reflections, and are no strays
UNKNOWN = 0.15  # deviation of log velocity where no model focuses anything beneath


@dataclass(frozen=True)
class Rivals:
    """What the panels show, at the nodes of the model's field.

    Attributes:
        distance: In log velocity, to a model that focuses as well; `UNKNOWN` if none focuses.
        recorded: The ground above the last strong reflections, in this model or a faster one.
            Multiples focus in slower ones.
    """

    distance: Float[np.ndarray, "x z"]
    recorded: Bool[np.ndarray, "x z"]


def find_rivals(imager: Imager, model: MacroModel, has_water: bool) -> Rivals:
    """Scan a model on nodes, whose top layer may be water and is then left as it is."""
    (columns, time), grid, field = panel_axes(imager), imager.grid, field_of(model)
    present, times = focus_panel(imager, model), node_times(model)
    count = min(math.ceil(grid.duration / grid.period / _BAND), _BANDS)
    edges = np.linspace(0, grid.duration - _LAG * grid.period, count + 1)
    band = np.digitize(time - _LAG * grid.period, edges[1:-1])
    is_rock = np.arange(model.layers + 1)[:, None, None] >= has_water
    resolves = ramp((present.fold - _FOLD[0]) / np.diff(_FOLD))

    def sums(panel: Panel) -> Float[np.ndarray, "2 column time"]:
        both = resolves * np.stack([panel.stacked, panel.most])
        return columns.filtered(ndimage.gaussian_filter, both, _ALONG, axis=1, mode="constant")

    # For the model and then each rival: the focus, and that of equal classes. A rival's times come
    # from the panel in which their own band is the first to change.
    panels = np.repeat(sums(present)[None], 1 + len(_FACTORS), axis=0)
    for k, top in enumerate(edges[:-1]):
        below = is_rock * ramp((times - top) / grid.period + 0.5)
        for rival, factor in zip(panels[1:], _FACTORS, strict=True):
            changed = with_values(model, np.asarray(field.values) + np.log(factor) * below)
            panel = focus_panel(imager, changed, present, band == k)
            rival[..., band == k] = sums(panel)[..., band == k]

    rows = round(2 * _LAG * grid.period / time[0])
    focus, most = ndimage.uniform_filter1d(panels[np.r_[True, _FACTORS > 1]], rows).swapaxes(0, 1)
    is_strong = (focus > _COHERENT[1] * (most + 0.01 * most.mean())).any(axis=0)
    last = (is_strong * time).max(axis=1)[grid.is_covered(columns.x)]
    end = np.quantile(last, 1 - _COMMON)

    # The noise after the last reflections says nothing about the ground above them.
    in_band = (band[:, None] == np.arange(count)) & (time <= end)[:, None]
    # A panel's fold counts azimuths too, but only other offsets can show a skipped cycle.
    ranges = imager.classes.independent * present.fold / (present.fold.max() + 1e-30)
    energy = np.maximum(panels[0, 1], 0)
    ranges = (ranges * energy) @ in_band / (energy @ in_band + 1e-30)
    distance = _distances(panels @ in_band, np.inf if imager.classes.blend is None else ranges)
    column = columns.nearest(field.axes[0])[:, None]
    distance = distance[column, np.digitize(times, edges[1:-1])]
    if has_water:
        distance *= field.axes[1] > layer_tops(model)[1, :, None]
    return Rivals(distance, times < end - _LAG * grid.period)


def _distances(
    sums: Float[np.ndarray, "model 2 column band"],
    ranges: Float[np.ndarray, "column band"] | float,
) -> Float[np.ndarray, "column band"]:
    """`Rivals.distance`, from the focus and its greatest value in the model and in each rival.

    The stacks hold so many independent `ranges` of offset; infinity if no classes are blended.
    """
    focus, most = sums.swapaxes(0, 1)
    semblance = focus / (most + 1e-30)
    clarity = ramp((semblance - _COHERENT[0]) / np.diff(_COHERENT))
    ratio = focus[1:] / np.maximum(focus[0], _COHERENT[0] * most[0] + 1e-30)
    is_separate = focus[-2] < _AS_GOOD[0] * np.minimum(focus[0], focus[-1])
    is_no_skip = ramp((ranges - _RANGES[0]) / np.diff(_RANGES))
    ratio[-1] *= 1 + (NO_MULTIPLE - 1) * is_separate * is_no_skip
    # Clear events are timed far more finely than a focus shows, so their rival must be better.
    least = np.interp(semblance[0], _PRECISE, _AS_GOOD)
    counts = clarity[1:] * ramp((ratio - least) / np.diff(_AS_GOOD))
    distance = (counts * np.abs(np.log(_FACTORS))[:, None, None]).max(axis=0)
    beneath = np.full(len(distance), UNKNOWN)
    for k in reversed(range(distance.shape[1])):  # with no reflections, it is known as the next is
        distance[:, k] = beneath = np.maximum(distance[:, k], (1 - clarity[0, :, k]) * beneath)
    return distance


def with_floods(
    rivals: Rivals, imager: Imager, view: ImageView, picks: Sequence[DepthPicks], has_water: bool
) -> Rivals:
    """The rivals, and the model that the search for sharp boundaries would make of the view's.

    Its floods reach three times the velocity, far beyond the panels above. Where the rounds have
    made that search, the view's model is already its result.
    """
    options = {"has_floor": has_water, "may_add": True}
    flooded, image = revised(imager, imager.observe, view, (0.0, np.inf), picks, **options)
    x, z = field_of(view.model).axes
    distance = np.abs(np.log(velocities_at(flooded, x, z) / velocities_at(view.model, x, z)))
    # A flood can bring reflections into focus that lie below all those of the panels.
    end = np.quantile(np.append(image.time[image.moveout < FLAT], 0), _DEEPEST)
    recorded = rivals.recorded | ((distance > UNKNOWN) & (node_times(view.model) < end))
    return Rivals(np.maximum(rivals.distance, distance), recorded)
