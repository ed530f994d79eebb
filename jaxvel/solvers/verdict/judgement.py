"""The result of a finished run, with its status."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from jaxvel.solvers.problem import Problem
from jaxvel.solvers.refinement import SMOOTHING, examine, flatness, has_flat_boundaries, is_blocky
from jaxvel.solvers.result import Checkpoint, Result, Status
from jaxvel.solvers.uncertainty import Uncertainty
from jaxvel.solvers.verdict.appraisal import appraise_layers, appraise_line, deviations, wants_field
from jaxvel.solvers.verdict.checks import check_line, check_model, is_bent, is_flat, is_unresolved
from jaxvel.solvers.verdict.field import DeeperEvents, deeper_events, field_result, layer_deviations
from jaxvel.solvers.verdict.layers import layered_result
from jaxvel.solvers.verdict.records import diagnose
from jaxvel.tomography.errors import Errors
from jaxvel.tomography.update import Linearised

_CONFLICT = 4.0  # standard deviations between the model and a prior
_ENOUGH = 10  # rounds, in which a stage settles if it can
_TIE = 0.003  # how closely a reflection can tie a well at all


def judge(
    problem: Problem,
    state: Checkpoint,
    failure: str | None,
    phase_blind: bool,
    layered: Linearised | None = None,
) -> Result:
    """The result for a finished run.

    Args:
        problem: The problem.
        state: The last good checkpoint.
        failure: Why the run diverged, if it did.
        phase_blind: Whether the solver ignored phase.
        layered: The `examine`d model of the layered stages, if that is known.
    """
    judged, progress = partial(_judged, problem, failure, phase_blind), state.refinement
    if progress is None:
        return judged(state, layered)
    linear = examine(problem, state.model, progress)
    plain = cache(partial(examine, problem, progress.layered))
    uniform = replace(state, model=progress.layered, settled=True, refinement=None)
    if linear is None or (flatness(linear) < progress.flatness and not problem.anisotropy):
        note = "a smooth field made the gathers no flatter, so the layers stay uniform"
        return judged(uniform, plain(), notes=[note])
    deeper = deeper_events(problem, linear)
    if problem.anisotropy:
        return judged(state, linear, deeper)
    if deeper and deeper.are_multiples and (own := plain()) and is_blocky(own, beneath=0):
        note = "only multiples called for a smooth field, so the layers stay uniform"
        return judged(uniform, own, notes=[note])

    result = judged(state, linear, deeper)
    assert result.appraisal is not None
    # A field that the offsets do not hold follows any coherent noise, far from layers that fit.
    if is_unresolved(result.appraisal) and (own := plain()) and has_flat_boundaries(own):
        doubt = (
            "the records cannot resolve a smooth field, so the layers stay uniform, but velocity "
            f"inside them may be off by {result.appraisal.velocity_error:.0f} %; give wells"
        )
        return judged(uniform, own, doubts=[doubt])
    return result


def _judged(
    problem: Problem,
    failure: str | None,
    phase_blind: bool,
    state: Checkpoint,
    linear: Linearised | None,
    deeper: DeeperEvents | None = None,
    *,
    notes: Sequence[str] = (),
    doubts: Sequence[str] = (),
) -> Result:
    """The result for the model of `state`, which `linear` examines, with earlier findings."""
    untried = state.refinement is None and not (notes or doubts)  # no field has been fitted
    faults = diagnose(problem.reflections, problem.section, problem.processing)
    doubts, lacks_field = list(doubts), False
    if linear is None:
        result = layered_result(problem, state, phase_blind)
        appraisal = appraise_layers(problem, result)
    else:
        smoothing = SMOOTHING if state.refinement is None else state.refinement.smoothing
        errors = Errors(linear, smoothing, problem.time_zero_std)
        lacks_field = untried and not is_flat(linear) and wants_field(errors)
        if state.refinement is None:
            result = layered_result(problem, state, phase_blind)
            spread = deviations(errors) if lacks_field or is_bent(linear) else None
            if spread is not None:
                result = _widened(result, layer_deviations(result.model, linear, spread))
        else:
            result = field_result(problem, state, linear, spread := deviations(errors), deeper)
        appraisal = appraise_line(problem, result, errors, spread)
        found = check_line(problem, errors, appraisal, lacks_field)
        appraisal, doubts = replace(appraisal, checks=found.measures), doubts + found.doubts
    if failure is None and lacks_field and _is_stalled(state):
        faults, doubts = [*faults, *doubts], []
    if problem.anisotropy and result.model.thomsen is None:
        doubts.append("too few gathers stayed coherent to fit anisotropy, so this model has none")
    found = check_model(problem, result, appraisal)
    doubts, notes = doubts + found.doubts, [*result.warnings, *notes, *found.cautions]
    if problem.priors.has_observations:
        priors = problem.priors
        wells = tuple(
            replace(w, relative_std=float(np.hypot(w.relative_std, _TIE))) for w in priors.wells
        )
        worst = float(np.abs(replace(priors, wells=wells).misfit(result.model)).max())
        if worst > _CONFLICT:
            notes.append(f"the records contradict a prior by {worst:.0f} standard deviations")

    status, warnings = _status(state, failure, faults, doubts, result.status)
    return replace(result, status=status, warnings=(*warnings, *notes), appraisal=appraisal)


def _is_stalled(state: Checkpoint) -> bool:
    """Layers of the wrong kind never settle, and more rounds are no cure for that."""
    return sum(entry.stage == state.history[-1].stage for entry in state.history) >= _ENOUGH


def _status(
    state: Checkpoint, failure: str | None, faults: list[str], doubts: list[str], own: Status
) -> tuple[Status, list[str]]:
    """The status and its reasons. `faults` explain an unfinished run, and `doubts` do not."""
    if failure is None and state.settled:
        return "doubtful" if faults or doubts else own, [*faults, *doubts]
    if failure is not None:
        own, words = "diverged", f"{failure}; this is the last good model"
    else:
        own, change = "not_converged", state.history[-1].change
        words = f"the last round still changed a velocity by {change:.2%}; raise max_rounds"
    return "doubtful" if faults else own, [*faults, words, *doubts]


def _widened(result: Result, least: Uncertainty) -> Result:
    """Plain layers' own error bars take the kind of model to be right, which the image denies."""
    own = result.uncertainty
    wider = {
        k: np.maximum(getattr(own, k), getattr(least, k)) for k in ("velocity_std", "depth_std")
    }
    return replace(result, uncertainty=replace(own, **wider))
