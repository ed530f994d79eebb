"""The depth steps: phase shift, the eigenvalue operator, and local operators cut from it."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float
from scipy.linalg import circulant

from jaxvel.devices import matmul
from jaxvel.operators.waves.hankel import phasor
from jaxvel.operators.waves.stepping import (
    GRAZING,
    AbstractSteppingOperator,
    shift,
    vertical_wavenumber,
)
from jaxvel.survey.signals import ramp

_LOCAL_GRAZING = 0.04, 0.04  # more damping makes the filters shorter
_HALF_LENGTH = 32  # nodes on each side of a local operator's centre
_BLOCK = 16  # local operators cut from one matrix


class PhaseShiftOperator(AbstractSteppingOperator):
    """Phase shift at each slab's mean slowness, and a vertical delay for the rest (split step).

    It is exact where velocity depends on depth alone, and holds only near the vertical elsewhere.
    """

    def step(
        self,
        field: Complex[Array, "field node"],
        wavenumber: Float[Array, " node"],
        thickness: Float[Array, ""],
    ) -> Complex[Array, "field node"]:
        mean, along = wavenumber.mean(), 2 * jnp.pi * jnp.fft.fftfreq(len(wavenumber))
        squared = mean**2 - along.astype(mean.dtype) ** 2
        factor = _exponential(squared, thickness, mean**2, GRAZING)
        lens = phasor((wavenumber - mean) * thickness / 2)
        return lens * jnp.fft.ifft(factor * jnp.fft.fft(lens * field))


class EigenOperator(AbstractSteppingOperator):
    """The exact one-way step in a laterally varying slab (Raoult and Dezard).

    With H = V Λ Vᵀ, the step is V exp(-ih√Λ) Vᵀ. No eigenvalue of it exceeds 1 in modulus, so it is
    stable for any velocity.
    """

    def step(
        self,
        field: Complex[Array, "field node"],
        wavenumber: Float[Array, " node"],
        thickness: Float[Array, ""],
    ) -> Complex[Array, "field node"]:
        matrix = step_matrix(_helmholtz(wavenumber), thickness, _least_square(wavenumber), GRAZING)
        return matmul(field, matrix)


class LocalOperator(AbstractSteppingOperator):
    """Short space-variant filters, cut from the rows of the eigenvalue operator.

    A row depends only on the velocity nearby, so it is taken from the operator of a short window.
    The cost then grows with the length of the line, and not with its cube.
    """

    def step(
        self,
        field: Complex[Array, "field node"],
        wavenumber: Float[Array, " node"],
        thickness: Float[Array, ""],
    ) -> Complex[Array, "field node"]:
        count, span = len(wavenumber), np.arange(-_HALF_LENGTH, _BLOCK + _HALF_LENGTH)
        windows = (np.arange(0, count, _BLOCK)[:, None] + span) % count
        lag = jnp.asarray(np.abs(span - np.arange(_BLOCK)[:, None]), wavenumber.dtype)
        taper = ramp(2 * (1 - lag / (_HALF_LENGTH + 1)))

        def cut(nearby: Array) -> Array:
            matrix = step_matrix(
                _helmholtz(nearby), thickness, _least_square(nearby), _LOCAL_GRAZING
            )
            return matrix[_HALF_LENGTH:-_HALF_LENGTH] * taper

        filters = lax.map(cut, wavenumber[windows])
        stepped = jnp.einsum("fbw,bnw->fbn", field[:, windows], filters, precision="highest")
        return stepped.reshape(len(field), -1)[:, :count]


def _least_square(wavenumber: Float[Array, " node"]) -> Float[Array, ""]:
    """Near the least squared wavenumber; a plain minimum has no derivative in a uniform slab."""
    return (wavenumber**-8).mean() ** -0.25


def _exponential(
    value: Array, thickness: Array, reference: Array, damping: tuple[float, float]
) -> Array:
    return shift(vertical_wavenumber(value, reference, damping), thickness)


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def step_matrix(
    helmholtz: Float[Array, "node node"],
    thickness: Float[Array, ""],
    reference: Float[Array, ""],
    damping: tuple[float, float],
) -> Complex[Array, "node node"]:
    """exp(-i thickness √H) for a symmetric H, with the root of `vertical_wavenumber`."""
    values, modes = jnp.linalg.eigh(helmholtz)
    factors = _exponential(values, thickness, reference, damping)
    return lax.complex(*(_chain(modes * part, modes.T) for part in (factors.real, factors.imag)))


@step_matrix.defjvp
def _step_matrix_jvp(
    damping: tuple[float, float], primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    """By divided differences, which stay finite at equal eigenvalues, unlike eigh's own rule."""
    values, modes = jnp.linalg.eigh(primals[0])
    exponential = partial(_exponential, damping=damping)
    factors, own = jax.jvp(lambda *v: exponential(values, *v), primals[1:], tangents[1:])
    _, slopes = jax.jvp(lambda v: exponential(v, *primals[1:]), (values,), (jnp.ones_like(values),))
    gap = values[:, None] - values
    close = jnp.abs(gap) < jnp.finfo(gap.dtype).eps ** (1 / 3) * damping[0] * primals[2]
    divided = (factors[:, None] - factors) / jnp.where(close, 1, gap)
    divided = jnp.where(close, (slopes[:, None] + slopes) / 2, divided)
    change = divided * _chain(modes.T, tangents[0], modes) + jnp.diag(own)
    return (
        lax.complex(*(_chain(modes * part, modes.T) for part in (factors.real, factors.imag))),
        lax.complex(*(_chain(modes, part, modes.T) for part in (change.real, change.imag))),
    )


def _chain(*matrices: Array) -> Array:
    return jnp.linalg.multi_dot(matrices, precision="highest")


def _helmholtz(wavenumber: Float[Array, " node"]) -> Float[Array, "node node"]:
    second = jnp.asarray(_second_derivative(len(wavenumber)), wavenumber.dtype)
    return second + jnp.diag(wavenumber**2)


@cache
def _second_derivative(count: int) -> np.ndarray:
    """The periodic spectral second derivative, which has no dispersion."""
    return circulant(np.fft.ifft(-((2 * np.pi * np.fft.fftfreq(count)) ** 2)).real)
