"""Coherence of gathers, and the refinement of its peaks."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxvel.redatuming.kirchhoff.gathers import stack_power, weighted_sum
from jaxvel.survey.signals import power

TINY = 1e-9
# The trial moveouts of a scan, in eighths of a period at the widest angle.
TRIALS = np.sinh(0.45 * np.arange(-6, 7)) / 0.45


def semblance(
    traces: Inexact[Array, "*gather trace lag"],
    weight: Float[Array, "*gather trace"],
    window: Float[Array, " lag"],
) -> Float[Array, ""]:
    """The share of all the gathers' energy, within the window, that survives stacking."""
    stacked = stack_power(traces, weight)
    return (stacked * window).sum() / ((weighted_sum(power(traces), weight) * window).sum() + TINY)


def correlation(
    traces: Inexact[Array, "*gather trace lag"],
    weight: Float[Array, "*gather trace"],
    window: Float[Array, " lag"],
) -> Float[Array, ""]:
    """The mean correlation between different traces of a gather: 0 for noise, whatever the fold."""
    energy = (power(traces) * window).sum(axis=-1)
    own = (weight**2 * energy).sum()
    pairs = (power(weighted_sum(traces, weight)) * window).sum() - own
    return pairs / (((weight * jnp.sqrt(energy)).sum(axis=-1) ** 2).sum() - own + 1e-3)


def peak(
    values: Float[Array, "*curve sample"], axis: Float[Array, " sample"]
) -> Float[Array, "*curve"]:
    """Where on `axis` each curve peaks, refined by a parabola through three samples."""
    middle = jnp.clip(values.argmax(axis=-1, keepdims=True), 1, len(axis) - 2)
    before, at, after = (jnp.take_along_axis(values, middle + k, -1)[..., 0] for k in (-1, 0, 1))
    vertex = (after - before) / (
        2 * jnp.maximum(2 * at - before - after, TINY * jnp.abs(at) + 1e-30)
    )
    index = middle[..., 0].astype(axis.dtype) + jnp.clip(vertex, -1, 1)
    return jnp.interp(index, jnp.arange(len(axis), dtype=axis.dtype), axis)
