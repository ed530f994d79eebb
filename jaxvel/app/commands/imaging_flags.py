"""What `jaxvel redatum` and `jaxvel migrate` share: records or a config, and flags over either."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from jaxvel.app.commands.flags import flag_name, key_values, numbers, option
from jaxvel.app.config.files import anchored, load_config, validated
from jaxvel.app.config.schema import ComputeConfig, Config, ExtrapolationConfig
from jaxvel.errors import InputError
from jaxvel.io.seismic.options import ReadOptions
from jaxvel.io.text import shown
from jaxvel.io.velocities.options import GridOptions

_Table = TypeVar("_Table", bound=ExtrapolationConfig)
_PAIRS = "band", "x_range", "y_range", "z_range"
_DATUM = "depth", "boundary", "datum_table"

Source = Annotated[Path, typer.Argument(metavar="DATA", help="Shot records, or a TOML config.")]
Model = Annotated[Path | None, option(ExtrapolationConfig, "model", "PATH")]
MaxAngle = Annotated[float | None, option(ExtrapolationConfig, "max_angle", "DEGREES")]
Band = Annotated[str | None, option(ExtrapolationConfig, "band", "LOW,HIGH")]
MuteVelocity = Annotated[float | None, option(ExtrapolationConfig, "mute_velocity", "V")]
XRange = Annotated[str | None, option(ExtrapolationConfig, "x_range", "LEFT,RIGHT")]
YRange = Annotated[str | None, option(ExtrapolationConfig, "y_range", "FIRST,LAST")]
Dx = Annotated[float | None, option(ExtrapolationConfig, "dx", "M")]


def settings(
    source: Path, reading: ReadOptions, name: str, kind: type[_Table], flags: Mapping[str, Any]
) -> tuple[Config, _Table]:
    """The config, and its table `name` with the flags that were given laid over it."""
    given = {
        key: numbers(value, flag_name([key])) if key in _PAIRS else value
        for key, value in flags.items()
        if key in kind.model_fields and value is not None
    }
    if source.suffix.lower() != ".toml":
        content = {"data": {"path": source, **reading.model_dump()}}
        config, keys = anchored(validated(Config, content, flag_name), Path()), {}
    elif reading.model_dump() != ReadOptions().model_dump():
        raise InputError(f"reading flags do not apply to a config; put them in {shown(source)}")
    else:
        config = load_config(source)
        beside = source.with_name("model.json")  # a run folder holds a copy of its config
        run = source.parent if beside.exists() else Path("runs", source.stem)
        keys = config.problem.model_dump(include={"band", "mute_velocity"})
        keys["model"] = config.out or run
        keys |= (getattr(config, name) or kind()).model_dump(exclude_none=True)
        if given.keys() & set(_DATUM):
            keys |= dict.fromkeys(keys.keys() & set(_DATUM))
    if flags["memory"] is not None:
        compute = validated(ComputeConfig, {"memory": flags["memory"]}, flag_name)
        config = config.model_copy(update={"compute": compute})
    own = validated(kind, keys | given, flag_name)
    if flags["grid"] is not None:
        grid = validated(GridOptions, key_values(flags["grid"]), lambda k: flag_name(["grid", *k]))
        config = config.model_copy(update={"grid": grid})
    elif config.problem.start_model not in (None, own.model):  # which is what [grid] describes
        config = config.model_copy(update={"grid": None})
    for key in "model", "out":
        if getattr(own, key) is None:
            raise InputError(f"--{key} is missing; add it, or set {key} in a config's [{name}]")
    return config, own
