"""The loss of a field's gathers plus its roughness, in parameters that suit any optimiser.

    objective = (Σ w / gauge) · loss(model) + roughness + the misfit of the wells

The weights w of `FieldFit` are the gathers' trust. The gauge is the loss's rise for a mean squared
moveout of one period², so that every loss is weighed against the roughness as squared lags are.

A plain descent on the nodes is nearly blind to smooth, deep changes. So the parameters are the
factors of `SUBSPACE` directions: those that conjugate gradients take from the objective's own
gradient, in the normal equations of the linearised delays. In them the objective's Hessian is
near the identity, and its minimum lies at a distance of about 1.
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxvel.analysis.focusing.losses import AbstractLoss
from jaxvel.analysis.image.view import ImageView
from jaxvel.chain.fit.field import FieldFit, Outcome, Times, Weights
from jaxvel.chain.fit.unknowns import limited
from jaxvel.chain.loss import misalignment
from jaxvel.chain.plan import Plan, plan_in_image
from jaxvel.chain.setup import Setup
from jaxvel.devices import matmul
from jaxvel.linear.conjugate import Vector, conjugate_directions
from jaxvel.linear.descent import descend
from jaxvel.model import MacroModel
from jaxvel.redatuming.frequency.spectra import in_memory
from jaxvel.redatuming.kirchhoff.gathers import Gathers, shifted_loss
from jaxvel.redatuming.offsets.gathers import BLOCK
from jaxvel.redatuming.offsets.precision import cast, single
from jaxvel.survey import Reflections
from jaxvel.survey.signals import ramp

SUBSPACE = 64
_CYCLE = 0.45  # periods of moveout beyond which a trace would pull towards the wrong cycle
_FADE = 0.2  # periods over which it loses its weight
_PROBE = 0.3  # periods at grazing incidence, of the moveout by which the loss is gauged
_FULL_TRUST = 99  # the percentile of the weights that has a trust of 1
_STALLED = 1e-4  # share of the objective that a step must gain; most of it is noise, and stays


class FieldObjective(eqx.Module):
    """The arrays of one round's descent. The devices of a `mesh` share the depth points.

    Attributes:
        fit: The round's unknowns, delays and prior.
        weights: Those of the traces and of the prior.
        loss: The measure of misalignment.
        spectra: The CDP traces of all points.
        gathers: Their lags and period.
        chain: The records and a plan, if the loss is to come from the whole chain.
    """

    fit: FieldFit
    weights: Weights
    loss: AbstractLoss
    spectra: Complex[Array, "point trace frequency"]
    gathers: Gathers
    chain: tuple[Reflections, Plan] | None
    mesh: Mesh | None = eqx.field(static=True)

    @staticmethod
    @single
    def build(
        fit: FieldFit, view: ImageView, setup: Setup, loss: AbstractLoss, exact: bool
    ) -> "FieldObjective":
        """The objective around the fit's start; on the host."""
        start = fit.at(fit.zero)
        if fit.approach:
            # Far from the answer, an outlier is a point that no step explains with the others.
            start = replace(start, weights=fit.at(fit.best_step()).weights)
        weights, count, chain = _within_a_cycle(start), len(view.time), None
        if exact:
            by_point = np.asarray(weights.traces).max(axis=1)[:count]
            trust = np.minimum(by_point / np.percentile(by_point, _FULL_TRUST), 1)
            records = replace(setup.reflections, survey=in_memory(setup.reflections.survey))
            plan = plan_in_image(setup, fit.delays.imaged, view, trust * (trust > 0.01))
            chain = cast((records, plan))
        spectra = np.pad(view.points.spectra, ((0, len(fit.lag) - count), (0, 0), (0, 0)))
        gathers, devices = view.points.take(np.zeros(0, int)).gathers, setup.chunks.devices
        mesh = Mesh(np.array(devices), ("point",)) if len(devices) > 1 else None
        objective = FieldObjective(fit, weights, loss, spectra, gathers, chain, mesh)  # type: ignore[arg-type]
        arrays, rest = eqx.partition(objective, eqx.is_array)
        return eqx.combine(
            jax.device_put(arrays, mesh and NamedSharding(mesh, PartitionSpec())), rest
        )

    def shifted(self, delays: Times) -> Float[Array, ""]:
        """The loss of the gathers with these delays, in periods; a block of points at a time."""
        weight = self.weights.traces
        trust = jnp.minimum(weight / (_full(weight) + 1e-30), 1)

        def block(delays: Array, spectra: Array, trust: Array, angle: Array) -> tuple[Array, Array]:
            if self.mesh is not None:
                split = NamedSharding(self.mesh, PartitionSpec("point"))
                spectra = jax.lax.with_sharding_constraint(spectra, split)
            gathers = replace(self.gathers, trust=trust, angle=angle, precritical=1 + 0 * trust)
            return jax.value_and_grad(
                lambda late: (
                    trust.sum() * shifted_loss(spectra, gathers, late * gathers.period, self.loss)
                )
            )(delays)

        def unless_empty(arrays: tuple) -> tuple[Array, Array]:
            nothing = jnp.zeros((), delays.dtype), jnp.zeros_like(arrays[0])
            return jax.lax.cond(arrays[2].any(), block, lambda *_: nothing, *arrays)

        # Each block is differentiated by itself, so that only one is ever held in memory.
        fixed = jax.lax.stop_gradient(delays)
        arrays = fixed, self.spectra, trust, self.fit.angle
        values, slopes = jax.lax.map(
            unless_empty, tuple(v.reshape(-1, BLOCK, *v.shape[1:]) for v in arrays)
        )
        return (values.sum() + (slopes.reshape(fixed.shape) * (delays - fixed)).sum()) / trust.sum()

    def gauge(self) -> Float[Array, ""]:
        """How much the loss of the aligned gathers changes with their mean squared moveout."""
        fit, weight = self.fit, self.weights.traces
        probe = fit.delays.moveout(_PROBE * fit.angle**2)
        early, aligned, late = jax.lax.map(
            lambda way: self.shifted(fit.lag + way * probe), jnp.array([-1, 0, 1], probe.dtype)
        )
        return jnp.abs((early + late) / 2 - aligned) * weight.sum() / (weight * probe**2).sum()

    def cost(self, step: Vector, gauge: Array) -> Float[Array, ""]:
        """The objective after a step in the unknowns."""
        model = self.fit.unknowns(step)
        if self.chain is None:
            loss = self.shifted(self.fit.delays(model))
        else:
            loss = misalignment(model, *self.chain, self.loss)
        penalties = self.fit.penalties(step, model, self.weights)
        return self.weights.traces.sum() / gauge * loss + sum((v**2).sum() for v in penalties)


@single
@eqx.filter_jit
def descend_field(
    objective: FieldObjective, optimiser: optax.GradientTransformation, steps: ArrayLike
) -> tuple[MacroModel, Array, Array]:
    """The model that the optimiser reaches, how often it evaluated the loss, and the gauge."""
    fit, weights, gauge = objective.fit, objective.weights, objective.gauge()
    cost = jax.jit(lambda step: objective.cost(step, gauge))
    slope = jax.grad(cost)(fit.zero)
    misses, jacobian = jax.linearize(lambda step: fit.residuals(step, weights), fit.zero)
    none, precondition = jax.tree.map(jnp.zeros_like, misses), fit.preconditioner(weights)
    directions = conjugate_directions(jacobian, precondition, slope, none, SUBSPACE)[0]
    unit = jnp.linalg.norm(matmul(directions, slope)) / 2 + 1e-12

    def step_of(parameters: Array) -> Vector:
        return limited(unit * matmul(parameters, directions))

    start = jnp.zeros(SUBSPACE, slope.dtype)
    end = descend(
        lambda at: cost(step_of(at)) / (2 * unit**2), start, optimiser, steps, stalled=_STALLED
    )
    return fit.unknowns.physical(step_of(end.parameters)), end.evaluations + 4, gauge


def _full(weight: Times) -> Float[Array, ""]:
    return jnp.nanpercentile(jnp.where(weight > 0, weight, jnp.nan), _FULL_TRUST)


@eqx.filter_jit
def _within_a_cycle(start: Outcome) -> Weights:
    """The fit's weights, tapered from the first trace of a gather that would skip a cycle."""
    weights, left = start.weights, start.left
    used = weights.traces > 0
    nearest = jnp.take_along_axis(left, used.argmax(axis=1)[:, None], axis=1)
    inside = jnp.where(used, ramp((_CYCLE - jnp.abs(left - nearest)) / _FADE), 1)
    traces = weights.traces * jax.lax.cummin(inside, axis=1)
    return replace(weights, traces=jnp.minimum(traces, _full(traces)))
