"""Wavelets, spreads, plane-layer times and noise."""

import numpy as np
import pytest
from scipy.signal import hilbert

from jaxvel.errors import InputError
from jaxvel.synthetic import (
    Ricker,
    add_noise,
    end_on_spread,
    kinematic_survey,
    plane_layer_times,
    split_spread,
)

SOURCES = np.array([[0.0, 0.0], [200.0, 0.0]])
RECEIVERS = split_spread(SOURCES, channels=40, spacing=25)
RECORD = {"wavelet": Ricker(20), "duration": 1.2, "dt": 0.004}


@pytest.mark.parametrize("phase", [0, 35, -90, 180])
def test_rotation_and_spectrum_match_numerical_transforms(phase):
    times, wavelet = 0.002 * np.arange(-2048, 2048), Ricker(20, phase=phase)
    rotated = (hilbert(Ricker(20)(times)) * np.exp(1j * np.radians(phase))).real
    np.testing.assert_allclose(wavelet(times), rotated, atol=1e-6)
    spectrum = 0.002 * np.fft.fft(np.fft.ifftshift(rotated))
    np.testing.assert_allclose(wavelet.spectrum(np.fft.fftfreq(4096, 0.002)), spectrum, atol=1e-7)


def test_spreads():
    source = [[100, 7]]
    assert split_spread(source, channels=2, spacing=10).tolist() == [[[95, 7], [105, 7]]]
    for near, x in [(30, [130, 140]), (-30, [60, 70])]:
        assert (
            end_on_spread(source, channels=2, spacing=10, near_offset=near)[0, :, 0].tolist() == x
        )


@pytest.mark.parametrize("axes", [1, 2])
@pytest.mark.parametrize("seed", range(5))
def test_plane_layer_times_match_rays_shot_by_snells_law(seed, axes):
    rng = np.random.default_rng(seed)
    depths, dips = np.array([600, 1400, 2300]), rng.uniform(-5, 5, (3, axes))
    velocities = rng.uniform(2000, 3000, 3)
    normals = np.c_[-np.tan(np.radians(dips)), np.ones(3)]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    source, down = np.array([-30.0, 50.0, 10.0])[-axes - 1 :], np.eye(axes + 1)[-1]
    for last in range(3):
        point, time = source, 0.0
        ray = np.r_[rng.uniform(-0.3, 0.3, axes), 1]
        ray /= np.linalg.norm(ray) * velocities[0]  # a slowness vector
        for leg, plane in enumerate([*range(last + 1), *range(last - 1, -1, -1)]):
            normal = normals[plane]
            reach = normal @ (depths[plane] * down - point) / (normal @ ray)
            point, time = point + reach * ray, time + reach * ray @ ray
            ray = ray - (normal @ ray) * normal
            sign, layer = (1, plane + 1) if leg < last else (-1, plane)
            ray = ray + sign * np.sqrt(velocities[layer] ** -2 - ray @ ray) * normal
        reach = -point[-1] / ray[-1]
        times = plane_layer_times(
            [source], [point + reach * ray], depths=depths, velocities=velocities, dips=dips
        )
        assert times[last, 0, 0] == pytest.approx(time + reach * ray @ ray, abs=1e-10)


def test_plane_layer_times_converge_near_grazing():
    thickness, velocities = np.array([300, 20, 400]), np.array([1500, 5000, 2000])
    sines = np.array([0, 0.5, 0.99, 0.9999])[:, None] * velocities / 5000
    cosines = np.sqrt(1 - sines**2)
    receivers = [[x, 0] for x in 2 * (sines / cosines) @ thickness]
    times = plane_layer_times([[0, 0]], receivers, depths=thickness.cumsum(), velocities=velocities)
    np.testing.assert_allclose(times[2, 0], 2 / (velocities * cosines) @ thickness, atol=1e-10)


def test_events_keep_their_times_and_signs_when_shots_are_sorted():
    times = np.stack([np.full((2, 40), [[0.4], [0.6]]), np.full((2, 40), np.nan)])
    amplitudes = np.linspace(-1, 2, 40) + 0.01
    survey = kinematic_survey(
        SOURCES[::-1], RECEIVERS[::-1], times, amplitudes=amplitudes, **RECORD
    )
    assert survey.traces.shape == (2, 40, 301)
    np.testing.assert_array_equal(survey.receivers, RECEIVERS)
    for shot, sample in [(0, 150), (1, 100)]:
        assert (np.abs(survey.traces[shot]).argmax(axis=-1) == sample).all()
        np.testing.assert_allclose(survey.traces[shot, :, sample], amplitudes, rtol=1e-6)


def test_areal_survey_over_a_plane_matches_the_mirror_source():
    sources = np.array([[0.0, 0, 0], [0, 300, 0]])
    receivers = split_spread(sources, channels=6, spacing=100)
    for dips, slope in ([(0, 45)], [0, 1]), ([30], [3**-0.5, 0]):
        normal = np.r_[slope, -1]
        mirror = sources - 2 * np.outer(sources @ normal + 400, normal) / (normal @ normal)
        exact = np.linalg.norm(receivers - mirror[:, None], axis=-1) / 2000
        times = plane_layer_times(sources, receivers, depths=[400], velocities=[2000], dips=dips)
        np.testing.assert_allclose(times[0], exact, atol=1e-12)
    survey = kinematic_survey(sources, receivers, times, **RECORD)
    np.testing.assert_array_equal(survey.receivers, receivers)
    np.testing.assert_allclose(0.004 * survey.traces.argmax(axis=-1), exact, atol=0.002)


def test_noise_is_seeded_band_limited_and_scaled_by_the_reflections():
    direct = np.abs(RECEIVERS[..., 0] - SOURCES[:, :1]) / 2000
    times = np.stack([direct, np.full_like(direct, 0.8)])
    times[:, 0, 3] = np.nan
    clean = kinematic_survey(SOURCES, RECEIVERS, times, amplitudes=[[[100]], [[-2]]], **RECORD)
    first, again, other = (
        add_noise(clean, 0.25, wavelet=Ricker(20), direct_velocity=2000, seed=seed).traces
        for seed in (1, 1, 2)
    )
    noise = np.asarray(first - clean.traces)
    assert noise[clean.live].std() == pytest.approx(0.5, rel=1e-3)
    assert not noise[0, 3].any()
    assert (first == again).all()
    assert (first != other).any()
    power = (np.abs(np.fft.rfft(noise)) ** 2).sum(axis=(0, 1))
    assert power[np.fft.rfftfreq(301, 0.004) > 55].sum() < 1e-3 * power.sum()


def flat(time=0.1, **options):
    return kinematic_survey(SOURCES, RECEIVERS, np.full((1, 2, 40), time), **RECORD, **options)


def planes(**options):
    return plane_layer_times(SOURCES, RECEIVERS, **options)


def noisy(ratio, velocity):
    return add_noise(flat(), ratio, wavelet=Ricker(20), direct_velocity=velocity, seed=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Ricker(0), "above 0"),
        (lambda: split_spread(SOURCES, channels=0, spacing=10), "whole number"),
        (lambda: kinematic_survey(SOURCES, RECEIVERS, np.ones((2, 40)), **RECORD), "shape"),
        (lambda: flat(amplitudes=[1, 2, 3]), "broadcasts"),
        (lambda: flat(amplitudes=np.nan), "NaN"),
        (lambda: planes(depths=[100, 200], velocities=[2000]), "one entry for each"),
        (lambda: planes(depths=[100], velocities=[-1]), "not physical"),
        (lambda: planes(depths=[100], velocities=[2000], dips=[30]), "below the first"),
        (lambda: planes(depths=[100], velocities=[2000], dips=[(1, 2)]), "has 2 dips"),
        (lambda: kinematic_survey([[0, 0, 0]], [[9, 0]], [[[1]]], **RECORD), "have a y"),
        (lambda: noisy(-1, None), "noise ratio"),
        (lambda: noisy(0.1, 0), "direct velocity"),
        (lambda: noisy(0.1, 2.0), "nothing follows"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
