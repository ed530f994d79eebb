"""The closed-form solver: picked foci and Cox's update equations."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxvel.analysis.focusing.foci import PANEL_DEPTHS, pick_foci, velocity_ratio
from jaxvel.solvers.base import AbstractSolver, Stage, Update
from jaxvel.solvers.change import Change
from jaxvel.solvers.problem import Problem
from jaxvel.solvers.view import View

_LARGEST_STEP = 0.25  # in log velocity


class FocusingUpdate(AbstractSolver):
    """Pick the focus on each boundary normal and apply Cox 4.18 and 4.19, until t = 0.

    Attributes:
        envelopes_only: Pick on stacked envelopes alone, for events whose polarity reverses.
    """

    envelopes_only: bool = eqx.field(static=True, default=False, kw_only=True)

    @property
    def name(self) -> str:
        return "analytic"

    @property
    def phase_blind(self) -> bool:
        return self.envelopes_only

    def update(
        self, problem: Problem, view: View, stage: Stage, free: Bool[np.ndarray, "layer mode"]
    ) -> Update:
        modes, above = problem.modes, None
        change = Change.none(view.model.layers, modes)
        for layer in stage.layers:
            foci = pick_foci(
                view.traces[layer],
                view.outlines[layer].points,
                problem.operator,
                view.model,
                envelopes_only=self.envelopes_only,
            )
            foci = jax.device_get(foci)
            # The equations are those of small offsets; at wide angles they would overshoot.
            relaxation = 2 * float(foci.obliquity) / (1 + float(foci.obliquity))
            above = jax.tree.map(np.zeros_like, foci) if above is None else above
            ties = relaxation * np.log(velocity_ratio(view.model, np.int32(layer), foci, above))
            step = fit_ties(modes[free[layer]], ties, np.asarray(foci.weight))
            change.velocity[layer, free[layer]] = np.clip(step, -_LARGEST_STEP, _LARGEST_STEP)
            # Only what this layer's update acts on may be passed down as its error.
            kept = [
                fit_ties(modes[free[layer]], np.asarray(v), np.asarray(foci.weight))
                @ modes[free[layer]]
                for v in (foci.distance, foci.time)
            ]
            above = eqx.tree_at(lambda f: [f.distance, f.time], foci, kept)
        return Update(change.apply(view.rays, modes), PANEL_DEPTHS * len(stage.layers))


def fit_ties(
    modes: Float[np.ndarray, "mode point"],
    values: Float[np.ndarray, " point"],
    weight: Float[np.ndarray, " point"],
) -> Float[np.ndarray, " mode"]:
    """The lateral modes that fit values on the datum lines, with outliers played down."""
    values, robust = np.nan_to_num(values), np.ones_like(weight)
    if not len(modes) or not weight.any():
        return np.zeros(len(modes))
    for _ in range(10):
        root = np.sqrt(weight * robust)
        fit = np.linalg.lstsq(modes.T * root[:, None], values * root, rcond=1e-3)[0]
        miss = np.abs(values - fit @ modes)
        robust = 1 / np.sqrt(1 + (miss / (2 * np.median(miss[weight > 0]) + 1e-30)) ** 2)
    return fit
