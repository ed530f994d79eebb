"""Elevations and depths: those that are missing or wild, and those that statics have replaced."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

from jaxvel.io.geometry.positions import ENDS, Mask, Positions, Warn, header_height
from jaxvel.io.seismic.options import ReadOptions
from jaxvel.io.seismic.timing import header_time
from jaxvel.io.seismic.traces import Traces, group_median, is_null
from jaxvel.survey.records import distinct_rows

_NEIGHBOURS = 5
_SLOWEST, _FASTEST = 100.0, 8000.0  # m/s: the range of replacement velocities
_GEOPHONES = 12, 13, 14, 15  # identification codes


def settle_heights(
    traces: Traces, positions: Positions, use: Mask, options: ReadOptions, warn: Warn
) -> Positions:
    """The positions with the heights that the `use` traces' times belong to."""
    part = positions.take(use)
    surface, depth = part.surface.copy(), part.depth.copy()
    stated = [f"given_receiver_{k}" in traces.headers for k in ("elevation", "depth")]
    if traces.word("exact_receiver_depth")[use].any() and not any(stated):
        surface[1] = _surface_above_sensor(part, warn)
    water = np.abs(header_height(traces, options, "receiver_water_depth")[use])
    words = [["source_elevation", "source_depth"], ["receiver_elevation", "receiver_depth"]]
    if water.any() and not any(stated) and _lies_on_sea_floor(traces, part, use, warn):
        depth[1], words[1][1] = water, "receiver_water_depth"

    from_table = options.geometry is not None and "given_by_sps" not in traces.headers
    for k in range(2):
        for values, word in zip((surface[k], depth[k]), words[k], strict=True):
            given = f"given_{word}" in traces.headers
            own = traces.format.kind == "npz" or (from_table and given)  # so zero means zero
            suspect = is_null(values) | ((values == 0) & (not own))
            suspect |= is_null(traces.word(word)[use]) & (not given)
            # Surface and buried sources may well share a line, each for a stretch.
            better = _interpolated(part, k, values, suspect, stretches=word != "source_depth")
            if (wrong := better != values).any():
                first = wrong.argmax()
                warn(
                    f"the {word.replace('_', ' ')} of {wrong.sum()} trace(s) is missing or wild, "
                    f"as in trace {np.flatnonzero(use)[first] + 1}: {values[first]:.6g} m beside "
                    f"{better[first]:.6g} m; "
                    + ("it is used as given" if own else "the neighbours' is used")
                )
                values[:] = values if own else better
    part = replace(part, surface=surface, depth=depth)
    if traces.format.kind != "npz" and not from_table:
        part = _with_both_surfaces(part, warn)
    part = _at_datum(traces, part, use, options, warn)
    _check_heights(part, warn)

    surface, depth = positions.surface.copy(), positions.depth.copy()
    surface[:, use], depth[:, use] = part.surface, part.depth
    return replace(positions, surface=surface, depth=depth)


def _surface_above_sensor(part: Positions, warn: Warn) -> Float[np.ndarray, " trace"]:
    """The surface at the receivers of a revision 2 file, which also states their depth.

    The elevation word may be the sensor's own, so that the depth is in it already. Then it is the
    sum of the two that meets the surface at the nearest sources.
    """
    near = _nearest_traces(part)
    step = (part.surface[1] - part.surface[0])[near]
    if np.median(np.abs(step + part.depth[1, near])) >= np.median(np.abs(step)):
        return part.surface[1]
    warn("the receiver elevations already allow for the receiver depths, which are not subtracted")
    return part.surface[1] + part.depth[1]


def _lies_on_sea_floor(traces: Traces, part: Positions, use: Mask, warn: Warn) -> bool:
    """Whether receivers with a water depth, but no depth of their own, are not towed.

    A streamer lies to one side of its source, and moves with it.
    """
    level = np.unique(part.surface[1])
    if part.depth[1].any() or len(level) > 1 or level[0] not in (0, np.median(part.surface[0])):
        return False
    sources, shot = distinct_rows(part.xy[0])
    spread = part.xy[1] - part.xy[0]
    centre = (
        np.stack([np.bincount(shot, axis) for axis in spread.T], 1) / np.bincount(shot)[:, None]
    )
    one_sided = ((spread * centre[shot]).sum(axis=1) > 0).mean() > 0.95
    slip = np.hypot(*np.diff(centre, axis=0).T) / np.hypot(*np.diff(sources, axis=0).T)
    follows = len(sources) > 1 and np.median(slip) < 0.5
    if one_sided and follows and not np.isin(traces.word("trace_kind")[use], _GEOPHONES).any():
        warn(
            "the receivers have a water depth but no depth of their own, and are taken as towed "
            "at the surface; if they lie on the sea floor, give --header-byte receiver_depth=65"
        )
        return False
    warn(
        "the receivers have no depth of their own and are not towed, so they are put on the sea "
        "floor, at their water depth; --header-byte receiver_water_depth=0 leaves them at the top"
    )
    return True


def _interpolated(
    part: Positions,
    end: int,
    values: Float[np.ndarray, " trace"],
    suspect: Mask,
    *,
    stretches: bool = True,
) -> Float[np.ndarray, " trace"]:
    """`values`, with nulls and outliers replaced by those of the same or the nearest stations.

    A `suspect` value, such as 0 or 9999, is a null if it breaks the relief around it. Whole
    `stretches` of them must also end in a cliff, or lie well outside the range of the rest. Any
    other value must stand out by far more than the steepest ground, and be no level of a borehole.
    """
    places, place = distinct_rows(part.xy[end])
    if np.ptp(values) == 0 or suspect.all() or len(places) < 2:
        return values
    places = places - places[0]
    known, level = _levels(place, values, ~suspect)
    gaps, around = KDTree(places).query(places, min(_NEIGHBOURS, len(places)))
    spacing = np.median(gaps[:, 1])
    apart, nearest = KDTree(places[known]).query(
        places, [*range(1, min(_NEIGHBOURS, len(known)) + 1)]
    )
    off = np.abs(values - np.median(level[nearest], axis=1)[place])
    steps = np.abs(level[nearest[known, -1]] - level)  # the relief over a few stations
    rough = 3 * np.percentile(steps, 75, method="lower") + 0.1 * spacing

    broken = suspect & (off > rough)
    isolated = np.isin(around, known).mean(axis=1)[place] > 0.5
    edge = suspect & (
        apart[place, 0] <= max(1.5 * spacing, apart[place[suspect], 0].min(initial=np.inf))
    )
    cliff = edge.any() and np.median((off - apart[place, 0])[edge]) > rough
    beyond = np.maximum(level.min() - values, values - level.max()) > np.ptp(level) / 2
    low, middle, high = np.percentile(level, [10, 50, 90], method="nearest")
    wild = (off > rough + 3 * gaps[place, -1]) | (
        np.abs(values - middle) > 5 * (high - low) + part.distances.max()
    )
    wild &= ~suspect & ~_in_borehole(place, values, off)
    wrong = (broken & (isolated | stretches & (cliff | beyond))) | wild
    if not wrong.any() or wrong.all():
        return values
    known, level = _levels(place, values, ~wrong)
    apart, nearest = KDTree(places[known]).query(places[place[wrong]], [1, min(2, len(known))])
    share = apart[:, 0] / np.maximum(apart.sum(axis=1), 1e-300)
    better = values.copy()
    better[wrong] = level[nearest[:, 0]] + share * np.diff(level[nearest])[:, 0]
    return better


def _levels(place: np.ndarray, values: np.ndarray, good: Mask) -> tuple[np.ndarray, np.ndarray]:
    """The places that have good values, and the median of those at each."""
    known, index = np.unique(place[good], return_inverse=True)
    return known, group_median(values[good], index)


def _in_borehole(place: np.ndarray, values: np.ndarray, off: np.ndarray) -> Bool[np.ndarray, " n"]:
    """Whether a value has another at its place that is nearer to it than the ground is."""
    levels, index = distinct_rows(np.c_[place, values])
    step = np.where(np.diff(levels[:, 0]) == 0, np.diff(levels[:, 1]), np.inf)
    return np.minimum(np.r_[np.inf, step], np.r_[step, np.inf])[index] <= off / 2


def _nearest_traces(part: Positions) -> Mask:
    return part.distances <= np.percentile(part.distances, 5)


def _step_at_sources(part: Positions) -> float:
    """The height of the receivers' surface above the nearest source's; 0 if it may be slope."""
    near = _nearest_traces(part)
    step = float(np.median((part.surface[1] - part.surface[0])[near]))
    return step * (abs(step) > 0.02 * part.distances.max() + 0.3 * part.distances[near].max())


def _with_both_surfaces(part: Positions, warn: Warn) -> Positions:
    """Give sources that have no elevation at all that of the nearest receiver, or the reverse."""
    for k, end in enumerate(ENDS):
        ground = part.surface[1 - k]
        if (
            not part.surface[k].any()
            and (ground > part.depth[1 - k]).all()
            and _step_at_sources(part)
        ):
            places, place = distinct_rows(part.xy[1 - k])
            surface = part.surface.copy()
            surface[k] = group_median(ground, place)[KDTree(places).query(part.xy[k])[1]]
            warn(
                f"no {end} has an elevation, so each takes that of the nearest {ENDS[1 - k]}, "
                f"about {np.median(ground):.4g} m; if those are really depths, give their byte "
                "with --header-byte"
            )
            return replace(part, surface=surface)
    return part


def _at_datum(
    traces: Traces, part: Positions, use: Mask, options: ReadOptions, warn: Warn
) -> Positions:
    """Put the stations of records whose statics are applied on the datum of those statics.

    A datum static is t = ±(source height + receiver height - 2 datum) / replacement velocity. The
    headers' datum is believed if that gives a velocity of rock. Where they state none, it is the
    height at which the statics vanish. Statics that fit no datum are residual, and move nothing.
    """
    static = header_time(traces, "total_static")[use]
    static[is_null(traces.word("total_static")[use])] = 0
    record = traces.records()[use]
    shifted = (np.bincount(record, static != 0) > 0.1 * np.bincount(record))[record]
    if not shifted.any():
        if any(traces.word(f"{end}_static")[use].any() for end in ENDS):
            warn("the headers hold statics, but no total static as applied; they are not used")
        return part
    height = (part.surface - part.depth)[:, shifted]
    time, both = static[shifted], height.sum(axis=0)
    stated = np.stack([header_height(traces, options, f"{end}_datum")[use] for end in ENDS])
    stated = np.where(stated.any(axis=1, keepdims=True), stated, stated[::-1])
    for k, end in enumerate(ENDS):
        null = (stated[k] == 0) | is_null(traces.word(f"{end}_datum")[use])
        stated[k] = _interpolated(part, k, stated[k], null)
    datums = [stated[:, shifted]]
    if np.ptp(both) and np.ptp(time) and abs(np.corrcoef(both, time)[0, 1]) > 0.7:
        slope, intercept = np.polyfit(both - both.mean(), time, 1)
        fitted = np.full_like(height, (both.mean() - intercept / slope) / 2)
        datums.insert(int(stated.any()), fitted)

    evidence = f"statics of {1e3 * time.min():.4g} to {1e3 * time.max():.4g} ms are already applied"
    for datum in datums:
        above = both - datum.sum(axis=0)
        slowness = (time @ above) / max(above @ above, 1e-300)
        explained = slowness * (time @ above) > 0.5 * (time @ time)
        if explained and 1 / _FASTEST < abs(slowness) < 1 / _SLOWEST:
            surface, depth = part.surface.copy(), part.depth.copy()
            surface[:, shifted], depth[:, shifted] = datum, 0
            warn(
                f"{evidence}, so the stations are put on their datum, at an elevation of "
                f"{np.median(datum):.6g} m; --header-byte total_static=0 leaves them on the ground"
            )
            return replace(part, surface=surface, depth=depth)
    warn(
        f"{evidence}, and fit no datum, so the stations keep their elevations; if the statics "
        "hold a bulk shift, allow for it with --t0"
    )
    return part


def _check_heights(part: Positions, warn: Warn) -> None:
    """Warn of elevations that look missing, wrongly scaled, or like depths."""
    reach, height = part.distances.max(), part.surface - part.depth
    step, ground = np.median(np.abs(height[1] - height[0])), _step_at_sources(part)
    if step > reach:
        warn(
            f"sources and receivers typically differ by {step:.4g} m in height, more than the "
            f"largest offset of {reach:.4g} m; check --elevation-scalar"
        )
    elif ground and part.surface[1].max() > 0:
        warn(
            f"receivers lie {abs(ground):.4g} m {'above' if ground > 0 else 'below'} the surface "
            "at the nearest source; if elevations are missing or are really depths, correct them "
            "with --geometry or --header-byte"
        )
