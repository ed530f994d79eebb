"""Grids of velocity in SEG-Y, SU, NetCDF or bare floats."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar

import numpy as np
import xarray as xr

from jaxvel.errors import InputError
from jaxvel.io.geometry.positions import header_height, map_positions
from jaxvel.io.seismic.files import open_traces, read_traces
from jaxvel.io.seismic.options import METRES_PER_UNIT, ReadOptions
from jaxvel.io.seismic.timing import scaled
from jaxvel.io.text import shown, unreadable
from jaxvel.io.units import FOOT, Quantity, si_factor
from jaxvel.io.velocities.functions import Functions
from jaxvel.io.velocities.options import GridOptions, refuse_options
from jaxvel.survey.memory import require_memory

_Warn = Callable[[str], None]
_Meaning = TypeVar("_Meaning")
_FLATTEST = 200  # width over depth of a grid whose depth step is believed
_TIME_STEPS = 500, 1000, 2000, 4000, 8000  # µs: the usual sample intervals of sections in time
_BYTES_A_POINT = 64  # between the file and the model
_DOWN = "z", "depth", "elevation", "time", "twt", "t"
_NAMES = "velocity", "vel", "vp", "v", "vrms", "vint"
# What a text header may say, from the most explicit words to the least.
_DOMAINS = (
    {
        "time": r"DOMAIN\W+(TWO.WAY )?(TIME|TWT)|(TIME|TWT)\W{1,3}DOMAIN"
        r"|TIME \w+ WRITTEN BY JAXVEL",
        "depth": r"DOMAIN\W+DEPTH|DEPTH\W{1,3}DOMAIN|DEPTH \w+ WRITTEN BY JAXVEL",
    },
    {
        "time": r"\bTWT|TWO.WAY|\b(IN|TO|VS\.?) TIME\b|PSTM|TIME (SECTION|MIGRAT|VELOCIT)",
        "depth": r"\bTVD|\b(IN|TO|VS\.?) DEPTH\b|PSDM|DEPTH (SECTION|MIGRAT|VELOCIT|STEP|INTERVAL)",
    },
)
_KINDS = {"rms": r"\bV?RMS\b|STACKING.VEL|NMO.VEL|\bVNMO", "interval": r"INTERVAL.VEL|\bVINT\b"}
_UNITS = {
    FOOT: r"\b(FT?|FEET)(/| PER )S(EC|ECOND)?\b",
    1e3: r"\bKM/S(EC)?\b",
    1.0: r"\b(M|MET(RE|ER)S)(/| PER )S(EC|ECOND)?\b",
}


def _said(patterns: Mapping[_Meaning, str], text: str) -> list[_Meaning]:
    words = text.upper().replace("_", " ")
    return [meaning for meaning, pattern in patterns.items() if re.search(pattern, words)]


def _only(meanings: list[_Meaning]) -> _Meaning | None:
    return meanings[0] if len(meanings) == 1 else None


def _columns(options: GridOptions, count: int) -> np.ndarray | None:
    return None if options.dx is None else (options.x0 or 0.0) + options.dx * np.arange(count)


def _is_in_time(text: str, options: GridOptions, name: str) -> bool:
    if options.dt or options.dz or options.kind == "rms":
        return options.dz is None
    domains = next(filter(None, (_said(patterns, text) for patterns in _DOMAINS)), [])
    if len(domains) > 1:
        raise InputError(
            f"the text header of {name} speaks of both time and depth; give its step, as "
            "--grid dz=M or --grid dt=SECONDS"
        )
    return domains == ["time"] if domains else _said(_KINDS, text) == ["rms"]


def read_segy_grid(path: Path, options: GridOptions, warn: _Warn) -> Functions:
    """A section in SEG-Y or SU. It is in depth, unless its text header or `options` say time."""
    name, traces = shown(path), read_traces(path)
    refuse_options(options, "nz fastest", f"{name} states its own shape")
    su, text = traces.format.kind == "SU", traces.format.text_header
    # The two formats use bytes 181 to 196 differently.
    kind, ends = "float32" if su else "int32", ("source_x", "source_y", "receiver_x", "receiver_y")
    moved = ReadOptions(header_bytes={w: f"{181 + 4 * k}:{kind}" for k, w in enumerate(ends)})
    extra = open_traces(path, moved)
    d1, f1, d2, f2 = (float(np.nan_to_num(extra.word(word)[0])) * su for word in ends)

    interval, given = (
        float(traces.word("dt")[0] or traces.word("file_dt")[0]),
        options.dz or options.dt,
    )
    if not (d1 > 0 or interval > 0 or given):
        where = "d1" if su else "the sample interval, in millimetres"
        raise InputError(f"{name} has no depth step; set {where}, or give --grid dz=M")
    in_time = _is_in_time(text, options, name)
    millimetres = "LENGTHS ARE IN MILLIMETRES" in text or (
        not in_time and 0.99 < 1e6 * d1 / (interval or 1e-9) < 1.01
    )
    reading = ReadOptions(units="mm" if millimetres else None)
    unit = METRES_PER_UNIT[reading.units or traces.format.units or "m"]
    places = [*map_positions(traces, reading).xy]
    places = places if su else [map_positions(extra, reading).xy[0], *places]
    count, length = traces.samples.shape
    x = _columns(options, count)
    if x is None:
        x = next((xy @ (1, 1j) for xy in places if np.ptp(xy, axis=0).any()), None)
    if x is None and d2:
        x = f2 + d2 * np.arange(count)
    if x is None:
        where = "sx, or d2 and f2" if su else "the CDP x at byte 181, or the source x at byte 73"
        raise InputError(
            f"{name} does not say where its traces lie; set {where}, or give --grid dx=M,x0=M"
        )

    speed = _only(_said(_UNITS, text))
    if traces.format.units == "ft" and not (speed or options.units):
        speed = FOOT
        warn(f"{name}: its lengths are in feet, so velocities are taken as ft/s")
    millisecond = 1e-3 if in_time else unit  # what the headers' millisecond stands for
    delay = float(scaled(traces.word("delay")[0], traces.word("time_scalar")[0]))
    first, step = (f1, d1) if d1 > 0 else (millisecond * delay, millisecond * interval / 1e3)
    foreign = d1 <= 0 and "BY JAXVEL" not in text
    if foreign and not (in_time or given) and _FLATTEST * step * length < abs(x[-1] - x[0]):
        step *= 1e3
        warn(f"{name}: its sample interval is taken as a depth step of {step:g} m")
    elif (
        foreign
        and interval in _TIME_STEPS
        and not (in_time or given or any(_said(p, text) for p in _DOMAINS))
    ):
        warn(
            f"{name} does not say whether it is in depth or in time, and is taken in depth steps "
            f"of {step:g} m; if it is in time, give --grid dt=SECONDS"
        )
    heights = header_height(traces, reading, "source_elevation")
    stated = not np.ptp(heights) and (heights[0] or "BY JAXVEL" in text)
    return Functions(
        x,
        [first + (given or step) * np.arange(length)] * count,
        list(np.asarray(traces.samples, float)),
        in_time,
        _only(_said(_KINDS, text)),
        speed,
        float(heights[0]) if stated else None,
    )


def read_netcdf_grid(path: Path, options: GridOptions) -> Functions:
    """A section whose coordinates say where it lies, and whose unit says if it is in time."""
    name = shown(path)
    refuse_options(options, "nz fastest dz dt dx x0", f"{name} states its own axes")
    try:
        with open(path, "rb") as file:
            engine = "scipy" if file.read(3) == b"CDF" else "h5netcdf"
        with xr.open_dataset(
            path, engine=engine, decode_times=False, decode_timedelta=False
        ) as content:
            grid = _velocity_in(content, name)
            require_memory(
                _BYTES_A_POINT * grid.size, what=f"the grid in {name}", cure="use a coarser one"
            )
            grid = grid.load()
    except InputError:
        raise
    except (OSError, ValueError, TypeError, LookupError) as error:
        cause = shown(error)[:80]
        raise InputError(f"cannot read {name} as NetCDF ({cause}); check the file") from None

    def factor(values: xr.DataArray, quantity: Quantity) -> float:
        stated = values.attrs.get("units")
        size = 1.0 if stated is None else si_factor(str(stated), quantity)
        if size is None or values.dtype.kind not in "iuf":
            raise InputError(
                f"{name} has {shown(values.name)} in {shown(stated)!r}; give velocities in m/s, "
                "against position in metres and depth in metres or time in seconds"
            )
        return size

    def in_si(values: xr.DataArray, quantity: Quantity = "length") -> np.ndarray:
        return factor(values, quantity) * np.asarray(values, float)

    down = next((d for d in grid.dims if str(d).lower() in _DOWN), None)
    if down is None or any(dim not in grid.coords for dim in grid.dims):
        raise InputError(
            f"{name} does not say where its samples lie; give it a coordinate x, and one named "
            "z, depth, elevation or time"
        )
    grid, label = grid.transpose(..., down), str(down).lower()
    mapped = all(key in grid.coords and grid[key].ndim == 1 for key in ("easting", "northing"))
    x = in_si(grid.easting) + 1j * in_si(grid.northing) if mapped else in_si(grid[grid.dims[0]])
    timed = si_factor(str(grid[down].attrs.get("units")), "time") is not None
    in_time = label in _DOWN[3:] or (label == "z" and timed)
    z, datum = in_si(grid[down], "time" if in_time else "length"), grid.attrs.get("datum")
    if label == "elevation" or str(grid[down].attrs.get("positive")).strip().lower() == "up":
        top = 0.0 if in_time else z.max()
        # Heights that end at zero, under a stated datum or none, are depths with a minus sign.
        z, datum = top - z, top if top or (label == "elevation" and datum is None) else datum
    if not isinstance(datum, int | float | np.number | None) or not np.isfinite(datum or 0):
        datum = None  # such as the name of a geodetic datum
    order = np.argsort(z)
    words = " ".join(str(v) for v in (grid.name, grid.attrs.get("long_name", "")))
    speed = factor(grid, "velocity")
    return Functions(
        x,
        [z[order]] * len(x),
        list(np.asarray(grid, float)[:, order]),
        in_time,
        _only(_said(_KINDS, words)),
        speed if "units" in grid.attrs else None,
        None if datum is None else float(datum),
    )


def _velocity_in(content: xr.Dataset, name: str) -> xr.DataArray:
    grids = {str(key): v for key, v in content.data_vars.items() if v.ndim >= 2}
    named = [v for key, v in grids.items() if key.lower() in _NAMES]
    if len(choices := named or list(grids.values())) != 1:
        held = shown(", ".join(grids)) or "no grid"
        raise InputError(f"{name} holds {held}; give a file with one grid named velocity")
    if (grid := choices[0].squeeze(drop=True)).ndim > 2:
        raise InputError(f"{name} is a volume, and grids serve only lines; give a model.json")
    if grid.ndim < 2:
        raise InputError(f"{name} holds a single profile; give two or more columns and rows")
    return grid


def read_bare_grid(path: Path, options: GridOptions) -> Functions:
    """32-bit floats with no header, in the byte order that makes velocities of them."""
    name, step = shown(path), options.dz or options.dt
    if options.nz is None or options.dx is None or step is None:
        raise InputError(
            f"{name} is no model.json, and has no header; if it is bare floats, give its shape and "
            "spacing, as --grid nz=SAMPLES,dz=M,dx=M,x0=M"
        )
    try:
        size = path.stat().st_size
        require_memory(
            _BYTES_A_POINT * size // 4, what=f"the grid in {name}", cure="use a coarser one"
        )
        raw = np.fromfile(path, np.uint8)
    except OSError as error:
        raise unreadable(path, error) from None
    if size % (4 * options.nz):
        raise InputError(
            f"{name} has {size:,} bytes, which make no whole columns of {options.nz:,} 32-bit "
            "floats; correct nz in --grid"
        )
    order = min("<>", key=lambda o: (_strangeness(raw.view(o + "u4")), o))
    with np.errstate(invalid="ignore"):  # a signalling NaN
        values = raw.view(order + "f4").astype(float)
    rows = options.fastest == "x"
    values = values.reshape(options.nz, -1).T if rows else values.reshape(-1, options.nz)
    down = [step * np.arange(options.nz)] * len(values)
    return Functions(_columns(options, len(values)), down, list(values), options.dz is None)


def _strangeness(words: np.ndarray) -> float:
    """How far the binary exponents of floats typically lie from that of 1000."""
    return (
        float(np.median(np.abs((words[words != 0] >> 23 & 0xFF).astype(int) - 136)))
        if words.any()
        else 0.0
    )
