"""Uniform cubic B-splines along the line."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

# Row n holds the weights of four neighbouring coefficients in the factor of fraction**n.
_POWERS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


class Knots(eqx.Module):
    """Evenly spaced knots that carry spline coefficients, one for each knot.

    A curve is a weighted mean of its coefficients, so curves whose coefficients are in order
    cannot cross, and positive coefficients give a positive curve. The first and last knots only
    shape the ends: a curve spans `x[1]` to `x[-2]` and is level beyond.

    Attributes:
        start: Position of the first knot, m.
        spacing: Distance between knots, m.
        count: Number of knots, at least 4.
    """

    start: Float[Array, ""]
    spacing: Float[Array, ""]
    count: int = eqx.field(static=True)

    @classmethod
    def spanning(cls, left: float, right: float, count: int) -> "Knots":
        """Knots whose curves span `left` to `right`."""
        spacing = (right - left) / (count - 3)
        return cls(jnp.asarray(left - spacing, float), jnp.asarray(spacing, float), count)

    @property
    def x(self) -> Float[Array, " knot"]:
        """Knot positions, m."""
        return self.start + self.spacing * jnp.arange(self.count, dtype=self.start.dtype)

    @property
    def bending(self) -> Float[Array, "bend knot"]:
        """The matrix of second differences between neighbouring coefficients."""
        return jnp.diff(jnp.eye(self.count, dtype=self.spacing.dtype), 2, axis=0)

    def blur(self, width: Float[ArrayLike, ""]) -> Float[Array, "knot knot"]:
        """The matrix of Gaussian means over `width` knot spacings."""
        apart = jnp.abs(self.x[:, None] - self.x) / (width * self.spacing)
        weights = jnp.exp(-0.5 * jnp.minimum(apart, 10) ** 2)
        return weights / weights.sum(axis=1, keepdims=True)

    def evaluate(
        self,
        coefficients: Float[Array, "curve knot"],
        curve: Int[ArrayLike, "*#shape"],
        x: Float[ArrayLike, "*#shape"],
    ) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"], Float[Array, "*shape"]]:
        """Value, slope and second derivative of the numbered curves at `x`."""
        cells = self.count - 3
        neighbours = jnp.stack([coefficients[:, k : k + cells] for k in range(4)], axis=-1)
        powers = jnp.asarray(_POWERS, coefficients.dtype)
        table = (neighbours[..., None, :] * powers).sum(axis=-1).reshape(-1, 4)
        position = (jnp.asarray(x) - self.start) / self.spacing - 1
        inside = (position >= 0) & (position <= cells)
        position = jnp.clip(position, 0, cells)
        cell = jnp.minimum(position.astype(jnp.int32), cells - 1)
        u = position - cell.astype(position.dtype)
        rows = jnp.take(table, jnp.asarray(curve, jnp.int32) * cells + cell, axis=0, mode="clip")
        a, b, c, d = (rows[..., k] for k in range(4))
        slope = (b + u * (2 * c + 3 * u * d)) / self.spacing
        bend = (2 * c + 6 * u * d) / self.spacing**2
        return (
            a + u * (b + u * (c + u * d)),
            jnp.where(inside, slope, 0),
            jnp.where(inside, bend, 0),
        )

    def basis(self, x: Float[ArrayLike, " point"]) -> Float[Array, "point knot"]:
        """The matrix that turns coefficients into values at `x`."""
        unit = jnp.eye(self.count, dtype=self.start.dtype)
        return self.evaluate(unit, jnp.arange(self.count), jnp.asarray(x)[:, None])[0]

    @jax.jit
    def fit(
        self,
        x: Float[ArrayLike, " point"],
        values: Float[ArrayLike, "*curve point"],
        *,
        weights: Float[ArrayLike, " point"] | None = None,
        smoothing: Float[ArrayLike, "*#bend"] = 1e-3,
    ) -> Float[Array, "*curve knot"]:
        """Least-squares coefficients for `values` at `x`.

        `smoothing` (one number, or one for each inner knot) weighs the squared second differences
        of the coefficients against the misfit. Where there are no points, the curve levels off.
        """
        basis = self.basis(x)
        values = jnp.asarray(values, basis.dtype)
        weighted = basis.T if weights is None else basis.T * jnp.asarray(weights)
        unit = jnp.eye(self.count, dtype=basis.dtype)
        slope, bend = jnp.diff(unit, 1, axis=0), jnp.diff(unit, 2, axis=0)
        cover = weighted.sum(axis=1)
        beyond = (jnp.cumsum(cover)[:-1] == 0) | (jnp.cumsum(cover[::-1])[::-1][1:] == 0)
        stiffness = jnp.broadcast_to(jnp.asarray(smoothing, basis.dtype), (self.count - 2,))
        tension = jnp.where(beyond, 0.05 * stiffness.mean(), 0)
        normal = weighted @ basis + (bend.T * stiffness) @ bend + (slope.T * tension) @ slope
        mean = values.mean(axis=-1, keepdims=True)
        return mean + jnp.linalg.solve(normal, weighted @ (values - mean).T).T
