"""Receivers that the headers place only by their offset, as in many marine files."""

from dataclasses import replace

import numpy as np

from jaxvel.errors import InputError
from jaxvel.io.geometry.positions import Mask, Positions, Warn, stated_offsets
from jaxvel.io.geometry.projection import best_axis
from jaxvel.io.seismic.options import ReadOptions
from jaxvel.io.seismic.traces import Traces, group_median
from jaxvel.survey.records import distinct_rows


def receivers_from_offsets(
    traces: Traces, positions: Positions, live: Mask, options: ReadOptions, warn: Warn
) -> Positions:
    """Lay receivers along the sources' track, if each shot has one place for all its offsets.

    That place may be zero, the source or the ship. As SEG-Y has it, a negative offset points
    against the direction of shooting. Offsets of one sign trail, whichever it is. A trace with no
    offset gets no position.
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
    numbers = traces.word("shot")[use]
    fired = group_median(numbers if np.ptp(numbers) else np.flatnonzero(use).astype(float), shot)
    along = ((sources - centre) @ axis)[np.argsort(fired, kind="stable")]
    heading = axis if np.median(np.diff(along)) >= 0 else -axis
    one_sided = abs(np.sign(offsets[use]).mean()) > 0.95
    ahead = offsets * (-np.sign(np.median(offsets[use])) if one_sided else 1)
    receivers = positions.xy[0] + np.where(offsets != 0, ahead, np.nan)[:, None] * heading
    warn(
        "the receivers have no coordinates of their own, so they are put on the line of the "
        f"sources at their offsets, {'behind the source' if one_sided else 'positive ahead of it'} "
        f"as it moves toward azimuth {np.degrees(np.arctan2(*heading)) % 360:.0f}; if that is "
        "wrong, give positions with --geometry TABLE.csv"
    )
    return replace(positions, xy=np.stack([positions.xy[0], receivers]))
