"""Operators in models with a field or anisotropy, against closed forms and another library."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skfmm
from scipy.interpolate import RegularGridInterpolator

from jaxvel.errors import InputError
from jaxvel.io import load_operator_table, save_operator_table
from jaxvel.model import MacroModel
from jaxvel.operators import (
    BeamOperator,
    PhaseShiftOperator,
    RayOperator,
    RecursiveOperator,
    develop,
    rayleigh_matrix,
)
from jaxvel.synthetic import Ricker, model_survey

X, Z = np.arange(-1500, 1501, 20.0), np.arange(0, 1001, 20.0)
ALONG = np.linspace(-1000, 1000, 41)
STATIONS, POINT = np.stack([ALONG, 0 * ALONG], axis=-1), np.array([[0.0, 800.0]])
NEAR = np.abs(ALONG) <= 600
pytestmark = pytest.mark.usefixtures("unoptimised")


@jax.jit
def arrivals(model):
    found = RayOperator(fan=True).arrivals(model, jnp.asarray(POINT), jnp.asarray(STATIONS))
    return jax.tree.map(lambda v: v[0], found)


def linear(x, z):
    return 2000 + 0.15 * x + 0.8 * z


def linear_time(x, z):
    gradient, squared = np.hypot(0.15, 0.8), (x - POINT[0, 0]) ** 2 + (z - POINT[0, 1]) ** 2
    return np.arccosh(1 + gradient**2 * squared / (2 * linear(x, z) * linear(*POINT[0]))) / gradient


def lens(x, z):
    return (2000 + 0.5 * z) * (
        1 - 0.08 * np.exp(-(((x - 150) / 400) ** 2) - ((z - 400) / 150) ** 2)
    )


def gridded(law):
    return MacroModel.from_grid(law(X[:, None], Z), X, Z)


def lens_time():
    x, z = np.arange(-1200, 1201, 4.0), np.arange(0, 901, 4.0)
    start, radius = np.hypot(x[:, None], z - 800), 20.0
    time = skfmm.travel_time(start - radius, lens(x[:, None], z), dx=4.0)
    return RegularGridInterpolator((x, z), time + radius / lens(0, 800))(STATIONS)


def test_marched_rays_in_a_gradient_that_is_given_as_a_field():
    found, time = arrivals(gridded(linear)), linear_time(ALONG, 0)
    np.testing.assert_allclose(found.time, time, rtol=5e-4)
    slowness = linear_time(ALONG + 0.5, 0) - linear_time(ALONG - 0.5, 0)
    np.testing.assert_allclose(found.slowness[:, 0], slowness, atol=0.015 / 2000)
    gradient = np.hypot(0.15, 0.8)
    np.testing.assert_allclose(found.amplitude, (np.sinh(gradient * time) / gradient) ** -0.5, 0.05)


def test_marched_rays_through_a_lens_match_fast_marching():
    np.testing.assert_allclose(arrivals(gridded(lens)).time, lens_time(), rtol=1.5e-3)


@pytest.mark.parametrize("thomsen", [[(0.1, 0.1), (0.2, 0.2)], [(0.14, 0.05), (0.22, -0.05)]])
def test_marched_rays_in_vti_layers_match_sums_over_ray_parameters(thomsen):
    model = MacroModel.from_layers([-2000, 2000], [300], [2000, 2600])
    p = np.linspace(0, 0.97 / (2600 * np.sqrt(1 + 2 * thomsen[1][0])), 4000)
    delay = 0
    for height, v, (epsilon, delta) in zip((300, 500), (2000, 2600), thomsen, strict=True):
        s = (p * v) ** 2
        delay += height / v * np.sqrt((1 - (1 + 2 * epsilon) * s) / (1 - 2 * (epsilon - delta) * s))
    offset = -np.gradient(delay, p)
    exact = np.interp(np.abs(ALONG), offset, delay + p * offset)
    found = arrivals(replace(model, thomsen=jnp.asarray(thomsen))).time
    np.testing.assert_allclose(found, exact, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_the_gradient_of_marched_times_matches_differences():
    model = replace(gridded(lens), thomsen=jnp.array([[0.1, 0.05], [0.1, 0.05]]))
    bump = np.sin(X[:, None] / 500 + 1) * np.cos(Z / 300)

    @jax.jit
    def total(size):
        field = replace(model.field, values=model.field.values + size[0] * bump)
        moved = replace(model, field=field, thomsen=model.thomsen + size[1:3])
        point = jnp.asarray(POINT) + 1000 * size[3:]
        return RayOperator(fan=True, rays=18).traveltimes(moved, point, jnp.asarray(STATIONS)).sum()

    at = np.full(5, 1e-3)
    differences = [(total(at + step) - total(at - step)) / 2e-6 for step in 1e-6 * np.eye(5)]
    np.testing.assert_allclose(jax.jit(jax.grad(total))(at), differences, rtol=1e-3)


def make(kind):
    return kind(frequency=20.0, velocity=1750.0, extent=(-1300.0, 1300.0), depth=800.0)


@pytest.mark.parametrize(
    ("kind", "limit"), [(BeamOperator, 0.1), (RecursiveOperator, 0.1), (PhaseShiftOperator, 0.3)]
)
@pytest.mark.slow
def test_wave_operators_see_the_lens(kind, limit, tmp_path):
    """Its delay is up to 1.3 radians. The field is also cut by a boundary, and stored."""
    model = gridded(lens)
    model = replace(model, depth=0.35 * model.depth)
    table = develop(make(kind), model, POINT, STATIONS, max_frequency=20.0)
    save_operator_table(tmp_path / "table.npz", table)
    stored = load_operator_table(tmp_path / "table.npz")
    assert eqx.tree_equal(stored.model, model)
    pressure = eqx.filter_jit(lambda table: table.green(20.0).pressure[0])(stored)
    phase = np.angle(pressure * np.exp(2j * np.pi * 20 * lens_time() + 0.25j * np.pi))
    assert np.abs(phase[NEAR]).max() < limit


def test_whatever_would_ignore_anisotropy_refuses_it():
    model = replace(gridded(lens), thomsen=jnp.full((2, 2), 0.1))
    shots = {"wavelet": Ricker(20.0), "duration": 0.5, "dt": 0.004}
    for attempt in (
        lambda: develop(make(BeamOperator), model, POINT, STATIONS, max_frequency=20.0),
        lambda: make(PhaseShiftOperator).traveltimes(model, POINT, STATIONS),
        lambda: rayleigh_matrix(model, STATIONS, POINT, 20.0),
        lambda: model_survey(model, STATIONS[:1], STATIONS, **shots),
    ):
        with pytest.raises(InputError, match="anisotropic"):
            attempt()
