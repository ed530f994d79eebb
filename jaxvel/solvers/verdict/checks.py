"""Checks of a model on what it was not fitted to."""

from dataclasses import dataclass, field

import numpy as np

from jaxvel.solvers.problem import Problem
from jaxvel.solvers.result import Appraisal, Result
from jaxvel.solvers.verdict.appraisal import wants_field
from jaxvel.tomography.errors import Errors, anisotropy_demand
from jaxvel.tomography.update import Linearised

_FLAT, _BENT = 0.01, 0.12  # periods of moveout in the typical reflection: none, and too much
_UNEXPLAINED = 0.35  # share of the strong events that are far from flat
_ASTRAY = 0.3  # periods of moveout at which an event is that
_PENDING = 0.015  # rms change of velocity by which plain layers are too simple
_HALVES = 0.04
_ETA, _ETA_GAIN = 0.06, 0.25
_USELESS = 7.0  # percent of expected error
_OFF_DIRECT = 0.05
_OUTLYING = 1.8  # times the velocity of both neighbours, or their share of it


@dataclass
class Findings:
    """What some checks found.

    Attributes:
        doubts: Reasons not to trust the model, each with its likeliest cause and the cure.
        cautions: Lesser remarks.
        measures: The figures behind them.
    """

    doubts: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    measures: dict[str, float] = field(default_factory=dict)


def check_line(
    problem: Problem,
    linear: Linearised,
    errors: Errors,
    appraisal: Appraisal,
    smoothing: float,
    blocky: bool,
) -> Findings:
    """The moveout of the whole image, the halves of the offsets, and anisotropy."""
    found, lit = linear.found, np.isfinite(appraisal.velocity_std)
    lit |= not lit.any()
    base = np.interp(found.points.x, appraisal.x, (appraisal.z * lit).max(axis=1))
    moveout, weight = linear.rms(linear.lag), found.strength**2 * (found.points.z <= base) + 1e-12
    order = np.argsort(moveout)
    typical = moveout[order][np.searchsorted(np.cumsum(weight[order]), weight.sum() / 2)]
    astray = float(np.average(moveout > _ASTRAY, weights=weight))
    halves, pending = (
        float(np.sqrt(np.mean(v[0][lit] ** 2))) for v in (errors.halves, errors.pending)
    )
    eta, saved = (0.0, 0.0) if problem.anisotropy else anisotropy_demand(linear, smoothing)
    out = Findings()
    out.measures = {
        "residual_moveout": float(typical),
        "unexplained_events": astray,
        "offset_halves": halves,
        "pending_update": pending,
        "held_out_gain": errors.gain,
        "eta": eta,
        "eta_gain": saved,
    }
    if eta > _ETA and saved > _ETA_GAIN and typical > _FLAT:
        out.doubts.append(
            f"the moveout at long offsets demands anisotropy, with η near {eta:.2f}, so velocities "
            "and depths are too large; add --anisotropy, and --wells for δ"
        )
    elif blocky and pending > _PENDING and typical > 2 * _FLAT and wants_field(linear, errors):
        cure = (
            "drop --uniform-layers"
            if problem.uniform_layers
            else "let the gradient or analytic solver fit a field"
        )
        out.doubts.append(
            f"velocity varies inside the layers: a smooth field would change it by {pending:.0%} "
            f"and remove {errors.gain:.0%} of the moveout that it is not fitted to; {cure}"
        )
    elif typical > _BENT:
        out.doubts.append(
            f"the image's reflections still have {typical:.2f} periods of moveout, so the model is "
            "too simple or statics remain; see the map of residual moveout in the report"
        )
    if astray > _UNEXPLAINED:
        out.doubts.append(
            f"{astray:.0%} of the strong events are far from flat, as multiples and converted "
            "waves are; remove them, or give a shorter record"
        )
    if halves > _HALVES and typical > 2 * _FLAT:
        out.doubts.append(
            f"near and far offsets give velocities {2 * halves:.0%} apart; check time zero and the "
            "geometry, or try --anisotropy"
        )
    return out


def check_model(problem: Problem, result: Result, appraisal: Appraisal) -> Findings:
    """The first arrival, each layer's neighbours, and the size of the expected error."""
    out, model = Findings(), result.model
    inside = np.isfinite(appraisal.velocity_std).any(axis=1)
    x = np.asarray(appraisal.x, model.knots.start.dtype)
    inside |= not inside.any()
    depth, time = (
        np.diff(np.asarray(v)[:, inside].mean(axis=1), prepend=0)
        for v in (model.depths(x), model.vertical_integrals(x)[0])
    )
    velocity = 2 * depth / np.maximum(time, 1e-30)
    for k in np.flatnonzero(time > problem.scales.period)[1:]:
        ratios = velocity[k] / velocity[[j for j in (k - 1, k + 1) if j < len(time)]].clip(1e-30)
        if (k + 1 < len(time) and ratios.min() > _OUTLYING) or ratios.max() < 1 / _OUTLYING:
            out.doubts.append(
                f"layer {k + 1}: its neighbours do not make {velocity[k]:.0f} m/s plausible, so "
                "its base may be a multiple; check the horizon in the report, or give --picks"
            )
    direct, top = (
        problem.scales.direct_velocity,
        float(np.median(np.asarray(model.top_velocities(x))[0, inside])),
    )
    if direct and model.field is not None and abs(top / direct - 1) > 4 * _OFF_DIRECT:
        out.cautions.append(
            f"the velocity at the surface, {top:.0f} m/s, is far from the first arrival's, "
            f"{direct:.0f} m/s; a shallow layer may be missing"
        )
    if not appraisal.velocity_error < _USELESS:
        out.doubts.append(
            f"the expected velocity error is {appraisal.velocity_error:.0f} %; the offsets are too "
            "short or the reflections too faint for this depth, so give wells or priors"
        )
    return out
