"""The weights of sums over stations, in time and in frequency alike."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxvel.errors import InputError
from jaxvel.model.horizontal import horizontal, square
from jaxvel.survey import Survey
from jaxvel.survey.signals import ramp

_EDGE = 0.1  # share of the spread that is tapered at each end


def widest_angle(max_angle: float) -> float:
    """A user's `max_angle` in radians."""
    if not 0 < max_angle <= 90:
        raise InputError(f"max_angle is {max_angle}; give degrees above 0, up to 90")
    return math.radians(max_angle)


@jax.jit
def angle_taper(cosine: Float[Array, "*ray"], widest: ArrayLike) -> Float[Array, "*ray"]:
    """From 1 to 0 over the last quarter of the angles up to `widest` radians, by their cosines."""
    start, end = jnp.cos(0.75 * widest), jnp.cos(widest)
    return ramp((cosine - end) / (start - end))


def receiver_weights(survey: Survey) -> Float[Array, "shot channel"]:
    """The length of line or the area that each channel stands for, tapered at the spread's ends."""
    x = horizontal(survey.receivers)
    if jnp.iscomplexobj(x):
        cell = channel_spacing(survey)
        shares = jax.lax.map(lambda shot: _area_shares(shot[0], shot[1], cell), (x, survey.live))
    else:
        shares = line_shares(x, survey.live)
    return jnp.where(survey.live, shares * spread_taper(survey, survey.receivers[..., :-1]), 0)


def position_weights(
    positions: Float[Array, "end dim"], live: Bool[Array, " end"], share: float
) -> Float[Array, " end"]:
    """The length or area that each position stands for, tapered over `share` of their extent.

    On a line they must be in order.
    """
    places, x = positions[:, :-1], horizontal(positions)
    low = jnp.where(live[:, None], places, places.max(axis=0)).min(axis=0)
    high = jnp.where(live[:, None], places, places.min(axis=0)).max(axis=0)
    cell = (high - low).max() / len(x)
    if jnp.iscomplexobj(x):
        cell = jnp.maximum(jnp.sqrt((high - low).prod() / len(x) + 1e-30), cell)
        cell = jnp.where(cell > 1e-12, cell, 1)
        shares = live * _area_shares(x, live, cell)
    else:
        shares = line_shares(x, live)
    return shares * edge_taper(places, low, high, cell, share).prod(axis=-1)


def _area_shares(x: Array, live: Array, cell: Array) -> Array:
    """One over the local density of positions that lie about a `cell` apart, m²."""
    width = 1.5 * cell
    bell = jnp.exp(-0.5 * square(x[:, None] - x) / width**2)
    return 2 * jnp.pi * width**2 / jnp.maximum(jnp.where(live, bell, 0).sum(axis=1), 1)


def spread_taper(
    survey: Survey, places: Float[Array, "shot place axis"], share: float = _EDGE
) -> Float[Array, "shot place"]:
    """`edge_taper` of each shot's spread, at any horizontal places."""
    return edge_taper(places, *_extent(survey), channel_spacing(survey), share).prod(axis=-1)


def edge_taper(x: Array, low: Array, high: Array, cell: Array | float, share: float) -> Array:
    """From 0 at a `cell` outside `low` and `high`, to 1 at this share of their distance inside."""
    return ramp((jnp.minimum(x - low, high - x) + cell) / (share * (high - low) + cell + 1e-30))


def line_shares(x: Float[Array, "*set end"], live: Bool[Array, "*set end"]) -> Array:
    """The length of line that each of some ordered positions stands for, m; 1 for a lone one."""
    gaps = jnp.abs(jnp.diff(x, axis=-1, prepend=x[..., :1], append=x[..., -1:]))
    cells = jnp.minimum((gaps[..., 1:] + gaps[..., :-1]) / 2, 2 * _typical(gaps))
    return jnp.where(live, jnp.nan_to_num(cells, nan=1.0), 0)


def channel_spacing(survey: Survey) -> Float[Array, ""]:
    """The median distance between channels; over an area, the side of a channel's mean share."""
    if survey.stations.shape[1] == 3:
        low, high = _extent(survey)
        return jnp.sqrt((high - low).prod(axis=-1).sum() / jnp.maximum(survey.live.sum(), 1)) + 1e-9
    x = survey.receivers[..., 0]
    return jnp.nan_to_num(_typical(jnp.abs(jnp.diff(x, axis=1, append=x[:, -1:]))), nan=1.0)


def _typical(gaps: Array) -> Array:
    return jnp.nanmedian(jnp.where(gaps > 0, gaps, jnp.nan))


def _extent(survey: Survey) -> tuple[Float[Array, "shot 1 axis"], Float[Array, "shot 1 axis"]]:
    """The corners of each shot's spread, m."""
    places = survey.receivers[..., :-1]
    first_live = jnp.take_along_axis(places, survey.live.argmax(axis=1)[:, None, None], axis=1)
    places = jnp.where(survey.live[..., None], places, first_live)
    return places.min(axis=1, keepdims=True), places.max(axis=1, keepdims=True)
