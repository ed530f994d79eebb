"""Velocity replacement as a correction for a seabed or a weathered layer."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxvel.cmp.continuation import Surface, extrapolate
from jaxvel.cmp.interpolation import interpolate_traces
from jaxvel.cmp.moveout import per_gather
from jaxvel.cmp.replacement import APERTURE, layer_velocities, regular_offsets
from jaxvel.cmp.sampling import advanced
from jaxvel.cmp.sorting import CmpGathers, full_fold_width, natural_width, sort_traces
from jaxvel.errors import InputError
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import require_line
from jaxvel.survey import Scales, Survey, measure_scales
from jaxvel.survey.records import held
from jaxvel.survey.signals import ramp

_BLOCK = 16  # gathers at a time
_FADE = 0.12  # of the largest offset


@dataclass(frozen=True)
class _Rays:
    """Rays that are vertical below the boundary: where they cross it, and where they emerge."""

    x: Float[np.ndarray, " bin"]
    emergence: Float[np.ndarray, " bin"]
    time: Float[np.ndarray, " bin"]
    time_dip: Float[np.ndarray, " bin"]
    upper: Float[np.ndarray, " bin"]


def replace_top_layer(
    survey: Survey,
    model: MacroModel,
    *,
    velocity: float | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Survey:
    """The records as they would be if the model's top layer had the velocity of the one below.

    Each CMP gather is interpolated, taken down to the first boundary, and brought up through the
    new velocity to one level datum (Wapenaar and Berkhout 1985, example 2). The datum keeps the
    mean zero-offset time, so the boundary's pull on deeper reflections goes, and their moveout
    becomes hyperbolic. The direct wave is muted first. Midpoints follow the rays of level
    reflectors; steep ones come out shifted along the line.

    Args:
        survey: Raw shot records along a line.
        model: The top layer, in the survey's frame.
        velocity: The replacement velocity, m/s; by default that of the model's next layer.
        progress: Called after each block of gathers with the number done and the total.

    Returns:
        The same traces' positions, all on the new datum, whose elevation is `frame.datum`.
    """
    require_line(survey.stations, work="midpoint analysis")
    scales, spacing = measure_scales(survey), 2 * natural_width(survey)
    if not spacing:
        raise InputError(
            "no shot has two channels, so there is no gather to extrapolate; give shot records"
        )
    shot, channel = np.nonzero(np.asarray(survey.live))
    midpoint = np.asarray(survey.midpoints, float)[shot, channel, 0]
    offset = np.asarray(survey.offsets, float)[shot, channel]
    place = (midpoint - midpoint.min()) / spacing
    x = midpoint.min() + spacing * np.arange(_BLOCK * (int(place.max() + 1) // _BLOCK + 1))
    lower = _replacement_velocity(model, x, velocity)
    rays = _vertical_rays(survey, model, x, lower)
    depth = np.asarray(model.depths(x))[0]
    datum = float(np.mean(depth - lower * rays.time / 2))

    offsets = regular_offsets(
        APERTURE * scales.max_offset,
        min(rays.upper.min(), lower) * scales.period,
        (_BLOCK, survey.traces.shape[-1]),
    )
    muted = _without_direct_wave(held(survey), scales)
    corrected = np.zeros_like(muted.traces)
    width = full_fold_width(survey)
    for start in range(0, len(x), _BLOCK):
        block = _Rays(*(v[start : start + _BLOCK] for v in vars(rays).values()))
        centres = np.clip(block.emergence, midpoint.min(), midpoint.max())
        if np.abs(midpoint[:, None] - centres).min() > 0.49 * width:
            continue  # a gap in the line
        gathers = sort_traces(muted, -np.inf, scales.period, centres, width)
        moved = _replaced(gathers, block, model, offsets, lower, datum, scales.max_offset)
        # Each trace is read from the two gathers beside its midpoint.
        for side in (0, 1):
            index = place.astype(int) + side - start
            mine = (index >= 0) & (index < _BLOCK)
            share = 1 - np.abs(place[mine] - start - index[mine])
            traces = _at_offsets(moved, index[mine], offset[mine] / offsets[1])
            corrected[shot[mine], channel[mine]] += share[:, None] * traces
        if progress is not None:
            progress(start + _BLOCK, len(x))

    frame = replace(survey.frame, datum=survey.frame.datum - datum)
    sources, receivers = (
        np.broadcast_to(np.asarray(end, float), survey.receivers.shape)[shot, channel] * [1, 0]
        for end in (survey.sources[:, None], survey.receivers)
    )
    return Survey.from_traces(
        corrected[shot, channel], sources, receivers, dt=survey.dt, t0=survey.t0, frame=frame
    )


def _replacement_velocity(model: MacroModel, x: np.ndarray, given: float | None) -> float:
    if given is not None:
        return float(per_gather(given, (), "replacement velocities"))
    if model.layers == 1 and np.allclose(model.continued().log_velocity, model.log_velocity):
        raise InputError(
            "the model has no other velocity below its top layer; give the replacement velocity"
        )
    return float(np.mean(np.asarray(layer_velocities(model, jnp.asarray(x, float)))[1]))


def _vertical_rays(survey: Survey, model: MacroModel, x: np.ndarray, lower: float) -> _Rays:
    depth, slope, _ = (np.asarray(v, float) for v in model.boundary(0, jnp.asarray(x, float)))
    upper = np.asarray(layer_velocities(model, jnp.asarray(x, float)), float)[0]
    stations = np.asarray(survey.stations, float)
    height = depth - np.interp(x, *stations[np.argsort(stations[:, 0])].T)
    if not height.mean() > 0:
        raise InputError(
            "the model's first boundary lies above the stations; give its depth below the datum"
        )
    dip = np.arctan(slope)
    angle = np.arcsin(np.clip(upper / lower * np.sin(dip), -0.95, 0.95)) - dip
    time = 2 * height / np.cos(angle) / upper
    return _Rays(x, x - height * np.tan(angle), time, -2 * np.sin(angle) / upper, upper)


def _without_direct_wave(survey: Survey, scales: Scales) -> Survey:
    if scales.direct_velocity is None:
        return survey
    arrival = survey.offsets[..., None] / scales.direct_velocity + scales.direct_delay
    taper = ramp(((survey.times - arrival) / scales.period - 0.9) / 0.6)
    return eqx.tree_at(lambda s: s.traces, survey, survey.traces * taper)


def _replaced(
    gathers: CmpGathers,
    rays: _Rays,
    model: MacroModel,
    offsets: np.ndarray,
    lower: float,
    datum: float,
    reach: float,
) -> CmpGathers:
    """One block of gathers on the new datum, at regular offsets."""
    # The average hyperbola has half the dip of the boundary's reflection, the steepest event.
    time = np.maximum(rays.time, gathers.period)
    upper, x = jnp.asarray(rays.upper, float), jnp.asarray(rays.x, float)
    static = (
        gathers.buried / upper[:, None] - jnp.asarray(rays.time_dip, float)[:, None] * gathers.aside
    )
    level = replace(
        gathers,
        traces=advanced(gathers.traces, -static / gathers.dt),
        buried=0 * gathers.buried,
        aside=0 * gathers.aside,
    )
    regular = interpolate_traces(level, offsets, time=time / 2, velocity=2 * upper, damping=0.1)
    recorded = gathers.offsets.max(axis=1, keepdims=True)
    # An abrupt end of the strong post-critical reflection would diffract across the gather.
    fade = ramp((recorded - regular.offsets) / (_FADE * reach))
    regular = replace(regular, traces=regular.traces * fade[..., None])

    spacing, pairs = jnp.full_like(x, offsets[1] / 2), len(offsets)
    start = Surface.level(jnp.asarray(rays.emergence, float), gathers.z, spacing, pairs)
    boundary = Surface.on_boundary(model, 0, x, spacing, pairs)
    end = Surface.level(x, jnp.full_like(x, datum), spacing, pairs)
    # The boundary's own reflection collapses to time zero, so leave room before that.
    lead = int(np.ceil((max(gathers.t0, 0) + gathers.end / 4) / gathers.dt))
    padded = replace(regular, traces=jnp.pad(regular.traces, ((0, 0), (0, 0), (lead, 0))))
    down = extrapolate(padded, start, boundary, upper)
    up = extrapolate(down, boundary, end, jnp.full_like(x, lower))
    return replace(up, traces=up.traces[..., lead:])


def _at_offsets(gathers: CmpGathers, gather: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Traces at fractional positions in regular gathers, by cubic convolution."""
    traces, whole = np.asarray(gathers.traces), position.astype(int)
    u = (position - whole)[:, None]
    weights = (
        -u * (1 - u) ** 2 / 2,
        1 - u**2 * (5 - 3 * u) / 2,
        u * (1 + 4 * u - 3 * u**2) / 2,
        -(u**2) * (1 - u) / 2,
    )
    return np.sum(
        [w * traces[gather, np.abs(whole + k - 1)] for k, w in enumerate(weights)], axis=0
    )
