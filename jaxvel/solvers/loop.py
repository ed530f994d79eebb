"""The loop of rounds that all solvers share."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from jaxvel.analysis.diagnosis import diagnose
from jaxvel.analysis.horizons.retracking import retrack
from jaxvel.analysis.image.candidates import has_hidden_boundary
from jaxvel.analysis.image.revision import flat_events
from jaxvel.analysis.image.scan import best_flood
from jaxvel.analysis.image.view import FEWEST_POINTS, FLAT, ImageView
from jaxvel.appraisal.checks import check_unfitted, is_bedded, is_blocky
from jaxvel.appraisal.deviations import Deviations
from jaxvel.appraisal.judgement import Given, judge
from jaxvel.appraisal.result import Checkpoint, FieldProgress, Result, Round, Statics
from jaxvel.appraisal.weathering import with_weathering
from jaxvel.chain.fit.layers import Linearisation
from jaxvel.chain.plan import plan_in_image, plan_on_boundaries
from jaxvel.chain.view import View
from jaxvel.errors import InputError
from jaxvel.model import MacroModel
from jaxvel.model.nodes import with_velocities
from jaxvel.operators import RayOperator
from jaxvel.processing.near_surface.residual import ResidualStatics
from jaxvel.redatuming.offsets.operator import TabulatedRays
from jaxvel.redatuming.offsets.tables import Tables
from jaxvel.solvers.base import AbstractFieldSolver, AbstractSolver, Stage
from jaxvel.solvers.field_rounds import APPROACH, FieldRounds
from jaxvel.solvers.problem import Problem, observe, with_statics
from jaxvel.solvers.statics import residual_statics
from jaxvel.solvers.ties import moved, tie_delays
from jaxvel.solvers.updates.hybrid import Automatic
from jaxvel.survey.memory import make_room_for_programs

_DEFAULT = Automatic()
_APPROACH_TOLERANCE = 5e-3  # relative change of velocity that ends a stage
_FINAL_TOLERANCE = 5e-4
_LOOSEST_TOLERANCE = 0.03
_INSIGNIFICANT = 0.43  # standard deviations; a smaller change also ends the final stage
_LIKE_WATER = 0.03  # by which a layer of water may differ from the direct wave
_SURFACE = 0.6, 1.05  # range of the surface's velocity over the first stacking velocity
_STATIC_POINTS = 256  # of an image, the clearest, from which statics are fitted
_ENOUGH_EVENTS = 1.0  # flat ones for each column, that show beds below the last boundary
_RUNAWAY = 10.0  # times, or a tenth of, the stacking velocities


def invert(
    problem: Problem,
    solver: AbstractSolver = _DEFAULT,
    *,
    on_round: Callable[[Checkpoint], None] | None = None,
    resume: Checkpoint | None = None,
) -> Result:
    """Estimate the macro model.

    Args:
        problem: The records, horizons, start model and priors.
        solver: How to update the model; by default `GradientUpdate()` on plain layers and
            `GaussNewtonUpdate()` on a field.
        on_round: Called after every round, to show progress or to store the checkpoint.
        resume: A checkpoint of the same problem and solver to carry on from.
    """
    make_room_for_programs()
    # The matrices are small. OpenBLAS's idle threads would spin, and take the cores from XLA's.
    with threadpool_limits(1, "blas"):
        return _inverted(problem, solver, on_round, resume)


def _inverted(
    problem: Problem,
    solver: AbstractSolver,
    on_round: Callable[[Checkpoint], None] | None,
    resume: Checkpoint | None,
) -> Result:
    stages = solver.stages(problem)
    free = np.zeros((problem.start.layers, len(problem.modes)), bool)
    free[:, 0] = ~problem.priors.fixed_velocity
    state = resume or Checkpoint(problem.start, 0, len(stages), free, False, ())
    fits = state.refinement is not None or state.model.depth.shape == problem.start.depth.shape
    if not fits or (state.stages, state.free.shape) != (len(stages), free.shape):
        raise InputError("the checkpoint is from another problem or solver; start the run afresh")
    last = stages[-1].solver._field_solver()
    needs = (
        "anisotropy" if problem.anisotropy else "depth picks" if problem.priors.depth_picks else ""
    )
    if needs and last is None:
        raise InputError(
            f"the {solver.name} solver cannot fit {needs}; use the default, the gradient or the "
            "gauss-newton solver"
        )
    blind = stages[-1].solver.phase_blind
    may_have_field = last is not None and not problem.uniform_layers
    problem, failure, image, doubts = with_statics(problem, state.statics), None, None, []
    plain = (
        state if state.refinement is None else replace(state, model=problem.start, refinement=None)
    )
    if resume is None and may_have_field and _may_skip_layers(problem, stages):
        earlier = _earlier_result(problem)
        first = problem._image(earlier or state.model)
        if (
            first is not None
            and first.is_usable
            and (needs or earlier or is_bedded(first) or _lacks_a_boundary(problem, first))
        ):
            state, image = _to_field(problem, state, first), first
        del first

    while True:
        if state.refinement is not None:
            began = time.perf_counter()
            if image is None or image.model is not state.model or blind:
                image = None  # its rays make room for those of the next
                image = problem._imager.observe(state.model, phase_blind=blind)
            is_near = state.refinement.rounds == APPROACH and len(image.time) >= FEWEST_POINTS
            if is_near and state.statics is None and not blind:
                state = replace(state, statics=_statics(problem, state.model, image))
                if (shifted := with_statics(problem, state.statics)) is not problem:
                    problem, image = shifted, shifted._imager.observe(state.model)
            if len(image.time) < FEWEST_POINTS:
                failure = "the image lost its coherent reflections"
                state, image = replace(plain, history=state.history), None
            if image is None or state.refinement is None or state.refinement.finished:
                break
            rounds = _field_rounds(problem)
            after = rounds.round(stages[0].solver, stages[-1].solver, state, image, began)
        elif state.stage < len(stages):
            stage = stages[state.stage]
            # Statics are fitted on phase, which a reversal of polarity would mislead.
            if stage.final and state.statics is None and not stage.solver.phase_blind:
                state = replace(state, statics=_statics(problem, state.model))
                problem = with_statics(problem, state.statics)
            after = _layer_round(_isotropic(problem), stage, state)
        else:
            plain, image = state, problem._image(state.model)
            if may_have_field and image is not None and (deeper := _beneath(problem, image)):
                state = _to_field(problem, state, deeper)
                continue
            if image is not None and not image.is_usable:
                doubts = check_unfitted(image) if _may_add_boundaries(problem) else []
                image = None
            if image is None and needs:
                raise InputError(
                    f"the fit of {needs} needs image gathers, and here the shots are "
                    "too far apart or too few gathers are coherent; leave that option out"
                )
            if image is None or not may_have_field:
                break
            # Where polarity may reverse, the picked moveout of the boundaries says nothing.
            is_plain = not is_bedded(image) if blind else is_blocky(image)
            if is_plain and not needs and (blind or not _lacks_a_boundary(problem, image)):
                break
            state = _to_field(problem, state, image)
            continue
        if failure := _failure(problem, after.model):
            break
        state, skipped = after, after.history == state.history
        if on_round is not None and not skipped:
            on_round(state)
    result = _judged(problem, state, failure, blind, image, doubts)
    notes = _substitutes(problem, stages[-1].solver) if state.refinement else ()
    result = replace(result, statics=state.statics, warnings=(*result.warnings, *notes))
    return with_weathering(result, problem.processing.weathering if problem.processing else None)


def _may_skip_layers(problem: Problem, stages: Sequence[Stage]) -> bool:
    """Whether nothing needs the stages on plain layers, if a field is to follow anyway.

    A solver that has no update for a field needs them, and so does a chosen way to place the
    boundaries.
    """
    serve = all(isinstance(stage.solver, AbstractFieldSolver) for stage in stages)
    return serve and problem.boundaries == "auto"


def _may_add_boundaries(problem: Problem) -> bool:
    return problem.sharp_boundaries and not problem.fixed_boundaries


def _lacks_a_boundary(problem: Problem, image: ImageView) -> bool:
    """Whether the layers hide a loud reflection, which the rounds on a field would add."""
    return _may_add_boundaries(problem) and has_hidden_boundary(image)


def _beneath(problem: Problem, image: ImageView) -> ImageView | None:
    """The image of beds that the layers have missed, because the rock under them is far faster."""
    if not (problem.sharp_boundaries and image.is_wide) or (image.is_usable and is_bedded(image)):
        return None
    last = image.model.layers - 1
    if flat_events(image, image.model, last) > _ENOUGH_EVENTS:
        return None
    model = best_flood(problem._imager, image, image.model, last, faster=True)
    if model is None or not (view := problem._imager.observe(model)).is_usable:
        return None
    return view if flat_events(view, model, last) > _ENOUGH_EVENTS else None


def _field_rounds(problem: Problem) -> FieldRounds:
    # A first arrival that is faster than the first reflection is a head wave from below.
    direct, first = problem.scales.direct_velocity, problem.horizons.stacking_velocity[0]
    surface = direct if direct and _SURFACE[0] < direct / first < _SURFACE[1] else None
    options = problem.fixed_boundaries, problem.sharp_boundaries
    return FieldRounds(problem._imager, problem._setup, problem.priors, surface, *options)


def _earlier_result(problem: Problem) -> MacroModel | None:
    """The start model, if it has a field and boundaries of its own that may stay."""
    given = problem.given_start
    if given is None or given.field is None or given.layers < 2 or problem.fixed_boundaries:
        return None
    return given if problem.anisotropy else replace(given, thomsen=None)


def _to_field(problem: Problem, state: Checkpoint, image: ImageView) -> Checkpoint:
    """The checkpoint from which rounds on a field set out."""
    model, has_floor = image.model, _has_floor(problem, image.model)
    given = problem.given_start if problem.given_start and problem.given_start.field else None
    is_result = not state.history and _earlier_result(problem) is not None
    if given is not None and not is_result:
        model = with_velocities(model, given)
    rounds = _field_rounds(problem)
    model, progress = rounds.begin(image, model, problem._water, has_floor, problem.lit, is_result)
    progress = progress if given is None else replace(progress, rounds=APPROACH)
    return replace(state, model=model, stage=state.stages, refinement=progress)


def _has_floor(problem: Problem, model: MacroModel) -> bool:
    """Whether the first boundary is the floor of the problem's water."""
    top, water = np.median(model.top_velocities(model.knots.x)[0]), problem._water
    return water is not None and bool(abs(top / water - 1) < _LIKE_WATER)


def _statics(problem: Problem, model: MacroModel, image: ImageView | None = None) -> Statics | None:
    """Residual statics if they are asked for, on the model's boundaries or all over its `image`.

    In water they would only absorb a lens.
    """
    step = problem.processing.details(ResidualStatics.name) if problem.processing else None
    if step is None or not (step.forced or problem._water is None):
        return None
    setup = problem._setup
    if image is None:
        plan = plan_on_boundaries(setup, model)
    else:
        quality = image.strength * image.picks.weight.sum(axis=1) * (image.moveout < FLAT)
        best = quality > np.sort(quality)[-_STATIC_POINTS - 1 :][0]
        setup = replace(setup, operator=TabulatedRays(Tables.of(model, image.grid)))
        plan = plan_in_image(setup, model, image, 1.0 * (best | ~best.any()))
    return residual_statics(setup, model, plan, forced=step.forced)


def _substitutes(problem: Problem, solver: AbstractSolver) -> list[str]:
    """What took the place of the user's choices in the rounds on a field."""
    method, notes = solver._field_solver(), []
    assert method is not None
    if method is not solver and not isinstance(solver, Automatic):
        notes.append(
            f"the {solver.name} solver's equations are for plain layers, so {method.name} fitted "
            "the field; --uniform-layers keeps to plain layers"
        )
    if type(problem.operator) is not RayOperator and not method._uses_operator:
        notes.append(
            f"the field was fitted along rays, and not with {type(problem.operator).__name__}; "
            "the gradient solver with exact = true uses that operator"
        )
    return notes


def _linearised(problem: Problem, view: View) -> Linearisation:
    return Linearisation(
        view, problem.modes, problem.priors, problem.horizons, problem.time_zero_std
    )


def _judged(
    problem: Problem,
    state: Checkpoint,
    failure: str | None,
    blind: bool,
    image: ImageView | None,
    doubts: list[str],
) -> Result:
    """The result of a finished run; `image` is that of its model, if it has one."""
    faults = diagnose(problem.reflections, problem.section, problem.processing)
    options = problem.uniform_layers, problem.fixed_boundaries, problem.sharp_boundaries
    given = Given(
        problem.horizons,
        problem.scales,
        problem.priors,
        float(problem.section.times[-1]),
        faults,
        doubts,
        *options,
    )
    progress, layers, deviations = state.refinement, None, None
    if progress is None:
        layers = _linearised(problem, observe(problem, state.model, phase_blind=blind))
        water = problem._water if _has_floor(problem, state.model) else None
        progress = FieldProgress(water, 0, True)
    if image is not None:
        fit = partial(_field_rounds(problem).fit, image, progress)
        deviations = Deviations(image, fit, problem.time_zero_std, progress.water is not None)
    return judge(
        given, state, failure, layers, deviations, None if image is None else problem._imager
    )


def _isotropic(problem: Problem) -> Problem:
    """The problem of the layered stages, whose moveout cannot agree with wells in VTI rock."""
    if not problem.anisotropy:
        return problem
    return replace(problem, priors=replace(problem.priors, wells=(), well_positions=(), logs=()))


def _layer_round(problem: Problem, stage: Stage, state: Checkpoint) -> Checkpoint:
    began = time.perf_counter()
    done = sum(entry.stage == state.stage for entry in state.history)
    model = _place_boundaries(problem, stage, state.model, first=done == 0)
    if stage.placement == "mend" and done == 0 and model is state.model:
        return replace(state, stage=state.stage + 1)

    boundaries, blind = None if stage.final else stage.layers.stop, stage.solver.phase_blind
    view = observe(problem, model, narrow=not stage.final, phase_blind=blind, boundaries=boundaries)
    free, linear = state.free, _linearised(problem, view) if stage.final else None
    if linear is not None:
        asked = np.broadcast_to(free[:, :1], free.shape)
        free = linear.admitted(free) if problem.lateral_order is None else asked.copy()
    in_stage = np.isin(np.arange(model.layers), stage.layers)[:, None]
    update = stage.solver.update(problem, view, stage, free & in_stage)
    new = update.model
    if stage.placement == "tie_points":
        new = moved(view, problem.modes, new, tie_delays(view, stage.layers, problem.modes))
    name = stage.solver.name
    if linear is not None and problem.priors.has_observations:
        name += " + priors"  # a least-squares step of its own, whatever the solver
        new = moved(view, problem.modes, new, linear.towards_priors(new, free))
    new = problem.within_bounds(new)

    velocity = np.asarray(new.log_velocity)[:-1]
    change = np.abs(velocity - np.asarray(model.log_velocity)[:-1]).max(axis=1)
    tolerance = np.full(model.layers, _APPROACH_TOLERANCE)
    if linear is not None:
        spread = np.median(linear.uncertainty(free).velocity_std / np.exp(velocity), axis=1)
        tolerance = np.clip(_INSIGNIFICANT * spread, _FINAL_TOLERANCE, _LOOSEST_TOLERANCE)
    # Boundaries that are still on the move have not yet shown their effect on the velocities.
    fresh = done == 0 and stage.final
    settled = bool((change < tolerance).all()) and not fresh

    residuals = [view.residuals[k] for k in stage.layers]
    entry = Round(
        state.stage,
        name,
        stage.layers.start + 1,
        stage.layers.stop,
        float(np.mean([r.misalignment for r in residuals])),
        max((float(r.focus_time) for r in residuals), key=abs),
        float(change.max()),
        tuple(np.exp(velocity).mean(axis=1).tolist()),
        float(update.passes + len(view.traces)),
        time.perf_counter() - began,
    )
    following = state.stage + (settled or done + 1 >= stage.rounds)
    history = (*state.history, entry)
    return replace(state, model=new, stage=following, free=free, settled=settled, history=history)


def _place_boundaries(
    problem: Problem, stage: Stage, model: MacroModel, *, first: bool
) -> MacroModel:
    if stage.placement == "map_migration":
        return problem.map_migrated(model, stage.layers)
    if first and stage.placement == "tie_points" and not stage.final:
        return problem.map_migrated(model, stage.layers)
    if first and stage.placement in ("image", "mend"):
        for layer in stage.layers:
            if stage.placement == "mend" and not problem.horizons.broken(layer):
                continue
            model = retrack(
                problem.chunks,
                problem.operator,
                model,
                layer,
                lit=problem.lit,
                reach=problem.reach,
                only_broken=stage.placement == "mend",
            )
    return model


def _failure(problem: Problem, model: MacroModel) -> str | None:
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model)):
        return "an update gave a NaN"
    field = 0 if model.field is None else np.percentile(model.field.values, [0, 100])
    velocity, usual = (
        np.exp(np.asarray(model.log_velocity)[:-1, :, None] + field),
        problem.horizons.stacking_velocity,
    )
    if velocity.max() > _RUNAWAY * usual.max() or velocity.min() < usual.min() / _RUNAWAY:
        return (
            f"the velocities ran away, to between {velocity.min():.3g} and {velocity.max():.3g} m/s"
        )
    return None
