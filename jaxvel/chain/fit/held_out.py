"""Tests of a fit on depth points that take no part in it."""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxvel.analysis.image.view import ImageView
from jaxvel.chain.fit.field import DIRECTIONS, FieldFit

WIDE, LONG = 4.0, 2.0  # wavelengths and periods over which the errors of picks go together
_WELDED = 30.0  # weight of a step that leaves a layer about as smooth as it is inside
_WORTH = 0.01  # share of the held-out misfit that a boundary must save


def blocks(view: ImageView, count: int, length: float = LONG) -> Int[np.ndarray, "2 point"]:
    """The block of each of `count` points along the line and in time; `length` is in periods."""
    grid = view.grid
    places = (view.points.x - grid.start) / grid.wavelength / WIDE, view.time / grid.period / length
    return np.stack([np.resize(v.astype(int), count) for v in places])


def held_out(view: ImageView, count: int) -> Bool[np.ndarray, "point 1"]:
    """Half of the points, in blocks like the black squares of a chessboard."""
    return (blocks(view, count, 2 * LONG).sum(axis=0) % 2 == 0)[:, None]


def idle_boundaries(fit: FieldFit, view: ImageView, suspects: list[int]) -> list[int]:
    """Those of some boundaries for which held-out gathers are no better.

    Each is welded in turn, so that velocity cannot step across it, and the field is fitted to half
    of the points. An idle boundary stays welded, so that of two which do one job, one is kept.
    """
    start, out = jax.device_get(fit.at(fit.zero)), held_out(view, len(fit.lag))
    boundary, count = np.asarray(fit.prior.boundary), np.array(DIRECTIONS, np.int32)

    def misfit(welded: list[int]) -> float:
        prior = np.where(np.isin(boundary, welded), np.float32(_WELDED), start.weights.prior)
        weights = replace(start.weights, traces=start.weights.traces * ~out, prior=prior)
        left = np.asarray(fit.at(fit.solved(fit.zero, weights, start.zeros, count)).left)
        return float((start.weights.traces * out * left**2).sum())

    idle: list[int] = []
    least = misfit(idle) if suspects else 0.0
    for k in suspects:
        if (without := misfit([*idle, k])) < (1 + _WORTH) * least:
            idle, least = [*idle, k], without
    return idle
