"""The rounds on a field: when a line needs them, where they start, and what each does.

Depth points are admitted from the top down, so that each meets a model that is nearly right above
it, and slow multiples cannot settle in.
"""

import time
from dataclasses import dataclass, replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvel.analysis.focusing.losses import Alignment
from jaxvel.analysis.image.boundaries import continuity, misplacement, sea_floor
from jaxvel.analysis.image.candidates import candidates
from jaxvel.analysis.image.picked import fixed_velocities, matches, with_picks
from jaxvel.analysis.image.reflectivity import LOUD, steps
from jaxvel.analysis.image.scan import best_flood
from jaxvel.analysis.image.view import FEWEST_POINTS, FLAT, ImageView, Line, gather_rms
from jaxvel.appraisal.result import Checkpoint, FieldProgress, Round
from jaxvel.chain.fit.field import FieldFit
from jaxvel.chain.fit.held_out import idle_boundaries
from jaxvel.chain.fit.knowledge import Priors, TopLayer
from jaxvel.chain.setup import Setup
from jaxvel.model import MacroModel
from jaxvel.model.layers import interval_sizes
from jaxvel.model.nodes import (
    boundaries_at,
    field_of,
    velocities_at,
    with_boundary,
    with_layer_count,
    without_boundary,
)
from jaxvel.redatuming.offsets.precision import single
from jaxvel.solvers.base import AbstractSolver

APPROACH = 6  # rounds over which depth points are admitted
_REVISED = 0  # the last round after those in which boundaries are added
_PRUNED = 2  # the round after those in which idle boundaries are dropped
FEWEST_ROUNDS = APPROACH + _PRUNED + 3  # of a model that settles at once
_EVIDENT = 0.06  # step in log velocity that keeps a boundary, if its reflection has that sign
_MOST = 11  # boundaries
_FLOODS = 3  # in one round, at most: the top of a body, its base, and one more
_CONTINUOUS = 0.6  # share of the line along which a boundary of the start has its reflection
_BENEATH = 10.0  # periods below a boundary in which events show whether its velocity is near
_FOCUSED = 0.4  # flat events there for each column of depth points, with which it needs no scan
_SETTLED = 0.35  # a step's moveout over that which is left


@dataclass(frozen=True)
class FieldRounds:
    """What all rounds on a line's field share.

    Attributes:
        line: The records, sorted for imaging.
        setup: The same for the whole chain.
        priors: The wells.
        surface: The first arrival's velocity, m/s, if it has travelled along the surface.
        fixed_boundaries: Whether the user has named or counted the boundaries.
        sharp: Whether boundaries are sought in the image.
    """

    line: Line
    setup: Setup
    priors: Priors
    surface: float | None
    fixed_boundaries: bool
    sharp: bool = True

    def begin(
        self,
        view: ImageView,
        model: MacroModel,
        water: float | None,
        has_floor: bool,
        lit: tuple[float, float],
    ) -> tuple[MacroModel, FieldProgress]:
        """A model with the view's boundaries, less those that follow no clear reflection.

        If there is `water` of that speed and no boundary is its floor, the floor is sought.
        """
        clear = continuity(view.model, view)
        clear[0] += has_floor
        if water is not None and not has_floor and not self.fixed_boundaries:
            floor = self._sea_floor(model, water, lit)
            if floor is not None:
                model, clear, has_floor = with_boundary(model, floor), np.r_[2, clear], True
        for k in reversed(range(0 if self.fixed_boundaries else model.layers)):
            if clear[k] < min(_CONTINUOUS, clear.max()):
                model = without_boundary(model, k)
        if picks := self.priors.depth_picks:
            model = with_picks(model, picks, self.line.grid.wavelength)
        return model, FieldProgress(water if has_floor else None, 0, False)

    def _sea_floor(self, model: MacroModel, water: float, lit: tuple) -> np.ndarray | None:
        """The first reflection of an image at water speed, at its vertical time in the model."""
        field, level = field_of(model), float(model.log_velocity[0, 0])
        flooded = replace(field, values=jnp.full_like(field.values, np.log(water) - level))
        knots = np.asarray(model.knots.x)
        floor = sea_floor(self.line.observe(replace(model, field=flooded)), knots, lit)
        if floor is None:
            return None
        floor *= np.divide(*interval_sizes(model, knots))[0] / water
        return floor if np.median(model.depth[0] - floor) > self.line.grid.wavelength / 2 else None

    def fit(self, view: ImageView, progress: FieldProgress, **changes: object) -> FieldFit:
        """The fit of a view; `changes` are the options of `FieldFit.of`."""
        top = TopLayer(progress.water, self.surface)
        return FieldFit.of(view, top, self.priors, **changes)  # type: ignore[arg-type]

    def _revised(
        self,
        model: MacroModel,
        view: ImageView,
        progress: FieldProgress,
        since: float,
        until: float,
    ) -> tuple[MacroModel, ImageView]:
        """Add the image's loud reflections down to the time `until`, and scan below boundaries.

        Those are scanned that are new or lie after `since`, unless flat events show that the rock
        beneath has about the right velocity. After a flood the records are imaged again.
        """
        x, scanned = np.linspace(*self.line.grid.covered, 32), []
        known = _times(model, x)
        known = known[np.median(known, axis=1) < since]
        for _ in range(_FLOODS):
            for depth in (
                () if self.fixed_boundaries else candidates(view, model, _MOST - model.layers)
            ):
                if np.percentile(_times(replace(model, depth=depth[None]), x, model), 25) < until:
                    floor = model.depth[0] if progress.water is not None else 0
                    model = with_boundary(model, np.maximum(depth, floor))
            for k, time in enumerate(_times(model, x)):
                old = np.abs(np.vstack([known, *scanned]) - time).min(axis=0, initial=np.inf)
                if np.mean(old > self.line.grid.period) < 0.1 or np.median(time) > until:
                    continue
                scanned.append(time)
                is_fixed = np.isfinite(fixed_velocities(model, self.priors.depth_picks)[k + 1])
                if is_fixed.any() or _is_focused(view, model, k):
                    continue
                new = best_flood(self.line, view, model, k)
                import os

                if os.environ.get("V"):
                    print(
                        "   scan",
                        k,
                        np.median(time).round(2),
                        new
                        and np.exp(
                            new.field.values[k + 1, ::6, 30] + new.log_velocity[0, 0]
                        ).round(),
                    )
                if new is not None:
                    model, view = new, self.line.observe(new)
                    break
            else:
                break
        return model, view

    def _pruned(self, model: MacroModel, view: ImageView, progress: FieldProgress) -> MacroModel:
        """The model without the boundaries for which held-out gathers are no better.

        A sea floor stays, and so do picked boundaries and the last one, which no gather may test.
        """
        kept = {k for k, _ in matches(model, self.priors.depth_picks)}
        suspects = [k for k in range(progress.water is not None, model.layers - 1) if k not in kept]
        x = field_of(model).axes[0]
        agreed = (
            steps(model, x) * np.sign(view.along(model)) * (np.abs(view.along(model)) > LOUD / 2)
        )
        lit = (x >= view.points.x.min()) & (x <= view.points.x.max())
        suspects = [k for k in suspects if np.percentile(agreed[k, lit], 85) < _EVIDENT]
        for k in reversed(idle_boundaries(self.fit(view, progress), view, suspects)):
            model = without_boundary(model, k)
        return model

    def round(
        self,
        first: AbstractSolver,
        last: AbstractSolver,
        state: Checkpoint,
        view: ImageView,
        began: float = 0.0,
    ) -> Checkpoint:
        """From the `view` of the state's model: revise the boundaries, plan, and update.

        The `first` solver makes the approach and the `last` one the other rounds. A closing round
        follows the one in which the model settles. The imaging `began` at that `perf_counter`.
        """
        model, progress = state.model, state.refinement
        assert progress is not None
        final, picks = progress.rounds - APPROACH, self.priors.depth_picks
        front = self.line.grid.duration * (progress.rounds + np.array([1, 2])) / (APPROACH + 1)
        if final <= _REVISED and self.sharp:
            reached = front * [progress.rounds > 0, 1] if final < 0 else (np.inf, np.inf)
            model, view = self._revised(model, view, progress, *reached)
        elif final == _PRUNED and not self.fixed_boundaries:
            model = self._pruned(model, view, progress)
        shift = misplacement(model, view) * (progress.rounds > 0)
        if final < 0:  # the image reaches the picked depths only when the rock above is right
            for each, (k, _) in zip(picks, matches(model, picks), strict=True):
                miss = each.depth - boundaries_at(model, np.array(each.x))[k]
                shift[k] = np.interp(np.asarray(model.knots.x), each.x, miss)
        latest = max(front[1], np.sort(view.time)[FEWEST_POINTS - 1]) if final < 0 else np.inf
        fit = self.fit(view, progress, model=model, shift=shift, latest=latest)
        closing = final + 1 >= last.max_rounds or (state.settled and final > _PRUNED + 1)
        solver = first._field_solver(closing) if final < 0 else None
        solver = solver or last._field_solver(closing)
        assert solver is not None
        update = solver._update_field(fit, view, self.setup)
        effect, left, change = map(float, jax.device_get(_effect(fit, update.model)))

        new = with_layer_count(update.model, model.layers)
        settled = effect < _SETTLED * left and model.layers == state.model.layers
        settled |= closing and state.settled
        thickness, one_way = interval_sizes(update.model, np.linspace(*self.line.grid.covered, 16))
        entry = Round(
            state.stages + (final >= 0),
            solver.name,
            1,
            model.layers,
            view.loss(Alignment()),
            0.0,
            change,
            tuple((thickness.mean(axis=1) / one_way.mean(axis=1))[: model.layers].tolist()),
            view.boundaries_worth + update.passes,
            time.perf_counter() - began,
        )
        progress = replace(progress, rounds=progress.rounds + 1, finished=closing)
        new = replace(new, thomsen=None) if model.thomsen is None else new
        history = (*state.history, entry)
        return replace(state, model=new, settled=settled, history=history, refinement=progress)


def _times(model: MacroModel, x: np.ndarray, rock: MacroModel | None = None) -> np.ndarray:
    """The two-way vertical time of each boundary, in the velocities of the `rock`, s."""
    z = np.linspace(0, field_of(model).axes[1][-1], 4 * len(field_of(model).axes[1]))
    table = 2 * z[1] * np.cumsum(1 / velocities_at(rock or model, x, z), axis=1)
    pairs = zip(boundaries_at(model, x).T, table, strict=True)
    return np.array([np.interp(depths, z, times) for depths, times in pairs]).T


def _is_focused(view: ImageView, model: MacroModel, k: int) -> bool:
    """Whether flat events lie in the layer below a boundary, or at its base."""
    below = np.vstack([view.below(model), np.full(len(view.time), -np.inf)])
    inside = (below[k] > 1.5) & (below[k] < _BENEATH) & (below[k + 1] < 1)
    energy = view.strength**2 * inside * view.picks.coherence
    flat = energy @ (view.moveout < FLAT)
    x = np.unique(view.points.x)
    depths = np.vstack([boundaries_at(model, x), np.inf + x])
    columns = (depths[k + 1] - depths[k] > view.grid.wavelength).sum()
    return bool(flat >= max(_FOCUSED * columns, energy.sum() / 2)) or columns < 3


@single
@eqx.filter_jit
def _effect(fit: FieldFit, model: MacroModel) -> tuple[Array, Array, Array]:
    """The typical moveout of an update, and that which it leaves, periods; and its rms change."""
    delays, weight = fit.delays(model), fit.delays.weight
    lit = jnp.sqrt(fit.illumination(weight))[fit.unknowns.index] + 1e-30
    change = field_of(model).values - field_of(fit.unknowns.start).values
    effect, left = (fit.typical(gather_rms(v, weight)) for v in (delays, fit.lag - delays))
    return effect, left, jnp.sqrt(jnp.average(change**2, weights=lit))
