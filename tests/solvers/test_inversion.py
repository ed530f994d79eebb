import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from taylor import taylor_order

from jaxvel import (
    AbstractSolver,
    FocusingUpdate,
    GaussNewtonUpdate,
    GradientUpdate,
    Hybrid,
    InputError,
    LayerPrior,
    MacroModel,
    Problem,
    Survey,
    WellTie,
    invert,
)
from jaxvel.solvers import Update, observe

X = np.linspace(500, 1300, 9)


def rebuilt(survey, *, traces=None, place=lambda p: p, time=1.0, keep=slice(None)):
    """The survey from its loose traces, with other samples, positions or units."""
    traces = np.asarray(survey.traces if traces is None else traces)
    receivers = np.asarray(survey.receivers, float)
    sources = np.broadcast_to(np.asarray(survey.sources, float)[:, None], receivers.shape)
    loose = (v.reshape(-1, v.shape[-1])[keep] for v in (traces, place(sources), place(receivers)))
    return Survey.from_traces(*loose, dt=survey.dt * time)


@pytest.mark.parametrize(
    "schedule", ["stripping", pytest.param("cascaded", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("start", [1500, 3000])
@pytest.mark.parametrize(
    "kind",
    [GradientUpdate, FocusingUpdate, pytest.param(GaussNewtonUpdate, marks=pytest.mark.slow)],
)
def test_solvers_converge_from_a_homogeneous_start(problem, worst_error, kind, start, schedule):
    result = invert(problem.with_start(start), kind(schedule=schedule))
    assert result.status == "converged"
    assert worst_error(result.model) < 0.01


def test_hybrid_runs_one_solver_and_then_the_other(problem, worst_error):
    result = invert(problem, Hybrid(FocusingUpdate(), GradientUpdate()))
    assert [result.history[k].solver for k in (0, -1)] == ["analytic", "gradient"]
    assert worst_error(result.model) < 0.005


@pytest.mark.parametrize("method", ["map_migration", "tie_points", "image"])
@pytest.mark.slow
def test_each_way_to_place_boundaries_finds_them(problem, worst_error, method):
    result = invert(dataclasses.replace(problem, boundaries=method).with_start(2300))
    assert worst_error(result.model) < 0.01


def test_map_migration_in_true_velocities_gives_the_true_planes(problem, worst_error):
    assert worst_error(problem.with_start([2000, 2500]).start) < 0.006


def test_the_truth_lies_within_narrow_error_bars(result, small_survey):
    spread, truth = result.uncertainty, small_survey.model
    for found, true, std in (
        (result.model.top_velocities(X), truth.top_velocities(X), spread.velocity_std),
        (result.model.depths(X), truth.depths(X), spread.depth_std),
    ):
        std = np.array([np.interp(X, spread.x, row) for row in std])
        assert (np.abs(found - true)[:2] < 3 * std).all()
        assert (std < 0.015 * true[:2]).all()


@pytest.mark.usefixtures("result")
def test_nothing_is_compiled_again_between_rounds_or_starts(problem, caplog):
    with jax.log_compiles():
        rounds = invert(problem.with_start(1700)).history
        quiet = "Compiling" not in caplog.text
        jax.jit(lambda x: 3 * x)(1.0)
    assert len(rounds) > 5
    assert quiet
    assert "Compiling" in caplog.text


@pytest.mark.slow
@pytest.mark.long
def test_resuming_from_any_round_gives_the_same_model(problem, result):
    states = []
    invert(problem, on_round=states.append)
    for state in states:
        assert eqx.tree_equal(invert(problem, resume=state).model, result.model)


@pytest.mark.slow
def test_trace_order_and_amplitude_do_not_matter(small_survey, result):
    survey = small_survey.survey
    order = np.random.default_rng(0).permutation(survey.live.size)
    other = rebuilt(survey, traces=np.asarray(survey.traces) * -1e-18, keep=order)
    model = invert(Problem.from_survey(other, layers=2)).model
    np.testing.assert_allclose(model.depths(X), result.model.depths(X), rtol=2e-4)


@pytest.mark.parametrize(("scale", "shift"), [(-1, 0), (1, 5000), (1e-4, 0), (3.28, -700)])
@pytest.mark.slow
def test_direction_origin_and_length_unit_do_not_matter(small_survey, result, scale, shift):
    other = rebuilt(small_survey.survey, place=lambda p: p * [scale, abs(scale)] + [shift, 0])
    model = invert(Problem.from_survey(other, layers=2)).model
    depths = model.depths(scale * X + shift) / abs(scale)
    np.testing.assert_allclose(depths, result.model.depths(X), rtol=1.5e-3)


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.long) for k in (1, 2))])
@pytest.mark.slow
def test_pure_noise_never_converges(small_survey, seed):
    survey = small_survey.survey
    spectra = np.abs(np.fft.rfft(survey.traces))
    phases = np.exp(2j * np.pi * np.random.default_rng(seed).random(spectra.shape))
    noise = rebuilt(survey, traces=np.fft.irfft(spectra * phases, survey.traces.shape[-1]))
    result = invert(Problem.from_survey(noise, layers=2), GradientUpdate(max_rounds=4))
    assert result.status != "converged"
    assert any("no aligned event" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("keep", "cause"), [(slice(32), "1 live shot"), (slice(3, None, 32), "no moveout")]
)
def test_one_shot_or_one_offset_is_refused(small_survey, keep, cause):
    with pytest.raises(InputError, match=cause):
        Problem.from_survey(rebuilt(small_survey.survey, keep=keep))


@pytest.mark.slow
def test_layers_that_short_offsets_cannot_resolve_are_flagged(problem):
    result = invert(dataclasses.replace(problem, max_angle=4.0))
    assert 2 in result.flagged
    assert result.status != "converged"


def test_running_out_of_rounds_is_reported(problem):
    result = invert(problem.with_start(1400), FocusingUpdate(max_rounds=1))
    assert result.status == "not_converged"


@pytest.mark.parametrize("factor", [np.nan, 100.0])
def test_a_nan_or_a_runaway_ends_with_the_last_good_model(problem, factor):
    class Broken(AbstractSolver):
        def update(self, problem, view, stage, free):
            faster = view.model.log_velocity + np.log(factor)
            return Update(dataclasses.replace(view.model, log_velocity=faster), 0)

    result = invert(problem, Broken())
    assert result.status == "diverged"
    assert eqx.tree_equal(result.model, problem.start)


def test_bounds_hold(small_survey):
    priors = [LayerPrior(layer=1, velocity=(1980, 1980)), LayerPrior(layer=2, velocity=(0, 2400))]
    model = invert(Problem.from_survey(small_survey.survey, layers=2, priors=priors)).model
    velocity = model.top_velocities(X)
    np.testing.assert_allclose(velocity[0], 1980, rtol=1e-5)
    assert 2380 < velocity[1].min() <= velocity[1].max() < 2400.1


def tied_to(survey, depth):
    well = WellTie(x=X[4], layer=2, depth=float(depth), relative_std=1e-4)
    return invert(Problem.from_survey(survey, layers=2, priors=[well]))


@pytest.mark.slow
def test_a_precise_well_pulls_the_model(small_survey, result):
    depth = 1.005 * float(result.model.depths(X)[1, 4])
    model = tied_to(small_survey.survey, depth).model
    assert float(model.depths(X)[1, 4]) == pytest.approx(depth, rel=5e-4)


@pytest.mark.slow
def test_a_well_that_agrees_narrows_the_error(small_survey, result):
    tied = tied_to(small_survey.survey, result.model.depths(X)[1, 4])
    with_well, without = (
        np.interp(X[4], r.uncertainty.x, r.uncertainty.depth_std[1]) for r in (tied, result)
    )
    assert with_well < 0.5 * without


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"layers": 2, "gradients": [0.1]}, "one of each per layer"),
        ({"start": -5}, "positive"),
        ({"max_angle": 95}, "degrees"),
        ({"devices": 64}, "64 devices"),
        ({"memory": 1000}, "raise --memory"),
        ({"priors": [WellTie(x=1e5, layer=1, depth=400)]}, "outside the model"),
    ],
)
def test_impossible_options_are_refused(small_survey, options, cause):
    with pytest.raises(InputError, match=cause):
        Problem.from_survey(small_survey.survey, **options)


@pytest.mark.slow
def test_the_gradient_of_the_phase_shift_passes_a_taylor_test(problem):
    model = problem.with_start([2040, 2450]).start
    view = observe(problem, model)

    def loss(step):
        depth = model.depth + 30 * step[:2, None] * jnp.cos(model.knots.x / 300)
        velocity = model.log_velocity + 0.1 * step[2:5, None]
        return view.misalignment(MacroModel(model.knots, depth, velocity, 0.3 * step[5:]))

    assert taylor_order(loss, jnp.zeros(8), steps=(4e-2, 2e-2, 1e-2)) > 1.8
