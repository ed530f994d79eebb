"""Shot records to files."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxvel.errors import InputError
from jaxvel.io.atomic import atomic_write
from jaxvel.io.geometry.positions import Positions
from jaxvel.io.seismic.formats import npz
from jaxvel.io.seismic.segy.encoding import (
    LARGEST_SHORT,
    SEGY_SUFFIXES,
    SU_SUFFIX,
    decimal_factor,
    scalar_for,
    suffix_of,
    write_traces,
)
from jaxvel.io.seismic.traces import require_room
from jaxvel.io.text import shown
from jaxvel.model.horizontal import horizontal
from jaxvel.survey import Components, Survey
from jaxvel.survey.storage import take

_POSITION_ERROR = 1e-3  # of the largest offset: the most that rounding may move a station
_CODES = {"vertical_force": 1, "inline_force": 3}, (12, 14)  # of sources, and of geophones


def write_survey(
    path: str | Path, survey: Survey | Components, *, byte_order: str = "little"
) -> None:
    """Write the live traces in map coordinates and metres, atomically.

    The suffix chooses the format: .sgy or .segy, .su, or .npz. Only .npz holds every sample
    interval and position; the others refuse what their headers would distort. `byte_order` is
    that of SU: "big" suits Seismic Unix as it is built by default.
    """
    suffix = suffix_of(path, (*SEGY_SUFFIXES, SU_SUFFIX, ".npz"))
    codes: dict[str, Any] = {}
    each = [survey] if isinstance(survey, Survey) else survey.surveys
    if isinstance(survey, Components):
        forces = [code for key, code in _CODES[0].items() if getattr(survey, key)]
        codes = {"source_kind": np.repeat(forces, 2), "trace_kind": np.tile(_CODES[1], len(forces))}
    survey = each[0]
    shot, channel = np.nonzero(np.asarray(survey.live))
    if not len(shot) or np.iscomplexobj(survey.traces):
        raise InputError(
            f"the survey for {shown(path)} has no real, live traces; give one that has"
        )
    require_room(shown(path), len(each) * len(shot), survey.traces.shape[-1])
    samples = np.concatenate([take(v.traces, shot * v.live.shape[1] + channel) for v in each])
    codes = {key: np.repeat(values, len(shot)) for key, values in codes.items()}
    shot, channel = np.tile(shot, len(each)), np.tile(channel, len(each))
    stations = np.stack(
        [
            np.asarray(survey.source_station)[shot],
            np.asarray(survey.receiver_station)[shot, channel],
        ]
    )
    local = np.asarray(survey.stations, np.float64)[stations]
    positions = _on_map(local, survey)
    columns = {}
    for k, end in enumerate(("source", "receiver")):
        columns[f"{end}_x"], columns[f"{end}_y"] = positions.xy[k].T
        columns[f"{end}_elevation"] = positions.surface[k]
    columns["source_depth"] = positions.depth[0]
    for name, notes in ("uphole_time", survey.uphole_times), ("water_depth", survey.water_depths):
        if notes is not None:
            columns[f"source_{name}"] = np.nan_to_num(np.asarray(notes, float))[stations[0]]

    if suffix == ".npz":
        arrays = {"traces": samples, "dt": survey.dt, "t0": survey.t0, "version": npz.VERSION}
        with atomic_write(path) as temporary, open(temporary, "wb") as file:
            np.savez(file, **(arrays | columns | codes))  # type: ignore[arg-type]
        return

    noise = float(np.spacing(np.abs(np.asarray(survey.stations)).max()))
    headers = _length_words(columns, max(noise, 1e-9), positions.distances.max(), path)
    sign = np.where(local[1, :, 0] < local[0, :, 0], -1, 1) if local.shape[-1] == 2 else 1
    headers |= {"shot": shot + 1, "channel": channel + 1, "trace_kind": 1, **codes}
    headers["offset"] = sign * positions.distances
    interval, delay = survey.dt * 1e6, survey.t0 * 1e3
    if not 1 <= round(interval) <= LARGEST_SHORT or abs(interval / round(interval) - 1) > 1e-6:
        raise InputError(
            f"{shown(path)} cannot hold a sample interval of {survey.dt:g} s, only 1 to "
            f"{LARGEST_SHORT} whole microseconds; write .npz"
        )
    factor = 1 if suffix == SU_SUFFIX else decimal_factor(delay, largest=LARGEST_SHORT)
    if abs(round(delay * factor) / factor - delay) > 1e-6 * interval:
        raise InputError(
            f"{shown(path)} cannot hold a start time of {survey.t0:g} s in its header; write .npz"
        )
    headers |= {"delay": delay * factor, "time_scalar": scalar_for(factor) if factor > 1 else 0}
    if survey.uphole_times is not None:
        upholes = 1e3 * factor * columns["source_uphole_time"]
        headers["source_uphole_time"] = np.where(upholes <= LARGEST_SHORT, upholes, 0)
    write_traces(
        path,
        samples,
        interval=round(interval),
        headers=headers,
        binary={
            "traces_per_ensemble": min(survey.live.shape[1], LARGEST_SHORT),
            "sorting": 1,
            "units": 1,
        },
        text=[
            "SHOT RECORDS WRITTEN BY JAXVEL, FORMAT VERSION 1",
            "MAP COORDINATES IN METRES: SOURCE 73, 77; RECEIVER 81, 85; SCALAR 71",
            "ELEVATIONS: RECEIVER 41; SOURCE 45; SOURCE DEPTH 49; SCALAR 69",
        ],
        byte_order=byte_order,
    )


def _on_map(local: np.ndarray, survey: Survey) -> Positions:
    """Map positions from which reading finds the same datum.

    A survey does not know the surface above its sources. They count as buried below the datum
    if no station lies on it, and as on the surface otherwise.
    """
    frame, z = survey.frame, local[..., -1]
    xy = frame.to_map(horizontal(local))
    depth = np.stack([z[0] * (z.min() > 0), np.zeros_like(z[1])])
    return Positions(xy, frame.datum - z + depth, depth)


def _length_words(
    columns: dict[str, np.ndarray], noise: float, reach: float, path: str | Path
) -> dict[str, np.ndarray | float]:
    words: dict[str, np.ndarray | float] = {}
    for scalar, endings in ("coordinate", ("_x", "_y")), ("elevation", ("_elevation", "_depth")):
        group = {name: values for name, values in columns.items() if name.endswith(endings)}
        values = np.stack(list(group.values()))
        factor = decimal_factor(values, tolerance=noise)
        error = np.abs(np.round(values * factor) / factor - values).max()
        if error > max(_POSITION_ERROR * reach, noise):
            raise InputError(
                f"{shown(path)} would round positions by up to {error:.2g} m, beside offsets of "
                f"{reach:.2g} m; write .npz"
            )
        words |= {name: column * factor for name, column in group.items()}
        words[f"{scalar}_scalar"] = scalar_for(factor)
    return words
