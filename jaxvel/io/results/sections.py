"""Depth sections and volumes, such as a velocity grid or an image, for other programs."""

import io
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from jaxtyping import ArrayLike, Float
from scipy.interpolate import make_interp_spline

from jaxvel.errors import InputError
from jaxvel.io.atomic import atomic_write
from jaxvel.io.seismic.options import METRES_PER_UNIT
from jaxvel.io.seismic.segy.encoding import (
    LARGEST_SHORT,
    SEGY_SUFFIXES,
    SU_SUFFIX,
    decimal_factor,
    scalar_for,
    suffix_of,
    write_traces,
)
from jaxvel.io.text import shown
from jaxvel.survey import Frame
from jaxvel.survey.memory import require_memory

VERSION = 1
_BY_CDP, _STACKED = 2, 4  # SEG-Y's sorting codes
_ACROSS = {"offset": "OFFSET", "angle": "INCIDENCE ANGLE IN DEGREES"}
_AXES = "x", "y", "z", "easting", "northing", "elevation"


@dataclass(frozen=True)
class DepthAxis:
    """The depth axis of a written section.

    Attributes:
        unit: "m", or "mm" for a fine grid in SEG-Y or SU, whose coordinates are then in mm too.
        depths: Of the samples below the datum, in `unit`.
        resampled: Whether the values were interpolated to depths that the header can hold.
    """

    unit: str
    depths: Float[np.ndarray, " z"]
    resampled: bool


def section_to_xarray(
    values: Float[ArrayLike, "x *y z"],
    x: Float[ArrayLike, " x"],
    z: Float[ArrayLike, " z"],
    frame: Frame,
    *,
    y: Float[ArrayLike, " y"] | None = None,
    name: str,
    units: str = "1",
) -> xr.DataArray:
    """Label a section at local `x` and `z`, or a volume at `x`, `y` and `z`.

    The labels are x and y as users see them, depth and map coordinates.
    """
    axes = _checked(values, {"x": x, "z": z} if y is None else {"x": x, "y": y, "z": z})
    if name in _AXES or not name.isidentifier():
        raise InputError(f"{name!r} cannot name a section; use one word, such as 'velocity'")
    along, down, plan = axes["x"], axes["z"], tuple(axes)[:-1]
    metres = {"units": "m"}
    label = "position on the line" if y is None else "x"
    coords = {"x": ("x", along + frame.line_origin, {**metres, "long_name": label})}
    if y is not None:
        coords["y"] = "y", axes["y"] + (frame.origin[1] if frame.along_x else 0), metres
        along = along[:, None] + 1j * axes["y"]
    east, north = np.moveaxis(frame.to_map(along), -1, 0)
    return xr.DataArray(
        np.asarray(values),
        dims=tuple(axes),
        coords={
            **coords,
            "z": ("z", down, {**metres, "long_name": "depth below datum", "positive": "down"}),
            "easting": (plan, east, metres),
            "northing": (plan, north, metres),
            "elevation": ("z", frame.datum - down, {**metres, "positive": "up"}),
        },
        name=name,
        attrs={"units": units, "datum": frame.datum, "jaxvel_format_version": VERSION},
    )


def write_section(
    path: str | Path,
    values: Float[ArrayLike, "x *y z"],
    x: Float[ArrayLike, " x"],
    z: Float[ArrayLike, " z"],
    frame: Frame,
    *,
    y: Float[ArrayLike, " y"] | None = None,
    name: str,
    units: str = "1",
    byte_order: str = "little",
    null: float | None = None,
) -> DepthAxis:
    """Write a section or a volume, atomically, as .sgy or .segy, .su, or .nc (NetCDF).

    In SEG-Y and SU depth takes the place of time, with a metre for a millisecond, so programs
    that label samples in milliseconds show metres. A volume has one inline for each y.

    Args:
        path: The file; its suffix chooses the format.
        values: One column for each position.
        x: Increasing local positions, m.
        z: Increasing depths below the datum, m.
        frame: Where the local axes lie on the map.
        y: Increasing local positions, m, for a volume `values[x, y, z]`.
        name: What the values are, in one word, such as "velocity" or "image".
        units: Their unit, such as "m/s".
        byte_order: Of SU, "little" or "big".
        null: What SEG-Y and SU hold in place of NaN.
    """
    suffix = suffix_of(path, (*SEGY_SUFFIXES, SU_SUFFIX, ".nc"))
    section = section_to_xarray(values, x, z, frame, y=y, name=name, units=units)
    if suffix != ".nc":
        return write_as_traces(path, section, frame, byte_order, null)
    write_netcdf(path, section)
    return DepthAxis("m", section.z.values, resampled=False)


def write_netcdf(path: str | Path, values: xr.DataArray) -> None:
    """Write labelled values, atomically."""
    buffer = io.BytesIO()  # HDF5 does not recover from a full disk, so it never meets one
    values.to_netcdf(buffer, engine="h5netcdf")  # type: ignore[call-overload]
    with atomic_write(path) as temporary:
        temporary.write_bytes(buffer.getvalue())


def _checked(values: ArrayLike, given: dict[str, ArrayLike]) -> dict[str, np.ndarray]:
    axes = {label: np.asarray(axis, np.float64) for label, axis in given.items()}
    for label, axis in axes.items():
        ordered = axis.ndim == 1 and np.isfinite(axis).all() and (np.diff(axis) > 0).all()
        least = 2 if label == "z" else 1
        if not ordered or len(axis) < least:
            raise InputError(f"a section's {label} must be {least} or more increasing numbers")
    shape = tuple(map(len, axes.values()))
    if np.shape(values) != shape or np.iscomplexobj(values):
        raise InputError(
            f"a section of shape {np.shape(values)} does not fit axes of lengths {shape}; give "
            f"real values[{', '.join(axes)}]{'' if 'y' in axes else ', or y for a volume'}"
        )
    _require_room(*shape)
    return axes


def _require_room(*shape: int) -> None:
    what = f"a section of {' x '.join(f'{count:,}' for count in shape)} points"
    require_memory(24 * math.prod(shape), what=what, cure="use a coarser grid")


def _storable_axis(z: Float[np.ndarray, " z"], path: str | Path) -> DepthAxis:
    """`z` if the header can hold it, or else the nearest finer axis that it can."""
    step = (z[-1] - z[0]) / (len(z) - 1)
    slack = 1e-3 * step + 2e-7 * np.abs(z).max()  # the axis may have been float32
    whole = step >= 0.01 and abs(step - round(step, 3)) * len(z) <= slack
    unit = "m" if step >= 0.1 or whole else "mm"
    metres = METRES_PER_UNIT[unit]
    z, step, slack = z / metres, step / metres, slack / metres

    factor = decimal_factor(z[0], tolerance=slack, largest=LARGEST_SHORT)
    if Path(path).suffix.lower() == SU_SUFFIX:  # which has no scalar for the first sample
        factor = 1
    depths = round(z[0] * factor) / factor + round(step, 3) * np.arange(len(z))
    if 1 <= round(step * 1000) <= LARGEST_SHORT and np.abs(depths - z).max() <= slack:
        return DepthAxis(unit, depths, resampled=False)
    word = math.floor(1000 * step / math.ceil(1000 * step / LARGEST_SHORT) + 1e-6)
    first = math.ceil((z[0] - slack) * factor) / factor
    if word < 1 or first >= z[-1]:
        raise InputError(f"{shown(path)} cannot hold a depth step of {step:g} {unit}; write .nc")
    count = math.floor((z[-1] + slack - first) * 1000 / word) + 1
    if count > 65535:
        raise InputError(f"{shown(path)} would need {count:,} samples in a trace; write .nc")
    return DepthAxis(unit, first + word / 1000 * np.arange(max(count, 2)), resampled=True)


def position_words(
    section: xr.DataArray, frame: Frame, metres: float
) -> tuple[dict[str, ArrayLike], list[str]]:
    """The header words that place each trace, in a unit of so many `metres`, and text about them.

    The axes are y for a volume, x, `offset` or `angle` for gathers, and the one down a trace.
    """
    x, across = section.x.values, next((d for d in ("offset", "angle") if d in section.dims), None)
    fold, spacing = section.sizes[across] if across else 1, np.ptp(x) / max(len(x) - 1, 1)
    xy = np.stack([section.easting.values, section.northing.values]).reshape(2, -1) / metres
    number, member = np.divmod(np.arange(fold * xy.shape[1]), fold)
    offset = section[across].values[member] / (metres if across == "offset" else 1) if across else 0
    half = np.outer(frame.direction, offset) / 2 if across == "offset" else 0
    places = np.stack([xy[:, number] - half, xy[:, number] + half, xy[:, number]])
    factor = decimal_factor(places, tolerance=1e-4 * spacing / metres)
    datum_factor = decimal_factor(frame.datum / metres)
    datum = frame.datum / metres * datum_factor
    inline, crossline, volume = number // len(x) + 1, number % len(x) + 1, "y" in section.dims
    names = (f"{end}_{axis}" for end in ("source", "receiver", "cdp") for axis in "xy")
    words: dict[str, ArrayLike] = {
        **{"cdp": number + 1, "inline": inline, "crossline": crossline, "trace_kind": 1},
        **({"shot": inline, "channel": crossline} if volume else {}),
        **(
            {"offset": offset, "number_in_gather": member + 1}
            if across
            else {"d2": spacing, "f2": x[0]}
        ),
        **dict(zip(names, factor * places.reshape(6, -1), strict=True)),
        **dict.fromkeys(("source_elevation", "receiver_elevation"), datum),
        "coordinate_scalar": scalar_for(factor),
        "elevation_scalar": scalar_for(datum_factor),
    }
    also = "" if across == "offset" else " (ALSO 73, 77 AND 81, 85)"
    return words, [
        f"MAP COORDINATES: 181, 185{also}; SCALAR 71",
        "INLINE 189 (ALSO 9) COUNTS Y; CROSSLINE 193 (ALSO 13) COUNTS X" if volume else "",
        *([f"GATHER 21; TRACE IN IT 25; {_ACROSS[across]} 37"] if across else []),
    ]


def write_as_traces(
    path: str | Path, section: xr.DataArray, frame: Frame, byte_order: str, null: float | None
) -> DepthAxis:
    """Write a labelled section, volume or set of gathers in depth as SEG-Y or SU."""
    axis = _storable_axis(section.z.values, path)
    section = section.transpose("y", "x", ..., "z", missing_dims="ignore")
    metres, samples = METRES_PER_UNIT[axis.unit], section.values.reshape(-1, section.sizes["z"])
    if axis.resampled:
        _require_room(len(samples), len(axis.depths))
        line = make_interp_spline(section.z.values, samples, k=1, axis=1, check_finite=False)
        samples = line(axis.depths * metres)
    step, fold = round(axis.depths[1] - axis.depths[0], 3), len(samples) // section.easting.size
    delay_factor = decimal_factor(axis.depths[0], largest=LARGEST_SHORT)
    words, text = position_words(section, frame, metres)
    kind = "GATHERS" if "offset" in words else "VOLUME" if "y" in section.dims else "SECTION"
    unit = {"m": "METRES", "mm": "MILLIMETRES"}[axis.unit]
    write_traces(
        path,
        samples if null is None else np.nan_to_num(samples, nan=null),
        interval=round(step * 1000),
        headers={
            **words,
            "delay": axis.depths[0] * delay_factor,
            "time_scalar": scalar_for(delay_factor) if delay_factor > 1 else 0,
            **{"d1": step * metres, "f1": axis.depths[0] * metres},
        },
        binary={
            "traces_per_ensemble": fold,
            "sorting": _BY_CDP if "offset" in words else _STACKED,
            "units": int(axis.unit == "m"),
        },
        text=[
            f"DEPTH {kind} WRITTEN BY JAXVEL, FORMAT VERSION {VERSION}",
            f"VALUES: {section.name}, IN UNITS OF {section.units}",
            f"ALL LENGTHS ARE IN {unit}; READ MILLISECONDS AS {unit} OF DEPTH",
            f"FIRST DEPTH {axis.depths[0]:g}, STEP {step:g}, BELOW A DATUM AT ELEVATION "
            f"{frame.datum / metres:g}",
            *text,
            "INTERPOLATED LINEARLY TO THIS DEPTH STEP" if axis.resampled else "",
            "" if null is None else f"{null:g} MARKS GROUND FOR WHICH THERE IS NO VALUE",
        ],
        byte_order=byte_order,
    )
    return axis
