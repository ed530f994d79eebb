"""One solver after another."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from jaxvel.chain.view import View
from jaxvel.solvers.base import AbstractFieldSolver, AbstractSolver, Stage, Update
from jaxvel.solvers.problem import Problem
from jaxvel.solvers.updates.gauss_newton import GaussNewtonUpdate
from jaxvel.solvers.updates.gradient import GradientUpdate


class Hybrid(AbstractSolver):
    """The approach of one solver, then the final stage of another."""

    first: AbstractSolver
    second: AbstractSolver

    def __init__(self, first: AbstractSolver, second: AbstractSolver) -> None:
        self.first, self.second = first, second
        self.schedule, self.max_rounds = first.schedule, second.max_rounds

    @property
    def name(self) -> str:
        return "hybrid"

    def update(
        self, problem: Problem, view: View, stage: Stage, free: Bool[np.ndarray, "layer mode"]
    ) -> Update:
        return stage.solver.update(problem, view, stage, free)

    def stages(self, problem: Problem) -> Sequence[Stage]:
        approach = self.first.stages(problem)
        approach = [stage for stage in approach if not stage.final] or approach
        return [*approach, *(stage for stage in self.second.stages(problem) if stage.final)]


class Automatic(GradientUpdate):
    """The default: descent on plain layers, and Gauss-Newton steps on a field.

    On a field, picks reach further from a poor start, and their fit compiles faster.
    """

    def _field_solver(self) -> AbstractFieldSolver:
        return GaussNewtonUpdate(max_rounds=self.max_rounds)
