"""Receivers that the headers place only by their offset, as in many marine files."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jaxvel.errors import InputError
from jaxvel.io.geometry.positions import Mask, Positions, Warn, stated_offsets
from jaxvel.io.geometry.projection import best_axis
from jaxvel.io.seismic.options import ReadOptions
from jaxvel.io.seismic.traces import Traces, group_median
from jaxvel.survey.records import distinct_rows

_ONE_SIDED = 0.95  # mean sign of the offsets of a spread that lies to one side of its source
_STEPS = 5  # between shots, of which most must run one way to give a heading
_ORDERLY = 0.9  # share of the steps that follow their heading, if the shots are in firing order


def receivers_from_offsets(
    traces: Traces, positions: Positions, live: Mask, options: ReadOptions, warn: Warn
) -> Positions:
    """Lay receivers along the sources' track, if each shot has one place for all its offsets.

    That place may be zero, the source or the ship. As SEG-Y has it, a negative offset points
    against the direction of shooting. Offsets of one sign trail, whichever it is, also after the
    boat has turned. A trace with no offset gets no position.
    """
    offsets = stated_offsets(traces, options)
    use = live & positions.known & (offsets != 0) & np.isfinite(offsets)
    if not use.any() or "given_receiver_x" in traces.headers:
        return positions
    sources, shot = distinct_rows(positions.xy[0, use])

    def distinct(values: np.ndarray) -> int:
        return len(distinct_rows(np.c_[shot, values[use]])[0])

    count = len(sources)
    if count < 2 or distinct(positions.xy[1]) > count or distinct(offsets) < 2 * count:
        return positions
    cdp = traces.word("cdp")
    if np.ptp(cdp[use]) and distinct(cdp) == count < distinct(traces.word("shot")):
        raise InputError(
            f"{traces.name} has one position for each CDP, and none for its sources and receivers; "
            "give them with --geometry TABLE.csv or --header-byte source_x=BYTE"
        )

    # The origin may be a missing position, which must not turn the axis.
    track = sources[sources.any(axis=1)] if count > 2 else sources
    centre = track.mean(axis=0)
    axis = best_axis(track - centre)
    if np.std((track - centre) @ [-axis[1], axis[0]]) > np.abs(offsets[use]).max() / 4:
        raise InputError(
            f"{traces.name} has offsets but no receiver coordinates, and its sources are on no "
            "straight line; split it into lines, or give positions with --geometry TABLE.csv"
        )
    numbers, along = traces.word("shot")[use], (positions.xy[0, use] - centre) @ axis
    record = distinct_rows(np.c_[numbers, shot])[1]
    fired = group_median(numbers if np.ptp(numbers) else np.flatnonzero(use).astype(float), record)
    order = np.argsort(fired, kind="stable")
    steps = np.diff(group_median(along, record)[order])
    sense = np.full(len(offsets), 1.0 if np.median(steps) >= 0 else -1.0)
    heading, senses = sense[0] * axis, _senses(steps)
    sides = np.bincount(record, np.sign(offsets[use])) / np.bincount(record)
    turns = senses is not None and np.ptp(senses) > 0 and np.abs(sides).mean() > _ONE_SIDED
    one_sided = abs(np.sign(offsets[use]).mean()) > _ONE_SIDED
    ahead = offsets * (-np.sign(np.median(offsets[use])) if one_sided else 1)
    where = "behind the source" if one_sided or turns else "positive ahead of it"
    course = f"toward azimuth {np.degrees(np.arctan2(*heading)) % 360:.0f}"
    if turns and senses is not None:
        sense[use], ahead = senses[np.argsort(order)][record], -np.abs(offsets)
        course += f" and back, with {np.count_nonzero(np.diff(senses))} turn(s)"
    receivers = positions.xy[0] + np.where(offsets != 0, sense * ahead, np.nan)[:, None] * axis
    warn(
        "the receivers have no coordinates of their own, so they are put on the line of the "
        f"sources at their offsets, {where} as it moves {course}; if that is wrong, give positions "
        "with --geometry TABLE.csv"
    )
    return replace(positions, xy=np.stack([positions.xy[0], receivers]))


def _senses(steps: Float[np.ndarray, " shot-1"]) -> Float[np.ndarray, " shot"] | None:
    """Whether the boat runs along the axis (1) or against it (-1); None if the order is unclear.

    Of the steps before and after a shot, the one nearer to the usual length gives its heading,
    since a step between two passes may be of any length.
    """
    moved = np.flatnonzero(steps)
    if len(moved) < _STEPS:
        return None
    usual = ndimage.median_filter(np.sign(steps[moved]), _STEPS, mode="mirror")
    if np.mean(usual == np.sign(steps[moved])) < _ORDERLY:
        return None
    usual = usual[np.minimum(np.searchsorted(moved, np.arange(len(steps))), len(moved) - 1)]
    oddness = np.pad(np.abs(np.abs(steps) - np.median(np.abs(steps))), 1, constant_values=np.inf)
    usual = np.pad(usual, 1, mode="edge")
    return np.where(oddness[:-1] <= oddness[1:], usual[:-1], usual[1:])
