"""`jaxvel export`."""

import math
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from jaxvel.app.commands.flags import ByteOrder, Overwrite
from jaxvel.errors import InputError


class Format(StrEnum):
    segy = "segy"
    su = "su"
    netcdf = "netcdf"


class Product(StrEnum):
    time = "time"
    gathers = "gathers"
    boundaries = "boundaries"
    start = "start"


_SUFFIXES = {Format.segy: ".sgy", Format.su: ".su", Format.netcdf: ".nc"}
_ALSO = (
    "May be repeated. time: velocities and the image in time, and tables for NMO. gathers: by "
    "offset and by angle. boundaries: as x, y, z. start: a smooth grid for waveform inversion."
)
_SPACING = "spacing of the grids, m. By default the image's, or finer."


def export(
    folder: Annotated[Path, typer.Argument(metavar="RUN", help="A run folder.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to write. By default RUN/export.")
    ] = None,
    formats: Annotated[
        list[Format] | None, typer.Option("--format", help="May be repeated. By default all.")
    ] = None,
    dx: Annotated[float | None, typer.Option(metavar="M", help=f"Horizontal {_SPACING}")] = None,
    dz: Annotated[float | None, typer.Option(metavar="M", help=f"Vertical {_SPACING}")] = None,
    also: Annotated[list[Product] | None, typer.Option(help=_ALSO)] = None,
    dt: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS", help="Step of the time sections. By default it suits the image."
        ),
    ] = None,
    smooth: Annotated[
        float | None,
        typer.Option(
            metavar="M",
            help="Standard deviation of the start grid's smoothing. By default four depth steps of "
            "the image.",
        ),
    ] = None,
    pad: Annotated[
        float | None,
        typer.Option(metavar="M", help="Extends the start grid to each side and below."),
    ] = None,
    byte_order: ByteOrder = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a run's velocity, uncertainty, image and gathers as SEG-Y, SU and NetCDF."""
    for flag, value, product in (
        ("dt", dt, "time"),
        ("smooth", smooth, "start"),
        ("pad", pad, "start"),
    ):
        if value is not None and product not in (also or ()):
            raise InputError(f"--{flag} serves --also {product}; add that, or drop --{flag}")
        if value is not None and (not 0 <= value < math.inf or (flag == "dt" and not value)):
            raise InputError(f"--{flag} is {value}; give a positive number, in SI units")

    from jaxvel.app.runs.exporting import Request, export_run

    request = Request(
        out=out or folder / "export",
        suffixes=[_SUFFIXES[kind] for kind in dict.fromkeys(formats or Format)],
        also=also or (),
        dx=dx,
        dz=dz,
        dt=dt,
        smooth=smooth,
        pad=pad,
        byte_order=byte_order,
        overwrite=overwrite,
    )
    export_run(folder, request)
