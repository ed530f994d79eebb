"""The commented config that `jaxvel init` writes."""

import os
import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from pydantic import BaseModel

from jaxvel.app.config.building import solver_defaults
from jaxvel.app.config.files import tables
from jaxvel.app.config.schema import VERSION, Config, DataConfig, SolverConfig
from jaxvel.app.console import step, warn
from jaxvel.errors import InputError
from jaxvel.io import read_and_describe
from jaxvel.io.seismic.options import ReadOptions
from jaxvel.io.text import shown
from jaxvel.solvers import Problem
from jaxvel.survey import Survey, measure_scales
from jaxvel.survey.scales import default_band

_REPEATED = "problem.priors", "problem.wells", "problem.well_files"


def starter_config(data: Path, reading: ReadOptions, folder: Path) -> str:
    """A config for `folder` that runs as `jaxvel invert DATA` does, with defaults as comments."""
    with step("Reading the records"):
        read = read_and_describe(data, reading)
    facts, doubts = read.description, list(read.description.warnings)
    derived = _signal_defaults(read.survey)
    try:
        with step("Tracking the horizons"):
            derived |= _model_defaults(Problem.from_survey(read.survey))
    except InputError as error:
        doubts.append(str(error))
    for doubt in doubts:
        warn(doubt)

    source = DataConfig(path=data, **reading.model_dump()).with_paths(lambda p: _from(folder, p))
    given = {
        "": {"version": VERSION},
        "data": source.model_dump(exclude_defaults=True, warnings=False),
    }
    defaults = {
        "data": {"dt": facts.dt, "t0": facts.t0, "dimensions": facts.dimensions},
        "problem": derived,
        "solver": {"name": SolverConfig().name} | solver_defaults(SolverConfig()),
    }
    lines = _comment(
        f"{shown(data.name)}: {facts.shots} shots, {facts.live_traces} live traces, offsets up to "
        f"{facts.max_offset:.4g} m. Units are SI, and paths count from this file. Commented values "
        "are the defaults for this survey; take the # off a line to set its key."
    )
    lines += [line for doubt in doubts for line in _comment(f"Warning: {shown(doubt)}")]
    for name, table in tables(Config):
        if name != "synthetic":
            lines += _table(name, table, given.get(name, {}), defaults.get(name, {}))
    return "\n".join(lines) + "\n"


def _signal_defaults(survey: Survey) -> dict[str, Any]:
    scales = measure_scales(survey)
    velocity = scales.direct_velocity
    return {
        "band": _rounded(default_band(scales.period), 3),
        "mute_velocity": None if velocity is None else _rounded(velocity, 4),
    }


def _model_defaults(problem: Problem) -> dict[str, Any]:
    horizons, layers = problem.horizons, problem.start.layers
    return {
        "layers": layers,
        "horizon_times": _rounded(horizons.times[:, len(horizons.x) // 2], 3),
        "layer_names": [f"layer {k + 1}" for k in range(layers)],
        "start_velocity": _rounded(horizons.interval_velocities(), 3),
        "gradients": [0.0] * layers,
    }


def _table(
    name: str, table: type[BaseModel], given: Mapping[str, Any], defaults: Mapping[str, Any]
) -> Iterator[str]:
    if name:
        yield from ("", "")
        yield from _comment(" ".join((table.__doc__ or "").split()))
        yield f"# [[{name}]]" if name in _REPEATED else f"[{name}]"
    keys = sorted(table.model_fields, key=lambda key: key not in given)
    for key, field in ((key, table.model_fields[key]) for key in keys):
        if field.description is None:  # a table of its own
            continue
        yield ""
        yield from _comment(field.description)
        value = given.get(key, defaults.get(key, None if field.is_required() else field.default))
        known = isinstance(value, str | int | float | list | tuple | dict)
        yield ("" if key in given else "# ") + f"{key} = {_toml(value) if known else ''}".rstrip()


def _toml(value: Any) -> str:
    """A value on one line."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_toml(v)}' for key, v in value.items())} }}"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").rstrip("\n")


def _comment(text: str) -> list[str]:
    return textwrap.wrap(text, 100, initial_indent="## ", subsequent_indent="## ")


def _rounded(values: Any, digits: int) -> Any:
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"))(values).tolist()


def _from(folder: Path, path: Path) -> str:
    """`path` as a config in `folder` names it."""
    if not path.is_absolute():
        try:
            path = Path(os.path.relpath(os.path.realpath(path), os.path.realpath(folder)))
        except ValueError:  # on another drive
            path = path.absolute()
    return path.as_posix()
