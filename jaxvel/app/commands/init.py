"""`jaxvel init`."""

import glob
from pathlib import Path
from typing import Annotated

import typer

from jaxvel.app.commands.flags import Data, Overwrite, with_reading_flags
from jaxvel.app.runs.folder import write_text
from jaxvel.errors import InputError
from jaxvel.io.seismic.options import ReadOptions
from jaxvel.io.text import shown


@with_reading_flags
def init(
    data: Data,
    *,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The config to write. By default NAME.toml, after DATA."),
    ] = None,
    overwrite: Overwrite = False,
    reading: ReadOptions,
) -> None:
    """Write a commented config with the defaults derived from a survey."""
    stem = Path(data.name.removesuffix(".gz")).stem
    stem = "jaxvel" if glob.has_magic(stem) else stem or "jaxvel"
    path = out or Path(f"{stem}.toml")
    if path.suffix.lower() != ".toml":
        raise InputError(f"--out is {shown(path)}; give a file name that ends with .toml")
    if path.exists() and not overwrite:
        raise InputError(f"{shown(path)} exists; add --overwrite, or give another --out")

    from jaxvel.app.config.starter import starter_config

    write_text(path, starter_config(data, reading, path.parent))
    print(shown(f"wrote {path}; edit it, then: jaxvel run {path}"))
