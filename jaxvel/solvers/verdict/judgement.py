"""The result of a finished run, with its status."""

from dataclasses import replace

import numpy as np

from jaxvel.solvers.problem import Problem
from jaxvel.solvers.refinement import SMOOTHING, examine, flatness
from jaxvel.solvers.result import Checkpoint, Result, Status
from jaxvel.solvers.verdict.appraisal import appraise_layers, appraise_line
from jaxvel.solvers.verdict.checks import check_line, check_model
from jaxvel.solvers.verdict.field import field_result
from jaxvel.solvers.verdict.layers import layered_result
from jaxvel.solvers.verdict.records import diagnose
from jaxvel.tomography.errors import estimate_errors
from jaxvel.tomography.update import Linearised

_CONFLICT = 4.0  # standard deviations between the model and a prior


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
        layered: The `examine`d model of the layered stages, if that is the final one.
    """
    linear, smoothing, notes = layered, SMOOTHING, []
    if (progress := state.refinement) is not None:
        linear, smoothing = examine(problem, state.model, progress), progress.smoothing
        if linear is None or (flatness(linear) < progress.flatness and not problem.anisotropy):
            state = replace(state, model=progress.layered, settled=True, refinement=None)
            linear, smoothing = examine(problem, state.model), SMOOTHING
            notes.append("a smooth field made the gathers no flatter, so the layers stay uniform")
    errors = None if linear is None else estimate_errors(linear, smoothing, problem.time_zero_std)
    if errors is not None and progress is not None and state.refinement is None:
        errors = replace(errors, gain=0.0)  # the field that one update promises has been tried
    if state.refinement is not None and linear is not None and errors is not None:
        result = field_result(problem, state, linear, errors)
    else:
        result = layered_result(problem, state, phase_blind)

    named = diagnose(problem.reflections, problem.section, problem.processing)
    doubts = list(named)
    if problem.anisotropy and result.model.thomsen is None:
        doubts.append("too few gathers stayed coherent to fit anisotropy, so this model has none")
    if linear is None or errors is None:
        appraisal = appraise_layers(problem, result)
    else:
        appraisal = appraise_line(problem, result, linear, errors)
        found = check_line(problem, linear, errors, appraisal, smoothing, state.refinement is None)
        appraisal = replace(appraisal, checks=appraisal.checks | found.measures)
        doubts, notes = doubts + found.doubts, notes + found.cautions
    found = check_model(problem, result, appraisal)
    doubts, notes = doubts + found.doubts, [*result.warnings, *notes, *found.cautions]
    if problem.priors.has_observations:
        worst = float(np.abs(problem.priors.misfit(result.model)).max())
        if worst > _CONFLICT:
            notes.append(f"the records contradict a prior by {worst:.0f} standard deviations")

    status: Status = "doubtful" if doubts else result.status
    if failure is not None:
        status = "doubtful" if named else "diverged"
        doubts.insert(len(named), f"{failure}; this is the last good model")
    elif not state.settled:
        status = "doubtful" if named else "not_converged"
        change = state.history[-1].change
        words = f"the last round still changed a velocity by {change:.2%}; raise max_rounds"
        doubts.insert(len(named), words)
    return replace(result, status=status, warnings=(*doubts, *notes), appraisal=appraisal)
