"""The result of a finished run, with its status."""

from dataclasses import dataclass, replace

import numpy as np

from jaxvel.analysis.horizons.finding import Horizons
from jaxvel.analysis.image.imager import Imager
from jaxvel.appraisal.checks import check_image, check_model, is_bent, is_flat
from jaxvel.appraisal.deviations import Deviations
from jaxvel.appraisal.explained import explain
from jaxvel.appraisal.field import field_result, layer_deviations
from jaxvel.appraisal.layers import layered_result
from jaxvel.appraisal.maps import appraise_image, appraise_layers, deviations, wants_field
from jaxvel.appraisal.result import Checkpoint, Result, Status
from jaxvel.appraisal.rivals import UNKNOWN, Rivals, find_rivals, with_floods
from jaxvel.appraisal.wells import CONFLICT, TIE, well_conflicts
from jaxvel.chain.fit.knowledge import Priors
from jaxvel.chain.fit.layers import Linearisation, Uncertainty
from jaxvel.model.horizontal import corners
from jaxvel.model.nodes import field_of, layer_tops
from jaxvel.survey import Scales

# The forecast assumes what the failed check denies. Errors of velocity and depth, %:
_DOUBTFUL = 5.0, 2.0
# In faulty records the fitted events may be no primaries, so none of the ground is measured.
_UNMEASURED = 100 * UNKNOWN, 50 * UNKNOWN
_ENOUGH = 10  # rounds, in which a stage settles if it can


@dataclass(frozen=True)
class Given:
    """What is known before the verdict.

    Attributes:
        horizons: The tracked zero-offset times.
        scales: The records' period and first arrival.
        priors: Bounds and wells.
        duration: The time at which the records end, s.
        faults: Those of the records themselves.
        doubts: Those that an image has raised, though it could not be fitted.
        uniform_layers: Whether the user asked for plain layers.
        fixed_boundaries: Whether the user named or counted the boundaries.
        sharp_boundaries: Whether the rounds sought boundaries in the image.
    """

    horizons: Horizons
    scales: Scales
    priors: Priors
    duration: float
    faults: list[str]
    doubts: list[str]
    uniform_layers: bool
    fixed_boundaries: bool
    sharp_boundaries: bool


def judge(
    given: Given,
    state: Checkpoint,
    failure: str | None,
    layers: Linearisation | None,
    errors: Deviations | None,
    imager: Imager | None,
) -> Result:
    """The result for a finished run.

    Args:
        given: What was known before.
        state: The last good checkpoint.
        failure: Why the run diverged, if it did.
        layers: The regression on the boundaries' gathers; None if the model has a field.
        errors: The deviations from the model's image, if it has one.
        imager: The records that gave that image.
    """
    faults, doubts, lacks_field, spread, rivals = given.faults, given.doubts, False, None, None
    # The records are modelled and scanned before the rays of the fit take up memory.
    explained = explain(imager, errors.view.model) if errors and imager else None
    if layers is None:
        assert errors is not None
        rivals = _rivals(given, errors, imager)
        spread, lit = deviations(errors), corners(given.horizons.x)
        result = field_result(state, errors.view, spread, lit, given.fixed_boundaries)
    else:
        has_faint_floor = given.horizons.water_velocity is not None
        result = layered_result(layers, state, given.scales.direct_velocity, has_faint_floor)
        # Plain layers whose reflections are flat are not scanned here. The loop has looked for
        # boundaries that they lack, and has scanned the rock beneath them.
        if errors is not None:
            lacks_field = not is_flat(errors.view) and wants_field(errors)
            if lacks_field or is_bent(errors.view):
                rivals, spread = _rivals(given, errors, imager), deviations(errors)
                result = _widened(result, layer_deviations(result.model, errors.view, spread))
    if errors is None or imager is None:
        appraisal = appraise_layers(given.horizons, result, given.duration)
    else:
        appraisal = appraise_image(given.horizons, result, errors, spread, rivals)
        appraisal = replace(appraisal, explained=explained)
        findings = check_image(errors, appraisal, lacks_field, given.uniform_layers)
        appraisal, doubts = replace(appraisal, checks=findings.measures), findings.doubts
    if failure is None and lacks_field and _is_stalled(state):
        faults, doubts = [*faults, *doubts], []
    findings = check_model(given.scales, result, appraisal)
    doubts, notes = doubts + findings.doubts, [*result.warnings, *findings.cautions]
    ending: Status = "diverged" if failure else "converged" if state.settled else "not_converged"
    if conflicts := well_conflicts(given.priors, result.model, given.horizons, ending):
        faults = [*conflicts, *faults]
    elif given.priors.has_observations:
        wells = tuple(
            replace(well, relative_std=float(np.hypot(well.relative_std, TIE)))
            for well in given.priors.wells
        )
        worst = float(np.abs(replace(given.priors, wells=wells).misfit(result.model)).max())
        if worst > CONFLICT:
            notes.append(f"the records contradict a prior by {worst:.0f} standard deviations")

    status, warnings = _status(state, failure, faults, doubts, result.status)
    if status in ("doubtful", "diverged"):
        least = _UNMEASURED if given.faults else _DOUBTFUL
        velocity, depth = np.maximum((appraisal.velocity_error, appraisal.depth_error), least)
        appraisal = replace(appraisal, velocity_error=float(velocity), depth_error=float(depth))
    return replace(result, status=status, warnings=(*warnings, *notes), appraisal=appraisal)


def _rivals(given: Given, errors: Deviations, imager: Imager | None) -> Rivals:
    assert imager is not None
    model = errors.view.model
    rivals = find_rivals(imager, model, errors.has_water)
    if not given.sharp_boundaries:
        picks = given.priors.depth_picks
        rivals = with_floods(rivals, imager, errors.view, picks, errors.has_water)
    if given.fixed_boundaries:  # the user has said where the model ends
        is_above = field_of(model).axes[1] <= layer_tops(model)[-2, :, None]
        rivals = replace(rivals, recorded=rivals.recorded & is_above)
    return rivals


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
