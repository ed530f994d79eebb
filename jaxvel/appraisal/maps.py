"""Maps of a model's errors, and the forecast of their rms."""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jaxvel.analysis.horizons.finding import Horizons
from jaxvel.analysis.image.view import ImageView
from jaxvel.appraisal.agreement import bent_ground, blurred_bases, silent_steps, smooth_reflections
from jaxvel.appraisal.checks import is_blocky
from jaxvel.appraisal.deviations import BOX, Deviations
from jaxvel.appraisal.result import Appraisal, Result
from jaxvel.appraisal.rivals import Rivals
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import corners, within
from jaxvel.model.nodes import field_of, in_single, knot_columns, node_times

CONSTRAINED = 0.08  # relative deviation of velocity, under which ground counts as solved
_UNFITTED = 0.1  # that of ground above strong reflections which no fitted ray has crossed
_EVIDENT = 0.3  # share of the held-out misfit that a field must remove to be believed
# The next three were set on the seeds that docs/accuracy.md names. A fit takes up most of its
# errors, and the beds are far rougher than the field, so the first two are large.
_SCATTER, _ROUGHNESS = 3.2, 22.0
_DRAWN_DEPTH = 0.75  # the share of the drawn depth errors that real ones reach
_FLOORS = 0.003, 0.002  # of velocity and depth, for thin beds and the phase at wide angles
_SHALLOWEST = 2.5  # wavelengths below the surface from which errors count
_ROWS = 96
_sample = jax.jit(MacroModel.sample)


def deviations(errors: Deviations) -> Float[np.ndarray, "2 x z"]:
    """The relative standard deviations of velocity and depth, from all causes."""
    drawn = errors.drawn(_SCATTER, _ROUGHNESS) * np.reshape([1, _DRAWN_DEPTH], (2, 1, 1))
    measured = errors.smoothed(errors.halves**2 + errors.pending**2 + errors.restarted**2, 5, 9)
    return np.sqrt(drawn**2 + measured + errors.assumed**2 + np.reshape(_FLOORS, (2, 1, 1)) ** 2)


def ambiguity(
    errors: Deviations, rivals: Rivals, lit: Bool[np.ndarray, "x z"]
) -> Float[np.ndarray, "2 x z"]:
    """The relative deviations from distant models, and from where model and image disagree.

    Ground that is not `lit` was never fitted. These errors may have either sign in each part, so
    only half of their sum reaches a depth.
    """
    view = errors.view
    of_image = silent_steps(view), smooth_reflections(view), blurred_bases(view), bent_ground(view)
    causes = rivals.distance, *of_image, ~lit * _UNFITTED
    change = np.max(causes, axis=0) * rivals.recorded * (errors.below >= 0)
    return errors.effect(change) * np.reshape([1, 0.5], (2, 1, 1))


def wants_field(errors: Deviations) -> bool:
    """Whether a model of plain layers leaves moveout that a field would remove, held out or not."""
    return not is_blocky(errors.view) and errors.gain > _EVIDENT


def appraise_image(
    horizons: Horizons,
    result: Result,
    errors: Deviations,
    relative: Float[np.ndarray, "2 x z"] | None,
    rivals: Rivals | None,
) -> Appraisal:
    """From the whole image, with these `deviations`; by default those of the plain layers.

    Ground above strong reflections counts even if the run has not constrained it.
    """
    view = errors.view
    (x, z), grid = field_of(view.model).axes, view.grid
    base = np.asarray(result.model.depths(in_single(x)))[-1]
    lit = errors.lit & (z <= base[:, None] + z[1] - z[0])
    unsure, under_line = np.zeros((2, *lit.shape)), within(x, corners(horizons.x))[:, None]
    if rivals is not None and rivals.recorded.any():
        unsure = ambiguity(errors, rivals, lit | ~under_line)
        lit = rivals.recorded & (lit | (errors.below >= 0))
    lit &= under_line
    if relative is None:
        knot = knot_columns(result.model).nearest(x)
        relative = _of_layers(result, z, grid.wavelength)[:, knot]
    maps = lit, relative, _moveout_map(view), unsure
    appraisal = _appraisal(result.model, x, z, errors.below, grid.wavelength, *maps)

    time = np.diff(np.minimum(node_times(view.model), grid.duration), append=grid.duration)
    time = time * under_line + 1e-30
    solved = np.average(lit & (np.hypot(relative[0], unsure[0]) < CONSTRAINED), weights=time)
    ambiguous = np.average(unsure[0] >= CONSTRAINED, weights=time * lit + 1e-30)
    return replace(appraisal, solved=float(solved), checks={"ambiguous_ground": float(ambiguous)})


def _moveout_map(view: ImageView) -> Float[np.ndarray, "x z"]:
    """The rms moveout of the gathers near each node, periods; NaN where there are none."""
    squares, density = view.near_nodes(view.moveout**2, 1, 2)
    return np.where(density > 0.02, np.sqrt(squares), np.nan)


def appraise_layers(horizons: Horizons, result: Result, duration: float) -> Appraisal:
    """From the layers' own error bars, where there is no image; the records last `duration` s."""
    model, x = result.model, result.uncertainty.x
    base = np.asarray(model.top_coefficients)[-1]
    z = np.linspace(0, base.max(), _ROWS)
    wavelength = horizons.period * float(np.mean(horizons.stacking_velocity))
    lit = (horizons.coverage(x)[1] == 0)[:, None] & (z <= base[:, None])
    relative = _of_layers(result, z, wavelength)
    maps = lit, relative, np.nan + relative[0], 0 * relative
    time = lit * 2 * z[1] / np.asarray(_sample(model, x, z)) * (relative[0] < CONSTRAINED)
    solved = min(time.sum() / max(lit.any(axis=1).sum(), 1) / duration, 1)
    appraisal = _appraisal(model, x, z, z + 0 * relative[0], wavelength, *maps)
    return replace(appraisal, solved=float(solved))


def _of_layers(result: Result, z: np.ndarray, wavelength: float) -> Float[np.ndarray, "2 knot z"]:
    """The relative deviations of plain layers, below each knot."""
    model, spread = result.model, result.uncertainty
    bases = np.asarray(model.top_coefficients)[1:]
    layer = np.minimum((z > bases[..., None]).sum(axis=0), model.layers - 1)
    relative = spread.velocity_std / np.asarray(model.top_velocities(spread.x))[:-1]
    box = max(round(BOX * wavelength / (z[1] - z[0])), 1)
    velocity = ndimage.uniform_filter1d(np.take_along_axis(relative.T, layer, axis=1), box, axis=1)
    pairs = zip(bases.T, spread.depth_std.T, strict=True)
    depth = [np.interp(z, own, std / np.maximum(own, wavelength)) for own, std in pairs]
    return np.hypot(np.stack([velocity, depth]), np.reshape(_FLOORS, (2, 1, 1)))


def _appraisal(
    model: MacroModel,
    x: np.ndarray,
    z: np.ndarray,
    depth: np.ndarray,
    wavelength: float,
    lit: np.ndarray,
    relative: np.ndarray,
    moveout: np.ndarray,
    unsure: np.ndarray,
) -> Appraisal:
    counted = lit & (depth >= min(_SHALLOWEST * wavelength, depth[lit].max(initial=0) / 2))
    counted |= not counted.any()
    # The ends of a line and its last reflections are known far worse than the rest, and show that
    # on the maps. They would otherwise make up the whole forecast.
    expected = [
        100 * float(np.sqrt(np.mean(np.minimum(v, 2 * np.median(v)) ** 2 + extra**2)))
        for v, extra in zip(relative[:, counted], unsure[:, counted], strict=True)
    ]
    sizes = np.asarray(_sample(model, x, z)), np.maximum(depth, z[1] - z[0])
    maps = (np.where(lit, v, np.nan) for v in (*(np.hypot(relative, unsure) * sizes), moveout))
    return Appraisal(x, z, next(maps), next(maps), next(maps), expected[0], expected[1], {})
