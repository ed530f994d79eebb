"""The field over an area, on level beds in a vertical gradient, whose times are closed forms."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvel
from jaxvel import synthetic
from jaxvel.analysis.image.boundaries import misplacement
from jaxvel.analysis.image.candidates import candidates
from jaxvel.appraisal.result import FieldProgress
from jaxvel.model import Field, Knots, nodes
from jaxvel.model.horizontal import horizontal
from jaxvel.operators import RayOperator
from jaxvel.redatuming.offsets.area import _refined
from jaxvel.redatuming.offsets.classes import _line_interval
from jaxvel.redatuming.offsets.operator import TabulatedRays
from jaxvel.redatuming.offsets.tables import Tables
from jaxvel.redatuming.streaming import Chunks
from jaxvel.solvers.loop import _field_rounds
from jaxvel.solvers.updates.gauss_newton import model_after

TOP, GRADIENT = 1800.0, 1.0
DEPTHS, SIZES = np.array([330.0, 480, 640, 810]), np.array([0.5, -0.4, 1, -0.4])
MIDDLE = 600 + 600j


def time(distance, z, gradient=GRADIENT):
    """One way, between the surface and a depth."""
    bend = gradient**2 * (distance**2 + z**2) / (2 * TOP * (TOP + gradient * z))
    return np.arccosh(1 + bend) / gradient


def on_surface(x, y):
    return np.array([(a, b, 0.0) for b in y for a in x])


def test_marched_arrivals_match_the_closed_forms_of_a_gradient(unoptimised):
    knots, z = Knots.spanning(-900 - 900j, 900 + 900j, 6), 25.0 * np.arange(41)
    values = jnp.asarray(np.log(1 + GRADIENT * z / TOP) * np.ones((2, 4, 1)))
    field = Field(jnp.array([-900.0, -900, 0]), jnp.array([1800.0, 25]), values, rows=2)
    level = jnp.ones((2, knots.count))
    model = jaxvel.MacroModel(knots, 950 * level[:1], np.log(TOP) * level, jnp.zeros(2), field)
    stations, depth = on_surface([-700, -30, 410], [-520, 0, 260]), 800.0
    found = jax.jit(RayOperator(fan=True).arrivals)(model, jnp.array([[0, 0, depth]]), stations)
    x, speed = horizontal(stations), TOP + GRADIENT * depth
    np.testing.assert_allclose(found.time[0], time(abs(x), depth), atol=5e-4)
    p = (time(abs(x) + 0.1, depth) - time(abs(x), depth)) / 0.1 * x / abs(x)
    np.testing.assert_allclose(horizontal(found.direction[0]), speed * p, atol=0.015)
    # The ray tube's width is ∫ v ds, which in a gradient is v₁ v₂ sinh(g t) / g.
    width = TOP * speed * np.sinh(GRADIENT * time(abs(x), depth)) / GRADIENT
    np.testing.assert_allclose(found.amplitude[0], np.sqrt(TOP * speed) / width, rtol=0.04)


@pytest.mark.parametrize("along", [25, 100, 240])
def test_the_interval_of_lines_is_also_that_of_a_square_grid(along):
    stations = horizontal(on_surface(np.arange(0, 2401, along), np.arange(0, 2401, 240)))
    midpoints = np.random.default_rng(0).uniform(0, 2400, (5000, 2)) @ [1, 1j]
    assert _line_interval(stations, midpoints) == pytest.approx(240, rel=0.06)


@pytest.mark.parametrize("dip", [0, 7, 14])
def test_every_other_column_holds_a_gentle_dip(dip):
    x = np.arange(60) / 3  # wavelengths
    image = np.cos(4 * np.pi * np.sin(np.radians(dip)) * x + np.arange(5)[:, None])
    np.testing.assert_allclose(_refined(image[:, ::2], 1)[:, 8:-8], image[:, 8:-8], atol=0.04)


@pytest.fixture(scope="module")
def problem():
    """A rolling patch; its lines of shots and of receivers cross, 1.4 wavelengths apart."""
    sources = on_surface(np.arange(100, 1200, 200.0), np.arange(50, 1200, 100.0))
    patch = on_surface(np.arange(-600, 801, 100.0), np.arange(-600, 801, 200.0))
    receivers = sources[:, None] // 200 * 200 + patch
    offset = abs(horizontal(sources[:, None] - receivers))
    times, wavelet = 2 * time(offset / 2, DEPTHS[:, None, None]), synthetic.Ricker(15.0)
    options = {"wavelet": wavelet, "duration": 1.1, "dt": 0.008}
    survey = synthetic.kinematic_survey(
        sources, receivers, times, amplitudes=SIZES[:, None, None] + 0 * times, **options
    )
    survey = synthetic.add_noise(survey, 0.05, wavelet=wavelet, direct_velocity=None, seed=0)
    return jaxvel.Problem.from_survey(survey, horizon_times=[2 * time(0, 640)], processing="none")


@pytest.fixture(scope="module")
def true(problem):
    knots = problem.start.knots
    level = jnp.ones((2, knots.count))
    velocity = jnp.log(TOP + GRADIENT * jnp.array([[0], [640.0]])) * level
    return problem._image(jaxvel.MacroModel(knots, 640 * level[:1], velocity, jnp.ones(2)))


@pytest.mark.slow
def test_the_tables_hold_the_closed_form_times_and_directions(true):
    rng, rays = np.random.default_rng(0), TabulatedRays(Tables.of(true.model, true.grid))
    points = np.c_[rng.uniform(300, 900, (20, 2)), rng.uniform(400, 800, 20)].astype("f4")
    stations = on_surface(*rng.uniform(150, 1050, (2, 5))).astype("f4")
    found = jax.jit(TabulatedRays.arrivals)(rays, true.model, points, stations)
    x, z = horizontal(stations - points[:, None]), points[:, -1:].astype(float)
    np.testing.assert_allclose(found.time, time(abs(x), z), atol=5e-4)
    p = (time(abs(x) + 0.1, z) - time(abs(x), z)) / 0.1 * x / abs(x)
    np.testing.assert_allclose(horizontal(found.direction), (TOP + GRADIENT * z) * p, atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("rough", "periods"), [(False, 0.02), (True, 0.06)])
def test_tables_that_reach_beyond_the_area_hold_its_times(true, rough, periods):
    grid, rng = replace(true.grid, reach=max(true.grid.origins.shape)), np.random.default_rng(0)
    tables = Tables.of(true.model, grid, rough=rough)
    station, x = (rng.uniform(-300, 1500, (2, 400, 2)) @ [1, 1j]).astype(np.complex64)
    row = rng.integers(grid.rows // 3, grid.rows, 400)
    z = np.asarray(tables.z)[row]
    misses = jax.jit(Tables.times)(tables, station, x, row) - time(abs(x - station), z)
    assert abs(misses[abs(x - station) < 1.2 * z]).max() < periods * grid.period


@pytest.mark.slow
def test_sparse_lines_give_flat_gathers_at_every_azimuth_and_no_false_dips(true):
    points = true.points
    middle = (abs(points.x - MIDDLE) < 350) & (true.strength > 0.8)
    miss = abs(points.z[middle, None] - DEPTHS[1:])
    assert (miss.min(axis=0) < 14).all()  # a tenth of a wavelength
    assert set(points.azimuth[middle]) == {0, 1, 2, 3}
    assert np.median(true.moveout[middle]) < 0.015
    assert np.percentile(abs(points.slope[middle]), 90) < 0.03
    # Over level beds the specular midpoint lies above the depth point.
    aside = abs(points.stations.mean(axis=-1) - points.x[:, None])[middle]
    assert np.average(aside, weights=true.picks.weight[middle]) < 20


@pytest.mark.slow
def test_chunks_give_the_image_of_the_whole(problem, true):
    imager = replace(problem, chunks=Chunks(problem.reflections, memory=7e7))._imager
    assert len(imager.chunks.shots) > 1
    stack = imager.observe(true.model).stack
    assert np.linalg.norm(stack - true.stack) < 1e-4 * np.linalg.norm(stack)


@pytest.mark.slow
def test_one_update_takes_back_a_lens_and_lowers_for_accelerators(problem, true, lowered):
    x, z = true.model.field.axes
    lens = 0.04 * np.exp(-(abs((x[:, None] - 500 - 700j) / 300) ** 2) - ((z - 400) / 250) ** 2)
    wrong = nodes.with_values(true.model, np.asarray(true.model.field.values) + lens)
    rounds, progress = _field_rounds(problem), FieldProgress(None, 9, False)
    fits = [rounds.fit(view, progress) for view in (true, problem._imager.observe(wrong))]
    ends = [nodes.with_layer_count(jax.device_get(model_after(f, f.best_step())), 1) for f in fits]
    inner, depths = x[abs(x - MIDDLE) < 400], np.arange(200, 700, 50.0)
    before, after = (
        np.diff(np.log([nodes.velocities_at(model, inner, depths) for model in pair]), axis=0)
        for pair in ((true.model, wrong), ends)
    )
    assert np.linalg.norm(after) < 0.5 * np.linalg.norm(before)
    assert "while" in lowered(lambda fit: fit.best_step(), fits[0])


@pytest.mark.slow
def test_a_dome_in_the_image_becomes_a_boundary(true):
    x, length = true.grid.x, true.grid.wavelength / 2
    dome = 450 - 90 * np.exp(-(((x.real - 500) / 400) ** 2) - ((x.imag - 700) / 500) ** 2)
    stack = 0.02 * np.random.default_rng(0).normal(size=true.stack.shape) + 0j
    for depth in dome, 640 + 0 * dome:
        lag = (true.depths - depth[:, None]) / length
        stack += np.exp(2j * np.pi * lag - (lag / 0.55) ** 2)
    (found,) = candidates(replace(true, stack=stack), true.model, 3)
    inner = abs(x - MIDDLE) < 450
    at = nodes.knot_columns(true.model).interpolate(found, x[inner])
    np.testing.assert_allclose(at, dome[inner], atol=12)


@pytest.mark.slow
def test_a_boundary_does_not_climb_to_a_shallower_reflection_of_its_own_size(true):
    depth, length = 330, (TOP + GRADIENT * 330) * true.grid.period / 2
    model = nodes.with_boundary(true.model, depth + 0 * true.model.depth[0])
    lags = (true.depths - depth) / length + np.array([[0], [1.2]])
    trace = ([[1], [1.1]] * np.exp(2j * np.pi * lags - (lags / 0.45) ** 2)).sum(axis=0)
    view = replace(true, model=model, stack=np.tile(trace, (len(true.stack), 1)))
    assert abs(misplacement(model, view)[0]).max() < length / 6


@pytest.mark.slow
@pytest.mark.long
def test_the_beds_give_the_gradient_with_maps_of_its_errors(problem):
    result = jaxvel.invert(problem)
    assert (result.status, result.model.field.rows > 1) == ("converged", True)
    x, z = MIDDLE + np.array([0, 200, -150j]), np.arange(100, 800, 50.0)
    error = np.asarray(result.model.sample(x, z)) / (TOP + GRADIENT * z) - 1
    # The offsets span only three blended classes, which leaves 1.8 %. Uniform layers are 7 % off.
    assert np.sqrt(np.mean(error**2)) < 0.025
    maps = result.appraisal
    assert np.isfinite(maps.velocity_std[abs(maps.x - MIDDLE).argmin(), abs(maps.z - 500).argmin()])
    assert maps.explained.share > 0.3
