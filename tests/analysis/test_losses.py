import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvel import analysis
from jaxvel.analysis.focusing.losses import focus_times
from jaxvel.redatuming import Gathers

LAGS, ANGLE, PERIOD = 0.004 * np.arange(-20, 20), np.linspace(-0.6, 0.6, 21), 0.048
LOSSES = [getattr(analysis, name) for name in analysis.__all__]
LOSSES = [kind for kind in LOSSES if kind in analysis.AbstractLoss.__subclasses__()]


def gathers(focus_time):
    """Events that a step along the normal would flatten at `focus_time`."""
    delay = (LAGS - focus_time * (1 - np.sqrt(1 - ANGLE[:, None] ** 2))) / PERIOD
    traces = jnp.exp(-2 * delay**2 + 2j * np.pi * delay)[None]
    ones = jnp.ones(traces.shape[:2])
    return Gathers(traces, jnp.asarray(LAGS), ones, ANGLE * ones, ones, jnp.asarray(PERIOD))


@pytest.mark.parametrize("kind", LOSSES)
def test_a_loss_is_least_when_flat_and_its_slope_matches_differences(kind):
    loss = eqx.filter_jit(jax.value_and_grad(lambda time: kind()(gathers(time))))
    values = [loss(jnp.asarray(time))[0] for time in np.linspace(-0.06, 0.06, 7)]
    assert (np.sign(np.diff(values)) == [-1, -1, -1, 1, 1, 1]).all()
    difference = (loss(jnp.asarray(0.031))[0] - loss(jnp.asarray(0.029))[0]) / 0.002
    assert float(loss(jnp.asarray(0.03))[1]) == pytest.approx(float(difference), rel=0.02)


@pytest.mark.parametrize("time", [-0.05, 0.08])
def test_the_focus_time_is_that_of_the_moveout(time):
    assert jax.jit(focus_times)(gathers(time))[0] == pytest.approx(time, rel=0.05)
