"""`jaxvel process`."""

from pathlib import Path
from typing import Annotated, cast

import typer

from jaxvel.app.commands.flags import (
    ByteOrder,
    Data,
    Memory,
    Overwrite,
    Processing,
    Wave,
    flag_name,
    processing_table,
    with_reading_flags,
)
from jaxvel.app.config.files import anchored, validated
from jaxvel.app.config.schema import Config, DataConfig
from jaxvel.errors import InputError
from jaxvel.io.seismic.options import ReadOptions
from jaxvel.io.text import shown


@with_reading_flags
def process(
    data: Data,
    *,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The records: .sgy, .su or .npz.")],
    processing: Processing = "auto",
    wave: Wave = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="PNG", help="Draw a shot and its spectrum, before and after."),
    ] = None,
    memory: Memory = None,
    byte_order: ByteOrder = None,
    overwrite: Overwrite = False,
    reading: ReadOptions,
) -> None:
    """Process raw shot records as `invert` does, and write them."""
    content = {
        "data": {"path": data, **reading.model_dump()},
        "processing": processing_table(processing, wave),
        "compute": {"memory": memory},
    }
    config = anchored(validated(Config, content, flag_name), Path())
    for path in filter(None, (out, plot)):
        if path.exists() and (path.is_dir() or (data.exists() and path.samefile(data))):
            raise InputError(f"{shown(path)} is a folder or the input; name a new file")
        if path.exists() and not overwrite:
            raise InputError(f"{shown(path)} exists; add --overwrite, or name another file")

    from jaxvel import processing as chain
    from jaxvel.app.config.processing import read_records, step_rows, step_warnings
    from jaxvel.app.console import say_byte_order, step, warn
    from jaxvel.app.imaging.inputs import require_finite
    from jaxvel.io import write_survey
    from jaxvel.io.seismic.segy.encoding import SEGY_SUFFIXES, SU_SUFFIX, suffix_of

    suffix_of(out, (*SEGY_SUFFIXES, SU_SUFFIX, ".npz"))
    if plot is not None:
        suffix_of(plot, (".png", ".pdf", ".svg"))
    read, steps = read_records(cast(DataConfig, config.data), config.processing, config.compute)
    with step("Processing"):
        done = chain.process(read.survey, steps)
    for doubt in (*read.description.warnings, *step_warnings(done)):
        warn(doubt)
    for row in step_rows(done):
        print(shown("{step}: {status}: {message}".format(**row)))
    require_finite(done.survey.traces, "the processed data")
    write_survey(out, done.survey, byte_order=byte_order or "little")
    say_byte_order(out, byte_order)
    if plot is not None:
        from jaxvel.app.report.figures.processing import processing_figure
        from jaxvel.app.report.figures.style import save_figure

        save_figure(plot, processing_figure(done))
    print(shown(f"{out}: {int(done.survey.live.sum())} traces"))
