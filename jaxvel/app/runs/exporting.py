"""The work of `jaxvel export`: every file is made and checked before the first is written."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import xarray as xr

from jaxvel.app.config.files import load_config
from jaxvel.app.console import say, say_byte_order, warn
from jaxvel.app.imaging.inputs import require_finite
from jaxvel.app.runs import products
from jaxvel.app.runs.folder import write_text
from jaxvel.app.runs.saved_run import Run, load_gathers, load_run, local_axes
from jaxvel.errors import InputError
from jaxvel.io import write_section
from jaxvel.io.geometry.cdps import cdp_positions
from jaxvel.io.results.ensembles import time_interval, write_gathers, write_time_section
from jaxvel.io.tables import write_table
from jaxvel.io.text import shown
from jaxvel.survey import Frame

_NULL = -999.25
_Writer = Callable[[Path], object]


@dataclass(frozen=True, kw_only=True)
class Request:
    """The flags of `jaxvel export`, with each format as its suffix."""

    out: Path
    suffixes: Collection[str]
    also: Collection[str]
    dx: float | None
    dz: float | None
    dt: float | None
    smooth: float | None
    pad: float | None
    byte_order: str | None
    overwrite: bool


def export_run(folder: Path, asked: Request) -> None:
    """Write the run's grids, and what else is asked for."""
    run = load_run(folder)
    sections = {**run.grids(dx=asked.dx, dz=asked.dz).data_vars, "image": run.image}
    writers: dict[Path, _Writer] = {}
    if "start" in asked.also:
        sections["start_velocity"] = products.start_grid(
            run, dx=asked.dx, dz=asked.dz, smooth=asked.smooth, pad=asked.pad or 0.0
        )
    if "gathers" in asked.also:
        sections.update(products.gather_sections(run, load_gathers(folder, run)))
    if "time" in asked.also:
        sections.update(products.time_sections(run, dx=asked.dx, dt=asked.dt))
    for name, section in sections.items():
        if not str(name).endswith("_std"):
            require_finite(section.values, f"the run's {name}")
        for path in (asked.out / f"{name}{suffix}" for suffix in asked.suffixes):
            if "time" in section.dims and path.suffix != ".nc":
                time_interval(float(section.time[1]), path)
            writers[path] = partial(_write, section, run.frame, asked.byte_order or "little")
    if "time" in asked.also:
        tables = _nmo_files(folder, products.nmo_functions(sections["rms_velocity"]))
        writers |= {asked.out / name: writer for name, writer in tables}
    for name, columns in (
        products.boundary_tables(run).items() if "boundaries" in asked.also else ()
    ):
        writers[asked.out / f"{name}.csv"] = partial(_write_table, columns)

    for path in writers:
        if path.exists() and not asked.overwrite:
            raise InputError(f"{shown(path)} exists; add --overwrite, or give another --out")
    if run.status != "converged":
        warn(f"this run's status is {run.status}; see its report before you use the model")
    for path, writer in writers.items():
        print(shown(f"{path}: {writer(path)}"))
    _say_conventions(run, list(writers), asked.byte_order)


def _write(section: xr.DataArray, frame: Frame, byte_order: str, path: Path) -> str:
    if "time" in section.dims:
        write_time_section(path, section, frame, byte_order)
        return (
            f"{' x '.join(map(str, section.shape))} samples, time step {float(section.time[1]):g} s"
        )
    if path.stem.endswith("_gathers"):
        write_gathers(path, section, frame, byte_order)
        return f"{section.shape[0]} gathers of {section.shape[1]} traces"
    axes = local_axes(section, frame)
    options: dict = {"y": axes.get("y"), "name": path.stem, "units": section.units}
    options |= {"byte_order": byte_order, "null": _NULL if path.stem.endswith("_std") else None}
    axis = write_section(path, section.values, axes["x"], axes["z"], frame, **options)
    size = " x ".join(map(str, (*section.shape[:-1], len(axis.depths))))
    note = ", interpolated to fit the header" if axis.resampled else ""
    return f"{size} samples, depth step {axis.depths[1] - axis.depths[0]:g} {axis.unit}{note}"


def _write_table(columns: dict, path: Path) -> str:
    write_table(path, columns)
    return f"{len(columns['x'])} rows of {', '.join(columns)}"


def _nmo_files(folder: Path, functions: xr.DataArray) -> Iterator[tuple[str, _Writer]]:
    """The table, and Seismic Unix's parameters if the run's records give CDP numbers."""
    yield "nmo.csv", partial(_write_table, products.nmo_table(functions))
    try:
        records = load_config(folder / "config.toml").data
        if records is None or "y" in functions.dims:
            raise InputError("the records are modelled, or cover an area")
        text = products.sunmo_parameters(functions, *cdp_positions(records.path, records))
    except InputError as error:
        say(f"nmo.par needs the CDP numbers of a line's records, and is not written: {error}")
        return

    def write(path: Path) -> str:
        write_text(path, text)
        return f"{text.count('vnmo')} functions, for sunmo par={path.name}"

    yield "nmo.par", write


def _say_conventions(run: Run, paths: list[Path], byte_order: str | None) -> None:
    if run.appraisal is None:
        say("this run has no maps of uncertainty, so velocity_std and depth_std are not written")
    else:
        say(f"unilluminated ground has a deviation of NaN in NetCDF, and {_NULL} in SEG-Y and SU")
    say_byte_order(next((path for path in paths if path.suffix == ".su"), paths[0]), byte_order)
