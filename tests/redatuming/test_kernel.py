import jax
import jax.numpy as jnp
import numpy as np
import pytest
from taylor import taylor_order

from jaxvel import InputError
from jaxvel.redatuming.kirchhoff.kernel import PaddedTraces, shift_and_sum, sum_of_samples

SAMPLES, TERMS, POINTS = 50, 19, 7


def random_terms(rng):
    shape = TERMS, POINTS
    return rng.integers(5, size=shape), rng.uniform(-20, 70, shape), rng.normal(size=shape)


@pytest.mark.parametrize(("lags", "kind"), [(1, 1), (1, 1 + 2j), (12, 1), (12, 1 + 2j)])
def test_sums_match_numpy_inside_and_beyond_the_record(lags, kind):
    rng = np.random.default_rng(lags)
    traces = rng.normal(size=(5, SAMPLES)) * kind
    rows, delay, weight = random_terms(rng)
    axis, expected = np.arange(-1, SAMPLES + 1), np.zeros((POINTS, lags), traces.dtype)
    for (term, point), row in np.ndenumerate(rows):
        window = np.interp(delay[term, point] + np.arange(lags), axis, np.pad(traces[row], 1))
        expected[point] += weight[term, point] * window
    found = shift_and_sum(
        *jax.device_put((PaddedTraces(jnp.asarray(traces), lags), rows, delay, weight))
    )
    np.testing.assert_allclose(found, expected, atol=2e-4)


@pytest.mark.parametrize("weights", [(4, 1, 1), (4, 3, 6)])
def test_the_sum_for_images_matches_numpy_too(weights):
    rng = np.random.default_rng(0)
    traces, rows = rng.normal(size=(5, SAMPLES)), np.array([3, 0, 4, 4])
    delay, weight = rng.uniform(-20, 70, (4, 3, 6)), rng.normal(size=weights)
    axis, terms = np.arange(-1, SAMPLES + 1), zip(rows, delay, weight, strict=True)
    expected = sum(w * np.interp(at, axis, np.pad(traces[row], 1)) for row, at, w in terms)
    found = jax.jit(sum_of_samples)(PaddedTraces(jnp.asarray(traces), 1), rows, delay, weight)
    np.testing.assert_allclose(found, expected, atol=2e-4)


@pytest.mark.usefixtures("float64")
def test_the_adjoint_in_the_traces_passes_a_dot_test():
    rng = np.random.default_rng(0)
    terms, traces = jax.device_put(random_terms(rng)), jnp.asarray(rng.normal(size=(5, SAMPLES)))
    out, adjoint = jax.vjp(lambda t: shift_and_sum(PaddedTraces(t, 6), *terms), traces)
    other = jnp.asarray(rng.normal(size=out.shape))
    assert np.vdot(out, other) == pytest.approx(np.vdot(traces, adjoint(other)[0]), rel=1e-12)


@pytest.mark.usefixtures("float64")
def test_the_gradient_in_delays_and_weights_passes_a_taylor_test():
    rng = np.random.default_rng(1)
    traces = PaddedTraces(jnp.asarray(rng.normal(size=(5, SAMPLES))), 6)
    rows, delay, weight = jax.device_put(random_terms(rng))

    def energy(values):
        return (shift_and_sum(traces, rows, *values) ** 2).sum()

    assert taylor_order(energy, jnp.stack([jnp.floor(delay) + 0.5, weight])) > 1.9


def test_a_second_derivative_in_the_delays_is_refused():
    rows, delay, weight = random_terms(np.random.default_rng(2))
    traces = PaddedTraces(jnp.ones((5, SAMPLES)), 6)
    with pytest.raises(InputError, match="second derivatives"):
        jax.hessian(lambda t: (shift_and_sum(traces, rows, delay + t, weight) ** 2).sum())(0.0)


def test_more_numbers_than_an_index_reaches_are_refused():
    with pytest.raises(InputError, match="fewer shots"):
        PaddedTraces(np.broadcast_to(np.complex64(1), (2**20, 2**10)), 6)
