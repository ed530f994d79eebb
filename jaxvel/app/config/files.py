"""Configs from TOML and from flags, with one-line errors; and back to TOML."""

import json
import os
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin

import tomli_w
from pydantic import BaseModel, ValidationError

from jaxvel.app.config.schema import VERSION, Config
from jaxvel.errors import InputError
from jaxvel.io.text import read_text, shown, suggestion

_Model = TypeVar("_Model", bound=BaseModel)
_SWITCHES = {"on": True, "true": True, "yes": True, "off": False, "false": False, "no": False}
_SLIPS = (
    (r"[“”‘’]", 'replace the curly quotation marks with plain ones (")'),
    (r"[\u00a0\u2000-\u200b\u202f\ufeff]", "retype it, as it holds an invisible character"),
    (r'".*\\', "write a path with / or between single quotation marks"),
    (r"=\s*-?\d+,\d", "write decimals with a point, and lists in [brackets]"),
    (r"=\s*(True|False|TRUE|FALSE)", "write true and false in lower case"),
    (r"=\s*[A-Za-z./~]", "put text between quotation marks"),
)


def load_config(path: str | Path) -> Config:
    """Read and check a TOML config. Its paths come back absolute."""
    name, text = shown(path), read_text(path)
    try:
        content = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1] if number else ""
        cures = (cure for slip, cure in _SLIPS if re.search(slip, line))
        cure = next(cures, "correct that line, or start from `jaxvel init DATA`")
        raise InputError(f"{name} is not valid TOML: {shown(error)}; {cure}") from None
    if isinstance(version := content.get("version"), int) and version > VERSION:
        raise InputError(
            f"{name} has version {version}, and this jaxvel reads up to {VERSION}; upgrade jaxvel"
        )
    config = validated(
        Config, content, lambda keys: ": ".join(filter(None, (name, ".".join(keys))))
    )
    return anchored(config, Path(path).parent)


def anchored(config: Config, folder: Path) -> Config:
    """The config with its relative paths counted from `folder`."""
    return config.with_paths(lambda path: Path(os.path.realpath(folder / os.path.expanduser(path))))


def config_text(config: Config) -> str:
    """TOML from which `load_config` gives the same config."""
    return tomli_w.dumps(_filled(config.with_paths(str).model_dump(warnings=False)))


def validated(
    kind: type[_Model], content: Mapping[str, Any], place: Callable[[list[str]], str]
) -> _Model:
    """`content` as a `kind`. `place` names the user's key or flag, given the keys leading to it."""
    try:  # through JSON, where strictness still takes a list for a tuple and text for a path
        return kind.model_validate_json(
            json.dumps(_as_meant(content, kind), default=str), strict=True
        )
    except ValidationError as error:
        # A misspelt key also makes the right one missing, and is the better thing to report.
        found = min(error.errors(), key=_rank)
    known = {key for _, table in tables(kind) for key in table.model_fields}
    keys = [part for part in found["loc"] if isinstance(part, str) and part in known]
    if found["type"] == "extra_forbidden":
        keys = [part for part in found["loc"] if isinstance(part, str)]
        raise InputError(shown(f"{place(keys)} is not a known key; {_cure_for(kind, keys)}"))
    if found["type"] == "missing" and isinstance(found["loc"][-1], str):
        raise InputError(f"{place(keys)} is missing; add it")
    if found["type"] == "value_error":
        cause = found["msg"].removeprefix("Value error, ")
        raise InputError(shown(": ".join(filter(None, (place(keys), cause)))))
    wanted = re.sub(r"^(Input|Tuple)", "it", found["msg"]).replace(" after validation", "")
    wanted = wanted.replace("Field required", "it needs more entries").replace(
        "an object", "a table"
    )
    raise InputError(shown(f"{place(keys)} has {json.dumps(found['input'])[:60]}; {wanted}"))


def tables(kind: type[BaseModel], name: str = "") -> Iterator[tuple[str, type[BaseModel]]]:
    """This table and every one within it, with their dotted names."""
    yield name, kind
    for key, field in kind.model_fields.items():
        for inner in (field.annotation, *get_args(field.annotation)):
            if isinstance(inner, type) and not get_args(inner) and issubclass(inner, BaseModel):
                yield from tables(inner, f"{name}.{key}".lstrip("."))


def _as_meant(value: Any, kind: Any) -> Any:
    """A value that has one reading, in the form that its type takes.

    That is a word in another case, true for "on" or the reverse, and one entry for a list of them.
    """
    choices = list(_alternatives(kind))
    lists = [get_args(c)[0] for c in choices if get_origin(c) is tuple and ... in get_args(c)]
    if isinstance(value, list | tuple):
        return [_as_meant(entry, lists[0]) for entry in value] if lists else value
    if lists and len(choices) == 1 and value is not None:
        return [_as_meant(value, lists[0])]
    if isinstance(value, Mapping):
        fields = getattr(choices[0], "model_fields", {})
        return {
            k: _as_meant(v, fields[k].annotation) if k in fields else v for k, v in value.items()
        }
    if not isinstance(value, str | bool):
        return value
    word = str(value).strip().lower()
    words = [w for choice in choices if get_origin(choice) is Literal for w in get_args(choice)]
    if word in _SWITCHES and (bool in choices or "on" in words):
        return _SWITCHES[word] if bool in choices else "on" if _SWITCHES[word] else "off"
    return word if word in words else value


def _alternatives(kind: Any) -> Iterator[Any]:
    """The types that a union allows, other than None."""
    if get_origin(kind) is Annotated:
        yield from _alternatives(get_args(kind)[0])
    elif get_origin(kind) in (Union, UnionType):
        yield from (each for inner in get_args(kind) for each in _alternatives(inner))
    elif kind is not NoneType:
        yield kind


def _rank(error: Mapping[str, Any]) -> tuple[bool, bool, int]:
    return error["type"] != "extra_forbidden", error["type"].endswith("_type"), -len(error["loc"])


def _cure_for(kind: type[BaseModel], keys: list[str]) -> str:
    every, key = dict(tables(kind)), keys[-1].lower().replace("-", "_")
    here = every[".".join(keys[:-1])].model_fields
    # A key of a well or a prior, such as layer or velocity, is more likely a slip for a near one.
    homes = [n for n, table in every.items() if key in table.model_fields and "." not in n]
    if homes and key not in here:
        home = next((name for name in homes if name != "synthetic"), homes[0])
        return f"move it to [{home}]" if home else "move it above the first table"
    return suggestion(key, here) or f"use one of {', '.join(here)}"


def _filled(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _filled(v) for key, v in value.items() if v not in (None, (), {})}
    return [_filled(v) for v in value] if isinstance(value, tuple) else value
