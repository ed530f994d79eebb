"""Residual moveout and timing, measured on the CDP gathers of a boundary."""

from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvel.analysis.focusing.coherence import TINY, correlation, peak
from jaxvel.analysis.focusing.losses import Alignment
from jaxvel.devices import matmul
from jaxvel.redatuming.kirchhoff.gathers import Gathers, weighted_sum
from jaxvel.survey.signals import power, ramp

_Values = TypeVar("_Values", Array, np.ndarray)
_REACHES = 0.2, 0.35, 0.6, 1.0
_STILL_COHERENT = 0.55  # of the best correlation among the narrower ranges


class Residuals(eqx.Module):
    """What is left in the gathers of one boundary.

    Attributes:
        lag: How much later each trace is than its gather, by phase and by envelope, s.
        weight: The information in each of those lags.
        delay: How much later than t = 0 each gather's event is, s.
        delay_weight: The information in each delay, from 0 to about 1.
        coherence: The mean correlation between the traces of a gather.
        misalignment: The `Alignment` loss.
        focus_time: The mean focus time that the lags imply, s.
    """

    lag: Float[Array, "2 point shot"]
    weight: Float[Array, "2 point shot"]
    delay: Float[Array, " point"]
    delay_weight: Float[Array, " point"]
    coherence: Float[Array, ""]
    misalignment: Float[Array, ""]
    focus_time: Float[Array, ""]


@jax.jit
def measure_residuals(gathers: Gathers) -> Residuals:
    """Time each trace against its gather, and each gather against t = 0."""
    window, step = gathers.window, gathers.lags[1] - gathers.lags[0]
    stack = gathers.stack
    turn = matmul(
        (stack[:, 1:] * jnp.conj(stack[:, :-1])).sum(axis=0), window[1:].astype(stack.dtype)
    )
    rate = jnp.maximum(jnp.angle(turn) / step, jnp.pi / gathers.period)

    def match(traces: Array, pilot: Array) -> Array:
        return (traces * jnp.conj(pilot) * window.astype(pilot.dtype)).sum(axis=-1)

    # Each trace is compared with the others, so that its own noise does not pull it to zero.
    others = stack[:, None] - gathers.phase_trust[..., None].astype(stack.dtype) * gathers.traces
    by_phase = match(gathers.traces, others)
    likeness = jnp.abs(by_phase) / jnp.sqrt((power(others) * window).sum(axis=-1) + TINY)

    envelopes = gathers.envelopes
    pilot = weighted_sum(envelopes, gathers.trust) / (gathers.trust.sum(axis=1)[:, None] + TINY)
    slope = jnp.asarray(jnp.gradient(pilot, axis=1)) / step
    slope -= pilot * (match(slope, pilot) / (match(pilot, pilot) + TINY))[:, None]
    sharpness = match(slope, slope)[:, None]
    by_envelope = -match(envelopes, slope[:, None]) / (sharpness + 1e-3 * rate**2)

    lag = jnp.stack([-jnp.angle(by_phase) / rate, by_envelope])
    lag = jnp.clip(lag, -gathers.period, gathers.period)
    weight = jnp.stack([gathers.phase_trust * likeness**2, gathers.trust * sharpness / rate**2])
    lag = about_mean(lag, weight)
    obliquity = about_mean(jnp.broadcast_to(1 - jnp.sqrt(1 - gathers.angle**2), lag.shape), weight)

    common = stack.sum(axis=0)
    agreement = match(stack, common)
    bulk = peak(power(common) * (jnp.abs(gathers.lags) <= gathers.period), gathers.lags)
    strength = jnp.abs(agreement)
    return Residuals(
        lag,
        weight,
        bulk - jnp.angle(agreement) / rate,
        jnp.minimum(strength / (jnp.percentile(strength, 75) + TINY), 1) ** 2,
        correlation(gathers.traces, gathers.phase_trust, window),
        Alignment()(gathers),
        (weight * lag * obliquity).sum() / ((weight * obliquity**2).sum() + TINY),
    )


def about_mean(values: _Values, weight: _Values) -> _Values:
    """Values less their weighted mean over each gather, which is the last axis."""
    total = weight.sum(axis=-1, keepdims=True) + TINY
    return values - (weight * values).sum(axis=-1, keepdims=True) / total


@jax.jit
def coherent_angles(gathers: Gathers) -> Float[Array, "point shot"]:
    """A taper over the widest range of angles that does not skip a cycle.

    Far from the right velocity only the narrow angles align, and they point the way.
    """
    size, used = jnp.abs(gathers.angle), gathers.trust > 0.1
    narrowest, widest = jnp.where(used, size, 1).min(), jnp.where(used, size, 0).max()
    reaches = jnp.asarray(_REACHES, size.dtype)
    share = (size - narrowest) / (jnp.maximum(widest - narrowest, 0) + 1e-6)
    tapers = ramp(5 * (1.2 - share / reaches[:, None, None]))
    scores = jax.vmap(
        lambda w: correlation(gathers.traces, w * gathers.phase_trust, gathers.window)
    )(tapers)
    good = scores >= _STILL_COHERENT * scores.max() - 0.02
    widest_good = len(reaches) - 1 - good[::-1].argmax()
    return tapers[widest_good]
