"""The gradient solver: descent on misalignment with any optax optimiser."""

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool

from jaxvel.analysis.focusing.losses import AbstractLoss, Alignment
from jaxvel.analysis.image.view import ImageView
from jaxvel.chain.change import Change
from jaxvel.chain.fit.field import DIRECTIONS, PASSES, FieldFit
from jaxvel.chain.setup import Setup
from jaxvel.chain.view import View
from jaxvel.errors import InputError
from jaxvel.linear.descent import LBFGS, descend
from jaxvel.operators import RayOperator
from jaxvel.solvers.base import (
    CHAIN_GRADIENT,
    DIRECTION,
    SHIFT_GRADIENT,
    AbstractFieldSolver,
    Placement,
    Stage,
    Update,
)
from jaxvel.solvers.problem import Problem
from jaxvel.solvers.updates.field_objective import SUBSPACE, FieldObjective, descend_field
from jaxvel.solvers.updates.objective import Objective
from jaxvel.solvers.updates.room import with_room


class GradientUpdate(AbstractFieldSolver):
    """Descend on `misalignment`, with a plan that is made afresh in each round.

    Boundaries stay on their reflections until the final stage, which frees them all together with
    the velocities. Each round holds the apertures fixed and starts the optimiser afresh. With a
    field, the optimiser descends on the loss plus the field's roughness; see `FieldObjective`.

    Attributes:
        optimiser: Any optax optimiser; L-BFGS by default. On layers, a unit step moves the events
            by about an eighth of a period, on any survey. On a field it goes about as far as the
            minimum lies.
        loss: The measure of misalignment.
        steps: The most optimiser steps in a round.
        exact: Evaluate the whole chain at every step, which needs the records in memory. Otherwise
            a round sums the receivers once, and its steps phase-shift those sums along fixed rays.
            That is several times cheaper, and ends at the same model.
    """

    optimiser: optax.GradientTransformation = eqx.field(static=True, default=LBFGS)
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
        objective = Objective.build(
            problem._setup, problem.priors, problem.modes, view, stage, free, self.loss, self.exact
        )
        steps = np.array(self.steps, np.int32)
        # A user's optimiser, loss or operator is never shown spare parameters or traces.
        usual = self.optimiser is LBFGS and type(self.loss) is Alignment and not self.exact
        if usual and type(objective.operator) is RayOperator and view.model.knots.rows == 1:
            objective = with_room(objective)
        change, evaluations = jax.device_get(_descend_layers(objective, self.optimiser, steps))
        modes, knots = problem.modes.shape
        change = Change(change.velocity[:, :modes], change.gradient, change.delay[:, :knots])
        passes = (CHAIN_GRADIENT if self.exact else SHIFT_GRADIENT) * int(evaluations)
        return Update(change.apply(view.rays, problem.modes), passes * len(stage.layers))

    @property
    def _uses_operator(self) -> bool:
        return self.exact

    def _update_field(self, fit: FieldFit, view: ImageView, setup: Setup) -> Update:
        objective = FieldObjective.build(fit, view, setup, self.loss, self.exact)
        steps = np.array(self.steps, np.int32)
        model, evaluations, gauge = jax.device_get(descend_field(objective, self.optimiser, steps))
        if not gauge > 0:
            raise InputError(
                f"the loss {type(self.loss).__name__} does not change with moveout, so it cannot "
                "fit a field; give another loss, or uniform_layers"
            )
        work = (CHAIN_GRADIENT if self.exact else SHIFT_GRADIENT) * int(evaluations)
        directions = SUBSPACE + DIRECTIONS * PASSES * bool(fit.approach)
        return Update(model, (work + DIRECTION * directions) * view.boundaries_worth)


@eqx.filter_jit
def _descend_layers(
    objective: Objective, optimiser: optax.GradientTransformation, steps: ArrayLike
) -> tuple[Change, Array]:
    """The best change found, and how often the objective was evaluated."""
    end = descend(objective, objective.start, optimiser, steps, objective.size_of)
    return objective.change(end.parameters), end.evaluations
