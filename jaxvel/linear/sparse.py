"""A sparse matrix for JAX, whose transpose is a second gather and not a scatter.

XLA's scatter is five times slower than its gather on a CPU, and is not repeatable on a GPU.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import linear_call
from jaxtyping import Array, Float, Int
from scipy import sparse

_SLAB = 1 << 16  # entries that are summed at a time, which fit a core's cache
_BY_ROW, _BY_COLUMN = 32, 128  # entries in a bucket; a node has far more rays than a ray has nodes


def standard_size(count: int, least: int = 1) -> int:
    """The next power of two, so that few sizes are ever compiled."""
    return max(1 << (count - 1).bit_length(), least)


class Buckets(eqx.Module):
    """The entries of a matrix, in buckets of equal width that each belong to one row.

    Only the first `used` slabs are read, so that spare ones cost no time.
    """

    column: Int[Array, "slab bucket entry"]
    value: Float[Array, "slab bucket entry"]
    row: Int[Array, "slab bucket"]
    used: Int[Array, ""]
    rows: int = eqx.field(static=True)

    @staticmethod
    def of(matrix: sparse.csr_array, width: int, room: int) -> "Buckets":
        """From SciPy's, with `room` for at least so many entries."""
        counts = np.diff(matrix.indptr)
        buckets = -(-counts // width)
        first = np.cumsum(buckets) - buckets
        used = -(-int(buckets.sum()) * width // _SLAB)
        size = standard_size(max(used * _SLAB, room))
        place = np.arange(matrix.nnz) + np.repeat(first * width - matrix.indptr[:-1], counts)
        column, value = np.zeros(size, np.int32), np.zeros(size, np.float32)
        column[place], value[place] = matrix.indices, matrix.data
        row = np.zeros(size // width, np.int32)
        row[: buckets.sum()] = np.repeat(np.arange(len(counts)), buckets)
        shape = -1, _SLAB // width, width
        arrays = column.reshape(shape), value.reshape(shape), row.reshape(shape[:2]), np.int32(used)
        return Buckets(*jax.device_put(arrays), rows=len(counts))  # type: ignore[misc]

    def product(self, vector: Float[Array, " column"], power: int = 1) -> Float[Array, " row"]:
        """The product with a vector, of the entries to this `power`."""

        def add(slab: Array, total: Array) -> Array:
            terms = vector.at[self.column[slab]].get(
                mode="promise_in_bounds", wrap_negative_indices=False
            )
            sums = (self.value[slab] ** power * terms).sum(axis=-1)
            return total.at[self.row[slab]].add(sums, mode="promise_in_bounds")

        return jax.lax.fori_loop(0, self.used, add, jnp.zeros(self.rows, vector.dtype))


class SparseMatrix(eqx.Module):
    """A constant matrix. Its product works under `jit`, `jvp`, `grad` and `linear_transpose`."""

    forward: Buckets
    transposed: Buckets

    @staticmethod
    def of(matrix: sparse.csr_array, room: int = 1) -> "SparseMatrix":
        """From SciPy's, with `room` for at least so many entries."""
        forward = Buckets.of(matrix, _BY_ROW, room)
        return SparseMatrix(forward, Buckets.of(matrix.T.tocsr(), _BY_COLUMN, room))

    def __call__(self, vector: Float[Array, " column"]) -> Float[Array, " row"]:
        return linear_call(
            lambda matrix, v: matrix.forward.product(v),
            lambda matrix, v: matrix.transposed.product(v),
            self,
            jnp.asarray(vector),
        )

    def normal_diagonal(self, weight: Float[Array, " row"]) -> Float[Array, " column"]:
        """The diagonal of Aᵀ diag(weight) A."""
        return self.transposed.product(jnp.asarray(weight), power=2)
