from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

import jaxvel
from jaxvel import synthetic
from jaxvel.analysis.diagnosis import is_swept


def test_uniform_layers_stay_uniform_and_their_forecast_covers_the_error(result, worst_error):
    assert result.model.blocky
    assert not any("anisotropy" in warning for warning in result.warnings)
    maps = result.appraisal
    assert 100 * worst_error(result.model) < 2 * maps.velocity_error < 4
    middle = np.abs(maps.x - 900).argmin()
    lit = np.isfinite(maps.velocity_std[middle])
    assert lit[(maps.z > 50) & (maps.z < 650)].all()
    assert not lit[maps.z > 850].any()
    assert np.isnan(maps.depth_std[0]).all()
    assert np.nanmin(maps.depth_std) > 0


@pytest.mark.parametrize(("low", "high"), [(6, 50), (10, 40)])
def test_a_sweep_is_told_from_an_impulse(small_survey, low, high):
    survey, time = small_survey.survey, 0.004 * np.arange(600)
    sweep = signal.chirp(time, low, time[-1], high)
    swept = signal.fftconvolve(np.asarray(survey.traces), sweep[None, None])
    assert is_swept(replace(survey, traces=swept))
    assert not is_swept(survey)


@pytest.mark.slow
def test_records_without_moveout_are_named(small_survey):
    like, wavelet = small_survey.survey, synthetic.Ricker(20.0)
    times = np.array([0.4, 0.65])[:, None, None] + 0 * np.asarray(like.offsets)
    options = {"wavelet": wavelet, "duration": 1.0, "dt": 0.004}
    survey = synthetic.kinematic_survey(like.sources, like.receivers, times, **options)
    survey = synthetic.add_noise(survey, 0.05, wavelet=wavelet, direct_velocity=None, seed=0)
    result = jaxvel.invert(
        jaxvel.Problem.from_survey(survey, layers=2), jaxvel.GradientUpdate(max_rounds=2)
    )
    assert result.status == "doubtful"
    assert "moveout has been removed" in result.warnings[0]
    assert result.appraisal.velocity_error >= 15  # faulty records measure none of the ground


@pytest.fixture(scope="module")
def with_echoes(small_survey):
    like, wavelet = small_survey.survey, synthetic.Ricker(20.0)
    times = np.hypot(np.array([0.76, 0.86])[:, None, None], np.asarray(like.offsets) / 2150)
    options = {"wavelet": wavelet, "duration": 1.0, "dt": 0.004}
    echoes = synthetic.kinematic_survey(like.sources, like.receivers, times, **options)
    survey = replace(like, traces=like.traces + echoes.traces)
    return jaxvel.Problem.from_survey(survey, horizon_times=[0.4, 0.68], processing="none")


@pytest.mark.slow
def test_slow_events_below_the_last_boundary_leave_the_layers_plain(with_echoes, worst_error):
    result = jaxvel.invert(replace(with_echoes, fixed_boundaries=False))
    assert result.model.blocky
    assert worst_error(result.model) < 0.01
