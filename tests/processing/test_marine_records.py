"""Surface multiples, ghosts, the bubble and time zero, against the reflectivity method."""

from dataclasses import replace

import numpy as np
import pytest
from marine import DT, SAMPLES, WAVELET, marine_line
from scipy.signal import hilbert

from jaxvel import InputError, synthetic
from jaxvel.processing import Multiples, Wavelet, process
from jaxvel.survey.storage import StoredTraces

END_ON, SPLIT = -100 - 25.0 * np.arange(40), 25.0 * np.arange(-24, 24) + 12.5
TIMES = DT * np.arange(SAMPLES)


def peak(survey, trace, near):
    """When a trace of the first shot peaks close to `near`, and its analytic signal."""
    signal = hilbert(np.asarray(survey.traces)[0, trace])
    envelope = np.abs(signal) * (np.abs(TIMES - near) < 0.09)
    a, b, c = envelope[(at := envelope.argmax()) - 1 : at + 2]
    return TIMES[at] + DT * (a - c) / (2 * (a - 2 * b + c)), signal


@pytest.mark.parametrize(
    ("offsets", "shots"), [(END_ON, 25.0 * np.arange(3)), (SPLIT, 150.0 * np.arange(4))]
)
def test_multiples_go_and_primaries_stay_with_few_or_coarse_shots(offsets, shots):
    primaries = np.asarray(marine_line(offsets, shots, multiples=False).traces)
    done = process(marine_line(offsets, shots), [Multiples()])
    before, after = (
        np.linalg.norm((s.traces - primaries) * TIMES) for s in (done.raw, done.survey)
    )
    print(f"multiples left: {after / before:.2f}")
    assert after < 0.4 * before


@pytest.mark.parametrize(
    ("depth", "direct", "source"),
    [
        (240, True, "the surface multiples"),
        (240, False, "the surface multiples"),
        (700, True, "the direct wave"),
    ],
)
@pytest.mark.slow
def test_the_floor_ends_zero_phase_at_its_time_from_the_surface(depth, direct, source):
    done = process(
        marine_line(END_ON, 25.0 * np.arange(3), depth=depth, direct=direct),
        [Multiples(), Wavelet()],
    )
    true = np.hypot(2 * depth, 100) / 1500
    time, signal = peak(done.survey, -1, true)
    assert source in done.findings["wavelet"].message
    assert abs(time - true) < min(0.004, 2 * done.time_zero_std)
    assert abs(np.interp(time, TIMES, signal.imag)) < 0.4 * np.abs(signal).max()
    assert not np.asarray(done.survey.stations)[:, 1].any()
    raw = np.abs(peak(done.raw, -1, true)[1])
    bubble = np.abs(TIMES - true - 2.5 * WAVELET.period) < 0.05
    assert np.abs(signal)[bubble].max() / np.abs(signal).max() < 0.6 * raw[bubble].max() / raw.max()


def test_no_weathering_is_invented_in_water():
    findings = process(marine_line(END_ON, 25.0 * np.arange(3))).findings
    assert "in water" in findings["weathering"].message


@pytest.mark.slow
def test_streamed_records_give_the_same():
    held = marine_line(END_ON, 25.0 * np.arange(3))
    rows = np.asarray(held.traces).reshape(-1, SAMPLES)
    stored = replace(held, traces=StoredTraces(held.traces.shape, rows.dtype, rows.__getitem__))
    one, other = (np.asarray(process(survey).survey.traces) for survey in (held, stored))
    np.testing.assert_allclose(other, one, atol=1e-5 * np.abs(one).max())


def kinematic(events, wavelet, delay=0.0):
    sources = np.column_stack([50.0 * np.arange(4), np.zeros(4)])
    receivers = synthetic.end_on_spread(sources, channels=40, spacing=25, near_offset=100)
    offsets = receivers[..., 0] - sources[:, :1]
    times = delay + np.stack([np.hypot(time, offsets / velocity) for time, velocity in events])
    return synthetic.kinematic_survey(
        sources, receivers, times, wavelet=wavelet, duration=TIMES[-1], dt=DT
    )


def test_primaries_at_the_times_of_multiples_are_not_taken_for_them():
    survey = kinematic([(0, 2000), (0.4, 2000), (0.8, 2260), (1.2, 2530)], synthetic.Ricker(20))
    assert process(survey, [Multiples()]).findings["multiples"].status == "not needed"


@pytest.mark.parametrize(
    ("wavelet", "delay", "step"),
    [
        (WAVELET, 0.0, Wavelet(signature=WAVELET(TIMES[:200]))),
        (synthetic.MinimumPhase(16), 0.0, Wavelet(mode="on")),
        (synthetic.Ricker(16), 0.06, Wavelet(delay=0.06)),
        (synthetic.Ricker(16), 0.09, Wavelet()),
    ],
)
def test_time_zero_with_no_direct_wave(wavelet, delay, step):
    """From a signature, minimum phase, a given delay, and the moveout."""
    done = process(kinematic([(0.2, 1500)], wavelet, delay), [step])
    true = np.hypot(0.2, 100 / 1500)
    assert abs(peak(done.survey, 0, true)[0] - true) < max(0.003, min(done.time_zero_std, 0.012))


def test_a_causal_wavelet_that_nothing_fixes_leaves_a_doubt_that_covers_it():
    done = process(kinematic([(1.0, 3000)], synthetic.MinimumPhase(16)), [Wavelet()])
    true = np.hypot(1.0, 100 / 3000)
    assert 0.02 < peak(done.survey, 0, true)[0] - true < 2 * done.time_zero_std
    assert "time zero" in done.findings["wavelet"].warning


def test_a_late_first_arrival_that_statics_blur_leaves_such_a_doubt_too(small_survey):
    like, wavelet = small_survey.survey, synthetic.Ricker(20.0)
    sources = np.asarray(like.sources)
    receivers = synthetic.end_on_spread(sources, channels=32, spacing=25.0, near_offset=100.0)
    offsets = np.abs(receivers[..., 0] - sources[:, :1])
    times = offsets / 2000 + np.random.default_rng(0).normal(0, 0.009, offsets.shape)
    options = {"wavelet": wavelet, "duration": 0.8, "dt": 0.004}
    prompt, late = (
        process(synthetic.kinematic_survey(sources, receivers, t[None], **options), [Wavelet()])
        for t in (times, times + 0.04)
    )
    assert prompt.time_zero_std < 0.01 < 0.02 < late.time_zero_std
    assert "time zero" in late.findings["wavelet"].warning


@pytest.mark.parametrize(
    ("step", "words"),
    [
        (Wavelet(delay=40.0), "in seconds"),
        (Wavelet(signature=[0.0, np.nan]), "not finite"),
        (Wavelet(delay=0.1, signature=[1.0]), "keep one"),
    ],
)
def test_bad_wavelets_are_refused(small_survey, step, words):
    with pytest.raises(InputError, match=words):
        process(small_survey.survey, [step])


def test_a_wave_that_dives_in_a_gradient_shows_no_delay():
    sources = np.column_stack([50.0 * np.arange(3), np.zeros(3)])
    receivers = synthetic.end_on_spread(sources, channels=40, spacing=25, near_offset=100)
    times = 2 / 3 * np.arcsinh(3 * (receivers[None, ..., 0] - sources[:, :1]) / (2 * 1200))
    options = {"wavelet": synthetic.Ricker(18), "duration": 1.0, "dt": DT}
    survey = synthetic.kinematic_survey(sources, receivers, times, **options)
    assert process(survey, [Multiples(), Wavelet()]).survey is survey
