"""The one linear solver: conjugate directions of the normal equations, by autodiff."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxvel.devices import matmul

Vector = Float[Array, " unknown"]
_EXHAUSTED = 1e-8  # share of a direction's curvature that is left when it holds nothing new


def conjugate_directions(
    jacobian: Callable[[Vector], PyTree],
    precondition: Callable[[Vector], Vector],
    slope: Vector,
    misses: PyTree,
    count: int | Array,
    room: int | None = None,
) -> tuple[Float[Array, "direction unknown"], Vector]:
    """The rows P that preconditioned conjugate gradients take to solve Jᵀ J x = b; and b.

    The `jacobian` J is a linear function, and b = -(`slope` + Jᵀ `misses`). The rows are scaled so
    that P Jᵀ J Pᵀ = I, which makes Pᵀ P b the solution. Each is made conjugate to all earlier ones,
    and their number is fixed. The result is therefore a smooth function of the inputs, which it
    would not be with a test of convergence in single precision. If `count` is traced, give the
    `room` for the rows; spare ones are zero.
    """
    transposed = jax.linear_transpose(jacobian, slope)

    # Pass -1 computes b, so that the transpose is compiled only once.
    def add(number: Array, state: tuple) -> tuple:
        directions, images, residual, right = state
        trial = precondition(residual)
        trial /= jnp.abs(trial).max() + 1e-30
        overlap = matmul(images, trial)
        direction = trial - matmul(overlap, directions)
        pairs = misses, jacobian(direction)
        image = transposed(jax.tree.map(lambda a, b: jnp.where(number < 0, a, b), *pairs))[0]
        right = jnp.where(number < 0, right - image, right)
        curvature = matmul(direction, image)
        is_new = (curvature > _EXHAUSTED * matmul(overlap, overlap)) & (number >= 0)
        scale = jnp.where(is_new, jax.lax.rsqrt(jnp.where(is_new, curvature, 1)), 0)
        direction, image = scale * direction, scale * image
        residual = jnp.where(number < 0, right, residual - matmul(direction, residual) * image)
        return directions.at[number].set(direction), images.at[number].set(image), residual, right

    empty = jnp.zeros((room or int(count), len(slope)), slope.dtype)
    directions, _, _, right = jax.lax.fori_loop(-1, count, add, (empty, empty, 0 * slope, -slope))
    return directions, right


def least_squares(
    residuals: Callable[[Vector], PyTree],
    precondition: Callable[[Vector], Vector],
    start: Vector,
    count: int | Array,
    room: int | None = None,
) -> Vector:
    """The Gauss-Newton step's end, from `start`, for the least sum of squared `residuals`."""
    misses, jacobian = jax.linearize(residuals, start)
    directions, right = conjugate_directions(jacobian, precondition, 0 * start, misses, count, room)
    return start + matmul(matmul(directions, right), directions)


class BlockInverse(eqx.Module):
    """v ↦ A⁻¹ v for a positive, block-tridiagonal A, by its Cholesky factor.

    Attributes:
        inverse: The inverses of the factor's diagonal blocks.
        left: Its blocks to the left of those.
    """

    inverse: Float[Array, "block size size"]
    left: Float[Array, "block size size"]

    def __init__(self, blocks: Float[Array, "block size 2*size"]) -> None:
        """Each of the `blocks` holds the one left of the diagonal, and then the one on it."""
        size = blocks.shape[1]
        identity = jnp.eye(size, dtype=blocks.dtype)

        def factorise(previous: Array, row: Array) -> tuple[Array, tuple[Array, Array]]:
            left = matmul(row[:, :size], previous.T)
            factor = jnp.linalg.cholesky(row[:, size:] - matmul(left, left.T))
            inverse = jax.scipy.linalg.solve_triangular(factor, identity, lower=True)
            return inverse, (inverse, left)

        self.inverse, self.left = jax.lax.scan(factorise, identity, blocks)[1]

    def __call__(self, vector: Vector) -> Vector:
        def down(above: Array, row: tuple) -> tuple[Array, Array]:
            inverse, left, right = row
            solved = matmul(inverse, right - matmul(left, above))
            return solved, solved

        def up(from_below: Array, row: tuple) -> tuple[Array, Array]:
            inverse, left, right = row
            solved = matmul(right - from_below, inverse)
            return matmul(solved, left), solved

        rows = vector.reshape(len(self.left), -1)
        half = jax.lax.scan(down, 0 * rows[0], (self.inverse, self.left, rows))[1]
        return jax.lax.scan(up, 0 * rows[0], (self.inverse, self.left, half), reverse=True)[
            1
        ].ravel()
