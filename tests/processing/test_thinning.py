"""A large streamer line keeps only the traces that its image needs."""

from dataclasses import replace

import numpy as np
import pytest

import jaxvel
from jaxvel import synthetic
from jaxvel.processing import Processed
from jaxvel.processing import thinning as module
from jaxvel.processing.thinning import thinning
from jaxvel.survey import Scales
from jaxvel.survey.storage import StoredTraces

SHOTS, CHANNELS, SAMPLES = 100, 200, 8


def streamer(period=0.025, velocity=1500.0, relief=0.0):
    """Shots 25 m and channels 12.5 m apart, in records of 3.2 s with very few samples."""
    source = np.repeat(25.0 * np.arange(SHOTS), CHANNELS)
    receiver = source - np.tile(100 + 12.5 * np.arange(CHANNELS), SHOTS)
    ends = (np.c_[x, relief * np.sin(x / 300)] for x in (source, receiver))
    traces = np.random.default_rng(0).normal(size=(len(source), SAMPLES))
    survey = jaxvel.Survey.from_traces(traces, *ends, dt=0.4)
    return Processed(survey, survey, Scales(period, (10, 80), 12.5, 2600, velocity, 0.0))


@pytest.mark.parametrize("is_stored", [False, True])
def test_the_kept_traces_stay_with_their_stations(is_stored):
    records = streamer()
    survey, whole = records.survey, np.asarray(records.survey.traces)
    if is_stored:
        read = whole.reshape(-1, SAMPLES).__getitem__
        survey = replace(survey, traces=StoredTraces(whole.shape, whole.dtype, read))
    finding = thinning(records)
    assert finding.figures == {"shot_step": 2, "channel_step": 2}
    kept = finding.correction(survey)
    np.testing.assert_array_equal(np.asarray(kept.traces), whole[::2, ::2])
    np.testing.assert_array_equal(kept.midpoints, survey.midpoints[::2, ::2])


@pytest.mark.parametrize(
    "change",
    [{"period": 0.06}, {"period": 0.012}, {"velocity": 2000.0}, {"relief": 30.0}],
    ids=["small", "sampled coarsely already", "on land", "with relief"],
)
def test_other_lines_keep_every_trace(change):
    assert thinning(streamer(**change)) is None


@pytest.mark.slow
def test_a_problem_is_thinned_unless_all_traces_are_asked_for(monkeypatch):
    monkeypatch.setattr(module, "_LARGE", 0)
    monkeypatch.setattr(module, "_FEWEST", 12)
    sources = np.c_[40.0 * np.arange(24), np.zeros(24)]
    receivers = synthetic.split_spread(sources, channels=32, spacing=20.0)
    wavelet = synthetic.Ricker(20.0)
    times = synthetic.plane_layer_times(sources, receivers, depths=[400.0], velocities=[1500.0])
    direct = np.abs(receivers - sources[:, None])[None, ..., 0] / 1500
    times = np.concatenate([direct, times])
    survey = synthetic.kinematic_survey(
        sources, receivers, times, wavelet=wavelet, duration=0.8, dt=0.004
    )
    survey = synthetic.add_noise(survey, 0.02, wavelet=wavelet, direct_velocity=1500.0, seed=0)
    thin, whole = (
        jaxvel.Problem.from_survey(survey, layers=1, processing="none", all_traces=each)
        for each in (False, True)
    )
    assert [each.reflections.survey.live.shape for each in (thin, whole)] == [(12, 16), (24, 32)]
    assert thin.scales.receiver_spacing == pytest.approx(40)
    assert thin.processing.findings["thinning"].status == "applied"
    np.testing.assert_allclose(np.median(thin.horizons.times), 800 / 1500, atol=0.005)
