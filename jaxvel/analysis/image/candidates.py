"""The loud reflections of a depth image that are not yet boundaries.

A candidate is the path that collects the most reflectivity of one sign. Where its reflection ends,
it goes on along the dip of the beds, or joins a boundary of the model. That is how a body pinches
out, and how a channel links the pieces of a reflector. Over an area, the best path of any row is
carried on from row to row.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int
from scipy import ndimage

from jaxvel.analysis.image.paths import best_path
from jaxvel.analysis.image.reflectivity import LOUD, PERIOD, on_curves
from jaxvel.analysis.image.view import ImageView
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import parts
from jaxvel.model.lattice import Lattice
from jaxvel.model.nodes import boundaries_at, in_single
from jaxvel.redatuming.offsets.reflectors import FINER, at_samples
from jaxvel.survey.signals import ramp

_STEEPEST = math.radians(70)  # the migration's own limit
_AREAL_STEEPEST = math.radians(37)  # beyond which the columns of an area alias a dip
_APART = 2.0  # periods from a boundary, within which a parallel reflection makes no layer
_TOUCHING = 0.3  # the same for one that is not parallel
_TOP = 1.4 * LOUD  # reflectivity of a boundary that may be the top of a thin, fast body
_BASE = 0.9, 4.0  # periods below it, in which a trough may be that body's base
_OWN_PEAK = 0.9  # share of the greatest envelope within half a period; a side lobe has less
_SHADED = 0.55  # share of `_FAINTEST` for such a base, since the loud top raises its background
_MUTED = 3.5  # periods below the ground, within which the image is the edge of the mute
_PEG_LEG = 0.75  # periods around the time of a peg-leg, within which its main lobe lies
_DISCORDANT = math.radians(20)  # angle to a boundary, from which a reflection is not parallel
_FAINTEST = 0.95 * LOUD  # reflectivity of a candidate; a field serves for the step of a fainter one
_CROSSING = 0.6  # share of that for one that is not parallel to any boundary, as no thin bed is
_SHORTEST = 2.5  # wavelengths along which a candidate's reflection is loud, if it is `_CLEAR`
_CLEAR = 1.0  # reflectivity beyond that, at which a reflection is hardly better for being louder
_GAP = 0.4  # reflectivity that a candidate loses in each column in which its reflection is missing
_BLANK = 0.06  # the same beyond its ends, where it costs nothing to join a boundary
_ASIDE = 0.1  # and for each sample by which it leaves the dip of the beds
_ON_EVENT = 0.3  # times that on a loud reflection, which is a better guide than the dip around it
_ACROSS = 4.0  # times that is added across clear beds
_STRAY = 2.0  # the same for each period by which a path strays from that of the last row
_PLANAR = 0.5  # coherence of the phase's slope, below which the beds count as level


class _Evidence(NamedTuple):
    """What speaks for a path through each sample, by row, column and sample.

    Attributes:
        gain: The reflectivity beyond the faintest that counts.
        blank: The gain of a path that goes on beyond its reflection.
        aside: The cost of each sample by which a path leaves the dip of the beds.
        is_boundary: Where the model has a boundary, which a path may join at no cost.
    """

    gain: np.ndarray
    blank: np.ndarray
    aside: np.ndarray
    is_boundary: np.ndarray


class _Room:
    """The samples of an image, by column, that the boundaries leave for a new one.

    Attributes:
        for_peaks: Where it may have a rise in velocity.
        for_troughs: Where it may have a fall, which includes the base of a thin, fast body.
        is_shaded: Where such a base may lie.
        is_boundary: Where a boundary lies already.
        discord: The least angle between the image's dip and the ground or any boundary, radians.
    """

    def __init__(
        self,
        view: ImageView,
        columns: Lattice,
        image: Float[np.ndarray, "column fine"],
        slope: Inexact[np.ndarray, "column fine"],
        ground: Float[np.ndarray, " column"],
    ) -> None:
        """The `image` has these dips, and the `ground` lies at these of its samples."""
        self._depths, self._columns, self._image = view.depths, columns, image
        self._dips, self._has_dip = np.arctan(parts(slope)), slope != 0
        self.discord = np.full(image.shape, np.inf, np.float32)
        envelope = np.abs(view.reflectivity[view.grid.columns.nearest(columns.x)])
        self._is_event = envelope > _OWN_PEAK * ndimage.maximum_filter1d(envelope, PERIOD)
        samples = np.arange(len(view.depths))
        is_inside = (samples > ground[:, None] + _MUTED * PERIOD) & (samples < samples[-PERIOD])
        self.for_peaks, self.for_troughs = is_inside, is_inside.copy()
        self.is_shaded, self.is_boundary = np.zeros((2, *image.shape), bool)
        self.take(ground)
        self.is_boundary[:] = False

    def take(self, curve: Float[np.ndarray, " column"]) -> None:
        """Count in a boundary at these samples."""
        samples, reach = np.arange(len(self._depths)), math.ceil(max(_APART, _BASE[1]) * PERIOD) + 1
        near = np.clip(curve.astype(int)[:, None] + np.arange(-reach, reach), 0, samples[-1])
        at, below = (np.arange(len(curve))[:, None], near), (near - curve[:, None]) / PERIOD
        depth = np.interp(curve, samples, self._depths)
        surface, spacing = self._columns.unfolded(depth), self._columns.spacing
        slopes = [np.gradient(surface, spacing, axis=-1 - k) for k in range(surface.ndim)]
        own = in_single(np.arctan(slopes)).reshape(surface.ndim, -1, 1)
        angle = np.abs(self._dips - own).max(axis=0) * self._has_dip
        self.discord = np.minimum(self.discord, angle)
        is_discordant = angle[at] > _DISCORDANT
        is_apart = np.abs(below) > np.where(is_discordant, _TOUCHING, _APART)
        is_top = on_curves(self._image, self._depths, depth[None])[0] > _TOP
        is_base = is_top[:, None] & (below > _BASE[0]) & (below < _BASE[1]) & self._is_event[at]
        self.for_peaks[at] &= is_apart
        self.for_troughs[at] &= is_apart | is_base
        self.is_shaded[at] |= is_base
        self.is_boundary[at] |= np.abs(near - curve[:, None]) <= 1

    def leave_peg_leg(self, curve: Float[np.ndarray, " column"]) -> None:
        """Allow no boundary near these samples, where a surface multiple arrives."""
        is_apart = np.abs(np.arange(len(self._depths)) - curve[:, None]) > _PEG_LEG * PERIOD
        self.for_peaks &= is_apart
        self.for_troughs &= is_apart


def candidates(view: ImageView, model: MacroModel, most: int) -> list[Float[np.ndarray, " knot"]]:
    """Up to `most` new boundaries for a model with the view's velocities, the loudest first."""
    grid, samples, z = view.grid, np.arange(len(view.depths)), np.asarray(view.tables.z)
    lattice = grid.columns.between(*grid.covered)
    x, columns = lattice.x, grid.columns.nearest(lattice.x)
    image, by_row = in_single(view.reflectivity[columns].real), (-1, lattice.shape[0], len(samples))
    height = in_single(at_samples(np.gradient(z)) / FINER)
    slope, planarity = (v[columns] for v in view.dips)
    slope *= planarity > _PLANAR
    length = np.minimum(np.hypot(1, np.abs(slope)), 2)  # of a reflection in one column
    bedding = [np.reshape(v * float(grid.dx) / height, by_row) for v in parts(slope)]
    image = image * length  # the migration weighs a dip by its cosine
    crossing = _ASIDE * (1 + _ACROSS * ramp((planarity - _PLANAR) / (1 - _PLANAR)))
    steepest = _AREAL_STEEPEST if lattice.is_areal else _STEEPEST
    reach = np.ceil(math.tan(steepest) * grid.dx / np.median(height)).astype(int)
    least = _SHORTEST * grid.wavelength / grid.dx * _CLEAR
    width = round(least / _CLEAR)  # rows
    ground, *boundaries = np.interp(
        [grid.ground(x), *boundaries_at(model, x)], view.depths, samples
    )
    room = _Room(view, lattice, image, slope, ground)
    for curve in boundaries:
        room.take(curve)
        if view.has_multiples:  # the samples are evenly spaced in time
            room.leave_peg_leg(curve + boundaries[0] - ground)
    found: list[np.ndarray] = []
    while len(found) < most:
        pieces, is_boundary = [], room.is_boundary
        usual = 1 - (1 - _CROSSING) * ramp(2 * room.discord / _DISCORDANT - 1)
        for sign, is_free in (1, room.for_peaks), (-1, room.for_troughs):
            faintest = _FAINTEST * np.where(room.is_shaded & (sign < 0), _SHADED, usual)
            signed = sign * image * is_free
            aside = np.where(sign * image > faintest, _ON_EVENT * _ASIDE, crossing)
            excess = signed - faintest
            gain = np.clip(excess, -_GAP, _CLEAR) + 0.1 * np.maximum(excess, 0)
            blank = np.where(is_boundary, 0, _BLANK * (np.clip(signed / LOUD, -1, 1) * 1.5 - 1))
            evidence = _Evidence(*(v.reshape(by_row) for v in (gain, blank, aside, is_boundary)))
            paths = [
                best_path(*row, reach, whole=False)
                if np.maximum(row[0], 0).max(1).sum() > least
                else (0.0, samples[:0])
                for row in zip(evidence.gain, bedding[0], evidence.aside, strict=True)
            ]
            scores = np.array([score for score, _ in paths])
            # Over an area a reflection must be as wide as it is long.
            score = np.sort(scores)[::-1][:width].min()
            pieces.append((score, int(scores.argmax()), paths[scores.argmax()][1], evidence))
        score, row, piece, evidence = max(pieces, key=lambda each: each[0])
        if score < least:
            break
        path = _surface(evidence, bedding, reach, row, piece).ravel()
        room.take(path.astype(float))
        depth = lattice.filtered(ndimage.gaussian_filter, view.depths[path], 1.0, mode="nearest")
        found.append(lattice.interpolate(depth, np.asarray(model.knots.x)))
    return found


def _surface(
    evidence: _Evidence, bedding: list[np.ndarray], reach: int, first: int, piece: np.ndarray
) -> Int[np.ndarray, "row column"]:
    """The samples of a boundary that holds this `piece` of a path in the row `first`."""
    rows, columns, count = evidence.gain.shape
    samples, aside = np.arange(count), evidence.aside * ~evidence.is_boundary
    gain, paths = evidence.blank[first].copy(), np.zeros((rows, columns), int)
    gain[piece >= 0] = np.where(samples == piece[piece >= 0, None], 0, -1e4)
    paths[first] = best_path(gain, bedding[0][first], aside[first], reach, whole=True)[1]
    for row in *range(first + 1, rows), *reversed(range(first)):
        last = row - np.sign(row - first)
        expected = paths[last] + (row - last) * bedding[1][last, np.arange(columns), paths[last]]
        gain = np.maximum(evidence.gain[row], evidence.blank[row])
        gain = gain - _STRAY * np.maximum(np.abs(samples - expected[:, None]) - 1, 0) / PERIOD
        paths[row] = best_path(gain, bedding[0][row], aside[row], reach, whole=True)[1]
    return paths


def has_hidden_boundary(view: ImageView) -> bool:
    """Whether a candidate lies above the last boundary of the view's model; below are multiples."""
    base = np.asarray(view.model.depth)[-1]
    return any(np.mean(depth < base) > 0.5 for depth in candidates(view, view.model, 2))
