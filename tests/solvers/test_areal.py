import jax.numpy as jnp
import numpy as np
import pytest

import jaxvel
from jaxvel import synthetic
from jaxvel.model import Knots
from jaxvel.redatuming import cdp_gathers

WAVELET = synthetic.Ricker(20.0)


def on_surface(x, y):
    x, y = np.meshgrid(x, y)
    return np.column_stack([x.ravel(), y.ravel(), 0 * x.ravel()])


@pytest.fixture(scope="module")
def cross_spread():
    """Sparse source lines along x, and receiver lines along y, over two planes (Cox 6.2)."""
    sources = on_surface(np.arange(-400, 401, 50.0), np.arange(-400, 401, 200.0))
    planes = {"depths": [380, 750], "velocities": [1700, 2600], "dips": [(-6, 3), (4, 8)]}
    times = synthetic.plane_layer_times(sources, sources[:, [1, 0, 2]], **planes)
    survey = synthetic.kinematic_survey(
        sources, sources[:, [1, 0, 2]], times, wavelet=WAVELET, duration=1.2, dt=0.004
    )
    survey = synthetic.add_noise(survey, 0.1, wavelet=WAVELET, direct_velocity=None, seed=0)
    return jaxvel.Problem.from_survey(survey, start=2100)


@pytest.mark.parametrize("solver", [jaxvel.GradientUpdate(), jaxvel.FocusingUpdate()])
def test_a_cross_spread_gives_both_planes(cross_spread, solver):
    result = jaxvel.invert(cross_spread, solver)
    xy = on_surface([-150, 0, 150], [-150, 0, 150])[:, :2]
    depths = [380, 750] + xy @ np.tan(np.radians([(-6, 3), (4, 8)])).T
    assert result.status == "converged"
    np.testing.assert_allclose(result.model.depths(xy @ [1, 1j]).T, depths, rtol=0.01)
    velocities = result.model.top_velocities(xy @ [1, 1j])[:2].T
    np.testing.assert_allclose(velocities / np.array([1700, 2600]), 1, rtol=0.01)


def test_five_diffractors_under_a_curved_overburden_focus_where_they_are():
    """Kinneging figure 19. The times come from a search over a fine grid on the boundary."""

    def boundary(x, y):
        return 330 - 70 * np.exp(-(x**2 + 1.5 * y**2) / 400**2) + 0.05 * x

    diffractors = np.array([[0, 0, 600], *([x, y, 600] for x in (-200, 200) for y in (-200, 200))])
    receivers = on_surface(*2 * [np.arange(-600, 601, 50.0)])
    sources = on_surface(*2 * [[-400, 0, 400]])
    nodes = on_surface(*2 * [np.arange(-600, 601, 10.0)])
    nodes[:, 2] = boundary(*nodes.T[:2])
    below = np.linalg.norm(nodes - diffractors[:, None], axis=-1) / 2800
    down, up = (
        np.array([(np.linalg.norm(nodes - s, axis=-1) / 2000 + below).min(axis=1) for s in side]).T
        for side in (sources, receivers)
    )
    times = down[:, :, None] + up[:, None]
    survey = synthetic.kinematic_survey(
        sources, receivers, times, wavelet=WAVELET, duration=1.1, dt=0.004
    )

    knots, grid = (
        Knots.spanning(-800 - 800j, 800 + 800j, 19),
        on_surface(*2 * [np.arange(-800, 801, 50)]),
    )
    depth = knots.fit(grid[:, :2] @ [1, 1j], boundary(*grid.T[:2]))
    velocity = jnp.log(jnp.array([[2000.0], [2800]])) * jnp.ones(knots.count)
    model = jaxvel.MacroModel(knots, depth[None], velocity, jnp.zeros(2))
    found = jaxvel.RayOperator().traveltimes(model, jnp.asarray(diffractors, float), receivers)
    np.testing.assert_allclose(found, up, atol=5e-4)

    steps = np.stack(np.meshgrid(*3 * [17.5 * np.arange(-3, 4)]), axis=-1).reshape(-1, 3)
    points = (diffractors[:, None] + steps).reshape(-1, 3)
    gathers = cdp_gathers(survey, model, points, max_lag=0.06)
    stack = np.asarray(gathers.traces).sum(axis=1).reshape(5, len(steps), -1)
    envelope = np.abs(np.fft.ifft(np.fft.rfft(stack, 128), 128))[..., : len(gathers.lags)]
    best = envelope[..., len(gathers.lags) // 2].argmax(axis=1)
    assert np.linalg.norm(steps[best], axis=-1).max() < 2800 / 20 / 4
    focus_time = np.asarray(gathers.lags)[envelope[:, len(steps) // 2].argmax(axis=-1)]
    np.testing.assert_allclose(focus_time, 0, atol=0.0041)
