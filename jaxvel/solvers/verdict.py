"""Judging a final model: does the data support it?"""

import numpy as np

from jaxvel.solvers.problem import Problem
from jaxvel.solvers.result import Checkpoint, Result, Status
from jaxvel.solvers.uncertainty import Linearisation
from jaxvel.solvers.view import observe

_COHERENT = 0.12  # mean correlation between a gather's traces; fitted noise stays below it
_UNCERTAIN = 0.01  # relative standard deviation of a velocity that earns a caution
_UNRESOLVED = 0.15
_OFF_DIRECT = 0.05
_CONFLICT = 4.0  # standard deviations between the model and a prior


def judge(problem: Problem, state: Checkpoint, failure: str | None) -> Result:
    """The result for a finished run; `failure` says why it diverged, if it did."""
    view = observe(problem, state.model)
    uncertainty = Linearisation(problem, view).uncertainty(state.free)
    coherence = [float(r.coherence) for r in view.residuals]
    velocity = np.exp(np.asarray(state.model.log_velocity)[:-1])
    spread = np.median(uncertainty.velocity_std / velocity, axis=1)

    doubts: dict[int, str] = {}
    cautions: dict[int, str] = {}
    for k in range(state.model.layers):
        if not coherence[k] >= _COHERENT:
            doubts[k] = (
                f"its gathers hold no aligned event (coherence {coherence[k]:.2f}); check the "
                "horizon in the report, or name it with --horizon-times"
            )
        elif not spread[k] < _UNRESOLVED:
            doubts[k] = (
                f"the offsets cannot resolve its velocity (±{spread[k]:.0%}); merge it with a "
                "neighbour, or fix it with a prior"
            )
        elif spread[k] > _UNCERTAIN:
            cautions[k] = f"its velocity is poorly resolved (±{spread[k]:.1%})"
    direct, top = problem.scales.direct_velocity, float(np.median(velocity[0]))
    if direct and not np.asarray(state.model.gradient)[0] and top > (1 + _OFF_DIRECT) * direct:
        cautions[0] = "; ".join(filter(None, [cautions.get(0), _missing(top, direct)]))
    notes = dict(sorted((cautions | doubts).items()))
    warnings = [f"layer {k + 1}: {note}" for k, note in notes.items()]
    if problem.priors.has_observations:
        worst = float(np.abs(problem.priors.misfit(state.model)).max())
        if worst > _CONFLICT:
            warnings.append(f"the records contradict a prior by {worst:.0f} standard deviations")

    status: Status = "doubtful" if doubts else "converged"
    if failure is not None:
        status = "diverged"
        warnings.insert(0, f"{failure}; this is the last good model")
    elif not state.settled:
        status = "not_converged"
        change = state.history[-1].change
        warnings.insert(
            0, f"the last round still changed a velocity by {change:.2%}; raise max_rounds"
        )
    return Result(
        state.model,
        status,
        tuple(warnings),
        tuple(k + 1 for k in notes),
        uncertainty,
        float(np.mean([r.misalignment for r in view.residuals])),
        tuple(coherence),
        state.history,
    )


def _missing(top: float, direct: float) -> str:
    return (
        f"it is {top / direct - 1:.0%} faster than the first arrival, so a shallower boundary or a "
        "gradient may be missing"
    )
