from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxvel
from jaxvel.solvers import observe
from jaxvel.solvers.updates.objective import Objective
from jaxvel.solvers.updates.room import with_room


def final_objective(problem):
    stage = jaxvel.GradientUpdate().stages(problem)[-1]
    free, view = np.ones((2, len(problem.modes)), bool), observe(problem, problem.start)
    return Objective.build(
        problem._setup, problem.priors, problem.modes, view, stage, free, jaxvel.Alignment(), False
    )


@eqx.filter_jit
def value_and_gradient(objective, velocity, delay):
    return jax.value_and_grad(lambda *v: objective(jax.numpy.concatenate(v, None)), (0, 1))(
        velocity, delay
    )


@pytest.mark.slow
@pytest.mark.long
def test_room_changes_neither_the_loss_nor_its_gradient(problem):
    plain, rng = final_objective(problem), np.random.default_rng(0)
    wide = with_room(plain)
    at = [rng.normal(0, 0.3, v.shape).astype("f4") for v in (wide.velocity_unit, wide.rays.time)]
    counts = problem.modes.shape
    value, slopes = value_and_gradient(wide, *at)
    expected, own = value_and_gradient(plain, *(v[:, :n] for v, n in zip(at, counts, strict=True)))
    assert float(value) == pytest.approx(float(expected), rel=1e-4)
    for slope, known, count in zip(slopes, own, counts, strict=True):
        assert slope.shape[1] > count
        assert not slope[:, count:].any()
        assert np.linalg.norm(slope[:, :count] - known) < 2e-3 * np.linalg.norm(known)


@pytest.mark.slow
def test_a_shorter_line_of_lower_fold_has_the_same_arrays(small_survey, problem):
    whole, kept = small_survey.survey, np.s_[:-6, 4:-4]
    fields = {key: getattr(whole, key)[kept] for key in ("traces", "receiver_station", "live")}
    short = replace(whole, source_station=whole.source_station[kept[0]], **fields)
    problems = problem, jaxvel.Problem.from_survey(short, layers=2)
    objectives = [final_objective(own) for own in problems]
    first, second = (jax.tree.map(np.shape, own) for own in objectives)
    assert jax.tree.flatten(first) != jax.tree.flatten(second)
    first, second = (jax.tree.map(np.shape, with_room(own)) for own in objectives)
    assert jax.tree.flatten(first) == jax.tree.flatten(second)
