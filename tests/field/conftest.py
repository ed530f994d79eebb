"""Thin beds in a medium whose velocity grows linearly with depth, where times are closed forms."""

from typing import Any, NamedTuple

import numpy as np
import pytest

import jaxvel
from jaxvel import synthetic

TOP, GRADIENT = 1800.0, 1.0
DEPTHS = np.array([190.0, 300, 410, 530, 650, 780, 900])
SIZES = np.array([0.5, -1, 0.35, -0.4, 0.35, 1, -0.4])


class Beds(NamedTuple):
    survey: Any
    model: Any
    time: Any


def time(x, z):
    """One way, from the origin."""
    bend = GRADIENT**2 * (x**2 + z**2) / (2 * TOP * (TOP + GRADIENT * z))
    return np.arccosh(1 + bend) / GRADIENT


@pytest.fixture(scope="session")
def beds(small_survey):
    """The geometry and the shapes of `small_survey`, so that compiled programs are shared."""
    like, wavelet = small_survey.survey, synthetic.Ricker(20.0)
    times = 2 * time(np.asarray(like.offsets, float) / 2, DEPTHS[:, None, None])
    options = {"wavelet": wavelet, "duration": 1.0, "dt": 0.004}
    sizes = SIZES[:, None, None] + 0 * times
    survey = synthetic.kinematic_survey(
        like.sources, like.receivers, times, amplitudes=sizes, **options
    )
    survey = synthetic.add_noise(survey, 0.02, wavelet=wavelet, direct_velocity=None, seed=0)
    model = jaxvel.MacroModel.from_layers(
        [-800, 2600],
        DEPTHS[[1, 5]],
        TOP + GRADIENT * np.r_[0, DEPTHS[[1, 5]]],
        gradients=3 * [GRADIENT],
    )
    return Beds(survey, model, time)


@pytest.fixture(scope="session")
def bedded(beds):
    """The problem, with its two loud reflections as boundaries."""
    times = list(2 * time(0, DEPTHS[[1, 5]]))
    return jaxvel.Problem.from_survey(beds.survey, horizon_times=times, processing="none")


@pytest.fixture(scope="session")
def true(beds, bedded):
    """The image in the true model."""
    knots, model = bedded.start.knots, beds.model
    fields = model.depths(knots.x), np.log(model.top_velocities(knots.x)), model.gradient
    return bedded._image(jaxvel.MacroModel(knots, *fields))
