"""Maps of a model's errors, and the forecast of their rms."""

import jax
import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jaxvel.model import MacroModel
from jaxvel.solvers.problem import Problem
from jaxvel.solvers.result import Appraisal, Result
from jaxvel.tomography.errors import BOX, Errors
from jaxvel.tomography.update import Linearised

_SCALES = 1.0, 1.0
_FLOORS = 0.003, 0.002
_SHALLOWEST = 2.5  # wavelengths below the surface from which errors count
_ROWS = 96
_sample = jax.jit(MacroModel.sample)


def deviations(errors: Errors) -> Float[np.ndarray, "2 x z"]:
    """The relative standard deviations of velocity and depth, from all causes."""
    scale, floor = (np.reshape(v, (2, 1, 1)) for v in (_SCALES, _FLOORS))
    drawn = errors.noise**2 + ndimage.uniform_filter(
        errors.halves**2 + errors.pending**2, (1, 5, 9)
    )
    return np.sqrt(scale**2 * drawn + errors.assumed**2 + floor**2)


def appraise_line(
    problem: Problem, result: Result, linear: Linearised, errors: Errors
) -> Appraisal:
    """From the moveout of the whole image."""
    (x, z), found, grid = linear.unknowns.field.axes, linear.found, linear.found.grid
    base = np.asarray(result.model.depths(x.astype(np.float32)))[-1]
    lit = errors.lit & (z <= base[:, None] + z[1] - z[0])
    lit &= ((x >= problem.lit[0]) & (x <= problem.lit[1]))[:, None]
    node = [
        np.clip(np.rint((v - a[0]) / (a[1] - a[0])), 0, len(a) - 1).astype(int)
        for v, a in ((found.points.x, x), (found.points.z, z))
    ]
    sums = np.zeros((2, *lit.shape))
    for total, values in zip(sums, (linear.rms(linear.lag) ** 2, 1), strict=True):
        np.add.at(total, tuple(node), found.strength**2 * values)
    squares, weight = ndimage.gaussian_filter(sums, (0, 1, 2))
    moveout = np.where(weight > 0.02 * weight.mean(), np.sqrt(squares / (weight + 1e-30)), np.nan)
    depth = z - np.interp(x, grid.origins, grid.surface)[:, None]
    return _appraisal(result.model, x, z, depth, grid.wavelength, lit, deviations(errors), moveout)


def appraise_layers(problem: Problem, result: Result) -> Appraisal:
    """From the layers' own error bars, where the image gives no more."""
    model, spread = result.model, result.uncertainty
    tops, x = np.asarray(model.top_coefficients), spread.x
    z = np.linspace(0, tops[-1].max(), _ROWS)
    layer = np.minimum((z > tops[1:, :, None]).sum(axis=0), model.layers - 1)
    relative = spread.velocity_std / np.asarray(model.top_velocities(x))[:-1]
    wavelength = problem.scales.period * float(np.mean(problem.horizons.stacking_velocity))
    velocity = np.take_along_axis(relative.T, layer, axis=1)
    velocity = ndimage.uniform_filter1d(velocity, max(round(BOX * wavelength / z[1]), 1), axis=1)
    depth = [
        np.interp(z, own, std / np.maximum(own, z[1]))
        for own, std in zip(tops[1:].T, spread.depth_std.T, strict=True)
    ]
    lit = (problem.horizons.coverage(x)[1] == 0)[:, None] & (z <= tops[-1, :, None])
    both = np.hypot(np.stack([velocity, depth]), np.reshape(_FLOORS, (2, 1, 1)))
    return _appraisal(model, x, z, z + 0 * velocity, wavelength, lit, both, np.nan + velocity)


def _appraisal(
    model: MacroModel,
    x: np.ndarray,
    z: np.ndarray,
    depth: np.ndarray,
    wavelength: float,
    lit: np.ndarray,
    relative: np.ndarray,
    moveout: np.ndarray,
) -> Appraisal:
    counted = lit & (depth >= min(_SHALLOWEST * wavelength, depth[lit].max(initial=0) / 2))
    counted |= not counted.any()
    # The ends of a line and its last reflections are known far worse than the rest, and show that
    # on the maps. They would otherwise make up the whole forecast.
    expected = [
        100 * float(np.sqrt(np.mean(np.minimum(v, 2 * np.median(v)) ** 2)))
        for v in relative[:, counted]
    ]
    sizes = np.asarray(_sample(model, x, z)), np.maximum(depth, z[1] - z[0])
    maps = (np.where(lit, v, np.nan) for v in (*(relative * sizes), moveout))
    return Appraisal(x, z, next(maps), next(maps), next(maps), expected[0], expected[1], {})
