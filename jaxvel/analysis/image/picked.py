"""The user's boundaries in depth, and the velocities that are fixed beneath them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxvel.analysis.image.scan import flooded_below
from jaxvel.errors import InputError
from jaxvel.model import MacroModel
from jaxvel.model.nodes import (
    boundaries_at,
    field_of,
    flooded,
    layer_tops,
    velocities_at,
    with_boundary,
)
from jaxvel.model.priors import DepthPicks

_SAME = 0.75  # wavelengths between rough picks and a boundary that is taken for theirs
_DRIFT = 1.0  # wavelengths from its picks, within which a boundary follows its reflection
_OWN = 0.1  # wavelengths from the others, beyond which a boundary takes its own course
_TIP = 1.0  # wavelengths from the boundary above, within which the end of picks is a pinch-out


def in_local_frame(
    picks: Sequence[DepthPicks], origin: float, covered: tuple[float, float]
) -> tuple[DepthPicks, ...]:
    """The picks along the local axis, whose zero lies at `origin` and whose midpoints are these."""
    local = tuple(replace(each, x=[x - origin for x in each.x]) for each in picks)
    for number, each in enumerate(local, 1):
        if each.x[-1] < covered[0] or each.x[0] > covered[1]:
            raise InputError(
                f"the depth picks of boundary {number} lie outside the line, whose midpoints run "
                f"from {covered[0] + origin:g} to {covered[1] + origin:g} m; give x as in "
                "layers.csv"
            )
    return local


def _picked_depths(
    picks: Sequence[DepthPicks], x: Float[np.ndarray, " x"]
) -> Float[np.ndarray, "boundary x"]:
    """The depth of each picked boundary, m; NaN beyond its first and its last pick."""
    return np.array([np.interp(x, each.x, each.depth, left=np.nan, right=np.nan) for each in picks])


def matches(model: MacroModel, picks: Sequence[DepthPicks]) -> list[tuple[int, float]]:
    """The model's boundary that is nearest to each set of picks, and their median distance, m."""
    found: list[tuple[int, float]] = []
    for each in picks:
        x = np.linspace(each.x[0], each.x[-1], 32)
        apart = np.median(np.abs(boundaries_at(model, x) - np.interp(x, each.x, each.depth)), 1)
        found.append((int(apart.argmin()), float(apart.min())))
    return found


def held_to_picks(
    model: MacroModel,
    picks: Sequence[DepthPicks],
    shift: Float[np.ndarray, "boundary knot"],
    wavelength: float,
    *,
    exactly: bool,
) -> Float[np.ndarray, "boundary knot"]:
    """The `shift` of each boundary, m, so that the picked ones lie at their picks, or near them.

    Boundaries that cross exchange their numbers, so the picked one is the nearest at each knot.
    One that runs along it moves with it. Otherwise a sliver would open between them, and would
    carry the velocity of a body into the rock beneath. Beyond the picks it moves as their ends do.
    """
    depth, knots = np.asarray(model.depth), np.asarray(model.knots.x)
    reach, given = (not exactly) * _DRIFT * wavelength, shift
    for each in picks:
        x = np.clip(knots, each.x[0], each.x[-1])
        misses = np.interp(x, each.x, each.depth) - boundaries_at(model, x)
        nearest = np.abs(misses).argmin(axis=0), np.arange(len(knots))
        miss, is_along = misses[nearest], np.abs(depth - depth[nearest]) < _OWN * wavelength
        shift = np.where(is_along, np.clip(given[nearest], miss - reach, miss + reach), shift)
    return shift


def with_picks(model: MacroModel, picks: Sequence[DepthPicks], wavelength: float) -> MacroModel:
    """The model with boundaries at the picked depths, in the place of its own that are near them.

    Beyond its ends a boundary joins the picked one above if that is near, and is level otherwise.
    """
    bottom = field_of(model).axes[1][-1]
    if (deepest := max(max(each.depth) for each in picks)) > bottom:
        raise InputError(
            f"a depth pick at {deepest:g} m lies below all that the records can reach, about "
            f"{bottom:.0f} m; give depths in metres below the datum of layers.csv"
        )
    knots = np.asarray(model.knots.x, float)
    curves: list[np.ndarray] = []
    picks = sorted(picks, key=lambda each: np.mean(each.depth))
    for each in picks:
        depth = np.interp(knots, each.x, each.depth)
        for above in curves[-1:]:
            for end, beyond in (0, knots < each.x[0]), (-1, knots > each.x[-1]):
                if each.depth[end] - np.interp(each.x[end], knots, above) < _TIP * wavelength:
                    depth = np.where(beyond, above, depth)
        curves.append(depth)
    # A boundary is moved with its two layers, so that no fast rock is left above a picked top.
    depths, added = np.array(model.depth), []
    is_moved = np.zeros(model.layers, bool)
    for depth, (k, apart) in zip(curves, matches(model, picks), strict=True):
        if apart < _SAME * wavelength and not is_moved[k]:
            depths[:k], depths[k], is_moved[k] = np.minimum(depths[:k], depth), depth, True
        else:
            added.append(depth)
    model = replace(model, depth=np.maximum.accumulate(depths))  # type: ignore[arg-type]
    for depth in added:
        model = with_boundary(model, depth)
    return _with_fixed_velocities(model, picks, wavelength)


def _with_fixed_velocities(
    model: MacroModel, picks: Sequence[DepthPicks], wavelength: float
) -> MacroModel:
    """The model with the picks' velocities, and with the rock from above a body also beneath it.

    That is done only if the rock beneath is still more like the body, as it is after a flood or
    from stacking velocities.
    """
    fixed, depth, x = fixed_velocities(model, picks), model.depth, field_of(model).axes[0]
    is_fixed, tops = np.isfinite(fixed), layer_tops(model)
    layers, columns = (np.flatnonzero(is_fixed.any(axis=axis)) for axis in (1, 0))
    for layer in layers:
        model = replace(flooded(model, int(layer), fixed[layer]), depth=depth)
    if not len(layers) or picks[-1].velocity is not None or (base := layers[-1]) == model.layers:
        return model
    top = tops[is_fixed.argmax(axis=0)[columns], columns]
    around = np.c_[top - wavelength / 2, tops[base + 1, columns] + wavelength / 2]
    above, below = np.median(velocities_at(model, x[columns], around), axis=0)
    if abs(np.log(below / np.nanmedian(fixed))) < abs(np.log(below / above)):
        model = replace(flooded_below(model, base, float(above)), depth=depth)
    return model


def beside_picks(
    depth: Float[np.ndarray, " knot"],
    model: MacroModel,
    picks: Sequence[DepthPicks],
    wavelength: float,
) -> Float[np.ndarray, " knot"] | None:
    """A new boundary, laid on the picked ones where it runs near them or in their fixed rock.

    There it is their own reflection, which the image shows a little higher or lower, or noise.
    If that is so for most of its course off the model's boundaries, the result is None.
    """
    if not picks:
        return depth
    knots, own = np.asarray(model.knots.x), np.asarray(model.depth)
    curves = _picked_depths(picks, knots)
    is_near = (np.abs(depth - curves) < _SAME * wavelength).any(axis=0)
    for each, top in zip(picks, curves, strict=True):
        if each.velocity is not None:
            is_near |= (depth > top) & (depth < curves).any(axis=0)
    nearest = own[np.abs(depth - own).argmin(axis=0), np.arange(len(knots))]
    is_new = np.abs(depth - nearest) > _OWN * wavelength
    if (is_near & is_new).sum() > is_new.sum() / 2:
        return None
    return np.where(is_near, nearest, depth)


def fixed_velocities(
    model: MacroModel, picks: Sequence[DepthPicks]
) -> Float[np.ndarray, "layer x"]:
    """The velocity that the picks fix for each layer in each column of the field, m/s; or NaN.

    It holds down to the next picked boundary, or else in the one layer beneath.
    """
    x, tops = field_of(model).axes[0], layer_tops(model)
    middle, fixed = (tops[:-1] + tops[1:]) / 2, np.full((model.layers + 1, len(x)), np.nan)
    is_present = np.diff(tops, axis=0) > 0.5 * float(field_of(model).spacing[1])
    curves = _picked_depths(picks, x)
    for each, top in zip(picks, curves, strict=True):
        if each.velocity is None:
            continue
        base = np.min([np.where(other > top, other, np.inf) for other in curves], axis=0)
        inside = (middle > top) & (middle < base) & is_present
        is_first = np.cumsum(inside, axis=0) == 1
        has_base = [
            np.nanmean(other - top) > 0 for other in curves if np.isfinite(other - top).any()
        ]
        fixed[inside & (np.isfinite(base) | (is_first & (not any(has_base))))] = each.velocity
    return fixed
