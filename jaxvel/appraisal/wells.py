"""Wells that contradict the records: which one, by how much, and the likely cause.

The stack's Dix depths are rough, but no well has pulled at them. They show gross faults, before
any round. What the fitted model still misses shows the smaller ones.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxvel.analysis.horizons.finding import Horizons
from jaxvel.appraisal.result import Status
from jaxvel.chain.fit.knowledge import Priors
from jaxvel.errors import InputError
from jaxvel.model import MacroModel, WellTimes
from jaxvel.model.layers import interval_sizes
from jaxvel.model.priors import WellTie
from jaxvel.model.wells import interval_times
from jaxvel.survey import Frame

CONFLICT = 4.0  # standard deviations between the model and a prior
TIE = 0.003  # share of a value, to which a reflection can tie a well at all
# A fit that has not settled is still giving way to the well, so less of the miss is left. The last
# good model of a fit that diverged may never have seen the well.
_LIMITS = {"not_converged": CONFLICT / 2, "diverged": np.inf}
_FEET = 3.28  # to the metre
_GROSS = 2.0  # ratio of a well's value to the stack's, which no error of Dix's explains
_DIX = 0.12  # share by which dip, thin beds and anisotropy may put a Dix depth off
_STEADY = 0.3  # rms of the tops' misses about their mean, over that mean, if a datum explains them


class _Well(NamedTuple):
    """All measurements of one name at one local position."""

    name: str
    x: complex
    ties: list[WellTie]
    logs: list[WellTimes]


def check_wells(items: Iterable[object], frame: Frame, horizons: Horizons) -> None:
    """Refuse any well among these priors that grossly contradicts the stack."""
    data = [item for item in items if isinstance(item, WellTie | WellTimes)]
    places = [v.x - frame.line_origin if v.y is None else frame.to_local(v.x, v.y) for v in data]
    for well in _wells(zip(data, np.array(places).tolist(), strict=True)):
        depths, velocities = _dix(horizons, well.x)
        ties = [tie for tie in well.ties if 1 <= tie.layer <= len(depths)]
        deep = [tie.depth / depths[tie.layer - 1] for tie in ties if tie.depth]
        fast = [tie.velocity / velocities[tie.layer - 1] for tie in ties if tie.velocity]
        for log in well.logs:
            z = np.linspace(log.depths[0], log.depths[-1], 100)
            slowness = np.mean(1 / velocities[np.searchsorted(depths[:-1], z)])
            fast.append(slowness * np.ptp(log.depths) / np.ptp(log.times))
        # One Dix velocity may be far off, in a thin layer. A depth is a sum, and is not.
        ratios = {"depths": max(deep, key=lambda v: abs(np.log(v)), default=1)}
        for what, ratio in (ratios | {"velocities": np.median(fast or [1])}).items():
            if 1 / _GROSS < ratio < _GROSS:
                continue
            cure = "check its layer numbers and times, and state its units in the header"
            if what == "depths" and (renumbered := _layer_cause(ties, depths)):
                cure = renumbered
            elif _GROSS**-0.5 < ratio / _FEET < _GROSS**0.5:
                cure = "they seem to be in feet, so give metres, or a header such as `depth (ft)`"
            raise InputError(
                f"the well {well.name} has {what} of {ratio:.2g} times those that the stack "
                f"gives; {cure}"
            )


def well_conflicts(
    priors: Priors, model: MacroModel, horizons: Horizons, ending: Status = "converged"
) -> list[str]:
    """A message for each well that the fitted `model` could not follow, or should not have.

    `ending` is how the rounds ended, before any check.
    """
    messages, limit, isotropic = [], _LIMITS.get(ending, CONFLICT), model.thomsen is None
    for well in _wells([*zip(priors.wells, priors.well_positions, strict=True), *priors.logs]):
        thickness, time = (v[:, 0] for v in interval_sizes(model, np.array([well.x])))
        dix = _dix(horizons, well.x)[0]
        words = _depth_conflict(well.ties, thickness.cumsum(), dix, limit, isotropic)
        if words := words or _velocity_conflict(well, model, thickness / time, limit):
            messages.append(f"the well {well.name} contradicts the records: {words}")
    return messages


def _wells(placed: Iterable[tuple[WellTie | WellTimes, complex]]) -> list[_Well]:
    wells: dict[tuple, _Well] = {}
    for item, x in placed:
        name = item.name or f"at x = {item.x:.8g} m"
        well = wells.setdefault((name, item.x, item.y), _Well(name, x, [], []))
        if isinstance(item, WellTie):
            well.ties.append(item)
        else:
            well.logs.append(item)
    return list(wells.values())


def _dix(
    horizons: Horizons, x: complex
) -> tuple[Float[np.ndarray, " layer"], Float[np.ndarray, " layer"]]:
    """The stack's depths, m, and interval velocities, m/s, at a local position."""
    nearest, velocities = np.abs(horizons.x - x).argmin(), horizons.interval_velocities()
    times = np.diff(horizons.times[:, nearest], prepend=0) / 2
    return horizons.z[nearest] + np.cumsum(velocities * times), velocities


def _layer_cause(ties: list[WellTie], dix: Float[np.ndarray, " layer"]) -> str | None:
    """The cure, if tops are far from their own horizons and all of those lie on other ones."""
    tops = [(tie.layer, np.abs(tie.depth / dix - 1)) for tie in ties if tie.depth]
    astray = [(layer, miss) for layer, miss in tops if miss[layer - 1] > 2 * _DIX]
    if not astray or any(miss.min() > _DIX for _, miss in astray):
        return None
    layer, miss = astray[0]
    return (
        f"the base of its layer {layer} lies on horizon {miss.argmin() + 1}, so the layer numbers "
        "seem wrong; number each depth by the layer above it, or name the horizons with --picks"
    )


def _depth_conflict(
    ties: list[WellTie],
    fitted: Float[np.ndarray, " layer"],
    dix: Float[np.ndarray, " layer"],
    limit: float,
    isotropic: bool,
) -> str | None:
    if not (tops := [tie for tie in ties if tie.depth]):
        return None
    depth, layers = np.array([tie.depth for tie in tops]), np.array([t.layer - 1 for t in tops])
    miss, rough = depth - fitted[layers], depth - dix[layers]
    if renumbered := _layer_cause(tops, dix):
        return f"it is up to {np.abs(rough).max():.4g} m off the stack's depths; {renumbered}"
    score = np.abs(miss) / (depth * np.hypot([tie.relative_std for tie in tops], TIE))
    if score.max() <= limit:
        return None
    worst, share = score.argmax(), miss @ depth / (depth @ depth)
    about_shift, about_scale = miss.std(), np.sqrt(np.mean((miss - share * depth) ** 2))
    if about_shift < min(_STEADY * abs(miss.mean()), about_scale):
        sizes, what = (rough.mean(), miss.mean()), "its depths lie on average"
        cure = "its datum seems wrong, so give the elevation of its depth zero as reference"
    else:
        sizes, what = (rough[worst], miss[worst]), f"the base of its layer {layers[worst] + 1} lies"
        cure = "check that depth, its layer number, and the well's position and reference"
        if isotropic and (miss[score > limit] < 0).all():
            cure += ", or add --anisotropy"
    before, after = (f"{abs(v):.3g} m {'below' if v > 0 else 'above'}" for v in sizes)
    return f"{what} {before} the stack's rough estimate, and {after} the fitted model; {cure}"


def _velocity_conflict(
    well: _Well, model: MacroModel, fitted: Float[np.ndarray, " layer"], limit: float
) -> str | None:
    """A log counts by its whole time, since a macro model need not follow each interval."""
    misses = [
        (tie.velocity / fitted[tie.layer - 1] - 1, tie.relative_std, f"its layer {tie.layer}")
        for tie in well.ties
        if tie.velocity
    ]
    for log in well.logs:
        time = float(interval_times(model, well.x, np.array(log.depths)).sum())
        what = f"its rock from {log.depths[0]:.4g} to {log.depths[-1]:.4g} m"
        misses.append((time / np.ptp(log.times) - 1, log.relative_std, what))
    misses = [entry for entry in misses if abs(entry[0]) > limit * np.hypot(entry[1], TIE)]
    if not misses:
        return None
    miss, _, what = max(misses, key=lambda entry: abs(entry[0]))
    cure = "check the well's position, reference and units"
    cure += ", or add --anisotropy" if miss < 0 and model.thomsen is None else ""
    speed = "faster" if miss > 0 else "slower"
    return f"even after the fit, {what} is {abs(miss):.1%} {speed} than the model's; {cure}"
