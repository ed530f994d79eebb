import json
import os
import re
import subprocess
import sys

import matplotlib.image
import numpy as np
import pytest

from jaxvel.app.config.files import load_config


def test_help_and_bad_flags_import_no_jax():
    script = """
import sys
from jaxvel.app.cli import COMMANDS, main
assert main(["--help"]) == main(["--version"]) == 0
assert all(main([command.__name__, "--help"]) == 0 for command in COMMANDS)
assert main(["invert", "a.sgy", "--out", "b", "--solver", "none"]) == 1
assert not {"jax", "matplotlib", "scipy", "xarray"} & sys.modules.keys()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Macro velocity models" in done.stdout


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--layers 0", "--layers has 0"),
        ("--layers two", "--layers"),
        ("--layer 2", "--layers"),
        ("--solver gradiant", "did you mean 'gradient'"),
        ("--operator ray", "did you mean 'rays'"),
        ("--horizon-times 0.4;0.6", "between commas"),
        ("--start-velocity -5", "--start-velocity has -5"),
        ("--start-velocity nan", "--start-velocity"),
        ("--layers 3 --horizon-times 0.4,0.6", "3 layers, 2 horizon times"),
        ("--layers 2 --gradients 0.5", "2 layers, 1 gradients"),
        ("--solver analytic --loss semblance", "no use for loss"),
        ("--poisson-ratio 0.25", "give a start model"),
        ("--start-model nowhere", "cannot read"),
        ("--picks nowhere.csv", "cannot read"),
        ("--depth-picks nowhere.csv", "cannot read"),
        ("--units furlong", "--units"),
        ("--header-byte sorce_x=181", "did you mean 'source_x'"),
        ("--header-byte 181", "NAME=BYTE"),
    ],
)
def test_bad_flags_get_one_line_and_write_nothing(jaxvel, line, tmp_path, flags, words):
    assert words in jaxvel("invert", line, "--out", tmp_path / "run", *flags.split()).error
    assert not list(tmp_path.iterdir())


def test_bad_data_get_one_line(jaxvel, line, tmp_path):
    (tmp_path / "cut.sgy").write_bytes(line.read_bytes()[:5000])
    for name in "absent.sgy", "cut.sgy":
        assert name in jaxvel("invert", tmp_path / name, "--out", tmp_path / "run").error
        assert name in jaxvel("info", tmp_path / name).error
    assert not (tmp_path / "run").exists()


def test_a_wrong_coordinate_scalar_names_its_flag(jaxvel, shared, tmp_path):
    path = shared / "field" / "east-texas.sgy"
    assert "--coordinate-scalar" in jaxvel("invert", path, "--out", tmp_path).error


def test_info_gives_si_units(jaxvel, line):
    facts = json.loads(jaxvel("info", line, "--json").out)
    wanted = {"shots": 24, "live_traces": 24 * 32, "dt": 0.004, "t0": 0, "max_offset": 620}
    assert {key: facts[key] for key in wanted} == pytest.approx(wanted)
    in_feet = json.loads(jaxvel("info", line, "--json", "--units", "ft", "--dt", "0.002").out)
    assert (in_feet["max_offset"], in_feet["dt"]) == pytest.approx((620 * 0.3048, 0.002))
    assert re.search(r"^max offset +620 m$", jaxvel("info", line).out, re.MULTILINE)


def test_info_draws_and_keeps_an_earlier_plot(jaxvel, line, tmp_path):
    plot = tmp_path / "line.png"
    assert jaxvel("info", line, "--plot", plot).code == 0
    assert matplotlib.image.imread(plot)[..., :3].std() > 0.1
    first = plot.read_bytes()
    assert "--overwrite" in jaxvel("info", line, "--plot", plot, "--shot", 1).error
    assert "1 to 24" in jaxvel("info", line, "--plot", plot, "--shot", 25, "--overwrite").error
    assert plot.read_bytes() == first
    assert jaxvel("info", line, "--plot", plot, "--shot", 1, "--overwrite").code == 0
    assert plot.read_bytes() != first


@pytest.mark.slow
def test_init_derives_defaults_that_can_be_switched_on(jaxvel, line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path, data = tmp_path / "configs" / "a.toml", os.path.relpath(line)
    assert jaxvel("init", data, "--out", path, "--header-byte", "cdp=25").code == 0
    config = load_config(path)
    assert (config.data.path, config.data.header_bytes) == (line.resolve(), {"cdp": "25"})
    assert config.problem.layers is None
    assert "--overwrite" in jaxvel("init", data, "--out", path).error

    path.write_text(re.sub(r"(?m)^# (\w+ = .+)", r"\1", path.read_text()))
    problem = load_config(path).problem
    assert problem.layers == 2
    np.testing.assert_allclose(problem.horizon_times, [0.4, 0.4 + 2 * 348 / 2500], rtol=0.02)
    np.testing.assert_allclose(problem.start_velocity, [2000, 2500], rtol=0.05)
    assert problem.band[0] < 20 < problem.band[1]
