"""The result for a model of plain layers, judged by the gathers on its boundaries."""

import numpy as np

from jaxvel.analysis.focusing.moveout import Residuals, about_mean
from jaxvel.appraisal.result import Checkpoint, Result, Status
from jaxvel.chain.fit.layers import Linearisation
from jaxvel.redatuming import Gathers

_COHERENT = 0.12  # mean correlation between a gather's traces; fitted noise stays below it
_UNCERTAIN = 0.01  # relative standard deviation of a velocity that earns a caution
_UNRESOLVED = 0.15
_BOWED = 0.5  # periods at the widest angle
_OFF_DIRECT = 0.05


def layered_result(
    linear: Linearisation, state: Checkpoint, direct: float | None, has_faint_floor: bool
) -> Result:
    """The model with its error bars; `doubtful` if the records do not support some layer.

    `direct` is the first arrival's velocity, m/s. A faint sea floor needs no aligned event, since
    the waves in the water fix its layer.
    """
    view, uncertainty = linear.view, linear.uncertainty(state.free)
    coherence = [float(r.coherence) for r in view.residuals]
    velocity = np.exp(np.asarray(state.model.log_velocity)[:-1])
    spread = np.median(uncertainty.velocity_std / velocity, axis=1)

    doubts: dict[int, str] = {}
    cautions: dict[int, str] = {}
    for k in range(state.model.layers):
        if _is_single_fold(view.gathers[k]) and spread[k] < _UNRESOLVED:
            cautions[k] = (
                "the shots are so far apart that its gathers hold one each, so only its stacking "
                "velocity and the layers below fix it"
            )
        elif k == 0 and has_faint_floor:
            continue
        elif not coherence[k] >= _COHERENT:
            doubts[k] = (
                f"its gathers hold no aligned event (coherence {coherence[k]:.2f}); check the "
                "horizon in the report, or name it with --horizon-times"
            )
        elif abs(bow := _envelope_moveout(view.gathers[k], view.residuals[k])) > _BOWED:
            doubts[k] = (
                f"its envelopes still have {abs(bow):.1f} periods of moveout, so a cycle was "
                "skipped or the polarity reverses with angle; try --loss envelope-stack"
            )
        elif not spread[k] < _UNRESOLVED:
            doubts[k] = (
                f"the offsets cannot resolve its velocity (±{spread[k]:.0%}); merge it with a "
                "neighbour, or fix it with a prior"
            )
        elif spread[k] > _UNCERTAIN:
            cautions[k] = f"its velocity is poorly resolved (±{spread[k]:.1%})"
    top = float(np.median(velocity[0]))
    if direct and not np.asarray(state.model.gradient)[0] and top > (1 + _OFF_DIRECT) * direct:
        cautions[0] = "; ".join(filter(None, [cautions.get(0), _missing(top, direct)]))
    notes = dict(sorted((cautions | doubts).items()))
    warnings = [f"layer {k + 1}: {note}" for k, note in notes.items()]
    status: Status = "doubtful" if doubts else "converged"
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


def _is_single_fold(gathers: Gathers) -> bool:
    """Whether the gathers have traces, but hardly two in any one that could be compared."""
    weight = np.asarray(gathers.phase_trust)
    pairs = (weight.sum(axis=1) ** 2).sum()
    return bool(pairs > 1 and (weight**2).sum() > 0.95 * pairs)


def _envelope_moveout(gathers: Gathers, residuals: Residuals) -> float:
    """The parabola that fits the envelopes' lags, at the widest angle, in periods."""
    squared, weight = np.square(gathers.angle), np.asarray(residuals.weight[1])
    shape = about_mean(squared / squared[np.asarray(gathers.trust) > 0.2].max(initial=1e-6), weight)
    moveout = (weight * shape * residuals.lag[1]).sum() / ((weight * shape**2).sum() + 0.1)
    return float(moveout) / float(gathers.period)


def _missing(top: float, direct: float) -> str:
    return (
        f"it is {top / direct - 1:.0%} faster than the first arrival, so a shallower boundary or a "
        "gradient may be missing"
    )
