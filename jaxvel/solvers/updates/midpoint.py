"""The midpoint solvers: Dix, Hubral, Hubral after velocity replacement, and deformation."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxvel.chain.view import View
from jaxvel.cmp import Picks
from jaxvel.cmp.deformation import true_moment
from jaxvel.cmp.horizons import (
    HorizonPicks,
    along_the_line,
    pick_horizons,
    plane_layers,
    with_velocity,
)
from jaxvel.cmp.moveout import check_stretch
from jaxvel.cmp.replacement import measure_after_replacement
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import require_line
from jaxvel.model.layers import interval_sizes
from jaxvel.solvers.base import AbstractSolver, Schedule, Stage, Update
from jaxvel.solvers.problem import Problem

_DOUBT = 0.03  # of a log interval velocity from stacking velocities, against a well


class AbstractMidpointSolver(AbstractSolver):
    """Interval velocities at midpoints along a line, averaged; boundaries by map migration.

    A layer's velocity is the weighted median over the midpoints, or with `lateral_order` a robust
    polynomial. Bounds, given gradients and well ties are honoured. The problem's choice of
    `boundaries` acts only in the final stage of a solver that follows in a `Hybrid`. Scans
    of midpoint gathers are not counted in `passes`, since their cost is no fixed share of a pass.

    Attributes:
        stretch: Offsets are used until t / T − 1 reaches this.
    """

    stretch: float = eqx.field(static=True, default=0.25, kw_only=True)

    def __check_init__(self) -> None:
        check_stretch(self.stretch)

    @abstractmethod
    def squared_velocities(
        self, measured: HorizonPicks, model: MacroModel, layer: int
    ) -> tuple[Float[np.ndarray, " gather"], Bool[np.ndarray, " gather"]]:
        """The layer's squared velocity at each midpoint, 0 if impossible; and where it is known."""

    def stages(self, problem: Problem) -> Sequence[Stage]:
        require_line(problem.reflections.survey.stations, work="midpoint analysis")
        every = range(problem.start.layers)
        groups = [every] if self.schedule == "cascaded" else [range(k, k + 1) for k in every]
        return [
            Stage(solver=self, layers=g, placement="keep", rounds=self.max_rounds) for g in groups
        ]

    def update(
        self, problem: Problem, view: View, stage: Stage, free: Bool[np.ndarray, "layer mode"]
    ) -> Update:
        measured, model = (
            pick_horizons(problem.reflections, problem.horizons, stretch=self.stretch),
            view.model,
        )
        shapes = problem.modes if problem.lateral_order else None
        for layer in stage.layers:
            if free[layer, 0]:
                squared, known = self.squared_velocities(measured, model, layer)
                velocity = along_the_line(
                    measured, layer, squared, known, np.asarray(model.knots.x), shapes
                )
                model = problem.within_bounds(with_velocity(model, measured, layer, velocity))
            model = problem.map_migrated(model, range(layer, layer + 1))
        for _ in range(2 * bool(problem.priors.wells)):
            model = _tied(problem, model, np.flatnonzero(free[:, 0]))
            model = problem.map_migrated(problem.within_bounds(model), stage.layers)
        return Update(model.continued(), passes=0.0)


class DixUpdate(AbstractMidpointSolver):
    """Semblance along the horizons, then Dix's formula, which takes all layers to be level."""

    schedule: Schedule = eqx.field(static=True, default="cascaded", kw_only=True)

    @property
    def name(self) -> str:
        return "dix"

    def squared_velocities(
        self, measured: HorizonPicks, model: MacroModel, layer: int
    ) -> tuple[Float[np.ndarray, " gather"], Bool[np.ndarray, " gather"]]:
        return plane_layers(replace(measured, time_dips=0 * measured.time_dips), layer)


class HubralUpdate(AbstractMidpointSolver):
    """Semblance along the horizons, then Hubral's method, which takes boundaries to be planes."""

    schedule: Schedule = eqx.field(static=True, default="cascaded", kw_only=True)

    @property
    def name(self) -> str:
        return "hubral"

    def squared_velocities(
        self, measured: HorizonPicks, model: MacroModel, layer: int
    ) -> tuple[Float[np.ndarray, " gather"], Bool[np.ndarray, " gather"]]:
        return plane_layers(measured, layer)


class ReplacementUpdate(AbstractMidpointSolver):
    """Hubral's method after velocity replacement, which allows for curved boundaries.

    Each round replaces a layer's overburden with that layer's present velocity.
    """

    @property
    def name(self) -> str:
        return "replacement"

    def squared_velocities(
        self, measured: HorizonPicks, model: MacroModel, layer: int
    ) -> tuple[Float[np.ndarray, " gather"], Bool[np.ndarray, " gather"]]:
        if layer == 0:
            return plane_layers(measured, layer)
        event = Picks(*(v[:, layer : layer + 1] for v in vars(measured.picks).values()))
        picks, ray = measure_after_replacement(
            measured.gathers, model, layer, event, measured.time_dips[:, layer]
        )
        moment = picks.velocities[:, 0] ** 2 * picks.times[:, 0]
        squared = ray.squared_velocity(jnp.asarray(measured.times[:, layer], float), moment)
        return np.maximum(np.asarray(squared, float), 0), np.asarray(picks.found[:, 0])


class DeformationUpdate(AbstractMidpointSolver):
    """Hyperbolic deformation (González-Serrano and Claerbout), which takes layers to be level.

    Each gather is deformed with the layers above and the layer's own velocity, and the event's
    departure from a hyperbola of that velocity corrects it. Unlike Dix's formula that holds at
    wide angles too, so `stretch` limits only the first estimate.
    """

    @property
    def name(self) -> str:
        return "deformation"

    def squared_velocities(
        self, measured: HorizonPicks, model: MacroModel, layer: int
    ) -> tuple[Float[np.ndarray, " gather"], Bool[np.ndarray, " gather"]]:
        squared, known = plane_layers(replace(measured, time_dips=0 * measured.time_dips), layer)
        if not (known & (squared > 0)).any():
            return squared, known
        gathers, period = measured.gathers, measured.gathers.period
        own = np.maximum(np.diff(measured.times, prepend=0), period / 100)
        velocities = np.divide(*interval_sizes(model, np.asarray(gathers.x))).T
        velocities[:, layer] = np.sqrt(np.median(squared[known & (squared > 0)]))
        above = (velocities**2 * own)[:, :layer].sum(axis=1)
        # A dip delays each trace of a supergather as a change of its stations' depth would.
        late = measured.time_dips[:, layer, None] * np.asarray(gathers.aside) * velocities[:, :1]
        gathers = replace(gathers, buried=gathers.buried - late.astype(gathers.buried.dtype))
        for _ in range(2):
            moment, _, found = true_moment(gathers, own.cumsum(axis=1), velocities, layer)
            squared = np.maximum(moment - above, 0) / own[:, layer]
            old = velocities[:, layer]
            velocities[:, layer] = np.clip(np.sqrt(squared), 0.8 * old, 1.25 * old)
        return squared, known & found


def _tied(problem: Problem, model: MacroModel, free: np.ndarray) -> MacroModel:
    """The `free` layers' velocities scaled to the wells in them, at fixed vertical times."""
    rows, misses, number = (
        [np.eye(model.layers) / _DOUBT],
        [np.zeros(model.layers)],
        np.arange(model.layers),
    )
    for well, x in zip(problem.priors.wells, problem.priors.well_positions, strict=True):
        (thickness, time), k = (
            (v[:, 0] for v in interval_sizes(model, np.array([x]))),
            well.layer - 1,
        )
        above = thickness * (number <= k)
        ties = (
            (well.depth, above.sum(), above / above.sum()),
            (well.velocity, thickness[k] / time[k], number == k),
        )
        for measured, present, row in ties:
            if measured is not None and k in free:
                rows.append(row[None] / well.relative_std)
                misses.append(np.log([measured / present]) / well.relative_std)
    step = np.zeros(model.layers + 1)
    step[free] = np.linalg.lstsq(np.concatenate(rows)[:, free], np.concatenate(misses))[0]
    return replace(model, log_velocity=model.log_velocity + step[:, None].astype(model.depth.dtype))
