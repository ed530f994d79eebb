"""The differentiable chain from a model and the records to the loss.

Whatever is discrete, such as which traces make up which gather, is chosen once, in a `Plan`.
Whatever is continuous (boundaries, rays, sums and the loss) is a pure function of arrays.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxvel.analysis.focusing.losses import AbstractLoss, Alignment
from jaxvel.analysis.horizons.map_migration import NormalRays
from jaxvel.errors import InputError
from jaxvel.model import Knots, MacroModel
from jaxvel.model.horizontal import position
from jaxvel.operators import AbstractOperator, RayOperator
from jaxvel.redatuming.derivatives import differentiable_once
from jaxvel.redatuming.kirchhoff.aperture import Aperture, ray_sines, reflection_times
from jaxvel.redatuming.kirchhoff.depth_points import Outline, smoothed_slope
from jaxvel.redatuming.kirchhoff.gathers import (
    LAGS,
    Gathers,
    in_time,
    kinematic,
    sum_receivers,
    sum_windows,
    wave_field,
    with_traces,
)
from jaxvel.redatuming.kirchhoff.kernel import PaddedTraces
from jaxvel.redatuming.streaming import LONG_LAGS
from jaxvel.solvers.problem import Problem
from jaxvel.solvers.view import View, observe, stacked
from jaxvel.survey import Reflections, Survey
from jaxvel.survey.storage import StoredTraces

_ALIGNMENT = Alignment()


class Group(eqx.Module):
    """The plan of the depth points on one boundary.

    Attributes:
        layer: The boundary's number, from 0.
        knots: The grid of the depth points.
        outline: Its shape in the plan's model.
        aperture: The recorded traces of each CDP trace, with their weights.
        stations: The stations that each point needs.
        ends: Among those, each CDP trace's source and then its receivers.
        gathers: The gathers' weights and angles, with no traces.
    """

    layer: Int[Array, ""]
    knots: Knots
    outline: Outline
    aperture: Aperture
    stations: Int[Array, "point station"]
    ends: Int[Array, "point shot 1+channel"]
    gathers: Gathers


class Plan(eqx.Module):
    """The depth points, apertures and weights of a survey's gathers. See `plan_gathers`."""

    _operator: AbstractOperator
    _rays: NormalRays
    _groups: Group
    _shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def velocities(self) -> Float[Array, " layer"]:
        """The mean top velocity of each layer in the model that the plan was made for, m/s."""
        return jnp.exp(self._rays.model.log_velocity[:-1].mean(axis=1))

    def model(
        self,
        velocities: Float[ArrayLike, " layer"] | Float[ArrayLike, "layer knot"] | Sequence[float],
    ) -> MacroModel:
        """The model with these top velocities, m/s, and its boundaries on their reflections.

        Give one for each layer, which keeps the lateral variation of the plan's model, or one for
        each layer and knot. Gradients are kept.
        """
        old = self._rays.model
        velocities = jnp.asarray(velocities, old.depth.dtype)
        if velocities.shape not in (old.depth.shape[:1], old.depth.shape):
            raise InputError(
                f"the velocities have shape {velocities.shape}; give one for each of the "
                f"{old.layers} layers, or one for each layer and each of {old.knots.count} knots"
            )
        return _follow(self._rays, velocities)

    def __hash__(self) -> int:
        return id(self)  # so that `jax.jit` takes a bound method


def plan_gathers(problem: Problem, model: MacroModel | None = None) -> Plan:
    """Choose the depth points, the traces of their gathers and all weights; once, on the host.

    The plan is made for `model`, by default the problem's start, whose boundaries should lie on
    their reflections. It then serves velocities up to a quarter faster or slower.
    """
    model = problem.start if model is None else model
    if model.layers != problem.start.layers:
        raise InputError(
            f"the model has {model.layers} layers and the problem {problem.start.layers} horizons; "
            "give a model of this problem, such as `problem.with_start(velocities).start`"
        )
    view = observe(replace(problem, operator=kinematic(problem.operator)), model)
    survey = problem.reflections.survey
    rays, groups = jax.device_put((view.rays, groups_of(view, survey)))
    return Plan(settled(problem.operator, model, survey), rays, groups, survey.live.shape)


def settled(operator: AbstractOperator, model: MacroModel, survey: Survey) -> AbstractOperator:
    """The operator with its choices made for these stations, so that only one way is compiled."""
    operator.check_stations(model, survey.stations)
    if isinstance(operator, RayOperator):
        return operator.for_stations(model, survey.stations)
    return operator


def groups_of(view: View, survey: Survey) -> Group:
    """The plan by which a view's gathers were made, with a leading axis of boundaries."""
    layers = view.model.layers
    traces, outlines = stacked(view.traces, layers), stacked(view.outlines, layers)
    aperture = traces.aperture
    ends = np.concatenate(
        [aperture.stations[..., :1], np.ravel(survey.receiver_station)[aperture.rows]], axis=-1
    )
    ends = np.where(aperture.fold[..., None] > 0, ends, ends[:, :, :1, :1])
    own = [np.unique(point, return_inverse=True) for point in ends.reshape(-1, *ends.shape[2:])]
    width = 32 * -(-max(len(used) for used, _ in own) // 32)
    fields: tuple = (
        traces.layer,
        stacked((view.model.knots,), layers),
        outlines,
        aperture,
        np.reshape([np.resize(used, width) for used, _ in own], (layers, -1, width)),
        np.reshape([place for _, place in own], ends.shape).astype(np.int32),
        replace(traces.gathers, traces=traces.gathers.traces[..., :0]),
    )
    return Group(*fields)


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

    scaled to unit energy. T is the operator's traveltime plus the station's static.
    """
    found = _for_each_boundary(_unchanged, model, _checked(reflections, plan), plan, statics)
    return tuple(jax.tree.map(lambda v, k=k: v[k], found) for k in range(len(found.period)))


def misalignment(
    model: MacroModel,
    reflections: Reflections,
    plan: Plan,
    loss: AbstractLoss = _ALIGNMENT,
    *,
    statics: Float[ArrayLike, " station"] | None = None,
) -> Float[Array, ""]:
    """The mean `loss` of the `gathers` on the model's boundaries.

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
    return _for_each_boundary(loss, model, _checked(reflections, plan), plan, statics).mean()


def group_gathers(
    operator: AbstractOperator,
    model: MacroModel,
    survey: Survey,
    padded: PaddedTraces,
    group: Group,
    statics: Float[Array, " station"] | None = None,
) -> Gathers:
    """The gathers on one boundary, from the records as `padded_records` lays them out."""
    shape, aperture, layer = group.outline, group.aperture, group.layer
    x = shape.points.x
    depth, slope, _ = model.boundary(layer, x)
    points = position(x, depth)
    table = kinematic(operator).arrivals(model, points, survey.stations[group.stations], layer)
    sines = ray_sines(smoothed_slope(group.knots, slope, shape.intact, shape.resolution), table)
    one_way = table.time if statics is None else table.time + statics[group.stations]

    def both_ends(values: Array) -> Array:
        index = group.ends.reshape(len(x), -1)
        at_ends = jnp.take_along_axis(values, index, axis=1, mode="promise_in_bounds")
        at_ends = at_ends.reshape(group.ends.shape)
        return at_ends[..., :1] + at_ends[..., 1:]

    time = reflection_times(both_ends(one_way), both_ends(sines), aperture.bow)
    field = wave_field(operator, model, points, survey, layer)
    if field is None:
        traces = sum_windows(padded, survey, aperture.rows, aperture.weight, time)
    else:
        traces = in_time(sum_receivers(padded, survey, aperture, time, field))
    return with_traces(group.gathers, traces)


def padded_records(survey: Survey, operator: AbstractOperator) -> PaddedTraces:
    """The records for the kernel. A wave field needs long windows, to hold its later arrivals."""
    return PaddedTraces(survey.traces, LAGS if kinematic(operator) is operator else LONG_LAGS)


@eqx.filter_jit
def _for_each_boundary(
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
        lambda group: measure(group_gathers(operator, model, survey, padded, group, delays)),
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


@jax.jit
def _follow(rays: NormalRays, velocities: Array) -> MacroModel:
    old, wanted = rays.model.log_velocity[:-1], jnp.log(velocities)
    if wanted.ndim == 1:
        wanted = old + (wanted - old.mean(axis=1))[:, None]
    log_velocity = jnp.concatenate([wanted, wanted[-1:]])
    return rays.follow(log_velocity, rays.model.gradient, jnp.zeros_like(old)).continued()
