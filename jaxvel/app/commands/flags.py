"""Arguments and flags that several commands share."""

import functools
import inspect
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from pydantic import BaseModel

from jaxvel.app.config.files import validated
from jaxvel.app.config.schema import (
    ComputeConfig,
    ExtrapolationConfig,
    ProblemConfig,
    ProcessingConfig,
)
from jaxvel.errors import InputError
from jaxvel.io.seismic.options import ReadOptions
from jaxvel.io.text import shown

_RENAMED = {"header_bytes": "header-byte", "name": "solver"}


def flag_name(keys: list[str]) -> str:
    """The flag for a config key, given the keys that lead to it; empty for a whole table."""
    if keys[:1] == ["processing"] and keys[1:2] != ["wave"]:
        return " ".join(["--processing", *(key for key in keys[1:] if key != "mode")])
    if keys[:1] == ["grid"] or keys[1:2] == ["well_files"]:
        return " ".join(["--grid", *keys[1:]] if keys[0] == "grid" else ["--wells", *keys[2:]])
    keys = [
        key for key in keys if key not in ("data", "problem", "solver", "compute", "processing")
    ]
    return "--" + _RENAMED.get(keys[0], keys[0].replace("_", "-")) if keys else ""


def option(
    table: type[BaseModel], key: str, metavar: str, panel: str | None = None, **more: Any
) -> Any:
    """The flag for a config key, with that key's description as its help."""
    words = table.model_fields[key].description
    return typer.Option(
        flag_name([key]), help=words, metavar=metavar, rich_help_panel=panel, **more
    )


def if_given(context: typer.Context, parameter: typer.CallbackParam, value: Any) -> Any:
    """A flag's value, or None if it was left out, so that the config chooses its default."""
    source = context.get_parameter_source(parameter.name or "")
    return None if source is None or source.name == "DEFAULT" else value


def numbers(text: str | None, flag: str) -> list[float] | None:
    """The values of a flag such as `--horizon-times 0.6,0.9`."""
    if text is None:
        return None
    try:
        return [float(word) for word in text.strip(", ").split(",")]
    except ValueError:
        raise InputError(
            f"{flag} is {shown(text)!r}; give numbers in SI units between commas, as in 0.6,1.2"
        ) from None


def key_values(text: str, bare: str | None = None) -> dict[str, Any]:
    """The table of a flag such as `--grid nz=221,kind=rms`. A word with no = is the key `bare`."""
    table: dict[str, Any] = {}
    for word in filter(None, map(str.strip, text.split(","))):
        key, equals, value = (part.strip() for part in word.partition("="))
        key, value = (bare, key) if bare and not equals else (key.replace("-", "_"), value)
        try:
            table[key] = int(value) if value.isdigit() else float(value)
        except ValueError:
            table[key] = value
    return table


def well_file(text: str, *, held_out: bool) -> dict[str, Any]:
    """The table of `--wells log.las,x=2500,reference=875`."""
    keys = re.search(r"(,\s*[\w-]+=[^,=/\\]*)+$", text)
    if keys is None or os.path.exists(text):
        return {"path": text, "held_out": held_out}
    return {"path": text[: keys.start()], "held_out": held_out, **key_values(keys[0])}


def processing_table(text: str, wave: str | None = None) -> dict[str, Any]:
    """The keys of `--processing none,swell=on,wavelet_delay=0.04`."""
    table: dict[str, Any] = ({} if wave is None else {"wave": wave.lower()}) | key_values(
        text, "mode"
    )
    if "hum_frequencies" in table:
        table["hum_frequencies"] = numbers(
            str(table["hum_frequencies"]).replace("+", ","), "--processing hum_frequencies"
        )
    return table


Data = Annotated[
    Path,
    typer.Argument(metavar="DATA", help="SEG-Y, SU, SEG-2 or .npz: a file, a folder or a glob."),
]
ConfigPath = Annotated[Path, typer.Argument(metavar="CONFIG", help="A TOML config.")]
ConfigOut = Annotated[
    Path | None,
    typer.Option("--out", metavar="DIR", help="The folder to write, in place of the config's."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier output.")]
Resume = Annotated[bool, typer.Option("--resume", help="Carry on from the folder's checkpoint.")]
Memory = Annotated[str | None, option(ComputeConfig, "memory", "SIZE")]
Processing = Annotated[
    str,
    typer.Option(
        metavar="auto|none,KEY=VALUE",
        help="Whether raw records are processed, and keys of the processing table, as in "
        "multiples=off,wavelet_delay=0.04.",
    ),
]
Grid = Annotated[
    str | None,
    typer.Option(
        metavar="KEY=VALUE,...",
        help="What a grid or table of velocities does not say itself: kind (rms or interval), "
        "units, datum, dz or dt, dx and x0; for bare floats also nz and fastest.",
    ),
]
Wave = Annotated[str | None, option(ProcessingConfig, "wave", "p|s")]
Operator = Annotated[str, option(ProblemConfig, "operator", "NAME")]


def _checked_order(order: str | None) -> str | None:
    return validated(ExtrapolationConfig, {"byte_order": order}, flag_name).byte_order


ByteOrder = Annotated[
    str | None, option(ExtrapolationConfig, "byte_order", "little|big", callback=_checked_order)
]

_READING: dict[str, tuple[Any, str]] = {
    "coordinate_scalar": (float, "S"),
    "elevation_scalar": (float, "S"),
    "dt": (float, "SECONDS"),
    "t0": (float, "SECONDS"),
    "units": (str, "m|ft|cm|mm|in"),
    "header_bytes": (list[str], "NAME=BYTE[:TYPE]"),
    "sample_format": (int, "CODE"),
    "geometry": (Path, "CSV|SPS"),
    "dimensions": (int, "2|3"),
    "component": (str, "vertical|inline|crossline"),
    "force": (str, "vertical|inline"),
    "line": (int, "N"),
    "record_length": (float, "SECONDS"),
    "height_units": (str, "m|ft|cm|mm|in"),
}


def with_reading_flags(command: Callable[..., Any]) -> Callable[..., Any]:
    """Give a command the reading flags, which arrive as its argument `reading: ReadOptions`."""

    @functools.wraps(command)
    def wrapped(**arguments: Any) -> Any:
        given = {key: value for key in _READING if (value := arguments.pop(key)) is not None}
        given["header_bytes"] = dict(map(_header_byte, given.get("header_bytes", ())))
        return command(**arguments, reading=validated(ReadOptions, given, flag_name))

    own = inspect.signature(command, eval_str=True).parameters.values()
    parameters = [parameter for parameter in own if parameter.name != "reading"]
    for key, (kind, metavar) in _READING.items():
        annotation = Annotated[kind | None, option(ReadOptions, key, metavar, "Reading")]  # type: ignore[valid-type]
        parameters.append(
            inspect.Parameter(
                key, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
            )
        )
    wrapped.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapped.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapped


def _header_byte(text: str) -> tuple[str, str]:
    name, equals, place = text.partition("=")
    if not equals:
        raise InputError(f"--header-byte is {shown(text)!r}; give NAME=BYTE, as in source_x=181")
    return name.strip(), place.strip()
