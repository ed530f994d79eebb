"""`jaxvel replace`."""

import math
from pathlib import Path
from typing import Annotated

import typer

from jaxvel.app.commands.flags import ByteOrder, Data, Overwrite, with_reading_flags
from jaxvel.errors import InputError
from jaxvel.io.seismic.options import ReadOptions
from jaxvel.io.text import shown


@with_reading_flags
def replace(
    data: Data,
    *,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The records: .sgy, .su or .npz.")],
    model: Annotated[
        Path | None,
        typer.Option(metavar="PATH", help="A run folder or model.json, whose top layer goes."),
    ] = None,
    base: Annotated[
        Path | None,
        typer.Option(metavar="CSV", help="In place of a model: the layer's base, as x,depth."),
    ] = None,
    top_velocity: Annotated[
        float | None, typer.Option(metavar="V", help="With --base: the layer's velocity, m/s.")
    ] = None,
    velocity: Annotated[
        float | None,
        typer.Option(metavar="V", help="Its new velocity, m/s. By default the model's next one."),
    ] = None,
    byte_order: ByteOrder = None,
    overwrite: Overwrite = False,
    reading: ReadOptions,
) -> None:
    """Correct shot records for a seabed or a weathered layer, by velocity replacement."""
    if (model is None) == (base is None):
        raise InputError("the top layer needs one description; give either --model or --base")
    if base is not None and None in (top_velocity, velocity):
        raise InputError("--base gives no velocities; add --top-velocity and --velocity")
    if model is not None and top_velocity is not None:
        raise InputError("the model has its own top velocity; leave out --top-velocity")
    for flag, value in ("--top-velocity", top_velocity), ("--velocity", velocity):
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"{flag} is {value}; give a positive velocity in m/s")
    if out.exists() and (out.is_dir() or (data.exists() and out.samefile(data))):
        raise InputError(f"{shown(out)} is a folder or the input; give a new file for --out")
    if out.exists() and not overwrite:
        raise InputError(f"{shown(out)} exists; add --overwrite, or give another --out")

    from jaxvel.app.config.hints import model_for_survey
    from jaxvel.app.config.top_layer import read_base
    from jaxvel.app.console import say_byte_order, step, warn
    from jaxvel.app.imaging.inputs import checked, require_finite
    from jaxvel.cmp import replace_top_layer
    from jaxvel.io import load_model, read_and_describe, write_survey
    from jaxvel.io.seismic.segy.encoding import SEGY_SUFFIXES, SU_SUFFIX, suffix_of

    suffix_of(out, (*SEGY_SUFFIXES, SU_SUFFIX, ".npz"))
    with step("Reading the records"):
        read = read_and_describe(data, reading)
    for doubt in read.description.warnings:
        warn(doubt)
    if model is not None:
        saved = load_model(model / "model.json" if model.is_dir() else model)
        layers = checked(model_for_survey(saved, read.survey), read.survey)
    elif base is not None and top_velocity is not None:
        layers = read_base(base, read.survey, top_velocity)
    with step("Replacing the top layer") as advance:
        corrected = replace_top_layer(read.survey, layers, velocity=velocity, progress=advance)
    require_finite(corrected.traces, "the corrected data")
    write_survey(out, corrected, byte_order=byte_order or "little")
    say_byte_order(out, byte_order)
    count, level = int(corrected.live.sum()), corrected.frame.datum
    print(shown(f"{out}: {count} traces, on a level datum at elevation {level:.6g} m"))
