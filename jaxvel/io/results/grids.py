"""Velocity grids in SEG-Y, SU or NetCDF, from jaxvel or another program, as models."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray as xr
from jaxtyping import Float, Inexact

from jaxvel.errors import InputError
from jaxvel.io.geometry.positions import header_height, map_positions
from jaxvel.io.results.models import SavedModel
from jaxvel.io.seismic.files import open_traces, read_traces
from jaxvel.io.seismic.options import METRES_PER_UNIT, ReadOptions
from jaxvel.io.seismic.segy.encoding import SEGY_SUFFIXES, SU_SUFFIX, suffix_of
from jaxvel.io.text import shown
from jaxvel.model import MacroModel
from jaxvel.survey import Frame
from jaxvel.survey.memory import require_memory

_NETCDF = ".nc", ".nc4", ".cdf"
GRID_SUFFIXES = *SEGY_SUFFIXES, SU_SUFFIX, *_NETCDF
_UNITS = METRES_PER_UNIT | {"km": 1e3, "feet": 0.3048}
_UNITS |= {f"{k}{word}": v for k, v in (("", 1), ("kilo", 1e3)) for word in ("metre", "meter")}
_KILOMETRES = 20.0  # no velocity is below this in m/s, or above it in km/s
_FLATTEST = 200  # width over depth of a grid whose depth step is believed


@dataclass(frozen=True)
class GridModel(SavedModel):
    """A model from a grid, which need not say where on the map it lies.

    Attributes:
        on_map: If false, the file's x is a position on the line, as in layers.csv.
        has_datum: If false, the file does not say from which elevation its depths count.
        warnings: What had to be assumed.
    """

    on_map: bool = True
    has_datum: bool = True
    warnings: tuple[str, ...] = ()

    def frame_in(self, survey: Frame) -> Frame:
        """Its frame, with whatever the file leaves open taken from a survey's."""
        frame = self.frame if self.has_datum else replace(self.frame, datum=survey.datum)
        if self.on_map:
            return frame
        east, north = survey.to_map(frame.origin[0] - survey.line_origin).tolist()
        return Frame((east, north), survey.direction, frame.datum)


@dataclass(frozen=True)
class _Grid:
    """In metres. `x` is easting + i northing, or else a position on the line."""

    velocity: Float[np.ndarray, "x z"]
    x: Inexact[np.ndarray, " x"]
    z: Float[np.ndarray, " z"]
    datum: float | None
    warnings: tuple[str, ...] = ()


def read_velocity_grid(path: str | Path) -> GridModel:
    """Read a section of velocities in depth. See `MacroModel.from_grid` for the model."""
    name = shown(path)
    grid = (_netcdf if suffix_of(path, GRID_SUFFIXES) in _NETCDF else _traces)(Path(path), name)
    velocity, warnings, x = grid.velocity, grid.warnings, grid.x
    if not np.isfinite(x).all() or len(x) < 2 or x[0] == x[-1]:
        raise InputError(f"{name} has no two columns at different positions; give a section")
    if 0 < np.nanmax(velocity, initial=0) < _KILOMETRES:
        velocity, warnings = 1e3 * velocity, (*warnings, f"{name}: velocities are taken as km/s")
    on_map = bool(np.imag(x).any())
    order = slice(None, None, 1 if (x[-1].real, x[-1].imag) > (x[0].real, x[0].imag) else -1)
    x, velocity = x[order], velocity[order]
    heading = complex(x[-1] - x[0]) / abs(x[-1] - x[0])
    along = ((x - x[0]) / heading).real
    if not (np.diff(along) > 0).all():
        raise InputError(
            f"the columns of {name} do not advance along one line; give a section, with one "
            "trace for each position and no volume"
        )
    try:
        model = MacroModel.from_grid(velocity, along, grid.z)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    origin = float(x[0].real), float(x[0].imag)
    frame = Frame(origin, (heading.real, heading.imag), grid.datum or 0.0)
    return GridModel(model, frame, (), on_map, grid.datum is not None, warnings)


def _traces(path: Path, name: str) -> _Grid:
    traces = read_traces(path)
    su, text = traces.format.kind == "SU", traces.format.text_header
    # The two formats use bytes 181 to 196 differently.
    kind, ends = "float32" if su else "int32", ("source_x", "source_y", "receiver_x", "receiver_y")
    moved = ReadOptions(header_bytes={w: f"{181 + 4 * k}:{kind}" for k, w in enumerate(ends)})
    extra = open_traces(path, moved)
    d1, f1, d2, f2 = (float(np.nan_to_num(extra.word(word)[0])) * su for word in ends)

    interval = float(traces.word("dt")[0] or traces.word("file_dt")[0])
    if not (d1 > 0 or interval > 0):
        where = "d1" if su else "the sample interval, in millimetres"
        raise InputError(f"{name} has no depth step; set {where}")
    millimetres = (
        "LENGTHS ARE IN MILLIMETRES" in text or 0.99 < 1e6 * d1 / (interval or 1e-9) < 1.01
    )
    options = ReadOptions(units="mm" if millimetres else None)
    unit = METRES_PER_UNIT[options.units or traces.format.units or "m"]
    places = [*map_positions(traces, options).xy]
    places = places if su else [map_positions(extra, options).xy[0], *places]
    x = next((xy @ (1, 1j) for xy in places if np.ptp(xy, axis=0).any()), None)
    if x is None and d2:
        x = f2 + d2 * np.arange(len(traces.samples))
    if x is None:
        where = "sx, or d2 and f2" if su else "the CDP x at byte 181, or the source x at byte 73"
        raise InputError(f"{name} does not say where its traces lie; set {where}")

    velocity, warnings = np.asarray(traces.samples, float), []
    if traces.format.units == "ft":
        velocity = velocity * unit
        warnings.append(f"{name}: its lengths are in feet, so velocities are taken as ft/s")
    scalar = float(traces.word("time_scalar")[0]) or 1.0
    first = (
        f1 if d1 > 0 else unit * traces.word("delay")[0] * (scalar if scalar > 0 else -1 / scalar)
    )
    step, count = d1 if d1 > 0 else unit * interval / 1e3, velocity.shape[1]
    if d1 <= 0 and "BY JAXVEL" not in text and _FLATTEST * step * count < abs(x[-1] - x[0]):
        step *= 1e3
        warnings.append(f"{name}: its sample interval is taken as a depth step of {step:g} m")
    heights = header_height(traces, options, "source_elevation")
    stated = not np.ptp(heights) and (heights[0] or "BY JAXVEL" in text)
    datum = float(heights[0]) if stated else None
    return _Grid(velocity, x, first + step * np.arange(count), datum, tuple(warnings))


def _netcdf(path: Path, name: str) -> _Grid:
    try:
        with open(path, "rb") as file:
            engine = "scipy" if file.read(3) == b"CDF" else "h5netcdf"
        with xr.open_dataset(path, engine=engine, decode_times=False) as content:
            found = _velocity_in(content, name)
            require_memory(64 * found.size, what=f"the grid in {name}", cure="use a coarser one")
            grid = found.load()
    except InputError:
        raise
    except (OSError, ValueError, TypeError, LookupError) as error:
        cause = shown(error)[:80]
        raise InputError(f"cannot read {name} as NetCDF ({cause}); check the file") from None

    def metres(values: xr.DataArray) -> np.ndarray:
        stated = str(values.attrs.get("units", "m"))
        unit = stated.lower().replace("/", " ").split(" ")[0].removesuffix("s")
        if unit not in _UNITS or values.dtype.kind not in "iuf":
            raise InputError(
                f"{name} has {shown(values.name)} in {shown(stated)!r}; give velocities in m/s, "
                "against position and depth in metres"
            )
        return _UNITS[unit] * np.asarray(values, float)

    down = next((d for d in grid.dims if str(d).lower() in ("z", "depth", "elevation")), None)
    if down is None or any(dim not in grid.coords for dim in grid.dims):
        raise InputError(
            f"{name} does not say where its samples lie; give it a coordinate x, and one named "
            "z, depth or elevation"
        )
    grid = grid.transpose(..., down)
    mapped = all(key in grid.coords and grid[key].ndim == 1 for key in ("easting", "northing"))
    x = metres(grid.easting) + 1j * metres(grid.northing) if mapped else metres(grid[grid.dims[0]])
    z, datum = metres(grid[down]), grid.attrs.get("datum")
    if str(down).lower() == "elevation" or grid[down].attrs.get("positive") == "up":
        z, datum = z.max() - z, z.max()
    if not isinstance(datum, int | float | np.number | None) or not np.isfinite(datum or 0):
        datum = None  # such as the name of a geodetic datum
    order = np.argsort(z)
    return _Grid(metres(grid)[:, order], x, z[order], None if datum is None else float(datum))


def _velocity_in(content: xr.Dataset, name: str) -> xr.DataArray:
    grids = {str(key): v for key, v in content.data_vars.items() if v.ndim >= 2}
    named = [v for key, v in grids.items() if key.lower() in ("velocity", "vel", "vp", "v")]
    if len(choices := named or list(grids.values())) != 1:
        held = shown(", ".join(grids)) or "no grid"
        raise InputError(f"{name} holds {held}; give a file with one grid named velocity")
    if (grid := choices[0].squeeze(drop=True)).ndim > 2:
        raise InputError(f"{name} is a volume, and grids serve only lines; give a model.json")
    if grid.ndim < 2:
        raise InputError(f"{name} holds a single profile; give two or more columns and rows")
    return grid
