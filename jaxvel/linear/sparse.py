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

from jaxvel.threads import in_threads

_SLAB = 1 << 16  # entries that are summed at a time, which fit a core's cache
_ALIGNMENT = 64  # bytes, of XLA's arrays
_BY_ROW, _BY_COLUMN = 32, 128  # entries in a bucket; a node has far more rays than a ray has nodes


def standard_size(count: int, least: int = 1) -> int:
    """The next power of two, so that few sizes are ever compiled."""
    return max(1 << (count - 1).bit_length(), least)


def _aligned_zeros(count: int, dtype: type) -> np.ndarray:
    """Zeros that JAX uses in place on a CPU, so that their unread pages take no memory."""
    size = count * np.dtype(dtype).itemsize
    block = np.zeros(size + _ALIGNMENT, np.uint8)
    return block[-block.ctypes.data % _ALIGNMENT :][:size].view(dtype)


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
        used = -(-int(buckets.sum()) * width // _SLAB)
        size = standard_size(max(used * _SLAB, room))
        filled = np.full(buckets.sum(), width, np.int16)
        filled[np.cumsum(buckets)[counts > 0] - 1] = (counts[counts > 0] - 1) % width + 1
        is_entry = (np.arange(width, dtype=np.int16) < filled[:, None]).ravel()
        column, value = _aligned_zeros(size, np.int32), _aligned_zeros(size, np.float32)
        for target, entries in (column, matrix.indices), (value, matrix.data):
            target[: len(is_entry)][is_entry] = entries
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
        layouts = (matrix, _BY_ROW), (matrix.T, _BY_COLUMN)
        return SparseMatrix(*in_threads(lambda v: Buckets.of(v[0].tocsr(), v[1], room), layouts))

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
