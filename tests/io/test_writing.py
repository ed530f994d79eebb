import errno
import json
import os
import subprocess
import sys

import jax
import numpy as np
import obspy
import pytest
import segyio
import xarray as xr

from jaxvel.io import load_model, read_survey, save_model, write_section, write_survey
from jaxvel.io.atomic import atomic_write
from jaxvel.model import MacroModel
from jaxvel.survey import Frame, Survey, memory

ROTATED = Frame((431_250.0, 6_512_300.0), (0.6, -0.8), 120.5)


def random_survey(seed, *, dim=2, scale=1.0, dt=0.002, t0=0.0, frame=ROTATED):
    rng = np.random.default_rng(seed)
    stations = rng.uniform(0, 1000, (14, dim))
    stations[:, -1] = stations[:, -1] / 200 * (seed % 3)
    stations[:, :-1] -= stations[:, :-1].min(axis=0)
    stations[:, -1] -= stations[:, -1].min() * (seed % 2)
    shot, channel = np.divmod(np.arange(40), 10)
    ends = scale * stations[shot], scale * stations[4 + channel]
    return Survey.from_traces(rng.normal(size=(40, 30)), *ends, dt=dt, t0=t0, frame=frame)


def open_with_segyio(path):
    if path.suffix == ".su":
        return segyio.su.open(path, ignore_geometry=True, endian="little")
    return segyio.open(path, ignore_geometry=True)


def unscale(value, scalar):
    return value / -scalar if scalar < 0 else value * (scalar or 1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", [".sgy", ".su", ".npz"])
@pytest.mark.parametrize("seed", range(6))
def test_survey_round_trip(tmp_path, seed, suffix):
    frame = ROTATED if seed < 4 else Frame((-2500.0, 40.0), datum=-3.0)
    survey = random_survey(seed, dim=3 if seed == 5 else 2, t0=-0.02 * seed, frame=frame)
    write_survey(tmp_path / f"a{suffix}", survey)
    back = read_survey(tmp_path / f"a{suffix}")
    np.testing.assert_array_equal(back.traces, survey.traces)
    np.testing.assert_allclose(back.stations, survey.stations, atol=0.02)
    np.testing.assert_allclose(back.frame.origin, frame.origin, atol=0.02, rtol=0)
    np.testing.assert_allclose(back.frame.direction, frame.direction, atol=2e-5)
    assert (back.dt, back.t0, back.frame.datum) == pytest.approx((0.002, survey.t0, frame.datum))


def test_big_endian_su(tmp_path, refused):
    survey, path = random_survey(1), tmp_path / "a.su"
    write_survey(path, survey, byte_order="big")
    with segyio.su.open(path, ignore_geometry=True, endian="big") as file:
        np.testing.assert_array_equal(file.trace.raw[:], survey.traces.reshape(40, -1))
    np.testing.assert_allclose(read_survey(path).stations, survey.stations, atol=0.02)
    refused(lambda: write_survey(path, survey, byte_order=">"), "'little' or 'big'")


@pytest.mark.parametrize("suffix", [".sgy", ".su"])
def test_other_programs_read_a_survey(tmp_path, suffix):
    survey, path = random_survey(1, t0=0.1), tmp_path / f"a{suffix}"
    write_survey(path, survey)
    with open_with_segyio(path) as file:
        np.testing.assert_array_equal(file.trace.raw[:], survey.traces.reshape(40, 30))
        np.testing.assert_allclose(file.samples, 1000 * survey.times, rtol=1e-6)
        last = file.header[39]
        place = [unscale(last[byte], last[71]) for byte in (81, 85)]
        assert place == pytest.approx(ROTATED.to_map(survey.receivers[3, 9, 0]), abs=0.01)
        assert last[37] == round(float(survey.receivers[3, 9, 0] - survey.sources[3, 0]))
        assert (last[9], last[13]) == (4, 10)
    assert obspy.read(path)[0].stats.delta == 0.002


def test_what_headers_cannot_hold(tmp_path, refused):
    tiny = random_survey(0, scale=1e-5, dt=4e-8, frame=Frame())
    write_survey(tmp_path / "a.npz", tiny)
    back = read_survey(tmp_path / "a.npz")
    assert back.dt == 4e-8
    np.testing.assert_array_equal(back.stations, tiny.stations)
    refused(lambda: write_survey(tmp_path / "a.sgy", tiny), "round positions", ".npz")
    for dt in 4e-8, 62.5e-6, 0.04:
        survey = random_survey(0, dt=dt)
        refused(lambda s=survey: write_survey(tmp_path / "a.sgy", s), "sample interval", ".npz")
    late = random_survey(0, t0=0.0125)
    refused(lambda: write_survey(tmp_path / "a.su", late), "start time")
    refused(lambda: write_survey(tmp_path / "a.dat", late), ".sgy")
    assert os.listdir(tmp_path) == ["a.npz"]
    write_survey(tmp_path / "a.sgy", late)
    assert read_survey(tmp_path / "a.sgy").t0 == 0.0125


@pytest.mark.parametrize("suffix", [".sgy", ".su"])
@pytest.mark.parametrize(
    ("first", "step", "unit", "resampled"),
    [
        (0, 5, "m", False),
        (2.5, 12.5, "m", False),
        (-20, 0.05, "m", False),
        (0, 7.34567, "m", True),
        (0, 50, "m", True),
        (0.001, 0.00015, "mm", False),
        (0, 0.000123456, "mm", True),
    ],
)
def test_sections_as_traces(tmp_path, suffix, first, step, unit, resampled):
    frame, metres = (ROTATED, 1) if unit == "m" else (Frame((-0.00945, 0.0)), 1e-3)
    x, z = 2 * step * np.arange(7), (first + step * np.arange(200)).astype("f4")

    def plane(depth):
        return 1500 + (x[:, None] + 3 * depth) / step

    path = tmp_path / f"velocity{suffix}"
    axis = write_section(path, plane(z), x, z, frame, name="velocity", units="m/s")
    assert axis.unit == unit
    assert axis.resampled == (resampled or (suffix, first) == (".su", 2.5))
    with open_with_segyio(path) as file:
        depth = file.samples * metres
        np.testing.assert_allclose(depth, axis.depths * metres, atol=1e-3 * step)
        assert (depth[0], depth[-1]) == pytest.approx((z[0], z[-1]), abs=step)
        np.testing.assert_allclose(file.trace.raw[:], plane(depth), rtol=1e-5)
        place = [[unscale(h[byte], h[71]) * metres for byte in (73, 77)] for h in file.header]
        np.testing.assert_allclose(place, frame.to_map(x), atol=min(step / 5, 0.01), rtol=0)
    stream = obspy.read(path)
    assert stream[0].stats.delta * 1000 * metres == pytest.approx(depth[1] - depth[0], rel=1e-4)
    np.testing.assert_allclose([trace.data for trace in stream], plane(depth), rtol=1e-5)


def test_section_as_netcdf(tmp_path, refused, monkeypatch):
    x, z, path = np.arange(4) * 3e-4, np.array([0, 1e-4, 3e-4]), tmp_path / "image.nc"
    values = np.arange(12.0).reshape(4, 3)
    for frame, shown in (ROTATED, x), (Frame((-0.01, 2.0)), x - 0.01):
        write_section(path, values, x, z, frame, name="image")
        image = xr.load_dataset(path)["image"]
        np.testing.assert_array_equal(image.transpose("x", "z"), values)
        np.testing.assert_array_equal(image.x, shown)
        np.testing.assert_array_equal(image.elevation, frame.datum - z)
        np.testing.assert_array_equal(np.c_[image.easting, image.northing], frame.to_map(x))
    refused(lambda: write_section(path, values.T, x, z, frame, name="image"), "values[x, z]")
    refused(lambda: write_section(path, values, x[::-1], z, frame, name="image"), "increasing")
    monkeypatch.setattr(memory, "memory_limit", lambda: 10)
    refused(lambda: write_section(path, values, x, z, frame, name="image"), "4 x 3", "GB")


@pytest.mark.parametrize("double", [False, True])
def test_model_round_trip_is_exact(tmp_path, double):
    rng = np.random.default_rng(0)
    with jax.enable_x64(double):
        shapes = jax.eval_shape(lambda m: m, load_model(version_1(tmp_path)).model)
        model = jax.tree.map(lambda a: jax.numpy.asarray(rng.uniform(0, 9, a.shape)), shapes)
        save_model(tmp_path / "model.json", model, ROTATED, ['<b>"Grès"'])
        saved = load_model(tmp_path / "model.json")
    assert (saved.frame, saved.names) == (ROTATED, ('<b>"Grès"',))
    assert jax.tree.structure(saved.model) == jax.tree.structure(model)
    for one, other in zip(jax.tree.leaves(saved.model), jax.tree.leaves(model), strict=True):
        np.testing.assert_array_equal(one, other, strict=True)


def version_1(folder, **changes):
    content = {
        "format": "jaxvel-model",
        "version": 1,
        "frame": {"origin": [100, 0], "direction": [1, 0], "datum": 0},
        "names": [],
        "knots": {"start": -1000, "spacing": 1000, "count": 4},
        "depth": [[200, 300, 400, 500]],
        "log_velocity": [[7.5] * 4, [8] * 4],
        "gradient": [0.5, 0],
    }
    (folder / "old.json").write_text(json.dumps(content | changes))
    return folder / "old.json"


def test_version_1_keeps_its_meaning(tmp_path):
    model = load_model(version_1(tmp_path)).model
    expected = [[np.exp(7.5) + 50, np.exp(8)]]
    np.testing.assert_allclose(model.sample([500.0], [100.0, 351.0]), expected, rtol=1e-6)


def test_bad_models(tmp_path, refused):
    def check(*phrases, **changes):
        refused(lambda: load_model(version_1(tmp_path, **changes)), *phrases)

    check("version 4", "upgrade", version=4, anything="new")
    check("not a jaxvel model", format="other")
    check("damaged", "4 coefficients", depth=[[1, 2, 3]])
    check("damaged", "gradient.0", gradient=[float("nan"), 0])
    check("damaged", "too large", log_velocity=[[1500] * 4] * 2)
    path = version_1(tmp_path)
    good = load_model(path).model
    broken = MacroModel(good.knots, good.depth * np.nan, good.log_velocity, good.gradient)
    refused(lambda: save_model(path, broken, Frame()), "nothing was written")
    assert load_model(path).frame.origin == (100, 0)
    path.write_text(path.read_text()[:-30])
    refused(lambda: load_model(path), "damaged")


def test_failed_writes_leave_the_old_file(tmp_path, refused):
    path = tmp_path / "new" / "result.txt"

    def write(text, error=None):
        with atomic_write(path) as temporary:
            temporary.write_text(text)
            if error:
                raise error

    write("old")
    refused(lambda: write("n", OSError(errno.ENOSPC, "No space left")), "free some space")
    with pytest.raises(KeyboardInterrupt):
        write("n", KeyboardInterrupt())
    assert (path.read_text(), os.listdir(path.parent)) == ("old", ["result.txt"])
    refused(lambda: atomic_write(tmp_path).__enter__(), "folder")


@pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")
@pytest.mark.parametrize(
    ("fault", "code"),
    [("os.kill(os.getpid(), 9)", -9), ("resource.setrlimit(resource.RLIMIT_FSIZE, (9, 9))", 1)],
)
def test_real_kill_and_real_size_limit(tmp_path, fault, code):
    path = tmp_path / "result.txt"
    path.write_text("old")
    script = f"""
import os, resource, sys
from jaxvel.io.atomic import atomic_write
with atomic_write(sys.argv[1]) as temporary:
    temporary.write_text("half")
    {fault}
    temporary.write_text("the whole of the new text")
"""
    run = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)
    assert (run.returncode, path.read_text()) == (code, "old")
    if code == 1:
        assert "free some space" in run.stderr
        assert os.listdir(tmp_path) == ["result.txt"]
