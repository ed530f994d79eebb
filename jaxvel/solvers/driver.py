"""The loop of rounds that all solvers share."""

import time
from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np

from jaxvel.analysis.horizons.retracking import retrack
from jaxvel.errors import InputError
from jaxvel.model import MacroModel
from jaxvel.solvers.base import AbstractSolver, Stage
from jaxvel.solvers.change import Change
from jaxvel.solvers.problem import Problem
from jaxvel.solvers.refinement import begin, examine, refine, refines
from jaxvel.solvers.result import Checkpoint, Result, Round
from jaxvel.solvers.statics import residual_statics, with_statics
from jaxvel.solvers.ties import fit_delays
from jaxvel.solvers.uncertainty import Linearisation
from jaxvel.solvers.updates.gradient import GradientUpdate
from jaxvel.solvers.verdict import judge
from jaxvel.solvers.view import View, observe
from jaxvel.solvers.weathering import with_weathering

_DEFAULT = GradientUpdate()
_APPROACH_TOLERANCE = 5e-3  # relative change of velocity that ends a stage
_FINAL_TOLERANCE = 5e-4
_LOOSEST_TOLERANCE = 0.03
_INSIGNIFICANT = 0.43  # standard deviations; a smaller change also ends the final stage
_RUNAWAY = 10.0  # times, or a tenth of, the stacking velocities


def invert(
    problem: Problem,
    solver: AbstractSolver = _DEFAULT,
    *,
    on_round: Callable[[Checkpoint], None] | None = None,
    resume: Checkpoint | None = None,
) -> Result:
    """Estimate the macro model.

    Args:
        problem: The records, horizons, start model and priors.
        solver: How to update the model; by default `GradientUpdate()`.
        on_round: Called after every round, to show progress or to store the checkpoint.
        resume: A checkpoint of the same problem and solver to carry on from.
    """
    stages = solver.stages(problem)
    free = np.zeros((problem.start.layers, len(problem.modes)), bool)
    free[:, 0] = ~problem.priors.fixed_velocity
    state = resume or Checkpoint(problem.start, 0, len(stages), free, False, ())
    layered = state.model if state.refinement is None else state.refinement.layered
    if (state.stages, state.free.shape, layered.depth.shape) != (
        len(stages),
        free.shape,
        problem.start.depth.shape,
    ):
        raise InputError("the checkpoint is from another problem or solver; start the run afresh")
    if problem.anisotropy and not refines(stages[-1].solver):
        raise InputError(
            f"the {solver.name} solver cannot fit anisotropy as it is set; use the gradient or the "
            "analytic solver, with a measure of phase"
        )
    problem, failure = with_statics(problem, state.statics), None
    while state.stage < len(stages):
        stage = stages[state.stage]
        # Statics are fitted on phase, which a reversal of polarity would mislead.
        if stage.final and state.statics is None and not stage.solver.phase_blind:
            state = replace(state, statics=residual_statics(problem, state.model))
            problem = with_statics(problem, state.statics)
        after = _round(_isotropic(problem), stage, state)
        if failure := _failure(problem, after.model):
            break
        state, skipped = after, after.history == state.history
        if on_round is not None and not skipped:
            on_round(state)
    linear = examine(problem, state.model) if state.refinement is None else None
    if state.refinement is None and refines(stages[-1].solver) and failure is None:
        state = begin(problem, state, linear)
    linear = linear if state.refinement is None else None  # it is large, and seldom needed again
    while state.refinement is not None and not state.refinement.finished:
        state = refine(problem, solver, state, state.refinement)
        if on_round is not None:
            on_round(state)
    result = judge(problem, state, failure, stages[-1].solver.phase_blind, linear)
    return with_weathering(replace(result, statics=state.statics), problem)


def _isotropic(problem: Problem) -> Problem:
    """The problem of the layered stages, whose moveout cannot agree with wells in VTI rock."""
    if not problem.anisotropy:
        return problem
    return replace(problem, priors=replace(problem.priors, wells=(), well_positions=(), logs=()))


def _round(problem: Problem, stage: Stage, state: Checkpoint) -> Checkpoint:
    began = time.perf_counter()
    done = sum(entry.stage == state.stage for entry in state.history)
    model = _place_boundaries(problem, stage, state.model, first=done == 0)
    if stage.placement == "mend" and done == 0 and model is state.model:
        return replace(state, stage=state.stage + 1)

    boundaries, blind = None if stage.final else stage.layers.stop, stage.solver.phase_blind
    view = observe(problem, model, narrow=not stage.final, phase_blind=blind, boundaries=boundaries)
    free, linear = state.free, Linearisation(problem, view) if stage.final else None
    if linear is not None:
        asked = np.broadcast_to(free[:, :1], free.shape)
        free = linear.admitted(free) if problem.lateral_order is None else asked.copy()
    in_stage = np.isin(np.arange(model.layers), stage.layers)[:, None]
    update = stage.solver.update(problem, view, stage, free & in_stage)
    new = update.model
    if stage.placement == "tie_points":
        new = _moved(problem, view, new, _tie_delays(problem, view, stage))
    if linear is not None and problem.priors.has_observations:
        new = _moved(problem, view, new, linear.towards_priors(new, free))
    new = problem.within_bounds(new)

    velocity = np.asarray(new.log_velocity)[:-1]
    change = np.abs(velocity - np.asarray(model.log_velocity)[:-1]).max(axis=1)
    tolerance = np.full(model.layers, _APPROACH_TOLERANCE)
    if linear is not None:
        spread = np.median(linear.uncertainty(free).velocity_std / np.exp(velocity), axis=1)
        tolerance = np.clip(_INSIGNIFICANT * spread, _FINAL_TOLERANCE, _LOOSEST_TOLERANCE)
    # Boundaries that are still on the move have not yet shown their effect on the velocities.
    fresh = done == 0 and stage.final
    settled = bool((change < tolerance).all()) and not fresh

    residuals = [view.residuals[k] for k in stage.layers]
    entry = Round(
        state.stage,
        stage.solver.name,
        stage.layers.start + 1,
        stage.layers.stop,
        float(np.mean([r.misalignment for r in residuals])),
        max((float(r.focus_time) for r in residuals), key=abs),
        float(change.max()),
        tuple(np.exp(velocity).mean(axis=1).tolist()),
        float(update.passes + len(view.traces)),
        time.perf_counter() - began,
    )
    following = state.stage + (settled or done + 1 >= stage.rounds)
    history = (*state.history, entry)
    return replace(state, model=new, stage=following, free=free, settled=settled, history=history)


def _place_boundaries(
    problem: Problem, stage: Stage, model: MacroModel, *, first: bool
) -> MacroModel:
    if stage.placement == "map_migration":
        return problem.map_migrated(model, stage.layers)
    if first and stage.placement == "tie_points" and not stage.final:
        return problem.map_migrated(model, stage.layers)
    if first and stage.placement in ("image", "mend"):
        for layer in stage.layers:
            if stage.placement == "mend" and not problem.horizons.broken(layer):
                continue
            model = retrack(
                problem.chunks,
                problem.operator,
                model,
                layer,
                lit=problem.lit,
                reach=problem.reach,
                only_broken=stage.placement == "mend",
            )
    return model


def _tie_delays(problem: Problem, view: View, stage: Stage) -> Change:
    """Splines through the events' times at the depth points (Cox 4.3.1)."""
    change = Change.none(view.model.layers, problem.modes)
    for layer in stage.layers:
        residuals = view.residuals[layer]
        change.delay[layer] = fit_delays(view, layer, residuals.delay, residuals.delay_weight)
    return change


def _moved(problem: Problem, view: View, model: MacroModel, change: Change) -> MacroModel:
    """`model` plus the effect that a small `change` has on the model of `view`."""
    before = Change.none(model.layers, problem.modes).apply(view.rays, problem.modes)
    after = change.apply(view.rays, problem.modes)
    return jax.tree.map(
        lambda m, a, b: np.asarray(m) + (np.asarray(a) - np.asarray(b)), model, after, before
    )


def _failure(problem: Problem, model: MacroModel) -> str | None:
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model)):
        return "an update gave a NaN"
    velocity, usual = (
        np.exp(np.asarray(model.log_velocity)[:-1]),
        problem.horizons.stacking_velocity,
    )
    if velocity.max() > _RUNAWAY * usual.max() or velocity.min() < usual.min() / _RUNAWAY:
        return (
            f"the velocities ran away, to between {velocity.min():.3g} and {velocity.max():.3g} m/s"
        )
    return None
