"""The smooth variation of velocity inside the layers of a line."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int


class Field(eqx.Module):
    """The logarithm of a factor on each layer's velocity, bilinear between the nodes of a grid.

    Every layer has its own values, so that boundaries stay sharp. Beyond the grid they are level.

    Attributes:
        start: The x and z of the first node, m.
        spacing: The distances between nodes along x and z, m.
        values: For each layer and the half-space, at 2 or more nodes along each axis.
    """

    start: Float[Array, " 2"]
    spacing: Float[Array, " 2"]
    values: Float[Array, "layer x z"]

    @property
    def axes(self) -> tuple[Float[np.ndarray, " x"], Float[np.ndarray, " z"]]:
        """The nodes' positions, m."""
        start, spacing = np.asarray(self.start, float), np.asarray(self.spacing, float)
        x, z = (start[k] + spacing[k] * np.arange(self.values.shape[1 + k]) for k in (0, 1))
        return x, z

    def evaluate(
        self,
        layer: Int[ArrayLike, "*#shape"],
        x: Float[ArrayLike, "*#shape"],
        z: Float[ArrayLike, "*#shape"],
    ) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"], Float[Array, "*shape"]]:
        """The value, and its derivatives by x and z."""
        (i, u, across), (j, w, down) = self._locate(x, 0), self._locate(z, 1)
        _, columns, rows = self.values.shape
        first = (jnp.asarray(layer, jnp.int32) * columns + i) * rows + j
        flat = jnp.ravel(self.values)
        a, b, c, d = (flat.at[first + k].get(mode="clip") for k in (0, 1, rows, rows + 1))
        left, right = a + w * (b - a), c + w * (d - c)
        slope = b - a + u * (d - c - b + a)
        return left + u * (right - left), across * (right - left), down * slope

    def sample(
        self, x: Float[Array, " column"], z: Float[Array, " row"]
    ) -> Float[Array, "layer row column"]:
        """Every layer's values on a grid."""
        (i, u, _), (j, w, _) = self._locate(x, 0), self._locate(z, 1)
        values = jnp.asarray(self.values)
        columns = (values[:, i] + u[:, None] * (values[:, i + 1] - values[:, i])).swapaxes(1, 2)
        return columns[:, j] + w[:, None] * (columns[:, j + 1] - columns[:, j])

    def _locate(self, place: ArrayLike, axis: int) -> tuple[Array, Array, Array]:
        """The cell, the fraction of it, and that fraction's rate of change with position."""
        last = self.values.shape[1 + axis] - 1
        position = (jnp.asarray(place) - self.start[axis]) / self.spacing[axis]
        rate = jnp.where((position >= 0) & (position <= last), 1 / self.spacing[axis], 0)
        position = jnp.clip(position, 0, last)
        cell = jnp.minimum(jnp.floor(position), last - 1)
        return cell.astype(jnp.int32), position - cell, rate
