"""Checks of a model on what it was not fitted to."""

from dataclasses import dataclass, field

import numpy as np

from jaxvel.analysis.image.candidates import has_hidden_boundary
from jaxvel.analysis.image.view import FLAT, ImageView
from jaxvel.appraisal.deviations import Deviations
from jaxvel.appraisal.result import Appraisal, Result
from jaxvel.model.nodes import node_columns
from jaxvel.survey import Scales

_BEDDED = 0.15  # energy of the flat events between the boundaries, over that of those on them
_BENEATH = 0.25  # the share for which an event below the last boundary counts
_BOWED = 0.05  # periods of moveout on the boundaries, beyond which plain layers do not fit
_FLAT, _BENT = 0.01, 0.12  # periods of moveout in the typical reflection: none, and too much
_MOST = 0.8  # share of the reflections; the boundaries' own were fitted, and may outweigh the rest
_AMBIGUOUS = 0.12  # share of the ground above the last reflections
_UNEXPLAINED = 0.08  # share of the energy in the best quarter of the records; noise has about 0.03
_PENDING = 0.015  # rms change of velocity by which plain layers are too simple
_ETA = 0.06  # thin beds alone give less
_ETA_GAIN = 0.12  # share of the misfit; in well fitted isotropic rock such an η saves a few percent
_USELESS = 7.0  # percent of expected error
_OFF_DIRECT = 0.05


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


def check_image(
    errors: Deviations, appraisal: Appraisal, lacks_field: bool, uniform_layers: bool
) -> Findings:
    """The moveout of the whole image, anisotropy, distant models, and the records' energy.

    `lacks_field` says that the layers are plain, and that held-out data call for more.
    """
    view, lit = errors.view, np.isfinite(appraisal.velocity_std)
    lit |= not lit.any()
    base = node_columns(view.model).interpolate((appraisal.z * lit).max(axis=1), view.points.x)
    typical = typical_moveout(view, view.strength**2 * (view.points.z <= base) + 1e-12)
    out = Findings(measures={"residual_moveout": typical, **appraisal.checks})

    eta, saved, pending = 0.0, 0.0, 0.0
    if typical > _FLAT and view.model.thomsen is None:
        eta, saved = out.measures["eta"], out.measures["eta_gain"] = errors.anisotropy_demand()
    if lacks_field:
        out.measures["held_out_gain"] = errors.gain
        pending = out.measures["pending_update"] = float(
            np.sqrt(np.mean(errors.pending[0][lit] ** 2))
        )
    if eta > _ETA and saved > _ETA_GAIN:
        out.doubts.append(
            f"the moveout at long offsets demands anisotropy, with η near {eta:.2f}, so velocities "
            "and depths are too large; add --anisotropy, and --wells for δ. A fast sheet whose "
            "base was missed gives the same moveout; give that base with --depth-picks"
        )
    elif lacks_field and _layered_moveout(view, _MOST) > 2 * _FLAT and pending > _PENDING:
        cure = "drop --uniform-layers" if uniform_layers else "let the default solver fit a field"
        out.doubts.append(
            f"velocity varies inside the layers: a smooth field would change it by {pending:.0%} "
            f"and remove {errors.gain:.0%} of the moveout that it is not fitted to; {cure}"
        )
    elif typical > _BENT:
        out.doubts.append(
            f"the image's reflections still have {typical:.2f} periods of moveout, so the model is "
            "too simple or statics remain; see the map of residual moveout in the report"
        )
    if (ambiguous := appraisal.checks["ambiguous_ground"]) > _AMBIGUOUS:
        out.doubts.append(
            f"{ambiguous:.0%} of the ground above the last strong reflections is not constrained: "
            "a far faster or slower model focuses it as well, none focuses it, its gathers stay "
            "bent, its steps have no reflections, or a fast sheet has no base; see the map of "
            "deviations, and give --depth-picks or wells"
        )
    if appraisal.explained is not None:
        out.measures["explained_energy"] = appraisal.explained.share
        if (best := np.nanpercentile(appraisal.explained.shares, 75)) < _UNEXPLAINED:
            out.doubts.append(
                f"the model's primaries explain at most {best:.0%} of the records' energy, so the "
                "events may be noise, multiples or converted waves; see what is left in the report"
            )
    return out


def check_unfitted(view: ImageView) -> list[str]:
    """The doubts that an image raises, though it has too few depth points for a field."""
    if not (view.is_clear and has_hidden_boundary(view)):
        return []
    return [
        "the image shows a loud reflection inside a layer, but has too few depth points to fit it, "
        "so that layer may be an average of two; name all horizons with --horizon-times"
    ]


def is_bedded(view: ImageView) -> bool:
    """Whether enough reflections lie between the boundaries to show velocity inside the layers.

    Multiples lie below the last boundary, so events there count only if they ask for faster rock.
    """
    below = view.below(view.model)
    on = np.abs(below).min(axis=0) < 1
    energy = (
        view.strength**2
        * (view.moveout < FLAT)
        * np.where(below[-1] < 0, 1, _BENEATH * view.is_faster)
    )
    return bool(energy[~on].sum() > _BEDDED * (view.strength[on] ** 2).sum())


def is_blocky(view: ImageView) -> bool:
    """Whether the boundaries' own reflections are flat, and there are few others to be fitted."""
    on = np.abs(view.below(view.model)).min(axis=0) < 1
    return bool(on.any() and np.percentile(view.moveout[on], 80) < _BOWED) and not is_bedded(view)


def is_bent(view: ImageView) -> bool:
    """Whether the reflections down to the last boundary are far from flat as a rule."""
    return _layered_moveout(view) > _BENT / 2


def is_flat(view: ImageView) -> bool:
    """Whether most of them have no moveout to speak of."""
    return _layered_moveout(view, _MOST) < _FLAT


def _layered_moveout(view: ImageView, share: float = 0.5) -> float:
    above = view.below(view.model)[-1] < 1
    return typical_moveout(view, view.strength**2 * above + 1e-12, share)


def typical_moveout(view: ImageView, weight: np.ndarray, share: float = 0.5) -> float:
    """The moveout, in periods, that this `share` of the weighted gathers does not exceed."""
    return float(np.quantile(view.moveout, share, weights=weight, method="inverted_cdf"))


def check_model(scales: Scales, result: Result, appraisal: Appraisal) -> Findings:
    """The first arrival, and the size of the expected error."""
    out, model = Findings(), result.model
    inside = np.isfinite(appraisal.velocity_std).any(axis=1)
    x = np.asarray(appraisal.x, model.knots.start.dtype)
    inside |= not inside.any()
    direct, top = (
        scales.direct_velocity,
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
