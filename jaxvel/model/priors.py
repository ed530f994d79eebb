"""Limits on a layer, ties to a well and boundaries in depth, as the user states them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxvel.errors import InputError

ANY = (-np.inf, np.inf)


@dataclass(frozen=True, kw_only=True)
class LayerPrior:
    """Limits on one layer. Equal bounds fix a value.

    Attributes:
        layer: The layer's number, from 1 as in `layers.csv`.
        velocity: Bounds on the velocity at its top, m/s.
        depth: Bounds on the depth of its base, m.
        gradient: Bounds on its vertical gradient, 1/s.
        gradient_std: If above 0, the gradient is estimated, under a normal prior of this standard
            deviation around its start value, 1/s.
    """

    layer: int
    velocity: tuple[float, float] = ANY
    depth: tuple[float, float] = ANY
    gradient: tuple[float, float] = ANY
    gradient_std: float = 0.0

    def __post_init__(self) -> None:
        for name in ("velocity", "depth", "gradient"):
            low, high = getattr(self, name)
            if not low <= high or (name != "gradient" and high <= 0):
                raise InputError(
                    f"layer {self.layer}'s {name} bounds, {low:g} to {high:g}, allow no value; "
                    "give the lower bound first, in SI units"
                )
        if not 0 <= self.gradient_std < np.inf:
            raise InputError(
                f"layer {self.layer}'s gradient_std is {self.gradient_std}; give 0 or more"
            )


@dataclass(frozen=True, kw_only=True)
class WellTie:
    """A measurement in one layer at one position: give a depth, a velocity or both.

    Attributes:
        x: Position along the line, as in `layers.csv`, m.
        layer: The layer's number, from 1.
        depth: Depth of its base, m.
        velocity: Its interval velocity, thickness over vertical time, m/s.
        relative_std: Standard deviation of the measurements, as a share of their values.
        y: The second coordinate, in 3-D, m.
        name: What messages call the well.
    """

    x: float
    layer: int
    depth: float | None = None
    velocity: float | None = None
    relative_std: float = 0.002
    y: float | None = None
    name: str = ""

    def __post_init__(self) -> None:
        values = [v for v in (self.depth, self.velocity) if v is not None]
        if not values or not all(0 < v < np.inf for v in (*values, self.relative_std)):
            raise InputError(
                f"the well tie at x = {self.x:g} m has no usable value; give a positive depth or "
                "velocity, and a positive relative_std"
            )


@dataclass(frozen=True, kw_only=True)
class DepthPicks:
    """A boundary in depth, along part of a line or all of it.

    Attributes:
        x: Increasing positions along the line, as in `layers.csv`, m.
        depth: The boundary's rough depth at each, as in `layers.csv`, m.
        velocity: If given, the velocity below the boundary is fixed at this value, m/s.
    """

    x: Sequence[float]
    depth: Sequence[float]
    velocity: float | None = None

    def __post_init__(self) -> None:
        x, depth = (np.asarray(v, float) for v in (self.x, self.depth))
        if x.ndim != 1 or x.shape != depth.shape or len(x) < 2:
            raise InputError("a boundary in depth needs two picks or more, each with x and depth")
        if not (np.isfinite(x).all() and np.isfinite(depth).all() and (np.diff(x) > 0).all()):
            raise InputError(
                "a boundary's depth picks are not finite, or two share an x; give one depth for "
                "each x, in order along the line, and pick a body's top and base as two boundaries"
            )
        if self.velocity is not None and not 0 < self.velocity < np.inf:
            raise InputError(
                f"the velocity below a picked boundary is {self.velocity}; give a positive number "
                "in m/s, or none"
            )
        object.__setattr__(self, "x", tuple(x.tolist()))
        object.__setattr__(self, "depth", tuple(depth.tolist()))
