"""What is known about the model besides the records."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxvel.errors import InputError
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import corners, parts, position
from jaxvel.model.priors import ANY, DepthPicks, LayerPrior, WellTie
from jaxvel.model.wells import WellTimes, interval_times
from jaxvel.survey import Frame


class TopLayer(NamedTuple):
    """What the first arrival and the processing say of the top of the ground.

    Attributes:
        water: The velocity of a top layer of water, m/s, or None.
        surface: The velocity at the surface, m/s, if the first arrival has travelled along it.
        has_multiples: Whether the records had surface multiples, of which some will be left.
    """

    water: float | None
    surface: float | None
    has_multiples: bool = False


class Priors(eqx.Module):
    """All priors of a problem, by layer and in local coordinates."""

    velocity: Float[np.ndarray, "layer 2"]
    depth: Float[np.ndarray, "layer 2"]
    gradient: Float[np.ndarray, "layer 2"]
    gradient_mean: Float[np.ndarray, " layer"]
    gradient_std: Float[np.ndarray, " layer"]
    wells: tuple[WellTie, ...]
    well_positions: tuple[complex, ...]
    logs: tuple[tuple[WellTimes, complex], ...] = ()
    depth_picks: tuple[DepthPicks, ...] = eqx.field(static=True, default=())

    @classmethod
    def collect(
        cls,
        items: Sequence[LayerPrior | WellTie | WellTimes],
        start: MacroModel,
        frame: Frame,
        period: float,
    ) -> "Priors":
        """Check the priors against the model that they describe, and sort them by layer."""
        bounds = np.tile(ANY, (3, start.layers, 1))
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

    def deepest_layer(self, model: MacroModel) -> int:
        """The deepest layer, from 0, that a well reaches; -1 if there is no well."""
        ends = [position(np.array([x]), log.depths[-1]) for log, x in self.logs]
        logged = [int(model.layer_at(jnp.asarray(end))[0]) for end in ends]
        return max([well.layer - 1 for well in self.wells] + logged, default=-1)

    def misfit(self, model: MacroModel) -> Float[np.ndarray, " observation"]:
        """The model's distance from each gradient prior and each well, in standard deviations."""
        free = np.flatnonzero(self.free_gradient)
        gradients = np.asarray(model.gradient)[free] - self.gradient_mean[free]
        wells: ArrayLike | list = (
            eqx.filter_jit(Priors.well_misfit)(self, model) if self.wells or self.logs else []
        )
        return np.concatenate([gradients / self.gradient_std[free], np.asarray(wells, float)])

    def well_misfit(self, model: MacroModel) -> Float[Array, " observation"]:
        """That from the wells alone, as a pure function of the model."""
        misfits = [jnp.zeros(0, model.depth.dtype)]
        for well, place in zip(self.wells, self.well_positions, strict=True):
            x, k = jnp.asarray([place], model.knots.start.dtype), well.layer
            depth, time = (
                jnp.pad(v.ravel(), (1, 0))
                for v in (model.depths(x), model.vertical_integrals(x)[0])
            )
            velocity = 2 * (depth[k] - depth[k - 1]) / (time[k] - time[k - 1] + 1e-6 * time[-1])
            for value, measured in ((depth[k], well.depth), (velocity, well.velocity)):
                if measured is not None:
                    misfits.append((value[None] / measured - 1) / well.relative_std)
        for log, place in self.logs:
            times = interval_times(model, place, np.array(log.depths))
            misfits.append((times / np.diff(log.times).astype(times.dtype) - 1) / log.relative_std)
        return jnp.concatenate(misfits)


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
