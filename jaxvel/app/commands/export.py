"""`jaxvel export`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from jaxvel.app.commands.flags import ByteOrder, Overwrite
from jaxvel.errors import InputError
from jaxvel.io.text import shown


class Format(StrEnum):
    segy = "segy"
    su = "su"
    netcdf = "netcdf"


_SUFFIXES = {Format.segy: ".sgy", Format.su: ".su", Format.netcdf: ".nc"}
_NULL = -999.25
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
    byte_order: ByteOrder = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a run's velocity, its uncertainty and the depth image as SEG-Y, SU and NetCDF."""
    from jaxvel.app.console import say, say_byte_order, warn
    from jaxvel.app.runs.saved_run import load_run, local_axes
    from jaxvel.io import write_section

    run = load_run(folder)
    sections = {**run.grids(dx=dx, dz=dz).data_vars, "image": run.image}
    paths = [
        (out or folder / "export") / f"{name}{_SUFFIXES[kind]}"
        for name in sections
        for kind in dict.fromkeys(formats or Format)
    ]
    for path in paths:
        if path.exists() and not overwrite:
            raise InputError(f"{shown(path)} exists; add --overwrite, or give another --out")
    if run.status != "converged":
        warn(f"this run's status is {run.status}; see its report before you use the model")
    for path in paths:
        grid = sections[path.stem]
        own = local_axes(grid, run.frame)
        options: dict = {"y": own.get("y"), "name": path.stem, "units": grid.units}
        options["byte_order"] = byte_order or "little"
        options["null"] = _NULL if path.stem.endswith("_std") else None
        axis = write_section(path, grid.values, own["x"], own["z"], run.frame, **options)
        size = " x ".join(map(str, (*grid.shape[:-1], len(axis.depths))))
        step = f"{axis.depths[1] - axis.depths[0]:g} {axis.unit}"
        note = ", interpolated to fit the header" if axis.resampled else ""
        print(shown(f"{path}: {size} samples, depth step {step}{note}"))
    if run.appraisal is None:
        say("this run has no maps of uncertainty, so velocity_std and depth_std are not written")
    else:
        say(f"unilluminated ground has a deviation of NaN in NetCDF, and {_NULL} in SEG-Y and SU")
    say_byte_order(next((path for path in paths if path.suffix == ".su"), paths[0]), byte_order)
