from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize, sparse

import jaxvel
from jaxvel import synthetic
from jaxvel.app.runs import checkpoints
from jaxvel.redatuming.streaming import Chunks
from jaxvel.solvers.refinement import examine, is_blocky
from jaxvel.solvers.verdict import judge
from jaxvel.solvers.verdict.checks import faster_share
from jaxvel.solvers.verdict.field import _no_slower_below
from jaxvel.tomography.boundaries import misplacement, with_boundary, without_boundary
from jaxvel.tomography.imaging.tables import Tables
from jaxvel.tomography.least_squares import banded_cholesky
from jaxvel.tomography.unknowns import with_laws

X, Z = np.linspace(500, 1300, 5), np.linspace(200, 750, 12)


def on_knots(problem, model):
    knots = problem.start.knots
    fields = model.depths(knots.x), np.log(model.top_velocities(knots.x)), model.gradient
    return jaxvel.MacroModel(knots, *fields)


@pytest.fixture(scope="module")
def true(beds, bedded):
    return examine(bedded, on_knots(bedded, beds.model))


def test_the_tables_hold_the_closed_form_times(beds, true):
    tables, rng = Tables.of(true.model, true.found.grid), np.random.default_rng(0)
    station, row = rng.uniform(0, 1800, 200), rng.integers(20, 90, 200)
    z = np.asarray(tables.z)[row]
    x = station + z * rng.uniform(-1, 1, 200)
    np.testing.assert_allclose(tables.times(station, x, row), beds.time(x - station, z), atol=2e-4)


def test_depth_points_lie_on_every_bed_with_flat_gathers_in_the_true_model(true):
    points = true.found.points
    middle = (points.x > 400) & (points.x < 1400) & (true.found.strength > 0.8)
    miss = points.z[middle, None] - np.array([300.0, 410, 530, 650, 780, 900])
    assert (np.abs(miss).min(axis=0) < 12).all()  # a tenth of a wavelength
    assert np.median(true.rms(true.lag)[middle]) < 0.01
    assert not is_blocky(true)
    assert np.abs(misplacement(true.model, true.found)[:, 10:-10]).max() < 4


@pytest.mark.parametrize("seed", range(2))
def test_the_sensitivity_matches_differences_of_the_tables_and_its_adjoint(true, seed):
    rng, unknowns, points = np.random.default_rng(seed), true.unknowns, true.found.points
    x, z = unknowns.field.axes
    step = np.zeros(unknowns.size)
    bump = np.exp(-(((x[:, None] - rng.uniform(600, 1200)) / 400) ** 2) - ((z - 350) / 250) ** 2)
    step[unknowns.index[unknowns.active]] = (
        0.02 * np.broadcast_to(bump, unknowns.active.shape)[unknowns.active]
    )

    def times(model):
        tables = Tables.of(model, true.found.grid)
        row = np.asarray(tables.row(points.z))[:, None, None]
        upper, lower = (
            tables.times(points.stations, points.x[:, None, None], row.astype(int) + k)
            for k in (0, 1)
        )
        return np.sum(upper + row % 1 * (lower - upper), axis=-1) / true.found.grid.period

    jacobian = true.jacobian
    expected = jacobian.moveout(times(unknowns.moved(step)) - times(true.model))
    assert true.rms(jacobian(step) - expected).mean() < 0.15 * true.rms(expected).mean()
    other = rng.normal(size=expected.shape)
    assert np.vdot(jacobian(step), other) == pytest.approx(step @ jacobian.adjoint(other), rel=1e-3)


@pytest.mark.slow
def test_a_model_as_slow_as_multiples_is_denied_by_the_faster_events(bedded, true):
    assert faster_share(true, true.found.strength**2) < 0.1
    slow = replace(true.model, gradient=0 * true.model.gradient)
    linear = examine(bedded, replace(slow, log_velocity=slow.log_velocity + np.log(0.9)))
    assert faster_share(linear, linear.found.strength**2) > 0.3


def test_laws_and_boundaries_change_no_velocity(beds, true):
    split = with_boundary(true.model, np.full(true.model.knots.count, 500.0))
    for model in with_laws(true.model, (0, 1800)), split, without_boundary(split, 0):
        np.testing.assert_allclose(model.sample(X, Z), beds.model.sample(X, Z), rtol=1e-3)
    np.testing.assert_allclose(with_laws(true.model, (0, 1800)).gradient[:2], 1, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jaxvel.GradientUpdate, jaxvel.FocusingUpdate])
def test_the_beds_give_the_gradient_and_a_broken_run_resumes(beds, bedded, kind):
    states = []
    result = jaxvel.invert(bedded, kind(), on_round=states.append)
    assert result.status == "converged"
    np.testing.assert_allclose(result.model.sample(X, Z), beds.model.sample(X, Z), rtol=0.025)
    np.testing.assert_allclose(result.model.depths(X), beds.model.depths(X), rtol=0.01)
    assert float(result.model.gradient[1]) == pytest.approx(1, abs=0.2)
    stored = checkpoints.decode(checkpoints.encode(states[-3]))
    assert eqx.tree_equal(jaxvel.invert(bedded, kind(), resume=stored).model, result.model)


@pytest.mark.slow
def test_uniform_layers_that_are_forced_on_the_beds_are_doubted(bedded):
    plain, states = replace(bedded, uniform_layers=True), []
    result = jaxvel.invert(plain, on_round=states.append)
    assert result.model.field is None
    assert result.status == "doubtful"
    assert "drop --uniform-layers" in result.warnings[0]
    for more, status, words in (0, "not_converged", "max_rounds"), (10, "doubtful", "uniform"):
        history = states[-1].history + more * states[-1].history[-1:]
        state = replace(states[-1], settled=False, history=history)
        moving = judge(plain, state, None, False, examine(plain, state.model))
        assert moving.status == status
        assert words in moving.warnings[0]


def vti_times(offsets, layers):
    """Reflection times from the base of level layers of (thickness, velocity, ε, δ)."""
    h, v, epsilon, delta = np.array(layers).T[..., None]
    p = np.linspace(0, 0.97 / (v * np.sqrt(1 + 2 * epsilon)).max(), 4000)
    q = (
        np.sqrt((1 - (1 + 2 * epsilon) * (v * p) ** 2) / (1 - 2 * (epsilon - delta) * (v * p) ** 2))
        / v
    )
    intercept = (2 * h * q).sum(axis=0)
    x = -np.gradient(intercept, p, edge_order=2)
    return np.interp(offsets, x, intercept + p * x)


@pytest.mark.slow
def test_long_offsets_give_eta_and_a_well_gives_delta():
    layers = [(300, 2000, 0, 0), (400, 2300, 0.25, 0.08)]
    sources, wavelet = (
        np.stack([60.0 * np.arange(32), np.zeros(32)], axis=-1),
        synthetic.Ricker(20.0),
    )
    receivers = synthetic.end_on_spread(sources, channels=64, spacing=30.0, near_offset=30.0)
    offsets = np.abs(receivers[..., 0] - sources[:, :1])
    times = np.stack([vti_times(offsets, layers[:count]) for count in (1, 2)])
    survey = synthetic.kinematic_survey(
        sources, receivers, times, wavelet=wavelet, duration=1.3, dt=0.004
    )
    survey = synthetic.add_noise(survey, 0.02, wavelet=wavelet, direct_velocity=None, seed=0)
    x = float(np.mean(survey.midpoints[..., 0]))
    wells = [jaxvel.WellTie(x=x, layer=k + 1, depth=depth) for k, depth in enumerate((300, 700))]
    tied = jaxvel.Problem.from_survey(
        survey, layers=2, priors=wells, anisotropy=True, processing="none"
    )
    untied = replace(tied, priors=replace(tied.priors, wells=(), well_positions=()))
    found, free, plain = map(jaxvel.invert, (tied, untied, replace(untied, anisotropy=False)))
    np.testing.assert_allclose(found.model.thomsen[1], [0.25, 0.08], atol=0.04)
    assert float(found.model.sample([x], [500])[0, 0]) == pytest.approx(2300, rel=0.015)
    assert abs(float(free.model.thomsen[1, 1])) < 0.005
    assert free.appraisal.depth_error > 3 > 2 * found.appraisal.depth_error
    assert plain.status == "doubtful"
    assert "--anisotropy" in plain.warnings[0]


def test_anisotropy_needs_a_field(small_survey):
    with pytest.raises(jaxvel.InputError, match="drop uniform_layers"):
        jaxvel.Problem.from_survey(small_survey.survey, anisotropy=True, gradients=[0.1, 0.2])


@pytest.mark.slow
def test_the_chain_takes_depth_points_everywhere_and_finds_a_gradient_with_them(beds, bedded):
    """The model has one layer, whose base lies below every reflection."""

    one = jaxvel.MacroModel.from_layers([-800, 2600], [1100], [1.0], gradients=[0.0])

    def model(top, gradient):
        return replace(
            one, log_velocity=jnp.log(top) + 0 * one.log_velocity, gradient=gradient + one.gradient
        )

    plan = jaxvel.plan_gathers(bedded, model(1840.0, 0.8), everywhere=True)

    def loss(p):
        return jaxvel.misalignment(model(1800 * p[0], p[1]), bedded.reflections, plan)

    both = jax.jit(jax.value_and_grad(loss))
    start = np.array([1840 / 1800, 0.8])
    found = optimize.minimize(
        lambda p: jax.tree.map(np.float64, both(p)),
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=[(0.95, 1.08), (0.5, 1.3)],
    )
    np.testing.assert_allclose(found.x, [1, 1], rtol=0, atol=0.05)
    assert found.x[0] == pytest.approx(1, abs=0.006)
    assert plan.model(1.1 * plan.velocities).depth.mean() == pytest.approx(1210, rel=1e-3)


@pytest.mark.parametrize(("size", "width"), [(40, 7), (8195, 5), (20_000, 30)])
def test_a_factor_made_in_pieces_is_lapacks_of_the_whole(size, width):
    band = np.random.default_rng(size).uniform(-1, 1, (width + 1, size))
    band[-1] = 2 * width
    upper = sparse.dia_array((band, np.arange(width, -1, -1)), shape=(size, size)).tocsc()
    inside = np.arange(size) >= np.arange(width, -1, -1)[:, None]
    found, expected = banded_cholesky(upper, width), linalg.cholesky_banded(band)
    np.testing.assert_allclose(found[inside], expected[inside], rtol=1e-6, atol=1e-9)


def test_chunks_and_runs_of_columns_give_the_gathers_of_the_whole(bedded, true, monkeypatch):
    chunks = Chunks(bedded.reflections, memory=1.5e6)
    line = replace(bedded, chunks=chunks)._line
    assert line.classes.origins < len(line.grid.surface)
    monkeypatch.setattr("jaxvel.tomography.imaging.gathers._COLUMNS", 40)
    found = line.measure(true.model)
    np.testing.assert_allclose(found.stack, true.found.stack, atol=2e-3 * abs(found.stack).max())
    np.testing.assert_allclose(found.points.x, true.found.points.x)
    np.testing.assert_allclose(found.points.spectra, true.found.points.spectra, atol=5e-3)


def test_the_last_images_serve_the_same_velocities_only(bedded, true):
    line = bedded._line
    line.measure(true.model)
    kept = line.images(true.model)[1]
    assert line.images(with_laws(true.model, bedded.lit))[1] is kept
    faster = replace(true.model, log_velocity=true.model.log_velocity + 0.002)
    assert line.images(faster)[1] is not kept


def test_the_half_space_can_be_kept_as_fast_as_the_layer_above(true):
    values = np.array(true.model.field.values)
    values[-1] -= 0.3
    slow = eqx.tree_at(lambda m: m.field.values, true.model, values)
    z = np.array([300.0, 770, 790])
    before, after = (np.asarray(m.sample(X, z)) for m in (slow, _no_slower_below(slow)))
    np.testing.assert_array_equal(after[:, :2], before[:, :2])
    assert (before[:, 2] < 0.8 * before[:, 1]).all()
    assert (after[:, 2] >= after[:, 1]).all()
