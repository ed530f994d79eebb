from dataclasses import replace

import numpy as np
import pytest

from jaxvel import InputError, synthetic
from jaxvel.analysis.horizons.finding import find_horizons
from jaxvel.analysis.horizons.section import stack_section
from jaxvel.processing import process
from jaxvel.processing.multiples.water import find_sea_floor
from jaxvel.survey import condition, measure_scales

SOURCES = np.stack([50.0 * np.arange(40), np.zeros(40)], axis=-1)
RECEIVERS = synthetic.split_spread(SOURCES, channels=48, spacing=25.0)
MIDPOINT = (RECEIVERS[..., 0] + SOURCES[:, :1]) / 2
OFFSET = RECEIVERS[..., 0] - SOURCES[:, :1]
PERIOD = 0.05


def section_of(events, phase=0.0):
    """The stack of hyperbolas, each given as (zero-offset time, velocity, amplitude)."""
    times = np.stack([np.hypot(time, OFFSET / velocity) for time, velocity, _ in events])
    amplitudes = np.array([event[2] for event in events])[:, None, None]
    wavelet = synthetic.Ricker(1 / PERIOD, phase=phase)
    survey = synthetic.kinematic_survey(
        SOURCES, RECEIVERS, times, wavelet=wavelet, duration=1.4, dt=0.004, amplitudes=amplitudes
    )
    survey = synthetic.add_noise(survey, 0.1, wavelet=wavelet, direct_velocity=None, seed=0)
    scales = measure_scales(survey)
    return stack_section(condition(survey, scales), scales)


@pytest.mark.parametrize("phase", [0, 90, 180])
def test_a_faulted_horizon_is_followed_whatever_the_phase(phase):
    def time(x):
        return 0.6 + 4e-5 * x + 0.08 * (x > 1000)

    horizons = find_horizons(section_of([(time(MIDPOINT), 2000, 1)], phase), PERIOD)
    away = np.abs(horizons.x - 1000) > 60
    np.testing.assert_allclose(horizons.times[:, away], [time(horizons.x[away])], atol=0.003)
    assert horizons.broken(0)


@pytest.fixture(scope="module")
def layered():
    multiple = 2 * 0.8 - 0.4, np.sqrt((2 * 2300**2 * 0.8 - 2000**2 * 0.4) / 1.2), 0.3
    return section_of([(0.4, 2000, 1), (0.8, 2300, -1), (0.9, 2330, 0.6), multiple])


def test_thin_beds_and_multiples_are_passed_over(layered):
    horizons = find_horizons(layered, PERIOD)
    np.testing.assert_allclose(horizons.times.mean(axis=1), [0.4, 0.8], atol=0.003)
    assert not horizons.broken(1)
    primary = section_of([(0.4, 2000, 1), (0.8, 2300, -1), (1.1, 2500, 0.3)])
    assert len(find_horizons(primary, PERIOD).times) == 3


def test_a_thin_layer_is_kept_only_if_the_model_would_end_above_its_base():
    events = [(0.3, 2000, 1), (0.5, 2150, 1), (0.63, 2350, 0.7)]
    last = find_horizons(section_of(events), PERIOD)
    np.testing.assert_allclose(last.times.mean(axis=1), [0.3, 0.5, 0.63], atol=0.003)
    merged = find_horizons(section_of([*events, (0.9, 2600, 1)]), PERIOD)
    np.testing.assert_allclose(merged.times.mean(axis=1), [0.3, 0.5, 0.9], atol=0.003)


def test_hints_choose_the_event(layered):
    by_time = find_horizons(layered, PERIOD, times=[0.92])
    by_picks = find_horizons(layered, PERIOD, picks=[np.array([[0, 0.91], [2000, 0.89]])])
    for horizons in (by_time, by_picks):
        assert horizons.times.mean() == pytest.approx(0.9, abs=0.005)


def test_a_time_in_milliseconds_is_refused(layered):
    with pytest.raises(InputError, match="in seconds"):
        find_horizons(layered, PERIOD, times=[800])


def test_echoes_behind_the_wall_of_a_block_are_no_layers():
    section = section_of([(0.45, 4000, 1), (0.7, 3900, 0.12), (0.88, 4000, 0.5), (1.15, 5500, 0.3)])
    np.testing.assert_allclose(find_horizons(section, PERIOD).times.mean(axis=1), [0.45], atol=0.01)


def test_a_soft_sea_floor_is_the_first_boundary():
    events = [(0, 1500, 1), (0.3 + 2e-5 * MIDPOINT, 1500, 0.1), (0.8, 1900, 1), (1.2, 2300, 1)]
    times = np.stack([np.hypot(time, OFFSET / velocity) for time, velocity, _ in events])
    sizes = np.array([size for *_, size in events])[:, None, None]
    options = {"wavelet": synthetic.Ricker(1 / PERIOD), "duration": 1.4, "dt": 0.004}
    survey = synthetic.kinematic_survey(SOURCES, RECEIVERS, times, amplitudes=sizes, **options)
    floor = find_sea_floor(process(survey, "none"))
    # The stack of this section has no floor at all.
    horizons = find_horizons(section_of(events[2:]), PERIOD, sea_floor=floor)
    assert len(horizons.times) == 3
    np.testing.assert_allclose(horizons.times[0], 0.3 + 2e-5 * horizons.x, atol=0.006)
    assert horizons.water_velocity == pytest.approx(1500, rel=0.005)


def test_a_stack_that_runs_out_of_events_is_no_error():
    section = section_of([(0.6, 2000, 1)])
    alone = replace(section, clarity=section.clarity * (np.abs(section.times - 0.6) < 0.02))
    assert find_horizons(alone, PERIOD).times.mean(axis=1) == pytest.approx([0.6], abs=0.01)


def test_a_point_is_no_boundary():
    legs = (np.hypot(v - 1000, 800) for v in (SOURCES[:, :1], RECEIVERS[..., 0]))
    apex = np.sqrt((sum(legs) / 2000) ** 2 - (OFFSET / 2000) ** 2)
    section = section_of([(apex, 2000, 2), (1.25, 2000, 1)])
    np.testing.assert_allclose(find_horizons(section, PERIOD).times.mean(axis=1), [1.25], atol=0.01)
