"""Fans of rays over an area, against Fermat's principle on a plane."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxvel import MacroModel, RayOperator
from jaxvel.model import Knots
from jaxvel.operators.tables import tabulate


def plane(x):
    return 450 - 0.2 * x.real + 0.15 * x.imag


def least_times(points, stations):
    """By descent on the crossing of the plane, with 2000 m/s above it and 3200 m/s below."""
    deep, high = (points @ [1, 1j, 0])[:, None], stations @ [1, 1j, 0]

    def time(at):
        upper = np.hypot(abs(at - high), plane(at) - stations[:, 2])
        return upper / 2000 + np.hypot(abs(at - deep), points[:, 2:] - plane(at)) / 3200

    at = (deep + high) / 2
    for _ in range(200):
        at = at - 2e5 * sum(way * (time(at + way / 2) - time(at - way / 2)) for way in (1, 1j))
    return time(at)


@pytest.mark.slow
@pytest.mark.parametrize(("relief", "most"), [(0, 2e-5), (30, 1e-4)])
def test_a_steep_boundary_that_levels_off_beyond_the_survey_leaves_the_times_exact(relief, most):
    knots, rng = Knots.spanning(-615 - 615j, 615 + 615j, 14), np.random.default_rng(0)
    velocities = jnp.log(jnp.array([[2000.0], [3200]])) * jnp.ones(knots.count)
    model = MacroModel(knots, plane(knots.x)[None], velocities, jnp.zeros(2))
    points = rng.uniform([-400, -400, 850], [400, 400, 1050], (20, 3))
    stations = rng.uniform([-500, -500, -relief], [500, 500, relief], (60, 3))
    table = tabulate(RayOperator(), model, points, stations)
    error = np.abs(table.time - least_times(points, stations)).max()
    print(f"largest error: {1e3 * error:.3f} ms")
    assert error < most
