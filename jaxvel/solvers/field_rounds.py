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
from jaxvel.analysis.image.boundaries import continuity, misplacement, revised, sea_floor
from jaxvel.analysis.image.view import FEWEST_POINTS, ImageView, Line, gather_rms
from jaxvel.appraisal.result import Checkpoint, FieldProgress, Round
from jaxvel.chain.fit.field import FieldFit
from jaxvel.chain.fit.knowledge import Priors, TopLayer
from jaxvel.chain.setup import Setup
from jaxvel.model import MacroModel
from jaxvel.model.layers import interval_sizes
from jaxvel.model.nodes import field_of, with_boundary, with_layer_count, without_boundary
from jaxvel.redatuming.offsets.precision import single
from jaxvel.solvers.base import AbstractSolver

APPROACH = 6  # rounds over which depth points are admitted
_REVISED = 1, 4  # later rounds that begin by revising the boundaries
FEWEST_ROUNDS = APPROACH + _REVISED[-1] + 2  # of a model that settles at once
_CONTINUOUS = 0.6  # share of the line along which a boundary of the start has its reflection
_BASE = 0.4  # the same just below such a boundary; the base of a body spans only part of the line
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
    """

    line: Line
    setup: Setup
    priors: Priors
    surface: float | None
    fixed_boundaries: bool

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
        is_base = (clear[1:] >= _BASE) & (clear[:-1] >= _CONTINUOUS)
        clear[1:] = np.where(is_base, np.maximum(clear[1:], _CONTINUOUS), clear[1:])
        if water is not None and not has_floor and not self.fixed_boundaries:
            floor = self._sea_floor(model, water, lit)
            if floor is not None:
                model, clear, has_floor = with_boundary(model, floor), np.r_[2, clear], True
        for k in reversed(range(0 if self.fixed_boundaries else model.layers)):
            if clear[k] < min(_CONTINUOUS, clear.max()):
                model = without_boundary(model, k)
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
        final = progress.rounds - APPROACH
        shift = misplacement(model, view) * (progress.rounds > 0)
        if final in _REVISED and not self.fixed_boundaries:
            moved = replace(model, depth=(model.depth + shift).astype(np.float32))
            model, shift = revised(moved, view, progress.water is not None), 0.0
        latest = self.line.grid.duration * (progress.rounds + 2) / (APPROACH + 1)
        latest = max(latest, np.sort(view.time)[FEWEST_POINTS - 1]) if final < 0 else np.inf
        fit = self.fit(view, progress, model=model, shift=shift, latest=latest)
        closing = final + 1 >= last.max_rounds or (state.settled and final > _REVISED[-1])
        solver = first._field_solver(closing) if final < 0 else None
        solver = solver or last._field_solver(closing)
        assert solver is not None
        update = solver._update_field(fit, view, self.setup)
        effect, left, change = map(float, jax.device_get(_effect(fit, update.model)))

        new = with_layer_count(update.model, model.layers)
        settled = effect < _SETTLED * left and model.layers == state.model.layers
        settled |= closing and state.settled
        thickness, one_way = interval_sizes(new, np.linspace(*self.line.grid.covered, 16))
        entry = Round(
            state.stages + (final >= 0),
            solver.name,
            1,
            model.layers,
            view.loss(Alignment()),
            0.0,
            change,
            tuple((thickness.mean(axis=1) / one_way.mean(axis=1)).tolist()),
            view.boundaries_worth + update.passes,
            time.perf_counter() - began,
        )
        progress = replace(progress, rounds=progress.rounds + 1, finished=closing)
        new = replace(new, thomsen=None) if model.thomsen is None else new
        history = (*state.history, entry)
        return replace(state, model=new, settled=settled, history=history, refinement=progress)


@single
@eqx.filter_jit
def _effect(fit: FieldFit, model: MacroModel) -> tuple[Array, Array, Array]:
    """The typical moveout of an update, and that which it leaves, periods; and its rms change."""
    delays, weight = fit.delays(model), fit.delays.weight
    lit = jnp.sqrt(fit.illumination(weight))[fit.unknowns.index] + 1e-30
    change = field_of(model).values - field_of(fit.unknowns.start).values
    effect, left = (fit.typical(gather_rms(v, weight)) for v in (delays, fit.lag - delays))
    return effect, left, jnp.sqrt(jnp.average(change**2, weights=lit))
