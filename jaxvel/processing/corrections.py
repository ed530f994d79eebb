"""Fitted steps: functions from survey to survey, in JAX, through which a loss is differentiable."""

import abc
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from jaxvel.survey import Survey
from jaxvel.survey.blocks import map_shots
from jaxvel.survey.processes import own_rows
from jaxvel.survey.signals import continued, filtered
from jaxvel.survey.storage import StoredTraces

Records = Float[Array, "shot channel time"]
Shots = Int[ArrayLike, " shot"]


class AbstractCorrection(eqx.Module):
    """What a step does to the records, once all its decisions are made."""

    @property
    def is_noise(self) -> bool:
        """Whether it takes noise out, and does not just move, scale or shape the signal."""
        return False

    @abc.abstractmethod
    def apply(self, records: Records, shots: Shots) -> Records:
        """The corrected `records`, which are those of the survey's `shots`."""

    def __call__(self, survey: Survey) -> Survey:
        """The corrected survey. One on disk is corrected into a temporary file."""
        live = survey.live[..., None]
        if isinstance(survey.traces, StoredTraces):
            traces = map_shots(survey, lambda r, s: self.apply(jnp.asarray(r), s) * live[s])
        else:
            traces = self.apply(survey.traces, np.arange(len(live))) * live
        return replace(survey, traces=traces)


class Filter(AbstractCorrection):
    """One convolution for all traces: D'(f) = H(f) D(f).

    Attributes:
        response: H, at evenly spaced frequencies from 0 to Nyquist's.
        steady: Whether the traces are taken to go on beyond their ends, as steady noise does.
    """

    response: Complex[Array, " frequency"] = eqx.field(converter=jnp.asarray)
    steady: bool = eqx.field(static=True, default=False)

    @property
    def is_noise(self) -> bool:
        return self.steady

    @eqx.filter_jit
    def apply(self, records: Records, shots: Shots) -> Records:
        known = jnp.linspace(0, 0.5, len(self.response))
        padded, own = continued(records) if self.steady else (records, slice(None))
        padding = 0 if self.steady else records.shape[-1]
        out = filtered(padded, lambda f: jnp.interp(f, known, self.response), padding=padding)
        return out[..., own].astype(records.dtype)


class Scaling(AbstractCorrection):
    """A factor for each trace: -1 reverses it, and 0 takes it out of the live ones."""

    factor: Float[Array, "shot channel"]

    def __init__(self, factor: Float[ArrayLike, "shot channel"]) -> None:
        self.factor = jnp.asarray(factor)

    @eqx.filter_jit
    def apply(self, records: Records, shots: Shots) -> Records:
        return records * self.factor[shots, :, None].astype(records.dtype)

    def __call__(self, survey: Survey) -> Survey:
        return replace(super().__call__(survey), live=survey.live & (self.factor != 0))


class Subtraction(AbstractCorrection):
    """An estimate of the noise is taken away: d' = d - n. The estimate is held fixed.

    Attributes:
        noise: Traces that are kept as the survey's are, such as those of `map_shots`.
    """

    noise: Any

    @property
    def is_noise(self) -> bool:
        return True

    def apply(self, records: Records, shots: Shots) -> Records:
        if isinstance(self.noise, jax.Array):
            return records - (self.noise if len(records) == len(self.noise) else self.noise[shots])
        return records - own_rows(self.noise, np.asarray(shots))
