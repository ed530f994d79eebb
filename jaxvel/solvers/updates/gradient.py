"""The gradient solver: descent on misalignment with any optax optimiser."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool

from jaxvel.analysis.focusing.losses import AbstractLoss, Alignment
from jaxvel.errors import InputError
from jaxvel.operators import RayOperator
from jaxvel.solvers.base import (
    CHAIN_GRADIENT,
    SHIFT_GRADIENT,
    AbstractSolver,
    Placement,
    Stage,
    Update,
)
from jaxvel.solvers.change import Change
from jaxvel.solvers.problem import Problem
from jaxvel.solvers.updates.line_search import wolfe_search
from jaxvel.solvers.updates.objective import Objective
from jaxvel.solvers.updates.room import with_room
from jaxvel.solvers.view import View

_LBFGS = optax.lbfgs(linesearch=wolfe_search(6))
_SETTLED = 5e-3  # steps this small, in the objective's units, end a round
_STALLED = 1e-3  # and so does a line search that gains less than this share of the loss


class GradientUpdate(AbstractSolver):
    """Descend on `misalignment`, with a plan that is made afresh in each round.

    Boundaries stay on their reflections until the final stage, which frees them all together with
    the velocities. Each round holds the apertures fixed and starts the optimiser afresh.

    Attributes:
        optimiser: Any optax optimiser; L-BFGS by default. A unit step moves the events by about an
            eighth of a period, on any survey.
        loss: The measure of misalignment.
        steps: The most optimiser steps in a round.
        exact: Evaluate the whole chain at every step, which needs the records in memory. Otherwise
            a round sums the receivers once, and its steps phase-shift those sums along fixed rays.
            That is several times cheaper, and ends at the same model.
    """

    optimiser: optax.GradientTransformation = eqx.field(static=True, default=_LBFGS)
    loss: AbstractLoss = eqx.field(default=Alignment(), kw_only=True)
    steps: int = eqx.field(static=True, default=20, kw_only=True)
    exact: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        if self.steps < 1:
            raise InputError(f"steps is {self.steps}; give 1 or more")

    @property
    def name(self) -> str:
        return "gradient"

    @property
    def phase_blind(self) -> bool:
        return self.loss.phase_blind

    def final_placement(self, problem: Problem) -> Placement:
        return "keep"

    def update(
        self, problem: Problem, view: View, stage: Stage, free: Bool[np.ndarray, "layer mode"]
    ) -> Update:
        objective = Objective.build(problem, view, stage, free, self.loss, self.exact)
        steps = np.array(self.steps, np.int32)
        # A user's optimiser, loss or operator is never shown spare parameters or traces.
        usual = self.optimiser is _LBFGS and type(self.loss) is Alignment and not self.exact
        if usual and type(objective.operator) is RayOperator and view.model.knots.rows == 1:
            objective = with_room(objective)
        change, evaluations = jax.device_get(_descend(objective, self.optimiser, steps))
        modes, knots = problem.modes.shape
        change = Change(change.velocity[:, :modes], change.gradient, change.delay[:, :knots])
        passes = (CHAIN_GRADIENT if self.exact else SHIFT_GRADIENT) * int(evaluations)
        return Update(change.apply(view.rays, problem.modes), passes * len(stage.layers))


@eqx.filter_jit
def _descend(
    objective: Objective, optimiser: optax.GradientTransformation, steps: ArrayLike
) -> tuple[Change, Array]:
    """The best change found, and how often the objective was evaluated."""
    optimiser = optax.with_extra_args_support(optimiser)
    start = jnp.zeros(objective.size, objective.modes.dtype)
    fresh = optimiser.init(start)
    # A line search keeps the value and gradient that it ends on. A first search of zero length then
    # supplies those at the start, and the objective is compiled once and not twice.
    searches = optax.tree.get(fresh, "grad") is not None

    def step(carry: tuple) -> tuple:
        count, evaluations, parameters, state, _ = carry
        if searches:
            value, gradient = (optax.tree.get(state, key) for key in ("value", "grad"))
            value = jnp.minimum(value, 1e30)
        else:
            value, gradient = jax.value_and_grad(objective)(parameters)
        move, state = optimiser.update(
            gradient, state, parameters, value=value, grad=gradient, value_fn=objective
        )
        evaluations += jnp.asarray(optax.tree.get(state, "num_linesearch_steps", 1), jnp.int32)
        if searches:
            primed = optax.tree.set(
                fresh, **{k: optax.tree.get(state, k) for k in ("value", "grad")}
            )
            state = optax.tree.where(count < 0, primed, state)
        size = objective.size_of(move)
        if searches:
            size = jnp.where(
                value - optax.tree.get(state, "value") < _STALLED * jnp.abs(value), 0, size
            )
        return count + 1, evaluations, parameters + move, state, size

    def unsettled(carry: tuple) -> Array:
        # The first steps of a schedule with a warm-up, or of L-BFGS, may be small by design.
        early = carry[0] < (3 if searches else jnp.floor_divide(steps, 2))
        return (carry[0] < steps) & (early | (carry[-1] > _SETTLED)) & jnp.isfinite(carry[-1])

    first = jnp.int32(-searches), jnp.int32(0), start, fresh, jnp.zeros((), start.dtype)
    _, evaluations, parameters, _, _ = jax.lax.while_loop(unsettled, step, first)
    return objective.change(parameters), evaluations
