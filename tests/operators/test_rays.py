import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator
from taylor import taylor_order

from jaxvel.model import MacroModel
from jaxvel.operators import RayOperator, develop

traveltimes = jax.jit(RayOperator().traveltimes)
arrivals = jax.jit(RayOperator().arrivals)
LINE = np.linspace(-1500, 1500, 61)


def on_surface(x, z=0.0):
    return jnp.stack(jnp.broadcast_arrays(jnp.asarray(x), z), axis=-1)


def curved(gradients=None):
    depths = [
        400 + 60 * np.sin(LINE / 500),
        900 - 180 * np.exp(-((LINE / 600) ** 2)),
        1300 + LINE / 10,
    ]
    return MacroModel.from_layers(LINE, depths, [2000, 2800, 2400, 3400], gradients=gradients)


def flat_ray(p, thickness, top, gradient):
    """Offset and time of the ray with horizontal slowness p through layers of linear velocity."""
    offset = time = 0
    for h, v, g in zip(thickness, top, gradient, strict=True):
        c0, c1 = np.sqrt(1 - (p * v) ** 2), np.sqrt(1 - (p * (v + g * h)) ** 2)
        offset += p * h * (2 * v + g * h) / (c0 + c1)
        time += np.log((v + g * h) / v * (1 + c0) / (1 + c1)) / g if g else h / (v * c0)
    return offset, time


@pytest.mark.parametrize("gradient", [[0, 0, 0, 0], [0.5, 1.2, 0.4, 0]])
@pytest.mark.parametrize("depth", [300, 405, 890, 1250, 1700])
def test_flat_layers_match_closed_forms(gradient, depth):
    top = [1600, 3000, 2200, 3500]
    model = MacroModel.from_layers(LINE, [400, 900, 1300], top, gradients=gradient)
    thickness = np.diff(np.minimum([0, 400, 900, 1300, 9000], depth))
    n = (thickness > 0).sum()
    fastest = (np.array(top) + np.array(gradient) * thickness)[:n].max()
    p = np.linspace(-0.9, 0.9, 31) / fastest
    offset, time = flat_ray(p, thickness[:n], top[:n], gradient[:n])
    found = arrivals(model, jnp.array([[0.0, depth]]), on_surface(offset))
    np.testing.assert_allclose(found.time[0], time, atol=2e-4)
    np.testing.assert_allclose(found.slowness[0, :, 0], p, atol=0.015 / fastest)


def test_stations_with_elevations_match_closed_forms():
    model = MacroModel.from_layers(LINE, [400, 900, 1300], [1600, 3000, 2200, 3500])
    z = np.random.default_rng(0).uniform(0, 120, 31)
    p = np.linspace(-0.85, 0.85, 31) / 3000
    offset, time = flat_ray(p, [400 - z, 300], [1600, 3000], [0, 0])
    found = traveltimes(model, jnp.array([[0.0, 700]]), on_surface(offset, z))
    np.testing.assert_allclose(found[0], time, atol=1e-4)


def test_amplitude_matches_layered_spreading_and_transmission():
    h, v = np.array([400, 300]), np.array([1600, 3000])
    model = MacroModel.from_layers(LINE, [400, 900, 1300], [*v, 2200, 3500])
    p = np.linspace(-0.8, 0.8, 31) / 3000
    cosine = np.sqrt(1 - (p[:, None] * v) ** 2)
    offset = flat_ray(p, h, v, [0, 0])[0]
    # Stationary phase of the plane-wave expansion, with the pressure transmission coefficient.
    vertical = cosine / v
    transmission = 2 * vertical[:, 1] / vertical.sum(axis=1)
    expected = transmission / vertical[:, 1] / np.sqrt((h * v / cosine**3).sum(axis=1))
    found = arrivals(model, jnp.array([[0.0, 700]]), on_surface(offset))
    np.testing.assert_allclose(found.amplitude[0], expected, rtol=0.01)
    np.testing.assert_allclose(found.direction[0, :, 0], p * 3000, atol=2e-3)


def test_a_pinched_out_layer_has_no_effect():
    pinched = MacroModel.from_layers(LINE, [400, 300, 1300], [1600, 1200, 2200, 3500])
    p = np.linspace(-0.8, 0.8, 31) / 2200
    offset, time = flat_ray(p, [400, 600], [1600, 2200], [0, 0])
    found = traveltimes(pinched, jnp.array([[0.0, 1000]]), on_surface(offset))
    np.testing.assert_allclose(found[0], time, atol=5e-4)


@pytest.mark.parametrize("gradients", [None, [0.5, 0.8, 0.3, 0]])
def test_curved_boundaries_agree_with_fast_marching(gradients):
    skfmm = pytest.importorskip("skfmm")
    model, point, radius = curved(gradients), np.array([150.0, 1550]), 30
    x, z = np.arange(-1200, 1200.1, 2), np.arange(-4, 1620.1, 2)
    speed = np.asarray(model.sample(x, z), float)
    front = np.hypot(x[:, None] - point[0], z - point[1]) - radius
    marched = skfmm.travel_time(front, speed, dx=2.0) + radius / 3400
    stations = on_surface(np.linspace(-1000, 1100, 31))
    expected = RegularGridInterpolator((x, z), marched)(np.asarray(stations))
    np.testing.assert_allclose(
        traveltimes(model, jnp.array([point]), stations)[0], expected, atol=5e-4
    )


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("field", ["time", "amplitude"])
def test_model_gradient_passes_a_taylor_test(field):
    model = curved([0.5, 0.8, 0.3, 0])
    points = jnp.array([[100.0, 250], [-200, 1100], [150, 1550]])
    stations = on_surface(np.linspace(-900, 900, 13), 10.0)

    def total(step):
        moved = MacroModel(
            model.knots,
            model.depth + 100 * step[0] * jnp.cos(model.knots.x / 400),
            model.log_velocity + step[1:5, None] * (1 + model.knots.x / 3000),
            model.gradient + step[5:],
        )
        return getattr(RayOperator().arrivals(moved, points, stations), field).sum()

    assert taylor_order(total, jnp.zeros(9)) > 1.9


def test_a_point_on_a_station_has_a_finite_arrival():
    stations = on_surface(np.linspace(-900, 900, 31))
    found = arrivals(curved(), stations[4:5], stations)
    assert all(np.isfinite(field).all() for field in jax.tree.leaves(found))
    np.testing.assert_allclose(
        found.time[0], np.abs(stations[:, 0] - stations[4, 0]) / 2000, atol=1e-4
    )


def test_amplitudes_hold_just_below_a_boundary_with_no_contrast():
    model = MacroModel.from_layers(LINE, [400, 900, 1300], [2000, 2000, 2200, 3500])
    stations = on_surface(np.linspace(-600, 600, 31))
    for below in (1e-4, 0.01, 0.1, 0.5, 2):
        found = arrivals(model, jnp.array([[0.0, 400 + below]]), stations)
        np.testing.assert_allclose(found.amplitude, found.time**-0.5, rtol=0.06)


@pytest.mark.usefixtures("float64")
def test_the_reverse_gradient_of_a_table_matches_differences():
    """jaxlib 0.10.2 gets this wrong with its default fusions, which importing jaxvel turns off."""
    x = np.linspace(-400, 400, 33)
    depths = [180 + 30 * np.sin(x / 200), 400 + 0.05 * x]
    model = MacroModel.from_layers(x, depths, [2100, 2500, 2900], gradients=[0.3, 0.5, 0])
    points, rough = on_surface(x[8:-8:2], 520.0), np.random.default_rng(0).normal(size=(3, 35))

    @jax.jit
    @jax.value_and_grad
    def misfit(step):
        fields = model.depth + 50 * step * rough[1:], model.log_velocity + 0.2 * step * rough
        moved = MacroModel(model.knots, *fields, model.gradient)
        table = develop(RayOperator(), moved, points, on_surface(x), max_frequency=24.0)
        miss = table.green(20.0).dipole - 0.003
        return (miss.real**2 + miss.imag**2).sum()

    difference = (misfit(1e-5)[0] - misfit(-1e-5)[0]) / 2e-5
    np.testing.assert_allclose(misfit(0.0)[1], difference, rtol=0.01)
