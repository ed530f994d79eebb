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
        return linalg.blas.dtbmv(len(self._factor) - 1, self._factor, step)

    def unscale(self, scaled: Vector) -> Vector:
        """The inverse of `scale`."""
        return lapack.dtbtrs(self._factor, scaled)[0]

    def scale_gradient(self, gradient: Vector) -> Vector:
        """The gradient in the scaled unknowns."""
        return lapack.dtbtrs(self._factor, gradient, trans="T")[0]

    @cached_property
    def _factor(self) -> np.ndarray:
        """The banded Cholesky factor U of Rᵀ R plus a diagonal that stands for the data."""
        matrix = self.prior.matrix[np.diff(self.prior.matrix.indptr) <= _LONG]
        upper = sparse.triu(matrix.T @ matrix, format="coo")
        near = (upper.col < self.nodes) | (upper.row == upper.col)
        row, column, size = upper.row[near], upper.col[near], matrix.shape[1]
        band = np.zeros(((column - row).max() + 1, size), order="F")
        band[len(band) - 1 + row - column, column] = upper.data[near]
        band[-1] += _DAMPING + _KEPT * (self.jacobian.squared.T @ self.weight.ravel())[:size]
        return linalg.cholesky_banded(band, overwrite_ab=True, check_finite=False)
