from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import jaxvel
from jaxvel.analysis.focusing.curvature import pick_curvature, shot_image
from jaxvel.analysis.focusing.equations import imaged_ratio
from jaxvel.app.config.building import build_solver
from jaxvel.app.config.schema import SolverConfig
from jaxvel.solvers import Stage, observe
from jaxvel.solvers.updates.image_gathers import ratio_from_sag

EQUATIONS = "cox", "cox-small-offset", "al-yahya"
FINE = {"xatol": 1e-10}
VELOCITIES = np.array([2000.0, 2500.0])


def migrated_depth(distance, ratio):
    """One shot's image of a level reflector at depth 1 / ratio, by stationary phase.

    The true velocity is 1. The image lies where the migration's time only just reaches the
    reflection's, at the one receiver that contributes.
    """

    def excess(depth):
        def at(receiver):
            path = np.hypot(distance, depth) + np.hypot(receiver - distance, depth)
            return path / ratio - np.hypot(receiver, 2 / ratio)

        return minimize_scalar(at, bounds=(0, 5 * distance), method="bounded", options=FINE).fun

    return brentq(excess, 0.7, 1.3, xtol=1e-14)


@pytest.mark.parametrize("ratio", [0.75, 0.9, 1.1])
def test_cox_is_exact_at_small_offsets_and_al_yahya_is_not(ratio):
    depth = migrated_depth(0.02, ratio)
    assert imaged_ratio(0.02, depth, "cox") == pytest.approx(ratio, abs=1e-4)
    assert imaged_ratio(0.02, depth, "cox-small-offset") == pytest.approx(ratio, abs=1e-4)
    assert abs(imaged_ratio(0.02, depth, "al-yahya") - ratio) > 0.01


@pytest.mark.parametrize("ratio", [0.75, 0.9, 1.1])
def test_cox_fits_a_wide_gather_better_than_al_yahya(ratio):
    depth = migrated_depth(0.5, ratio)
    cox, _, al_yahya = (abs(imaged_ratio(0.5, depth, e) - ratio) for e in EQUATIONS)
    assert cox < 0.1 * abs(ratio - 1)
    assert al_yahya > 2 * cox


def test_the_ratios_invert_the_equations_as_published():
    rng = np.random.default_rng(0)
    ratio, x = rng.uniform(0.7, 1.15, 50), rng.uniform(0.1, 0.6, 50)
    true, minus, plus = 1 / ratio, 1 / ratio - ratio / 2, 1 / ratio + ratio / 2
    depths = (
        plus * true - np.sqrt((true * minus) ** 2 + x**2 * (ratio**-2 - 1) / 2),
        ratio * true + x**2 * (1 - ratio**-2) / (4 * true * minus),
        np.sqrt((true * ratio) ** 2 + x**2 * (ratio**2 - 1)),
    )
    for equation, depth in zip(EQUATIONS, depths, strict=True):
        np.testing.assert_allclose(imaged_ratio(x, depth, equation), ratio, rtol=1e-9)


@pytest.mark.parametrize("ratio", [0.75, 1.1])
def test_a_trace_is_moved_onto_the_image_of_its_shot(ratio):
    half_offset = 0.4
    depth = np.sqrt((ratio * np.hypot(half_offset, 1 / ratio)) ** 2 - half_offset**2)
    distance, moved = shot_image(half_offset, depth, (ratio**2 - 1) * half_offset / depth)
    assert moved == pytest.approx(migrated_depth(distance, ratio), abs=1e-7)
    assert depth != pytest.approx(migrated_depth(half_offset, ratio), abs=1e-3)


@pytest.mark.parametrize("equation", EQUATIONS)
def test_any_pick_gives_a_finite_step_the_right_way(equation):
    sag = np.linspace(-3, 3, 601)
    for tangent in 0, 0.2, 0.5, 10:
        ratio = ratio_from_sag(sag, tangent, equation)
        assert (np.diff(ratio) >= 0).all()
        assert ratio[300] == pytest.approx(1)
        assert 0.5 < ratio[0] < ratio[-1] < 1.5


@pytest.mark.parametrize("ratio", [0.95, 1.05])
def test_the_picked_sag_is_that_of_exact_kinematics(problem, ratio):
    model = problem.with_start(list(ratio * VELOCITIES)).start
    view = observe(problem, model)
    picks = pick_curvature(view.traces[0], view.outlines[0].points, model.knots)
    sag = np.average(picks.sag, weights=picks.weight)
    assert sag == pytest.approx(400 * ratio * (ratio**2 - 1) / 2, rel=0.1)


def test_a_layer_is_not_blamed_for_the_error_above_it(problem):
    solver = jaxvel.ImageGatherUpdate()
    view = observe(problem, problem.with_start([1.04 * VELOCITIES[0], VELOCITIES[1]]).start)
    free = np.zeros((2, len(problem.modes)), bool)
    free[:, 0] = True
    stage = Stage(solver=solver, layers=range(2), placement="keep")
    both = solver.update(problem, view, stage, free).model
    alone = solver.update(problem, view, replace(stage, layers=range(1, 2)), free).model
    np.testing.assert_allclose(np.exp(both.log_velocity[:2]).mean(axis=1), VELOCITIES, rtol=0.01)
    assert np.exp(alone.log_velocity[1]).mean() < 0.97 * VELOCITIES[1]


@pytest.mark.parametrize(
    ("start", "options"),
    [(0.75, {}), (1.3, {"equation": "al-yahya"}), (1.1, {"schedule": "cascaded"})],
)
@pytest.mark.slow
def test_it_converges_by_itself(problem, worst_error, start, options):
    started = problem.with_start(list(start * VELOCITIES))
    result = jaxvel.invert(started, jaxvel.ImageGatherUpdate(**options))
    assert result.status == "converged"
    assert {entry.solver for entry in result.history} == {"image-gather"}
    assert worst_error(result.model) < 0.005


def test_the_equation_is_chosen_by_name():
    solver = build_solver(SolverConfig(name="image-gather", equation="al-yahya"))
    assert solver == jaxvel.ImageGatherUpdate(equation="al-yahya")
    with pytest.raises(jaxvel.InputError, match="choose one of cox"):
        jaxvel.ImageGatherUpdate(equation="dix")
