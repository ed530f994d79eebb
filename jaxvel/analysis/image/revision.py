"""Boundaries from the image, from the top down: pick a top, flood, pick the base, flood again."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxvel.analysis.image.candidates import candidates
from jaxvel.analysis.image.imager import Imager
from jaxvel.analysis.image.picked import beside_picks, fixed_velocities
from jaxvel.analysis.image.reflectivity import LOUD
from jaxvel.analysis.image.scan import best_flood, flooded_below
from jaxvel.analysis.image.view import FEWEST_POINTS, FLAT, ImageView
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import corners, within
from jaxvel.model.nodes import (
    boundaries_at,
    field_of,
    knot_columns,
    layer_tops,
    node_columns,
    node_times,
    velocities_at,
    with_boundary,
    without_boundary,
)
from jaxvel.model.priors import DepthPicks

_MOST = 11  # boundaries
_FLOODS = 3  # in one revision, at most: the top of a body, its base, and one more
_NEW = 0.1  # share of the line along which a boundary must differ from those that were scanned
_BENEATH = 1.5, 10.0  # periods below a boundary in which events show whether its velocity is near
_FASTER = 0.1  # energy of far faster events over that of the flat ones, which may then be multiples
_KEPT = 0.5  # share of the flat events that a faster flood must keep
_FAST = 0.3  # step in log velocity at the top of a body such as salt
_REACH = 0.4  # periods of moveout that the fit removes without a scan
_BEDDED, _MOSTLY = 2.0, 0.6  # such events for each column, and their share, in bedded rock
_FOCUSED = 0.4  # flat events there for each column of depth points, with which it needs no scan


def revised(
    imager: Imager,
    observe: Callable[[MacroModel], ImageView],
    view: ImageView,
    window: tuple[float, float],
    picks: Sequence[DepthPicks],
    *,
    has_floor: bool,
    may_add: bool,
) -> tuple[MacroModel, ImageView]:
    """The view's model with the image's loud reflections as boundaries, and a view of its rock.

    Args:
        imager: The records.
        observe: Images them, which is needed after each flood.
        view: The image of the present model.
        window: Two-way times, s. Boundaries are added down to the second one. The rock is scanned
            below those that are new or later than the first one, unless its events are flat.
            The last revision, down to infinity, also scans all rock that has faster events.
        picks: The user's boundaries, below which a fixed velocity is not scanned.
        has_floor: Whether the first boundary is a sea floor, which no other may cross.
        may_add: Whether boundaries may be added at all.
    """
    model, x = view.model, node_columns(view.model).between(*imager.grid.covered).x
    scanned: list[np.ndarray] = []
    known = [t for t in _times(model, x, boundaries_at(model, x)) if np.median(t) < window[0]]
    for _ in range(_FLOODS):
        for depth in candidates(view, model, may_add * (_MOST - model.layers)):
            times = _times(model, x, knot_columns(model).interpolate(depth, x)[None])
            is_reached = np.percentile(times, 25) < window[1]
            course = beside_picks(depth, model, picks, imager.grid.wavelength)
            if is_reached and course is not None:
                model = with_boundary(model, np.maximum(course, has_floor * model.depth[0]))
        model = _without_slivers(model, x, imager.grid.wavelength) if may_add else model
        for k, time in enumerate(_times(model, x, boundaries_at(model, x))):
            is_new, is_first = (
                _differs(time, others, imager.grid.period) for others in (known, scanned)
            )
            is_fixed = np.isfinite(fixed_velocities(model, picks)[k + 1]).any()
            if is_fixed or not is_first or np.median(time) > window[1]:
                continue
            scanned.append(time)
            flood = _below_a_body(view, model, k) if is_new else None
            if flood is not None and len((after := observe(flood)).time) >= FEWEST_POINTS:
                model, view = flood, after
            is_flat, has_faster = _events_below(view, model, k)
            if not ((is_new and not is_flat) or (has_faster and (is_new or np.isinf(window[1])))):
                continue
            flood = best_flood(imager, view, model, k)
            if flood is None or len((after := observe(flood)).time) < FEWEST_POINTS:
                continue
            if keeps_flat_events((view, model), (after, flood), k):
                model, view = flood, after
                break
        else:
            break
    return model, view


def _without_slivers(
    model: MacroModel, x: Float[np.ndarray, " x"], wavelength: float
) -> MacroModel:
    """The model without the boundaries that have moved onto the one above, all along the line."""
    thickness = np.diff(boundaries_at(model, x), axis=0)
    for k in np.flatnonzero((thickness > wavelength / 3).sum(axis=1) < 2)[::-1]:
        model = without_boundary(model, k + 1)
    return model


def _below_a_body(view: ImageView, model: MacroModel, k: int) -> MacroModel | None:
    """The model with the rock from above a body also below it, if boundary `k` is its base.

    That is a trough under fast rock without beds, beneath which the ground is still faster than
    above the body. The body is also closed at its ends.
    """
    columns, depths, margin = node_columns(model), layer_tops(model), view.grid.wavelength / 2
    x = columns.x
    # The body's top is the last boundary that lies well above its base.
    top = np.where(depths[: k + 1] < depths[k + 1] - margin, depths[: k + 1], depths[0]).max(axis=0)
    around = np.c_[top - margin, (top + depths[k + 1]) / 2, depths[k + 1] + margin]
    above, inside, below = np.log(velocities_at(model, x, around)).T
    is_body = (inside - above > _FAST) & (below - above > _FAST / 2)
    is_body &= within(x, corners(np.asarray(view.points.x)))
    if (is_body & (view.along(model)[k] < -LOUD / 2)).sum() < max(is_body.sum() / 3, 3):
        return None
    beds = (view.points.z > columns.interpolate(top + margin, view.points.x)) & (
        view.below(model)[k] < -1
    )
    if (beds & (view.moveout < FLAT) & (view.strength > 1)).sum() > is_body.sum() * view.azimuths:
        return None
    velocity = np.exp(np.median(above[is_body]))
    model = flooded_below(
        model, k, np.where(below > np.log(velocity) + _FAST / 2, velocity, np.nan)
    )
    # The body ends where its top and its base both do; their tracks only go on along the beds.
    loud, is_top = view.along(model)[: k + 1], np.abs(depths[1 : k + 2] - top) < margin
    heard = x[(loud[k] < -LOUD / 2) | ((loud > LOUD / 2) & is_top).any(axis=0)]
    knots, depth = np.asarray(model.knots.x), np.array(model.depth)
    low, high = corners(heard)
    beyond = ~within(knots, (low - margin * columns.diagonal, high + margin * columns.diagonal))
    depth[: k + 1] = np.where(
        beyond, np.minimum(depth[: k + 1], columns.interpolate(top, knots)), depth[: k + 1]
    )
    return replace(model, depth=depth)  # type: ignore[arg-type]


def flat_events(view: ImageView, model: MacroModel, k: int, reach: float = _BENEATH[1]) -> float:
    """How many flat events lie within `reach` periods below a boundary, for each column of them."""
    below = view.below(model)[k]
    is_flat = (below > _BENEATH[0]) & (below < reach) & (view.moveout < FLAT)
    return float(is_flat.sum() / view.verticals)


def keeps_flat_events(
    before: tuple[ImageView, MacroModel], after: tuple[ImageView, MacroModel], k: int
) -> bool:
    """Whether a flood below boundary `k` keeps enough of the events that were flat without it.

    A faster flood may rightly bend the multiples, so only the events close beneath are counted. A
    slower one bends events that are faster than it, which are no multiples. It must flatten as many
    as it bends, at any depth, or the slow top of a thick layer would set the velocity of all of it.
    Any flood flattens a few events by chance, so if only few are flat they must have doubled.
    """
    old, new = (node_times(model)[:, -1].mean() for _, model in (before, after))
    reach, share = (np.inf, 1.0) if new > old else (_BENEATH[1], _KEPT)
    were, are = (flat_events(*each, k, reach) for each in (before, after))
    return are >= max(share * were, min(_FOCUSED, 2 * were))


def _differs(time: Float[np.ndarray, " x"], others: list[np.ndarray], period: float) -> bool:
    apart = np.abs(np.reshape(others, (-1, len(time))) - time).min(axis=0, initial=np.inf)
    return bool(np.mean(apart > period) > _NEW)


def _times(
    model: MacroModel, x: Float[np.ndarray, " x"], depths: Float[np.ndarray, "curve x"]
) -> Float[np.ndarray, "curve x"]:
    """The two-way vertical times to depths in some columns of the field, s."""
    z = field_of(model).axes[1]
    columns = zip(depths.T, node_times(model)[node_columns(model).nearest(x)], strict=True)
    return np.array([np.interp(at, z, times) for at, times in columns]).T


def _events_below(view: ImageView, model: MacroModel, k: int) -> tuple[bool, bool]:
    """Whether the events in the layer below a boundary are flat, and whether some are far faster.

    A layer that is too thin to be scanned counts as flat.
    """
    below = np.vstack([view.below(model), np.full(len(view.time), -np.inf)])
    inside = (below[k] > _BENEATH[0]) & (below[k] < _BENEATH[1]) & (below[k + 1] < 1)
    energy = view.strength**2 * inside * view.picks.coherence
    flat, x = energy @ (view.moveout < FLAT), np.unique(view.points.x)
    depths = np.vstack([boundaries_at(model, x), np.full(len(x), np.inf)])
    columns = (depths[k + 1] - depths[k] > view.grid.wavelength).sum() * view.azimuths
    if columns < 3:
        return True, False
    # Among many events, the fit itself follows those that are less than half a cycle off.
    is_bedded = energy @ (view.moveout < _REACH) > max(_BEDDED * columns, _MOSTLY * energy.sum())
    faster = energy @ (view.is_faster & (view.moveout > (_REACH if is_bedded else FLAT)))
    is_flat = is_bedded or flat >= max(_FOCUSED * columns, energy.sum() / 2)
    return bool(is_flat), bool(faster > _FASTER * max(flat, columns))
