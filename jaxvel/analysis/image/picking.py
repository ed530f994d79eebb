"""Residual moveout, picked on the gathers of the depth points."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvel.analysis.focusing.coherence import TINY, peak, weighted_sum
from jaxvel.redatuming.kirchhoff.gathers import Gathers, in_time, with_traces
from jaxvel.redatuming.offsets.gathers import PointGathers, in_blocks
from jaxvel.redatuming.offsets.precision import single
from jaxvel.redatuming.streaming import LONG_LAGS
from jaxvel.survey.signals import power

_TRIALS = 37
_REACH = 3.0  # periods of moveout that the trials span at the widest angle, either way
# A neighbour about a period away turns an event's phase, and by another angle at each offset. So
# the traces are differentiated, which shortens the wavelet, and are timed on its main lobe alone.
_MAIN_LOBE = 0.25  # periods: the standard deviation of that window


@dataclass(frozen=True)
class Moveout:
    """What is left in the gathers.

    Attributes:
        lag: How late each trace's event is, in periods.
        weight: The information in that lag, from 0 to 1.
        coherence: The mean correlation between a gather's traces, once they are aligned.
    """

    lag: Float[np.ndarray, "point class"]
    weight: Float[np.ndarray, "point class"]
    coherence: Float[np.ndarray, " point"]

    def take(self, points: np.ndarray) -> "Moveout":
        """Some of the points."""
        return Moveout(self.lag[points], self.weight[points], self.coherence[points])


@single
def pick_moveout(points: PointGathers, *, phase_blind: bool = False) -> Moveout:
    """Scan each gather for its curvature, and then time each trace against the stack.

    With `phase_blind` the envelopes are timed, and so polarity may reverse with angle.
    """
    count, parts = len(points.x), []
    for block in map(points.take, in_blocks(count) % count):
        spectra = _of_envelopes(block.spectra) if phase_blind else block.spectra
        parts.append(_pick(spectra, block.gathers))
    return Moveout(*(np.concatenate(v)[:count] for v in zip(*parts, strict=True)))


@jax.jit
def _of_envelopes(spectra: Array) -> Array:
    """The spectra of the analytic signals of the traces' envelopes."""
    envelopes = jnp.abs(jnp.fft.ifft(spectra, LONG_LAGS))
    return jnp.fft.rfft(envelopes)[..., 1 : spectra.shape[-1] + 1]


@jax.jit
def _pick(spectra: Array, gathers: Gathers) -> tuple[Array, Array, Array]:
    weight, window = gathers.phase_trust, gathers.window
    per_period = gathers.period / (gathers.lags[1] - gathers.lags[0])
    # A velocity error delays the trace at angle θ by sin²θ / cos θ, against the normal one.
    shape = gathers.angle**2 / jnp.sqrt(1 - gathers.angle**2)
    used = weight > 0.2
    least = jnp.where(used, shape, jnp.inf).min(axis=1, keepdims=True)
    most = jnp.where(used, shape, 0).max(axis=1, keepdims=True)
    least = jnp.minimum(least, most)
    shape = jnp.clip((shape - least) / (most - least + 1e-3), -0.3, 1.3)
    trials = _REACH * jnp.linspace(-1, 1, _TRIALS)

    frequency = np.arange(1, spectra.shape[-1] + 1, dtype=np.float32) / LONG_LAGS
    spectra = spectra * (frequency * per_period)
    turn = 2 * jnp.pi * per_period * shape[..., None] * frequency
    step = jnp.exp(1j * turn * (trials[1] - trials[0]))

    def trial(moved: Array, _: None) -> tuple[Array, Array]:
        return moved * step, (power(in_time(weighted_sum(moved, weight))) * window).sum(axis=-1)

    stacked = jax.lax.scan(trial, spectra * jnp.exp(1j * turn * trials[0]), length=_TRIALS)[1].T
    curvature = peak(stacked * jnp.exp(-0.2 * (trials / _REACH) ** 2), trials)
    lag = curvature[:, None] * shape
    narrow = jnp.exp(-0.5 * (gathers.lags / (_MAIN_LOBE * gathers.period)) ** 2)

    def refine(lag: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        traces = with_traces(
            replace(gathers, traces=spectra), in_time(spectra, lag * per_period)
        ).traces
        stack = weighted_sum(traces, weight)
        others = stack[:, None] - weight[..., None] * traces
        products = traces * others.conj()
        scale = jax.lax.rsqrt((power(others) * window).sum(axis=-1) + TINY)
        match, timed = ((products * w).sum(axis=-1) * scale for w in (window, narrow))
        turning = (stack[:, 1:] * stack[:, :-1].conj() * window[1:]).sum(axis=-1)
        rate = jnp.maximum(jnp.angle(turning) * per_period, jnp.pi)[:, None]
        padded = jnp.pad(timed * weight, ((0, 0), (1, 1)))
        smooth = padded[:, :-2] + 2 * padded[:, 1:-1] + padded[:, 2:]
        coherence = (weight * match.real).sum(axis=1) / (weight.sum(axis=1) + TINY)
        return lag - jnp.angle(smooth + TINY) / rate, (match, coherence)

    lag, (match, coherence) = jax.lax.scan(refine, lag, length=2)
    inside = jnp.abs(curvature) < 0.95 * _REACH
    return lag, weight * jnp.maximum(match[-1].real, 0) ** 4, coherence.mean(axis=0) * inside
