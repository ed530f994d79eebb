"""Solvers and operators from their names in a config."""

import dataclasses
from pkgutil import resolve_name
from typing import Any

from jaxvel.app.config import choices
from jaxvel.app.config.schema import Config, SolverConfig
from jaxvel.errors import InputError
from jaxvel.model import MacroModel
from jaxvel.operators import AbstractOperator
from jaxvel.solvers import AbstractSolver, Hybrid
from jaxvel.survey import Scales, Survey

_DEFAULTS = {"loss": "alignment", "optimiser": "lbfgs", "learning_rate": None, "exact": None}
_ELASTIC_ANGLES = {"p": 35.0, "s": 18.0}  # degrees


def build_operator(
    name: str, survey: Survey, scales: Scales, model: MacroModel, *, depth: float | None = None
) -> AbstractOperator:
    """The named operator, sampled for this survey and for models like this one.

    It reaches `depth`, m; by default that of the model's deepest boundary.
    """
    if name not in choices.OPERATORS:
        raise InputError(f"the operator is {name!r}; choose from {', '.join(choices.OPERATORS)}")
    kind = resolve_name(choices.OPERATORS[name])
    if hasattr(kind, "for_survey"):
        return kind.for_survey(survey, scales, model, depth=depth)
    return kind()


def solver_defaults(config: SolverConfig) -> dict[str, Any]:
    """The keys of [solver] that the chosen solver uses, with their defaults."""
    if config.name == "hybrid":
        if config.first == "hybrid":
            raise InputError("hybrid cannot run first within itself; name another solver as first")
        first = config.first or "analytic"
        return {"first": first} | _own_defaults("gradient") | _own_defaults(first)
    return _own_defaults(config.name)


def resolved_solver(config: SolverConfig) -> SolverConfig:
    """The table with every default filled in. Refuses keys that would do nothing."""
    defaults, given = solver_defaults(config), config.model_dump(exclude_none=True)
    for key in given.keys() - defaults.keys() - {"name"}:
        raise InputError(
            f"the {config.name} solver has no use for {key}; leave it out, or choose another solver"
        )
    config = config.model_copy(update=defaults | given)
    if config.optimiser == "lbfgs" and config.learning_rate is not None:
        raise InputError("lbfgs finds its own steps; drop learning_rate, or name another optimiser")
    if config.optimiser not in (None, "lbfgs") and config.learning_rate is None:
        raise InputError(f"the {config.optimiser} optimiser needs a learning_rate; try 0.1")
    return config


def for_wave(config: Config) -> Config:
    """The config with the defaults that elastic waves need, where it says nothing itself.

    P-P reflections fade and change phase at wide angles. S-S ones reverse their polarity (Cox
    5.2.2), at 22 to 30 degrees for weak contrasts. A field's picks suit neither.
    """
    if config.processing.wave is None:
        return config
    own = {"uniform_layers": True, "max_angle": _ELASTIC_ANGLES[config.processing.wave]}
    given = config.problem.model_dump(exclude_unset=True, exclude_none=True)
    own = {key: value for key, value in own.items() if key not in given}
    return config.model_copy(update={"problem": config.problem.model_copy(update=own)})


def build_solver(config: SolverConfig) -> AbstractSolver:
    """The solver that a [solver] table describes."""
    config = resolved_solver(config)
    if config.first is not None:
        return Hybrid(_one_solver(config.first, config), _one_solver("gradient", config))
    return _one_solver(config.name, config)


def _own_defaults(name: str) -> dict[str, Any]:
    fields = {f.name: f.default for f in dataclasses.fields(resolve_name(choices.SOLVERS[name]))}
    if "optimiser" in fields:
        fields["learning_rate"] = None
    keys = (key for key in SolverConfig.model_fields if key in fields)
    return {key: _DEFAULTS.get(key, fields[key]) for key in keys}


def _one_solver(name: str, config: SolverConfig) -> AbstractSolver:
    options = {key: getattr(config, key) for key in _own_defaults(name)}
    if "exact" in options:
        options["exact"] = bool(options["exact"])
    if "loss" in options:
        options["loss"] = resolve_name(choices.LOSSES[options["loss"]])()
    optimiser, rate = options.pop("optimiser", None), options.pop("learning_rate", None)
    if rate is not None:  # otherwise the solver's own L-BFGS, with its line search
        options["optimiser"] = resolve_name(choices.OPTIMISERS[optimiser])(rate)
    return resolve_name(choices.SOLVERS[name])(**options)
