import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

from jaxvel.linear.conjugate import BlockInverse, least_squares
from jaxvel.linear.sparse import SparseMatrix


@pytest.mark.parametrize(("shape", "density"), [((7, 5), 0.5), ((900, 400), 0.3), ((50, 60), 0.01)])
def test_a_sparse_product_and_its_transpose_are_scipys(shape, density):
    rng = np.random.default_rng(0)
    matrix = sparse.random_array(shape, density=density, format="csr", dtype="f4", rng=rng)
    ours, right, left = SparseMatrix.of(matrix), *(rng.random(n, "f4") for n in shape[::-1])
    product, transposed = jax.vjp(ours, right)
    np.testing.assert_allclose(product, matrix @ right, rtol=1e-5)
    np.testing.assert_allclose(transposed(left)[0], matrix.T @ left, rtol=1e-5)
    np.testing.assert_allclose(ours.normal_diagonal(left), (matrix**2).T @ left, rtol=1e-5)


@pytest.mark.parametrize("count", [12, 20])
def test_conjugate_directions_give_lapacks_least_squares_even_with_some_to_spare(count):
    rng = np.random.default_rng(count)
    matrix, right = rng.normal(size=(40, 12)) * np.geomspace(1, 0.03, 12), rng.normal(size=40)
    found = least_squares(
        lambda x: jnp.asarray(matrix, "f4") @ x - right, lambda v: v, jnp.ones(12), count
    )
    np.testing.assert_allclose(found, np.linalg.lstsq(matrix, right)[0], rtol=1e-3, atol=1e-3)


def test_the_block_factor_inverts_a_block_tridiagonal_matrix():
    rng, size, count = np.random.default_rng(0), 6, 5
    lower = np.tril(np.triu(rng.normal(size=(size * count,) * 2), -size))
    matrix, right = lower @ lower.T + np.eye(len(lower)), rng.normal(size=len(lower))
    padded = np.pad(matrix, ((0, 0), (size, 0)))
    blocks = [padded[k : k + size, k : k + 2 * size] for k in range(0, len(matrix), size)]
    found = BlockInverse(jnp.array(np.array(blocks)))(jnp.asarray(right))
    np.testing.assert_allclose(found, np.linalg.solve(matrix, right), atol=1e-4)
