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
_SPACING = "spacing of the velocity grid, m. By default the image's."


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
    """Write a run's velocity grid and depth image as SEG-Y, SU and NetCDF."""
    paths = [
        (out or folder / "export") / f"{name}{_SUFFIXES[kind]}"
        for name in ("velocity", "image")
        for kind in dict.fromkeys(formats or Format)
    ]
    for path in paths:
        if path.exists() and not overwrite:
            raise InputError(f"{shown(path)} exists; add --overwrite, or give another --out")

    from jaxvel.app.console import say_byte_order, warn
    from jaxvel.app.runs.saved_run import load_run, local_axes
    from jaxvel.io import write_section

    run = load_run(folder)
    if run.status != "converged":
        warn(f"this run's status is {run.status}; see its report before you use the model")
    sections = {"velocity": run.velocity_grid(dx=dx, dz=dz), "image": run.image}
    for path in paths:
        grid = sections[path.stem]
        own = local_axes(grid, run.frame)
        options: dict = {"y": own.get("y"), "name": path.stem, "units": grid.units}
        options["byte_order"] = byte_order or "little"
        axis = write_section(path, grid.values, own["x"], own["z"], run.frame, **options)
        size = " x ".join(map(str, (*grid.shape[:-1], len(axis.depths))))
        step = f"{axis.depths[1] - axis.depths[0]:g} {axis.unit}"
        note = ", interpolated to fit the header" if axis.resampled else ""
        print(shown(f"{path}: {size} samples, depth step {step}{note}"))
    say_byte_order(next((path for path in paths if path.suffix == ".su"), paths[0]), byte_order)
