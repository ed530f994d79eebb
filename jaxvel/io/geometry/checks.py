"""From what the headers state to positions that can be used, or to a refusal."""

import numpy as np
from scipy.spatial import KDTree

from jaxvel.errors import InputError
from jaxvel.io.geometry.heights import settle_heights
from jaxvel.io.geometry.positions import (
    ENDS,
    SLOWEST_WAVE,
    Mask,
    Positions,
    Warn,
    coordinates_given,
    header_scalar,
    map_positions,
    stated_offsets,
    unit_lengths,
)
from jaxvel.io.geometry.streamer import receivers_from_offsets
from jaxvel.io.seismic.options import ReadOptions
from jaxvel.io.seismic.timing import STANDARD_SCALARS, scaled
from jaxvel.io.seismic.traces import STRAY_SHARE, Traces, is_null
from jaxvel.survey.records import distinct_rows

_GIVE_POSITIONS = "give positions with --geometry TABLE.csv or --header-byte source_x=BYTE"


def locate(
    traces: Traces, live: Mask, dt: float, options: ReadOptions, warn: Warn
) -> tuple[Positions, Mask]:
    """The positions, and the live traces that have a sound one.

    Raises:
        InputError: If the geometry is absent or contradicts itself.
    """
    name, positions = traces.name, map_positions(traces, options, live, dt, warn)
    positions = receivers_from_offsets(traces, positions, live, options, warn)
    use = live & positions.known
    if not coordinates_given(traces):
        use &= ~_left_blank(traces, positions, use, options)
    if use.sum() < live.sum() / 2:
        raise InputError(
            f"{(live & ~use).sum()} of the {live.sum()} live traces of {name} have no position, "
            "or one that is not finite; give each a row in the table of --geometry"
        )
    _check_present(traces, positions.take(use), use, options)
    distance = positions.distances
    agrees = _compare_offsets(traces, distance, use, options, warn)
    if distance[use].max() < SLOWEST_WAVE * dt:
        raise InputError(
            f"the largest offset in {name} is {distance[use].max():.3g} m, which any wave crosses "
            f"within one sample of {dt:g} s; check --coordinate-scalar, --units and --dt"
        )
    far = distance > 20 * np.percentile(distance[use & (distance > 0)], 100 * (1 - STRAY_SHARE))
    keep = use & agrees & ~far
    if (stray := live & ~keep).any():
        warn(
            f"masked {stray.sum()} trace(s) whose position is missing, far from the rest or at "
            f"odds with the offset word; the first is trace {stray.argmax() + 1}"
        )
    return settle_heights(traces, positions, keep, options, warn), keep


def _left_blank(traces: Traces, positions: Positions, use: Mask, options: ReadOptions) -> Mask:
    """The traces, such as time breaks, with a zero or a null code in place of a coordinate.

    A station may truly stand at the origin. It does not if the offset word says otherwise, if it
    is far from all others, if the rest of its record has the source elsewhere, or if its channel
    has no number or shares that place with another.
    """
    words = np.array([[traces.word(f"{end}_{k}") for k in "xy"] for end in ENDS]).swapaxes(1, 2)
    empty = (positions.xy == 0) | is_null(words)
    if not use.any():
        return use
    blank = (empty & ~empty[:, use].all(axis=(0, 1))).any(axis=-1) & use
    placed = use & ~blank.any(axis=0)
    if not placed.any() or not blank.any():
        return np.zeros_like(use)

    distance, offset = positions.distances, np.abs(stated_offsets(traces, options))
    reach, slack = np.percentile(distance[placed], 95), 2 * unit_lengths(traces, options)
    confirmed = np.abs(distance - offset) <= slack + 0.05 * (offset + reach)
    stated = placed & (offset != 0)
    trusted = stated.sum() > placed.sum() / 2 and confirmed[stated].mean() > 0.5
    stations = KDTree(distinct_rows(positions.xy[:, placed].reshape(-1, 2))[0])
    far = np.zeros_like(blank)
    far[blank] = stations.query(positions.xy[blank])[0] > 3 * reach
    record = distinct_rows(np.c_[traces.word("file"), traces.word("shot")])[1]
    shots = len(distinct_rows(positions.xy[0, placed])[0])
    records = len(np.unique(record[placed]))
    numbered = records >= shots and (records > 1 or traces.word("shot").any())
    moved = np.bincount(record, use & ~blank[0]) > np.bincount(record, blank[0])
    astray = blank.all(axis=0) & moved[record] & numbered
    channel, nowhere = traces.word("channel"), use & empty[1].all(axis=-1)
    astray |= nowhere & (channel < 1) & (channel[placed].min() >= 1)
    astray |= nowhere & (np.bincount(record, nowhere)[record] > 1) & numbered
    return use & ~placed & (far.any(axis=0) | astray | (trusted & ~confirmed))


def _check_present(traces: Traces, positions: Positions, use: Mask, options: ReadOptions) -> None:
    name, (sources, receivers) = traces.name, positions.xy
    offsets = np.unique(traces.word("offset")[use])
    if not positions.xy.any():
        also = ", only offsets" if len(offsets) > 1 else ", as in stacked data"
        raise InputError(
            f"{name} has no shot geometry: it has no source or receiver coordinates{also}; if "
            f"these are shot records, {_GIVE_POSITIONS}"
        )
    if not positions.distances.any():
        raise InputError(
            f"{name} has no shot geometry: every source lies at its receiver, as in stacked or "
            "zero-offset data; give shot records with a range of offsets"
        )
    if coordinates_given(traces):
        return
    if not receivers.any():
        also = " and no range of offsets, as in stacked data" if len(offsets) == 1 else ""
        raise InputError(
            f"{name} has no shot geometry: it has no receiver coordinates{also}; if these are "
            "shot records, give positions with --geometry TABLE.csv or --header-byte "
            "receiver_x=BYTE"
        )
    records = len(np.unique(traces.word("shot")[use]))
    stated = traces.format.kind == "SEG-2" or options.geometry  # blows at x = 0 are usual there
    if not sources.any() and records > 1 and not offsets.any() and not stated:
        raise InputError(f"{name} has {records} shots but no source coordinates; {_GIVE_POSITIONS}")
    if len(sources) == 1:
        raise InputError(f"{name} holds a single live trace; give shot records")
    odd = use & ~np.isin(np.abs(traces.word("coordinate_scalar")), STANDARD_SCALARS)
    if odd.any() and options.coordinate_scalar is None and not offsets.any():
        raise InputError(
            f"{name} has a coordinate scalar of {traces.word('coordinate_scalar')[odd][0]:g}, "
            "which is no power of ten, and no offsets to confirm it; give --coordinate-scalar"
        )


def _compare_offsets(
    traces: Traces, distance: np.ndarray, use: Mask, options: ReadOptions, warn: Warn
) -> Mask:
    """Whether each trace's offset word, if it has one, agrees with its coordinates.

    The tolerance allows for rounding, and for nominal offsets beside surveyed positions.
    """
    offset = np.abs(stated_offsets(traces, options))
    stated = use & (offset != 0) & np.isfinite(offset)
    if not stated.any():
        return use
    unit = unit_lengths(traces, options)
    rounding = unit * (1 + 1.5 * scaled(np.ones(1), header_scalar(traces, options, "coordinate")))
    rounding = np.minimum(rounding, 2.5 * unit + 0.2 * offset)
    tolerance = rounding + 0.05 * (offset + np.median(offset[stated]))
    wrong = stated & (np.abs(distance - offset) > tolerance)
    if wrong.sum() <= STRAY_SHARE * stated.sum():
        good = stated & ~wrong
        excess = (distance - offset)[good].mean()
        if abs(excess) > rounding[good].mean() + 0.01 * offset[good].mean():
            warn(
                f"distances between coordinates differ from the offset word by "
                f"{excess / offset[good].mean():+.1%} on average, and velocities scale with them; "
                "the coordinates are used"
            )
        return use if coordinates_given(traces) else ~wrong

    worst = np.flatnonzero(wrong)[offset[wrong].argmax()]
    evidence = (
        f"coordinates and offsets disagree in {wrong.sum()} of {stated.sum()} traces of "
        f"{traces.name}: trace {worst + 1} has {distance[worst]:.6g} m between source and "
        f"receiver but an offset of {offset[worst]:.6g} m"
    )
    if options.coordinate_scalar is not None or coordinates_given(traces):
        warn(f"{evidence}; the coordinates are used, as asked")
        return use
    raw = np.hypot(*(traces.word(f"receiver_{k}") - traces.word(f"source_{k}") for k in "xy"))
    cure = "give the right scalar with --coordinate-scalar"
    for scalar in (1, *(sign * size for size in STANDARD_SCALARS[2:] for sign in (-1, 1))):
        misfit = np.abs(scaled(raw, scalar) * unit - offset) > tolerance
        if misfit[stated].mean() <= STRAY_SHARE:
            cure = f"--coordinate-scalar {scalar} makes them agree"
            break
    raise InputError(
        f"{evidence}; {cure}, or --header-byte offset=0 ignores the offsets if they are wrong"
    )
