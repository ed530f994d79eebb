"""Shallow water, against records by the reflectivity method."""

from dataclasses import replace

import numpy as np
import pytest
from marine import DT, SAMPLES, marine_line
from scipy.signal import hilbert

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
