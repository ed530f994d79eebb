"""Misalignment of the CDP gathers on a boundary, as differentiable losses."""

from abc import abstractmethod
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxvel.analysis.focusing.coherence import TINY, semblance
from jaxvel.devices import matmul
from jaxvel.redatuming.kirchhoff.gathers import CdpGathers, Gathers, as_gathers, stack_power
from jaxvel.survey.signals import power


class AbstractLoss(eqx.Module):
    """A measure of misalignment. Subclass it with one method to add your own.

    Attributes:
        phase_blind: Whether it ignores phase, so that events may reverse their polarity with angle.
    """

    phase_blind: ClassVar[bool] = False

    @abstractmethod
    def __call__(self, gathers: Gathers) -> Float[Array, ""]:
        """A number of order 1 that is least when the gathers' events are flat."""


class Semblance(AbstractLoss):
    """One minus the semblance of the precritical traces."""

    def __call__(self, gathers: Gathers | CdpGathers) -> Float[Array, ""]:
        gathers = as_gathers(gathers)
        return 1 - semblance(gathers.traces, gathers.phase_trust, gathers.window)


class EnvelopeStack(AbstractLoss):
    """One minus the semblance of the traces' envelopes (Cox 5.2.2).

    Blind to phase, it can use postcritical angles and events whose polarity reverses.
    """

    phase_blind: ClassVar[bool] = True

    def __call__(self, gathers: Gathers | CdpGathers) -> Float[Array, ""]:
        gathers = as_gathers(gathers)
        return 1 - semblance(gathers.envelopes, gathers.trust, gathers.window)


class Alignment(AbstractLoss):
    """`Semblance` plus `EnvelopeStack`: the precision of phase, and the leverage of wide angles."""

    def __call__(self, gathers: Gathers | CdpGathers) -> Float[Array, ""]:
        gathers = as_gathers(gathers)
        return Semblance()(gathers) + EnvelopeStack()(gathers)


class DifferentialSemblance(AbstractLoss):
    """The energy of the differences between neighbouring precritical traces, over their energy."""

    def __call__(self, gathers: Gathers | CdpGathers) -> Float[Array, ""]:
        gathers = as_gathers(gathers)
        trust, traces = gathers.phase_trust, gathers.traces
        pairs = jnp.minimum(trust[:, 1:], trust[:, :-1])[..., None] * gathers.window
        energy = power(traces[:, 1:]) + power(traces[:, :-1])
        return (pairs * power(jnp.diff(traces, axis=1))).sum() / ((pairs * energy).sum() + TINY)


class StackPower(AbstractLoss):
    """One minus the power of the CDP stack, relative to that of aligned unit-energy traces."""

    def __call__(self, gathers: Gathers | CdpGathers) -> Float[Array, ""]:
        gathers = as_gathers(gathers)
        stacked = stack_power(gathers.traces, gathers.phase_trust) * gathers.window
        return 1 - stacked.sum() / (gathers.phase_trust.sum() + TINY)


class FocusTime(AbstractLoss):
    """The mean squared focus time, as the moveout that it implies, in quarter periods."""

    def __call__(self, gathers: Gathers | CdpGathers) -> Float[Array, ""]:
        gathers = as_gathers(gathers)
        fold = gathers.phase_trust.sum(axis=1)
        moveout = focus_times(gathers) * _widest_moveout(gathers) / (gathers.period / 4)
        return (fold * moveout**2).sum() / (fold.sum() + TINY)


def focus_times(gathers: Gathers) -> Float[Array, " point"]:
    """The time of the focus on each depth point's panel, s, as a soft maximum.

    The panel runs along the boundary's normal. A step along it delays the trace at angle θ by
    cos θ times as much as the zero-offset trace, so it follows from the gather by phase shifts.
    The time is negative where the model is too slow.
    """
    trials = jnp.linspace(-1, 1, 17, dtype=gathers.lags.dtype)
    trials *= gathers.period / _widest_moveout(gathers)
    taper = jnp.sqrt(gathers.window).astype(gathers.traces.dtype)
    count = len(gathers.lags)
    kept = slice(1, count // 4)  # an analytic trace has nothing elsewhere
    spectra = jnp.fft.fft(gathers.traces * taper)[..., kept]
    frequency = jnp.fft.fftfreq(count)[kept] / (gathers.lags[1] - gathers.lags[0])
    obliquity = 1 - jnp.sqrt(1 - gathers.angle**2)

    def focusing(trial: Array) -> Array:
        turn = 2 * jnp.pi * frequency * (trial * obliquity)[..., None]
        shifted = spectra * jax.lax.complex(jnp.cos(turn), jnp.sin(turn))
        return stack_power(shifted, gathers.phase_trust).sum(axis=-1)

    panel = jax.vmap(focusing, out_axes=1)(trials)
    return matmul(jax.nn.softmax(12 * panel / (panel.max(axis=1, keepdims=True) + TINY)), trials)


def _widest_moveout(gathers: Gathers) -> Float[Array, ""]:
    """1 - cos θ at the widest precritical angle."""
    sine = jnp.where(gathers.phase_trust > 0.2, jnp.abs(gathers.angle), 0.05).max()
    return 1 - jnp.sqrt(1 - sine**2)


def misplacement(gathers: Gathers) -> Float[Array, ""]:
    """How far the boundary lies from its reflection, which misalignment cannot tell.

    The stacks along the boundary should be alike, and their common envelope centred on t = 0.
    """
    fold = gathers.phase_trust.sum(axis=1)
    means = gathers.stack / (fold[:, None] + TINY).astype(gathers.traces.dtype)
    pilot = power(gathers.stack.sum(axis=0)) * gathers.window
    centre = (pilot * gathers.lags).sum() / (pilot.sum() + TINY)
    return 1 - semblance(means, fold, gathers.window) + (2 * jnp.pi * centre / gathers.period) ** 2
