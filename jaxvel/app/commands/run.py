"""`jaxvel run`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxvel.app.commands.flags import ConfigOut, ConfigPath, Memory, Overwrite, Resume, flag_name
from jaxvel.app.config.files import load_config, validated
from jaxvel.app.config.schema import ComputeConfig

_PROCESS = "This process's number, from 0, in a distributed run that Slurm did not start."


def run(
    path: ConfigPath,
    out: ConfigOut = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
    memory: Memory = None,
    process: Annotated[int | None, typer.Option(metavar="K", help=_PROCESS, min=0)] = None,
) -> None:
    """Estimate a macro model as a config says, and write a run folder."""
    config = load_config(path)
    if memory is not None:
        compute = config.compute.model_dump() | {"memory": memory}
        config = config.model_copy(update={"compute": validated(ComputeConfig, compute, flag_name)})

    from jaxvel.app.runs.running import run_config

    folder = out or config.out or Path("runs", path.stem)
    raise typer.Exit(
        run_config(config, folder, overwrite=overwrite, resume=resume, process=process)
    )
