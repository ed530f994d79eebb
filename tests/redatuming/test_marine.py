"""The mixed-domain operator against sums in space and a closed form. `-s` prints the errors."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvel.errors import InputError
from jaxvel.redatuming.frequency.marine import mixed_operator, redatum_marine
from jaxvel.survey import Survey
from jaxvel.survey.storage import StoredTraces, take
from jaxvel.synthetic import Ricker, end_on_spread, kinematic_survey

SPEED, DT, WAVELET = 1500.0, 0.008, Ricker(15)
DATUM = {"depth": 300.0, "band": (1.0, 55.0), "duration": 0.4}
FREQUENCIES = np.fft.rfftfreq(256, DT)
K = 2 * np.pi * FREQUENCIES / SPEED


def rayleigh(k, apart):
    """The 3-D Rayleigh II kernel for the vector `apart`."""
    r = np.linalg.norm(apart, axis=-1)
    return apart[..., 2] * (1 + 1j * k * r) * np.exp(-1j * k * r) / (2 * np.pi * r**3)


def ramp(u):
    u = np.clip(u, 0, 1)
    return 10 * u**3 - 15 * u**4 + 6 * u**5


def inverse(apart):
    """The matched filter for all frequencies, tapered from 60 to 80 degrees."""
    cosine = apart[..., 2] / np.linalg.norm(apart, axis=-1)
    taper = ramp((cosine - np.cos(np.radians(80))) / (0.5 - np.cos(np.radians(80))))
    return rayleigh(K, apart[..., None, :]).conj() * taper[..., None]


def diffraction(sources, receivers, point, duration=1.1):
    down = np.linalg.norm(sources - point, axis=-1)[:, None]
    up = np.linalg.norm(receivers - point[..., None, :], axis=-1)
    times = (down + up)[None] / SPEED
    return kinematic_survey(
        sources, receivers, times, wavelet=WAVELET, duration=duration, dt=DT, amplitudes=1 / up
    )


def misfit(label, found, exact):
    error = np.linalg.norm(found - exact) / np.linalg.norm(exact)
    print(f"\n{label}: {error:.2g} relative rms")
    return error


def test_operator_is_the_transform_of_the_kernel_in_space():
    k, x = 2 * np.pi / 75, 2.0 * np.arange(-50_000, 50_001)
    kx = k * np.linspace(-0.8, 0.8, 9)
    for y, dz in (0.0, 10.0), (150.0, 300.0):
        kernel = rayleigh(k, np.stack(np.broadcast_arrays(x, y, dz), axis=-1))
        exact = 2 * np.exp(-1j * kx[:, None] * x) @ kernel
        assert misfit("operator", mixed_operator(k, kx, y, dz, 89.0), exact) < 1e-4


@pytest.mark.parametrize("azimuth", [-50, 90])
def test_matches_the_direct_rayleigh_sum(azimuth):
    """Shots off the receivers' grid on two lines, with dead channels, in any direction."""
    c, s = np.cos(np.radians(azimuth)), np.sin(np.radians(azimuth))
    turn = np.array([[c, s, 0], [-s, c, 0], [0, 0, 1]]).round(12)
    sources = np.array([(x, y, 5.0) for y in (0, 140) for x in (0, 333, 2510, 5003)])
    receivers = end_on_spread(sources, channels=48, spacing=12.5, near_offset=-40)
    receivers += [0, 20, 4]
    diffractors = sources * [1, 0, 0] + [-200, 60, 500]
    survey = diffraction(sources @ turn, receivers @ turn, diffractors @ turn)
    dead = jnp.zeros_like(survey.live).at[2, 20:23].set(True)
    survey = replace(survey, live=~dead, traces=survey.traces * ~dead[..., None])
    across = [-3500, -100, 60, 200, 3600]
    result = redatum_marine(survey, SPEED, across=across, **DATUM)

    points = np.asarray(result.points, float)
    grid = (points @ turn.T).reshape(5, -1, 3)
    np.testing.assert_allclose(grid[:, 0], [(-627.5, y, 300) for y in across], atol=0.01)
    np.testing.assert_allclose(np.diff(grid[..., 0]), 12.5, atol=0.01)
    some, edge = points[::37], np.minimum(np.arange(48), np.arange(48)[::-1]) * 48 / 47
    spectra = np.fft.rfft(survey.traces, 256) * 12.5 * ramp((edge + 1) / 5.8)[:, None]
    total = sum(
        inverse(some - source) * (inverse(some[:, None] - cable) * record).sum(axis=1)
        for source, cable, record in zip(
            np.asarray(survey.sources), np.asarray(survey.receivers), spectra, strict=True
        )
    )
    assert misfit("direct sum", result.traces[::37], np.fft.irfft(total)[:, :51]) < 0.02


def test_many_cables_give_the_field_of_a_point_diffractor():
    """An area of cables restores the spherical wave at the datum, with its amplitude and phase."""
    source, point = np.array([[10.0, -20, 0]]), np.array([0, 0, 1000.0])
    spread = [(x, y, 0) for x in 20 * np.arange(-75, 76) for y in 25 * np.arange(-56, 57)]
    survey = diffraction(source, np.array([spread], float), point, duration=2.3)
    result = redatum_marine(
        survey, SPEED, across=[-40, 0, 30], **DATUM | {"depth": 200, "duration": 1.4}
    )
    near = np.abs(np.asarray(result.points)[:, 0]) < 50
    points = np.asarray(result.points, float)[near]
    up = np.linalg.norm(points - point, axis=-1)[:, None]
    wave = np.exp(-1j * K * (np.linalg.norm(source - point) + up)) / up
    spectrum = WAVELET.spectrum(FREQUENCIES) / DT * wave * inverse(points - source) / 25
    assert misfit("diffractor", result.traces[near], np.fft.irfft(spectrum)[:, :176]) < 0.02


def small(change=np.asarray):
    sources = np.array([(x, y, 0.0) for y in (0, 100) for x in (0, 60)])
    receivers = change(end_on_spread(sources, channels=12, spacing=25, near_offset=50))
    return diffraction(sources, receivers, np.array([100, 50, 400]), duration=0.8)


@pytest.mark.slow
def test_dot_product_and_velocity_derivative(float64):
    survey, rng = small(), np.random.default_rng(0)

    def forward(traces, velocity):
        noisy = replace(survey, traces=traces)
        return redatum_marine(noisy, velocity, across=[0, 50], **DATUM).traces

    traces, speed = jnp.asarray(rng.normal(size=survey.traces.shape)), jnp.asarray(SPEED)
    out = forward(traces, speed)
    probe = rng.normal(size=out.shape)
    gradient = jax.jit(jax.grad(lambda *inputs: (forward(*inputs) * probe).sum(), (0, 1)))
    adjoint, slope = gradient(traces, speed)
    assert misfit("dot test", np.vdot(adjoint, traces), np.vdot(out, probe)) < 1e-10
    change = forward(traces, speed + 0.005) - forward(traces, speed - 0.005)
    assert misfit("derivative", float(slope), np.vdot(change, probe) / 0.01) < 1e-5

    stored = StoredTraces(traces.shape, traces.dtype, lambda rows: take(traces, rows))
    np.testing.assert_array_equal(forward(stored, speed), out)


def feathered(receivers):
    receivers[1, :, 1] += 3 * np.arange(12)
    return receivers


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (feathered, {}, "from an even row.* in shot 3"),
        (lambda r: r + np.arange(12)[:, None] ** 2 * [0.3, 0, 0], {}, "from an even row"),
        (lambda r: r + np.arange(12)[:, None] * [0, 0, 2], {}, "level"),
        (lambda r: r + np.random.default_rng(0).uniform(0, 900, r.shape) * [1, 1, 0], {}, "cables"),
        (lambda r: r[:, :2], {}, "three live"),
        (np.asarray, {"depth": 0.0}, "below every station"),
        (np.asarray, {"across": [5, 0]}, "increase"),
        (np.asarray, {"velocity": -1.0}, "positive"),
        (np.asarray, {"max_angle": 90}, "between 0 and 90"),
        (np.asarray, {"duration": 1e9}, "frequencies"),
    ],
)
def test_other_geometries_are_refused(change, options, message):
    with pytest.raises(InputError, match=message):
        redatum_marine(small(change), **({"velocity": SPEED, "across": [0]} | DATUM | options))


def test_a_line_is_refused():
    line = Survey.from_traces(np.ones((3, 9)), np.zeros((3, 2)), [[1, 0], [2, 0], [3, 0]], dt=DT)
    with pytest.raises(InputError, match="use redatum"):
        redatum_marine(line, SPEED, across=[0], **DATUM)
