"""The smooth variation of velocity inside the layers of a line."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxvel.errors import InputError

_FINEST = 4  # nodes to a sample of an uneven grid, at most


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


def gridded_field(
    factors: Float[ArrayLike, "x z"],
    x: Float[ArrayLike, " x"] | Sequence[float],
    z: Float[ArrayLike, " z"] | Sequence[float],
) -> Field:
    """One layer's field with these factors. See `MacroModel.from_grid`."""
    values, axes = np.asarray(factors, float), [np.asarray(axis, float) for axis in (x, z)]
    if not all(
        a.ndim == 1 and len(a) > 1 and np.isfinite(a).all() and (np.diff(a) > 0).all() for a in axes
    ):
        raise InputError("the grid's x or z does not increase; give two or more of each")
    if values.shape != tuple(map(len, axes)):
        raise InputError(
            f"a grid of shape {values.shape} does not fit {len(axes[0])} x and "
            f"{len(axes[1])} z; give velocity[x, z]"
        )
    known = values > 0
    if (values < 0).any() or np.isinf(values).any() or not known.any(axis=1).all():
        raise InputError(
            "the grid has negative or infinite values, or an empty column; give velocities"
        )
    values = np.array(
        [np.interp(axes[1], axes[1][k], np.log(v[k])) for v, k in zip(values, known, strict=True)]
    )
    even = []
    for axis in axes:
        cells = np.ptp(axis) / np.diff(axis).min()
        uneven = cells > 1.1 * (len(axis) - 1)  # and not merely rounded in a header
        count = min(round(cells) + 1, _FINEST * len(axis)) if uneven else len(axis)
        even.append(np.linspace(axis[0], axis[-1], count))
        values = np.array([np.interp(even[-1], axis, row) for row in values.T])
    start, spacing = [a[0] for a in even], [np.ptp(a) / (len(a) - 1) for a in even]
    return Field(*(jnp.asarray(v, float) for v in (start, spacing, values[None])))
