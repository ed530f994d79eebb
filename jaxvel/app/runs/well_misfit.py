"""How well a model fits each well, whether the well was used or held out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxvel.app.config.wells import PlacedWell
from jaxvel.app.runs.layer_table import user_origin
from jaxvel.model import MacroModel, WellTimes
from jaxvel.model.layers import interval_sizes
from jaxvel.model.wells import interval_times
from jaxvel.survey import Frame


def well_rows(
    wells: Sequence[PlacedWell],
    model: MacroModel,
    layered: MacroModel,
    frame: Frame,
    period: float,
    maps: xr.Dataset | None,
) -> list[dict[str, Any]]:
    """Each well's misfits for the summary, as rms percentages of its own values.

    A log is compared in intervals of one `period`, s, down to the deepest boundary or the deepest
    ground that the appraisal's `maps` show as illuminated. Its error in depth is that of converting
    its times with the model. Ties count the layers of `layered`, which has no weathering.
    """
    rows = []
    for well in wells:
        place = {"x": well.data[0].x} | ({} if well.data[0].y is None else {"y": well.data[0].y})
        x = np.array([complex(*place.values()) if "y" in place else place["x"]]) - user_origin(
            model, frame
        )
        bottom = float(np.max(model.depths(x)))
        if maps is not None:
            column = maps.velocity_std.sel(place, method="nearest")
            bottom = max([bottom, *column.z.values[column.notnull().values]])
        thickness, time = (v[:, 0] for v in interval_sizes(layered, x))
        velocity: list[float] = []
        depth: list[float] = []
        for item in well.data:
            if isinstance(item, WellTimes):
                if (log := _down_to(item, bottom)) is not None:
                    log = log.blocked(period)
                    measured, steps = np.diff(log.times), np.diff(log.depths)
                    ratio = measured / np.asarray(interval_times(model, x[0], np.array(log.depths)))
                    velocity += list(ratio - 1)
                    depth += list(np.cumsum(steps * (ratio - 1)) / np.cumsum(steps))
            elif (k := item.layer - 1) < layered.layers:
                velocity += [thickness[k] / time[k] / item.velocity - 1] if item.velocity else []
                depth += [thickness[: k + 1].sum() / item.depth - 1] if item.depth else []
        misfits = {"velocity_misfit": _rms(velocity), "depth_misfit": _rms(depth)}
        rows.append({"name": well.name, **place, "held_out": well.held_out, **misfits})
    return rows


def _down_to(log: WellTimes, bottom: float) -> WellTimes | None:
    depths = np.unique(np.minimum(log.depths, bottom))
    if len(depths) < 2:
        return None
    times = np.interp(depths, log.depths, log.times)
    return WellTimes(x=log.x, y=log.y, depths=depths.tolist(), times=times.tolist())


def _rms(shares: list[float]) -> float | None:
    return float(100 * np.sqrt(np.mean(np.square(shares)))) if shares else None
