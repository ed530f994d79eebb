from dataclasses import replace

import numpy as np
import pytest

import jaxvel
from jaxvel import synthetic
from jaxvel.app.config.building import build_solver
from jaxvel.app.config.schema import SolverConfig
from jaxvel.chain.fit.knowledge import Priors


@pytest.fixture(scope="module")
def problem(small_survey):
    return jaxvel.Problem.from_survey(small_survey.survey, layers=2).with_start(3000.0)


@pytest.mark.parametrize("name", ["dix", "hubral", "deformation"])
@pytest.mark.slow
def test_each_solver_recovers_the_model_from_a_poor_start(small_survey, problem, name):
    result = jaxvel.invert(problem, build_solver(SolverConfig(name=name)))
    assert result.status == "converged"
    assert {entry.solver for entry in result.history} == {name}
    x = np.linspace(600, 1200, 4)
    np.testing.assert_allclose(result.history[-1].velocities, [2000, 2500], rtol=0.015)
    np.testing.assert_allclose(result.model.depths(x), small_survey.model.depths(x), rtol=0.015)


@pytest.mark.slow
def test_replacement_removes_the_error_of_a_curved_boundary(papers, small_survey):
    """On the geometry of the small survey, to share its compiled programs."""
    survey, velocities = small_survey.survey, [2000, 3000]
    sources, receivers = (np.asarray(v, float) for v in (survey.sources, survey.receivers))
    boundaries = [lambda x: 340 + (x - 920) ** 2 / 9000, lambda x: 760 + 0.03 * x]
    times = [
        papers.curved_times(sources[:, :1], receivers[..., 0], boundaries[:n], velocities[:n])
        for n in (1, 2)
    ]
    curved = synthetic.kinematic_survey(
        sources, receivers, times, wavelet=papers.WAVELET, duration=1.0, dt=survey.dt
    )
    problem = jaxvel.Problem.from_survey(curved, layers=2, mute_velocity=np.inf)
    before, after = (
        jaxvel.invert(problem, solver).history[-1].velocities
        for solver in (jaxvel.HubralUpdate(), jaxvel.ReplacementUpdate(max_rounds=3))
    )
    assert before[1] < 0.985 * 3000
    np.testing.assert_allclose(after, velocities, rtol=0.005)


@pytest.mark.slow
def test_a_midpoint_solver_starts_another(problem):
    result = jaxvel.invert(problem, jaxvel.Hybrid(jaxvel.DixUpdate(), jaxvel.FocusingUpdate()))
    assert (result.history[0].solver, result.history[-1].solver) == ("dix", "analytic")
    np.testing.assert_allclose(result.history[-1].velocities, [2000, 2500], rtol=0.02)


def test_a_well_overrules_the_stacking_velocities(problem):
    well = jaxvel.WellTie(x=900, layer=2, depth=780.0)  # the truth is 747 m
    priors = Priors.collect([well], problem.start, problem.frame, problem.scales.period)
    model = jaxvel.invert(replace(problem, priors=priors), jaxvel.DixUpdate()).model
    assert model.depths(np.array([900.0]))[1, 0] == pytest.approx(780, rel=0.003)


def test_a_layer_without_thickness_is_reported(problem):
    horizons = replace(problem.horizons, times=problem.horizons.times[[0, 0]])
    with pytest.raises(jaxvel.InputError, match="layer 2 is too thin"):
        jaxvel.invert(replace(problem, horizons=horizons), jaxvel.DixUpdate())
