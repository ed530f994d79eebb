"""The least-squares solver: picked lags, and the delays linearised by autodiff."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxvel.analysis.focusing.moveout import about_mean
from jaxvel.analysis.horizons.map_migration import NormalRays
from jaxvel.analysis.image.view import ImageView
from jaxvel.chain.change import Change
from jaxvel.chain.fit.field import DIRECTIONS, PASSES, FieldFit
from jaxvel.chain.fit.unknowns import limited
from jaxvel.chain.setup import Setup
from jaxvel.chain.view import View
from jaxvel.devices import stacked
from jaxvel.linear.conjugate import least_squares
from jaxvel.model import MacroModel
from jaxvel.operators import AbstractOperator
from jaxvel.redatuming.kirchhoff.gathers import CdpTraces
from jaxvel.redatuming.offsets.precision import single
from jaxvel.solvers.base import DIRECTION, AbstractFieldSolver, Stage, Update
from jaxvel.solvers.problem import Problem

_DAMPING = 0.02  # periods of lag that cost as much as a step of 1 in log velocity


class GaussNewtonUpdate(AbstractFieldSolver):
    """Pick each trace's lag, and take the step that best explains the lags.

        step = argmin Σ w (lag - J step)² + prior(step)

    J is the derivative of the traces' delays, and w the information in each pick. On plain layers
    the unknowns are their lateral modes, and boundaries are placed as for the closed-form solvers.
    On a field they are its nodes, and the prior is its roughness.
    """

    @property
    def name(self) -> str:
        return "gauss-newton"

    def update(
        self, problem: Problem, view: View, stage: Stage, free: Bool[np.ndarray, "layer mode"]
    ) -> Update:
        layers, real = view.model.layers, view.model.depth.dtype
        traces = stacked([replace(each, aperture=None) for each in view.traces], layers)  # type: ignore[arg-type]
        lag, weight = stacked([(each.lag, each.weight) for each in view.residuals], layers)
        weight = weight * np.isin(np.arange(layers), stage.layers)[:, None, None, None]
        arrays: tuple = lag, weight, problem.modes.astype(real), free
        model = _update_layers(view.operator, traces, view.rays, *arrays)
        return Update(model, DIRECTION * int(free.sum()) * len(stage.layers))

    def _update_field(self, fit: FieldFit, view: ImageView, setup: Setup) -> Update:
        work = DIRECTION * DIRECTIONS * PASSES * view.boundaries_worth
        return Update(jax.device_get(model_after(fit, fit.best_step())), work)


@single
@eqx.filter_jit
def model_after(fit: FieldFit, step: Float[Array, " unknown"]) -> MacroModel:
    """The model after a step in a field's unknowns, as far as the round's rays hold."""
    return fit.unknowns.physical(fit.share * limited(step))


@eqx.filter_jit
def _update_layers(
    operator: AbstractOperator,
    traces: CdpTraces,
    rays: NormalRays,
    lag: Float[Array, "boundary measure point shot"],
    weight: Float[Array, "boundary measure point shot"],
    modes: Float[Array, "mode knot"],
    free: Bool[Array, "layer mode"],
) -> MacroModel:
    none, period = Change.none(len(free), modes), traces.gathers.period[0]
    none = jax.tree.map(lambda v: v.astype(modes.dtype), none)

    def model(step: Array) -> MacroModel:
        return replace(none, velocity=free * step.reshape(free.shape)).apply(rays, modes)

    def residuals(step: Array) -> tuple[Array, Array]:
        changed = model(step)
        times = jax.lax.map(lambda each: each.times(operator, changed), traces)
        delays = (times - jax.lax.stop_gradient(times))[:, None]  # the step starts from zero
        misses = jnp.sqrt(weight) * about_mean(delays - lag, weight) / period
        return misses, _DAMPING * step

    start = jnp.zeros(free.size, modes.dtype)
    return model(limited(least_squares(residuals, lambda v: v, start, free.sum(), free.size)))
