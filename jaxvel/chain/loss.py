"""Gathers and their misalignment, as pure functions of the model and the records."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxvel.analysis.focusing.losses import AbstractLoss, Alignment
from jaxvel.chain.groups import padded_records
from jaxvel.chain.plan import Plan
from jaxvel.errors import InputError
from jaxvel.model import MacroModel
from jaxvel.redatuming.derivatives import differentiable_once
from jaxvel.redatuming.kirchhoff.gathers import (
    Gathers,
)
from jaxvel.survey import Reflections, Survey
from jaxvel.survey.storage import StoredTraces

_ALIGNMENT = Alignment()


def gathers(
    model: MacroModel,
    reflections: Reflections,
    plan: Plan,
    *,
    statics: Float[ArrayLike, " station"] | None = None,
) -> tuple[Gathers, ...]:
    """The CDP gathers on each boundary (Cox 2.18, 2.19). The arguments are `misalignment`'s.

    For a depth point p and a shot at s, with the receivers r around the specular one,

        g(t) = Σ_r weight · record(s, r, t + T(p, s) + T(p, r) - stationary-phase correction),

    scaled to unit energy. T is the operator's traveltime plus the station's static. A plan
    of depth points everywhere gives one set of gathers.
    """
    found = _for_each_group(_unchanged, model, _checked(reflections, plan), plan, statics)
    return tuple(jax.tree.map(lambda v, k=k: v[k], found) for k in range(len(found.period)))


def misalignment(
    model: MacroModel,
    reflections: Reflections,
    plan: Plan,
    loss: AbstractLoss = _ALIGNMENT,
    *,
    statics: Float[ArrayLike, " station"] | None = None,
) -> Float[Array, ""]:
    """The mean `loss` of the plan's `gathers`.

    It works under `jit`, `grad`, `jvp` and `vmap`. Derivatives reach the model, the traces, the
    station positions and the statics, but not the knots' positions. Second derivatives are refused,
    except those in the traces.

    Args:
        model: The macro model.
        reflections: The conditioned records, in memory.
        plan: From `plan_gathers`.
        loss: The measure of misalignment.
        statics: How late the waves are at each of the survey's stations, s.
    """
    return _for_each_group(loss, model, _checked(reflections, plan), plan, statics).mean()


@eqx.filter_jit
def _for_each_group(
    measure: Callable[[Gathers], Any],
    model: MacroModel,
    survey: Survey,
    plan: Plan,
    statics: ArrayLike | None,
) -> Any:
    model = replace(model, knots=jax.lax.stop_gradient(model.knots))
    delays = None if statics is None else jnp.asarray(statics, survey.stations.dtype)
    if delays is not None and delays.shape != survey.stations.shape[:1]:
        raise InputError(
            f"the statics have shape {delays.shape}; give one for each of the survey's "
            f"{len(survey.stations)} stations"
        )
    model, operator = differentiable_once(model), plan._operator
    padded = padded_records(survey, operator)
    return jax.lax.map(
        lambda group: measure(group.gathers(operator, model, survey, padded, delays)),
        plan._groups,
    )


def _unchanged(found: Gathers) -> Gathers:
    return found


def _checked(reflections: Reflections, plan: Plan) -> Survey:
    survey = reflections.survey
    if isinstance(survey.traces, StoredTraces):
        raise InputError(
            "these records are streamed from disk, and the chain needs them in memory; raise "
            "`memory`, or use `jaxvel.solvers.observe(problem, model).misalignment`"
        )
    if survey.traces.shape[:2] != plan._shape:
        raise InputError(
            f"the plan is for {plan._shape} shots and channels, and the records have "
            f"{survey.traces.shape[:2]}; make a plan for these records"
        )
    return survey
