"""Reading gathers between their samples."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int
from scipy import fft

from jaxvel.redatuming.kirchhoff.kernel import PaddedTraces, shift_and_sum
from jaxvel.survey.signals import filtered

_FINE = 4  # Fourier upsampling before linear interpolation, which cuts its error sixteenfold


def advanced(
    traces: Inexact[Array, "*trace time"], shift: Float[Array, "*trace"]
) -> Inexact[Array, "*trace time"]:
    """Traces moved `shift` samples earlier, exactly; what leaves the record is lost."""
    count = traces.shape[-1]
    shift = jnp.clip(shift, -count, count)[..., None]
    return filtered(traces, lambda f: jnp.exp(2j * np.pi * f * shift), padding=count)


def read_at(
    traces: Inexact[Array, "trace time"],
    rows: Int[Array, "term *#point"],
    samples: Float[Array, "term *point"],
    weights: Float[Array, "term *#point"],
) -> Inexact[Array, "*point"]:
    """The sum over terms of weight × trace `rows` at fractional `samples`; zero off the record."""
    count = traces.shape[-1]
    length = fft.next_fast_len(count + 16, real=True)
    parts = jnp.stack([traces.real, traces.imag]) if jnp.iscomplexobj(traces) else traces[None]
    fine = _FINE * jnp.fft.irfft(jnp.fft.rfft(parts, length), _FINE * length)
    fine = fine[..., : _FINE * (count - 1) + 1]
    padded = PaddedTraces(fine[0] + 1j * fine[1] if len(fine) == 2 else fine[0], 1)
    rows, delay, weights = (
        jnp.broadcast_to(v, samples.shape).reshape(len(samples), -1)
        for v in (rows, _FINE * samples, weights)
    )
    return shift_and_sum(padded, rows, delay, weights).reshape(samples.shape[1:])
