"""The closed-form solver that flattens image gathers."""

from typing import get_args

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxvel.analysis.focusing.coherence import TRIALS
from jaxvel.analysis.focusing.curvature import pick_curvature, shot_image
from jaxvel.analysis.focusing.equations import Equation, imaged_ratio
from jaxvel.chain.change import Change
from jaxvel.chain.view import View
from jaxvel.errors import InputError
from jaxvel.linear.robust import fit_ties
from jaxvel.model.horizontal import square
from jaxvel.solvers.base import SHIFT, AbstractSolver, Stage, Update
from jaxvel.solvers.problem import Problem
from jaxvel.solvers.updates.gauss_newton import GaussNewtonUpdate

# Within these limits every equation has a root, and a shot's image does not fold over.
_SAGS = -0.25, 0.2  # of the layer's thickness
_TANGENTS = 0.05, 0.5


class ImageGatherUpdate(AbstractSolver):
    """Pick the curvature of each boundary's image gathers and solve for the velocity (Cox 4.2.3).

    The equations are those of one level layer. They are applied along each boundary's normal, with
    the sources moved down their rays to the layer's top.

    Attributes:
        equation: "cox" (4.38), its parabola "cox-small-offset" (4.39), or "al-yahya" (4.40). They
            agree on flat gathers, and so differ in their steps and not in their answer.
    """

    equation: Equation = eqx.field(static=True, default="cox", kw_only=True)

    def __check_init__(self) -> None:
        if self.equation not in get_args(Equation):
            choices = ", ".join(get_args(Equation))
            raise InputError(f"the equation is {self.equation!r}; choose one of {choices}")

    @property
    def name(self) -> str:
        return "image-gather"

    def _field_solver(self) -> GaussNewtonUpdate:
        """Cox's equations are for one layer's velocity, and have no form for a field."""
        return GaussNewtonUpdate(max_rounds=self.max_rounds)

    def update(
        self, problem: Problem, view: View, stage: Stage, free: Bool[np.ndarray, "layer mode"]
    ) -> Update:
        change = Change.none(view.model.layers, problem.modes)
        inherited = np.zeros(view.model.knots.count)  # sag times velocity, which adds over layers
        for layer in stage.layers:
            points, modes = view.outlines[layer].points, problem.modes[free[layer]]
            picks = jax.device_get(pick_curvature(view.traces[layer], points, view.model.knots))
            top = view.outlines[layer - 1].points.z if layer else 0
            thickness = np.asarray((points.z - top) / np.sqrt(1 + square(points.slope)))
            velocity, weight = np.asarray(points.above), np.asarray(picks.weight) * thickness**2
            sag = np.asarray(picks.sag) - inherited / velocity
            sag /= np.maximum(thickness, 1e-3 * velocity * problem.scales.period)
            ratio = ratio_from_sag(sag, float(picks.tangent), self.equation)
            change.velocity[layer, free[layer]] = fit_ties(modes, -np.log(ratio), weight)
            # Only what this layer's update acts on may be passed down as its error.
            inherited += fit_ties(modes, sag, weight) @ modes * thickness * velocity
        return Update(
            change.apply(view.rays, problem.modes), SHIFT * len(TRIALS) * len(stage.layers)
        )


def ratio_from_sag(
    sag: Float[np.ndarray, " point"], tangent: float, equation: Equation
) -> Float[np.ndarray, " point"]:
    """A layer's velocity over the true one, from its own sag as a share of its thickness."""
    sag, tangent = np.clip(sag, *_SAGS), float(np.clip(tangent, *_TANGENTS))
    return imaged_ratio(*shot_image(tangent, 1 + sag * tangent**2, 2 * sag * tangent), equation)
