"""`jaxvel info`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxvel.app.commands.flags import Data, Overwrite, with_reading_flags
from jaxvel.errors import InputError
from jaxvel.io.seismic.options import ReadOptions
from jaxvel.io.text import shown

_LENGTHS = "min_offset max_offset shot_spacing receiver_spacing line_length origin datum"
_UNITS = {"dt": "s", "t0": "s", "dominant_frequency": "Hz", "direct_velocity": "m/s"}
_UNITS |= dict.fromkeys(_LENGTHS.split(), "m")


@with_reading_flags
def info(
    data: Data,
    *,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, in SI units.")] = False,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw the geometry and a shot: .png, .pdf or .svg."),
    ] = None,
    shot: Annotated[
        int | None,
        typer.Option(metavar="N", help="The shot to draw, from 1 along the line; else the middle."),
    ] = None,
    overwrite: Overwrite = False,
    reading: ReadOptions,
) -> None:
    """Describe seismic data, and warn of what would spoil an inversion."""
    if plot is None and shot is not None:
        raise InputError("--shot chooses the shot to draw; add --plot FILE")
    if plot is not None and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"cannot draw to {shown(plot)}; end the name with .png, .pdf or .svg")
    if plot is not None and plot.exists() and not overwrite:
        raise InputError(f"{shown(plot)} exists; add --overwrite, or give another name")

    from jaxvel.io import describe, read_and_describe

    if plot is None:
        description = describe(data, reading)
    else:
        from jaxvel.app.report.figures.style import save_figure
        from jaxvel.app.report.figures.survey import survey_figure

        read = read_and_describe(data, reading)
        description = read.description
        save_figure(plot, survey_figure(read.survey, shot))
    if as_json:
        print(description.model_dump_json(indent=1))
        return
    for key, value in description.model_dump(exclude={"problem", "warnings", "lines"}).items():
        if value is not None and (value or not key.endswith("_traces") or key == "live_traces"):
            line = f"{key.replace('_', ' '):<20}{_text(value)} {_UNITS.get(key, '')}"
            print(shown(line.rstrip()))
    for each in description.lines:
        ends = f"from ({_text(each.start)}) to ({_text(each.end)}) m"
        print(f"{f'line {each.number}':<20}{each.shots} shots, {each.traces} traces, {ends}")
    for doubt in description.warnings:
        print(shown(f"warning: {doubt}"))
    if description.problem:
        print(shown(f"cannot be inverted: {description.problem}"))


def _text(value: Any) -> str:
    if isinstance(value, dict):
        brief = {k: v for k, v in value.items() if v not in (None, "", ()) and "\n" not in str(v)}
        return ", ".join(f"{key.replace('_', ' ')} {_text(v)}" for key, v in brief.items())
    if isinstance(value, tuple):
        return ", ".join(f"{v:.10g}" if isinstance(v, float) else str(v) for v in value)
    return f"{value:.6g}" if isinstance(value, float) else str(value)
