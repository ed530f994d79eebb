import numpy as np
import pytest

from jaxvel import InputError, synthetic
from jaxvel.survey import condition, measure_scales
from jaxvel.survey.storage import StoredTraces


def direct_and_reflection(length=1.0, time=1.0):
    """A survey in units of `length` metres and `time` seconds, with its reflection's times."""
    sources = np.array([[0.0, 0], [100, 0], [200, 0]]) * length
    receivers = synthetic.split_spread(sources, channels=80, spacing=25 * length)
    offset = np.abs(receivers[..., 0] - sources[:, :1]) / length
    times = np.stack([offset / 1800, np.hypot(0.9, offset / 2200)]) * time
    survey = synthetic.kinematic_survey(
        sources,
        receivers,
        times,
        wavelet=synthetic.Ricker(20 / time),
        duration=1.4 * time,
        dt=0.002 * time,
        amplitudes=np.array([10.0, 1])[:, None, None],
    )
    return survey, times[1]


@pytest.mark.parametrize(("length", "time"), [(1, 1), (1e-5, 4e-6)])
def test_scales_follow_the_data_from_seismics_to_ultrasound(length, time):
    scales = measure_scales(direct_and_reflection(length, time)[0])
    assert scales.period == pytest.approx(0.05 * time, rel=0.06)
    assert scales.receiver_spacing == pytest.approx(25 * length, rel=1e-3)
    assert scales.direct_velocity == pytest.approx(1800 * length / time, rel=0.01)


def test_the_direct_wave_is_muted_and_the_reflection_keeps_its_time():
    survey, times = direct_and_reflection()
    conditioned = condition(survey, measure_scales(survey)).survey
    peaks = conditioned.dt * np.abs(conditioned.traces).argmax(axis=-1)
    np.testing.assert_allclose(peaks, times, atol=0.6 * conditioned.dt)


def test_a_shallow_reflection_is_not_taken_for_the_direct_wave():
    sources = np.array([[0.0, 0], [100, 0], [200, 0]])
    receivers = synthetic.split_spread(sources, channels=80, spacing=25.0)
    times = synthetic.plane_layer_times(sources, receivers, depths=[280], velocities=[2200])
    wavelet = synthetic.Ricker(20.0)
    survey = synthetic.kinematic_survey(
        sources, receivers, times, wavelet=wavelet, duration=1, dt=0.004
    )
    assert measure_scales(survey).direct_velocity is None


@pytest.mark.parametrize("seed", range(4))
def test_nor_is_it_in_a_noisy_patch_which_has_few_short_offsets(seed):
    along = np.arange(-800, 1001, 50.0) + 20
    receivers = np.array([(x, y, 0) for x in along for y in along])
    offset, sources = np.hypot(*receivers.T[:2]), np.zeros((1, 3))
    times, wavelet = np.hypot([[[0.28]], [[0.53]]], offset / 2050), synthetic.Ricker(15.0)
    options = {"duration": 1.2, "dt": 0.008, "amplitudes": np.array([0.6, 1])[:, None, None]}
    survey = synthetic.kinematic_survey(sources, receivers, times, wavelet=wavelet, **options)
    survey = synthetic.add_noise(survey, 0.1, wavelet=wavelet, direct_velocity=None, seed=seed)
    assert measure_scales(survey).direct_velocity is None


def test_records_beyond_the_budget_go_to_disk_unchanged():
    survey = direct_and_reflection()[0]
    scales = measure_scales(survey)
    held, stored = condition(survey, scales), condition(survey, scales, memory=1e5)
    assert isinstance(stored.survey.traces, StoredTraces)
    np.testing.assert_array_equal(np.asarray(stored.survey.traces), held.survey.traces)
    np.testing.assert_array_equal(np.asarray(stored.gain), held.gain)


def test_an_empty_band_is_refused():
    survey = direct_and_reflection()[0]
    with pytest.raises(InputError, match="Nyquist"):
        condition(survey, measure_scales(survey), band=(400, 500))
