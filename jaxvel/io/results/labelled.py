"""Gathers and panels as labelled xarray data."""

from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import ArrayLike, Float

from jaxvel.errors import InputError
from jaxvel.redatuming import CdpGathers, FocusPanel
from jaxvel.survey import Frame


def to_xarray(result: CdpGathers | FocusPanel, frame: Frame) -> xr.DataArray:
    """Label CDP gathers as (point, shot, lag), or a focus panel as (point, lag).

    Each point has `x` as in layers.csv, depth `z`, `easting`, `northing` and `elevation`, and `y`
    in 3-D. Each shot has the same with the prefix `source_`. `frame` is the survey's.
    """
    if not isinstance(result, CdpGathers | FocusPanel):
        raise InputError(f"cannot label a {type(result).__name__}; give CdpGathers or a FocusPanel")
    coords = _positions(result.points, frame, "point", "")
    coords["lag"] = "lag", np.asarray(result.lags, float), {"units": "s"}
    attrs = {"datum": frame.datum}
    if isinstance(result, FocusPanel):
        values = np.asarray(result.envelope)
        return xr.DataArray(values, coords, ("point", "lag"), "focus_panel", attrs)
    coords |= _positions(result.sources, frame, "shot", "source_")
    values = np.asarray(result.traces)
    return xr.DataArray(values, coords, ("point", "shot", "lag"), "cdp_gathers", attrs)


def _positions(
    points: Float[ArrayLike, "point dim"], frame: Frame, dim: str, prefix: str
) -> dict[str, Any]:
    local = np.asarray(points, float)
    x, z = local[:, 0], local[:, -1]
    values, on_map = {"x": x + frame.line_origin}, frame.to_map(x)
    if local.shape[1] == 3:
        on_map += local[:, 1:2] * (-frame.direction[1], frame.direction[0])
        values["y"] = on_map[:, 1] if frame.along_x else local[:, 1]
    values |= {"z": z, "easting": on_map[:, 0], "northing": on_map[:, 1]}
    values["elevation"] = frame.datum - z
    return {prefix + name: (dim, v, {"units": "m"}) for name, v in values.items()}
