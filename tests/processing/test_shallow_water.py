"""Shallow water, against records by the reflectivity method."""

from dataclasses import replace

import numpy as np
import pytest
from marine import DT, SAMPLES, marine_line
from scipy.ndimage import gaussian_filter1d
from scipy.signal import hilbert

from jaxvel.analysis.diagnosis import untreated
from jaxvel.processing import Multiples, Wavelet, process
from jaxvel.processing.multiples.water import find_sea_floor
from jaxvel.survey.storage import StoredTraces

END_ON, SPLIT = -150 - 25.0 * np.arange(40), 25.0 * np.r_[-36:-4, 5:37]
SHOTS, TIMES = 25.0 * np.arange(3), DT * np.arange(SAMPLES)


@pytest.mark.parametrize(("depth", "offsets"), [(30.0, END_ON), (70.0, SPLIT)])
def test_the_water_is_measured_and_only_the_primary_is_left(depth, offsets):
    done = process(marine_line(offsets, SHOTS, depth=depth), [Multiples()])
    floor = find_sea_floor(done)
    assert floor.velocity == pytest.approx(1500, rel=0.01)
    assert floor.times == pytest.approx(2 * depth / 1500, abs=0.002)
    primaries = marine_line(offsets, SHOTS, depth=depth, multiples=False, direct=False).traces
    below = TIMES * (np.abs(offsets[:, None]) / 1500 + 0.3 < TIMES)
    before, after = (
        np.linalg.norm((s.traces - primaries) * below) for s in (done.raw, done.survey)
    )
    print(f"multiples left: {after / before:.2f}")
    assert after < 0.35 * before


@pytest.mark.slow
def test_time_zero_does_not_come_from_the_head_wave_and_streaming_changes_nothing():
    held = marine_line(END_ON, SHOTS, depth=60.0)
    rows = np.asarray(held.traces).reshape(-1, SAMPLES)
    stored = replace(held, traces=StoredTraces(held.traces.shape, rows.dtype, rows.__getitem__))
    one, other = (
        np.asarray(process(s, [Multiples(), Wavelet()]).survey.traces) for s in (held, stored)
    )
    np.testing.assert_allclose(other, one, atol=1e-5 * np.abs(one).max())
    vertical = 120 / 1500 + 1000 / 1900
    true = np.sqrt(vertical**2 + 150**2 * vertical / (120 * 1500 + 1000 * 1900))
    envelope = np.abs(hilbert(one[0, -1])) * (TIMES > 0.4)
    assert TIMES[envelope.argmax()] == pytest.approx(true, abs=DT)


def test_shallow_water_with_no_free_surface_is_left_alone():
    survey = marine_line(END_ON, SHOTS, depth=60.0, multiples=False)
    assert process(survey, [Multiples()]).survey is survey


@pytest.mark.slow
def test_a_stated_depth_that_no_model_fits_is_not_passed_over():
    survey = marine_line(END_ON, SHOTS, depth=240.0, multiples=False)
    survey = replace(survey, water_depths=np.full(len(survey.stations), 20.0))
    assert "20 m of water" in process(survey, [Multiples()]).findings["multiples"].warning


@pytest.mark.slow
def test_a_stated_depth_decides_in_noisy_records():
    survey = marine_line(END_ON, SHOTS, depth=40.0)
    noise = gaussian_filter1d(np.random.default_rng(0).normal(size=survey.traces.shape), 2)
    survey = replace(
        survey, traces=survey.traces + 1.6 * noise * survey.traces.std(axis=-1)[..., None]
    )
    doubtful = process(survey, [Multiples()]).findings["multiples"]
    assert doubtful.status != "applied"
    assert "m of water" in doubtful.warning
    stated = replace(survey, water_depths=np.full(len(survey.stations), 41.0))
    finding = process(stated, [Multiples()]).findings["multiples"]
    assert finding.figures["water_depth"] == pytest.approx(40, abs=2)


def test_reverberation_that_was_left_in_is_named():
    assert "shallow water" in untreated(process(marine_line(END_ON, SHOTS, depth=30.0), "none"))[0]
