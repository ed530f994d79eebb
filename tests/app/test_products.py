"""What `jaxvel export --also` writes, read by segyio and ObsPy and checked in closed form."""

import shutil
from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import obspy
import pytest
import segyio
import xarray as xr

from jaxvel import InputError, MacroModel, load_run, save_model
from jaxvel.app.imaging.inputs import require_finite
from jaxvel.app.runs.gathers import ANGLES, by_angle
from jaxvel.app.runs.products import sunmo_parameters, time_sections
from jaxvel.io import read_velocity_grid

STORED = Path(__file__).parent / "data" / "run-v1"
SPEEDS, THICKNESS = np.array([2000.0, 2500.0]), np.array([400.0, 300.0])


@pytest.fixture(scope="module")
def level(tmp_path_factory):
    """The stored run, with two level layers as its model."""
    folder = shutil.copytree(STORED, tmp_path_factory.mktemp("level") / "run")
    model = MacroModel.from_layers([0, 3000], THICKNESS.cumsum(), SPEEDS)
    save_model(folder / "model.json", model, load_run(STORED).frame)
    return folder


def traces_of(path):
    """The samples and their axis, on which segyio and ObsPy agree."""
    with segyio.open(path, ignore_geometry=True) as file:
        values, axis = file.trace.raw[:], file.samples
    for stream in obspy.read(path, format="SEGY"), obspy.read(path.with_suffix(".su"), format="SU"):
        np.testing.assert_array_equal([trace.data for trace in stream], values)
        assert 1000 * stream[0].stats.delta == pytest.approx(axis[1])
    return values, axis


def test_velocities_and_the_image_in_time(jaxvel, level, tmp_path):
    done = jaxvel("export", level, "--out", tmp_path, "--also", "time", "--dt", 0.002, "--dx", 200)
    assert "nmo.par needs the CDP numbers" in done.err
    rms, milliseconds = traces_of(tmp_path / "rms_velocity.sgy")
    time = np.maximum(milliseconds / 1e3, 1e-9)
    exact = np.sqrt((2000**2 * np.minimum(time, 0.4) + 2500**2 * np.maximum(time - 0.4, 0)) / time)
    np.testing.assert_allclose(rms, np.broadcast_to(exact, rms.shape), rtol=1e-3)
    interval = traces_of(tmp_path / "interval_velocity.sgy")[0]
    np.testing.assert_allclose(interval[0, [0, 198, 202, -1]], SPEEDS.repeat(2), rtol=1e-4)
    image = traces_of(tmp_path / "image_time.sgy")[0]
    in_depth = load_run(level).image.interp(z=[300, 400, 525])
    np.testing.assert_allclose(
        image[:, [150, 200, 250]], in_depth, atol=0.1 * float(abs(in_depth).max())
    )
    for name in "rms_velocity.sgy", "interval_velocity.sgy", "rms_velocity.nc", "nmo.csv":
        back = read_velocity_grid(tmp_path / name).model.sample([900.0], [380.0, 420.0])
        np.testing.assert_allclose(back[0], SPEEDS, rtol=0.003)


def test_nmo_with_the_table_flattens_a_gather(jaxvel, level, tmp_path):
    jaxvel("export", level, "--out", tmp_path, "--also", "time", "--format", "netcdf")
    rows = np.genfromtxt(tmp_path / "nmo.csv", delimiter=",", names=True)
    rows = rows[rows["x"] == np.unique(rows["x"])[3]]
    time, offsets = 0.001 * np.arange(1000), np.arange(0, 501, 50.0)
    sine = np.linspace(0, 0.9, 500)[:, None] * SPEEDS / SPEEDS.max()
    legs = 2 * THICKNESS / np.sqrt(1 - sine**2)
    rays = zip((legs * sine).cumsum(axis=1).T, (legs / SPEEDS).cumsum(axis=1).T, strict=True)
    arrivals = np.array([np.interp(offsets, *ray) for ray in rays])
    gather = np.exp(-(((time - arrivals[..., None]) / 0.01) ** 2)).sum(axis=0)
    velocity = np.interp(time, rows["time"], rows["vrms"])
    pairs = zip(offsets, gather, strict=True)
    flat = np.array([np.interp(np.hypot(time, x / velocity), time, trace) for x, trace in pairs])
    assert np.ptp(arrivals, axis=1).min() > 0.035
    np.testing.assert_allclose(time[flat[:, :520].argmax(axis=1)], 0.4, atol=0.0011)
    np.testing.assert_allclose(time[520 + flat[:, 520:].argmax(axis=1)], 0.64, atol=0.0011)


def test_the_rms_velocity_of_anisotropic_layers_is_the_one_for_nmo(level):
    run = load_run(level)
    model = replace(run.model, thomsen=jnp.array([[0.2, 0.105], [0, 0], [0, 0]]))
    sections = time_sections(replace(run, model=model), dx=200, dt=0.1)
    np.testing.assert_allclose(sections["rms_velocity"][:, 2], 2200, rtol=1e-4)
    np.testing.assert_allclose(sections["interval_velocity"][:, 2], 2000, rtol=1e-4)


def test_sunmo_gets_the_nearest_cdp_of_each_function():
    coords = {"easting": ("x", [0.0, 101, 900]), "northing": ("x", [5.0] * 3), "time": [0.5, 1]}
    functions = xr.DataArray([[1500, 1600], [2000, 2100], [1, 1]], coords, ("x", "time"))
    text = sunmo_parameters(functions, np.arange(7, 12), 100 - 25.0 * np.arange(5) + 5j)
    assert text.split() == [
        "cdp=7,11",
        "tnmo=0.5,1",
        "vnmo=2000,2100",
        "tnmo=0.5,1",
        "vnmo=1500,1600",
    ]


def test_boundaries_lie_on_the_map(jaxvel, tmp_path):
    jaxvel("export", STORED, "--out", tmp_path, "--also", "boundaries", "--format", "netcdf")
    rows = np.genfromtxt(tmp_path / "boundary_2.csv", delimiter=",", names=True)
    along = 0.6 * (rows["x"] - 431000) + 0.8 * (rows["y"] - 6712000)
    inside = (along > 400) & (along < 1450)
    depth = 700 + along[inside] * np.tan(np.radians(3))
    np.testing.assert_allclose(120 - rows["z"][inside], depth, rtol=0.01)
    np.testing.assert_allclose(rows["time"][inside], 0.4 + (depth - 400) / 1250, rtol=0.005)


def test_the_start_grid_is_smooth_and_padded_and_keeps_times(jaxvel, level, tmp_path):
    command = "export", level, "--out", tmp_path, "--format", "netcdf", "--dx", 20
    assert "--also start" in jaxvel(*command, "--pad", 100).error
    assert "kept no gathers" in jaxvel(*command, "--also", "gathers").error
    assert "microseconds" in jaxvel("export", level, "--also", "time", "--dt", 0.0012345).error
    assert not list(tmp_path.iterdir())
    assert not (level / "export").exists()
    jaxvel(*command, "--also", "start", "--smooth", 50, "--pad", 100)
    start, plain = (xr.load_dataarray(tmp_path / f"{n}.nc") for n in ("start_velocity", "velocity"))
    assert (np.diff(start.x).mean(), np.diff(start.z).mean()) == pytest.approx((20, 20))
    np.testing.assert_allclose(start.x[[0, -1]], plain.x.values[[0, -1]] + [-100, 100])
    assert start.z[0] == 0
    assert start.z[-1] > plain.z[-1] + 80
    slowness = 1 / start.isel(x=0).sel(z=slice(0, 700))
    assert float(slowness.integrate("z")) == pytest.approx(0.32, rel=0.002)
    assert float(slowness.interp(z=450)) == pytest.approx(0.159 / 2000 + 0.841 / 2500, rel=0.005)


def test_offsets_become_the_angles_of_straight_rays():
    z, offset = np.arange(0, 1000, 5.0), np.arange(0, 2001, 100.0)
    gathers = (("x", "offset", "z"), np.tile(offset[:, None], (1, 1, len(z))))
    images = xr.Dataset({"gathers": gathers, "surface": ("x", [100.0])}, {"offset": offset, "z": z})
    velocity = np.where(z < 795, 2000.0, 4000.0)[None]  # the step must not bend the rays above it
    at_800 = by_angle(images.assign_attrs(period=0.05), velocity)[0, :, 160]
    exact = 2 * 700 * np.tan(np.radians(ANGLES))
    np.testing.assert_allclose(
        at_800, np.where(exact <= 2050, np.minimum(exact, 2000), 0), rtol=0.01
    )


def test_gathers_have_the_headers_that_programs_sort_on(jaxvel, varied, tmp_path):
    assert jaxvel("export", varied, "--out", tmp_path, "--also", "gathers").code == 0
    for kind, widest in ("offset", 500), ("angle", 30):
        labelled = xr.load_dataarray(tmp_path / f"{kind}_gathers.nc")
        values, z = traces_of(path := tmp_path / f"{kind}_gathers.sgy")
        np.testing.assert_array_equal(values.reshape(labelled.shape), labelled)
        with segyio.open(path, iline=segyio.su.iline, xline=segyio.su.xline) as file:
            np.testing.assert_array_equal(file.offsets, labelled[kind].round())
            assert (file.bin[segyio.su.tsort], file.bin[segyio.su.ntrpr]) == (2, len(file.offsets))
            words = {
                k: file.attributes(k)[:].reshape(labelled.shape[:2])
                for k in (21, 25, 71, 73, 81, 181)
            }
        assert (np.arange(len(labelled)) + 1 == words[21].T).all()
        assert (words[25] == np.arange(labelled.shape[1]) + 1).all()
        scale = np.abs(words[71])
        np.testing.assert_allclose(words[181][:, 0] / scale[:, 0], labelled.x)
        spread = labelled[kind] * (kind == "offset")
        np.testing.assert_allclose(((words[81] - words[73]) / scale)[0], spread, atol=0.01)
        gather = labelled.sel(x=5900, method="nearest").sel(
            {kind: slice(0, widest), "z": slice(300, 520)}
        )
        np.testing.assert_allclose(abs(gather).idxmax("z"), 400, atol=2 * z[1])


def test_a_result_with_a_nan_is_refused():
    image = np.zeros((3, 4, 5))
    require_finite(image, "the image")
    image[2, 3, 4] = np.nan
    with pytest.raises(InputError, match="nothing was written"):
        require_finite(image, "the image")
