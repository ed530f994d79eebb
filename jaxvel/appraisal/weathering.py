"""The weathering as the top layer of a model that was found with the weathering replaced."""

import re
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvel.appraisal.result import Result
from jaxvel.model.horizontal import join
from jaxvel.processing.near_surface.refraction import WeatheringLayer

_SHALLOWEST = 0.25  # of the lit depth, from which a forecast counts relative errors of depth


def with_weathering(result: Result, layer: WeatheringLayer | None) -> Result:
    """The result under a weathering `layer`, if any; other layers' numbers rise by one."""
    if layer is None:
        return result
    model, spread, real = result.model, result.uncertainty, result.model.depth.dtype
    base = jnp.maximum(model.knots.fit(join(*layer.x.T), layer.base, smoothing=0.1), 0).astype(real)
    # The old top layer's law counted depth from z = 0, and now counts it from the base.
    below = jnp.log(jnp.exp(model.log_velocity[0]) + model.gradient[0] * base)
    top = jnp.full_like(base, np.log(layer.velocity))

    def topped(values: Array) -> Array:
        return jnp.concatenate([jnp.zeros_like(values[:1]), values])

    model = replace(
        model,
        depth=jnp.vstack([base, model.depth]),
        log_velocity=jnp.vstack([top, below, model.log_velocity[1:]]),
        gradient=topped(model.gradient),
        field=model.field and replace(model.field, values=topped(model.field.values)),
        thomsen=None if model.thomsen is None else topped(model.thomsen),
    )
    # Too thin a layer leaves a delay in the records, which deepens every boundary. Where the layer
    # is thicker or thinner than usual, the doubt of its velocity adds to that.
    unusual = layer.thickness - np.median(layer.thickness)
    doubt = np.hypot(layer.base_std, unusual.std() * layer.velocity_std / layer.velocity)
    inherited = float(doubt * (layer.below / layer.velocity - 1))
    spread = replace(
        spread,
        velocity_std=np.insert(spread.velocity_std, 0, layer.velocity_std, axis=0),
        depth_std=np.insert(np.hypot(spread.depth_std, inherited), 0, layer.base_std, axis=0),
        gradient_std=np.insert(spread.gradient_std, 0, 0),
    )
    if (maps := result.appraisal) is not None:
        lit = np.isfinite(maps.depth_std)
        deepest = float(maps.z[lit.any(axis=0)].max(initial=np.mean(result.model.depth)))
        # The mean of 1/z² between two depths is one over their product.
        share = 100 * inherited / (deepest * np.sqrt(_SHALLOWEST))
        maps = replace(
            maps,
            depth_std=np.hypot(maps.depth_std, inherited),
            depth_error=float(np.hypot(maps.depth_error, share)),
        )
    return replace(
        result,
        appraisal=maps,
        model=model,
        uncertainty=spread,
        warnings=tuple(
            re.sub(r"(?<=\blayer )\d+", lambda k: str(int(k[0]) + 1), w) for w in result.warnings
        ),
        flagged=tuple(k + 1 for k in result.flagged),
        coherence=(np.nan, *result.coherence),
        replaced=result,
    )
