"""Shot records as one matrix for each frequency, and the weights of the sums over them."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxvel.devices import matmul
from jaxvel.errors import InputError
from jaxvel.operators import Arrivals
from jaxvel.operators.waves.hankel import phasor
from jaxvel.redatuming.weights import (
    angle_taper,
    receiver_weights,
    widest_angle,
)
from jaxvel.survey import Survey
from jaxvel.survey.records import held
from jaxvel.survey.signals import ramp
from jaxvel.survey.storage import StoredTraces

_ROLL_OFF = 0.2  # share of each corner frequency over which the band fades in or out
_MOST_FREQUENCIES = 20_000

Parts = tuple[Array, Array]  # real and imaginary


class Band(eqx.Module):
    """Evenly spaced frequencies, Hz, and their weights in the inverse Fourier transform."""

    frequencies: Float[Array, "*chunk frequency"]
    weights: Float[Array, "*chunk frequency"]

    @staticmethod
    def spanning(corners: tuple[float, float], *, dt: float, period: float) -> "Band":
        """The band between `corners` for signals sampled at `dt` that repeat after `period`, s."""
        low, high = corners
        if not 0 < low < min(high, 0.5 / dt) or not math.isfinite(high):
            raise InputError(
                f"the band {low:g} to {high:g} Hz is empty; give rising, positive corners, the "
                f"lower one below the Nyquist frequency of {0.5 / dt:g} Hz"
            )
        high = min(high, 0.5 / dt)
        first, last = math.floor(low * period) + 1, math.ceil(high * period)
        if not 0 < last - first <= _MOST_FREQUENCIES:
            raise InputError(
                f"{low:g} to {high:g} Hz over {period:g} s makes {last - first:,} frequencies; "
                f"give a band and a duration that make 1 to {_MOST_FREQUENCIES:,}"
            )
        frequencies = jnp.asarray(np.arange(first, last) / period)
        return Band(frequencies, 2 / period * band_taper(frequencies, low, high))

    def in_chunks(self, most: int) -> "Band":
        """The same band in equal chunks of at most `most`, filled up with zero weights."""
        count = len(self.frequencies)
        chunks = -(-count // max(most, 1))
        extra = 0, -count % chunks
        return Band(
            jnp.pad(self.frequencies, extra, mode="edge").reshape(chunks, -1),
            jnp.pad(self.weights, extra).reshape(chunks, -1),
        )

    def analyse(
        self, traces: Float[Array, "*trace time"], *, dt: float, t0: float
    ) -> Float[Array, "frequency 2 *trace"]:
        """Real and imaginary parts of the Fourier integral.

        As a matrix product, the transform also puts frequency first, and skips what is not wanted.
        """
        kernel = self._kernel(t0 + dt * jnp.arange(traces.shape[-1], dtype=traces.dtype)) * dt
        return jnp.tensordot(kernel, traces, (2, traces.ndim - 1), precision="highest")

    def synthesise(
        self, spectra: Float[Array, "frequency 2 *trace"], times: Float[Array, " time"]
    ) -> Float[Array, "*trace time"]:
        """This band's share of the signals at `times`."""
        kernel = self._kernel(times) * self.weights[:, None, None]
        return jnp.tensordot(spectra, kernel, ((0, 1), (0, 1)), precision="highest")

    def _kernel(self, times: Array) -> Float[Array, "frequency 2 time"]:
        wave = phasor(2 * jnp.pi * self.frequencies[:, None] * times)
        return jnp.stack([wave.real, wave.imag], axis=1)


def band_taper(frequencies: Float[Any, "*shape"], low: float, high: float) -> Float[Any, "*shape"]:
    """1 between two corners, Hz, fading to 0 at each."""
    return ramp((frequencies / low - 1) / _ROLL_OFF) * ramp((1 - frequencies / high) / _ROLL_OFF)


def product(left: Parts, right: Parts) -> Parts:
    """A complex matrix product from three real ones (Gauss), which a CPU does much faster."""
    (a, b), (c, d) = left, right
    shared = matmul(a + b, c)
    return shared - matmul(b, c + d), shared + matmul(a, d - c)


def joined(parts: Parts | Float[Array, "2 *shape"]) -> Complex[Array, "*shape"]:
    """The complex array with these parts."""
    return lax.complex(parts[0], parts[1])


def in_memory(survey: Survey) -> Survey:
    """The survey with its traces as an array, if they were left on disk."""
    return held(survey) if isinstance(survey.traces, StoredTraces) else survey


def weighted_records(survey: Survey) -> Float[Array, "shot channel time"]:
    """The real traces times each receiver's share of the line, tapered at the spread's ends."""
    return survey.traces.real * receiver_weights(survey)[..., None]


def by_station(survey: Survey) -> Float[Array, "station shot time"]:
    """`weighted_records` as the data matrix of Kinneging's equation 11, zero where unrecorded."""
    shots, _, samples = survey.traces.shape
    empty = jnp.zeros((len(survey.stations), shots, samples), survey.stations.dtype)
    return empty.at[survey.receiver_station, jnp.arange(shots)[:, None]].add(
        weighted_records(survey)
    )


def ray_taper(arrivals: Arrivals, max_angle: float) -> Float[Array, "point station"]:
    """The `angle_taper` of each ray at its depth point, for `max_angle` in degrees."""
    return angle_taper(-arrivals.direction[..., -1], widest_angle(max_angle))
