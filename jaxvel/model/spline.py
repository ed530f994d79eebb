"""Uniform cubic B-splines along a line or over an area."""

from functools import cache, reduce

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from jaxvel.model.plan import join, parts


class Knots(eqx.Module):
    """Evenly spaced knots that carry spline coefficients, one for each knot.

    A curve is a weighted mean of its coefficients, so curves whose coefficients are in order
    cannot cross, and positive coefficients give a positive curve. The outermost knots only shape
    the ends: a curve spans `x[1]` to `x[-2]` and is level beyond.

    Over an area, positions and slopes are complex numbers x + iy, and the knots lie in rows along x.

    Attributes:
        start: Position of the first knot, m.
        spacing: Distance between knots, m.
        count: Number of knots, at least 4 along each axis.
        rows: Number of rows; 1 on a line.
    """

    start: Inexact[Array, ""]
    spacing: Float[Array, ""]
    count: int = eqx.field(static=True)
    rows: int = eqx.field(static=True, default=1)

    @classmethod
    def spanning(cls, left: complex, right: complex, count: int) -> "Knots":
        """Knots, `count` of them along x, whose curves span `left` to `right`."""
        extent = right - left
        spacing = np.real(extent) / (count - 3)
        if not np.iscomplexobj(extent):
            return cls(jnp.asarray(left - spacing, float), jnp.asarray(spacing, float), count)
        rows = int(np.ceil(extent.imag / spacing - 1e-6)) + 3
        start = jnp.asarray(left - spacing * (1 + 1j), complex)
        return cls(start, jnp.asarray(spacing, float), count * rows, rows)

    @property
    def shape(self) -> tuple[int, ...]:
        """Knots along x, and over an area along y."""
        return (self.count,) if self.rows == 1 else (self.count // self.rows, self.rows)

    @property
    def x(self) -> Inexact[Array, " knot"]:
        """Knot positions, m."""
        steps = np.asarray(join(*_indices(self.shape)), self.start.dtype)
        return self.start + self.spacing.astype(self.start.dtype) * steps

    @property
    def bending(self) -> Float[Array, "bend knot"]:
        """The matrix of second differences between neighbouring coefficients."""
        return jnp.asarray(_differences(self.shape, 2), self.spacing.dtype)

    def inner(self, margin: int) -> Bool[np.ndarray, " knot"]:
        """The knots that have at least `margin` others between them and every edge."""
        axes = zip(_indices(self.shape), self.shape, strict=True)
        return np.all([(k >= margin) & (k < n - margin) for k, n in axes], axis=0)

    def blur(self, width: Float[ArrayLike, ""]) -> Float[Array, "knot knot"]:
        """The matrix of Gaussian means over `width` knot spacings."""
        steps = (jnp.asarray(k, self.spacing.dtype) for k in _indices(self.shape))
        squared = sum((k[:, None] - k) ** 2 for k in steps) / jnp.square(width)
        weights = jnp.exp(-0.5 * jnp.minimum(squared, 100))
        return weights / weights.sum(axis=1, keepdims=True)

    def partials(self, values: Inexact[Array, "knot *shape"]) -> list[Inexact[Array, "knot *shape"]]:
        """The derivative along each horizontal axis of values known at the knots."""
        grid = values.reshape(*self.shape[::-1], *values.shape[1:])
        axes = reversed(range(len(self.shape)))
        return [jnp.asarray(jnp.gradient(grid, axis=k)).reshape(values.shape) / self.spacing for k in axes]

    def evaluate(
        self,
        coefficients: Float[Array, "curve knot"],
        curve: Int[ArrayLike, "*#shape"],
        x: Inexact[ArrayLike, "*#shape"],
    ) -> tuple[Float[Array, "*shape"], Inexact[Array, "*shape"], Float[Array, "*shape"]]:
        """Value, slope and second derivative of the numbered curves at `x`.

        Over an area the second derivative is the mean over all directions.
        """
        offsets = parts(jnp.asarray(x, self.start.dtype) - self.start)
        cells, weights = zip(*map(self._weights, offsets, self.shape), strict=True)
        first = jnp.asarray(curve, jnp.int32) * self.count + cells[0]
        if self.rows == 1:
            value, slope, bend = (_mix(_four(coefficients, first), w) for w in weights[0])
            return value, slope, bend
        rows = [_four(coefficients, first + (cells[1] + k) * self.shape[0]) for k in range(4)]
        level, sloped, bent = ([_mix(row, w) for row in rows] for w in weights[0])
        across, turn, curl = weights[1]
        slope = lax.complex(_mix(sloped, across), _mix(level, turn))
        return _mix(level, across), slope, (_mix(bent, across) + _mix(level, curl)) / 2

    def _weights(self, offset: Array, count: int) -> tuple[Array, list[list[Array]]]:
        """The first of the four knots that matter, and their weights in three derivatives."""
        rate = 1 / self.spacing
        position = offset * rate - 1
        scale = jnp.where((position >= 0) & (position <= count - 3), rate, 0)
        position = jnp.where(position < 0, 0, jnp.where(position > count - 3, count - 3, position))
        cell = jnp.minimum(jnp.floor(lax.stop_gradient(position)), count - 4)
        u, v = position - cell, cell + 1 - position
        value = [v**3 / 6, 2 / 3 - u**2 + u**3 / 2, 2 / 3 - v**2 + v**3 / 2, u**3 / 6]
        slope = [-(v**2) / 2, u * (1.5 * u - 2), v * (2 - 1.5 * v), u**2 / 2]
        bend = [v, 3 * u - 2, 3 * v - 2, u]
        return cell.astype(jnp.int32), [value, [scale * w for w in slope], [scale**2 * w for w in bend]]

    def basis(self, x: Inexact[ArrayLike, " point"]) -> Float[Array, "point knot"]:
        """The matrix that turns coefficients into values at `x`."""
        unit = jnp.eye(self.count, dtype=self.spacing.dtype)
        return self.evaluate(unit, jnp.arange(self.count), jnp.asarray(x)[:, None])[0]

    @jax.jit
    def fit(
        self,
        x: Inexact[ArrayLike, " point"],
        values: Float[ArrayLike, "*curve point"],
        *,
        weights: Float[ArrayLike, " point"] | None = None,
        smoothing: Float[ArrayLike, ""] = 1e-3,
    ) -> Float[Array, "*curve knot"]:
        """Least-squares coefficients for `values` at `x`.

        `smoothing` weighs the squared second differences of the coefficients against the misfit.
        Where there are no points, the curve levels off.
        """
        basis = self.basis(x)
        values = jnp.asarray(values, basis.dtype)
        weighted = basis.T if weights is None else basis.T * jnp.asarray(weights)
        slope, bend = jnp.asarray(_differences(self.shape, 1), basis.dtype), self.bending
        tension = jnp.where(jnp.abs(slope) @ weighted.sum(axis=1) == 0, 0.05, 0)
        normal = weighted @ basis + smoothing * (bend.T @ bend + (slope.T * tension) @ slope)
        mean = values.mean(axis=-1, keepdims=True)
        return mean + jnp.linalg.solve(normal, weighted @ (values - mean).T).T


def _four(coefficients: Array, first: Array) -> list[Array]:
    """Four successive coefficients from each flat index."""
    flat = coefficients.reshape(-1)
    table = jnp.stack([flat[k : len(flat) - 3 + k] for k in range(4)], axis=-1)
    rows = jnp.take(table, first, axis=0, mode="clip")
    return [rows[..., k] for k in range(4)]


def _mix(values: list[Array], weights: list[Array]) -> Array:
    return reduce(jnp.add, map(jnp.multiply, values, weights))


def _indices(shape: tuple[int, ...]) -> list[np.ndarray]:
    return [k.ravel() for k in np.indices(shape[::-1])[::-1]]


@cache
def _differences(shape: tuple[int, ...], order: int) -> Float[np.ndarray, "difference knot"]:
    def along(axis: int, order: int) -> np.ndarray:
        return np.diff(np.eye(shape[axis], dtype=np.float32), order, axis=0)

    if len(shape) == 1:
        return along(0, order)
    return np.vstack([np.kron(along(1, k), along(0, order - k)) for k in range(order + 1)])
