import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxvel
from jaxvel import synthetic
from jaxvel.app.cli import main
from jaxvel.model import Knots
from jaxvel.redatuming import cdp_gathers
from jaxvel.survey import Frame

ORIGIN, DIPS = (5000.0, 9000.0), [(-6, 3), (4, 8)]
WAVELET = synthetic.Ricker(20.0)


def on_surface(x, y):
    x, y = np.meshgrid(x, y)
    return np.column_stack([x.ravel(), y.ravel(), 0 * x.ravel()])


@pytest.fixture(scope="module")
def cross_spread(tmp_path_factory):
    """Sparse source lines along x, and receiver lines along y, over two planes (Cox 6.2)."""
    sources = on_surface(np.arange(-400, 401, 50.0), np.arange(-400, 401, 200.0))
    planes = {"depths": [380, 750], "velocities": [1700, 2600], "dips": DIPS}
    times = synthetic.plane_layer_times(sources, sources[:, [1, 0, 2]], **planes)
    survey = synthetic.kinematic_survey(
        sources, sources[:, [1, 0, 2]], times, wavelet=WAVELET, duration=1.2, dt=0.004
    )
    survey = synthetic.add_noise(survey, 0.1, wavelet=WAVELET, direct_velocity=None, seed=0)
    path = tmp_path_factory.mktemp("areal") / "cross-spread.sgy"
    jaxvel.write_survey(path, dataclasses.replace(survey, frame=Frame(ORIGIN)))
    return path


@pytest.fixture(scope="module")
def run(cross_spread):
    folder = cross_spread.with_name("run")
    assert (
        main(["invert", str(cross_spread), "--start-velocity", "2100", "--out", str(folder)]) == 0
    )
    return folder


def true_depths(x, y):
    return [380, 750] + (np.column_stack([x, y]) - ORIGIN) @ np.tan(np.radians(DIPS)).T


@pytest.mark.slow
def test_a_cross_spread_gives_both_planes_in_map_coordinates(run):
    table = jaxvel.load_run(run).layers
    middle = np.hypot(table["x"] - ORIGIN[0], table["y"] - ORIGIN[1]) < 200
    x, y, layer = (table[key][middle] for key in ("x", "y", "layer"))
    layer = layer.astype(int) - 1
    np.testing.assert_allclose(
        table["z_base"][middle], np.choose(layer, true_depths(x, y).T), rtol=0.01
    )
    np.testing.assert_allclose(
        table["velocity_top"][middle], np.choose(layer, [1700, 2600]), rtol=0.01
    )


@pytest.mark.slow
@pytest.mark.long
def test_picked_foci_give_them_too_and_no_false_focus(cross_spread):
    problem = jaxvel.Problem.from_survey(jaxvel.read_survey(cross_spread), start=2100)
    result = jaxvel.invert(problem, jaxvel.FocusingUpdate())
    assert result.status == "converged"
    depths = result.model.depths(problem.frame.to_local([ORIGIN[0]], [ORIGIN[1]]))
    np.testing.assert_allclose(depths[:, 0], [380, 750], rtol=0.01)


@pytest.mark.slow
@pytest.mark.long
def test_rough_picks_choose_the_horizon_that_is_tracked(cross_spread):
    x, y = ORIGIN[0] + np.array([-250, 250, 0]), ORIGIN[1] + np.array([-200, -200, 250])
    upper, lower = true_depths(x, y).T
    times = 2 * upper / 1700 + 2 * (lower - upper) / 2600
    survey = jaxvel.read_survey(cross_spread)
    found = jaxvel.Problem.from_survey(survey, picks=[np.c_[x, y, times + 0.015]]).horizons
    upper, lower = true_depths(*survey.frame.to_map(found.x).T).T
    assert np.median(np.abs(found.times - 2 * upper / 1700 - 2 * (lower - upper) / 2600)) < 0.01
    with pytest.raises(jaxvel.InputError, match="x, y and time"):
        jaxvel.Problem.from_survey(survey, picks=[np.c_[x, times]])


@pytest.mark.slow
def test_the_image_and_the_velocities_export_as_volumes(run):
    assert main(["export", str(run), "--format", "netcdf"]) == 0
    image, velocity = (
        xr.load_dataarray(run / f"export/{name}.nc").sel(x=5100, y=8900, method="nearest")
        for name in ("image", "velocity")
    )
    upper, lower = true_depths([image.x], [image.y])[0]
    assert abs(image).sel(z=slice(550, None)).idxmax() == pytest.approx(lower, abs=2600 / 20 / 4)
    np.testing.assert_allclose(velocity.interp(z=[upper - 20, upper + 20]), [1700, 2600], rtol=0.01)


@pytest.mark.slow
@pytest.mark.long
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
