"""The result for a model with a smooth field."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxvel.analysis.focusing.losses import Alignment
from jaxvel.analysis.image.view import FLAT, ImageView
from jaxvel.appraisal.result import Checkpoint, Result
from jaxvel.chain.fit.layers import Uncertainty
from jaxvel.model import MacroModel
from jaxvel.model.nodes import field_of, node_columns, with_boundary, with_laws
from jaxvel.redatuming.offsets.precision import cast

_TIMING = 0.02  # periods of error in a boundary's time


def field_result(
    state: Checkpoint,
    view: ImageView,
    spread: Float[np.ndarray, "2 x z"],
    lit: tuple[complex, complex],
    fixed_boundaries: bool,
) -> Result:
    """The model with its laws, its last boundary at the deepest reflections, and its error bars."""
    model, points, knots = view.model, view.points, np.asarray(view.model.knots.x)
    fitted = view.moveout < FLAT
    deepest = float(np.percentile(points.z[fitted], 97)) if fitted.any() else 0
    if not fixed_boundaries and deepest > model.depth[-1].max() + view.grid.wavelength:
        model = with_boundary(model, np.full(len(knots), deepest))
    model = cast(with_laws(model, lit), jnp.result_type(float))

    layer = (view.below(model)[:-1] > 0.5).sum(axis=0)
    total, count = (np.bincount(layer, v, model.layers) for v in (view.picks.coherence, None))
    coherence = tuple((total / np.maximum(count, 1)).tolist())
    uncertainty, loss = layer_deviations(model, view, spread), view.loss(Alignment())
    return Result(model, "converged", (), (), uncertainty, loss, coherence, state.history)


def layer_deviations(
    model: MacroModel, view: ImageView, spread: Float[np.ndarray, "2 x z"]
) -> Uncertainty:
    """Each layer's error bars, from the relative `deviations` on the field's nodes."""
    knots, grid = np.asarray(model.knots.x), view.grid
    z, tops = field_of(view.model).axes[1], np.asarray(model.top_coefficients)

    def at(values: np.ndarray, depth: np.ndarray) -> np.ndarray:
        return node_columns(view.model).sample(values, knots, (depth - z[0]) / (z[1] - z[0]))

    velocity = np.asarray(model.top_velocities(knots))[:-1]
    upper, lower = (
        at(spread[0], tops[:-1] + share * np.diff(tops, axis=0)) for share in (0.25, 0.75)
    )
    depth_std = np.hypot(at(spread[1], tops[1:]) * tops[1:], _TIMING * grid.period * velocity / 2)
    slope_std = np.median(velocity * np.hypot(upper, lower), axis=1) / np.maximum(
        np.diff(tops, axis=0).mean(axis=1) / 2, grid.wavelength
    )
    return Uncertainty(knots, velocity * (upper + lower) / 2, depth_std, slope_std)
