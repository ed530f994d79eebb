from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import fft
from scipy.signal import hilbert

import jaxvel
from jaxvel import InputError, Survey, synthetic
from jaxvel.processing import (
    FirstBreaks,
    ResidualStatics,
    SurfaceWaves,
    TauP,
    Weathering,
    pick_first_breaks,
    process,
)
from jaxvel.processing.near_surface.residual import advanced

CAUSAL, RICKER, DT = synthetic.MinimumPhase(20.0), synthetic.Ricker(20.0), 0.004
SLOW, FAST, REFLECTOR = 700.0, 2000.0, 500.0


def thickness(x):
    return 22 + 7 * np.sin(x / 170)


def land(burial=0.0, areal=False, wavelet=CAUSAL, slow=SLOW):
    """First breaks and one reflection under a slow layer, by the formulas for flat layers."""
    shots = np.arange(5, 1200, 60.0)
    sources = np.c_[shots, np.full(len(shots), burial)]
    receivers = np.c_[np.arange(0, 1201, 20.0), np.zeros(61)]
    if areal:
        sources = np.insert(sources, 1, 90 * (np.arange(len(shots)) % 3) + 5, axis=1)
        receivers = np.concatenate([np.insert(receivers, 1, y, axis=1) for y in (0, 90, 180)])
    offset = np.linalg.norm((receivers - sources[:, None])[..., :-1], axis=-1)
    under = np.maximum(thickness(shots) - burial, 0)[:, None] + thickness(receivers[:, 0])
    first = offset / FAST + under * np.sqrt(slow**-2 - FAST**-2)
    if burial < 15:
        first = np.minimum(first, np.hypot(offset, burial) / slow)
    else:  # by Fermat's principle, through the base under the receiver
        h, aside = thickness(receivers[:, 0]), np.linspace(0, 1, 400)[:, None, None] * offset
        first = (np.hypot(aside, h) / slow + np.hypot(offset - aside, burial - h) / FAST).min(
            axis=0
        )
    replaced = np.hypot(offset, 2 * REFLECTOR - burial) / FAST
    p = offset / FAST**2 / replaced
    reflection = replaced + under * (np.sqrt(slow**-2 - p**2) - np.sqrt(FAST**-2 - p**2))

    def records(*times):
        amplitudes = np.array([1, 0.2])[-len(times) :, None, None]
        return synthetic.kinematic_survey(
            sources, receivers, times, wavelet=wavelet, duration=1.0, dt=DT, amplitudes=amplitudes
        )

    survey = records(first, reflection)
    noise = 0.003 * np.random.default_rng(0).normal(size=survey.traces.shape)
    return replace(survey, traces=survey.traces + noise), first, records(replaced)


def test_first_breaks_follow_the_onset_at_any_gain_and_polarity():
    survey, first, _ = land()
    gain = np.random.default_rng(1).choice([-30, -1, 0.01, 5], survey.live.shape)
    traces = (survey.traces * gain[..., None]).at[:, 7].set(survey.traces[:, -1, :1])
    picks = pick_first_breaks(replace(survey, traces=traces), CAUSAL.period)
    assert np.isnan(picks[:, 7]).all()
    late = np.delete(picks - first, 7, axis=1)
    assert np.isfinite(late).mean() > 0.98
    assert np.nanstd(late) < 0.001
    assert abs(np.nanmean(late)) < CAUSAL.period / 4


def test_the_trend_from_some_traces_gives_the_same_first_breaks(monkeypatch):
    survey = land()[0]
    whole = pick_first_breaks(survey, CAUSAL.period)
    monkeypatch.setattr("jaxvel.processing.near_surface.first_breaks._ENOUGH", 300)
    np.testing.assert_allclose(pick_first_breaks(survey, CAUSAL.period), whole, atol=1e-6)


@pytest.mark.parametrize(
    ("late", "mode", "is_fitted"), [(0, "auto", False), (3, "auto", True), (0, "on", True)]
)
def test_residual_statics_are_left_out_only_if_no_station_has_late_first_breaks(
    late, mode, is_fitted
):
    survey = land(slow=FAST)[0]
    delay = np.zeros(len(survey.stations))
    delay[np.asarray(survey.receiver_station)[0, 20::10][:late]] = 0.2 * CAUSAL.period
    steps = [FirstBreaks(), Weathering(), ResidualStatics(mode=mode)]
    done = process(advanced(survey, -delay), steps)
    assert (done.details("residual_statics") is not None) == is_fitted


def test_noise_has_no_first_breaks():
    survey = land()[0]
    noise = replace(survey, traces=np.random.default_rng(2).normal(size=survey.traces.shape))
    done = process(noise, [FirstBreaks(), Weathering()])
    assert done.first_breaks is None
    assert done.findings["weathering"].status == "skipped"


@pytest.mark.parametrize(
    "options",
    [{}, {"burial": 8.0}, {"burial": 40.0}, {"areal": True}, {"wavelet": RICKER}],
    ids=str,
)
def test_the_weathering_is_found_and_replaced(options):
    survey, _, replaced = land(**options)
    done = process(survey, [FirstBreaks(), Weathering()])
    layer = done.weathering
    assert layer.below == pytest.approx(FAST, rel=0.01)
    assert abs(layer.velocity - SLOW) < max(2 * layer.velocity_std, 0.05 * SLOW)
    assert np.median(np.abs(layer.base - thickness(layer.x[:, 0]))) < max(2 * layer.base_std, 1.5)
    # The reflection comes to the time that it has without the layer, 40 ms earlier.
    near = np.asarray(survey.offsets) < 500
    ours, theirs = (np.asarray(v.traces)[near][:, 110:] for v in (done.survey, replaced))
    lags = fft.irfft(fft.rfft(ours) * fft.rfft(theirs).conj(), 16 * ours.shape[1]).argmax(axis=1)
    late = DT * ((lags / 16 + 70) % ours.shape[1] - 70)
    assert late.std() < 0.001
    assert abs(late.mean()) < max(4 * layer.base_std * (1 / SLOW - 1 / FAST), 0.002)


def test_the_late_picks_of_head_waves_do_not_pass_for_more_weathering():
    survey, first, _ = land()
    offset, time = np.asarray(survey.offsets), DT * np.arange(survey.traces.shape[-1])
    fine = np.arange(0, 1, DT / 8)
    integral = np.cumsum(CAUSAL(fine))
    head = np.interp(time - first[..., None], fine, integral / integral.max(), left=0)
    is_head = first < offset / SLOW - 1e-6
    traces = np.where(is_head[..., None], head, CAUSAL(time - first[..., None]))
    traces += 0.003 * np.random.default_rng(0).normal(size=traces.shape)
    layer = process(replace(survey, traces=traces), [FirstBreaks(), Weathering()]).weathering
    lost = 2 * layer.base.mean() * (1 / layer.velocity - 1 / FAST)
    true = 2 * thickness(layer.x[:, 0]).mean() * (1 / SLOW - 1 / FAST)
    assert lost == pytest.approx(true, abs=0.0015)  # without the lag it is 0.005 too long


@pytest.mark.parametrize("wavelet", [CAUSAL, RICKER])
@pytest.mark.parametrize("t0", [0.0, 0.06])
def test_no_weathering_is_invented(wavelet, t0):
    survey = replace(land(wavelet=wavelet, slow=FAST)[0], t0=t0)
    done = process(survey, [FirstBreaks(), Weathering()])
    assert done.findings["weathering"].status == "not needed"


def test_a_panel_is_a_sum_of_lines_and_the_stack_is_its_adjoint():
    x, p, time = np.array([-310.0, 0, 45, 200]), np.array([-4e-4, 1e-4, 8e-4]), DT * np.arange(200)
    transform = TauP(x, p, samples=200, dt=DT)
    line = RICKER(time - 0.4 - p[2] * x[:, None])
    stacked = transform.stack(jnp.asarray(line))
    np.testing.assert_allclose(stacked[2].real, 4 * RICKER(transform.taus - 0.4), atol=1e-3)
    np.testing.assert_allclose(
        transform.gathers(stacked * (p == p[2])[:, None] / 4), line, atol=1e-3
    )
    gradient = jax.grad(lambda m: (transform.gathers(m + 0j) * line).sum())(stacked.real)
    scale = transform.padded / 2 / len(transform.taus)
    np.testing.assert_allclose(gradient, scale * stacked.real, atol=1e-3)
    with pytest.raises(InputError, match="finite offsets"):
        TauP([np.nan], p, samples=200, dt=DT)


def test_sparse_panels_fill_in_dead_traces_of_an_aliased_event():
    x, time = np.arange(-300, 301, 40.0), DT * np.arange(250)
    gather = RICKER(time - 0.5 - x[:, None] / 900) + RICKER(time - 0.4 + x[:, None] / 5000)
    transform = TauP(x, np.linspace(-1.5e-3, 1.5e-3, 101), samples=250, dt=DT, max_frequency=60)
    live = ~np.isin(np.arange(len(x)), [4, 9])
    filled = transform.gathers(transform.panels(jnp.asarray(gather * live[:, None]), live))
    assert np.linalg.norm((filled - gather)[~live]) < 0.25 * np.linalg.norm(gather[~live])


@pytest.mark.parametrize(("spacing", "jitter"), [(25, 0), (45, 0), (25, 8)])
@pytest.mark.slow
def test_aliased_ground_roll_goes_and_reflections_stay(spacing, jitter):
    rng = np.random.default_rng(3)
    x = np.arange(10, 1100, spacing, dtype=float)
    x += rng.uniform(-jitter, jitter, len(x))
    frequency, r = fft.rfftfreq(1024, DT), x[:, None]

    def event(time, amplitude, wavelet=RICKER):
        spectrum = amplitude * wavelet.spectrum(frequency) * np.exp(-2j * np.pi * frequency * time)
        return fft.irfft(spectrum)[:, :400] / DT

    signal = event(r / 2000 + 0.05, 8 / np.sqrt(1 + r / 100))
    signal += sum(
        event(np.hypot(t, r / v), 0.4 / t) for t, v in [(0.6, 2100), (0.9, 2300), (1.3, 2600)]
    )
    signal += 0.02 * rng.normal(size=signal.shape)
    velocity = 450 + 450 * np.exp(-((frequency / 14) ** 2))
    roll = event(r / velocity + 0.05, 15 / np.sqrt(1 + r / 100), synthetic.Ricker(13.0))
    clean, noisy = (
        Survey.from_traces(v, np.zeros((len(x), 2)), np.c_[x, 0 * x], dt=DT)
        for v in (signal, signal + roll)
    )
    behind = DT * np.arange(400) > r / 2000 + 0.2
    done = process(noisy, [SurfaceWaves()])
    left = np.asarray(done.survey.traces[0]) - signal
    assert np.linalg.norm(left[behind]) < 0.3 * np.linalg.norm(roll[behind])
    assert process(clean, [SurfaceWaves()]).survey is clean
    if spacing == 25 and not jitter:
        harm = np.asarray(process(clean, [SurfaceWaves(velocity=2350.0)]).survey.traces[0]) - signal
        assert np.linalg.norm(harm[behind]) < 0.15 * np.linalg.norm(signal[behind])


def test_surface_waves_refuse_a_bad_velocity():
    with pytest.raises(InputError, match="above 0"):
        SurfaceWaves(velocity=-1.0)


@pytest.mark.slow
@pytest.mark.long
def test_the_weathering_is_the_top_layer_of_the_result():
    survey = land(burial=8.0)[0]
    delay = 1e-4 * np.abs(hilbert(CAUSAL(1e-4 * np.arange(8000)))).argmax()
    steps = [FirstBreaks(), jaxvel.processing.Wavelet(delay=delay), Weathering()]
    problem = jaxvel.Problem.from_survey(survey, layers=1, processing=steps)
    result = jaxvel.invert(problem)
    x = np.linspace(300, 900, 13)
    base, reflector = result.model.depths(x)
    np.testing.assert_allclose(base, thickness(x), atol=3)
    np.testing.assert_allclose(reflector, REFLECTOR, rtol=0.01)
    np.testing.assert_allclose(result.model.top_velocities(x)[1], FAST, rtol=0.01)
    assert len(result.coherence) == len(result.uncertainty.depth_std) == 2
    again = jaxvel.Problem.from_survey(survey, start=result.model, processing=steps)
    assert again.start.layers == result.replaced.model.layers == 1


def test_uphole_times_fix_the_weathering_where_no_receiver_is_near():
    survey, slow, steps = land(burial=14.0, slow=1100.0)[0], 1100.0, [FirstBreaks(), Weathering()]
    survey = replace(survey, live=survey.live & (survey.offsets > 130))
    times = np.where(survey.stations[:, 1] > 0, round(14 / slow, 3), np.nan)
    without, layer = (
        process(v, steps).weathering for v in (survey, replace(survey, uphole_times=times))
    )
    assert layer.velocity == pytest.approx(slow, rel=0.1)
    assert abs(without.velocity / slow - 1) > 0.1
