"""The smooth variation of velocity inside the layers."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from jaxvel.errors import InputError
from jaxvel.model.horizontal import horizontal, join, parts
from jaxvel.model.lattice import Lattice

_FINEST = 4  # nodes to a sample of an uneven grid, at most


class Field(eqx.Module):
    """The logarithm of a factor on each layer's velocity, linear between the nodes of a grid.

    Every layer has its own values, so that boundaries stay sharp. Beyond the grid they are level.
    Over an area the columns of nodes are numbered along x, row after row, and horizontal positions
    and slopes are complex numbers x + iy.

    Attributes:
        start: The x, over an area the y, and the z of the first node, m.
        spacing: The horizontal and the vertical distance between nodes, m.
        values: For each layer and the half-space, at 2 or more nodes along each axis.
        rows: The number of rows of columns; 1 on a line.
    """

    start: Float[Array, " dim"]
    spacing: Float[Array, " 2"]
    values: Float[Array, "layer x z"]
    rows: int = eqx.field(static=True, default=1)

    @property
    def axes(self) -> tuple[Inexact[np.ndarray, " x"], Float[np.ndarray, " z"]]:
        """The positions of the nodes' columns, and their depths, m."""
        top, step = (float(np.asarray(v)[-1]) for v in (self.start, self.spacing))
        return columns_of(self).x, top + step * np.arange(self.values.shape[2])

    def evaluate(
        self,
        layer: Int[ArrayLike, "*#shape"],
        x: Inexact[ArrayLike, "*#shape"],
        z: Float[ArrayLike, "*#shape"],
    ) -> tuple[Float[Array, "*shape"], Inexact[Array, "*shape"], Float[Array, "*shape"]]:
        """The value, and its horizontal and vertical derivatives."""
        columns, depths = traced_columns(self), self.values.shape[2]
        offsets = zip(parts(jnp.asarray(x) - columns.start), columns.shape, strict=True)
        cells, shares, rates = zip(*(_locate(*v, self.spacing[0]) for v in offsets), strict=True)
        j, w, down = _locate(jnp.asarray(z) - self.start[-1], depths, self.spacing[1])
        column = jnp.asarray(layer, jnp.int32) * columns.count + columns.number(cells)
        flat, u = jnp.ravel(self.values), shares[0]

        def along_x(first: Array) -> tuple[Array, Array, Array]:
            a, b, c, d = (flat.at[first + k].get(mode="clip") for k in (0, 1, depths, depths + 1))
            left, right = a + w * (b - a), c + w * (d - c)
            slope = b - a + u * (d - c - b + a)
            return left + u * (right - left), rates[0] * (right - left), down * slope

        near = along_x(column * depths + j)
        if self.rows == 1:
            return near
        far = along_x((column + columns.shape[0]) * depths + j)
        value, by_x, by_z = (a + shares[1] * (b - a) for a, b in zip(near, far, strict=True))
        return value, join(by_x, rates[1] * (far[0] - near[0])), by_z

    def sample(
        self, x: Inexact[Array, " column"], z: Float[Array, " row"]
    ) -> Float[Array, "layer row column"]:
        """Every layer's values on a grid."""
        j, w, _ = _locate(jnp.asarray(z) - self.start[-1], self.values.shape[2], self.spacing[1])
        columns = traced_columns(self).interpolate(jnp.swapaxes(self.values, 1, 2), jnp.asarray(x))
        return columns[:, j] + w[:, None] * (columns[:, j + 1] - columns[:, j])


def columns_of(field: Field) -> Lattice:
    """The columns of a field's nodes, for the host."""
    start, spacing = np.asarray(field.start, float), np.asarray(field.spacing, float)
    return Lattice(horizontal(start), spacing[0], _shape(field))


def traced_columns(field: Field) -> Lattice:
    """The same for compiled code."""
    return Lattice(horizontal(jnp.asarray(field.start)), field.spacing[0], _shape(field))


def _shape(field: Field) -> tuple[int, ...]:
    count = field.values.shape[1]
    return (count,) if field.rows == 1 else (count // field.rows, field.rows)


def _locate(offset: Array, count: int, spacing: Array) -> tuple[Array, Array, Array]:
    """The cell, the fraction of it, and that fraction's rate of change with position."""
    position = offset / spacing
    rate = jnp.where((position >= 0) & (position <= count - 1), 1 / spacing, 0)
    position = jnp.clip(position, 0, count - 1)
    cell = jnp.minimum(jnp.floor(position), count - 2)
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
    return Field(jnp.asarray(start, float), jnp.asarray(spacing, float), jnp.asarray(values[None]))
