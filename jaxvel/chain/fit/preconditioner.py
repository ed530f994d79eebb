"""Approximate inverses of a field's normal equations.

Both invert the prior's normal matrix plus a diagonal that stands for the data.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvel.chain.fit.prior import Prior
from jaxvel.devices import matmul
from jaxvel.linear.conjugate import BlockInverse, Vector

_ROUNDING = 3e-6  # share of its diagonal that keeps a Cholesky factor positive in single precision
_SWEEPS = 10  # columns over which one application spreads a change; the outer steps go further


def along_a_line(prior: Prior, weights: Array, diagonal: Vector, slots: int) -> BlockInverse:
    """The exact inverse without the bends along the dip, which makes it block-tridiagonal.

    A bend spans three columns. It never costs more than the tilts on its two sides do.
    """
    is_bend = jnp.ptp(prior.taps // slots, axis=1) > 1
    band = _band(prior, weights * ~is_bend, diagonal, slots, 1)
    return BlockInverse(band.reshape(-1, slots, 2 * slots))


class ByColumns(eqx.Module):
    """A few conjugate gradients, each exact within the columns; the cost grows as the area.

    Attributes:
        inverse: The inverse of each column's Cholesky factor.
    """

    prior: Prior
    weights: Float[Array, " term"]
    diagonal: Vector
    inverse: Float[Array, "column slot slot"]

    def __init__(self, prior: Prior, weights: Array, diagonal: Vector, slots: int) -> None:
        blocks = _band(prior, weights, diagonal, slots, 0).reshape(-1, slots, slots)
        identity = jnp.broadcast_to(jnp.eye(slots, dtype=blocks.dtype), blocks.shape)
        factor = jnp.linalg.cholesky(blocks)
        self.prior, self.weights, self.diagonal = prior, weights, diagonal
        self.inverse = jax.scipy.linalg.solve_triangular(factor, identity, lower=True)

    def __call__(self, vector: Vector) -> Vector:
        prior, inverse, transposed = self.prior, self.inverse, self.prior.transposed
        assert transposed is not None

        def sweep(_: int, state: tuple) -> tuple:
            solution, residual, direction, before = state
            half = matmul(inverse, residual.reshape(len(inverse), -1, 1))
            trial = matmul(half.swapaxes(1, 2), inverse).ravel()
            size = matmul(residual, trial)
            direction = trial + size / before * direction
            image = transposed.product(self.weights**2 * prior.sums(direction))
            image += self.diagonal * direction
            length = size / (matmul(direction, image) + 1e-30)
            return solution + length * direction, residual - length * image, direction, size + 1e-30

        start = 0 * vector, vector, 0 * vector, jnp.ones((), vector.dtype)
        return jax.lax.fori_loop(0, _SWEEPS, sweep, start)[0]


Preconditioner = BlockInverse | ByColumns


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
