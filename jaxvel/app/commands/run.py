"""`jaxvel run`."""

from pathlib import Path

import typer

from jaxvel.app.config_file import load_config
from jaxvel.app.flags import ConfigOut, ConfigPath, Overwrite, Resume


def run(
    path: ConfigPath, out: ConfigOut = None, overwrite: Overwrite = False, resume: Resume = False
) -> None:
    """Estimate a macro model as a config says, and write a run folder."""
    config = load_config(path)

    from jaxvel.app.running import run_config

    folder = out or config.out or Path("runs", path.stem)
    raise typer.Exit(run_config(config, folder, overwrite=overwrite, resume=resume))
