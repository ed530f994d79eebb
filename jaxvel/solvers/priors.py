"""What is known about the model besides the records."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxvel.errors import InputError
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import corners, parts
from jaxvel.model.wells import WellTimes, interval_times
from jaxvel.survey import Frame

_ANY = (-np.inf, np.inf)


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
    velocity: tuple[float, float] = _ANY
    depth: tuple[float, float] = _ANY
    gradient: tuple[float, float] = _ANY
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
    """

    x: float
    layer: int
    depth: float | None = None
    velocity: float | None = None
    relative_std: float = 0.002
    y: float | None = None

    def __post_init__(self) -> None:
        values = [v for v in (self.depth, self.velocity) if v is not None]
        if not values or not all(0 < v < np.inf for v in (*values, self.relative_std)):
            raise InputError(
                f"the well tie at x = {self.x:g} m has no usable value; give a positive depth or "
                "velocity, and a positive relative_std"
            )


@dataclass(frozen=True)
class Priors:
    """All priors of a problem, by layer and in local coordinates."""

    velocity: Float[np.ndarray, "layer 2"]
    depth: Float[np.ndarray, "layer 2"]
    gradient: Float[np.ndarray, "layer 2"]
    gradient_mean: Float[np.ndarray, " layer"]
    gradient_std: Float[np.ndarray, " layer"]
    wells: tuple[WellTie, ...]
    well_positions: tuple[complex, ...]
    logs: tuple[tuple[WellTimes, complex], ...] = ()

    @classmethod
    def collect(
        cls,
        items: Sequence[LayerPrior | WellTie | WellTimes],
        start: MacroModel,
        frame: Frame,
        period: float,
    ) -> "Priors":
        """Check the priors against the model that they describe, and sort them by layer."""
        bounds = np.tile(_ANY, (3, start.layers, 1))
        std = np.zeros(start.layers)
        for item in items:
            if isinstance(item, WellTimes):
                continue
            if not 1 <= item.layer <= start.layers:
                raise InputError(
                    f"a prior names layer {item.layer}, but the model has layers 1 to "
                    f"{start.layers}; correct the number, or set --layers"
                )
            if isinstance(item, LayerPrior):
                k, new = item.layer - 1, np.array([item.velocity, item.depth, item.gradient])
                bounds[:, k] = np.where(np.isfinite(new), new, bounds[:, k])
                std[k] = item.gradient_std or std[k]
        wells = tuple(item for item in items if isinstance(item, WellTie))
        positions = tuple(_local_position(well, start, frame) for well in wells)
        gradient = np.asarray(start.gradient)[:-1]
        placed = [(v, _local_position(v, start, frame)) for v in items if isinstance(v, WellTimes)]
        logs = tuple((log.blocked(period), x) for log, x in placed if not log.held_out)
        return cls(bounds[0], bounds[1], bounds[2], gradient, std, wells, positions, logs)

    @property
    def fixed_velocity(self) -> np.ndarray:
        """Which layers' velocities are fixed."""
        return self.velocity[:, 0] == self.velocity[:, 1]

    @property
    def free_gradient(self) -> np.ndarray:
        """Which layers' gradients are estimated."""
        return (self.gradient_std > 0) & (self.gradient[:, 0] < self.gradient[:, 1])

    @property
    def has_observations(self) -> bool:
        """Whether `misfit` has any entry."""
        return bool(self.wells or self.logs) or bool(self.free_gradient.any())

    def misfit(self, model: MacroModel) -> Float[np.ndarray, " observation"]:
        """The model's distance from each well tie and gradient prior, in standard deviations."""
        free = np.flatnonzero(self.free_gradient)
        misfits = [
            (np.asarray(model.gradient)[free] - self.gradient_mean[free]) / self.gradient_std[free]
        ]
        for well, place in zip(self.wells, self.well_positions, strict=True):
            x, k = np.array([place]), well.layer
            depth, time = (
                np.pad(np.ravel(v), (1, 0)).astype(float)
                for v in (model.depths(x), model.vertical_integrals(x)[0])
            )
            velocity = 2 * (depth[k] - depth[k - 1]) / (time[k] - time[k - 1] + 1e-30)
            for value, measured in ((depth[k], well.depth), (velocity, well.velocity)):
                if measured is not None:
                    misfits.append((value[None] / measured - 1) / well.relative_std)
        for log, place in self.logs:
            times = np.asarray(interval_times(model, place, log.depths), float)
            misfits.append((times / np.diff(log.times) - 1) / log.relative_std)
        return np.concatenate(misfits)


def _local_position(well: WellTie | WellTimes, model: MacroModel, frame: Frame) -> complex:
    if (well.y is None) != (model.knots.rows == 1):
        cure = "the survey is 3-D; give y too" if well.y is None else "the survey is a line; drop y"
        raise InputError(f"the well at x = {well.x:g} m does not fit: {cure}")
    x = well.x - frame.line_origin if well.y is None else complex(frame.to_local(well.x, well.y))
    low, high = corners(np.asarray(model.knots.x)[model.knots.inner(1)])
    beyond = max(*parts(low - x), *parts(x - high))
    if beyond > 0:
        raise InputError(
            f"the well at x = {well.x:g} m lies {beyond:g} m outside the model; give its position "
            "as in layers.csv"
        )
    return x
