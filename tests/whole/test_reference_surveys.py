"""Whole inversions of the reference surveys, held to the figures of docs/accuracy.md."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxvel
from jaxvel.app.cli import main
from jaxvel.app.runs.grid_scoring import TrueGrid
from jaxvel.app.runs.scoring import Truth, model_error

pytestmark = pytest.mark.slow

TEXAS = Path(__file__).resolve().parents[2] / "configs" / "east-texas.toml"
SOLVERS = jaxvel.GradientUpdate(), jaxvel.FocusingUpdate()
# The hints, and each solver's worst errors in velocity and depth, in percent.
CASES = {
    "dome": ({}, [(0.27, 0.29), (0.23, 0.37)]),
    "seabed": ({}, [(0.30, 0.36), (0.62, 0.58)]),
    "compaction": ({"gradients": [0.5, 1.2, 0.4]}, [(0.79, 0.65), (2.20, 1.06)]),
    "wedge": ({"layers": 4}, [(0.45, 0.47), (0.35, 0.66)]),
}
SLACK = 0.15  # percent, by which another machine's rounding may move a result


def read(shared, name):
    path = shared / "surveys" / f"{name}.sgy"
    return jaxvel.read_survey(path), Truth.read(path.with_suffix(".truth.csv"))


@pytest.mark.parametrize(
    "name",
    [name if name == "dome" else pytest.param(name, marks=pytest.mark.long) for name in CASES],
)
def test_a_modelled_line_keeps_its_accuracy(shared, name):
    (survey, truth), (hints, expected) = read(shared, name), CASES[name]
    problem, found = jaxvel.Problem.from_survey(survey, **hints), []
    for solver in SOLVERS:
        result = jaxvel.invert(problem, solver)
        error = model_error(result.model, truth, survey.frame.line_origin)
        assert (result.status, error.missing, error.extra) == ("converged", 0, 0)
        found.append((error.worst_velocity, error.worst_depth))
    np.testing.assert_array_less(found, np.add(expected, SLACK))


@pytest.mark.long
def test_a_lens_narrower_than_the_spread_is_found_within_its_forecast(shared):
    survey = jaxvel.read_survey(shared / "surveys" / "lens.sgy")
    result = jaxvel.invert(jaxvel.Problem.from_survey(survey))
    real = TrueGrid.read(shared / "surveys" / "lens.truth.npz").score(result.model, survey.frame)
    assert (result.status, result.warnings) == ("converged", ())
    np.testing.assert_array_less(real, [0.7, 0.5])
    expected = np.array([result.appraisal.velocity_error, result.appraisal.depth_error])
    np.testing.assert_array_less(real, 2 * expected)


@pytest.mark.long
def test_plain_adam_on_one_plan_inverts_dome(shared):
    survey, truth = read(shared, "dome")
    problem = jaxvel.Problem.from_survey(survey, start=list(0.85 * truth.velocity.mean(axis=1)))
    plan, optimiser = jaxvel.plan_gathers(problem), optax.adam(0.01)

    def loss(parameters, reflections, plan):
        return jaxvel.misalignment(plan.model(jnp.exp(parameters)), reflections, plan)

    both, parameters = jax.jit(jax.value_and_grad(loss)), jnp.log(plan.velocities)
    state = optimiser.init(parameters)
    for _ in range(80):
        updates, state = optimiser.update(both(parameters, problem.reflections, plan)[1], state)
        parameters += updates
    error = model_error(plan.model(jnp.exp(parameters)), truth, survey.frame.line_origin)
    assert max(error.worst_velocity, error.worst_depth) < 1


@pytest.mark.usefixtures("shared")
@pytest.mark.long
def test_east_texas_runs_from_its_config_and_agrees_with_semblance(tmp_path):
    assert main(["run", str(TEXAS), "--out", str(tmp_path / "run")]) == 0
    assert json.loads((tmp_path / "run" / "summary.json").read_text())["status"] == "converged"
    model = jaxvel.load_run(tmp_path / "run").model
    x = np.percentile(model.knots.x, [30, 40, 50, 60, 70])
    rms = np.median(model.vertical_integrals(x)[1], axis=1)
    np.testing.assert_allclose(rms[-5:], [1880, 2090, 2390, 2490, 2730], rtol=0.06)


def test_marmousi_keeps_its_accuracy_and_spends_no_round_on_plain_layers(shared):
    survey, states = jaxvel.read_survey(shared / "surveys" / "marmousi.sgy"), []
    result = jaxvel.invert(jaxvel.Problem.from_survey(survey), on_round=states.append)
    assert all(state.model.field is not None for state in states)
    truth = TrueGrid.read(shared / "surveys" / "marmousi.truth.npz")
    # The scoreboard's figures, and room for another machine's rounding. The start is over 8 % off.
    np.testing.assert_array_less(truth.score(result.model, survey.frame), [5.3, 2.4])


def test_salt_gets_its_top_and_its_base(shared):
    survey = jaxvel.read_survey(shared / "surveys" / "salt.sgy")
    result = jaxvel.invert(jaxvel.Problem.from_survey(survey))
    truth = TrueGrid.read(shared / "surveys" / "salt.truth.npz")
    np.testing.assert_array_less(truth.score(result.model, survey.frame), [2.5, 1.0])
    assert result.status == "converged"
    thickest = (truth.velocity > 4400).sum(axis=1).argmax()
    inside = (survey.frame.datum - truth.elevation)[truth.velocity[thickest] > 4400]
    x = truth.x[[thickest]] - survey.frame.line_origin
    misses = np.abs(np.asarray(result.model.depths(x)) - inside[[0, -1]]).min(axis=0)
    np.testing.assert_array_less(misses, 50)
