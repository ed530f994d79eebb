"""Sections in time, and image gathers, for other programs."""

from pathlib import Path

import numpy as np
import xarray as xr

from jaxvel.errors import InputError
from jaxvel.io.results.sections import VERSION, position_words, write_as_traces, write_netcdf
from jaxvel.io.seismic.segy.encoding import LARGEST_SHORT, write_traces
from jaxvel.io.text import shown
from jaxvel.survey import Frame


def write_gathers(path: Path, gathers: xr.DataArray, frame: Frame, byte_order: str) -> None:
    """Write a line's gathers, labelled as a section is, by x, `offset` or `angle`, and z."""
    if path.suffix == ".nc":
        write_netcdf(path, gathers)
    else:
        write_as_traces(path, gathers, frame, byte_order, None)


def time_interval(dt: float, path: Path) -> int:
    """The header word for a sample interval in seconds."""
    interval = round(1e6 * dt)
    if not (1 <= interval <= LARGEST_SHORT and np.isclose(interval, 1e6 * dt, rtol=1e-6, atol=0)):
        raise InputError(
            f"{shown(path)} cannot hold a sample interval of {dt:g} s; give a --dt of 1 to "
            f"{LARGEST_SHORT:,} whole microseconds, or --format netcdf"
        )
    return interval


def write_time_section(path: Path, section: xr.DataArray, frame: Frame, byte_order: str) -> None:
    """Write a section or a volume whose last axis is two-way `time`, in even steps from zero."""
    if path.suffix == ".nc":
        return write_netcdf(path, section)
    dt, section = float(section.time[1]), section.transpose(..., "x", "time")
    words, text = position_words(section, frame, 1.0)
    write_traces(
        path,
        section.values.reshape(-1, section.sizes["time"]),
        interval=time_interval(dt, path),
        headers=words | {"d1": dt},
        binary={"traces_per_ensemble": 1, "sorting": 4, "units": 1},
        text=[
            f"TIME {'VOLUME' if 'y' in section.dims else 'SECTION'} WRITTEN BY JAXVEL, FORMAT "
            f"VERSION {VERSION}",
            f"VALUES: {section.name}, IN UNITS OF {section.units}",
            f"TWO-WAY VERTICAL TIME FROM A DATUM AT ELEVATION {frame.datum:g} M, STEP {dt:g} S",
            *text,
        ],
        byte_order=byte_order,
    )
