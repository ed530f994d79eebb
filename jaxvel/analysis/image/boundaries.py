"""The boundaries of a model, set against their reflections in its image."""

import numpy as np
from jaxtyping import Complex, Float
from scipy import ndimage, signal

from jaxvel.analysis.horizons.tracking import Track, follow
from jaxvel.analysis.image.reflectivity import PERIOD
from jaxvel.analysis.image.view import ImageView
from jaxvel.model import MacroModel
from jaxvel.model.lattice import Lattice
from jaxvel.model.nodes import boundaries_at, knot_columns, velocities_around
from jaxvel.redatuming.offsets.reflectors import growth
from jaxvel.survey.signals import ramp

_EVERY = 2  # columns of the image between those on which events are followed
_HALF = 3 * PERIOD  # samples of a strip to each side of its boundary
_WAVELET = _HALF - PERIOD // 2, _HALF + PERIOD // 2  # those of its own reflection
_THINNEST = 0.3  # periods, under which a layer counts as pinched out
_FIRST, _OWN = 1.0, 0.75  # percentile of the first depth points, and periods to a boundary's own
_FEWEST = 8  # columns in which a reflection must be seen
_CLEAR = 1.2  # a reflection's envelope over the rms nearby


def _track(view: ImageView, section: Complex[np.ndarray, "trace sample"]) -> Track:
    steepest = np.full(len(section) - 1, 2 * _EVERY * view.grid.dx / view.grid.wavelength * PERIOD)
    scale = 4 / np.percentile(np.abs(section[section != 0]), 90) if section.any() else 0
    return follow(scale * section, period=PERIOD, steepest=steepest)


def misplacement(model: MacroModel, view: ImageView) -> Float[np.ndarray, "boundary knot"]:
    """How far below each boundary its reflection lies, m."""
    lattice, period = view.spanned, view.grid.period
    lattice = lattice.every(_EVERY) if min(lattice.shape) > _EVERY else lattice
    x, knots, columns = lattice.x, np.asarray(model.knots.x), view.grid.columns.nearest(lattice.x)
    depth, lags = boundaries_at(model, x), np.arange(-_HALF, _HALF + 1) / PERIOD
    margin = view.grid.wavelength / 4
    above, below = velocities_around(model, x, depth, margin, margin)
    shifts = np.zeros(model.depth.shape)
    traces, samples = view.stack[columns].real, np.arange(len(view.depths))
    is_present = np.diff(depth, axis=0, prepend=-np.inf) > _THINNEST * period / 2 * above
    # A boundary above the first depth points lies in the mute, as the floor of shallow water does.
    # The nearest event is then not its own, and would draw it down.
    is_muted = np.percentile(view.below(model), _FIRST, axis=1) > _OWN
    for k in np.flatnonzero(~is_muted):
        # In vertical time the wavelet is not stretched below the boundary.
        z = depth[k, :, None] + lags * period / 2 * np.where(
            lags < 0, above[k, :, None], below[k, :, None]
        )
        real = [np.interp(at, view.depths, trace) for at, trace in zip(z, traces, strict=True)]
        # Growth is removed across the boundary's own wavelet only. Beyond it, that would make each
        # shallower reflection the louder one, and the boundary would climb from one to the next.
        near = np.interp(z[:, np.clip(np.arange(len(lags)), *_WAVELET)], view.depths, samples)
        taper = signal.windows.tukey(len(lags), 0.5) / growth(near, view.grid)
        strip = signal.hilbert(real * taper)
        # A reflection that is nearer to another boundary belongs to that one.
        apart = np.abs(depth - depth[k]) > _THINNEST * period / 2 * above[k]
        other = np.where(apart[..., None], np.abs(z - depth[..., None]), np.inf).min(axis=0)
        strip *= ramp((other - np.abs(z - depth[k, :, None])) / margin + 0.5)
        strip *= np.exp(-0.5 * (lags / 1.5) ** 2)
        # An area is followed along each of its rows.
        tracks = [_track(view, row) for row in strip.reshape(-1, lattice.shape[0], len(lags))]
        position = np.concatenate([track.position for track in tracks]) - _HALF
        seen = np.concatenate([track.seen for track in tracks]) & (np.abs(position) < 1.5 * PERIOD)
        if seen.sum() > _FEWEST * len(tracks) ** 0.5:
            shift = _bridged(lattice, position / PERIOD * period / 2 * above[k], seen)
            # Where the layer above has pinched out, the two boundaries move as one.
            shift = np.where(
                is_present[k], shift, knot_columns(model).interpolate(shifts[k - 1], x)
            )
            shift = lattice.filtered(ndimage.gaussian_filter, shift, 1.0, mode="nearest")
            shifts[k] = lattice.interpolate(shift, knots)
    return shifts


def _bridged(columns: Lattice, values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The values that were `seen`, with the gaps between them filled."""
    if not columns.is_areal:
        return np.interp(columns.x, columns.x[seen], values[seen])
    # A row whose track has slipped onto another event is outvoted by its neighbours.
    return columns.filtered(ndimage.median_filter, columns.spread(values, seen), 3, mode="nearest")


def continuity(model: MacroModel, view: ImageView) -> Float[np.ndarray, " boundary"]:
    """The share of the survey in which each boundary has a clear, coherent reflection."""
    clear = (np.abs(view.below(model)) < 0.7) & (view.strength > _CLEAR)
    clear &= view.picks.coherence > 0.8
    x = view.points.x
    return np.array([len(np.unique(x[own])) for own in clear]) / len(np.unique(x))


def sea_floor(
    view: ImageView, knots: np.ndarray, lit: tuple[complex, complex]
) -> Float[np.ndarray, " knot"] | None:
    """The first reflection of an image at water speed, however faint; None if it is ragged."""
    columns = view.grid.columns.between(*lit)
    envelope = np.abs(view.stack[view.grid.columns.nearest(columns.x)])
    loud = np.percentile(envelope, 90, axis=1, keepdims=True)
    peaks = (envelope == ndimage.maximum_filter1d(envelope, PERIOD // 2)) & (envelope > 0.3 * loud)
    first = peaks.argmax(axis=1)
    smooth = columns.filtered(ndimage.median_filter, first, 8 * _EVERY + 1, mode="nearest")
    if np.mean(np.abs(first - smooth) < PERIOD / 4) < 0.7:
        return None
    depth = columns.filtered(
        ndimage.gaussian_filter, view.depths[smooth], 4 * _EVERY, mode="nearest"
    )
    return columns.interpolate(depth, knots)
