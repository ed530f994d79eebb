"""Tests of a fit on depth points that take no part in it."""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvel.analysis.image.reflectivity import LOUD, steps
from jaxvel.analysis.image.view import ImageView
from jaxvel.chain.fit.field import DIRECTIONS, FieldFit
from jaxvel.model.horizontal import parts
from jaxvel.model.nodes import layer_tops, node_columns, velocities_around

WIDE, LONG = 4.0, 2.0  # wavelengths and periods over which the errors of picks go together
EVIDENT = 0.06  # a clear step in log velocity
# A boundary is evident by a large step in a part of the survey, as at a body, or by a small one
# with the sign of its reflection in most of it. Any loud bed takes a small one somewhere.
_LARGE, _PART = 0.15, 0.15
_SMALL, _MOST = 0.03, 0.5
_WELDED = 30.0  # weight of a step that leaves a layer about as smooth as it is inside
_BEYOND_CHANCE = 2.0  # times what chance saves on average, as in Akaike's criterion
_WORTH = 0.01  # least share of the held-out misfit that a boundary must save


def blocks(view: ImageView, count: int, length: float = LONG) -> Int[np.ndarray, "axis point"]:
    """The block of each of `count` points along each axis and in time; `length` is in periods."""
    grid = view.grid
    across = parts((view.points.x - grid.columns.start) / grid.wavelength / WIDE)
    places = *across, view.time / grid.period / length
    return np.stack([np.resize(v.astype(int), count) for v in places])


def held_out(view: ImageView, count: int) -> tuple[Bool[np.ndarray, "point 1"], int]:
    """Half of the points, in blocks like the black squares of a chessboard; and how many blocks."""
    places = blocks(view, count, 2 * LONG)
    is_out = places.sum(axis=0) % 2 == 0
    return is_out[:, None], np.unique(places[:, is_out], axis=1).shape[1]


def _contrasts(view: ImageView) -> Float[np.ndarray, "boundary x"]:
    """The change of log velocity from half a wavelength above each boundary to as far below it.

    A fit may spread a large step over the rock on both sides. In a thin layer the middle is taken,
    and beside a sliver the change is 0.
    """
    model, tops = view.model, layer_tops(view.model)
    x, reach = node_columns(model).x, np.minimum(np.diff(tops, axis=0), view.grid.wavelength) / 2
    above, below = velocities_around(model, x, tops[1:-1], reach[:-1], reach[1:])
    return np.log(below / above) * (np.minimum(reach[:-1], reach[1:]) > view.grid.wavelength / 4)


def idle_boundaries(fit: FieldFit, view: ImageView, kept: set[int]) -> list[int]:
    """The boundaries, besides those that are `kept`, for which held-out gathers are no better.

    One with an evident step needs no test, since moveout can hardly tell a step from a steep
    gradient. Each other one is welded in turn, so that velocity cannot step across it, and the
    field is fitted to half of the points. An idle boundary stays welded, so that of two which do
    one job, one is kept. The picks of a block share one error, so a free step saves about 1 / n of
    the misfit of n blocks by chance. A boundary must save twice that.
    """
    model, x = view.model, node_columns(view.model).x
    loud, lit = view.along(model), np.unique(node_columns(model).nearest(view.points.x))
    size, loud = steps(model, x)[:, lit], loud[:, lit]
    largest = np.maximum(np.abs(size), np.abs(_contrasts(view)[:, lit]))
    is_evident = (largest > _LARGE).mean(axis=1) > _PART
    is_evident |= (size * np.sign(loud) * (np.abs(loud) > LOUD / 2) > _SMALL).mean(axis=1) > _MOST
    is_tested = (view.below(model) > 1).sum(axis=1) > view.verticals  # by gathers beneath it
    is_tested[:-1] = True
    suspects = [k for k in range(model.layers) if is_tested[k] and not (k in kept or is_evident[k])]
    if not suspects:
        return []
    start, (out, blocks_out) = jax.device_get(fit.at(fit.zero)), held_out(view, len(fit.lag))
    boundary, count = np.asarray(fit.prior.boundary), np.array(DIRECTIONS, np.int32)

    def misfit(welded: list[int]) -> float:
        prior = np.where(np.isin(boundary, welded), np.float32(_WELDED), start.weights.prior)
        weights = replace(start.weights, traces=start.weights.traces * ~out, prior=prior)
        step = fit.solved(fit.zero, weights, start.zeros, count, fit.preconditioner(weights))
        left = np.asarray(fit.at(step).left)
        return float((start.weights.traces * out * left**2).sum())

    worth = max(_BEYOND_CHANCE / max(blocks_out, 1), _WORTH)
    idle: list[int] = []
    least = misfit(idle)
    for k in suspects:
        if (without := misfit([*idle, k])) < (1 + worth) * least:
            idle, least = [*idle, k], without
    return idle
