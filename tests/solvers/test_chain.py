import subprocess
import sys
from dataclasses import replace
from importlib.metadata import version

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvel
from jaxvel import InputError, RayOperator, misalignment
from jaxvel.operators import AbstractWaveOperator, AbstractWaves, Green
from jaxvel.operators.waves.hankel import hankel
from jaxvel.solvers import observe

TRUE = np.array([2000.0, 2500.0])
X = np.linspace(500, 1300, 9)


@pytest.fixture(scope="module")
def plan(problem):
    return jaxvel.plan_gathers(problem, problem.with_start(list(TRUE)).start)


def arguments(problem, plan):
    survey = problem.reflections.survey
    model = plan.model([2040, 2450])
    return model, survey.traces, survey.stations, jnp.zeros(len(survey.stations))


def chain(arrays, reflections, plan):
    model, traces, stations, statics = arrays
    survey = replace(reflections.survey, traces=traces, stations=stations)
    return misalignment(model, replace(reflections, survey=survey), plan, statics=statics)


value_and_gradient = eqx.filter_jit(jax.value_and_grad(chain))


@pytest.mark.parametrize("which", ["model", "traces", "stations", "statics"])
@pytest.mark.slow
def test_taylor_remainders_fall_with_the_square_of_the_step(problem, plan, which):
    at, rng = arguments(problem, plan), np.random.default_rng(0)
    direction = list(jax.tree.map(jnp.zeros_like, at))
    if which == "model":
        bend = 60 * jnp.cos(at[0].knots.x / 300) * np.array([[1], [-1]])
        faster = direction[0].log_velocity + 0.15
        gradient = direction[0].gradient + 0.3
        direction[0] = replace(direction[0], depth=bend, log_velocity=faster, gradient=gradient)
    elif which == "traces":
        direction[1] = 2 * jnp.roll(at[1], 3, axis=-1) * rng.normal(size=(*at[1].shape[:2], 1))
    else:
        k, size = (2, 20.0) if which == "stations" else (3, 0.01)
        direction[k] = jnp.asarray(size * rng.normal(size=at[k].shape), float)
    if which == "statics":  # without any, the slope is too small for differences in float32
        at = (*at[:3], 0.05 * direction[3])

    def evaluate(step):
        moved = jax.tree.map(lambda a, d: a + step * d, at, tuple(direction))
        return value_and_gradient(moved, problem.reflections, plan)

    value, gradient = evaluate(0.0)
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(direction), strict=True)
    slope = sum(float((g * d).sum().real) for g, d in pairs)
    steps = np.array([0.1, 0.05, 0.025])
    remainders = [abs(evaluate(h)[0] - value - h * slope) for h in steps.tolist()]
    assert (np.diff(np.log(remainders)) / np.diff(np.log(steps))).min() > 1.7
    # The remainder alone would pass a slope that is small and wrong.
    assert (evaluate(0.005)[0] - evaluate(-0.005)[0]) / 0.01 == pytest.approx(slope, rel=0.05)
    assert not np.any(jax.tree.leaves(gradient[0].knots))


@pytest.mark.parametrize("factor", [0.75, 1.25])
@pytest.mark.slow
def test_one_plan_serves_velocities_a_quarter_away(problem, plan, factor, worst_error):
    far = jaxvel.plan_gathers(problem, problem.with_start(list(TRUE / factor)).start)
    assert worst_error(far.model(TRUE)) < 0.006
    rest = arguments(problem, plan)[1:]
    scales = [0.8, 0.9, 0.99, 1, 1.01, 1.1, 1.2]
    values = [
        value_and_gradient((far.model(k * TRUE), *rest), problem.reflections, far)[0]
        for k in scales
    ]
    assert np.sign(np.diff(values)).tolist() == [-1, -1, -1, 1, 1, 1]


@pytest.mark.slow
def test_the_gathers_and_the_phase_shift_agree_with_a_fresh_redatuming(problem, plan):
    model = plan.model(TRUE * [1.01, 0.98])
    view = observe(problem, problem.with_start(list(TRUE)).start)
    found = jaxvel.gathers(model, problem.reflections, plan)
    whole = np.mean([jaxvel.Alignment()(each) for each in found])
    assert jax.jit(view.misalignment)(model) == pytest.approx(whole, rel=0.05)
    fresh = np.mean([each.misalignment for each in observe(problem, model).residuals])
    assert whole == pytest.approx(fresh, rel=0.1)


@pytest.mark.slow
def test_a_phase_shift_beyond_its_range_never_scores_as_aligned(problem):
    view = observe(problem, problem.start)
    loss, dt = jax.jit(view.misalignment), problem.reflections.survey.dt
    for samples in (-60, 60, 120, 240):
        deeper = replace(view.model, depth=view.model.depth + samples * dt * 2000 / 2)
        assert loss(deeper) > 1


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_chain_and_its_gradient_lower_for_accelerators(problem, plan, platform, lowered):
    def both(velocities, reflections, plan):
        return jax.value_and_grad(lambda v: misalignment(plan.model(v), reflections, plan))(
            velocities
        )

    assert "gather" in lowered(both, plan.velocities, problem.reflections, plan, platform=platform)


@pytest.mark.parametrize("factor", [1e-3, 1e3])
@pytest.mark.slow
def test_velocities_in_the_wrong_unit_give_a_finite_gradient(problem, plan, factor):
    at = arguments(problem, plan)
    model = replace(at[0], log_velocity=at[0].log_velocity + np.log(factor))
    for wrong in model, plan.model(factor * TRUE):
        found = value_and_gradient((wrong, *at[1:]), problem.reflections, plan)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))


def test_second_derivatives_in_the_model_are_refused(problem, plan):
    def loss(velocities):
        return misalignment(plan.model(velocities), problem.reflections, plan)

    with pytest.raises(InputError, match="second derivatives"):
        jax.eval_shape(lambda v: jax.jvp(jax.grad(loss), (v,), (v,)), plan.velocities)


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_forward_derivatives_under_vmap_match_differences(problem, plan):
    def loss(velocities):
        return misalignment(plan.model(velocities), problem.reflections, plan)

    starts = jnp.asarray(TRUE * np.array([[1.018], [1.02], [1.022]]), float)
    values, slopes = jax.vmap(lambda v: jax.jvp(loss, (v,), (jnp.asarray(TRUE, float),)))(starts)
    assert float(slopes[1]) == pytest.approx(float(values[2] - values[0]) / 0.004, rel=0.03)


class Echo(AbstractWaves):
    """The rays' field, and half of it again after the time of 200 m in the top layer."""

    time: jax.Array
    later: jax.Array

    def green(self, frequency):
        omega = 2 * jnp.pi * frequency
        field = -0.25j * hankel(0, omega * self.time) * (1 + jnp.exp(-1j * omega * self.later) / 2)
        return Green(field, field)


class EchoOperator(AbstractWaveOperator):
    def waves(self, model, points, stations, layer, max_frequency):
        time = RayOperator().traveltimes(model, points, stations, layer)
        return Echo(time, 200 / jnp.exp(model.log_velocity[0].mean()))


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_a_wave_operators_later_arrival_is_in_the_gathers_and_their_derivative(problem, plan):
    model = problem.with_start(list(TRUE)).start
    operator = EchoOperator.for_survey(problem.reflections.survey, problem.scales, model)
    echoing = jaxvel.plan_gathers(replace(problem, operator=operator), model)

    def stack(speed):
        # The boundaries lie 0.1 s too shallow, so only the echo brings their events to t = 0.
        shallow = replace(model, depth=model.depth - 100, log_velocity=model.log_velocity + speed)
        return jaxvel.gathers(shallow, problem.reflections, echoing)[0].stack.sum(axis=0)

    found, slope = jax.jvp(stack, (0.0,), (1.0,))
    lags = np.asarray(observe(problem, model).gathers[0].lags)
    near = np.abs(lags) < 0.04
    assert abs(lags[near][np.abs(found)[near].argmax()]) < 0.015
    plain = jaxvel.gathers(replace(model, depth=model.depth - 100), problem.reflections, plan)
    assert np.abs(plain[0].stack.sum(axis=0))[near].argmax() == near.sum() - 1
    ahead, behind = (jax.jvp(stack, (step,), (1.0,))[0] for step in (1e-3, -1e-3))
    assert np.linalg.norm((ahead - behind) / 2e-3 - slope) < 0.05 * np.linalg.norm(slope)


@pytest.mark.slow
@pytest.mark.long
def test_the_phase_shift_reaches_the_model_of_the_whole_chain(problem):
    started = problem.with_start(list(0.9 * TRUE))
    quick, exact = (jaxvel.invert(started, jaxvel.GradientUpdate(exact=e)) for e in (False, True))
    assert exact.status == "converged"
    for measure in jaxvel.MacroModel.depths, jaxvel.MacroModel.top_velocities:
        np.testing.assert_allclose(measure(quick.model, X), measure(exact.model, X), rtol=1.5e-3)


def test_replaced_records_are_the_ones_that_are_read(problem):
    survey = problem.reflections.survey
    negated = replace(problem.reflections, survey=replace(survey, traces=-survey.traces))
    before, after = (
        observe(each, problem.start).gathers[0].traces
        for each in (problem, replace(problem, reflections=negated))
    )
    np.testing.assert_allclose(after, -before, atol=1e-5)


def test_arguments_that_do_not_fit_the_plan_are_named(problem, plan):
    with pytest.raises(InputError, match="one for each of the 2 layers"):
        plan.model([2000, 2500, 3000])
    with pytest.raises(InputError, match="one for each of the survey's"):
        misalignment(problem.start, problem.reflections, plan, statics=np.zeros(3))
    survey = problem.reflections.survey
    fewer = replace(problem.reflections, survey=replace(survey, traces=survey.traces[:5]))
    with pytest.raises(InputError, match="make a plan for these records"):
        misalignment(problem.start, fewer, plan)


@pytest.mark.skipif(not version("jaxlib").startswith(("0.10.", "0.11.")), reason="a sound jaxlib")
def test_importing_jaxvel_too_late_for_its_flag_warns():
    code = "import os; os.environ.pop('XLA_FLAGS', 0); import jax; jax.devices(); import jaxvel"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "import jaxvel first" in done.stderr
