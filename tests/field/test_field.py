from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import jaxvel
from jaxvel import synthetic
from jaxvel.analysis.image.boundaries import misplacement
from jaxvel.analysis.image.view import ImageView, gather_rms
from jaxvel.app.runs import checkpoints
from jaxvel.appraisal.checks import is_blocky
from jaxvel.appraisal.result import FieldProgress
from jaxvel.chain.plan import plan_in_image
from jaxvel.model.nodes import with_boundary, with_field, with_laws, without_boundary
from jaxvel.redatuming.offsets.tables import Tables
from jaxvel.redatuming.streaming import Chunks
from jaxvel.solvers.loop import _field_rounds
from jaxvel.solvers.updates.field_objective import FieldObjective, descend_field
from jaxvel.survey.storage import StoredTraces

X, Z = np.linspace(500, 1300, 5), np.linspace(200, 750, 12)


def test_the_tables_hold_the_closed_form_times(beds, true):
    tables, rng = Tables.of(true.model, true.grid), np.random.default_rng(0)
    station, row = rng.uniform(0, 1800, 200), rng.integers(20, 90, 200)
    z = np.asarray(tables.z)[row]
    x = station + z * rng.uniform(-1, 1, 200)
    np.testing.assert_allclose(tables.times(station, x, row), beds.time(x - station, z), atol=2e-4)


def test_rough_tables_hold_them_to_a_small_share_of_a_period(beds, true):
    tables, rng = Tables.of(true.model, true.grid, rough=True), np.random.default_rng(0)
    station, row = rng.uniform(0, 1800, 200), rng.integers(20, 90, 200)
    z = np.asarray(tables.z)[row]
    x = station + z * rng.uniform(-1, 1, 200)
    miss = tables.times(station, x, row) - beds.time(x - station, z)
    assert np.abs(miss).max() < 0.03 * true.grid.period


def test_depth_points_lie_on_every_bed_with_flat_gathers_in_the_true_model(true):
    points = true.points
    middle = (points.x > 400) & (points.x < 1400) & (true.strength > 0.8)
    miss = points.z[middle, None] - np.array([300.0, 410, 530, 650, 780, 900])
    assert (np.abs(miss).min(axis=0) < 12).all()  # a tenth of a wavelength
    assert np.median(true.moveout[middle]) < 0.01
    assert not is_blocky(true)
    assert np.abs(misplacement(true.model, true)[:, 10:-10]).max() < 4


@pytest.fixture(scope="module")
def fit(bedded, true):
    return _field_rounds(bedded).fit(true, FieldProgress(None, 0, False))


@pytest.mark.slow
def test_slow_events_lose_weight_only_among_slower_ones_in_records_that_had_multiples(bedded, true):
    late = true.time > np.median(true.time)
    bend = np.where(late, np.resize([0.03, 0.6, -0.03], len(late)), 0)
    lag = (bend[:, None] * true.points.gathers.angle**2).astype("f4")
    view, weights = replace(true, picks=replace(true.picks, lag=lag)), []
    for has_multiples in False, True:
        view = replace(view, has_multiples=has_multiples)
        fit = _field_rounds(bedded).fit(view, FieldProgress(None, 0, False))
        weights.append(np.sum(fit.at(fit.zero).weights.traces, axis=1)[: len(late)])
    is_used = weights[0] > 0
    kept, bend = weights[1][is_used] / weights[0][is_used], bend[is_used]
    assert np.median(kept[bend == 0.03]) < 0.6
    np.testing.assert_allclose(kept[bend <= 0], 1, rtol=1e-5)


def bump(model, x0):
    x, z = model.field.axes
    return 0.02 * np.exp(-(((x[:, None] - x0) / 400) ** 2) - ((z - 350) / 250) ** 2).astype("f4")


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_the_delays_match_differences_of_the_tables_and_their_gradient_is_the_adjoint(
    true, fit, seed
):
    rng, points, start = np.random.default_rng(seed), true.points, fit.unknowns.start
    change, count = bump(start, rng.uniform(600, 1200)), len(true.time)

    def times(model):
        tables = Tables.of(replace(model, thomsen=None), true.grid)
        row = np.asarray(tables.row(points.z))[:, None, None]
        upper, lower = (
            tables.times(points.stations, points.x[:, None, None], row.astype(int) + k)
            for k in (0, 1)
        )
        later = np.sum(upper + row % 1 * (lower - upper), axis=-1) / true.grid.period
        return np.pad(later, ((0, len(fit.lag) - count), (0, 0)))

    def changed(size):
        return with_field(start, start.field.values + size * change)

    expected = fit.delays.moveout(times(changed(1.0)) - times(start))
    delays = jax.jit(lambda size: fit.delays(changed(size)))
    miss, size = (gather_rms(v, fit.delays.weight) for v in (delays(1.0) - expected, expected))
    used = np.asarray(fit.presence) > 0
    assert miss[used].mean() < 0.15 * size[used].mean()
    other = rng.normal(size=expected.shape)
    slope = jax.grad(lambda size: (other * delays(size)).sum())(0.0)
    assert slope == pytest.approx(np.vdot(other, jax.jvp(delays, (0.0,), (1.0,))[1]), rel=1e-3)


def test_boundaries_keep_their_vertical_times_when_the_field_changes(true):
    faster = with_field(true.model, true.model.field.values + 5 * bump(true.model, 900))
    assert (faster.depths(X) > 1.01 * true.model.depths(X)).all()
    times = [model.vertical_integrals(X)[0] for model in (faster, true.model)]
    np.testing.assert_allclose(*times, rtol=1e-3)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("solver", ["gauss-newton", "gradient"])
def test_a_whole_update_lowers_for_accelerators_in_full_precision(
    bedded, true, fit, platform, solver, lowered
):
    if solver == "gauss-newton":
        text = lowered(lambda own: own.unknowns.physical(own.best_step()), fit, platform=platform)
    else:
        objective = FieldObjective.build(fit, true, bedded._setup, jaxvel.Alignment(), False)
        optimiser = jaxvel.GradientUpdate().optimiser
        text = lowered(lambda own: descend_field(own, optimiser, 5), objective, platform=platform)
    assert "stablehlo.while" in text


def test_angles_too_narrow_for_a_field_leave_the_image_unused(true):
    narrow = eqx.tree_at(lambda p: p.gathers.angle, true.points, true.points.gathers.angle / 4)
    assert true.is_usable
    assert not replace(true, points=narrow).is_usable


def test_laws_and_boundaries_change_no_velocity(beds, true):
    split = with_boundary(true.model, np.full(true.model.knots.count, 500.0))
    for model in with_laws(true.model, (0, 1800)), split, without_boundary(split, 0):
        np.testing.assert_allclose(model.sample(X, Z), beds.model.sample(X, Z), rtol=1e-3)
    np.testing.assert_allclose(with_laws(true.model, (0, 1800)).gradient[:2], 1, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [
        jaxvel.GaussNewtonUpdate,
        pytest.param(jaxvel.GradientUpdate, marks=pytest.mark.long),
        pytest.param(jaxvel.FocusingUpdate, marks=pytest.mark.long),
    ],
)
def test_the_beds_give_the_gradient_and_a_broken_run_resumes(beds, bedded, kind):
    states = []
    result = jaxvel.invert(bedded, kind(), on_round=states.append)
    assert result.status == "converged"
    is_replaced = kind is jaxvel.FocusingUpdate
    assert result.history[-1].solver == ("gauss-newton" if is_replaced else kind().name)
    assert any("gauss-newton fitted the field" in note for note in result.warnings) == is_replaced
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
        moving = jaxvel.invert(plain, resume=replace(states[-1], settled=False, history=history))
        assert moving.status == status
        assert words in moving.warnings[0]


@pytest.mark.slow
def test_a_loud_reflection_inside_a_layer_is_a_doubt_if_no_field_can_be_fitted(
    small_survey, monkeypatch
):
    both = jaxvel.Problem.from_survey(small_survey.survey, layers=2)
    deeper = [float(np.median(both.horizons.times[-1]))]
    for times, status in (None, "converged"), (deeper, "doubtful"):
        monkeypatch.setattr(ImageView, "is_usable", False)
        problem = jaxvel.Problem.from_survey(small_survey.survey, horizon_times=times)
        result = jaxvel.invert(replace(problem, fixed_boundaries=False))
        assert result.status == status
    assert "loud reflection inside a layer" in result.warnings[0]


@pytest.fixture(scope="module")
def astray(bedded, true):
    """A function that makes one update of a model that is 2 % too fast in one place."""
    bumped = bedded._image(with_field(true.model, true.model.field.values + bump(true.model, 900)))
    rounds = _field_rounds(bedded)

    def change(solver, view=bumped):
        fit = rounds.fit(view, FieldProgress(None, 0, False))
        model = solver._update_field(fit, view, bedded._setup).model
        return np.log(model.sample(X, Z) / fit.unknowns.start.sample(X, Z))

    return change


@pytest.mark.slow
def test_every_change_of_a_field_comes_from_the_users_optimiser(astray):
    rates = 0.0, 0.5, -0.5
    none, down, up = (astray(jaxvel.GradientUpdate(optax.sgd(r), steps=1)) for r in rates)
    assert np.abs(none).max() < 1e-6
    assert down[2, 2] < -0.003  # half of the way back
    np.testing.assert_allclose(up, -down, atol=0.2 * np.abs(down).max())


@pytest.mark.slow
@pytest.mark.long
def test_the_whole_chain_and_a_loss_blind_to_phase_take_the_bump_back_too(astray, true):
    for solver in (
        jaxvel.GradientUpdate(exact=True, steps=4),
        jaxvel.GradientUpdate(loss=jaxvel.EnvelopeStack()),
    ):
        # An update moves even the true model, so only its answer to the bump is counted.
        answer = astray(solver) - astray(solver, true)
        assert -0.025 < answer[2, :7].mean() < -0.005  # the bump is 1.7 % there


@pytest.mark.slow
def test_a_loss_that_ignores_moveout_is_refused(astray):
    class Constant(jaxvel.AbstractLoss):
        def __call__(self, gathers):
            return 0 * gathers.envelopes.sum()

    with pytest.raises(jaxvel.InputError, match="does not change with moveout"):
        astray(jaxvel.GradientUpdate(loss=Constant()))


@pytest.mark.slow
def test_a_rate_of_zero_changes_no_velocity_in_a_whole_run(bedded):
    result = jaxvel.invert(bedded, jaxvel.GradientUpdate(optax.sgd(0.0), steps=1, max_rounds=1))
    assert result.model.field is not None
    inside = np.array([100.0, 200, 450, 600])  # and clear of the boundaries, which do move
    np.testing.assert_allclose(
        result.model.sample(X, inside), bedded.start.sample(X, inside), rtol=1e-4
    )


def test_a_released_checkpoint_of_the_tomography_still_opens(true):
    old = {"layered": None, "flatness": 9.0, "water": 1500.0, "rounds": 3, "smoothing": 100.0}
    state = checkpoints.encode(
        jaxvel.solvers.Checkpoint(true.model, 5, 5, np.ones((2, 1), bool), False, ())
    )
    state["fields"]["refinement"] = {"kind": "Refinement", "fields": old | {"finished": False}}
    assert checkpoints.decode(state).refinement == FieldProgress(1500.0, 3, False)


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
@pytest.mark.long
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
    log = jaxvel.WellTimes(x=x, depths=[0, 300, 700], times=[0, 0.15, 0.15 + 400 / 2300])
    logged = replace(untied, priors=replace(untied.priors, logs=((log, x),)))
    problems = tied, logged, untied, replace(untied, anisotropy=False)
    found, by_times, free, plain = map(jaxvel.invert, problems)
    np.testing.assert_allclose(by_times.model.depths(np.array([x])), [[300], [700]], rtol=0.01)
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


def test_chunks_and_runs_of_columns_give_the_gathers_of_the_whole(bedded, true, monkeypatch):
    chunks = Chunks(bedded.reflections, memory=1.5e6)
    line = replace(bedded, chunks=chunks)._imager
    assert line.migration.origins < len(line.grid.surface)
    monkeypatch.setattr("jaxvel.redatuming.offsets.gathers._COLUMNS", 40)
    found = line.observe(true.model)
    np.testing.assert_allclose(found.stack, true.stack, atol=2e-3 * abs(found.stack).max())
    # A peak that only just counts as a reflection may be in one image and not in the other.
    ours, theirs = (np.asarray(v.points.x + 1j * v.points.z) for v in (found, true))
    k, j = np.nonzero(np.abs(ours[:, None] - theirs) < 0.01 * line.grid.wavelength)
    assert len(k) >= max(len(ours), len(theirs)) - 2
    np.testing.assert_allclose(found.points.spectra[k], true.points.spectra[j], atol=5e-3)


@pytest.mark.slow
def test_records_on_disk_get_the_same_plan_in_the_image(beds, bedded, true):
    times = list(2 * beds.time(0, np.array([300.0, 780.0])))
    options = {"horizon_times": times, "processing": "none", "memory": 5e6}
    streamed = jaxvel.Problem.from_survey(beds.survey, **options)
    assert isinstance(streamed.reflections.gain, StoredTraces)
    weight = 1.0 * (np.arange(len(true.time)) % 8 == 0)
    held, stored = (
        plan_in_image(p._setup, true.model, true, weight)._groups.terms.aperture.weight
        for p in (bedded, streamed)
    )
    assert held.max() > 1  # a taper alone is at most 1
    np.testing.assert_allclose(stored, held, rtol=1e-4)


def test_the_last_images_serve_the_same_velocities_only(bedded, true):
    line = bedded._imager
    line.observe(true.model)
    kept = line.images(true.model)[1]
    assert line.images(with_laws(true.model, bedded.lit))[1] is kept
    faster = replace(true.model, log_velocity=true.model.log_velocity + 0.002)
    assert line.images(faster)[1] is not kept


def test_the_first_images_outlast_the_rounds_unless_they_are_large(bedded, true, monkeypatch):
    line = replace(bedded._imager, _recent=[])
    first = line.images(true.model)[1]
    later = [replace(true.model, log_velocity=true.model.log_velocity + v) for v in (0.01, 0.02)]
    for model in later:
        line.observe(model)
    assert line.images(true.model)[1] is first
    monkeypatch.setattr("jaxvel.analysis.image.imager._SMALL", first.nbytes / 2)
    line.observe(later[0])
    assert line.images(true.model)[1] is not first
