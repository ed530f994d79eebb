"""Tapers and filters that several packages share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Shaped
from scipy import fft

SPARE_ROWS = 16  # gathers are padded to a multiple of so many traces, so that few sizes compile


def with_spare_rows(values: Shaped[np.ndarray, "row *rest"], least: int = 0) -> np.ndarray:
    """The values and then zeros, up to a multiple of `SPARE_ROWS` that is no less than `least`."""
    spare = SPARE_ROWS * -(-max(len(values), least) // SPARE_ROWS) - len(values)
    return np.concatenate([values, np.zeros((spare, *values.shape[1:]), values.dtype)])


def ramp(value: Float[Any, "*shape"]) -> Float[Any, "*shape"]:
    """A smooth step from 0 at 0 to 1 at 1, of a NumPy or a JAX array."""
    value = (jnp if isinstance(value, jax.Array) else np).clip(value, 0, 1)
    return value**2 * (3 - 2 * value)


def power(values: Inexact[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The squared modulus, with a derivative at zero."""
    return values.real**2 + values.imag**2 if jnp.iscomplexobj(values) else values**2


def continued(traces: Inexact[Any, "*trace time"]) -> tuple[Any, slice]:
    """Traces that fade out beyond both ends with no step or kink, and where the given ones lie.

    A filter then makes no arrival out of the edge of steady noise.
    """
    count, library = traces.shape[-1], jnp if isinstance(traces, jax.Array) else np
    extra = fft.next_fast_len(count + count // 2, real=True) - count
    before, after = extra // 2, extra - extra // 2
    widths = [(0, 0)] * (traces.ndim - 1) + [(before, after)]
    padded = library.pad(traces, widths, mode="reflect", reflect_type="odd")
    fade = ramp(
        np.minimum(np.arange(count + extra), np.arange(count + extra)[::-1]) / (before + 1e-9)
    )
    return padded * fade.astype(traces.dtype), slice(before, before + count)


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


def vertex(before: Any, at: Any, after: Any) -> Any:
    """Where the parabola through a peak and its two neighbours is highest, in samples from it."""
    return np.clip((after - before) / (2 * np.maximum(2 * at - before - after, 1e-30)), -0.5, 0.5)


def between_samples(
    traces: Inexact[Any, "trace time"], at: Float[Any, "trace new"]
) -> Inexact[Any, "trace new"]:
    """Catmull-Rom interpolation of NumPy or JAX traces at fractional samples; 0 outside."""
    library = jnp if isinstance(traces, jax.Array) else np
    padded = library.pad(traces, ((0, 0), (3, 4)))
    at = library.clip(at, -2, traces.shape[1] + 1).astype(np.float32) + 3
    whole = at.astype(np.int32)
    u = at - whole.astype(np.float32)
    index = whole + padded.shape[1] * np.arange(len(traces))[:, None]
    a, b, c, d = (padded.take(index + k, mode="clip") for k in range(-1, 3))
    return b + u / 2 * (c - a + u * (2 * a - 5 * b + 4 * c - d + u * (3 * (b - c) + d - a)))
