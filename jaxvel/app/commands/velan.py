"""`jaxvel velan`."""

import math
from pathlib import Path
from typing import Annotated

import typer

from jaxvel.app.commands.flags import Data, Overwrite, numbers, with_reading_flags
from jaxvel.errors import InputError
from jaxvel.io.seismic.options import ReadOptions


@with_reading_flags
def velan(
    data: Data,
    *,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")],
    x: Annotated[
        str | None,
        typer.Option(metavar="X1,X2,...", help="Midpoints, m. By default seven along the line."),
    ] = None,
    width: Annotated[
        float | None,
        typer.Option(metavar="M", help="Width of each supergather. By default one shot spacing."),
    ] = None,
    cdp: Annotated[
        int | None,
        typer.Option(metavar="N", help="Take the one gather with this CDP number in its headers."),
    ] = None,
    velocity_range: Annotated[
        str | None,
        typer.Option(metavar="LOW,HIGH", help="The stacking velocities to scan, m/s."),
    ] = None,
    stretch: Annotated[
        float, typer.Option(metavar="SHARE", help="Mute where moveout exceeds this share of time.")
    ] = 0.5,
    overwrite: Overwrite = False,
    reading: ReadOptions,
) -> None:
    """Pick stacking velocities on a line or a single gather; write picks.csv and figures."""
    places, limits = numbers(x, "--x"), numbers(velocity_range, "--velocity-range")
    if places is not None and not all(map(math.isfinite, places)):
        raise InputError(f"--x is {places}; give finite positions in metres")
    if limits is not None and not (len(limits) == 2 and 0 < limits[0] < limits[1] < math.inf):
        raise InputError(f"--velocity-range is {limits}; give two rising velocities: 1400,5000")
    if not stretch > 0:
        raise InputError(f"--stretch is {stretch}; give a share above 0, such as 0.5")

    from jaxvel.app.imaging.velocity_analysis import analyse, load_gathers, result_folder

    result_folder(out, 1, overwrite=overwrite)
    source = load_gathers(data, reading, x=places, width=width, cdp=cdp)
    analyse(source, out, limits=limits, stretch=stretch, overwrite=overwrite)
