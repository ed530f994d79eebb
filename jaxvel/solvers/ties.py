"""Smooth curves through values that were picked at the depth points (Cox 4.3.1)."""

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxvel.solvers.view import View


def fit_ties(
    modes: Float[np.ndarray, "mode point"],
    values: Float[np.ndarray, " point"],
    weight: Float[np.ndarray, " point"],
) -> Float[np.ndarray, " mode"]:
    """The lateral modes that fit values on the datum lines, with outliers played down."""
    values, robust = np.nan_to_num(values).astype(float), np.ones(len(weight))
    if not len(modes) or not weight.any():
        return np.zeros(len(modes))
    for _ in range(10):
        root = np.sqrt(weight * robust)
        fit = np.linalg.lstsq(modes.T * root[:, None], values * root, rcond=1e-3)[0]
        miss = np.abs(values - fit @ modes)
        robust = 1 / np.hypot(
            1, miss / (2 * np.median(miss[weight > 0]) + 1e-9 * miss.max() + 1e-30)
        )
    return fit


def fit_delays(
    view: View, layer: int, delay: Float[ArrayLike, " point"], weight: Float[ArrayLike, " point"]
) -> Float[np.ndarray, " knot"]:
    """The spline through a boundary's delays, s, which fades to 0 where they have no `weight`."""
    shape, weights = view.outlines[layer], np.asarray(weight) + 0.01
    values = np.asarray(delay) * (1 - 0.01 / weights)
    fit = view.model.knots.fit(shape.points.x, values, weights=weights, smoothing=shape.stiffness)
    return np.asarray(fit)
