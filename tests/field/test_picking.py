"""Lags on gathers of Ricker wavelets, whose true times are known. Times are in periods."""

import numpy as np
import pytest

from jaxvel.analysis.image.picking import _pick
from jaxvel.redatuming.kirchhoff.gathers import LAGS, Gathers
from jaxvel.redatuming.streaming import LONG_LAGS

PER_PERIOD, ANGLE = 12, np.radians(np.linspace(8, 42, 16))
FREQUENCY = np.arange(1, LONG_LAGS // 3 + 1) / LONG_LAGS * PER_PERIOD


def moveout(*events):
    """The picked lags of events, each of which is an amplitude and a time at every angle."""
    ricker = FREQUENCY**2 * np.exp(-(FREQUENCY**2))
    spectra = sum(a * ricker * np.exp(-2j * np.pi * np.outer(t, FREQUENCY)) for a, t in events)
    ones, lags = np.ones((1, len(ANGLE))), (np.arange(LAGS) - LAGS // 2) / PER_PERIOD
    gathers = Gathers(spectra[None], lags, ones, np.sin(ANGLE)[None], ones, np.array(1.0))
    lag = np.asarray(_pick(spectra[None], gathers)[0][0])
    return lag - lag.mean()


@pytest.mark.parametrize("size", [-0.6, 0.03, 0.4])
def test_a_lone_event_is_timed(size):
    true = size * (np.sin(ANGLE) ** 2 / np.sin(ANGLE[-1]) ** 2)
    np.testing.assert_allclose(moveout((1, true)), true - true.mean(), atol=0.01)


@pytest.mark.parametrize("neighbour", [-1.3, 1.3])
@pytest.mark.parametrize("apart", [-1.3, 1.3, 1.6])
def test_a_louder_neighbour_gives_a_flat_event_little_moveout(neighbour, apart):
    # Two beds come closer in time as the angle grows.
    lag = moveout((1, 0 * ANGLE), (neighbour, apart * np.cos(ANGLE)))
    assert np.ptp(lag) < 0.015
