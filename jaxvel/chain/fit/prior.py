"""What is assumed of a field besides its moveout: smoothness, the water, and small anisotropy.

With u the log velocity and lengths in wavelengths, the roughness of a layer is the integral of

    a² (u_l² + CURVED² u_ll²) + b² (LEVEL² ρ(u_z - trend) + STRAIGHT² ρ(u_zz)).

The derivative by l follows the image's dip, along x and along y. The factors a and b grow with
depth, as the resolution of reflections falls. ρ is a square for small changes and grows linearly
for large ones, so that a few large changes are allowed. The trend is g / v, that of the layer's own
mean gradient g.

Rock changes along the dip where its beds end, as at the bank of a channel or at a fault. So between
two columns a is multiplied by (1 + (Δ / ENDING)⁴)^-½, for the change Δ in the log of the beds'
mean envelope. This serves where the bank itself is too steep or too rough to be imaged.

Records with more periods have more depth points, whose lags are also more sensitive. But the errors
of those lags follow whole reflectors, and do not average out. So a grows with the number of
periods, or the fit would explain them by changes as wide as the spread, which moveout hardly sees.

A step across a boundary costs far less, and the less the louder its reflection is; a large one
costs only its logarithm. Where a boundary has no reflection it has hardly any step, so it need not
cross the survey. The step at a sea floor is free. The parts of a layer on both sides of a pinch-out
are independent.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from scipy import sparse

from jaxvel.analysis.image.picked import fixed_velocities
from jaxvel.analysis.image.reflectivity import LOUD
from jaxvel.analysis.image.view import ImageView
from jaxvel.chain.fit.knowledge import Priors, TopLayer
from jaxvel.chain.fit.unknowns import Unknowns
from jaxvel.linear.conjugate import Vector
from jaxvel.linear.sparse import Buckets
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import parts
from jaxvel.model.nodes import (
    field_of,
    layer_rows,
    layer_tops,
    level_of,
    node_columns,
    velocities_around,
)
from jaxvel.survey.signals import ramp

DELTA_STD = 0.05  # of Thomsen's δ about 0 in sediments
_ETA_STD = 0.15  # likewise of ε - δ
_FIXED_STD = 1e-3  # of what is held: the water, given velocities, and δ where no well can fix it
_WATER_STD = 8e-4  # of the water's log velocity about the direct wave's
_SURFACE_STD = 0.02  # of the log velocity at the surface about the first arrival's, in each column
_ALONG, _CURVED = 80.0, 0.4  # a at the middle depth, and the weight of a bend along the dip
# Periods in a record from which a grows, and the power of that growth. A power of 1 only keeps the
# balance with the data; the rest is for biases that do not shrink with the period, as of thin beds.
_LONG_RECORD, _LONGER = 60.0, 1.5
_ENDING = 0.35  # in log envelope from one column to the next; beds that go on seldom change so much
_LEVEL, _STRAIGHT = 7.5, 9.0  # weights of vertical slope and bend
_STEP, _LOUD_STEP = 15.0, 1.0  # weights of a step with no reflection, and with the loudest one
_FAINT = 0.45 * LOUD  # reflectivity halfway between them, which any thin bed may have
_KNOWN = 3 * LOUD  # reflectivity that is assumed around rock whose velocity the user has fixed
_THIN, _APART = 0.5, 0.02  # wavelengths below which a layer pinches out, and its weight on a there
_MIDDLE, _SHALLOW = 8.0, 2.0  # depths at which b is 1, and above which a and b stay constant
_WIDER, _DEEPER = 1.0, 1.0  # powers of the depth in a and in b; rays spread in proportion to depth
_BLIND = 25.0  # weight of a vertical bend at the top of the rock, where no reflection is above
_BLIND_DEPTH = 2.0  # how far below the first reflections that zone reaches
_TREND = 0.9  # share of a layer's mean gradient that costs nothing; all of it could run away
_GENTLE = 0.03  # change of log velocity over a wavelength, beyond which ρ grows linearly
_LARGE_STEP = 0.1  # in log velocity; were a larger one to cost its size, salt would be too slow
_SHADED = 0.5  # share of its loudness that the base of a fast body has, beneath the loud top
_FALLING = 2.0  # times the weight, while approaching, where velocity falls as multiples ask
DAMPING = 0.03  # weight of each unknown's squared step, which holds what nothing else does
_SWITCH = 10.0  # over a tenth of a gentle change, a rise turns into a fall
_TAPS = 5  # unknowns in one term, at most
_BUCKET = 16  # terms of one unknown that are summed together


class Prior(eqx.Module):
    """Terms weight · (Σ coefficient · unknown - target), whose squares add up to the cost.

    Attributes:
        taps: The unknowns of each term.
        coefficients: Their factors.
        target: The value at which it costs nothing.
        weight: Its weight.
        gentle: The size beyond which it grows linearly; infinite for a plain square.
        falling: The factor on its weight where its sum is negative.
        boundary: The boundary whose step it is, or -1.
        transposed: Over an area, the coefficients by their unknowns, for the preconditioner.
    """

    taps: Int[Array, "term tap"]
    coefficients: Float[Array, "term tap"]
    target: Float[Array, " term"]
    weight: Float[Array, " term"]
    gentle: Float[Array, " term"]
    falling: Float[Array, " term"]
    boundary: Float[Array, " term"]
    transposed: Buckets | None = None

    def sums(self, values: Vector) -> Float[Array, " term"]:
        """Σ coefficient · unknown."""
        return (self.coefficients * values.at[self.taps].get(mode="promise_in_bounds")).sum(axis=1)

    def weights(self, values: Vector) -> Float[Array, " term"]:
        """The weights with which squares stand for ρ near these values.

        For a sum c that is weight · (1 + (c / gentle)²)^(-1/4), times `falling` well below 0.
        A step has a second such factor, so that a large one costs only its logarithm.
        """
        size = self.sums(values) / self.gentle
        falls = (1 - jnp.tanh(_SWITCH * size)) / 2
        factor = (1 + size**2) ** -0.25 * (1 + (self.falling - 1) * falls)
        is_step = self.boundary >= 0
        return self.weight * factor * (1 + is_step * (size * _GENTLE / _LARGE_STEP) ** 2) ** -0.25

    def residuals(self, values: Vector, step: Vector, weights: Array) -> tuple[Array, Array]:
        """The weighted terms after a step, and the damping of that step."""
        return weights * (self.sums(values + step) - self.target), DAMPING**0.5 * step


class _Sum(NamedTuple):
    """Linear combinations of unknowns, on the host."""

    taps: Int[np.ndarray, "term tap"]
    coefficients: Float[np.ndarray, "term tap"]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return (self.coefficients * values[self.taps]).sum(axis=1)


def _combined(*parts: tuple[float, _Sum]) -> _Sum:
    taps = np.hstack([part.taps for _, part in parts])
    return _Sum(taps, np.hstack([factor * part.coefficients for factor, part in parts]))


def _single(taps: ArrayLike) -> _Sum:
    return _Sum(np.reshape(taps, (-1, 1)), np.ones((np.size(taps), 1)))


def _terms(
    sums: _Sum,
    weight: ArrayLike,
    target: ArrayLike = 0.0,
    *,
    gentle: ArrayLike = np.inf,
    falling: ArrayLike = 1.0,
    boundary: int = -1,
    room: int = 0,
) -> tuple[np.ndarray, ...]:
    """The fields of a `Prior`, with spare terms of no weight to fill a `room`."""
    count, width = sums.taps.shape
    spare = (0, max(room - count, 0)), (0, _TAPS - width)
    fields = target, weight, gentle, falling, boundary
    rest = (np.pad(np.broadcast_to(v, count).astype(np.float32), spare[0], "edge") for v in fields)
    taps = np.pad(sums.taps, spare, "edge").astype(np.int32)
    target, weight, *others = rest
    weight = np.where(np.arange(len(taps)) < count, weight, np.float32(0))
    return taps, np.pad(sums.coefficients, spare).astype(np.float32), target, weight, *others


def field_prior(
    unknowns: Unknowns, view: ImageView, top: TopLayer, priors: Priors, latest: float
) -> Prior:
    """The prior of one round, whose dips and trends are those of the view; on the host.

    While the model is still far off, depth points take part only down to the time `latest`, s.
    """
    fixed = fixed_velocities(unknowns.start, priors.depth_picks)
    terms = [
        *_roughness(unknowns, view, top, fixed, latest < np.inf),
        *_steps(unknowns, view, top, fixed, latest),
        *_at_the_surface(unknowns, view, top),
    ]
    model, taps = unknowns.start, unknowns.thomsen_index
    epsilon, delta = _single(taps[:, 0]), _single(taps[:, 1])
    tied = np.arange(len(taps)) <= priors.deepest_layer(model)
    terms.append(_terms(_combined((1, epsilon), (-1, delta)), 1 / _ETA_STD))
    terms.append(_terms(delta, 1 / np.where(tied, 3 * DELTA_STD, _FIXED_STD)))
    prior = Prior(*(np.concatenate(field) for field in zip(*terms, strict=True)))  # type: ignore[arg-type]
    if not node_columns(model).is_areal:
        return prior
    at = np.nonzero(prior.coefficients * prior.weight[:, None])
    shape = len(unknowns.values), len(prior.taps)
    matrix = sparse.csr_array((prior.coefficients[at], (prior.taps[at], at[0])), shape)
    return replace(prior, transposed=Buckets.of(matrix, _BUCKET, prior.taps.size))


def _between(
    unknowns: Unknowns, layer: np.ndarray | int, column: np.ndarray, place: np.ndarray
) -> _Sum:
    """A layer's values at fractional rows."""
    index = np.asarray(unknowns.index)
    place = np.clip(place, 0, index.shape[2] - 1)
    row = np.minimum(place.astype(int), index.shape[2] - 2)
    taps = np.stack([index[layer, column, row + k] for k in (0, 1)], axis=1)
    return _Sum(taps, np.stack([1 + row - place, place - row], axis=1))


def _at_depths(unknowns: Unknowns, layer: int, depth: Float[np.ndarray, " x"]) -> _Sum:
    z = field_of(unknowns.start).axes[1]
    return _between(unknowns, layer, np.arange(len(depth)), (depth - z[0]) / (z[1] - z[0]))


def _roughness(
    unknowns: Unknowns,
    view: ImageView,
    top: TopLayer,
    fixed: Float[np.ndarray, "layer x"],
    approach: bool,
) -> list[tuple]:
    model, values, index = unknowns.start, np.asarray(unknowns.values), np.asarray(unknowns.index)
    (x, z), (first, last) = field_of(model).axes, layer_rows(model)
    inside = (np.arange(len(z)) >= first[..., None]) & (np.arange(len(z)) <= last[..., None])
    inside &= unknowns.is_used[:, None, None]
    layer, column, row = np.nonzero(inside)
    columns = node_columns(model)
    hx, hz = columns.spacing / view.grid.wavelength, (z[1] - z[0]) / view.grid.wavelength
    here = _single(index[inside])
    up, down = (_single(index[layer, column, np.clip(row + k, 0, len(z) - 1)]) for k in (-1, 1))
    has_up, has_down = row > first[layer, column], row < last[layer, column]
    rise = _combined((1 / hz, down), (-1 / hz, here))
    bend = _combined((hz**-2, up), (hz**-2, down), (-2 * hz**-2, here))

    depth, cell = np.maximum(hz * row, _SHALLOW) / _MIDDLE, np.sqrt(hx ** len(columns.shape) * hz)
    is_rock = (layer > 0) | (top.water is None)
    along, across = is_rock * cell * _ALONG * depth**_WIDER, is_rock * cell * depth**_DEEPER
    along *= max(view.grid.duration / view.grid.period / _LONG_RECORD, 1) ** _LONGER
    thickness = np.diff(layer_tops(model), axis=0) / view.grid.wavelength
    thickness[unknowns.is_used.sum() - 1] = np.inf
    present = np.maximum(ramp(thickness / _THIN), _APART)
    is_fixed = np.isfinite(fixed[layer, column])
    first_event, last_event = np.percentile(view.points.z, [3, 90])  # and not a stray point
    # Above the first reflectors only wide angles constrain vertical changes, and they are biased.
    is_exposed = thickness > _THIN
    is_exposed[0] &= top.water is None
    blind = is_rock & (layer <= is_exposed.argmax(axis=0)[column])
    blind &= z[row] < first_event + _BLIND_DEPTH * view.grid.wavelength
    straight = np.where(blind, cell * _BLIND, across * _STRAIGHT)
    across = np.where(blind, np.maximum(across, cell), across)
    # Compaction follows depth and not the beds, so a layer's trend is free along the dips too.
    counted = has_down & ~blind & _is_bedded(view, model)[layer] & (z[row] < last_event)
    velocity = np.exp(here(values))
    total, count = (np.bincount(layer, counted * v) for v in (velocity * rise(values), 1))
    trend = counted * _TREND * np.maximum(total / np.maximum(count, 1), 0)[layer] / velocity

    room, (envelope, is_clear) = len(values), view.facies(x, z)

    def beside(axis: int, way: int, shift: np.ndarray) -> tuple[_Sum, np.ndarray]:
        """The values along the dip in the next column, and how firmly they are tied to these."""
        cells = list(columns.cells(column))
        cells[axis] = np.clip(cells[axis] + way, 0, columns.shape[axis] - 1)
        other = columns.number(cells)
        tie = (other != column) * np.minimum(present[layer, column], present[layer, other])
        tie *= np.where(is_fixed == np.isfinite(fixed[layer, other]), 1, _APART)
        there = other, np.clip(np.rint(row + way * shift).astype(int), 0, len(z) - 1)
        change = (envelope[column, row] - envelope[there]) * is_rock
        change *= np.minimum(is_clear[column, row], is_clear[there])
        tie *= (1 + (change / _ENDING) ** 4) ** -0.5
        return _between(unknowns, layer, other, row + way * shift), tie

    terms = []
    for axis, slope in enumerate(parts(view.slopes(x, z)[column, row])):
        shift, length = slope * hx / hz, hx * np.hypot(1, slope)
        (left, has_left), (right, has_right) = beside(axis, -1, shift), beside(axis, 1, shift)
        tilt, curve = (
            _combined((1, right), (-1, here)),
            _combined((1, left), (1, right), (-2, here)),
        )
        stiffness = along / length + ~is_rock / _FIXED_STD
        terms.append(_terms(tilt, has_right * stiffness, trend * shift * hz, room=room))
        terms.append(_terms(curve, has_left * has_right * along * _CURVED / length**2, room=room))
    # Multiples pass for slow rock wherever no primary denies them yet.
    falling = _FALLING if approach else 1.0
    terms += [
        _terms(
            rise,
            has_down * across * _LEVEL,
            trend,
            gentle=_GENTLE,
            falling=falling,
            room=room,
        ),
        _terms(bend, has_up * has_down * straight, gentle=2 * _GENTLE, room=room),
    ]
    if is_fixed.any():
        held = np.nan_to_num(np.log(fixed[layer, column]) - level_of(model))
        terms.append(_terms(here, is_fixed / _FIXED_STD, held, room=room))
    if top.water is not None:
        water = np.log(top.water) - level_of(model)
        nodes = index[0][inside[0]]
        terms.append(_terms(_single(nodes), 1 / _WATER_STD / len(nodes) ** 0.5, water, room=room))
        terms.append(_terms(rise, ~is_rock * has_down / _FIXED_STD, room=room))
    return terms


def _steps(
    unknowns: Unknowns,
    view: ImageView,
    top: TopLayer,
    fixed: Float[np.ndarray, "layer x"],
    latest: float,
) -> list[tuple]:
    """The terms of the steps in velocity across the boundaries.

    A step is expected to be 0, except at a loud trough beneath a rise, with no beds between them.
    That is the base of a body, and the rock under it is expected to be like that above the body. A
    fall with no trough costs more, since multiples ask for one. A layer that is too thin to be
    resolved is tied to the one beneath, or it would take any velocity that fits the wide angles.
    Rock of a `fixed` velocity has its steps even before the image shows them at the picked depths,
    and the rise into it is free.
    """
    model, grid, values = unknowns.start, view.grid, np.asarray(unknowns.values)
    columns, tops, terms = node_columns(model), layer_tops(model), []
    thickness = np.diff(tops, axis=0) / grid.wavelength
    width = (columns.spacing / grid.wavelength) ** (len(columns.shape) / 2)
    rises, known = _bodies(model, view, fixed)
    loudness = np.where(known, _KNOWN * known, view.along(model))
    for k, (base, loud) in enumerate(zip(tops[1:-1], loudness, strict=True)):
        jump = _combined(
            (1, _at_depths(unknowns, k + 1, base)), (-1, _at_depths(unknowns, k, base))
        )
        is_used = unknowns.is_used[k + 1] and (k > 0 or top.water is None)
        rise = rises[k]
        loud = np.where(loud < 0, loud / (1 - (1 - _SHADED) * ramp(rise / _LARGE_STEP)), loud)
        weight = _LOUD_STEP + (_STEP - _LOUD_STEP) / (1 + np.abs(loud / _FAINT) ** 3)
        weight *= is_used * width * (known[k] <= 0)
        target = -rise * ramp(-loud / LOUD)
        if latest < np.inf:
            # Until the points beneath are admitted, the rock there keeps its start velocity.
            time = np.interp(base, view.depths, np.linspace(0, grid.duration, len(view.depths)))
            weight *= np.maximum(ramp((latest - time) / (4 * grid.period)), _APART)
            target += np.maximum(jump(values), 0) * ramp(loud / LOUD)
        denied = 1 + (_FALLING**2 - 1) * ramp(1 + loud / LOUD)
        number = k if is_used else -1
        terms.append(_terms(jump, weight, target, gentle=_GENTLE, falling=denied, boundary=number))
        is_sliver = is_used * (k > 0) * (1 - ramp(2 * thickness[k] / _THIN))
        terms.append(_terms(jump, _STEP * width * is_sliver))
    return terms


def _bodies(
    model: MacroModel, view: ImageView, fixed: Float[np.ndarray, "layer x"]
) -> tuple[Float[np.ndarray, "layer x"], Float[np.ndarray, "boundary x"]]:
    """The rise of log velocity into each layer without beds, and the signs of the known steps.

    A step is known if the velocity on one side of it is `fixed`; the others have a sign of 0.
    """
    x, tops, wavelength = node_columns(model).x, layer_tops(model), view.grid.wavelength
    above, below = np.log(
        velocities_around(model, x, tops[:-1], 0.1 * wavelength, 0.1 * wavelength)
    )
    step, is_fixed = (below - above)[1:], np.isfinite(fixed)
    apart = np.abs(np.stack([above[1:], below[1:]])[:, None] - np.log(fixed)[:, None])
    known = np.sign(step) * (apart < _GENTLE).any(axis=(0, 1)) * (np.abs(step) > _LARGE_STEP)
    is_sliver = np.diff(tops, axis=0) <= _THIN / 2 * wavelength
    # A sliver on a body, or a boundary inside it, does not hide the rock above.
    for k in range(2, len(above)):
        is_part = is_sliver[k - 1] | (is_fixed[k - 1] & is_fixed[k])
        above[k] = np.where(is_part, above[k - 1], above[k])
    is_body = is_fixed | ~(is_sliver | _is_bedded(view, model)[:, None])
    return np.maximum(below - above, 0) * is_body, known


def _is_bedded(view: ImageView, model: MacroModel) -> np.ndarray:
    """Whether each layer has reflections inside, under half of the survey or more."""
    below = view.below(model)
    layer = (below > 0).sum(axis=0)[np.abs(below).min(axis=0) > 1]
    return np.bincount(layer, minlength=len(below) + 1) > view.verticals / 2


def _at_the_surface(unknowns: Unknowns, view: ImageView, top: TopLayer) -> list[tuple]:
    if top.water is not None or top.surface is None:
        return []
    model = unknowns.start
    ground = view.grid.ground(node_columns(model).x)
    target = np.log(top.surface) - level_of(model)
    return [_terms(_at_depths(unknowns, 0, ground), 1 / _SURFACE_STD, target)]
