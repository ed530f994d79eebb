"""Closed-form records of a plane reflector with one coefficient at every angle."""

import numpy as np

from jaxvel.model import MacroModel
from jaxvel.synthetic import Ricker, kinematic_survey

VELOCITY, DEPTH, DIP, COEFFICIENT = 2000.0, 500.0, np.radians(5), -0.2
PEAK, DT, BAND = 15.0, 0.004, (1.5, 50.0)
X = np.arange(-1000, 1001, 20.0)


def model(velocity=VELOCITY):
    return MacroModel.from_layers([-1500, 1500], [150, 700], 3 * [velocity])


def at_depth(x, z):
    return np.stack(np.broadcast_arrays(np.asarray(x, float), z), axis=-1)


def depth(x):
    return DEPTH + np.tan(DIP) * np.asarray(x)


def ricker(t):
    squared = (np.pi * PEAK * t) ** 2
    return (1 - 2 * squared) * np.exp(-squared)


def reflection_time(sources, receivers):
    height = (depth(sources[..., 0]) - sources[..., 1]) * np.cos(DIP)
    image = sources + 2 * height[..., None] * np.array([-np.sin(DIP), np.cos(DIP)])
    return np.linalg.norm(image - receivers, axis=-1) / VELOCITY


def response(sources, receivers, times):
    """The traces for a source whose far field is the wavelet over the root of the traveltime."""
    time = reflection_time(sources, receivers)[..., None]
    return COEFFICIENT * ricker(times - time) / np.sqrt(time)


def records(shots=X[::2]):
    sources, receivers = at_depth(shots, 0), at_depth(X, 0)
    time = reflection_time(sources[:, None], receivers)[None]
    options = {"wavelet": Ricker(PEAK), "duration": 1.1, "dt": DT}
    return kinematic_survey(sources, receivers, time, amplitudes=COEFFICIENT / time**0.5, **options)
