"""The rounds of reflection tomography that follow the layered stages on a line.

Depth points are admitted from the top down, so that each meets a model that is nearly right above
it, and slow multiples cannot settle in. The smoothing is then relaxed for as long as that predicts
held-out moveout better, while boundaries are revised.
"""

import time
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxvel.analysis.focusing.losses import Alignment
from jaxvel.errors import InputError
from jaxvel.model import MacroModel
from jaxvel.processing.multiples.water import is_water
from jaxvel.solvers.base import AbstractSolver
from jaxvel.solvers.problem import Problem
from jaxvel.solvers.result import Checkpoint, Refinement, Round
from jaxvel.solvers.updates.focusing import FocusingUpdate
from jaxvel.solvers.updates.gradient import GradientUpdate
from jaxvel.solvers.updates.image_gathers import ImageGatherUpdate
from jaxvel.tomography.boundaries import (
    continuity,
    distances,
    misplacement,
    revised,
    sea_floor,
    with_boundary,
    without_boundary,
)
from jaxvel.tomography.descent import Descent
from jaxvel.tomography.imaging.measurement import FEWEST_POINTS, Measurement
from jaxvel.tomography.imaging.precision import cast
from jaxvel.tomography.prior import Knowledge, Well
from jaxvel.tomography.unknowns import on_nodes
from jaxvel.tomography.update import Linearised

_APPROACH = 6  # rounds over which depth points are admitted
_CHOOSING = 6  # final rounds, after those, that may change the smoothing
_REVISED = 1, 3  # final rounds that begin by revising the boundaries
SMOOTHING = 100.0
FLAT = 0.15  # periods of moveout within which an event may be a primary
_BENT = 0.05  # likewise, beyond which the layers' own reflections call for more
_ROUND, _EVALUATION = 20.0, 0.3  # passes, for a round with its migration and for a descent's step
_CONTINUOUS = 0.6  # share of the line along which a boundary of the start has its reflection
_SPARSE = 1.5  # wavelengths between shots
_SETTLED = 0.4  # a step's moveout over that which is left


def refines(solver: AbstractSolver) -> bool:
    """Whether tomography follows a last stage of this solver: by descent, or else by picks."""
    kinds = GradientUpdate, FocusingUpdate, ImageGatherUpdate
    return isinstance(solver, kinds) and not solver.phase_blind


def as_field(problem: Problem, model: MacroModel) -> MacroModel:
    """The model on the nodes of a field that reaches the end of the records."""
    grid = problem._line.grid
    depth = 0.7 * grid.duration * float(problem.horizons.stacking_velocity.max())
    if problem.anisotropy and model.thomsen is None:
        model = replace(model, thomsen=jnp.zeros((model.layers + 1, 2), np.float32))
    return on_nodes(cast(jax.device_get(model)), grid, depth)


def water_velocity(problem: Problem, layered: MacroModel) -> tuple[float | None, bool]:
    """That of any water around the stations, m/s, and whether the first boundary is its floor."""
    top = float(np.exp(np.median(np.asarray(layered.log_velocity)[0])))
    direct = problem.horizons.water_velocity or problem.scales.direct_velocity or top
    z = np.asarray(problem.reflections.survey.stations)[:, -1]
    base = np.asarray(layered.depth)[0].min()
    level = np.ptp(z) < direct * problem.scales.period / 4 and z.max() < base
    if not (level and is_water(direct)):
        return None, False
    return ((top + direct) / 2, True) if abs(top / direct - 1) < 0.03 else (direct, False)


def knowledge_of(problem: Problem, water: float | None) -> Knowledge:
    """What the problem's priors say, for a top layer of `water` of that speed."""
    priors = problem.priors
    wells = (
        Well(float(np.real(x)), well.layer - 1, well.depth, well.velocity, well.relative_std)
        for well, x in zip(priors.wells, priors.well_positions, strict=True)
    )
    # A first arrival that is faster than the first reflection is a head wave from below.
    direct, first = problem.scales.direct_velocity, problem.horizons.stacking_velocity[0]
    surface = direct if direct is not None and 0.6 * first < direct < 1.05 * first else None
    return Knowledge(water, problem.anisotropy, tuple(wells), surface)


def is_blocky(linear: Linearised, beneath: float = 0.25) -> bool:
    """Whether the boundaries' own reflections are flat, and there are few others to be fitted.

    Multiples lie `beneath` the last boundary, so events there count for that share only.
    """
    found, below = linear.found, distances(linear.model, linear.found)
    moveout, on = linear.rms(linear.lag), np.abs(below).min(axis=0) < 1
    energy = found.strength**2 * (moveout < FLAT) / (found.strength[on] ** 2).sum().clip(1e-30)
    others = energy[~on] @ np.where(below[-1] < 0, 1, beneath)[~on]
    return bool(others < 0.15) and has_flat_boundaries(linear)


def has_flat_boundaries(linear: Linearised) -> bool:
    """Whether most reflections on the boundaries themselves are flat."""
    on = np.abs(distances(linear.model, linear.found)).min(axis=0) < 1
    return bool(on.any() and np.percentile(linear.rms(linear.lag)[on], 80) < _BENT)


def examine(
    problem: Problem, model: MacroModel, progress: Refinement | None = None
) -> Linearised | None:
    """A model's moveout all over a line's image; None in 3-D, or with too few shots or events.

    For a model that the tomography has made, give its `progress`.
    """
    found_in = problem.processing.findings.values() if problem.processing else ()
    # Moveout is picked by phase, which the reversals of S-S reflections would mislead.
    if model.knots.rows > 1 or any(finding.figures.get("shear") for finding in found_in):
        return None
    line, survey = problem._line, problem.reflections.survey
    sources = np.unique(np.asarray(survey.sources)[np.asarray(survey.live).any(axis=1), 0])
    # Between distant shots an offset's image has gaps, whose edges pass for dipping reflectors.
    if len(sources) < 2 or np.median(np.diff(sources)) > _SPARSE * line.grid.wavelength:
        return None
    if progress is None:
        water, has_floor = water_velocity(problem, model)
        knowledge = knowledge_of(problem, water if has_floor else None)
        model = as_field(problem, model)
    else:
        knowledge = knowledge_of(problem, progress.water)
    found = line.measure(model)
    usable = found.is_usable if progress is None else len(found.time) >= FEWEST_POINTS
    return Linearised(model, _within(model, found), knowledge) if usable else None


def flatness(linear: Linearised) -> float:
    """How much of the image's strong events is coherent and flat."""
    found = linear.found
    flat = 1 / (1 + (linear.rms(linear.lag) / _BENT) ** 2)
    return float(np.sum(np.minimum(found.strength, 2) ** 2 * found.moveout.coherence * flat))


def begin(problem: Problem, state: Checkpoint, linear: Linearised | None) -> Checkpoint:
    """The checkpoint from which the tomography sets out, or the same one if the layers suffice."""
    if linear is None and problem.anisotropy:
        raise InputError(
            "anisotropy is measured on the image gathers of a line, and here the shots are too "
            "far apart or too few gathers are coherent; leave it out"
        )
    if linear is None:
        return state
    if not problem.anisotropy and (problem.uniform_layers or is_blocky(linear)):
        return state
    start, water = _start(problem, state.model, linear)
    progress = Refinement(state.model, flatness(linear), water, 0, SMOOTHING, False)
    return replace(state, model=start, refinement=progress)


def _within(model: MacroModel, found: Measurement) -> Measurement:
    assert model.field is not None
    return found.only(found.points.z < model.field.axes[1][-1])


def _start(
    problem: Problem, layered: MacroModel, linear: Linearised
) -> tuple[MacroModel, float | None]:
    """The model to set out from, and the velocity of its water.

    Wrong layers are a poor start. So each gets one velocity, since its lateral terms may stand in
    for a field, and only those boundaries stay that follow one clear reflection.
    """
    line, (water, has_floor) = problem._line, water_velocity(problem, layered)
    level = np.asarray(layered.log_velocity)
    level = np.broadcast_to(np.median(level, axis=1, keepdims=True), level.shape)
    model = replace(layered, log_velocity=jnp.asarray(level))
    if problem.given_start is not None and problem.given_start.field is not None:
        field = problem.given_start.field
        values = np.log(np.asarray(problem.given_start.sample(*field.axes))) - level[:, :1, None]
        model = replace(model, gradient=0 * model.gradient, field=replace(field, values=values))
    model, clear = as_field(problem, model), continuity(linear.model, linear.found)
    clear[0] += has_floor
    if water is not None and not has_floor and not problem.fixed_boundaries:
        flooded = line.measure(_with_water(model, water, slice(None)))
        floor = sea_floor(flooded, np.asarray(model.knots.x), problem.lit)
        if floor is not None and np.median(model.depth[0] - floor) > line.grid.wavelength / 2:
            model, clear, has_floor = with_boundary(model, floor), np.r_[2, clear], True
    for k in reversed(range(0 if problem.fixed_boundaries else model.layers)):
        if clear[k] < min(_CONTINUOUS, clear.max()):
            # The field would otherwise keep the step, for large changes cost it little.
            model = without_boundary(model, k, blank=problem.given_start is None)
    if water is None or not has_floor:
        return model, None
    return _with_water(model, water, slice(1)), water


def _with_water(model: MacroModel, velocity: float, layers: slice) -> MacroModel:
    assert model.field is not None
    values = np.array(model.field.values)
    values[layers] = np.log(velocity) - float(model.log_velocity[0, 0])
    return replace(model, field=replace(model.field, values=jnp.asarray(values)))


def refine(
    problem: Problem, solver: AbstractSolver, state: Checkpoint, progress: Refinement
) -> Checkpoint:
    """One round."""
    line, knowledge = problem._line, knowledge_of(problem, progress.water)
    began, model, final = time.perf_counter(), state.model, progress.rounds - _APPROACH
    found, smoothing = line.measure(model), progress.smoothing
    if len(found.time) < FEWEST_POINTS:  # the verdict then falls back on the layers
        return replace(state, settled=False, refinement=replace(progress, finished=True))
    shift = misplacement(model, found) * (progress.rounds > 0)
    if final in _REVISED and not problem.fixed_boundaries:
        moved = replace(model, depth=(model.depth + shift).astype(np.float32))
        model = revised(Linearised(moved, found, knowledge).unknowns, found)
        shift = 0 * model.depth
    latest = line.grid.duration * (progress.rounds + 2) / (_APPROACH + 1)
    latest = max(latest, np.sort(found.time)[FEWEST_POINTS - 1])
    admitted = (found.time <= latest) | (problem.given_start is not None)
    loss, found = found.loss(Alignment()), _within(model, found.only(admitted))
    linear = Linearised(model, found, knowledge, shift, approach=final < 0)
    if 0 <= final < _CHOOSING:
        smoothing = linear.supported(smoothing)
    method = solver.stages(problem)[-1 if final >= 0 else 0].solver
    descent = None
    if isinstance(method, GradientUpdate):
        descent = Descent(method.optimiser, method.loss, method.steps, problem.chunks.devices)
    step, evaluations = linear.step(smoothing, descent)
    new, effect = linear.moved(step), linear.jacobian(step)

    left = np.median(linear.rms(linear.lag - effect))
    settled = bool(np.median(linear.rms(effect)) < _SETTLED * left + 0.002)
    done = settled and smoothing >= progress.smoothing and model.layers == state.model.layers
    finished = (done and final >= _REVISED[0]) or final + 1 >= solver.max_rounds
    entry = Round(
        state.stages + (final >= 0),
        f"{method.name} tomography",
        1,
        new.layers,
        loss,
        0.0,
        linear.size_of(step),
        linear.unknowns.interval_velocities(line.grid.covered),
        _ROUND + _EVALUATION * evaluations,
        time.perf_counter() - began,
    )
    following = replace(
        progress, rounds=progress.rounds + 1, smoothing=smoothing, finished=finished
    )
    history = (*state.history, entry)
    return replace(state, model=new, settled=settled, history=history, refinement=following)
