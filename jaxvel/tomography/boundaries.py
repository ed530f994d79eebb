"""Boundaries where the velocity steps: kept on their reflections, added and dropped."""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Complex, Float
from scipy import ndimage, signal

from jaxvel.analysis.horizons.tracking import Track, follow
from jaxvel.model import MacroModel
from jaxvel.tomography.imaging.grid import ROWS_PER_PERIOD
from jaxvel.tomography.imaging.measurement import Measurement
from jaxvel.tomography.imaging.points import FINER
from jaxvel.tomography.unknowns import Unknowns

_PERIOD = FINER * ROWS_PER_PERIOD
_EVERY = 2  # columns of the image between those on which events are followed
_HALF = 3 * _PERIOD  # samples of a strip to each side of its boundary
_CANDIDATES = 6
_APART = 2.0  # periods between two boundaries
_TOWERING = 1.8  # a reflection's envelope over the rms nearby
_CONTINUOUS = 0.8  # share of the line along which a new boundary's reflection is seen
_ADDED, _DROPPED = 0.12, 0.04  # changes of log velocity at which a boundary comes and goes


def _columns(found: Measurement) -> np.ndarray:
    """The columns that the depth points span."""
    x = found.grid.x
    low, high = np.percentile(found.points.x, [2, 98])
    return np.flatnonzero((x >= low) & (x <= high))[::_EVERY]


def _track(found: Measurement, section: Complex[np.ndarray, "trace sample"]) -> Track:
    steepest = np.full(
        len(section) - 1, 2 * _EVERY * found.grid.dx / found.grid.wavelength * _PERIOD
    )
    scale = 4 / np.percentile(np.abs(section[section != 0]), 90) if section.any() else 0
    return follow(scale * section, period=_PERIOD, steepest=steepest)


def misplacement(model: MacroModel, found: Measurement) -> Float[np.ndarray, "boundary knot"]:
    """How far below each boundary its reflection lies, m."""
    columns, period = _columns(found), found.grid.period
    x, knots = found.grid.x[columns].astype(np.float32), np.asarray(model.knots.x)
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
            np.interp(at, found.depths, found.stack[c].real)
            for at, c in zip(z, columns, strict=True)
        ]
        strip = signal.hilbert(real * signal.windows.tukey(len(lags), 0.5))
        track = _track(found, strip * np.exp(-0.5 * (lags / 1.5) ** 2))
        shift = (track.position - _HALF) / _PERIOD * period / 2 * above[k]
        seen = track.seen & (np.abs(track.position - _HALF) < 1.5 * _PERIOD)
        if seen.mean() > 0.3:
            smooth = ndimage.gaussian_filter1d(
                np.interp(x, x[seen], shift[seen]), 1.0, mode="nearest"
            )
            shifts[k] = np.interp(knots, x, smooth)
    return shifts


def _steps(unknowns: Unknowns, found: Measurement) -> Float[np.ndarray, " boundary"]:
    """The median change of log velocity across each boundary, where both its layers are present."""
    x, tops = unknowns.field.axes[0], unknowns.tops
    lit = (x >= found.points.x.min()) & (x <= found.points.x.max())
    sizes = []
    for k, depth in enumerate(tops[1:-1]):
        jump = (unknowns.at_depths(k + 1, depth) - unknowns.at_depths(k, depth)) @ unknowns.values
        present = lit & (depth > tops[k]) & (tops[k + 2] > depth)
        sizes.append(np.median(jump[present]) if present.sum() > lit.sum() / 4 else 0.0)
    return np.array(sizes)


def without_boundary(model: MacroModel, k: int, *, blank: bool = False) -> MacroModel:
    """The model, from `on_nodes`, with the layers on both sides of a boundary as one.

    With `blank`, the upper one continues downward.
    """
    assert model.field is not None
    (x, z), values = model.field.axes, np.array(model.field.values)
    below = z > np.asarray(model.depths(x.astype(np.float32)))[k, :, None]
    values[k] = np.where(below & (not blank), values[k + 1], values[k])
    rows = np.delete(np.arange(model.layers + 1), k + 1)
    return _with_layers(
        replace(model, field=replace(model.field, values=jax.device_put(values))),
        rows,
        np.delete(model.depth, k, axis=0),
    )


def with_boundary(model: MacroModel, depth: Float[np.ndarray, " knot"]) -> MacroModel:
    """The model with a layer split in two, and no velocity changed."""
    k = int((np.median(depth - np.asarray(model.depth), axis=1) > 0).sum())
    rows = np.insert(np.arange(model.layers + 1), k, k)
    tops = np.concatenate([np.asarray(model.top_coefficients), np.inf + depth[None]])
    return _with_layers(
        model, rows, np.insert(tops[1:-1], k, np.clip(depth, tops[k], tops[k + 1]), axis=0)
    )


def _with_layers(model: MacroModel, rows: np.ndarray, depth: np.ndarray) -> MacroModel:
    assert model.field is not None
    return MacroModel(
        model.knots,
        jax.device_put(depth.astype(np.float32)),
        np.asarray(model.log_velocity)[rows],
        np.asarray(model.gradient)[rows],
        replace(model.field, values=np.asarray(model.field.values)[rows]),
        None if model.thomsen is None else np.asarray(model.thomsen)[rows],
    )


def _new_boundaries(model: MacroModel, found: Measurement) -> list[Float[np.ndarray, " knot"]]:
    """The continuous reflections across which the field changes by a step's worth."""
    columns, samples = _columns(found), np.arange(len(found.depths))
    x, section = found.grid.x[columns].astype(np.float32), found.stack[columns]
    section = section * (found.depths < np.percentile(found.points.z, 95))
    field = np.log(np.asarray(model.sample(x, found.depths.astype(np.float32))))

    def erase(section: np.ndarray, position: np.ndarray) -> np.ndarray:
        return section * (np.abs(samples - position[:, None]) > _APART * _PERIOD)

    for depth in np.asarray(model.depths(x)):
        section = erase(section, np.asarray(np.interp(depth, found.depths, samples)))
    new = []
    for _ in range(_CANDIDATES):
        if np.mean(section.any(axis=1)) < _CONTINUOUS:
            break
        track = _track(found, section)
        section, at = erase(section, track.position), track.position.round().astype(int)
        level = [
            field[np.arange(len(x)), np.clip(at + round(k * _PERIOD), 0, len(samples) - 1)]
            for k in (-1.5, 1.5)
        ]
        change = level[1] - level[0]
        steady = np.mean(np.sign(change) == np.sign(np.median(change))) > 0.9
        if track.seen.mean() > _CONTINUOUS and steady and abs(np.median(change)) > _ADDED:
            depth = np.interp(track.position, samples, found.depths)
            new.append(np.interp(np.asarray(model.knots.x), x[track.seen], depth[track.seen]))
    return new


def revised(unknowns: Unknowns, found: Measurement) -> MacroModel:
    """The model without boundaries that have no step, and with new ones where the field has one.

    A sea floor stays, however soft it is, and so does the last boundary of all. So does one whose
    reflection towers over its neighbours: moveout may miss a step that gradients make up for.
    """
    model, sizes = unknowns.model, _steps(unknowns, found)
    kept = unknowns.uniform[:-1] | (continuity(model, found, _TOWERING) > 0.5)
    for k in reversed(range(model.layers)):
        if abs(sizes[k]) < _DROPPED and not kept[k] and model.layers > 1:
            model = without_boundary(model, k)
    for depth in _new_boundaries(model, found):
        if not unknowns.uniform[0] or np.median(depth - model.depth[0]) > 0:
            model = with_boundary(model, depth)
    return model


def distances(model: MacroModel, found: Measurement) -> Float[np.ndarray, "boundary point"]:
    """How far below each boundary the depth points lie, in periods."""
    points, knots = found.points, np.asarray(model.knots.x)
    depths = np.array([np.interp(points.x, knots, row) for row in np.asarray(model.depths(knots))])
    return np.asarray((points.z - depths) * points.vertical[:, 0] / found.grid.period)


def continuity(
    model: MacroModel, found: Measurement, strength: float = 1.2
) -> Float[np.ndarray, " boundary"]:
    """The share of the line along which each boundary has a coherent reflection this strong."""
    clear = (np.abs(distances(model, found)) < 0.7) & (found.strength > strength)
    clear &= found.moveout.coherence > 0.8
    x = found.points.x
    return np.array([len(np.unique(x[own])) for own in clear]) / len(np.unique(x))


def sea_floor(
    found: Measurement, knots: np.ndarray, lit: tuple[float, float]
) -> Float[np.ndarray, " knot"] | None:
    """The first reflection of an image at water speed, however faint; None if it is ragged."""
    x = found.grid.x
    columns = np.flatnonzero((x >= lit[0]) & (x <= lit[1]))
    envelope = np.abs(found.stack[columns])
    loud = np.percentile(envelope, 90, axis=1, keepdims=True)
    peaks = (envelope == ndimage.maximum_filter1d(envelope, _PERIOD // 2)) & (envelope > 0.3 * loud)
    first = peaks.argmax(axis=1)
    smooth = ndimage.median_filter(first, 8 * _EVERY + 1, mode="nearest")
    if np.mean(np.abs(first - smooth) < _PERIOD / 4) < 0.7:
        return None
    depth = ndimage.gaussian_filter1d(found.depths[smooth], 4 * _EVERY, mode="nearest")
    return np.interp(knots, x[columns], depth)
