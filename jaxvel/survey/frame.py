"""The link between local coordinates and the map."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import ArrayLike, Float


@dataclass(frozen=True)
class Frame:
    """Where the local axes lie on the map, in metres and double precision.

    Computation uses small local coordinates, because float32 resolves only 0.5 m at map northings.

    Attributes:
        origin: Easting and northing of local x = 0.
        direction: Unit vector of the local x axis, as (east, north).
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

    def to_map(self, x: Float[ArrayLike, "*shape"]) -> Float[np.ndarray, "*shape 2"]:
        """Easting and northing of the points at local `x` on the line."""
        along = np.asarray(x, dtype=np.float64)[..., None]
        return np.asarray(self.origin) + along * np.asarray(self.direction)
