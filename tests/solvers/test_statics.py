import json
from dataclasses import replace

import numpy as np
import pytest

import jaxvel
from jaxvel import synthetic
from jaxvel.app.runs import checkpoints
from jaxvel.processing import ResidualStatics
from jaxvel.processing.near_surface.residual import advanced
from jaxvel.solvers.loop import _statics
from jaxvel.solvers.problem import with_statics
from jaxvel.solvers.statics import _smoothing

STEPS = [ResidualStatics()]


def delayed(survey, rms):
    delay = np.random.default_rng(0).normal(0, rms, len(survey.stations))
    return advanced(survey, -delay), delay


def unexplained(statics, delay):
    return np.median(np.abs(statics.delay - delay)[statics.used]) / np.median(np.abs(delay))


@pytest.mark.slow
def test_statics_are_found_and_lower_the_misalignment(small_survey, problem):
    survey, delay = delayed(small_survey.survey, 0.1 * problem.scales.period)
    late = jaxvel.Problem.from_survey(survey, layers=2, processing=STEPS)
    statics = _statics(late, late.start)
    assert unexplained(statics, delay) < 0.4
    assert statics.coherence_after > statics.coherence_before + 0.2
    plan = jaxvel.plan_gathers(late)
    before, after, moved = (
        jaxvel.misalignment(late.start, p.reflections, plan, statics=s * statics.delay)
        for p, s in ((late, 0), (late, 1), (with_statics(late, statics), 0))
    )
    assert after < 0.4 * before
    assert abs(moved - after) < 0.01


def test_none_are_invented(problem, result):
    assert not result.statics.delay.any()
    assert _statics(replace(problem, processing=None), result.model) is None


@pytest.mark.slow
def test_streamed_records_give_the_same_and_a_run_resumes(small_survey, problem, worst_error):
    survey, _ = delayed(small_survey.survey, 0.12 * problem.scales.period)
    late, states = jaxvel.Problem.from_survey(survey, layers=2, processing=STEPS), []
    result = jaxvel.invert(late, on_round=states.append)
    assert worst_error(result.model) < 0.015
    state = next(s for s in states if s.statics is not None)
    state = checkpoints.decode(json.loads(json.dumps(checkpoints.encode(state))))
    np.testing.assert_array_equal(jaxvel.invert(late, resume=state).model.depth, result.model.depth)

    streamed = jaxvel.Problem.from_survey(survey, layers=2, processing=STEPS, memory=5e6)
    held, stored = (_statics(p, result.model) for p in (late, streamed))
    assert np.std(held.delay - stored.delay) < 0.1 * held.delay.std()
    assert (
        type(with_statics(streamed, stored).reflections.survey.traces).__name__ == "ScratchTraces"
    )


@pytest.mark.slow
@pytest.mark.long
def test_statics_are_found_over_an_area():
    def grid(axis):
        return np.stack(
            [*(v.ravel() for v in np.meshgrid(axis, axis)), np.zeros(len(axis) ** 2)], 1
        )

    sources, receivers = grid(np.arange(40, 900, 135.0)), grid(np.arange(0, 901, 60.0))
    times = synthetic.plane_layer_times(sources, receivers, depths=[600], velocities=[2000])
    options = {"wavelet": synthetic.Ricker(20.0), "duration": 1.1, "dt": 0.004}
    survey, delay = delayed(synthetic.kinematic_survey(sources, receivers, times, **options), 0.004)
    problem = jaxvel.Problem.from_survey(survey, layers=1, start=2000.0, processing=STEPS)
    statics = _statics(problem, problem.start)
    assert unexplained(statics, delay) < 0.4
    assert statics.coherence_after > 0.9 > statics.coherence_before


def test_the_smooth_part_of_statics_costs_memory_in_proportion_to_the_stations():
    rng, count = np.random.default_rng(0), 20_000  # every trace has its own, as under streamers
    receivers = np.c_[rng.uniform(0, 2000, (count, 2)), np.zeros(count)]
    survey = jaxvel.Survey.from_traces(np.ones((count, 8)), 0 * receivers, receivers, dt=0.004)
    x = np.asarray(survey.stations)[:, 0]
    smooth = _smoothing(survey, np.ones(len(x)), 400.0)
    assert smooth.nnz < 100 * len(x)
    assert np.sum((smooth @ np.ones(len(x))) ** 2) == pytest.approx(len(x))
    assert np.sum((smooth @ np.sin(x / 30)) ** 2) < 0.01 * len(x)
