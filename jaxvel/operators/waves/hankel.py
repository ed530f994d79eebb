"""Phase factors and Hankel functions, in forms that XLA vectorises and JAX differentiates."""

import math
from functools import cache
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float
from numpy.polynomial import polynomial
from scipy import special

_SPLIT = 2.0  # power series below this argument, expansions in its inverse above
_DEGREE = 6


@jax.custom_jvp
def phasor(phase: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """exp(-i phase): the factor of a delay, for time dependence exp(+iωt)."""
    if phase.dtype != jnp.float32:
        return lax.complex(jnp.cos(phase), -jnp.sin(phase))
    # On a CPU sin and cos are scalar library calls; series for the half angle are vectorised.
    turns = phase / (2 * math.pi)
    half = math.pi * (turns - jnp.floor(turns + 0.5))
    cosine, sine = (
        _horner([(-1) ** k / math.factorial(2 * k + odd) for k in range(6)], half**2)
        for odd in (0, 1)
    )
    return lax.complex(cosine**2 - (half * sine) ** 2, -2 * half * sine * cosine)


@phasor.defjvp
def _phasor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = phasor(*primals)
    return value, lax.complex(value.imag * tangents[0], -value.real * tangents[0])


def hankel(order: Literal[0, 1], x: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """The Hankel function of the second kind for x > 0, to a few parts in a million."""
    bessel, regular, envelope = _coefficients(order)
    low, high = jnp.clip(x, 1e-9, _SPLIT), jnp.maximum(x, _SPLIT)
    first, rest = (low**order * _horner(c, low**2) for c in (bessel, regular))
    second = rest + 2 / math.pi * (jnp.log(low) * first - order / low)
    size = lax.rsqrt(high)
    parts = (size * _horner(c, _SPLIT * size**2) for c in (envelope.real, envelope.imag))
    far = lax.complex(*parts) * phasor(high)
    near = x < _SPLIT
    return lax.complex(jnp.where(near, first, far.real), jnp.where(near, -second, far.imag))


def _horner(coefficients: ArrayLike | list[float], x: Array) -> Array:
    *lower, highest = np.asarray(coefficients).tolist()
    total = jnp.full_like(x, highest)
    for coefficient in reversed(lower):
        total = total * x + coefficient
    return total


@cache
def _coefficients(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Polynomials for J, for Y less its singular terms, and for the large-argument envelope."""
    unit = (1 + np.cos(np.pi * (np.arange(64) + 0.5) / 64)) / 2
    low, high = _SPLIT * np.sqrt(unit), _SPLIT / unit
    first = special.jv(order, low)
    rest = special.yv(order, low) - 2 / np.pi * (np.log(low) * first - order / low)
    return (
        polynomial.polyfit(low**2, first / low**order, _DEGREE - 1),
        polynomial.polyfit(low**2, rest / low**order, _DEGREE - 1),
        polynomial.polyfit(unit, np.sqrt(high) * special.hankel2e(order, high), _DEGREE),
    )
