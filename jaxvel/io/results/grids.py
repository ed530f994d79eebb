"""Grids and tables of velocity, from jaxvel or another program, as models."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from jaxvel.errors import InputError
from jaxvel.io.results.models import SavedModel
from jaxvel.io.seismic.segy.encoding import SEGY_SUFFIXES, SU_SUFFIX
from jaxvel.io.seismic.traces import is_null
from jaxvel.io.text import shown, text_start
from jaxvel.io.units import KILOMETRES_BELOW, si_factor
from jaxvel.io.velocities.functions import (
    Functions,
    between_functions,
    dix_velocities,
    in_depth,
    on_one_axis,
)
from jaxvel.io.velocities.options import GridOptions
from jaxvel.io.velocities.picked import PlaceCdps, read_functions
from jaxvel.io.velocities.sampled import read_bare_grid, read_netcdf_grid, read_segy_grid
from jaxvel.model import MacroModel
from jaxvel.survey import Frame

_NETCDF = ".nc", ".nc4", ".cdf"
_BEYOND_LIGHT = 1e9  # m/s or ft/s; larger values, such as 1e30, mean "unknown"
_WIDEST_RANGE = 1000  # fastest over slowest; from loose soil to beryllium it is 130
_FARTHEST = 1e9  # m or s; no position, depth or time is larger


@dataclass(frozen=True)
class GridModel(SavedModel):
    """A model from a grid, which need not say where on the map it lies.

    Attributes:
        on_map: If false, the file's x is a position on the line, as in layers.csv.
        has_datum: If false, the file does not say from which elevation its depths count.
        warnings: What had to be assumed.
        sparse: Whether it comes from a few functions, which are meant to hold beyond their ends.
        placed: If false, it is one function that holds along any line.
    """

    on_map: bool = True
    has_datum: bool = True
    warnings: tuple[str, ...] = ()
    sparse: bool = False
    placed: bool = True

    def frame_in(self, survey: Frame) -> Frame:
        """Its frame, with whatever the file leaves open taken from a survey's."""
        frame = self.frame if self.has_datum else replace(self.frame, datum=survey.datum)
        if not self.placed:
            return replace(survey, datum=frame.datum)
        if self.on_map:
            return frame
        east, north = survey.to_map(frame.origin[0] - survey.line_origin).tolist()
        return Frame((east, north), survey.direction, frame.datum)


def read_velocity_grid(path: str | Path, options: GridOptions | None = None) -> GridModel:
    """Read velocities in depth or in time: SEG-Y, SU, NetCDF, bare floats, a table or sunmo's.

    Those in time go to depth along vertical rays. See `MacroModel.from_grid` for the model.
    """
    return read_velocities(Path(path), options or GridOptions(), None)


def is_model_json(path: Path) -> bool:
    """Whether a file is meant as a model.json, damaged or not."""
    return path.suffix.lower() == ".json" or bool(re.match(r"\s*\{", text_start(path) or ""))


def read_velocities(path: Path, options: GridOptions, place_cdps: PlaceCdps | None) -> GridModel:
    """As `read_velocity_grid`, where `place_cdps` may give the positions of CDP numbers."""
    doubts: list[str] = []
    suffix = path.suffix.lower()
    if suffix in _NETCDF:
        held = read_netcdf_grid(path, options)
    elif suffix in (*SEGY_SUFFIXES, SU_SUFFIX):
        held = read_segy_grid(path, options, doubts.append)
    elif text_start(path) is None:
        held = read_bare_grid(path, options)
    else:
        held = read_functions(path, options, place_cdps, doubts.append)
    name = shown(path)
    held = _in_si(held, options, name, doubts.append)
    z, along, velocity, frame = _depth_grid(held, name, doubts.append)
    try:
        model = MacroModel.from_grid(velocity, along, z)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    on_map, placed = held.x is not None and bool(np.imag(held.x).any()), held.x is not None
    stated = held.datum is not None
    return GridModel(model, frame, (), on_map, stated, tuple(doubts), held.sparse, placed)


def _in_si(
    held: Functions, options: GridOptions, name: str, warn: Callable[[str], None]
) -> Functions:
    """With the user's options applied, velocities in m/s, and NaN for null values."""
    kind = options.kind or held.kind or (None if held.in_time else "interval")
    if kind is None:
        raise InputError(
            f"{name} holds velocities in time, and does not say of which kind; give "
            "--grid kind=rms or --grid kind=interval"
        )
    if kind == "rms" and not held.in_time:
        raise InputError(
            f"{name} holds rms velocities against depth; give them against two-way time or, if "
            "they are interval velocities, give --grid kind=interval"
        )
    if not all(
        (np.abs(v) < _FARTHEST).all()
        for v in (*held.down, np.ravel(0 if held.x is None else held.x))
    ):
        raise InputError(f"{name} has a position, depth or time that is no number; check its axes")
    nulls = [(np.abs(v) >= _BEYOND_LIGHT) | ((v < 0) & is_null(v)) for v in held.velocity]
    if count := sum(int(null.sum()) for null in nulls):
        warn(f"{name}: {count:,} null values take the velocity next to them")
    columns = [np.where(null, np.nan, v) for null, v in zip(nulls, held.velocity, strict=True)]
    if any((column < 0).any() for column in columns):
        raise InputError(f"{name} has negative values; give velocities")
    unit = si_factor(options.units, "velocity") if options.units else held.unit
    largest = max(np.nanmax(column, initial=0) for column in columns)
    if unit is None and 0 < largest < KILOMETRES_BELOW:
        unit = 1e3
        warn(f"{name}: velocities are taken as km/s")
    elif not largest * (unit or 1) >= KILOMETRES_BELOW:
        raise InputError(
            f"{name} reaches only {largest * (unit or 1):g} m/s; give --grid units=km/s, or "
            "another file"
        )
    filled = [k for k, column in enumerate(columns) if (column > 0).any()]
    if (least := min(columns[k][columns[k] > 0].min() for k in filled)) < largest / _WIDEST_RANGE:
        raise InputError(
            f"{name} has values from {least:.3g} to {largest:.3g}, which are not all velocities; "
            "check the file, and mark unknown values with 0 or -999.25"
        )
    return replace(
        held,
        x=None if held.x is None else held.x[filled],
        down=[held.down[k] for k in filled],
        velocity=[(unit or 1) * columns[k] for k in filled],
        kind=kind,
        datum=held.datum if options.datum is None else options.datum,
    )


def _depth_grid(
    held: Functions, name: str, warn: Callable[[str], None]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Frame]:
    """Depths, distances along the line, interval velocities there, and where that line lies."""
    x, rows = (
        (np.arange(2.0), np.zeros(2, int)) if held.x is None else (held.x, np.arange(len(held.x)))
    )
    if held.sparse:  # whose functions may come in any order
        far = x[np.abs(x - x[0]).argmax()]
        order = np.argsort(np.abs(x - far))
        x, rows = x[order], rows[order]
    if len(x) < 2 or x[0] == x[-1]:
        raise InputError(f"{name} has no two columns at different positions; give a section")
    if (x[-1].real, x[-1].imag) < (x[0].real, x[0].imag):
        x, rows = x[::-1], rows[::-1]
    heading = complex(x[-1] - x[0]) / abs(x[-1] - x[0])
    along = ((x - x[0]) / heading).real
    if not (np.diff(along) > 0).all():
        raise InputError(
            f"the columns of {name} do not advance along one line; give a section, with one "
            "trace for each position and no volume"
        )
    down, columns = ([values[int(k)] for k in rows] for values in (held.down, held.velocity))
    if held.in_time:
        times = [time[column > 0] for time, column in zip(down, columns, strict=True)]
        z, velocity = dix_velocities(times, [v[v > 0] for v in columns], str(held.kind), name, warn)
    else:
        z, velocity = on_one_axis(down, columns) if held.sparse else (down[0], np.array(columns))
    if held.sparse:
        along, velocity = between_functions(along, velocity)
    if held.in_time:
        z, velocity = in_depth(z, velocity)
    origin = float(x[0].real), float(x[0].imag)
    return z, along, velocity, Frame(origin, (heading.real, heading.imag), held.datum or 0.0)
