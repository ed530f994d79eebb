"""The public names, signatures, flags and config keys, pinned in api.txt.

After a deliberate addition, `python tests/test_api.py` rewrites that file.
"""

import importlib
import inspect
import pkgutil
from pathlib import Path

import typer
from pydantic import BaseModel

import jaxvel
from jaxvel.app import cli
from jaxvel.app.config import choices
from jaxvel.app.config.files import tables
from jaxvel.app.config.schema import Config
from jaxvel.app.runs.saved_run import Run

PINNED = Path(__file__).with_name("api.txt")


def literal(value):
    if isinstance(value, tuple):
        return f"({', '.join(map(literal, value))})"
    return repr(value) if isinstance(value, str | int | float | None) else "..."


class Text(str):
    __repr__ = str.__str__


def signature(function):
    """With no annotations, which print differently from one version of Python to the next."""
    parameters = [
        p.replace(
            annotation=p.empty,
            default=p.empty if p.default is p.empty else Text(literal(p.default)),
        )
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]
    return str(inspect.Signature(parameters))


def described(name, value):
    if not callable(value):
        yield name
    elif not inspect.isclass(value):
        yield name + signature(value)
    else:
        ours = [kind for kind in value.__mro__ if kind.__module__.startswith("jaxvel")]
        if issubclass(value, Exception):
            yield f"{name}: {value.__base__.__name__}"
        else:
            yield name + signature(value if issubclass(value, BaseModel) else value.__init__)
        fields = {key for kind in ours for key in inspect.get_annotations(kind)}
        for key in sorted(fields | {key for kind in ours for key in vars(kind)}):
            if not key.startswith("_") and key != "model_config":
                member = None if key in fields else getattr(value, key)
                yield f"{name}.{key}{signature(member) if callable(member) else ''}"


def python_api():
    packages = [f"jaxvel.{m.name}" for m in pkgutil.iter_modules(jaxvel.__path__) if m.ispkg]
    seen = {}
    for module in map(importlib.import_module, ["jaxvel", *sorted(packages)]):
        for key in sorted(getattr(module, "__all__", ())):
            name, value = f"{module.__name__}.{key}", getattr(module, key)
            first = seen.setdefault(id(value), name)
            yield from described(name, value) if first == name else [f"{name} is {first}"]
    yield from described("Run", Run)


def command_line():
    for name, command in sorted(typer.main.get_command(cli.app).commands.items()):
        for parameter in command.params:
            flag = parameter.opts[0] if parameter.param_type_name == "option" else parameter.metavar
            default = "" if parameter.required else f" = {literal(parameter.default)}"
            yield f"jaxvel {name} {flag}{default}"


def config_keys():
    for name, table in tables(Config):
        for key, field in table.model_fields.items():
            default = "" if field.is_required() else f" = {literal(field.default)}"
            yield f"config {name}{'.' * bool(name)}{key}{default}"
    for kind in "SOLVERS", "LOSSES", "OPTIMISERS", "OPERATORS":
        yield from (f"{kind.lower()} {name}" for name in getattr(choices, kind))


def surface():
    return [*python_api(), *command_line(), *config_keys()]


def test_the_public_surface_is_the_pinned_one():
    now, pinned = set(surface()), set(PINNED.read_text(encoding="utf-8").splitlines())
    assert sorted(pinned - now) == [], "this breaks users' code, scripts or configs"
    assert sorted(now - pinned) == [], "if these are meant, run `python tests/test_api.py`"


def test_every_choice_names_something():
    for table in choices.SOLVERS, choices.LOSSES, choices.OPTIMISERS, choices.OPERATORS:
        assert all(callable(pkgutil.resolve_name(target)) for target in table.values())


if __name__ == "__main__":
    PINNED.write_text("\n".join(surface()) + "\n", encoding="utf-8")
