"""`jaxvel redatum` and `jaxvel migrate`, on a line that lies askew on the map."""

import dataclasses

import mirror
import numpy as np
import pytest
import segyio
import xarray as xr

from jaxvel.app.cli import main
from jaxvel.io import read_redatumed, read_survey, save_model, write_survey
from jaxvel.model import MacroModel
from jaxvel.survey import Frame

FRAME = Frame((500_000.0, 6_000_000.0), (0.6, 0.8), 120.0)
START = Frame(tuple(FRAME.to_map(mirror.X[0])), FRAME.direction, FRAME.datum)
COMMON = "line.sgy --model model.json --mute-velocity inf --x-range 600,1400"
CONFIG = """
data.path = "line.sgy"
out = "."
problem.mute_velocity = inf
migrate = { out = "target.nc", zero_offset = true, z_range = [400, 600], x_range = [900, 1100] }

[redatum]
out = "datum.sgy"
boundary = 1
max_angle = 90
x_range = [400, 1600]
operator_table = "table.npz"
"""


@pytest.fixture
def jaxvel(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_survey("line.sgy", dataclasses.replace(mirror.records(), frame=FRAME))
    model = MacroModel.from_layers([-500, 2500], [[220, 280], 700], 3 * [mirror.VELOCITY])
    save_model("model.json", model, START)

    def call(words):
        capsys.readouterr()
        return main(words.split()), capsys.readouterr().err

    return call


def assert_on_the_reflector(path):
    image = xr.load_dataarray(path)
    x = FRAME.to_local(image.easting.values, image.northing.values).real
    assert np.abs(image.idxmin("z").values - mirror.depth(x)).max() < 8


@pytest.mark.slow
def test_a_config_redatums_to_a_boundary_and_images_the_target(jaxvel, tmp_path):
    (tmp_path / "line.toml").write_text(CONFIG)
    assert jaxvel("redatum line.toml") == jaxvel("migrate line.toml") == (0, "")
    assert_on_the_reflector("target.nc")

    data, first = read_redatumed("datum.sgy", FRAME), (tmp_path / "datum.sgy").read_bytes()
    x, z = np.asarray(data.points).T
    assert z == pytest.approx(250 + 0.02 * x, abs=0.01)
    true = mirror.response(data.points, data.points, data.dt * np.arange(data.traces.shape[1]))
    assert np.abs(data.traces - true)[np.abs(x) < 200].max() < 0.15 * np.abs(true).max()

    assert "--overwrite" in jaxvel("redatum line.toml")[1]
    assert "using the operator table" in jaxvel("redatum line.toml --overwrite")[1]
    assert "another datum" in jaxvel("redatum line.toml --overwrite --depth 300")[1]
    assert "another operator" in jaxvel("redatum line.toml --overwrite --operator beams")[1]
    assert (tmp_path / "datum.sgy").read_bytes() == first


@pytest.mark.slow
def test_prestack_headers_place_every_trace(jaxvel, tmp_path):
    (tmp_path / "datum.csv").write_text("x,z\n0,200\n2000,300\n")
    words = f"redatum {COMMON} --datum-table datum.csv --dx 100 --prestack --out datum.sgy"
    assert jaxvel(words) == (0, "")
    source, receiver = 600 + 100 * np.indices((9, 9)).reshape(2, -1)
    with segyio.open("datum.sgy", ignore_geometry=True) as file:

        def word(byte, scalar_byte=None):
            scalar = file.header[0][scalar_byte] if scalar_byte else 1
            return file.attributes(byte)[:] * (scalar if scalar > 0 else -1 / scalar)

        for byte, x in (73, source), (81, receiver), (181, (source + receiver) / 2):
            found = np.stack([word(byte, 71), word(byte + 4, 71)], axis=-1)
            assert found == pytest.approx(START.to_map(x), abs=0.02, rel=0)
        assert word(41, 69) == pytest.approx(120 - 200 - receiver / 20)
        assert word(45, 69) - word(49, 69) == pytest.approx(120 - 200 - source / 20)
        assert (word(37) == receiver - source).all()
        assert (word(21) == (source + receiver - 1200) / 100 + 1).all()
        assert segyio.tools.dt(file) == 4000
    assert read_survey("datum.sgy").live.shape == (9, 9)


@pytest.mark.slow
def test_shot_records_are_migrated_from_the_surface_down(jaxvel):
    assert jaxvel(f"migrate {COMMON} --dx 200 --out image.nc") == (0, "")
    assert np.isfinite(xr.load_dataarray("image.nc")).all()
    assert_on_the_reflector("image.nc")


@pytest.mark.parametrize(
    ("words", "cure"),
    [
        (f"redatum {COMMON} --out a.sgy", "--depth"),
        (f"redatum {COMMON} --out a.sgy --depth 300 --boundary 1", "one datum"),
        (f"redatum {COMMON} --out a.sgy --boundary 3", "1 to 2"),
        (f"redatum {COMMON} --out a.sgy --depth 3000", "shallower"),
        (f"redatum {COMMON} --out a.sgy --depth 300 --dx 5000", "--dx"),
        (f"redatum {COMMON} --out a.sgy --depth 300 --x-range 0,9000", "leaves the line"),
        (f"redatum {COMMON} --out a.txt --depth 300", ".sgy"),
        (f"redatum {COMMON} --out line.sgy --depth 300 --overwrite", "is the input"),
        ("redatum line.sgy --out a.sgy --depth 300", "--model"),
        (f"migrate {COMMON} --out a.nc --operator beam", "beams"),
        (f"migrate {COMMON} --out a.nc --zero-offset", "no use for mute_velocity"),
    ],
)
def test_bad_input_is_refused_in_one_line(jaxvel, tmp_path, words, cure):
    code, message = jaxvel(words)
    assert (code, message.count("\n")) == (1, 1)
    assert cure in message
    assert {path.name for path in tmp_path.iterdir()} == {"line.sgy", "model.json"}


@pytest.mark.parametrize(
    "words",
    [
        f"redatum {COMMON} --depth 300 --dx 100 --residual-moveout",
        f"migrate {COMMON} --dx 200",
        f"migrate {COMMON} --dx 200 --z-range 450,550 --operator phase-shift",
    ],
)
@pytest.mark.slow
def test_records_that_do_not_fit_give_the_same_result(jaxvel, words):
    suffix = "npz" if words.startswith("redatum") else "nc"
    assert jaxvel(f"{words} --out held.{suffix}")[0] == 0
    assert jaxvel(f"{words} --out streamed.{suffix} --memory 8MB")[0] == 0
    held, streamed = (
        np.load(name)["traces"] if suffix == "npz" else xr.load_dataarray(name).values
        for name in (f"held.{suffix}", f"streamed.{suffix}")
    )
    np.testing.assert_allclose(streamed, held, atol=2e-3 * np.abs(held).max())
