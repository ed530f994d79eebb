"""The user's boundaries in depth, and the velocities that are fixed beneath them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxvel.errors import InputError
from jaxvel.model import MacroModel
from jaxvel.model.nodes import (
    boundaries_at,
    field_of,
    flooded,
    layer_tops,
    with_boundary,
    without_boundary,
)
from jaxvel.model.priors import DepthPicks

_SAME = 0.75  # wavelengths between rough picks and a boundary that is taken for theirs
_TIP = 2.0  # wavelengths from the boundary above, within which the end of picks is a pinch-out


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


def matches(model: MacroModel, picks: Sequence[DepthPicks]) -> list[tuple[int, float]]:
    """The model's boundary that is nearest to each set of picks, and their median distance, m."""
    found: list[tuple[int, float]] = []
    for each in picks:
        x = np.linspace(each.x[0], each.x[-1], 32)
        apart = np.median(np.abs(boundaries_at(model, x) - np.interp(x, each.x, each.depth)), 1)
        found.append((int(apart.argmin()), float(apart.min())))
    return found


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
    knots, curves = np.asarray(model.knots.x, float), []
    for each in sorted(picks, key=lambda each: np.mean(each.depth)):
        depth = np.interp(knots, each.x, each.depth)
        for above in curves[-1:]:
            for end, beyond in (0, knots < each.x[0]), (-1, knots > each.x[-1]):
                if each.depth[end] - np.interp(each.x[end], knots, above) < _TIP * wavelength:
                    depth = np.where(beyond, above, depth)
        curves.append(depth)
    # A boundary at the very bottom stands in, so that the model always has one.
    near = {k for k, apart in matches(model, picks) if apart < _SAME * wavelength}
    model = with_boundary(model, np.full(len(knots), 9 * bottom))
    for k in sorted(near, reverse=True):
        model = without_boundary(model, k)
    for depth in curves:
        model = with_boundary(model, depth)
    model = without_boundary(model, model.layers - 1)
    for layer, velocity in enumerate(fixed_velocities(model, picks)):
        if np.isfinite(velocity).any():
            model = replace(flooded(model, layer, velocity), depth=model.depth)
    return model


def fixed_velocities(
    model: MacroModel, picks: Sequence[DepthPicks]
) -> Float[np.ndarray, "layer x"]:
    """The velocity that the picks fix for each layer in each column of the field, m/s; or NaN.

    It holds down to the next picked boundary, or else in the one layer beneath.
    """
    x, tops = field_of(model).axes[0], layer_tops(model)
    middle, fixed = (tops[:-1] + tops[1:]) / 2, np.full((model.layers + 1, len(x)), np.nan)
    is_present = np.diff(tops, axis=0) > 0.5 * float(field_of(model).spacing[1])
    curves = [np.interp(x, each.x, each.depth, left=np.nan, right=np.nan) for each in picks]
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
