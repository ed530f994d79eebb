"""Focus panels over a wide range of velocities, by migrating the records again for each.

A fit takes small steps from the present model. A panel also finds a velocity that is far from it.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import ndimage

from jaxvel.analysis.image.imager import Imager
from jaxvel.analysis.image.reflectivity import LOUD, steps
from jaxvel.analysis.image.view import ImageView
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import square
from jaxvel.model.lattice import Lattice
from jaxvel.model.nodes import field_of, flooded, in_single, layer_tops, node_columns, velocities_at
from jaxvel.redatuming.offsets.grid import ROWS_PER_PERIOD
from jaxvel.redatuming.offsets.precision import single
from jaxvel.redatuming.offsets.reflectors import FINER, analytic_images, at_samples
from jaxvel.redatuming.offsets.tables import Tables
from jaxvel.survey.signals import ramp, vertex

_WIDEST = 1.7  # offset over depth, which is 40 degrees in uniform rock
_RATIOS = np.geomspace(0.5, 3, 14)  # to the velocity above; steps of 15 % miss no focus
_WINDOW = 1.5, 5.0, 12.0  # periods below a boundary: the start, and the least and greatest end
_DECISIVE = 1.3  # times the present focus, which a flood must reach
_NOISE = 0.12  # semblance that a flood must reach too
NO_MULTIPLE = 3.0  # factor on a separate focus in faster rock, since multiples are slower
_LEAST_PEAK = 0.2  # share of the present focus, below which a peak is only a ripple
_SWITCH = 1.5  # columns' worth of the best focus that a change of flood along the line costs
_SIMILAR = 0.12  # difference in log velocity that a fit makes up for by itself
_AGAINST = 0.2  # share of its focus that a slower flood keeps with no loud fall above it


@dataclass(frozen=True)
class Panel:
    """How well a model focuses the records, on columns a wavelength or two apart.

    Attributes:
        stacked: The power of the stack over the classes of offset, less that of noise.
        most: The value of `stacked` if all classes were alike; their ratio is a semblance.
        depth: Where each two-way vertical time lies, m.
        fold: How many independent classes of offset the stack holds.
    """

    stacked: Float[np.ndarray, "column time"]
    most: Float[np.ndarray, "column time"]
    depth: Float[np.ndarray, "column time"]
    fold: Float[np.ndarray, "column time"]


def panel_axes(imager: Imager) -> tuple[Lattice, Float[np.ndarray, " time"]]:
    """The columns and the two-way vertical times, s, of the panels."""
    grid = imager.grid
    return grid.columns.every(grid.panel_stride), grid.duration * np.arange(
        1, grid.rows + 1
    ) / grid.rows


def focus_panel(
    imager: Imager,
    model: MacroModel,
    like: Panel | None = None,
    wanted: Bool[np.ndarray, "*#column time"] | bool = True,
) -> Panel:
    """The panel of a model on nodes, which holds only at the times that are `wanted`.

    It stacks the same offsets as the panel that it is `like`.
    """
    (columns, time), grid = panel_axes(imager), imager.grid
    x, tables = columns.x, Tables.of(model, grid, rough=True)
    z = at_samples(tables.z)
    ground = grid.ground(x)[:, None]
    slowness = 1 / velocities_at(model, x, z)
    vertical = 2 * np.cumsum(slowness * np.diff(np.maximum(z, ground), prepend=ground), axis=1)
    sample = np.array([np.interp(time, column, np.arange(len(z))) for column in vertical])
    inside = time < vertical[:, -1:]
    is_covered = grid.is_covered(x)[:, None]
    used = sample[inside & wanted & is_covered] / FINER
    first = max(int(used.min(initial=grid.rows)) - ROWS_PER_PERIOD, 0)
    rows = range(first, max(int(used.max(initial=0)), first) + ROWS_PER_PERIOD)
    images = imager.migrate(tables, grid.panel_stride, rows)
    depth = np.interp(sample, np.arange(len(z)), z)
    weight = stack_weights(
        imager, (depth if like is None else like.depth) - ground, grid.panel_stride
    )
    sums = jax.device_get(_powers(images, np.rint(sample).astype(np.int32), weight))
    stack, power, alike = sums[0] * inside, sums[1] * inside, sums[2]
    chance = imager.classes.chance(weight)
    noise = chance * power
    return Panel(stack - noise, alike * power - noise, depth, alike / (chance + 1e-30))


@single
@jax.jit
def _powers(images: Array, sample: Array, weight: Array) -> tuple[Array, Array, Array]:
    """At these analytic samples: the power of the stack, that of one class, and (Σ weight)²."""
    traces = weight * jnp.take_along_axis(analytic_images(images), sample[None], axis=2)
    power = square(traces).sum(axis=0) / ((weight**2).sum(axis=0) + 1e-30)
    return square(traces.sum(axis=0)), power, weight.sum(axis=0) ** 2


def stack_weights(
    imager: Imager, depth: Float[np.ndarray, "column row"], stride: int = 1
) -> Float[np.ndarray, "class column row"]:
    """The weight of each class of offsets in a stack, at depths below the ground, m."""
    widest = _WIDEST * np.maximum(depth, imager.grid.dx)
    weight = ramp(4 * (1.1 - in_single(imager.classes.offset)[:, None, None] / in_single(widest)))
    return weight * imager.classes.coverage[:, imager.grid.columns.is_every(stride), None]


def best_flood(
    imager: Imager, view: ImageView, model: MacroModel, k: int, *, faster: bool = False
) -> MacroModel | None:
    """The model with the velocity below boundary `k` that focuses best, if it is far from its own.

    The layer is flooded with each trial velocity, or with the `faster` ones only. Along each row,
    the choice may change between the trials and the present velocity, so that a body without a base
    does not flood its neighbours.
    """
    columns, tops = panel_axes(imager)[0], layer_tops(model)
    x, nodes, at_nodes = columns.x, node_columns(model).x, node_columns(model).interpolate
    margin, present = imager.grid.wavelength / 2, focus_panel(imager, model)
    middle = tops[k + 1] + np.minimum((tops[k + 2] - tops[k + 1]) / 2, 4 * margin)
    depths = np.c_[tops[0], tops[k + 1] - margin, middle]
    surface, above, own = velocities_at(model, nodes, depths).T
    lit = imager.grid.is_covered(nodes)
    trials = np.median(above[lit]) * _RATIOS[faster < _RATIOS]
    trials = trials[trials > min(surface.min(), trials[-1] / 2)]  # rock is no slower than that
    window = _window(imager, present, *at_nodes(tops[k + 1 : k + 3], x))
    focus = np.zeros((len(trials), len(x)))
    # Multiples focus in slow rock, so a fall of velocity needs a reflection of that sign.
    falls = trials[:, None] < at_nodes(above, x) * np.exp(-_SIMILAR)
    sign = at_nodes(view.along(model)[k], x) / LOUD
    belief = 1 - (1 - _AGAINST) * falls * ramp(2 + 2 * sign)
    kept = (present.stacked * window).sum(axis=1)
    kept = np.maximum(_DECISIVE * kept, _NOISE * (present.most * window).sum(axis=1))

    def scan(numbers: Iterable[int]) -> None:
        for n in numbers:
            panel = focus_panel(imager, flooded_below(model, k, trials[n]), present, window)
            focus[n] = belief[n] * (panel.stacked * window).sum(axis=1)

    # Every other trial shows whether there is a focus, and where the rest are needed.
    scan(range(0, len(trials), 2))
    gains = np.maximum(focus - kept / 2, 0).sum(axis=1)
    is_promising = gains > max(gains.max() / 2, kept.sum() / 10)
    is_promising[::2] |= np.r_[
        False, np.diff(focus[::2].sum(axis=1)) > _LEAST_PEAK * kept.sum() / 2
    ]
    scan(np.flatnonzero(ndimage.binary_dilation(is_promising) & ~is_promising))
    total = focus.sum(axis=1)
    is_peak = (total == ndimage.maximum_filter1d(total, 3)) & (total > _LEAST_PEAK * kept.sum())
    is_peak &= ndimage.minimum_filter1d(total != 0, 3, mode="constant")
    is_peak &= trials > np.median(own[lit]) * np.exp(2 * _SIMILAR)
    if total.max() < kept.sum():  # the present focus is the best, but may be that of multiples
        focus[ndimage.binary_dilation(is_peak)] *= NO_MULTIPLE
    best = np.maximum(focus.max(axis=0), kept)
    switch = _SWITCH * (best @ best) / (best.sum() + 1e-30)
    rows = np.vstack([kept, focus]).reshape(len(trials) + 1, -1, columns.shape[0]).swapaxes(0, 1)
    choice = np.concatenate([_steady_choice(row, switch) for row in rows]) - 1
    velocity = np.full(len(x), np.nan)
    for trial in np.unique(choice[choice >= 0]):
        velocity[choice == trial] = _peak(trials, focus[:, choice == trial].sum(axis=1), trial)
    velocity = velocity[columns.nearest(nodes)]
    is_seen = np.isfinite(velocity) & (columns.interpolate(window.any(axis=1), nodes) > 0)
    is_far = is_seen & (np.abs(np.log(velocity / own)) > _SIMILAR)
    return flooded_below(model, k, velocity) if is_far.sum() > is_seen.sum() / 4 else None


def flooded_below(
    model: MacroModel, k: int, velocity: Float[np.ndarray, " x"] | float
) -> MacroModel:
    """The model flooded below a boundary, down to the next one at which velocity steps."""
    sizes = np.abs(steps(model, field_of(model).axes[0]))[k + 1 :]
    is_smooth = np.percentile(sizes, 75, axis=1) < _SIMILAR / 2
    return flooded(model, slice(k + 1, k + 2 + np.cumprod(is_smooth).sum()), velocity)


def _window(
    imager: Imager,
    panel: Panel,
    top: Float[np.ndarray, " column"],
    base: Float[np.ndarray, " column"],
) -> Bool[np.ndarray, "column time"]:
    """The times whose focus tells of a layer between these depths: inside it, and at its base."""
    time = panel_axes(imager)[1] / imager.grid.period
    ends = zip(np.c_[top, base], panel.depth, strict=True)
    first, last = np.array([np.interp(at, depth, time) for at, depth in ends]).T[..., None]
    window = (time > first + _WINDOW[0]) & (time < first + np.clip(last - first + 1, *_WINDOW[1:]))
    return window & (last - first > _WINDOW[0])


def _peak(trials: np.ndarray, focus: np.ndarray, k: int) -> float:
    """The velocity at the top of the parabola through a trial and its neighbours."""
    if not 0 < k < len(trials) - 1:
        return float(trials[k])
    return float(trials[k] * (trials[1] / trials[0]) ** vertex(*focus[k - 1 : k + 2]))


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
