"""Boundaries where the velocity steps: kept on their reflections, added and dropped."""

from dataclasses import replace

import numpy as np
from jaxtyping import Complex, Float
from scipy import ndimage, signal

from jaxvel.analysis.horizons.tracking import Track, follow
from jaxvel.analysis.image.view import ImageView
from jaxvel.model import MacroModel
from jaxvel.model.nodes import (
    field_of,
    layer_tops,
    log_velocity_at,
    with_boundary,
    without_boundary,
)
from jaxvel.redatuming.offsets.grid import ROWS_PER_PERIOD
from jaxvel.redatuming.offsets.reflectors import FINER

_PERIOD = FINER * ROWS_PER_PERIOD
_EVERY = 2  # columns of the image between those on which events are followed
_HALF = 3 * _PERIOD  # samples of a strip to each side of its boundary
_CANDIDATES = 6
_APART = 2.0  # periods between two boundaries
_TOWERING = 1.8  # a reflection's envelope over the rms nearby
_MOSTLY = 0.4  # share of the line along which it must be so; the ends have too little fold
_CONTINUOUS = 0.8  # share of the line along which a new boundary's reflection is seen
_ADDED, _DROPPED = 0.12, 0.04  # changes of log velocity at which a boundary comes and goes


def _columns(view: ImageView) -> np.ndarray:
    """The columns that the depth points span."""
    x = view.grid.x
    low, high = np.percentile(view.points.x, [2, 98])
    return np.flatnonzero((x >= low) & (x <= high))[::_EVERY]


def _track(view: ImageView, section: Complex[np.ndarray, "trace sample"]) -> Track:
    steepest = np.full(len(section) - 1, 2 * _EVERY * view.grid.dx / view.grid.wavelength * _PERIOD)
    scale = 4 / np.percentile(np.abs(section[section != 0]), 90) if section.any() else 0
    return follow(scale * section, period=_PERIOD, steepest=steepest)


def misplacement(model: MacroModel, view: ImageView) -> Float[np.ndarray, "boundary knot"]:
    """How far below each boundary its reflection lies, m."""
    columns, period = _columns(view), view.grid.period
    x, knots = view.grid.x[columns].astype(np.float32), np.asarray(model.knots.x)
    depth, lags = np.asarray(model.depths(x)), np.arange(-_HALF, _HALF + 1) / _PERIOD
    number = np.arange(model.layers, dtype=np.int32)[:, None]
    above, below = (np.asarray(model.velocity_law(number + k, x, depth)[0]) for k in (0, 1))
    shifts = np.zeros(model.depth.shape)
    for k in range(model.layers):
        # In vertical time the wavelet is not stretched below the boundary.
        z = depth[k, :, None] + lags * period / 2 * np.where(
            lags < 0, above[k, :, None], below[k, :, None]
        )
        real = [
            np.interp(at, view.depths, view.stack[c].real) for at, c in zip(z, columns, strict=True)
        ]
        strip = signal.hilbert(real * signal.windows.tukey(len(lags), 0.5))
        track = _track(view, strip * np.exp(-0.5 * (lags / 1.5) ** 2))
        shift = (track.position - _HALF) / _PERIOD * period / 2 * above[k]
        seen = track.seen & (np.abs(track.position - _HALF) < 1.5 * _PERIOD)
        if seen.mean() > 0.3:
            smooth = ndimage.gaussian_filter1d(
                np.interp(x, x[seen], shift[seen]), 1.0, mode="nearest"
            )
            shifts[k] = np.interp(knots, x, smooth)
    return shifts


def _steps(model: MacroModel, view: ImageView) -> Float[np.ndarray, " boundary"]:
    """The median change of log velocity across each boundary, where both its layers are present."""
    x, tops = field_of(model).axes[0], layer_tops(model)
    lit = (x >= view.points.x.min()) & (x <= view.points.x.max())
    sizes = []
    for k, depth in enumerate(tops[1:-1]):
        jump = log_velocity_at(model, k + 1, depth) - log_velocity_at(model, k, depth)
        present = lit & (depth > tops[k]) & (tops[k + 2] > depth)
        sizes.append(np.median(jump[present]) if present.sum() > lit.sum() / 4 else 0.0)
    return np.array(sizes)


def _new_boundaries(model: MacroModel, view: ImageView) -> list[Float[np.ndarray, " knot"]]:
    """The continuous reflections that tower, or across which the field changes as by a step."""
    columns, samples = _columns(view), np.arange(len(view.depths))
    x, section = view.grid.x[columns].astype(np.float32), view.stack[columns]
    section = section * (view.depths < np.percentile(view.points.z, 95))
    field = np.log(np.asarray(model.sample(x, view.depths.astype(np.float32))))

    def erase(section: np.ndarray, position: np.ndarray) -> np.ndarray:
        return section * (np.abs(samples - position[:, None]) > _APART * _PERIOD)

    for depth in np.asarray(model.depths(x)):
        section = erase(section, np.asarray(np.interp(depth, view.depths, samples)))
    new = []
    for _ in range(_CANDIDATES):
        if np.mean(section.any(axis=1)) < _CONTINUOUS:
            break
        track = _track(view, section)
        section, at = erase(section, track.position), track.position.round().astype(int)
        level = [
            field[np.arange(len(x)), np.clip(at + round(k * _PERIOD), 0, len(samples) - 1)]
            for k in (-1.5, 1.5)
        ]
        change = level[1] - level[0]
        steady = np.mean(np.sign(change) == np.sign(np.median(change))) > 0.9
        if track.seen.mean() <= _CONTINUOUS:
            continue
        depth = np.interp(track.position, samples, view.depths)
        depth = np.interp(np.asarray(model.knots.x), x[track.seen], depth[track.seen])
        towers = (
            continuity(replace(model, depth=depth[None].astype(np.float32)), view, _TOWERING)[0]
            > _MOSTLY
        )
        if towers or (steady and abs(np.median(change)) > _ADDED):
            new.append(depth)
    return new


def revised(model: MacroModel, view: ImageView, has_water: bool) -> MacroModel:
    """The model without boundaries that have no step, and with new ones where the field has one.

    A sea floor stays, however soft it is, and so does the last boundary of all. So does one whose
    reflection towers over its neighbours: moveout may miss a step that gradients make up for.
    """
    sizes = _steps(model, view)
    kept = continuity(model, view, _TOWERING) > _MOSTLY
    kept[0] |= has_water
    for k in reversed(range(model.layers)):
        if abs(sizes[k]) < _DROPPED and not kept[k] and model.layers > 1:
            model = without_boundary(model, k)
    for depth in _new_boundaries(model, view):
        if not has_water or np.median(depth - model.depth[0]) > 0:
            model = with_boundary(model, depth)
    return model


def continuity(
    model: MacroModel, view: ImageView, strength: float = 1.2
) -> Float[np.ndarray, " boundary"]:
    """The share of the line along which each boundary has a coherent reflection this strong."""
    clear = (np.abs(view.below(model)) < 0.7) & (view.strength > strength)
    clear &= view.picks.coherence > 0.8
    x = view.points.x
    return np.array([len(np.unique(x[own])) for own in clear]) / len(np.unique(x))


def sea_floor(
    view: ImageView, knots: np.ndarray, lit: tuple[float, float]
) -> Float[np.ndarray, " knot"] | None:
    """The first reflection of an image at water speed, however faint; None if it is ragged."""
    x = view.grid.x
    columns = np.flatnonzero((x >= lit[0]) & (x <= lit[1]))
    envelope = np.abs(view.stack[columns])
    loud = np.percentile(envelope, 90, axis=1, keepdims=True)
    peaks = (envelope == ndimage.maximum_filter1d(envelope, _PERIOD // 2)) & (envelope > 0.3 * loud)
    first = peaks.argmax(axis=1)
    smooth = ndimage.median_filter(first, 8 * _EVERY + 1, mode="nearest")
    if np.mean(np.abs(first - smooth) < _PERIOD / 4) < 0.7:
        return None
    depth = ndimage.gaussian_filter1d(view.depths[smooth], 4 * _EVERY, mode="nearest")
    return np.interp(knots, x[columns], depth)
