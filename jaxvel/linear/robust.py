"""A small least-squares fit on the host, with outliers played down."""

import numpy as np
from jaxtyping import Float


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
