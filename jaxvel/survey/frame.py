"""The link between local coordinates and the map."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import ArrayLike, Complex, Float, Inexact


@dataclass(frozen=True)
class Frame:
    """Where the local axes lie on the map, in metres and double precision.

    Computation uses small local coordinates, because float32 resolves only 0.5 m at map northings.

    Attributes:
        origin: Easting and northing of local x = 0.
        direction: Unit vector of the local x axis, as (east, north). Local y points 90 degrees
            anticlockwise from it.
        datum: Elevation of local z = 0. Local z points down.
    """

    origin: tuple[float, float] = (0.0, 0.0)
    direction: tuple[float, float] = (1.0, 0.0)
    datum: float = 0.0

    @property
    def along_x(self) -> bool:
        """Whether the line runs along the map's x axis."""
        return self.direction == (1.0, 0.0)

    @property
    def line_origin(self) -> float:
        """What to add to local x for the x that users see.

        That is the survey's own x for a line along x, and the distance from `origin` otherwise.
        """
        return self.origin[0] if self.along_x else 0.0

    def to_map(self, x: Inexact[ArrayLike, "*shape"]) -> Float[np.ndarray, "*shape 2"]:
        """Easting and northing of local `x` on the line, or of complex local x + iy."""
        turned = np.asarray(x, dtype=np.complex128) * complex(*self.direction)
        return np.asarray(self.origin) + np.stack([turned.real, turned.imag], axis=-1)

    def to_local(
        self, easting: Float[ArrayLike, "*#shape"], northing: Float[ArrayLike, "*#shape"]
    ) -> Complex[np.ndarray, "*shape"]:
        """Local x + iy of points on the map. For a line, y is the distance to its left."""
        point = np.asarray(easting, np.float64) + 1j * np.asarray(northing, np.float64)
        return (point - complex(*self.origin)) / complex(*self.direction)
