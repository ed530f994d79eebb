"""Cox's equations on exact foci, which 4.13 to 4.15 give for level layers."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

from jaxvel.analysis.focusing import equations as cox
from jaxvel.linear.robust import fit_ties

TOPS = [0.0, 400.0, 900.0]


def law(tops, gradients):
    return lambda z: tops[z > TOPS[1]] + gradients[z > TOPS[1]] * (z - TOPS[z > TOPS[1]])


def integrals(velocity, depth):
    """The two-way time and the moment down to a depth, by quadrature."""
    parts = (lambda z: 2 / velocity(z), lambda z: 2 * velocity(z))
    return [quad(part, 0, depth, points=[min(TOPS[1], depth)])[0] for part in parts]


def focus(true, model, depth):
    """The model's time and moment at the focus of a reflector, and the focus time."""
    time, moment = integrals(true, depth)
    found = brentq(lambda z: integrals(model, z)[1] - moment, 1, 5000)
    model_time, model_moment = integrals(model, found)
    return model_time, model_moment, time - model_time


@pytest.mark.parametrize("gradient", [0.0, 0.8, -0.3])
@pytest.mark.parametrize("seed", range(3))
def test_one_update_from_exact_foci_gives_the_true_layer(gradient, seed):
    true = law([1800.0, 2500.0], [0.0, gradient])
    model = law(np.random.default_rng(seed).uniform(1500, 3200, 2).tolist(), [0.2, 0.0])
    above, own = (focus(true, model, depth) for depth in TOPS[1:])
    time = cox.interval_time(own[0], own[2], above[0], above[2])
    rms = cox.interval_velocity(own[1], above[1], time)
    top = cox.top_velocity(rms, gradient, time)
    assert top == pytest.approx(2500, rel=1e-5)
    assert cox.gradient_thickness(top, gradient, time) == pytest.approx(500, rel=1e-5)
    if not gradient:
        assert cox.thickness(rms, time) == pytest.approx(500, rel=1e-5)


@pytest.mark.parametrize("gradient", [0.0, 0.8, -0.3])
def test_a_layers_moment_and_average_velocity_are_its_integrals(gradient):
    time, moment = integrals(lambda z: cox.velocity_below(2000.0, gradient, z), 300.0)
    assert cox.layer_moment(2000.0, gradient, 300.0) == pytest.approx(moment)
    average = cox.average_velocity(2000.0, gradient, 300.0)
    assert cox.thickness(average, time) == pytest.approx(300, rel=1e-6)


@pytest.mark.filterwarnings("error")
def test_ties_that_mostly_agree_exactly_do_not_overflow():
    values = np.array([0, 0, 0, 0, 0.5, -0.5], np.float32)
    assert fit_ties(np.ones((1, 6), np.float32), values, np.ones(6, np.float32)) == pytest.approx(0)
