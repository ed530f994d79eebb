import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator
from taylor import taylor_order

from jaxvel import InputError
from jaxvel.model import Knots, MacroModel
from jaxvel.operators import BeamOperator, RayOperator, develop

traveltimes = jax.jit(RayOperator(fan=True).traveltimes)
arrivals = jax.jit(RayOperator(fan=True).arrivals)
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
@pytest.mark.slow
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
        return getattr(RayOperator(fan=True).arrivals(moved, points, stations), field).sum()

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
@pytest.mark.slow
@pytest.mark.long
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


RAYS = RayOperator()
by_pair = jax.jit(RayOperator(fan=False).arrivals)
TOPS, VELOCITY = np.array([0, 30, 400, 900, 9000]), np.array([700, 1900, 3000, 2200])
WELL = np.array([0, 10, 29, 30, 31, 60, 200, 400, 600, 880, 900, 1000, 1400.0])


def flat_rays(depth, gradient, sine):
    """Offsets, times and slownesses of rays between one depth and each depth in the well."""
    rows = []
    for z in WELL:
        edges = np.clip(TOPS, min(z, depth), max(z, depth))
        h, top = np.diff(edges), VELOCITY + gradient * (edges[:-1] - TOPS[:-1])
        h, top, g = h[h > 0], top[h > 0], gradient[h > 0]
        p = sine / (top + g * h).max()
        rows.append((*flat_ray(p, h, top, g), p))
    return np.transpose(rows)


@pytest.mark.parametrize("gradient", [np.zeros(4), np.array([0, 1.0, 0.4, 0.3])])
@pytest.mark.parametrize("depth", [20, 300, 700, 1200])
@pytest.mark.parametrize("sine", [0, -0.5, 0.95])
@pytest.mark.slow
def test_a_well_matches_closed_forms(gradient, depth, sine):
    model = MacroModel.from_layers(LINE, TOPS[1:-1], VELOCITY, gradients=gradient)
    offset, time, p = flat_rays(depth, gradient, sine)
    points, stations = jnp.array([[0.0, depth]]), on_surface(offset, WELL)
    found = by_pair(model, points, stations)
    np.testing.assert_allclose(found.time[0], time, atol=2e-4)
    np.testing.assert_allclose(found.slowness[0, :, 0], p, atol=0.01 / 3000)
    np.testing.assert_array_equal(found.direction[0, :, 1] > 0, depth < WELL)
    guide = RAYS.guide(model, points, stations[None], int(model.layer_at(points)[0]))
    guided = RAYS.guided_times(guide, model, points, stations[None], model.layer_at(points)[0])
    np.testing.assert_allclose(guided[0], time, atol=2e-4)


@pytest.mark.slow
def test_the_default_is_right_when_everything_is_traced():
    model = MacroModel.from_layers(LINE, TOPS[1:-1], VELOCITY)
    offset, time, _ = flat_rays(700, np.zeros(4), 0.6)
    found = jax.jit(RAYS.traveltimes)(model, jnp.array([[0.0, 700]]), on_surface(offset, WELL))
    np.testing.assert_allclose(found[0], time, atol=2e-4)
    assert RAYS.for_stations(model, on_surface(offset)).fan


@pytest.mark.slow
def test_rays_to_each_station_agree_with_the_fan_and_are_reciprocal():
    model, point = curved([0.5, 0.8, 0.3, 0]), jnp.array([[150.0, 1550]])
    stations = on_surface(np.linspace(-900, 900, 13), 5.0)
    fan = arrivals(model, point, stations)
    found = by_pair(model, point, stations)
    np.testing.assert_allclose(found.time, fan.time, atol=1e-4)
    np.testing.assert_allclose(found.amplitude, fan.amplitude, rtol=0.02)
    np.testing.assert_allclose(found.direction, fan.direction, atol=0.01)
    back = by_pair(model, stations[3:4], jnp.tile(point, (13, 1)))
    np.testing.assert_allclose(back.amplitude[0, 0], found.amplitude[0, 3], rtol=1e-3)


def test_nodes_on_a_rough_sea_floor_see_only_the_rock():
    model = MacroModel.from_layers(
        LINE, [300 + 40 * np.sin(LINE / 400), 900, 1300], [1500, *3 * [2400]]
    )
    x = np.linspace(-900, 900, 13)
    nodes, point = on_surface(x, model.depths(x)[0]), jnp.array([[100.0, 1000]])
    assert not RAYS.for_stations(model, nodes).fan
    found, time = by_pair(model, point, nodes), np.linalg.norm(nodes - point, axis=1) / 2400
    np.testing.assert_allclose(found.time[0], time, atol=1e-4)
    np.testing.assert_allclose(found.amplitude[0], time**-0.5, rtol=0.01)


@pytest.mark.slow
def test_an_area_matches_closed_forms():
    knots = Knots.spanning(-1500 - 1500j, 1500 + 1500j, 6)
    depth, velocity = (jnp.outer(v, jnp.ones(knots.count)) for v in (TOPS[1:-1], VELOCITY))
    model = MacroModel(knots, depth, jnp.log(velocity), jnp.zeros(4))
    offset, time, p = flat_rays(700, np.zeros(4), 0.7)
    stations = jnp.stack([0.6 * offset, -0.8 * offset, WELL], axis=1)
    found = by_pair(model, jnp.array([[0.0, 0, 700]]), stations)
    np.testing.assert_allclose(found.time[0], time, atol=2e-4)
    # Stationary phase of the plane-wave expansion, for the station at 200 m.
    h, v = np.array([200, 300]), VELOCITY[1:3]
    cosine = np.sqrt(1 - (p[6] * v) ** 2)
    spreading = np.sqrt((h * v / cosine**3).sum() * (h * v / cosine).sum())
    np.testing.assert_allclose(found.amplitude[0, 6], 2 / (cosine / v).sum() / spreading, rtol=0.01)


@pytest.mark.usefixtures("float64")
@pytest.mark.slow
def test_derivatives_match_differences():
    model, points = curved([0.5, 0.8, 0.3, 0]), jnp.array([[100.0, 250], [-200, 1100]])
    stations = on_surface(jnp.array([-500.0, 300, 300, 600]), jnp.array([0.0, 600, 1000, 1500]))

    def times(step):
        depth = model.depth + 50 * step * jnp.cos(model.knots.x / 400)
        moved = MacroModel(model.knots, depth, model.log_velocity + step / 9, model.gradient + step)
        found = RayOperator(fan=False).arrivals(moved, points + 30 * step, stations - 20 * step)
        return jnp.stack([found.time, jnp.log(found.amplitude)])

    both = jax.jit(lambda step: jax.jvp(times, (step,), (1.0,)))
    difference = (both(1e-3)[0] - both(-1e-3)[0]) / 2e-3
    np.testing.assert_allclose(both(0.0)[1], difference, rtol=0.01, atol=1e-3)


def test_wave_operators_refuse_buried_stations():
    beams = BeamOperator(frequency=20.0, velocity=2000.0, extent=(-1500.0, 1500.0), depth=900.0)
    points, stations = jnp.array([[0.0, 700]]), jnp.array([[0.0, 0], [100, 600]])
    with pytest.raises(InputError, match="use rays"):
        beams.traveltimes(curved(), points, stations)
    with pytest.raises(InputError, match="use rays"):
        develop(beams, curved(), points, stations, max_frequency=30.0)
