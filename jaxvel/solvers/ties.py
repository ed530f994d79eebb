"""Smooth curves through values that were picked at the depth points (Cox 4.3.1)."""

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxvel.chain.change import Change
from jaxvel.chain.view import View
from jaxvel.model import MacroModel


def fit_delays(
    view: View, layer: int, delay: Float[ArrayLike, " point"], weight: Float[ArrayLike, " point"]
) -> Float[np.ndarray, " knot"]:
    """The spline through a boundary's delays, s, which fades to 0 where they have no `weight`."""
    shape, weights = view.outlines[layer], np.asarray(weight) + 0.01
    values = np.asarray(delay) * (1 - 0.01 / weights)
    fit = view.model.knots.fit(shape.points.x, values, weights=weights, smoothing=shape.stiffness)
    return np.asarray(fit)


def tie_delays(view: View, layers: range, modes: Float[np.ndarray, "mode knot"]) -> Change:
    """The change that puts these boundaries on splines through their events' times."""
    change = Change.none(view.model.layers, modes)
    for layer in layers:
        residuals = view.residuals[layer]
        change.delay[layer] = fit_delays(view, layer, residuals.delay, residuals.delay_weight)
    return change


def moved(
    view: View, modes: Float[np.ndarray, "mode knot"], model: MacroModel, change: Change
) -> MacroModel:
    """`model` plus the effect that a small `change` has on the model of `view`."""
    before = Change.none(model.layers, modes).apply(view.rays, modes)
    after = change.apply(view.rays, modes)
    return jax.tree.map(
        lambda m, a, b: np.asarray(m) + (np.asarray(a) - np.asarray(b)), model, after, before
    )
