"""Evenly spaced columns along a line or over an area. A line is an area with one row."""

import math
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Inexact, Shaped
from scipy import ndimage

from jaxvel.model.horizontal import join, parts


class Lattice(eqx.Module):
    """Columns that are numbered along x, row after row, as a spline's knots are.

    Arrays hold them on one axis, so most code reads the same for a line and for an area. Methods
    that take positions serve NumPy and JAX arrays alike.

    Attributes:
        start: The position of the first column, m; x + iy over an area.
        spacing: The distance between neighbours, m.
        shape: The number of columns along x, and over an area along y.
    """

    start: Any
    spacing: Any
    shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def count(self) -> int:
        """The number of columns."""
        return math.prod(self.shape)

    @property
    def is_areal(self) -> bool:
        """Whether there is more than one row."""
        return len(self.shape) == 2

    @property
    def diagonal(self) -> complex:
        """One step along every axis."""
        return 1 + 1j if self.is_areal else 1

    @property
    def x(self) -> Inexact[Any, " column"]:
        """The positions, m."""
        steps = join(*self.cells(np.arange(self.count)))
        if isinstance(self.start, jax.Array):
            return self.start + self.spacing * steps.astype(self.start.dtype)
        return self.start + self.spacing * steps

    def cells(self, column: Any) -> tuple[Any, ...]:
        """The numbers of columns along each axis."""
        return (column % self.shape[0], column // self.shape[0]) if self.is_areal else (column,)

    def number(self, cells: Sequence[Any]) -> Any:
        """The inverse of `cells`."""
        return cells[0] + self.shape[0] * cells[1] if self.is_areal else cells[0]

    def position(self, column: Any) -> Any:
        """Where these columns lie, m."""
        return self.start + self.spacing * join(*(k * np.float32(1) for k in self.cells(column)))

    def places(self, x: Any) -> list[Any]:
        """The fractional `cells` of positions, which stop at the edges."""
        steps = zip(parts(x - self.start), self.shape, strict=True)
        return [_library(v).clip(v / self.spacing, 0, count - 1) for v, count in steps]

    def nearest(self, x: Any) -> Any:
        """The nearest column to each position."""
        return self.number([_library(v).rint(v).astype(np.int32) for v in self.places(x)])

    def corners(self, x: Any) -> list[tuple[tuple[Any, ...], Any]]:
        """The `cells` of the 2 or 4 columns around each position, and their linear weights."""
        axes = []
        for place, count in zip(self.places(x), self.shape, strict=True):
            first = _library(place).minimum(_library(place).floor(place), count - 2)
            cell, share = first.astype(np.int32), place - first
            axes.append([(cell, 1 - share), (cell + 1, share)])
        return [
            (tuple(cell for cell, _ in corner), math.prod(share for _, share in corner))
            for corner in product(*axes)
        ]

    def interpolate(self, values: Inexact[Any, "*curve column"], x: Any) -> Any:
        """The values at any positions: linear between the columns, and level beyond them."""
        return sum(share * values[..., self.number(cells)] for cells, share in self.corners(x))

    def sample(self, values: Inexact[np.ndarray, "column row"], x: Any, row: Any) -> np.ndarray:
        """Likewise at positions and fractional rows, which broadcast together; on the host."""
        at = np.broadcast_arrays(*self.places(x)[::-1], row)
        return ndimage.map_coordinates(self.unfolded(values), at, order=1, mode="nearest")

    def unfolded(self, values: Any, axis: int = 0) -> Any:
        """The values with their axis of columns as one of y, if there is any, and one of x."""
        axis %= values.ndim
        return values.reshape(*values.shape[:axis], *self.shape[::-1], *values.shape[axis + 1 :])

    def filtered(
        self, function: Callable, values: np.ndarray, *sizes: float, axis: int = 0, **options: Any
    ) -> np.ndarray:
        """The values after a filter of `scipy.ndimage`, whose columns lie on `axis`.

        The first of the `sizes` holds along x and y, and any others on the axes that follow.
        """
        widths, axis = (*len(self.shape) * sizes[:1], *sizes[1:]), axis % values.ndim
        axes = tuple(range(axis, axis + len(widths)))
        smooth = function(self.unfolded(values, axis), widths, axes=axes, **options)
        return smooth.reshape(values.shape)

    def every(self, stride: int) -> "Lattice":
        """The columns that lie `stride` apart along each axis, from the first."""
        shape = tuple(-(-count // stride) for count in self.shape)
        return Lattice(self.start, stride * self.spacing, shape)

    def is_every(self, stride: int) -> Bool[np.ndarray, " column"]:
        """Which columns those are."""
        return np.all([k % stride == 0 for k in self.cells(np.arange(self.count))], axis=0)

    def between(self, low: complex, high: complex) -> "Lattice":
        """The columns between two ends or corners, and at least two along each axis."""
        first = [np.ceil(v) for v in self.places(np.asarray(low))]
        first = [min(int(v), count - 2) for v, count in zip(first, self.shape, strict=True)]
        last = zip(self.places(np.asarray(high)), first, strict=True)
        shape = tuple(max(int(v) - k + 1, 2) for v, k in last)
        return Lattice(self.start + self.spacing * join(*first), self.spacing, shape)

    def spread(
        self, values: Shaped[np.ndarray, " column"], known: Bool[np.ndarray, " column"]
    ) -> Shaped[np.ndarray, " column"]:
        """Each column with the value of the nearest one that is `known`."""
        nearest = ndimage.distance_transform_edt(
            ~self.unfolded(known), return_distances=False, return_indices=True
        )
        return self.unfolded(values)[tuple(nearest)].ravel()


def _library(values: Any) -> Any:
    return jnp if isinstance(values, jax.Array) else np
