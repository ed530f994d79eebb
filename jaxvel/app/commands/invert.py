"""`jaxvel invert`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxvel.app.commands.flags import (
    Data,
    Grid,
    Memory,
    Operator,
    Overwrite,
    Processing,
    Resume,
    Wave,
    flag_name,
    if_given,
    key_values,
    numbers,
    option,
    processing_table,
    well_file,
    with_reading_flags,
)
from jaxvel.app.config.files import anchored, validated
from jaxvel.app.config.schema import Config, ProblemConfig, SolverConfig
from jaxvel.errors import InputError
from jaxvel.io.seismic.options import ReadOptions

_WELLS = (
    "A table of well ties or check shots, or a sonic log in LAS; may be repeated. Keys may follow, "
    "as in log.las,x=2500,reference=875."
)
_HELD_OUT = "The same for a well that stays out of the fit, and only has its misfit reported."
_ALL_TRACES = "Keep every trace of a large streamer line, and do not thin it."
_NO_SHARP_BOUNDARIES = "Seek no further boundaries in the depth image, and flood no layer."


def _switch(key: str) -> Any:
    return typer.Option(flag_name([key]), help=ProblemConfig.model_fields[key].description)


@with_reading_flags
def invert(
    data: Data,
    *,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The run folder to write.")],
    layers: Annotated[int | None, option(ProblemConfig, "layers", "N")] = None,
    horizon_times: Annotated[
        str | None, option(ProblemConfig, "horizon_times", "T1,T2,...")
    ] = None,
    picks: Annotated[Path | None, option(ProblemConfig, "picks", "CSV")] = None,
    depth_picks: Annotated[Path | None, option(ProblemConfig, "depth_picks", "CSV")] = None,
    start_velocity: Annotated[str | None, option(ProblemConfig, "start_velocity", "V")] = None,
    start_model: Annotated[Path | None, option(ProblemConfig, "start_model", "PATH")] = None,
    grid: Grid = None,
    poisson_ratio: Annotated[str | None, option(ProblemConfig, "poisson_ratio", "R")] = None,
    gradients: Annotated[str | None, option(ProblemConfig, "gradients", "G1,G2,...")] = None,
    uniform_layers: Annotated[bool, _switch("uniform_layers")] = False,
    all_traces: Annotated[bool, typer.Option("--all-traces", help=_ALL_TRACES)] = False,
    no_sharp_boundaries: Annotated[
        bool, typer.Option("--no-sharp-boundaries", help=_NO_SHARP_BOUNDARIES)
    ] = False,
    anisotropy: Annotated[bool, _switch("anisotropy")] = False,
    wells: Annotated[list[str] | None, typer.Option(metavar="FILE", help=_WELLS)] = None,
    held_out_wells: Annotated[
        list[str] | None, typer.Option(metavar="FILE", help=_HELD_OUT)
    ] = None,
    solver: Annotated[
        str, option(SolverConfig, "name", "NAME", callback=if_given, show_default=False)
    ] = "gradient",
    schedule: Annotated[str | None, option(SolverConfig, "schedule", "NAME")] = None,
    loss: Annotated[str | None, option(SolverConfig, "loss", "NAME")] = None,
    operator: Operator = "rays",
    processing: Processing = "auto",
    wave: Wave = None,
    memory: Memory = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
    reading: ReadOptions,
) -> None:
    """Estimate a macro model from shot records, and write a run folder."""
    if grid is not None and start_model is None:
        raise InputError("--grid describes a start model; add --start-model, or drop it")
    ratios = numbers(poisson_ratio, "--poisson-ratio")
    content = {
        "data": {"path": data, **reading.model_dump()},
        "problem": {
            "layers": layers,
            "horizon_times": numbers(horizon_times, "--horizon-times"),
            "picks": picks,
            "depth_picks": depth_picks,
            "start_velocity": numbers(start_velocity, "--start-velocity"),
            "start_model": start_model,
            "poisson_ratio": ratios,
            "gradients": numbers(gradients, "--gradients"),
            "uniform_layers": uniform_layers or None,
            "all_traces": all_traces or None,
            "sharp_boundaries": False if no_sharp_boundaries else None,
            "anisotropy": anisotropy or None,
            "well_files": [
                *(well_file(text, held_out=False) for text in wells or ()),
                *(well_file(text, held_out=True) for text in held_out_wells or ()),
            ],
            "operator": operator,
        },
        "solver": {"name": solver, "schedule": schedule, "loss": loss},
        "processing": processing_table(processing, wave),
        "compute": {"memory": memory},
        "grid": None if grid is None else key_values(grid),
    }
    config = anchored(validated(Config, content, flag_name), Path())

    from jaxvel.app.runs.running import run_config

    raise typer.Exit(run_config(config, out, overwrite=overwrite, resume=resume))
