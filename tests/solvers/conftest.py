import numpy as np
import pytest

import jaxvel


@pytest.fixture(scope="session")
def problem(small_survey):
    return jaxvel.Problem.from_survey(small_survey.survey, layers=2)


@pytest.fixture(scope="session")
def result(problem):
    return jaxvel.invert(problem)


@pytest.fixture(scope="session")
def worst_error(small_survey):
    """The largest relative error of a model's velocities and depths, in mid-line."""

    def measure(model):
        x = np.linspace(500, 1300, 9)
        found, true = (
            np.concatenate([m.top_velocities(x)[:2], m.depths(x)])
            for m in (model, small_survey.model)
        )
        return np.abs(found / true - 1).max()

    return measure
