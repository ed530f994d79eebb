"""The finite-difference modeller against closed forms."""

import numpy as np
import pytest
from scipy.special import hankel2

from jaxvel.errors import InputError
from jaxvel.model import MacroModel
from jaxvel.synthetic import (
    MinimumPhase,
    Ricker,
    model_gridded_survey,
    model_survey,
    plane_layer_times,
    split_spread,
)

DT, COUNT = 0.004, 4096
FREQUENCIES = np.fft.rfftfreq(COUNT, DT)[1:]


def to_time(spectra, samples):
    return np.fft.irfft(np.insert(spectra, 0, 0, axis=-1))[..., :samples] / DT


def hankel_traces(survey, wavelet, velocity):
    distance = np.linalg.norm(survey.receivers - survey.sources[:, None], axis=-1)
    green = -0.25j * hankel2(0, 2 * np.pi * FREQUENCIES * distance[..., None] / velocity)
    return to_time(green * wavelet.spectrum(FREQUENCIES), survey.traces.shape[-1])


def misfit(traces, expected):
    """Each trace's largest error over its expected peak."""
    return np.abs(traces - expected).max(axis=-1) / np.abs(expected).max(axis=-1)


def homogeneous(sources, receivers, *, width=1500.0, depth=600.0, velocity=2000.0, **options):
    grid = np.full((2, 2), velocity)
    return model_gridded_survey(grid, [0, width], [0, depth], sources, receivers, **options)


def measure(figure, limit, what):
    print(f"{what}: {figure:.2g}")
    assert figure < limit


@pytest.mark.parametrize("phase", [0, 70])
def test_line_source_matches_the_hankel_function(phase):
    wavelet = Ricker(15, phase=phase)
    receivers = np.random.default_rng(0).uniform([300, 0], [1500, 600], (24, 2))
    survey = homogeneous(
        [[153.7, 291.2]], receivers, wavelet=wavelet, duration=0.76, dt=DT, line_source=True
    )
    error = misfit(survey.traces, hankel_traces(survey, wavelet, 2000))
    measure(error.max(), 0.005, "error against the Hankel function")


@pytest.mark.parametrize("scale", [1.0, 1e-5])
def test_far_field_is_the_given_wavelet_at_any_scale(scale):
    wavelet = Ricker(15 / scale, phase=-120)
    receivers = scale * np.linspace([900, 40], [1400, 500], 24)
    survey = homogeneous(
        [[0, 0]],
        receivers,
        width=1500 * scale,
        depth=600 * scale,
        wavelet=wavelet,
        duration=0.76 * scale,  # ends in the middle of the farthest arrival
        dt=DT * scale,
    )
    distance = np.hypot(*receivers.T)[:, None]
    amplitude = np.sqrt(2000 * wavelet.period / distance) / (4 * np.pi)
    expected = amplitude * wavelet(survey.times - distance / 2000)
    assert misfit(survey.traces[0], expected).max() < 0.015


@pytest.mark.slow
def test_edges_absorb_at_every_angle_and_stay_quiet():
    wavelet = Ricker(15)
    receivers = [[x, z] for x in np.linspace(200, 3000, 8) for z in (0, 300)] + [[0, 300]]
    options = {"wavelet": wavelet, "duration": 6.0, "dt": DT, "line_source": True}
    small = homogeneous([[0, 0]], receivers, width=3000, depth=300, **options)
    # On a grid with the same nodes and far edges, the difference is the near edges' echo alone.
    options["duration"] = 1.8
    velocity, x, z = np.full((2, 2), 2000.0), [-1000, 4000], [-1200, 1520]
    large = model_gridded_survey(velocity, x, z, [[0, 0]], receivers, **options)
    echo = misfit(small.traces[..., : large.traces.shape[-1]], large.traces)
    measure(echo.max(), 2e-3, "edge echo over the direct wave")
    measure(np.abs(small.traces[..., -250:]).max() / small.traces.max(), 2e-4, "late residue")


def plane_reflection(along, height, upper, lower, wavelet, samples):
    """The exact reflected field, as a sum of plane waves at a complex frequency."""
    keep, damping = 4 * wavelet.peak_frequency > FREQUENCIES, 3.0
    omega = 2 * np.pi * FREQUENCIES[keep, None] - 1j * damping
    kx = np.arange(-0.25, 0.25, 4e-4)
    kz1, kz2 = (-1j * np.sqrt(kx**2 - (omega / v) ** 2) for v in (upper, lower))
    kernel = (kz1 - kz2) / (kz1 + kz2) / (4j * np.pi * kz1) * 4e-4
    ratio = omega[:, 0] / (2 * np.pi * wavelet.peak_frequency)
    source = 2 / np.sqrt(np.pi) * wavelet.period * ratio**2 * np.exp(-(ratio**2))
    spectra = np.zeros((len(along), len(FREQUENCIES)), complex)
    for row, x, z in zip(spectra, along, height, strict=True):
        row[keep] = (
            source * np.sqrt(1j * ratio) * (kernel * np.exp(-1j * (kx * x + kz1 * z))).sum(1)
        )
    return to_time(spectra, samples) * np.exp(damping * DT * np.arange(samples))


@pytest.mark.parametrize(("dip", "lower"), [(0, 2600), (11, 2600), (-7, 1700)])
@pytest.mark.slow
def test_dipping_boundary_reflects_on_time_with_the_right_strength(dip, lower):
    wavelet, depth, angle = Ricker(15), 703.0, np.radians(dip)
    x = np.linspace(-1500, 1500, 9)
    model = MacroModel.from_layers(x, [depth + x * np.tan(angle)], [2000, lower])
    sources = [[3.3, 0.0]]
    receivers = split_spread(sources, channels=9, spacing=110)
    survey = model_survey(model, sources, receivers, wavelet=wavelet, duration=1.1, dt=DT)
    times = plane_layer_times(sources, receivers, depths=[depth], velocities=[2000], dips=[dip])
    times, late = times[0, 0], np.asarray(survey.times) > 0.5
    traces = np.asarray(survey.traces[0]) * late

    along = (receivers[0, :, 0] - 3.3) * np.cos(angle)
    height = np.sqrt((2000 * times) ** 2 - along**2)
    exact = plane_reflection(along, height, 2000, lower, wavelet, len(late)) * late
    measure(misfit(traces, exact).max(), 0.03, "error against the exact reflection")

    fine, exact = (np.fft.irfft(np.fft.rfft(t), 400 * len(late)) * 400 for t in (traces, exact))
    peak_time, exact_time = (np.abs(t).argmax(axis=-1) * DT / 400 for t in (fine, exact))
    measure(np.abs(peak_time - exact_time).max() * 1e3, 0.15, "time against the exact peak, ms")
    measure(np.abs(peak_time - times).max() * 1e3, 0.4, "time against the ray, ms")

    sine = along / (2000 * times)
    upper_term, lower_term = lower * np.sqrt(1 - sine**2), np.sqrt(2000**2 - (lower * sine) ** 2)
    coefficient = (upper_term - lower_term) / (upper_term + lower_term)
    peak = fine[np.arange(9), np.abs(fine).argmax(axis=-1)]
    ratio = peak * 4 * np.pi * np.sqrt(times / wavelet.period) / coefficient
    measure(np.abs(ratio - 1).max(), 0.02, "reflection coefficient error")


def test_diving_wave_follows_its_circle():
    model = MacroModel.from_layers([0, 2000], [100], [1800], gradients=[1.0])
    receivers = [[1200.0, 0.0], [2000.0, 0.0]]
    survey = model_survey(model, [[0, 0]], receivers, wavelet=Ricker(12), duration=1.3, dt=0.0005)
    times = np.asarray(survey.traces[0]).argmax(axis=-1) * survey.dt
    exact = 2 * np.arcsinh(np.array([1200, 2000]) / 3600)
    np.testing.assert_allclose(times, exact, atol=5e-4)
    shapes = survey.traces[0] / survey.traces[0].max(axis=-1, keepdims=True)
    error = misfit(shapes, Ricker(12)(survey.times - exact[:, None]))
    measure(error.max(), 0.05, "diving wave's shape error")


def test_reciprocity_through_a_salt_body():
    x, z = np.arange(0, 901.0, 3), np.arange(0, 601.0, 3)
    velocity = np.where(np.hypot(x[:, None] - 450, z - 330) < 150, 4500, 1500 + z)
    stations = [[61.3, 8.8], [433.0, 301.7], [850.5, 577.1]]
    survey = model_gridded_survey(
        velocity, x, z, stations, stations, wavelet=Ricker(12), duration=1.0, dt=DT
    )
    traces = np.asarray(survey.traces)
    measure(misfit(traces, traces.swapaxes(0, 1)).max(), 1e-3, "reciprocity error")


@pytest.mark.slow
def test_windowed_layers_agree_with_the_whole_sampled_grid():
    x = np.linspace(0, 3000, 7)
    depths = [300 + 50 * np.sin(x / 400), 650 - 70 * np.cos(x / 500)]
    model = MacroModel.from_layers(x, depths, [2000, 2500 + x / 30, 3100])
    sources = [[700.0, 5.0], [2100.0, 5.0]]
    receivers = split_spread(sources, channels=8, spacing=100)
    options, calls = {"wavelet": Ricker(12), "duration": 0.9, "dt": DT}, []
    layered = model_survey(
        model, sources, receivers, progress=lambda *done: calls.append(done), **options
    )
    grid = np.arange(0, 3001.0, 5), np.arange(0, 800.0, 0.5)
    gridded = model_gridded_survey(model.sample(*grid), *grid, sources, receivers, **options)
    assert misfit(layered.traces[..., 100:], gridded.traces[..., 100:]).max() < 0.03
    assert calls == [(1, 2), (2, 2)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"velocity": np.zeros((2, 2))}, "not positive"),
        ({"velocity": np.ones((3, 2))}, "shape"),
        ({"velocity": np.full((2, 2), 2.0)}, "units are SI"),
        ({"x": [500, 0]}, "does not increase"),
        ({"sources": [[0, 900]]}, "extend the grid"),
        ({"sources": [0, 0]}, "one row of"),
        ({"sources": [[0, np.nan]]}, "finite positions"),
        ({"receivers": np.zeros((2, 4, 2))}, "one spread for each"),
        ({"receivers": [[0, 0], [1]]}, "ragged"),
        ({"dt": 0.02}, "aliases"),
        ({"duration": -1}, "give seconds"),
        ({"duration": 2000}, "time steps"),
        ({"aperture": -1}, "aperture"),
        ({"y": [0, 500]}, "give y for both"),
        ({"sources": [[0, 0, 0]], "receivers": [[9, 0, 0]]}, "give y for both"),
    ],
)
def test_bad_input_is_named(change, message):
    good = {
        "velocity": np.full((2, 2), 2000.0),
        "x": [0, 500],
        "z": [0, 500],
        "sources": [[0, 0]],
        "receivers": [[100, 0]],
        "wavelet": Ricker(15),
        "duration": 0.5,
        "dt": DT,
    }
    with pytest.raises(InputError, match=message) as error:
        model_gridded_survey(**good | change)
    assert "\n" not in str(error.value)


def images(survey, wavelet, velocity, sources):
    """The field of line sources, each given as a depth and a strength, under the first shot."""
    offset, z = np.asarray(survey.offsets)[0, :, None], np.asarray(survey.receivers)[0, :, 1:]
    green = sum(
        strength * hankel2(0, 2 * np.pi * FREQUENCIES * np.hypot(offset, z - depth) / velocity)
        for depth, strength in sources
    )
    return to_time(-0.25j * green * wavelet.spectrum(FREQUENCIES), survey.traces.shape[-1])


def test_free_surface_and_density_match_the_method_of_images():
    """With one velocity, a step in density reflects alike at every angle."""
    wavelet, floor, depth, r = MinimumPhase(15, bubble=0.3), 203.0, 11.0, 1 / 3
    receivers = np.linspace([250, 7], [800, 90], 12)
    z, density = [0, floor - 0.01, floor + 0.01, 300], np.tile([1.0, 1.0, 2.0, 2.0], (2, 1))
    survey = model_gridded_survey(
        np.full((2, 4), 1500.0), [0, 900], z, [[100, depth]], receivers, wavelet=wavelet,
        duration=0.9, dt=DT, line_source=True, density=density, free_surface=True,
    )  # fmt: skip
    sources = [
        (2 * k * floor + side * depth, side * (-r) ** abs(k))
        for k in range(-5, 6)
        for side in (1, -1)
    ]
    error = misfit(survey.traces[0], images(survey, wavelet, 1500, sources))
    measure(error.max(), 0.05, "error of ghosts and multiples over a step in density")


def test_minimum_phase_wavelet_is_causal_and_matches_its_spectrum():
    wavelet = MinimumPhase(15, bubble=-0.4, bubble_period=0.13)
    samples = wavelet(DT * np.arange(-50, 500))
    assert not samples[:51].any()
    np.testing.assert_allclose(samples[50:], to_time(wavelet.spectrum(FREQUENCIES), 500), atol=1e-4)
    size = np.abs(MinimumPhase(15).spectrum(FREQUENCIES))
    assert FREQUENCIES[size.argmax()] == pytest.approx(15, rel=0.02)
    assert size[wavelet.highest_frequency < FREQUENCIES].max() < 0.03 * size.max()


@pytest.mark.parametrize(
    ("options", "words"),
    [({"free_surface": True}, "below z = 0"), ({"density": np.ones(3)}, "for each velocity")],
)
def test_a_station_on_the_free_surface_and_a_misshapen_density_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        homogeneous([[10, 0]], [[90, 5]], wavelet=Ricker(15), duration=0.1, dt=DT, **options)


def point_sources(survey, wavelet, velocity, sources):
    """The 3-D Green's function of positions with their strengths, at the first shot's receivers."""
    receivers, times = np.asarray(survey.receivers)[0], np.asarray(survey.times)
    distances = (np.linalg.norm(receivers - at, axis=-1, keepdims=True) for at, _ in sources)
    return sum(
        strength * wavelet(times - r / velocity) / (4 * np.pi * r)
        for r, (_, strength) in zip(distances, sources, strict=True)
    )


@pytest.mark.slow
def test_a_point_source_in_3d_matches_the_greens_function_with_no_echo():
    wavelet, source = Ricker(15), [33.7, 151.2, 40.4]
    receivers = np.random.default_rng(0).uniform([130, 0, 0], [500, 200, 120], (24, 3))
    options = {"y": [0, 200], "wavelet": wavelet, "duration": 0.4, "dt": DT}
    grid = np.full((2, 2, 2), 2000.0), [0, 500], [0, 120]
    survey = model_gridded_survey(*grid, [source], receivers, **options)
    error = misfit(survey.traces[0], point_sources(survey, wavelet, 2000, [(source, 1)]))
    measure(error.max(), 0.005, "error against the 3-D Green's function")
    with pytest.raises(InputError, match="every source is a point"):
        model_gridded_survey(*grid, [source], receivers, line_source=True, **options)


@pytest.mark.slow
def test_a_free_surface_and_a_wall_of_density_in_3d_match_their_images():
    """The wall faces y, and the shot sees only a window of the grid."""
    wavelet, wall, r = Ricker(15), 703.0, 1 / 3
    receivers = np.linspace([480, 480, 20], [640, 620, 110], 12)
    y, density = [0, wall - 0.01, wall + 0.01, 2000], np.ones((2, 1, 2)) * np.c_[[1, 1, 2, 2]]
    survey = model_gridded_survey(
        np.full((2, 4, 2), 2000.0), [0, 1500], [0, 140], [[400, 600, 31]], receivers, y=y,
        wavelet=wavelet, duration=0.35, dt=DT, density=density, free_surface=True, aperture=130,
    )  # fmt: skip
    sources = [
        ([400, at, side * 31], side * strength)
        for at, strength in ((600, 1), (2 * wall - 600, r))
        for side in (1, -1)
    ]
    error = misfit(survey.traces[0], point_sources(survey, wavelet, 2000, sources))
    measure(error.max(), 0.01, "error of a ghost and a reflection in 3-D")
