"""The result for a model with a smooth field."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jaxvel.analysis.focusing.losses import Alignment
from jaxvel.model import MacroModel
from jaxvel.solvers.problem import Problem
from jaxvel.solvers.refinement import FLAT
from jaxvel.solvers.result import Checkpoint, Result
from jaxvel.solvers.uncertainty import Uncertainty
from jaxvel.tomography.boundaries import with_boundary
from jaxvel.tomography.imaging.precision import cast
from jaxvel.tomography.unknowns import with_laws
from jaxvel.tomography.update import Linearised

_TIMING = 0.02  # periods of error in a boundary's time
_QUICKER = 0.02  # in log velocity


class DeeperEvents(NamedTuple):
    """Events below the last boundary. Those that ask for no faster rock `are_multiples`."""

    depth: float
    are_multiples: bool


def field_result(
    problem: Problem,
    state: Checkpoint,
    linear: Linearised,
    spread: Float[np.ndarray, "2 x z"],
    deeper: DeeperEvents | None,
) -> Result:
    """The model with its laws, its last boundary at the deepest reflections, and its error bars."""
    found, model = linear.found, linear.model
    points, knots = found.points, np.asarray(model.knots.x)
    notes: tuple[str, ...] = ()
    if deeper is not None and deeper.are_multiples:
        model = _no_slower_below(model)
        notes = (
            "the events below the last boundary ask for no faster rock, as multiples do, so that "
            "ground counts as not illuminated",
        )
    elif deeper is not None:
        model = with_boundary(model, np.full(len(knots), deeper.depth))
    model = cast(with_laws(model, problem.lit), problem.start.depth.dtype)

    uncertainty, tops = layer_deviations(model, linear, spread), np.asarray(model.top_coefficients)
    clear = points.z - 0.5 * found.grid.period / points.vertical[:, 0]
    layer = (
        clear
        > np.array([np.interp(points.x, knots, row) for row in tops[1:-1]]).reshape(-1, len(clear))
    ).sum(axis=0)
    total, count = (np.bincount(layer, v, model.layers) for v in (found.moveout.coherence, None))
    coherence = tuple((total / np.maximum(count, 1)).tolist())
    loss = found.loss(Alignment())
    return Result(model, "converged", notes, (), uncertainty, loss, coherence, state.history)


def deeper_events(problem: Problem, linear: Linearised) -> DeeperEvents | None:
    """The deepest fitted events, if they could have a boundary of their own."""
    found, fitted = linear.found, linear.rms(linear.lag) < FLAT
    depth = float(np.percentile(found.points.z[fitted], 97)) if fitted.any() else 0
    if problem.fixed_boundaries or depth <= linear.model.depth[-1].max() + found.grid.wavelength:
        return None
    return DeeperEvents(depth, not _quickens(linear, depth))


def _quickens(linear: Linearised, deepest: float) -> bool:
    """Whether the ground from the last boundary to this depth is faster than that just above."""
    unknowns, x = linear.unknowns, linear.unknowns.field.axes[0]
    base, last = unknowns.tops[-2], linear.model.layers
    above = unknowns.at_depths(last - 1, base - linear.found.grid.wavelength / 2) @ unknowns.values
    below = unknowns.at_depths(last, (base + deepest) / 2) @ unknowns.values
    seen = (x >= linear.found.points.x.min()) & (x <= linear.found.points.x.max())
    return bool(np.median((below - above)[seen]) > _QUICKER)


def _no_slower_below(model: MacroModel) -> MacroModel:
    """A model from `on_nodes`, whose half-space is no slower than the base of its last layer."""
    assert model.field is not None
    values = np.array(model.field.values)
    values[-1] = values[-2:].max(axis=0)
    return replace(model, field=replace(model.field, values=jnp.asarray(values)))


def layer_deviations(
    model: MacroModel, linear: Linearised, spread: Float[np.ndarray, "2 x z"]
) -> Uncertainty:
    """Each layer's error bars, from the relative `deviations` on the field's nodes."""
    knots, grid = np.asarray(model.knots.x), linear.found.grid
    x, z = linear.unknowns.field.axes
    tops, column = np.asarray(model.top_coefficients), (knots - x[0]) / (x[1] - x[0])

    def at(values: np.ndarray, depth: np.ndarray) -> np.ndarray:
        where = np.broadcast_arrays(column, (depth - z[0]) / (z[1] - z[0]))
        return ndimage.map_coordinates(values, where, order=1, mode="nearest")

    velocity = np.asarray(model.top_velocities(knots))[:-1]
    upper, lower = (
        at(spread[0], tops[:-1] + share * np.diff(tops, axis=0)) for share in (0.25, 0.75)
    )
    depth_std = np.hypot(at(spread[1], tops[1:]) * tops[1:], _TIMING * grid.period * velocity / 2)
    slope_std = np.median(velocity * np.hypot(upper, lower), axis=1) / np.maximum(
        np.diff(tops, axis=0).mean(axis=1) / 2, grid.wavelength
    )
    return Uncertainty(knots, velocity * (upper + lower) / 2, depth_std, slope_std)
