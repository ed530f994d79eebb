"""The midpoint solvers: Dix, Hubral, Hubral after velocity replacement, and deformation."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jaxvel.cmp import CmpGathers, Picks, hubral, measure_events
from jaxvel.cmp.deformation import true_moment
from jaxvel.cmp.moveout import check_stretch
from jaxvel.cmp.replacement import measure_after_replacement
from jaxvel.cmp.sorting import full_fold_width, sort_traces
from jaxvel.errors import InputError
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import require_line
from jaxvel.model.layers import interval_sizes
from jaxvel.solvers.base import AbstractSolver, Schedule, Stage, Update
from jaxvel.solvers.problem import Problem
from jaxvel.solvers.ties import fit_ties
from jaxvel.solvers.view import View

_MIDPOINTS = 32
_WIDEST = 4  # full-fold widths in a supergather; so a long line's traces need not all be read
_DOUBT = 0.03  # of a log interval velocity from stacking velocities, against a well


@dataclass(frozen=True)
class HorizonPicks:
    """Every horizon, measured on supergathers along the line.

    Attributes:
        gathers: The supergathers.
        picks: Each horizon's hyperbola on each of them.
        times: The horizons' zero-offset times there, s.
        time_dips: Their change with midpoint, as on a level datum, s/m.
    """

    gathers: CmpGathers
    picks: Picks
    times: Float[np.ndarray, "gather layer"]
    time_dips: Float[np.ndarray, "gather layer"]

    @property
    def velocities(self) -> Float[np.ndarray, "gather layer"]:
        """The stacking velocities that give the picks' moveout at the horizons' times, m/s."""
        return np.asarray(self.picks.velocities) * np.sqrt(
            np.asarray(self.picks.times) / self.times
        )


def pick_horizons(problem: Problem, *, stretch: float) -> HorizonPicks:
    """Measure the problem's horizons on 32 supergathers that cover the lit part of the line."""
    reflections, horizons, (left, right) = problem.reflections, problem.horizons, problem.lit
    width = full_fold_width(reflections.survey)
    width = min(max(width, (right - left) / _MIDPOINTS), _WIDEST * width or np.inf)
    x = left + (right - left) * (np.arange(_MIDPOINTS) + 0.5) / _MIDPOINTS
    # Without the gain, which would move the peak of a faint event beside a strong one.
    gathers = sort_traces(reflections.survey, reflections.mute, problem.scales.period, x, width)

    fine = np.linspace(left, right, 8 * _MIDPOINTS)
    # Stacking velocities stand in for the top layer's in these small changes of datum.
    slowness = 2 / horizons.stacking_velocity[:, None]
    level = horizons.times + slowness * horizons.z
    level = np.array([np.interp(fine, horizons.x, row) for row in level])
    smooth = ndimage.gaussian_filter1d(level, 3, axis=1, mode="nearest")
    times, dips, seen = (
        np.array([np.interp(x, along, row) for row in rows])
        for along, rows in (
            (fine, level),
            (fine, np.gradient(smooth, fine, axis=1)),
            (horizons.x, horizons.seen.astype(float)),
        )
    )
    times = np.maximum(times - slowness * np.asarray(gathers.z), problem.scales.period).T
    picks = measure_events(
        gathers, times, horizons.stacking_velocity, time_dips=dips.T, stretch=stretch
    )
    picks = eqx.tree_at(lambda p: p.found, picks, picks.found & (seen.T > 0.5))
    return HorizonPicks(gathers, picks, times, dips.T)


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
        measured, model = pick_horizons(problem, stretch=self.stretch), view.model
        for layer in stage.layers:
            if free[layer, 0]:
                squared, known = self.squared_velocities(measured, model, layer)
                velocity = _along_the_line(problem, measured, layer, squared, known)
                model = problem.within_bounds(_with_velocity(model, measured, layer, velocity))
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
        return _plane_layers(replace(measured, time_dips=0 * measured.time_dips), layer)


class HubralUpdate(AbstractMidpointSolver):
    """Semblance along the horizons, then Hubral's method, which takes boundaries to be planes."""

    schedule: Schedule = eqx.field(static=True, default="cascaded", kw_only=True)

    @property
    def name(self) -> str:
        return "hubral"

    def squared_velocities(
        self, measured: HorizonPicks, model: MacroModel, layer: int
    ) -> tuple[Float[np.ndarray, " gather"], Bool[np.ndarray, " gather"]]:
        return _plane_layers(measured, layer)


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
            return _plane_layers(measured, layer)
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
        squared, known = _plane_layers(replace(measured, time_dips=0 * measured.time_dips), layer)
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


def _plane_layers(measured: HorizonPicks, layer: int) -> tuple[np.ndarray, np.ndarray]:
    layers = hubral(measured.times, measured.velocities, measured.time_dips)
    squared = np.where(layers.possible, np.asarray(layers.velocities, float) ** 2, 0)
    found = np.asarray(measured.picks.found)
    # Above a pinched-out layer, the horizon that bounds it lies at the same time.
    same = np.abs(measured.times - measured.times[:, [max(layer - 1, 0)]]) < measured.gathers.period
    return squared[:, layer], found[:, layer] & (found & same).any(axis=1)


def _along_the_line(
    problem: Problem, measured: HorizonPicks, layer: int, squared: np.ndarray, known: np.ndarray
) -> Float[np.ndarray, " knot"]:
    """The layer's rms velocity at the knots, from its squares at the midpoints."""
    own = np.diff(measured.times, prepend=0)[:, layer]
    picks = measured.picks
    weight = known * own * np.asarray(picks.semblance * picks.reach**2)[:, layer]
    weight = np.where(own > problem.scales.period, weight, 0)
    if not weight.any():
        raise InputError(
            f"layer {layer + 1} is too thin, or its reflection has too few offsets, to give a "
            "stacking velocity; lower --layers, or choose the horizons with --horizon-times"
        )
    order = np.argsort(squared)
    share = (np.cumsum(weight[order]) - weight[order] / 2) / weight.sum()
    median = np.interp(0.5, share[weight[order] > 0], squared[order][weight[order] > 0])
    if not median > 0:
        raise InputError(
            f"no real velocity in layer {layer + 1} fits the stacking velocities at "
            f"{((squared <= 0) & (weight > 0)).sum()} of {(weight > 0).sum()} midpoints; its base "
            "may be a multiple, so choose the horizons with --horizon-times, or use another solver"
        )
    knots = np.asarray(problem.start.knots.x)
    if not problem.lateral_order:
        return np.full(len(knots), np.sqrt(median))
    modes = np.array([np.interp(measured.gathers.x, knots, mode) for mode in problem.modes])
    ties = np.log(np.clip(squared / median, 0.25, 4)) / 2
    return np.sqrt(median) * np.exp(fit_ties(modes, ties, weight / weight.max()) @ problem.modes)


def _with_velocity(
    model: MacroModel, measured: HorizonPicks, layer: int, rms: Float[np.ndarray, " knot"]
) -> MacroModel:
    """The model with the top velocity that gives this rms velocity through the layer's gradient."""
    growth = float(model.gradient[layer]) * np.diff(measured.times, prepend=0)[:, layer].mean()
    top = rms * (np.sqrt(growth / np.expm1(growth)) if growth else 1)
    log_velocity = np.array(model.log_velocity)
    log_velocity[layer] = np.log(top)
    return eqx.tree_at(lambda m: m.log_velocity, model, jnp.asarray(log_velocity))
