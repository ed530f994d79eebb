"""Reading and exporting a stored version-1 run: the small survey on a rotated line.

The folder in data/ must never be rewritten, as it stands for the runs that users keep.
"""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import obspy
import pytest
import segyio
import xarray as xr

from jaxvel import InputError, load_run, to_xarray
from jaxvel.app.config.files import load_config
from jaxvel.app.config.hints import model_for_survey
from jaxvel.io import load_model
from jaxvel.redatuming import CdpGathers, FocusPanel
from jaxvel.survey import Frame

STORED = Path(__file__).parent / "data" / "run-v1"


def along(easting, northing):
    """The small survey's own x at map positions, which must lie on its line."""
    east, north = np.subtract(easting, 431000), np.subtract(northing, 6712000)
    np.testing.assert_allclose(0.8 * east, 0.6 * north, atol=0.05)
    return 0.6 * east + 0.8 * north


def check_velocities(values, x, z):
    x, z = np.meshgrid(x, z, indexing="ij")
    clear = (x > 400) & (x < 1450) & (np.abs(z - 400) > 8) & (z < 700)
    assert clear.sum() > 100
    np.testing.assert_allclose(values[clear], np.where(z < 400, 2000, 2500)[clear], rtol=0.01)


def test_a_version_1_run_still_loads():
    run = load_run(STORED)
    assert (run.status, run.names, run.frame.datum) == ("converged", ("Sand", "Chalk"), 120)
    second = run.layers["layer"] == 2
    depths = run.model.depths(run.layers["x"][second])[1]
    np.testing.assert_allclose(depths, run.layers["z_base"][second], rtol=1e-5)
    assert run.history["velocity_2"][-1] == pytest.approx(2500, rel=0.01)
    assert load_config(STORED / "config.toml").solver.name == "gradient"


def test_other_programs_read_the_exports(jaxvel, tmp_path):
    assert jaxvel("export", STORED, "--out", tmp_path).code == 0
    stored = np.load(STORED / "image.npz")
    grids = {n: xr.load_dataarray(tmp_path / f"{n}.nc") for n in ("velocity", "image")}
    velocity = grids["velocity"]
    x = along(velocity.easting.values, velocity.northing.values)
    check_velocities(velocity.values, x, velocity.z.values)
    np.testing.assert_array_equal(velocity.elevation, 120 - velocity.z)
    np.testing.assert_array_equal(grids["image"], stored["image"])

    for name, grid in grids.items():
        with segyio.open(tmp_path / f"{name}.sgy", ignore_geometry=True) as file:
            np.testing.assert_array_equal(file.trace.raw[:], grid)
            np.testing.assert_allclose(file.samples, stored["z"])
            scalar = file.header[0][segyio.su.scalco]
            scale = -1 / scalar if scalar < 0 else scalar
            on_map = (file.attributes(word)[:] * scale for word in (181, 185))
            np.testing.assert_allclose(along(*on_map), x, atol=0.05)
        for suffix, kind in (".sgy", "SEGY"), (".su", "SU"):
            stream = obspy.read(tmp_path / f"{name}{suffix}", format=kind)
            np.testing.assert_array_equal([trace.data for trace in stream], grid)
            assert 1000 * stream[0].stats.delta == pytest.approx(stored["z"][1])


@pytest.mark.parametrize(("order", "other"), [("little", "big"), ("big", "little")])
def test_byte_order_of_su(jaxvel, tmp_path, order, other):
    command = "export", STORED, "--out", tmp_path, "--format", "su"
    said = jaxvel(*command, *(["--byte-order", order] if order == "big" else [])).err
    assert f"is {order}-endian" in said
    assert f"--byte-order {other}" in said
    with segyio.su.open(tmp_path / "image.su", ignore_geometry=True, endian=order) as file:
        np.testing.assert_array_equal(file.trace.raw[:], np.load(STORED / "image.npz")["image"])
    assert "--byte-order" in jaxvel(*command, "--overwrite", "--byte-order", "middle").err


def test_export_options_and_refusals(jaxvel, tmp_path):
    command = "export", STORED, "--out", tmp_path, "--format", "netcdf"
    assert "positive spacing" in jaxvel(*command, "--dx", 0).error
    assert "larger spacings" in jaxvel(*command, "--dx", 1e-6, "--dz", 1e-6).error
    assert "give less" in jaxvel(*command, "--dz", 1e6).error
    assert "give the folder of a run" in jaxvel("export", tmp_path).error
    assert not list(tmp_path.iterdir())
    assert jaxvel(*command, "--dx", 50, "--dz", 2).code == 0
    assert sorted(file.name for file in tmp_path.iterdir()) == ["image.nc", "velocity.nc"]
    grid = xr.load_dataarray(tmp_path / "velocity.nc")
    assert (np.diff(grid.x).mean(), np.diff(grid.z).mean()) == pytest.approx((50, 2))
    check_velocities(grid.values, along(grid.easting.values, grid.northing.values), grid.z.values)
    assert "--overwrite" in jaxvel(*command).error


@pytest.mark.parametrize("name", ["image.npz", "model.json", "summary.json"])
def test_a_damaged_run_is_named(jaxvel, tmp_path, name):
    folder = shutil.copytree(STORED, tmp_path / "run")
    (folder / name).write_bytes((STORED / name).read_bytes()[:300])
    assert f"{name} is" in jaxvel("export", folder).error


def test_a_start_model_moves_into_the_frame_of_another_survey(small_survey):
    saved = load_model(STORED / "model.json")
    reversed_line = Frame((431000 + 0.6 * 1800, 6712000 + 0.8 * 1800), (-0.6, -0.8), 150.0)
    model = model_for_survey(saved, replace(small_survey.survey, frame=reversed_line))
    x = np.array([500.0, 1300.0])
    np.testing.assert_allclose(model.depths(1800 - x), small_survey.model.depths(x) + 30, rtol=0.01)
    for frame, words in (Frame(), "degrees"), (Frame((0, 0), (0.6, 0.8)), "from the survey's"):
        with pytest.raises(InputError, match=words):
            model_for_survey(saved, replace(small_survey.survey, frame=frame))


def test_gathers_and_panels_get_labels():
    frame = Frame((1000.0, 2000.0), (0.6, 0.8), 50.0)
    points, lags = np.array([[10.0, 400], [20, 410]]), np.array([-0.004, 0, 0.004])
    sources, traces = (
        np.array([[0.0, 0], [5, 2], [50, 0], [60, 0]]),
        np.arange(24.0).reshape(2, 4, 3),
    )
    gathers = to_xarray(CdpGathers(traces, points, sources, lags), frame)
    one = gathers.sel(lag=0).set_xindex("z").sel(z=410).isel(shot=1)
    assert (one, one.easting, one.northing, one.elevation) == (16, 1012, 2016, -360)
    assert (one.source_x, one.source_easting, one.source_elevation) == (5, 1003, 48)

    panel = to_xarray(FocusPanel(traces[:, 0], points, lags), Frame((1000.0, 2000.0)))
    assert (panel.dims, panel.x.values.tolist()) == (("point", "lag"), [1010, 1020])
    areal = to_xarray(FocusPanel(traces[:1, 0], np.array([[10.0, 5, 400]]), lags), frame)
    assert (areal.easting.item(), areal.northing.item(), areal.z.item()) == (1002, 2011, 400)
    with pytest.raises(InputError, match="CdpGathers"):
        to_xarray(traces, frame)
