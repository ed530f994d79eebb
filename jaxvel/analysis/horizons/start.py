"""The model from which an inversion sets out."""

import math
from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jaxvel.analysis.horizons.finding import Horizons
from jaxvel.errors import InputError
from jaxvel.model import Knots, MacroModel
from jaxvel.model.horizontal import corners
from jaxvel.model.lattice import Lattice
from jaxvel.model.laws import top_velocity, vertical_times
from jaxvel.processing.near_surface.refraction import WeatheringLayer
from jaxvel.survey import Scales

_MARGIN = 5  # knots beyond each end of the horizons
_AREAL_MARGIN = 2
_SMOOTH = 3.0  # knots over which a field's interval velocities are averaged
_MOST_CELLS = 400  # between the knots over an area


def level_model(
    horizons: Horizons,
    scales: Scales,
    start: float | Sequence[float] | MacroModel | None,
    gradients: Sequence[float] | None,
) -> MacroModel:
    """The start velocities, with level boundaries at about the horizons' mean times."""
    knots = _knots(horizons, scales.period * float(np.mean(horizons.stacking_velocity)))
    time = np.maximum(np.diff(horizons.times.mean(axis=1), prepend=0), scales.period)
    slopes = np.zeros(len(time)) if gradients is None else np.asarray(gradients, float)
    if isinstance(start, MacroModel):
        if len(start.knots.shape) != len(knots.shape):
            raise InputError(
                "of the start model and the survey, one is a line and the other 3-D; give start "
                "velocities instead"
            )
        if start.field is None:
            velocity = np.asarray(start.top_velocities(knots.x))[:-1]
            slopes = np.asarray(start.gradient)[:-1] if gradients is None else slopes
        else:
            velocity = _between_horizons(start, horizons, knots, slopes)
    elif start is None:
        growth = slopes * time + 1e-9
        velocity = (horizons.interval_velocities() * np.sqrt(growth / np.expm1(growth)))[:, None]
    else:
        velocity = np.broadcast_to(np.asarray(start, float), time.shape)[:, None]
    velocity = np.broadcast_to(velocity, (len(time), knots.count))
    depth = np.cumsum(velocity * time[:, None] / 2, axis=0)
    rows = np.minimum(np.arange(len(time) + 1), len(time) - 1)
    fields = depth, np.log(velocity[rows]), slopes[rows]
    return MacroModel(knots, *jax.device_put([v.astype(knots.spacing.dtype) for v in fields]))


def _between_horizons(
    model: MacroModel, horizons: Horizons, knots: Knots, gradients: np.ndarray
) -> Float[np.ndarray, "layer knot"]:
    """Top velocities that give the model's interval velocities between the horizons' times."""
    x, least = np.asarray(knots.x), horizons.period / 2
    nearest = np.abs(x[:, None] - horizons.x).argmin(axis=1)
    gaps = np.diff(horizons.times[:, nearest], axis=0, prepend=0)
    steps = np.maximum(gaps, least) / 2
    fastest = float(model.top_velocities(knots.x).max())
    surface = horizons.z[nearest]
    z, table = vertical_times(model, x, surface.max() + 2 * fastest * steps.sum(axis=0).max())
    times = np.pad(np.cumsum(steps, axis=0), ((1, 0), (0, 0))).T
    depths = [
        np.interp(own + np.interp(top, z, column), column, z)
        for own, top, column in zip(times, surface, table, strict=True)
    ]
    columns, interval = Lattice(x[0], knots.spacing, knots.shape), np.diff(depths).T / steps
    interval = columns.filtered(ndimage.gaussian_filter, interval, _SMOOTH, axis=1, mode="nearest")
    return top_velocity(interval, gradients[:, None], steps)


def _knots(horizons: Horizons, wavelength: float) -> Knots:
    """About half a wavelength apart on a line, and a whole one or more over an area."""
    low, high = corners(horizons.x)
    extent, rows = high - low, 1
    if isinstance(extent, complex):
        spacing = max(wavelength, math.sqrt(extent.real * extent.imag / _MOST_CELLS))
        spacing = min(spacing, max(extent.real, extent.imag) / 6)
        columns, rows = (
            math.ceil(e / spacing) + 2 * _AREAL_MARGIN + 1 for e in (extent.real, extent.imag)
        )
        count, start = columns * rows, (low + high - spacing * complex(columns - 1, rows - 1)) / 2
    else:
        cells = extent / max(wavelength / 2, extent / len(horizons.x))
        count = max(16 * round((cells + 2 * _MARGIN + 1) / 16), 32)
        spacing = extent / (count - 2 * _MARGIN - 1)
        start = low - _MARGIN * spacing
    first, step = jax.device_put(
        [np.asarray(v, jnp.result_type(type(v))) for v in (start, spacing)]
    )
    return Knots(first, step, count, rows)


def without_weathering(model: MacroModel, layer: WeatheringLayer | None) -> MacroModel:
    """The model without its top layer, if that is this weathering, as in an earlier result."""
    velocity = np.exp(np.asarray(model.log_velocity))
    if layer is None or model.layers < 2 or 2 * velocity[0].mean() > layer.velocity + layer.below:
        return model
    top = jnp.log(velocity[1] - model.gradient[1] * model.depth[0])  # its law counts from z = 0
    return replace(
        model,
        depth=model.depth[1:],
        log_velocity=jnp.vstack([top, model.log_velocity[2:]]),
        gradient=model.gradient[1:],
        field=model.field and replace(model.field, values=model.field.values[1:]),
        thomsen=None if model.thomsen is None else model.thomsen[1:],
    )
