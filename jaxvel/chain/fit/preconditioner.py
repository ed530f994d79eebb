"""Approximate inverses of a field's normal equations.

Both invert the prior's normal matrix plus a diagonal that stands for the data.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvel.chain.fit.prior import Prior
from jaxvel.devices import matmul
from jaxvel.linear.conjugate import Vector, block_inverse

_ROUNDING = 3e-6  # share of its diagonal that keeps a Cholesky factor positive in single precision
_SWEEPS = 10  # columns over which one application spreads a change; the outer steps go further


def along_a_line(prior: Prior, weights: Array, diagonal: Vector, slots: int) -> Callable:
    """The exact inverse. A term spans three columns, so pairs of them are block-tridiagonal."""
    size = 2 * slots
    return block_inverse(_band(prior, weights, diagonal, size, 1).reshape(-1, size, 2 * size))


def by_columns(prior: Prior, weights: Array, diagonal: Vector, slots: int) -> Callable:
    """A few conjugate gradients, each exact within the columns; the cost grows as the area."""
    blocks = _band(prior, weights, diagonal, slots, 0).reshape(-1, slots, slots)
    identity = jnp.broadcast_to(jnp.eye(slots, dtype=blocks.dtype), blocks.shape)
    inverse = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(blocks), identity, lower=True)
    transposed = jax.linear_transpose(prior.sums, diagonal)

    def within_columns(vector: Vector) -> Vector:
        half = matmul(inverse, vector.reshape(-1, slots, 1))
        return matmul(half.swapaxes(1, 2), inverse).ravel()

    def sweep(_: int, state: tuple) -> tuple:
        solution, residual, direction, before = state
        trial = within_columns(residual)
        size = matmul(residual, trial)
        direction = trial + size / before * direction
        image = transposed(weights**2 * prior.sums(direction))[0] + diagonal * direction
        length = size / (matmul(direction, image) + 1e-30)
        return solution + length * direction, residual - length * image, direction, size + 1e-30

    def solve(vector: Vector) -> Vector:
        start = 0 * vector, vector, 0 * vector, jnp.ones((), vector.dtype)
        return jax.lax.fori_loop(0, _SWEEPS, sweep, start)[0]

    return solve


def _band(prior: Prior, weights: Array, diagonal: Vector, size: int, left: int) -> Array:
    """Each row of the normal matrix, in its own block of `size` and so many blocks `left` of it."""
    width, rows = (left + 1) * size, weights[:, None] * prior.coefficients
    row, column = prior.taps[:, :, None], prior.taps[:, None]
    column = column - (row // size - left) * size
    column = jnp.where(column < 0, width, column)
    band = jnp.zeros((len(diagonal), width), diagonal.dtype)
    band = band.at[row, column].add(rows[:, :, None] * rows[:, None], mode="drop")
    on = np.arange(len(diagonal)), left * size + np.arange(len(diagonal)) % size
    return band.at[on].set(band[on] * (1 + _ROUNDING) + diagonal)
