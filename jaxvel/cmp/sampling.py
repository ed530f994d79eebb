"""Reading gathers between their samples, and filtering them."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int
from scipy import fft

from jaxvel.redatuming.kernel import PaddedTraces, shift_and_sum

_FINE = 4  # Fourier upsampling before linear interpolation, which cuts its error sixteenfold


def filtered(
    traces: Inexact[Array, "*trace time"],
    response: Callable[[Float[Array, " frequency"]], Array],
    *,
    padding: int,
) -> Inexact[Array, "*trace time"]:
    """Traces times a `response` of frequency in cycles a sample; real ones stay real."""
    count = traces.shape[-1]
    length = fft.next_fast_len(count + padding, real=True)
    if jnp.iscomplexobj(traces):
        spectrum = jnp.fft.fft(traces, length) * response(jnp.asarray(fft.fftfreq(length)))
        return jnp.fft.ifft(spectrum)[..., :count]
    spectrum = jnp.fft.rfft(traces, length) * response(jnp.asarray(fft.rfftfreq(length)))
    return jnp.fft.irfft(spectrum, length)[..., :count]


def analytic(traces: Inexact[Array, "*trace time"]) -> Complex[Array, "*trace time"]:
    """The analytic signal of real traces; complex ones are taken to be analytic already."""
    if jnp.iscomplexobj(traces):
        return traces
    return filtered(traces + 0j, lambda f: 1 + jnp.sign(f), padding=traces.shape[-1] // 4)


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


def smooth_step(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """0 below 0, 1 above 1, and a cubic between."""
    ramp = jnp.clip(value, 0, 1)
    return ramp**2 * (3 - 2 * ramp)
