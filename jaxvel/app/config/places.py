"""Positions that users give for picks and wells, checked against the survey."""

import numpy as np
from jaxtyping import Float

from jaxvel.errors import InputError
from jaxvel.survey import Survey
from jaxvel.survey.blocks import host_offsets

_BESIDE = 0.5  # of the largest offset; ground further from the stations is not in the records


def on_survey(
    x: Float[np.ndarray, " point"], y: Float[np.ndarray, " point"] | None, survey: Survey, what: str
) -> tuple[Float[np.ndarray, " point"], Float[np.ndarray, " point"] | None, float]:
    """x and y as in layers.csv, and how far the points lie to the side of a line, m.

    On a line, points with a y other than 0 are on the map, and are projected on the line. Some
    may lie beyond the survey's ends, but not all.
    """
    stations, frame = np.asarray(survey.stations, float), survey.frame
    areal = stations.shape[1] == 3
    if areal and y is None:
        raise InputError(f"{what} does not fit an area: the survey is 3-D; give y too")
    if y is not None and (areal or (y.any() and (frame.origin[1] or not frame.along_x))):
        local = frame.to_local(x, y)
    else:
        local = x - frame.line_origin + 0j
    parts = local.real, local.imag
    gaps = [
        np.maximum(np.maximum(at.min() - v, v - at.max()), 0)
        for at, v in zip(stations.T[:-1], parts, strict=False)
    ]
    beyond, aside = (
        float(np.linalg.norm(gaps, axis=0).min()),
        0.0 if areal else float(np.abs(local.imag).max()),
    )
    if max(beyond, aside) > _BESIDE * host_offsets(survey)[np.asarray(survey.live)].max():
        ends = stations[:, 0].min() + frame.line_origin, stations[:, 0].max() + frame.line_origin
        raise InputError(
            f"{what} lies {np.hypot(beyond, aside):,.0f} m off the survey; give x as in "
            f"layers.csv, from {ends[0]:.8g} to {ends[1]:.8g} m, or easting and northing as x "
            "and y"
        )
    return (x, y, 0.0) if areal else (local.real + frame.line_origin, None, aside)
