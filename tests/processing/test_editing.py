from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

from jaxvel import InputError, synthetic
from jaxvel.processing import Bursts, Channels, Gains, Hum, Swell, process
from jaxvel.survey import measure_scales


def spoilt(survey, traces):
    return replace(survey, traces=jnp.asarray(traces, survey.traces.dtype))


def left(done, clean):
    """The rms difference from the clean traces, over that before processing."""
    after, before = (
        np.asarray(s.traces) - np.asarray(clean.traces) for s in (done.survey, done.raw)
    )
    return np.linalg.norm(after) / np.linalg.norm(before)


def swell(survey, rng):
    frequency = np.fft.rfftfreq(1024, survey.dt)
    spectra = np.fft.rfft(rng.normal(size=(*survey.live.shape, 1024)))
    noise = np.fft.irfft(spectra * np.exp(-((frequency - 2) ** 2)))[..., : survey.traces.shape[-1]]
    return noise / noise.std()


def hum(survey, rng, frequency):
    drift = frequency + 0.1 * rng.normal(size=(len(survey.live), 1, 1))
    return np.sin(
        2 * np.pi * (drift * np.asarray(survey.times) + rng.random((*survey.live.shape, 1)))
    )


def test_clean_records_are_left_alone(small_survey):
    done = process(small_survey.survey)
    assert done.survey is small_survey.survey
    assert not any(finding.warning for finding in done.findings.values())


def test_the_dominant_period_is_that_of_the_reflections(small_survey):
    clean, rng = small_survey.survey, np.random.default_rng(0)
    noisy = spoilt(clean, clean.traces + 2 * swell(clean, rng) + hum(clean, rng, 50))
    assert measure_scales(noisy).period == pytest.approx(measure_scales(clean).period, rel=0.08)


def test_hum_within_the_signals_band_is_subtracted_with_no_notch(small_survey):
    clean, rng = small_survey.survey, np.random.default_rng(1)
    noise = hum(clean, rng, 16.7) + 0.3 * hum(clean, rng, 50.1)
    done = process(spoilt(clean, clean.traces + noise), [Hum()])
    assert done.findings["hum"].figures["frequencies"] == pytest.approx([16.7, 50.1], abs=0.3)
    assert left(done, clean) < 0.03


@pytest.mark.parametrize("top", [180, 280])
def test_a_short_record_that_is_full_of_reflections_is_not_taken_for_swell(top):
    sources = [(x, 0) for x in range(0, 400, 50)]
    receivers = synthetic.split_spread(sources, channels=60, spacing=40.0)
    layers = {"depths": top + 144 * np.arange(6), "velocities": 2000 + 115 * np.arange(6)}
    times, wavelet = synthetic.plane_layer_times(sources, receivers, **layers), synthetic.Ricker(15)
    sizes = np.array([0.6, -0.5, 1, -0.5, 0.6, -0.9])[:, None, None] + 0 * np.asarray(times)
    survey = synthetic.kinematic_survey(
        sources, receivers, times, wavelet=wavelet, duration=1.2, dt=0.008, amplitudes=sizes
    )
    survey = synthetic.add_noise(survey, 0.1, wavelet=wavelet, direct_velocity=None, seed=0)
    assert 1 / measure_scales(survey).period == pytest.approx(15, rel=0.1)
    np.testing.assert_array_equal(process(survey, [Swell()]).survey.traces, survey.traces)


def test_swell_is_filtered_out_up_to_the_records_ends(small_survey):
    clean = small_survey.survey
    done = process(spoilt(clean, clean.traces + swell(clean, np.random.default_rng(2))), [Swell()])
    assert left(done, clean) < 0.08


def test_bursts_and_spikes_go_and_other_traces_stay(small_survey):
    clean, rng = small_survey.survey, np.random.default_rng(3)
    traces = np.array(clean.traces)
    traces[3, 5, 200] += 30
    traces[9, 0, 100:140] += 4 * rng.normal(size=40)
    done = process(spoilt(clean, traces), [Bursts()])
    assert done.findings["bursts"].figures["traces"] == 2
    assert left(done, clean) < 0.15


def test_reversed_and_noisy_channels_and_a_misfire_are_found(small_survey):
    clean, rng = small_survey.survey, np.random.default_rng(4)
    traces, good = np.array(clean.traces), np.ones(clean.live.shape, bool)
    traces[2, 7] *= -1
    traces[5, 20:22] *= -1
    traces[8, 0] *= -1
    good[11, 9] = good[15] = False
    traces[~good] = rng.normal(size=traces[~good].shape)
    done = process(spoilt(clean, traces), [Channels()]).survey
    np.testing.assert_array_equal(done.live, good)
    np.testing.assert_array_equal(done.traces, clean.traces * good[..., None])


@pytest.mark.parametrize("azimuth", [0.0, 0.6])
def test_over_an_area_traces_are_compared_along_their_receiver_lines(azimuth):
    places = np.array([x + 1j * y for y in range(0, 2001, 200) for x in range(0, 1001, 50)])
    sources, receivers = (
        np.column_stack([(turned := v * np.exp(1j * azimuth)).real, turned.imag, 0 * v.real])
        for v in (np.array([25 + 925j, 425 + 1025j, 825 + 225j]), places)
    )
    offsets = np.linalg.norm(receivers - sources[:, None], axis=-1)
    times = np.stack([np.hypot(time, offsets / 2200) for time in (0, 0.3, 0.55, 0.8, 1.0)])
    options = {"wavelet": synthetic.Ricker(15), "duration": 1.5, "dt": 0.008}
    clean = synthetic.kinematic_survey(sources, receivers, times, **options)
    assert process(clean, [Channels()]).survey is clean
    traces = np.array(clean.traces)
    traces[1, 115] *= -1
    done = process(spoilt(clean, traces), [Channels()])
    np.testing.assert_allclose(done.survey.traces, clean.traces, atol=1e-30)


def test_gains_of_shots_and_receivers_are_evened_out(small_survey):
    clean, rng = small_survey.survey, np.random.default_rng(5)
    gain = np.exp(0.4 * rng.normal(size=len(clean.stations)))
    gain = gain[clean.source_station, None] * gain[clean.receiver_station]
    done = process(spoilt(clean, clean.traces * gain[..., None]), [Gains()])
    now = np.log(
        np.linalg.norm(done.survey.traces, axis=-1) / np.linalg.norm(clean.traces, axis=-1)
    )
    assert now.std() < 0.45 * np.log(gain).std()


def test_in_three_dimensions_editing_and_time_zero_work_and_multiples_are_skipped():
    sources = np.array([(x, y, 0.0) for x in (110, 370, 590) for y in (20, 310, 580)])
    receivers = np.array([(x, y, 0.0) for x in range(0, 701, 175) for y in range(0, 601, 40)])
    times = synthetic.plane_layer_times(sources, receivers, depths=[700], velocities=[2000])
    times = np.stack([np.linalg.norm(receivers - sources[:, None], axis=-1) / 2000, times[0]])
    options = {"wavelet": synthetic.Ricker(20), "duration": 1.2, "dt": 0.004}
    clean, late = (
        synthetic.kinematic_survey(sources, receivers, t, **options) for t in (times, times + 0.07)
    )
    done = process(spoilt(late, late.traces + hum(late, np.random.default_rng(6), 50)))
    assert done.findings["multiples"].status == "skipped"
    assert done.findings["wavelet"].figures["delay"] == pytest.approx(0.07, abs=0.003)
    assert left(done, clean) < 0.05


@pytest.mark.parametrize("step", [Hum(frequencies=(400.0,)), Swell(corner=125.0)])
def test_frequencies_beyond_nyquists_are_refused(small_survey, step):
    with pytest.raises(InputError, match="Nyquist"):
        process(small_survey.survey, [step])
