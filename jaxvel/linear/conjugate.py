"""The one linear solver: conjugate directions of the normal equations, by autodiff."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxvel.devices import matmul

Vector = Float[Array, " unknown"]
_EXHAUSTED = 1e-8  # share of a direction's curvature that is left when it holds nothing new


def normal_operator(jacobian: Callable[[Vector], PyTree], like: Vector) -> Callable:
    """v ↦ Jᵀ J v, for a linear function J."""
    transposed = jax.linear_transpose(jacobian, like)
    return lambda vector: transposed(jacobian(vector))[0]


def conjugate_directions(
    normal: Callable[[Vector], Vector],
    precondition: Callable[[Vector], Vector],
    right: Vector,
    count: int | Array,
    room: int | None = None,
) -> Float[Array, "direction unknown"]:
    """The rows P that preconditioned conjugate gradients would take to solve H x = `right`.

    They are scaled so that P H Pᵀ = I, which makes Pᵀ P `right` the solution. Each is made
    conjugate to all earlier ones, and their number is fixed. The result is therefore a smooth
    function of the inputs, which it would not be with a test of convergence in single precision.
    If `count` is traced, give the `room` for the rows; spare ones are zero.
    """

    def add(number: Array, state: tuple) -> tuple:
        directions, images, residual = state
        trial = precondition(residual)
        trial /= jnp.abs(trial).max() + 1e-30
        overlap = matmul(images, trial)
        direction = trial - matmul(overlap, directions)
        image = normal(direction)
        curvature = matmul(direction, image)
        is_new = curvature > _EXHAUSTED * matmul(overlap, overlap)
        scale = jnp.where(is_new, jax.lax.rsqrt(jnp.where(is_new, curvature, 1)), 0)
        direction, image = scale * direction, scale * image
        residual -= matmul(direction, residual) * image
        return directions.at[number].set(direction), images.at[number].set(image), residual

    empty = jnp.zeros((room or int(count), len(right)), right.dtype)
    return jax.lax.fori_loop(0, count, add, (empty, empty, right))[0]


def least_squares(
    residuals: Callable[[Vector], PyTree],
    precondition: Callable[[Vector], Vector],
    start: Vector,
    count: int | Array,
    room: int | None = None,
) -> Vector:
    """The Gauss-Newton step's end, from `start`, for the least sum of squared `residuals`."""
    values, jacobian = jax.linearize(residuals, start)
    right = -jax.linear_transpose(jacobian, start)(values)[0]
    normal = normal_operator(jacobian, start)
    directions = conjugate_directions(normal, precondition, right, count, room)
    return start + matmul(matmul(directions, right), directions)


def block_inverse(blocks: Float[Array, "block size 2*size"]) -> Callable[[Vector], Vector]:
    """v ↦ A⁻¹ v for a positive, block-tridiagonal A, by its Cholesky factor.

    Each of the `blocks` holds the one left of the diagonal, and then the one on it.
    """
    size = blocks.shape[1]
    identity = jnp.eye(size, dtype=blocks.dtype)

    def factorise(previous: Array, row: Array) -> tuple[Array, tuple[Array, Array]]:
        left = matmul(row[:, :size], previous.T)
        factor = jnp.linalg.cholesky(row[:, size:] - matmul(left, left.T))
        inverse = jax.scipy.linalg.solve_triangular(factor, identity, lower=True)
        return inverse, (inverse, left)

    factors = jax.lax.scan(factorise, identity, blocks)[1]

    def down(above: Array, row: tuple) -> tuple[Array, Array]:
        (inverse, left), right = row
        solved = matmul(inverse, right - matmul(left, above))
        return solved, solved

    def up(from_below: Array, row: tuple) -> tuple[Array, Array]:
        (inverse, left), right = row
        solved = matmul(right - from_below, inverse)
        return matmul(solved, left), solved

    def solve(vector: Vector) -> Vector:
        zero = jnp.zeros(size, vector.dtype)
        half = jax.lax.scan(down, zero, (factors, vector.reshape(-1, size)))[1]
        return jax.lax.scan(up, zero, (factors, half), reverse=True)[1].ravel()

    return solve
