"""The parts of the removal of multiples, against closed forms and plain sums."""

import numpy as np
import pytest
from scipy import signal

from jaxvel.processing.multiples.matching import locally_matched
from jaxvel.processing.multiples.offsets import moved
from jaxvel.processing.multiples.prediction import _bounced
from jaxvel.processing.multiples.water import Water
from jaxvel.survey.signals import ramp

PERIOD, DT = 0.04, 0.002
TIMES = 0.1 + DT * np.arange(700)


def ricker(peak):
    phase = (np.pi * (TIMES - peak[:, None]) / PERIOD) ** 2
    return (1 - 2 * phase) * np.exp(-phase)


def test_a_reflection_is_moved_along_its_hyperbola_to_offsets_that_were_not_recorded():
    water = Water(velocity=1500.0, delay=0.03, floor=np.array([0.5]), period=PERIOD)
    known = np.random.default_rng(0).permutation(np.arange(150.0, 900, 37.5))
    wanted = np.arange(0.0, 850, 25)  # some are known, some between, and some in the near gap
    found = moved(ricker(water.time(0.5, known)), known, wanted, TIMES, DT, water)
    np.testing.assert_allclose(found, ricker(water.time(0.5, wanted)), atol=0.04)


@pytest.mark.parametrize("size", [1e-20, 1.0, 1e20])
def test_a_prediction_takes_the_local_amplitude_and_phase_and_spares_a_primary(size):
    x = np.arange(45.0)
    predicted = sum(ricker(time + 2e-3 * x) for time in (0.3, 0.5, 0.7, 0.9, 1.1))
    multiples = (signal.hilbert(predicted) * ((0.6 + 0.01 * x) * np.exp(0.5j))[:, None]).real
    primary = ricker(1.3 - 1e-3 * x)
    matched = locally_matched(size * predicted, size * (multiples + primary), PERIOD / DT) / size
    assert np.linalg.norm(matched - multiples) < 0.1 * np.linalg.norm(multiples)
    assert np.linalg.norm(predicted - multiples) > 0.5 * np.linalg.norm(multiples)


def test_the_sum_over_bounce_points_is_that_of_its_formula():
    rng, (node, count, margin) = np.random.default_rng(1), (7, 21, 5)
    legs, first, recorded = (
        (rng.normal(size=(*shape, 3, 2)) @ [1, 1j]).astype(np.complex64)
        * (np.arange(32) < count)[:, None]
        for shape in ((48, 32), (32,), (32,))
    )

    def record(start, end):
        """Either way round, by reciprocity."""
        return legs[node + min(start, end), abs(end - start)] if abs(end - start) < count else 0

    expected = np.zeros((count, 3), complex)
    for r in range(count):
        for k in range(-margin, min(r + margin + 1, count)):
            primaries = first[k] if k >= 0 else record(0, k) - recorded[-k] + first[-k]
            outside = max(-k, k - r, 0)
            expected[r] += ramp(2 - 2 * outside / (margin + 1)) * primaries * record(k, r)
    found = _bounced(legs, first, recorded, *np.array([node, count, margin], np.int32))
    np.testing.assert_allclose(found[:count], expected, atol=1e-4)
