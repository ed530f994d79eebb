"""Which bent gathers are likely to be primaries in a wrong model, and which to be multiples."""

import numpy as np
from jaxtyping import Float

from jaxvel.analysis.image.reflectivity import steps
from jaxvel.analysis.image.view import ImageView
from jaxvel.model import MacroModel
from jaxvel.model.nodes import field_of, velocities_at
from jaxvel.survey.signals import ramp

_EARLY = 0.45  # of the records; before that, multiples are few
_ON_BOUNDARY = 3.0  # times the room, for the reflection of a sharp boundary
_SHARP = 0.2  # step in log velocity of such a boundary
_AROUND = 2.0, 4.5  # columns and rows of the field, which is two wavelengths and three periods
_RESOLVED = 0.005  # periods of moveout, below which gathers are equally flat
_BODY = 0.3  # log velocity by which a body such as salt is faster than the rock beneath it


def outlier_room(view: ImageView, model: MacroModel) -> Float[np.ndarray, " point"]:
    """The factor on the moveout at which each depth point counts as an outlier.

    It is larger early in the records, and on the sharp boundaries of the `model`. It is also larger
    where all gathers nearby are bent, as they are beneath an error in the model. Multiples are
    not taken for that, because they bend the gathers at their depth all over the survey.
    """
    early = np.maximum(_EARLY * view.grid.duration / view.time, 1) ** 2
    size = ramp(np.abs(steps(model, np.asarray(view.points.x))) / _SHARP)
    is_on = (size * np.exp(-(view.below(model) ** 2))).max(axis=0)
    bend = np.log(view.moveout + _RESOLVED)
    mean, density = view.near_nodes(bend, *_AROUND)
    at_depth = np.average(mean, axis=0, weights=density + 1e-30)
    shared = np.exp(mean - np.maximum(at_depth, np.median(bend)))[view.nodes]
    return np.maximum(early * (1 + (_ON_BOUNDARY - 1) * is_on), shared)


def multiple_sense(view: ImageView) -> Float[np.ndarray, " point"]:
    """1 where multiples are slower than the primaries around them, and -1 where they are faster.

    A multiple has the moveout of the rock in which it bounces. That is slower, as a rule, but
    beneath a fast body it is the body itself.
    """
    velocity = np.log(velocities_at(view.model, *field_of(view.model).axes))
    deficit = np.maximum.accumulate(velocity, axis=1) - velocity
    return np.where(deficit[view.nodes] > _BODY, -1.0, 1.0)
