"""Processing over an area, on records that are written in closed form."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import fft
from scipy.signal import hilbert

from jaxvel import Survey, synthetic
from jaxvel.processing import FirstBreaks, Multiples, SurfaceWaves, Wavelet, Weathering, process
from jaxvel.survey.storage import StoredTraces

RICKER, CAUSAL, DT = synthetic.Ricker(20.0), synthetic.MinimumPhase(20.0), 0.004
TURN = np.exp(0.6j)  # so that no line follows an axis


def stations(places, depth=0.0):
    places = np.asarray(places) * TURN
    return np.stack(np.broadcast_arrays(places.real, places.imag, depth), axis=-1)


def grid(x, y):
    return np.add.outer(x, 1j * np.asarray(y)).ravel()


def records(sources, receivers, times, amplitudes, wavelet, duration):
    options = {"wavelet": wavelet, "duration": duration, "dt": DT, "amplitudes": amplitudes}
    return synthetic.kinematic_survey(sources, receivers, times, **options)


# An orthogonal patch, whose source lines cross its receiver lines.
SHOTS = grid([110, 310, 510, 710], np.arange(25, 600, 100.0))
GEOPHONES = grid(np.arange(0, 801, 25.0), [0, 200, 400, 600])
OFFSETS = np.abs(GEOPHONES - SHOTS[:, None])


@pytest.mark.parametrize("delay", [0.0, 0.07])
def test_time_zero_comes_from_the_direct_wave(delay):
    times = delay + np.stack([OFFSETS, np.hypot(OFFSETS, 700)]) / 2000
    amplitudes = np.reshape([1, 0.3], (2, 1, 1)) / (times - delay + 0.02)
    survey = records(stations(SHOTS), stations(GEOPHONES), times, amplitudes, RICKER, 0.7)
    finding = process(survey, [Wavelet()]).findings["wavelet"]
    assert finding.figures["delay"] == pytest.approx(delay, abs=0.002)
    assert (finding.status == "applied") == (delay > 0)


def test_a_weathering_that_changes_both_ways_is_found_between_sparse_lines():
    def thickness(place):
        return 22 + 5 * np.sin(place.real / 170) + 4 * np.cos(place.imag / 130)

    slow, fast, under = 700.0, 2000.0, thickness(SHOTS)[:, None] + thickness(GEOPHONES)
    first = np.minimum(OFFSETS / fast + under * np.sqrt(slow**-2 - fast**-2), OFFSETS / slow)
    survey = records(stations(SHOTS), stations(GEOPHONES), first[None], 1, CAUSAL, 0.7)
    noise = 0.003 * np.random.default_rng(0).normal(size=survey.traces.shape)
    done = process(replace(survey, traces=survey.traces + noise), [FirstBreaks(), Weathering()])
    layer = done.weathering
    true = thickness(layer.x @ [1, 1j] / TURN)
    assert layer.below == pytest.approx(fast, rel=0.01)
    # Few traces of a patch are near enough for the direct wave, so this deviation is large.
    assert abs(layer.velocity - slow) < 2 * layer.velocity_std < 0.3 * slow
    assert np.abs(layer.base - true).mean() < 1.5
    statics = true * (1 / slow - 1 / fast)
    assert (done.findings["weathering"].correction.delays - statics).std() < 0.1 * statics.std()


@pytest.mark.slow
def test_ground_roll_goes_along_every_receiver_line_and_reflections_stay():
    places = grid(np.arange(-587, 600, 25.0), [-330, -130, 70, 270])
    places = places[np.lexsort(stations(places).T[::-1])]
    frequency, r = fft.rfftfreq(1024, DT), np.abs(places)[:, None]

    def event(time, amplitude, wavelet=RICKER):
        spectrum = amplitude * wavelet.spectrum(frequency) * np.exp(-2j * np.pi * frequency * time)
        return fft.irfft(spectrum)[:, :400] / DT

    signal = event(r / 2000 + 0.05, 8 / np.sqrt(1 + r / 100))
    for t, v in (0.6, 2100), (0.9, 2300), (1.3, 2600):
        signal += event(np.hypot(t, r / v), 0.4 / t)
    signal += 0.02 * np.random.default_rng(3).normal(size=signal.shape)
    # Dispersive, and 10 % faster in one direction than in the opposite one.
    velocity = (450 + 450 * np.exp(-((frequency / 14) ** 2))) * (
        1 + 0.05 * places.imag[:, None] / r
    )
    roll = event(r / velocity + 0.05, 15 / np.sqrt(1 + r / 100), synthetic.Ricker(13.0))
    clean, noisy = (
        Survey.from_traces(v, stations(0 * places), stations(places), dt=DT)
        for v in (signal, signal + roll)
    )
    behind = DT * np.arange(400) > r / 2000 + 0.2
    done = process(noisy, [SurfaceWaves()])
    left = np.asarray(done.survey.traces[0]) - signal
    for line in np.unique(places.imag):
        own = behind & (places.imag == line)[:, None]
        assert np.linalg.norm(left[own]) < 0.3 * np.linalg.norm(roll[own])
    assert process(clean, [SurfaceWaves()]).survey is clean
    harm = np.asarray(process(clean, [SurfaceWaves(velocity=2350.0)]).survey.traces[0]) - signal
    assert np.linalg.norm(harm[behind]) < 0.15 * np.linalg.norm(signal[behind])


def streamers(orders, dip=0.0):
    """Two sail lines in opposite directions, each with two feathered cables, over a plane floor.

    The floor differs from the water in density only, so every event is that of an image source.
    It lies 240 m deep, and dips across the lines by so many degrees.
    """
    shots, way = grid([0, 50, 100], [0, 300]), np.tile([1, -1], 3)[:, None]
    cable = -100 - 25 * np.arange(32) * np.exp(0.08j)
    sources = stations(shots, 8.0)
    receivers = stations(shots[:, None] + way * np.r_[cable - 30j, cable + 70j], 8.0)
    normal = stations(1j * np.sin(np.radians(dip)), np.cos(np.radians(dip)))
    images, image, flip = [], sources, np.array([1, 1, -1])
    for start, sign in (sources, 1), (sources * flip, -1):
        images.append((start, sign))
        for order in range(orders):
            image = start if order == 0 else image * flip
            image = image + 2 * (240 - image @ normal)[:, None] * normal
            images += [
                (image, -sign * (-0.4) ** (order + 1)),
                (image * flip, sign * (-0.4) ** (order + 1)),
            ]
    paths = np.array([np.linalg.norm(receivers - at[:, None], axis=-1) for at, _ in images])
    amplitudes = np.reshape([size for _, size in images], (-1, 1, 1)) / paths
    return records(sources, receivers, paths / 1500, amplitudes, CAUSAL, 1.3)


@pytest.mark.parametrize(
    ("dip", "mode", "most"),
    [
        (0, "auto", 0.12),
        pytest.param(6, "auto", 0.2, marks=pytest.mark.slow),
        pytest.param(10, "on", 0.35, marks=pytest.mark.slow),
    ],
)
def test_multiples_go_from_every_cable(dip, mode, most):
    primaries, survey = streamers(1, dip), streamers(4, dip)
    done = process(survey, [Multiples(mode=mode)])
    finding = done.findings["multiples"]
    assert "approximation" in finding.message
    assert (finding.figures["cables"], finding.warning) == (4, None)
    before, after = (np.linalg.norm(s.traces - primaries.traces) for s in (survey, done.survey))
    print(f"multiples left under a dip of {dip} degrees: {after / before:.2f}")
    assert after < most * before


@pytest.mark.slow
def test_streamed_cables_end_zero_phase_and_a_broken_one_is_named():
    held = streamers(4)
    rows, live = np.asarray(held.traces).reshape(-1, held.traces.shape[-1]), np.array(held.live)
    toward = np.asarray(held.receivers - held.sources[:, None])[..., :2] @ [1, 1j] / TURN
    beside = (toward * np.sign(-toward.real) + 100).astype(complex) * np.exp(-0.08j)
    live[:2] &= ~((beside.imag > 0) & (np.round(beside.real / 25) % 10 < 5))[:2]
    stored = StoredTraces(held.traces.shape, rows.dtype, rows.__getitem__)
    done = process(replace(held, traces=stored, live=live), [Multiples(), Wavelet()])
    assert "keep their surface multiples" in done.findings["multiples"].warning
    assert "by the surface multiples" in done.findings["wavelet"].message

    times, near = np.asarray(held.times), np.abs(toward[-1]).argmin()
    trace = hilbert(np.asarray(done.survey.traces)[-1, near])
    floor, multiple = (np.hypot(2 * n * 240, np.abs(toward[-1, near])) / 1500 for n in (1, 2))
    size = np.abs(trace) * (times > floor - 0.1)
    assert times[size.argmax()] == pytest.approx(floor, abs=DT)
    assert size[np.abs(times - multiple) < 0.05].max() < 0.04 * size.max()  # from 0.2


def test_multiples_are_not_sought_under_a_fixed_patch():
    survey = records(stations(SHOTS), stations(GEOPHONES), OFFSETS[None] / 2000, 1, RICKER, 0.5)
    finding = process(survey, [Multiples()]).findings["multiples"]
    assert finding.skipped
    assert "only along towed cables" in finding.message
