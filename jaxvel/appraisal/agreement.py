"""Does the model agree with its image?

A step in velocity makes a reflection, a loud reflection needs a step, a fast sheet has a sharp
base, and the gathers are flat.
"""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jaxvel.analysis.image.reflectivity import LOUD, PERIOD, steps
from jaxvel.analysis.image.view import FLAT, ImageView
from jaxvel.chain.fit.field import OUTLIER
from jaxvel.model.nodes import field_of, layer_tops, velocities_at
from jaxvel.survey.signals import ramp

_LARGE = 0.2  # step in log velocity that would be a loud reflection in any image
_TOWERING = 1.5  # times `LOUD`; thin beds are seldom as loud, and a large step seldom fainter
_HIDDEN = 0.08  # deviation of log velocity around such a reflection, if the model is smooth there
_SHARP = 0.06  # change of log velocity over two periods, which counts as a step
_FALL = 0.06  # fall of log velocity inside a layer, beyond which it is no error of the fit
_LAST = 95  # percentile of the depth points' depths, below which the field is not measured
_NOISY = 0.04  # periods of moveout that noise and thin beds give in a right model
_FEW = 0.1  # of the mean density of gathers, under which a few stray ones say nothing


def silent_steps(view: ImageView) -> Float[np.ndarray, "x z"]:
    """Half of each large step that has no reflection, in the layer beneath it; on the nodes."""
    model, (x, z) = view.model, field_of(view.model).axes
    size = np.abs(steps(model, x))
    size *= ramp(size / _LARGE - 1) * ramp(2 - 4 * np.abs(view.along(model)) / LOUD) / 2
    layer = (z > layer_tops(model)[1:-1, :, None]).sum(axis=0)
    return np.pad(size, ((1, 0), (0, 0)))[layer, np.arange(len(x))[:, None]]


def smooth_reflections(view: ImageView) -> Float[np.ndarray, "x z"]:
    """A deviation around each towering reflection across which the model has no step."""
    (x, z), grid = field_of(view.model).axes, view.grid
    change = np.abs(np.diff(np.log(velocities_at(view.model, grid.x, view.depths)), prepend=0))
    has_step = ndimage.maximum_filter1d(change[:, 1:], 3 * PERIOD) > _SHARP / 2
    loud = ndimage.maximum_filter1d(np.abs(view.reflectivity[:, 1:].real), 3 * PERIOD)
    hidden = ramp(loud / LOUD - _TOWERING + 0.5) * ~has_step
    return _HIDDEN * view.resampled(grid.columns.filtered(ndimage.uniform_filter, hidden, 12), x, z)


def blurred_bases(view: ImageView) -> Float[np.ndarray, "x z"]:
    """A deviation where velocity rises sharply into a layer and then falls inside it; on the nodes.

    That is how the field draws a fast sheet whose base was missed. The sheet is faster than drawn
    and the rock beneath it is slower, each by about the whole fall.
    """
    model, (x, z) = view.model, field_of(view.model).axes
    velocity, tops = np.log(velocities_at(model, x, z)), layer_tops(model)[..., None]
    deviation, is_measured = np.zeros(velocity.shape), z < np.percentile(view.points.z, _LAST)
    for rise, top, base in zip(steps(model, x), tops[1:-1], tops[2:], strict=True):
        inside = (z > top) & (z < base) & is_measured
        fastest = np.maximum.accumulate(np.where(inside, velocity, 0), axis=1)
        falls = inside * (fastest - velocity)
        fall, end = falls.max(axis=1), z[falls.argmax(axis=1), None]
        size = fall * ramp(fall / _FALL - 1) * ramp(2 * rise / _LARGE - 2)
        deviation += size[:, None] * (inside & (z <= end))
    return deviation


def bent_ground(view: ImageView) -> Float[np.ndarray, "x z"]:
    """A deviation where no gather is flat, although those elsewhere are; on the nodes.

    The fit has given these gathers up as outliers, so its own deviations do not see them. A flat
    primary among multiples keeps the geometric mean of their moveout small. An error of 1 % in a
    few wavelengths of rock leaves about 0.01 periods, so that mean is also the deviation.
    """
    mean, density = view.near_nodes(np.log(view.moveout + _NOISY / 8), 1, 3)
    moveout, usual = np.exp(mean), max(OUTLIER * float(np.median(view.moveout)), _NOISY)
    return np.minimum(moveout, FLAT) * ramp(moveout / usual - 1) * ramp(density / _FEW - 1)
