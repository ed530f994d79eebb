"""`jaxvel compare`."""

from pathlib import Path

from jaxvel.app.commands.flags import ConfigOut, ConfigPath, Overwrite, Resume
from jaxvel.app.config.files import load_config


def compare(
    path: ConfigPath, out: ConfigOut = None, overwrite: Overwrite = False, resume: Resume = False
) -> None:
    """Run several solvers, losses and starts on one problem; write one table and one report."""
    config = load_config(path)

    from jaxvel.app.runs.comparison import compare_config

    folder = out or config.out or Path("runs", path.stem)
    compare_config(config, folder, overwrite=overwrite, resume=resume)
