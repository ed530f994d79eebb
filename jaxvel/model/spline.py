"""Uniform cubic B-splines along a line or over an area."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int
from numpy.lib.stride_tricks import sliding_window_view

from jaxvel.devices import matmul
from jaxvel.model.horizontal import join, parts

_WIDEST_BLUR = 24  # knots to each side


class Knots(eqx.Module):
    """Evenly spaced knots that carry spline coefficients, one for each knot.

    A curve is a weighted mean of its coefficients, so curves whose coefficients are in order
    cannot cross, and positive coefficients give a positive curve. The outermost knots only shape
    the ends: a curve spans `x[1]` to `x[-2]` and is level beyond.

    Over an area, positions and slopes are complex numbers x + iy, and knots lie in rows along x.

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

    def bend(self, values: Float[Array, "*curve knot"]) -> Float[Array, "*curve bend"]:
        """The second differences between neighbouring coefficients."""
        index, weights = _stencils(self.shape, 2)
        return (values[..., index] * weights.astype(values.dtype)).sum(axis=-1)

    def touching(self, bends: Bool[Array, " bend"]) -> Bool[Array, " knot"]:
        """The knots that enter any of the marked second differences."""
        return jnp.zeros(self.count, bool).at[_stencils(self.shape, 2)[0]].max(bends[:, None])

    def among(self, knots: Bool[Array, "*curve knot"]) -> Bool[Array, "*curve bend"]:
        """The second differences that take in marked knots only."""
        return knots[..., _stencils(self.shape, 2)[0]].all(axis=-1)

    def inner(self, margin: int) -> Bool[np.ndarray, " knot"]:
        """The knots that have at least `margin` others between them and every edge."""
        axes = zip(_indices(self.shape), self.shape, strict=True)
        return np.all([(k >= margin) & (k < n - margin) for k, n in axes], axis=0)

    def blur(
        self, values: Inexact[Array, "knot *shape"], width: Float[ArrayLike, ""]
    ) -> Inexact[Array, "knot *shape"]:
        """Gaussian means over `width` knot spacings, of values known at the knots."""
        grid = values.reshape(*self.shape[::-1], *values.shape[1:])
        for axis, count in enumerate(self.shape[::-1]):
            steps = np.arange(-min(count - 1, _WIDEST_BLUR), min(count - 1, _WIDEST_BLUR) + 1)
            index = np.arange(count)[:, None] + steps
            bell = jnp.exp(-0.5 * jnp.minimum((steps.astype(self.spacing.dtype) / width) ** 2, 100))
            weights = self._shares(jnp.where((index >= 0) & (index < count), bell, 0), index)
            near = jnp.moveaxis(grid, axis, -1)[..., np.clip(index, 0, count - 1)]
            grid = jnp.moveaxis((near * weights.astype(values.dtype)).sum(axis=-1), -1, axis)
        return grid.reshape(values.shape)

    def _shares(
        self, weights: Float[Array, "knot near"], index: Int[np.ndarray, "knot near"]
    ) -> Array:
        """The weights of each knot's neighbours, scaled to a sum of 1."""
        return weights / weights.sum(axis=1, keepdims=True)

    def partials(
        self, values: Inexact[Array, "knot *shape"]
    ) -> list[Inexact[Array, "knot *shape"]]:
        """The derivative along each horizontal axis of values known at the knots."""
        grid = values.reshape(*self.shape[::-1], *values.shape[1:])
        axes = reversed(range(len(self.shape)))
        return [
            jnp.asarray(jnp.gradient(grid, axis=k)).reshape(values.shape) / self.spacing
            for k in axes
        ]

    @jax.jit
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
        cells, fractions, rates = zip(*map(self._locate, offsets, self.shape), strict=True)
        grid = coefficients.reshape(-1, *self.shape[::-1])
        table = _powers(grid, 1) if self.rows == 1 else _powers(_powers(grid, 2), 1)
        index = jnp.asarray(curve, jnp.int32)
        for cell, count in zip(cells[::-1], self.shape[::-1], strict=True):
            index = index * (count - 3) + cell
        table = table.reshape(-1, 4 ** len(cells))
        powers = jnp.unstack(table.at[index].get(mode="clip", wrap_negative_indices=False), axis=-1)
        if self.rows == 1:
            return _cubic(powers, fractions[0], rates[0])
        rows = (_cubic(powers[k::4], fractions[0], rates[0]) for k in range(4))
        level, sloped, bent = (_cubic(v, fractions[1], rates[1]) for v in zip(*rows, strict=True))
        return level[0], lax.complex(sloped[0], level[1]), (bent[0] + level[2]) / 2

    def _locate(self, offset: Array, count: Any) -> tuple[Array, Array, Array]:
        """The cell, the fraction of it, and that fraction's rate of change with position."""
        rate = 1 / self.spacing
        position = lax.stop_gradient(offset * rate - 1)
        rate = jnp.where((position >= 0) & (position <= count - 3), rate, 0)
        position = jnp.clip(position, 0, count - 3)
        cell = jnp.minimum(jnp.floor(position), count - 4)
        moved = rate * (offset - lax.stop_gradient(offset))  # zero, but carries the derivative
        return cell.astype(jnp.int32), position - cell + moved, rate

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
        normal, unused = matmul(weighted, basis), weighted.sum(axis=1) < 1e-6
        for order in (1, 2):
            index, stencil = _stencils(self.shape, order)
            share = jnp.where(unused[index].all(axis=1), 0.05, 0) if order == 1 else jnp.ones(1)
            products = (stencil[:, :, None] * stencil[:, None]).astype(basis.dtype)
            penalty = smoothing * share[:, None, None] * products
            normal = normal.at[index[:, :, None], index[:, None]].add(penalty)
        mean = values.mean(axis=-1, keepdims=True)
        return mean + jnp.linalg.solve(normal, matmul(weighted, (values - mean).T)).T


class SpareKnots(Knots):
    """A line's knots, of which only so many are `used`. The others lie on the last of those.

    They serve `evaluate` and `blur`, which gives the spare ones 0.
    """

    used: Float[Array, ""] = eqx.field(kw_only=True)

    @property
    def x(self) -> Float[Array, " knot"]:
        steps = np.arange(self.count, dtype=self.start.dtype)
        return self.start + self.spacing * jnp.minimum(steps, self.used - 1)

    def _locate(self, offset: Array, count: Any) -> tuple[Array, Array, Array]:
        return super()._locate(offset, self.used)

    def _shares(self, weights: Array, index: np.ndarray) -> Array:
        shares = super()._shares(jnp.where(index < self.used, weights, 0), index)
        return jnp.where(np.arange(self.count)[:, None] < self.used, shares, 0)


def knots_in_use(knots: Knots) -> int | Float[Array, ""]:
    """Their count, without any spare ones."""
    return knots.used if isinstance(knots, SpareKnots) else knots.count


def knot_mean(knots: Knots, values: Float[Array, "curve knot"]) -> Float[Array, " curve"]:
    """Each curve's mean coefficient, without any spare ones."""
    return values.mean(axis=1, where=np.arange(knots.count) < knots_in_use(knots))


def _powers(grid: Array, axis: int) -> Array:
    """Each cell's cubic along one axis, as a new last axis of coefficients of rising powers."""
    a, b, c, d = (lax.slice_in_dim(grid, k, grid.shape[axis] - 3 + k, axis=axis) for k in range(4))
    bend = (a - b) + (c - b)
    return jnp.stack([b + bend / 6, (c - a) / 2, bend / 2, ((d - a) - 3 * (c - b)) / 6], axis=-1)


def _cubic(powers: Sequence[Array], u: Array, rate: Array) -> tuple[Array, Array, Array]:
    a, b, c, d = powers
    return (
        a + u * (b + u * (c + u * d)),
        rate * (b + u * (2 * c + 3 * u * d)),
        rate**2 * (2 * c + 6 * u * d),
    )


def _indices(shape: tuple[int, ...]) -> list[np.ndarray]:
    return [k.ravel() for k in np.indices(shape[::-1])[::-1]]


@cache
def _stencils(shape: tuple[int, ...], order: int) -> tuple[np.ndarray, np.ndarray]:
    """The knots and the weights of every difference of this order, four to a row."""
    grid = np.arange(math.prod(shape), dtype=np.int32).reshape(-1, shape[0])
    index, weights = [], []
    for across in range(order + 1 if len(shape) == 2 else 1):
        stencil = np.outer(*(np.diff(np.eye(k + 1), k)[:, 0] for k in (across, order - across)))
        rows = sliding_window_view(grid, stencil.shape).reshape(-1, stencil.size)
        spare = (0, 0), (0, 4 - stencil.size)
        index.append(np.pad(rows, spare, mode="edge"))
        weights.append(np.pad(np.broadcast_to(stencil.ravel(), rows.shape), spare))
    return np.concatenate(index), np.concatenate(weights)
