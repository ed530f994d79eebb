"""The rounds on a field: where they start, and what each does.

Depth points are admitted from the top down, so that each meets a model that is nearly right above
it, and slow multiples cannot settle in.
"""

import time
from dataclasses import dataclass, replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvel.analysis.focusing.losses import Alignment
from jaxvel.analysis.image.boundaries import continuity, misplacement, sea_floor
from jaxvel.analysis.image.imager import Imager
from jaxvel.analysis.image.picked import held_to_picks, matches, with_picks
from jaxvel.analysis.image.reflectivity import steps
from jaxvel.analysis.image.revision import revised
from jaxvel.analysis.image.view import FEWEST_POINTS, ImageView, gather_rms
from jaxvel.appraisal.result import Checkpoint, FieldProgress, Round
from jaxvel.chain.fit.field import LEAST_MOVEOUT, FieldFit
from jaxvel.chain.fit.held_out import EVIDENT, idle_boundaries
from jaxvel.chain.fit.knowledge import Priors, TopLayer
from jaxvel.chain.setup import Setup
from jaxvel.model import MacroModel
from jaxvel.model.layers import interval_sizes
from jaxvel.model.nodes import (
    field_of,
    level_of,
    with_boundary,
    with_layer_count,
    without_boundary,
)
from jaxvel.redatuming.offsets.precision import single
from jaxvel.solvers.base import AbstractSolver

APPROACH = 6  # rounds over which depth points are admitted
_PRUNED = APPROACH + 2  # rounds after which idle boundaries are dropped; sooner if it has settled
FEWEST_ROUNDS = _PRUNED + 2  # counting any that were left out
# Each round picks afresh, so its step holds new noise. Once the model has settled, late rounds
# take only a share of their steps, which averages that noise out.
_LATE_SHARE = 0.5
_CONTINUOUS = 0.6  # share of the line along which a boundary of the start has its reflection
_NEAR, _NEARLY_ALL = 0.05, 0.97  # periods of moveout, and the share of the events that have less
_LARGE, _GROWING = (
    0.15,
    0.015,
)  # a step in log velocity, and its growth in a round that is not the last
_PATIENCE = FEWEST_ROUNDS + 5  # rounds after which such growth is only the noise of thin layers
_LEAST_PART = 0.15  # share of the survey over which that growth is averaged, at least
_SETTLED = 0.35  # a step's moveout over that which is left


@dataclass(frozen=True)
class FieldRounds:
    """What all rounds on a field share.

    Attributes:
        imager: The records, sorted for imaging.
        setup: The same for the whole chain.
        priors: The wells.
        surface: The first arrival's velocity, m/s, if it has travelled along the surface.
        fixed_boundaries: Whether the user has named or counted the boundaries.
        sharp: Whether boundaries are sought in the image.
    """

    imager: Imager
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
        lit: tuple[complex, complex],
        is_result: bool,
    ) -> tuple[MacroModel, FieldProgress]:
        """A model with the view's boundaries, less those that follow no clear reflection.

        If there is `water` of that speed and no boundary is its floor, the floor is sought. A
        model that `is_result` of earlier rounds keeps the boundaries that have a step.
        """
        clear = continuity(view.model, view)
        clear[0] += has_floor
        clear += is_result * (np.abs(steps(model, view.grid.x)).max(axis=1) > EVIDENT)
        if water is not None and not has_floor and not self.fixed_boundaries:
            floor = self._sea_floor(model, water, lit)
            if floor is not None:
                model, clear, has_floor = with_boundary(model, floor), np.r_[2, clear], True
        for k in reversed(range(0 if self.fixed_boundaries else model.layers)):
            if clear[k] < min(_CONTINUOUS, clear.max()):
                model = without_boundary(model, k)
        if picks := self.priors.depth_picks:
            model = with_picks(model, picks, self.imager.grid.wavelength)
        return model, FieldProgress(water if has_floor else None, 0, False)

    def _sea_floor(self, model: MacroModel, water: float, lit: tuple) -> np.ndarray | None:
        """The first reflection of an image at water speed, at its vertical time in the model."""
        field, level = field_of(model), level_of(model)
        flooded = replace(field, values=jnp.full_like(field.values, np.log(water) - level))
        knots = np.asarray(model.knots.x)
        floor = sea_floor(self.imager.observe(replace(model, field=flooded)), knots, lit)
        if floor is None:
            return None
        floor *= np.divide(*interval_sizes(model, knots))[0] / water
        return (
            floor if np.median(model.depth[0] - floor) > self.imager.grid.wavelength / 2 else None
        )

    def fit(self, view: ImageView, progress: FieldProgress, **changes: object) -> FieldFit:
        """The fit of a view; `changes` are the options of `FieldFit.of`."""
        top = TopLayer(progress.water, self.surface, view.has_multiples)
        return FieldFit.of(view, top, self.priors, **changes)  # type: ignore[arg-type]

    def _revised(
        self, view: ImageView, progress: FieldProgress, phase_blind: bool
    ) -> tuple[MacroModel, ImageView]:
        """The view's model with the boundaries of this round, and a view of its velocities."""
        model, picks, has_floor = view.model, self.priors.depth_picks, progress.water is not None
        if progress.rounds <= APPROACH and self.sharp:
            window = self._front(progress.rounds - 1), self._front(progress.rounds)
            observe = partial(self.imager.observe, phase_blind=phase_blind)
            options = {"has_floor": has_floor, "may_add": not self.fixed_boundaries}
            return revised(self.imager, observe, view, window, picks, **options)
        if progress.rounds == _PRUNED and not self.fixed_boundaries:
            kept = {*range(has_floor), *(k for k, _ in matches(model, picks))}
            idle = idle_boundaries(self.fit(view, progress), view, kept)
            for k in reversed(idle[: model.layers - 1]):  # a model has at least one
                model = without_boundary(model, k)
        return model, view

    def _front(self, rounds: int) -> float:
        """The two-way time down to which depth points take part, after so many rounds, s."""
        share = (rounds + 2) / (APPROACH + 1) if rounds < APPROACH else np.inf
        return self.imager.grid.duration * share * (rounds >= 0)

    def round(
        self,
        first: AbstractSolver,
        last: AbstractSolver,
        state: Checkpoint,
        view: ImageView,
        began: float,
    ) -> Checkpoint:
        """From the `view` of the state's model: revise the boundaries, plan, and update.

        The `first` solver makes the approach and the `last` one the other rounds. The imaging
        `began` at that `perf_counter`.
        """
        progress, picks = state.refinement, self.priors.depth_picks
        assert progress is not None
        final = progress.rounds - APPROACH
        model, view = self._revised(view, progress, last.phase_blind)
        shift = misplacement(model, view) * (progress.rounds > 0)
        # The image reaches the picked depths only when the rock above is right.
        shift = held_to_picks(model, picks, shift, view.grid.wavelength, exactly=final < 0)
        latest = max(self._front(progress.rounds), np.sort(view.time)[FEWEST_POINTS - 1])
        share = _LATE_SHARE if progress.rounds >= _PRUNED and state.settled else 1.0
        fit = self.fit(view, progress, model=model, shift=shift, latest=latest, share=share)
        solver = (first._field_solver() if final < 0 else None) or last._field_solver()
        assert solver is not None
        update = solver._update_field(fit, view, self.setup)
        effect, left, change = map(float, jax.device_get(_effect(fit, update.model)))

        new = with_layer_count(update.model, model.layers)
        is_growing = progress.rounds < _PATIENCE and _growth(model, new, view) >= _GROWING * share
        settled = effect < _SETTLED * left and not is_growing
        is_last = settled and progress.rounds + 1 >= FEWEST_ROUNDS
        is_last |= final + 1 >= last.max_rounds
        thickness, one_way = interval_sizes(update.model, self.imager.grid.probes())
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
        done = progress.rounds + 1
        if progress.rounds > 0 and model.layers == state.model.layers and _is_near(view):
            done = max(done, APPROACH)
        if final >= 0 and settled:
            done = max(done, _PRUNED)
        progress = replace(progress, rounds=done, finished=is_last)
        new = replace(new, thomsen=None) if model.thomsen is None else new
        history = (*state.history, entry)
        return replace(state, model=new, settled=settled, history=history, refinement=progress)


def _growth(old: MacroModel, new: MacroModel, view: ImageView) -> float:
    """By how much a round has raised the large steps at any one boundary, in log velocity.

    A body's velocity creeps up over many rounds, since few gathers feel it.
    """
    before, after = (np.abs(steps(model, view.spanned.x)) for model in (old, new))
    is_large = np.minimum(before, after) > _LARGE
    count = np.maximum(is_large.sum(axis=1), _LEAST_PART * before.shape[1])
    return float((((after - before) * is_large).sum(axis=1) / count).max())


def _is_near(view: ImageView) -> bool:
    """Whether the events at all times are so flat that the rest of the approach can be left out."""
    energy = view.strength**2 * view.picks.coherence
    return bool(energy @ (view.moveout < _NEAR) > _NEARLY_ALL * energy.sum())


@single
@eqx.filter_jit
def _effect(fit: FieldFit, model: MacroModel) -> tuple[Array, Array, Array]:
    """The typical moveout of an update, and that which it leaves, periods; and its rms change."""
    delays, weight = fit.delays(model), fit.delays.weight
    lit = jnp.sqrt(fit.illumination(weight))[fit.unknowns.index] + 1e-30
    change = field_of(model).values - field_of(fit.unknowns.start).values
    effect, left = (fit.typical(gather_rms(v, weight)) for v in (delays, fit.lag - delays))
    return effect - LEAST_MOVEOUT, left, jnp.sqrt(jnp.average(change**2, weights=lit))
