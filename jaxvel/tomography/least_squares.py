"""The closed-form update: picked moveout turned into a step by weighted least squares."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float
from scipy import linalg, sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, cg

from jaxvel.tomography.prior import Penalty
from jaxvel.tomography.sensitivity import Sensitivity

Vector = Float[np.ndarray, " unknown"]
Times = Float[np.ndarray, "point class"]
_DAMPING = 0.03  # of every unknown's step
_KEPT = 0.02  # share of the rays' own sensitivity that outlasts the points' moves
_PIECE = 8192  # unknowns that are factorised at a time
_ITERATIONS = 60
_LONG = 8  # entries of a penalty's row beyond which it would widen the band


@dataclass(frozen=True)
class Equations:
    """The cost Σ weight (lag - J step)² + |R step - target|² + damping |step|².

    Attributes:
        jacobian: J.
        weight: Of each trace's lag, 1/periods².
        prior: R and its target.
        nodes: How many of the unknowns, from the first, are nodes of the field.
    """

    jacobian: Sensitivity
    weight: Times
    prior: Penalty
    nodes: int

    def penalty(self, step: Vector) -> tuple[float, Vector]:
        """The last two terms, and their gradient."""
        miss = self.prior.matrix @ step - self.prior.target
        value = float(miss @ miss + _DAMPING * step @ step)
        return value, 2 * (self.prior.matrix.T @ miss + _DAMPING * step)

    def solve(
        self, lag: Times, target: Vector | None = None, start: Vector | None = None
    ) -> Vector:
        """The step of least cost, by conjugate gradients; optionally for another target."""
        matrix, jacobian = self.prior.matrix, self.jacobian
        transposed = matrix.T.tocsr()

        def operator(product: Callable) -> LinearOperator:
            return LinearOperator(2 * matrix.shape[1:], product, dtype=float)

        def normal(v: Vector) -> Vector:
            data = jacobian.adjoint(self.weight * jacobian(v))
            return data + transposed @ (matrix @ v) + _DAMPING * v

        right = jacobian.adjoint(self.weight * jacobian.moveout(lag))
        right += transposed @ (self.prior.target if target is None else target)
        scaled = operator(lambda v: self.scale_gradient(normal(self.unscale(v))))
        first = None if start is None else self.scale(start)
        return self.unscale(
            cg(scaled, self.scale_gradient(right), first, rtol=5e-3, maxiter=_ITERATIONS)[0]
        )

    def scale(self, step: Vector) -> Vector:
        """U step. In such scaled unknowns the smoothness costs alike in every direction."""
        return linalg.blas.stbmv(len(self._factor) - 1, self._factor, step).astype(float)

    def unscale(self, scaled: Vector) -> Vector:
        """The inverse of `scale`."""
        return lapack.stbtrs(self._factor, scaled)[0].astype(float)

    def scale_gradient(self, gradient: Vector) -> Vector:
        """The gradient in the scaled unknowns."""
        return lapack.stbtrs(self._factor, gradient, trans="T")[0].astype(float)

    @cached_property
    def _factor(self) -> np.ndarray:
        """The banded Cholesky factor U of Rᵀ R plus a diagonal that stands for the data."""
        matrix = self.prior.matrix[np.diff(self.prior.matrix.indptr) <= _LONG]
        upper = sparse.triu(matrix.T @ matrix, format="coo")
        near = (upper.col < self.nodes) | (upper.row == upper.col)
        own = upper.data[near], (upper.row[near], upper.col[near])
        data = _KEPT * self.jacobian.diagonal(self.weight).astype(float)
        whole = sparse.csc_array(own, shape=upper.shape) + sparse.diags_array(_DAMPING + data)
        return banded_cholesky(whole.tocsc(), int((own[1][1] - own[1][0]).max()))


def banded_cholesky(upper: sparse.csc_array, width: int) -> Float[np.ndarray, "width+1 unknown"]:
    """The factor U of a symmetric matrix, from its `upper` triangle, in LAPACK's banded layout.

    It is the largest array of a long line. So it is kept in single precision, and computed in
    double precision in overlapping pieces, each from the Schur complement that the last one left.
    """
    size, (i, j) = upper.shape[1], np.triu_indices(width)
    factor, last = np.zeros((width + 1, size), np.float32, order="F"), np.zeros((width, width))
    for start in range(0, max(size - width, 1), _PIECE):
        own, known = slice(start, start + _PIECE + width), width if start else 0
        part = upper[own, own].tocoo()
        band = np.zeros((width + 1, part.shape[1]), order="F")
        band[width + part.row - part.col, part.col] = part.data
        if known:
            band[width + i - j, j] = (last.T @ last)[i, j]
        band = linalg.cholesky_banded(band, overwrite_ab=True, check_finite=False)
        last[i, j] = band[width + i - j, j - width]
        band[np.abs(band) < 1e-12 * band[-1]] = 0  # subnormal numbers are slow
        factor[:, own][:, known:] = band[:, known:]
    return factor
