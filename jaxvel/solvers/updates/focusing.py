"""The closed-form solver: picked foci and Cox's update equations."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool

from jaxvel.analysis.focusing.coherence import TRIALS
from jaxvel.analysis.focusing.foci import layer_from_foci, pick_foci, thickening
from jaxvel.chain.change import Change
from jaxvel.chain.view import View
from jaxvel.linear.robust import fit_ties
from jaxvel.solvers.base import SHIFT, AbstractSolver, Placement, Stage, Update
from jaxvel.solvers.problem import Problem
from jaxvel.solvers.ties import fit_delays
from jaxvel.solvers.updates.gauss_newton import GaussNewtonUpdate

_LARGEST_STEP = 0.25  # in log velocity


class FocusingUpdate(AbstractSolver):
    """Pick the focus on each boundary's normal and apply Cox's equations, until it lies at t = 0.

    4.17 gives the layer's time, 4.18 (or 4.24 and 4.32a) its velocity, and 4.19 (or 4.29) its
    thickness. Those hold for small offsets and overshoot at wide angles, so the step in log
    velocity is relaxed by 2 cos θ / (1 + cos θ), at the angle θ that dominates the panel. That
    factor is jaxvel's and not Cox's; it changes the steps and not where they end.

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

    def final_placement(self, problem: Problem) -> Placement:
        return "keep" if problem.boundaries == "auto" else super().final_placement(problem)

    def _field_solver(self) -> GaussNewtonUpdate:
        """Cox's equations are for one layer's velocity, and have no form for a field."""
        return GaussNewtonUpdate(max_rounds=self.max_rounds)

    def update(
        self, problem: Problem, view: View, stage: Stage, free: Bool[np.ndarray, "layer mode"]
    ) -> Update:
        modes, above, upper = problem.modes, None, np.ones(1)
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
            above = jax.tree.map(np.zeros_like, foci) if above is None else above
            ratio, time = layer_from_foci(view.model, np.int32(layer), foci, above)
            relaxation = 2 * float(foci.obliquity) / (1 + float(foci.obliquity))
            step = fit_ties(modes[free[layer]], relaxation * np.log(ratio), np.asarray(foci.weight))
            change.velocity[layer, free[layer]] = np.clip(step, -_LARGEST_STEP, _LARGEST_STEP)
            if stage.placement != "tie_points":  # where the round itself times the boundaries
                ratio = np.exp(change.velocity[layer] @ modes).astype(time.dtype)
                added = thickening(view.model, np.int32(layer), ratio, time)
                added += np.asarray(above.time) + 2 * np.asarray(above.distance) / upper
                weight = foci.weight / (np.percentile(foci.weight, 75) + 1e-30)
                change.delay[layer] = fit_delays(view, layer, added, np.minimum(weight, 1))
            upper = np.asarray(view.outlines[layer].points.above)
            # Only what this layer's update acts on may be passed down as its error.
            kept = [
                fit_ties(modes[free[layer]], np.asarray(v), np.asarray(foci.weight))
                @ modes[free[layer]]
                for v in (foci.distance, foci.time)
            ]
            above = eqx.tree_at(lambda f: [f.distance, f.time], foci, kept)
        return Update(change.apply(view.rays, modes), SHIFT * len(TRIALS) * len(stage.layers))
