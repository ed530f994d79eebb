"""The phase at the edge of a class's midpoints, against a plain Kirchhoff sum."""

import numpy as np
import pytest

from jaxvel.model.lattice import Lattice
from jaxvel.redatuming.offsets.edges import edge_phase

SPEED, PERIOD, DEPTH, HALF = 2000.0, 0.06, 800.0, 500.0
COLUMNS = Lattice(-1500 - 1500j, 20.0, (151, 151))


def summed(fold):
    """The image of a level reflector under the origin, correlated with a Ricker wavelet."""
    x, frequency = COLUMNS.x, np.linspace(0.1, 3, 30) / PERIOD
    time = sum(np.hypot(abs(x + end), DEPTH) for end in (-HALF, HALF)) / SPEED
    delay = time - time.min()
    taper = np.exp(-((delay / (3 * PERIOD)) ** 4))
    power = (frequency**2 * np.exp(-((frequency * PERIOD) ** 2))) ** 2
    return (fold * taper) @ np.exp(2j * np.pi * delay[:, None] * frequency) @ (frequency * power)


def predicted(fold):
    stations, time = np.array([[[-HALF, HALF]]], complex), 2 * np.hypot(HALF, DEPTH) / SPEED
    places = np.zeros((1, 1), int), stations, np.array([[DEPTH]]), np.array([[time / PERIOD]])
    return float(edge_phase(1.0 * fold[None], COLUMNS, *places)[0, 0])


@pytest.mark.parametrize("side", [np.real, np.imag])
def test_an_edge_inside_the_fresnel_zones_turns_the_phase_as_in_the_sum(side):
    folds = [side(COLUMNS.x) < edge for edge in (50, 110, 170, 230, 290, 600)]
    true = np.angle([summed(fold) / summed(1) for fold in folds])
    assert abs(true).max() > 0.2
    assert np.linalg.norm(list(map(predicted, folds)) - true) < 0.3 * np.linalg.norm(true)


def test_even_or_evenly_rising_fold_turns_nothing():
    assert predicted(np.ones(COLUMNS.count)) == pytest.approx(0, abs=1e-4)
    assert predicted(2 + COLUMNS.x.real / 1000) == pytest.approx(0, abs=1e-4)
