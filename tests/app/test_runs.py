"""Whole runs on the small survey. They are in one file, so that one process compiles them."""

import base64
import contextlib
import csv
import dataclasses
import io
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from html.parser import HTMLParser

import numpy as np
import pytest
import xarray as xr
from PIL import Image

from jaxvel import GradientUpdate, load_run, write_survey
from jaxvel.app.config.files import load_config
from jaxvel.app.runs.files import RUN_FILES
from jaxvel.solvers import Update
from jaxvel.survey import Frame

SLOPE = np.tan(np.radians(3))
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed((folder / "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data

    def pictures(self):
        assert all(re.match("data:image/(png|jpeg);base64,", link) for link in self.links)
        files = (io.BytesIO(base64.b64decode(link.split(",")[1])) for link in self.links)
        return [np.asarray(Image.open(file)) / 255 for file in files]


def rows(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def check_layers(table, x):
    """The table against the true planes, where the line has its full fold."""
    lit = (x > 400) & (x < 1450)
    first = table["layer"] == 1
    depth, velocity = np.where(first, 400, 700 + SLOPE * x), np.where(first, 2000, 2500)
    assert min((lit & first).sum(), (lit & ~first).sum()) > 20
    np.testing.assert_allclose(table["z_base"][lit], depth[lit], rtol=0.01)
    np.testing.assert_allclose(table["velocity_top"][lit], velocity[lit], rtol=0.01)
    np.testing.assert_array_equal(table["z_top"][~first], table["z_base"][first])
    for std, value in ("velocity_std", velocity), ("z_base_std", depth):
        assert ((table[std] > 0) & (table[std] < 0.03 * value))[lit].all()


def test_the_run_folder(finished, line):
    assert {file.name for file in finished.iterdir()} == {*RUN_FILES, "summary.json"}
    table = np.genfromtxt(finished / "layers.csv", delimiter=",", names=True)
    names = "layer x z_top z_base velocity_top gradient velocity_std z_base_std"
    assert table.dtype.names == tuple(names.split())
    check_layers(table, table["x"] - 5000)

    summary = json.loads((finished / "summary.json").read_text())
    assert (summary["version"], summary["status"]) == (1, "converged")
    assert 0 < summary["loss"] < 0.5
    assert summary["timings"]["total"] > summary["timings"]["inversion"] > 0
    assert summary["versions"]["numpy"] == np.__version__
    rms = np.sqrt((2000 * 400 + 2500 * 348) / (400 / 2000 + 348 / 2500))
    assert summary["layers"][1]["rms_velocity"] == pytest.approx(rms, rel=0.01)
    history = rows(finished / "history.csv")
    assert len(history) == summary["rounds"]
    assert sum(float(row["passes"]) for row in history) == summary["passes"]
    config = load_config(finished / "config.toml")
    assert (config.data.path, config.solver.optimiser) == (line.resolve(), "lbfgs")


def test_the_report_is_self_contained(finished):
    page = Page(finished)
    assert len(pictures := page.pictures()) >= 7
    assert all(picture[..., :3].std() > 0.05 for picture in pictures)
    assert "Converged." in page.text
    assert f"{load_run(finished).summary['layers'][1]['interval_velocity']:.0f} ±" in page.text


def test_the_image_shows_the_reflectors(finished):
    image = abs(load_run(finished).image)
    assert image.sel(x=slice(5400, 6450)).max("z").min() > 0.3 * image.max()
    column = image.sel(x=6000, method="nearest")
    assert column.sel(z=slice(200, 550)).idxmax() == pytest.approx(400, abs=12)
    assert column.sel(z=slice(550, None)).idxmax() == pytest.approx(700 + 1000 * SLOPE, abs=12)


@pytest.mark.slow
def test_a_finished_run_is_left_alone(jaxvel, finished, line, tmp_path):
    folder = shutil.copytree(finished, tmp_path / "run")
    command = "invert", line, "--layers", 2, "--out", folder
    assert "--overwrite" in jaxvel(*command).error
    assert "other settings" in jaxvel(*command, "--solver", "analytic", "--resume").error
    assert "other data" in jaxvel(*command, "--t0", 0.004, "--resume").error
    again = jaxvel(*command, "--resume")
    assert (again.code, "already finished" in again.err) == (0, True)
    assert all(f.read_bytes() == (finished / f.name).read_bytes() for f in folder.iterdir())


@pytest.mark.slow
def test_a_rotated_line_with_awkward_names(jaxvel, small_survey, tmp_path):
    frame = Frame((431000.0, 6712000.0), (0.6, 0.8), 120.0)
    name, layers = "<i>a&b.sgy", ["<script>alert(1)</script>", "=1+1 $\\x$ {{ 7 * 7 }}"]
    write_survey(tmp_path / name, dataclasses.replace(small_survey.survey, frame=frame))
    with open(tmp_path / name, "r+b") as file:
        file.write("C 1 </pre><iframe>".encode("cp037"))
    (tmp_path / "a.toml").write_text(
        f"out = 'run'\n[data]\npath = '{name}'\n[problem]\nlayer_names = {json.dumps(layers)}\n"
    )
    assert jaxvel("run", tmp_path / "a.toml").code == 0

    page, run = Page(tmp_path / "run"), load_run(tmp_path / "run")
    assert not page.tags & {"iframe", "i"}
    assert "<script>alert" not in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert all(text in page.text for text in (name, *layers, "</pre><iframe>"))
    assert run.names == tuple(layers)
    east, north = run.layers["easting"] - 431000, run.layers["northing"] - 6712000
    np.testing.assert_allclose(0.8 * east, 0.6 * north, atol=0.01)
    check_layers(run.layers, 0.6 * east + 0.8 * north)


@pytest.mark.slow
def test_picks_a_start_model_and_too_few_rounds(jaxvel, finished, line, tmp_path):
    (tmp_path / "picks.csv").write_text("layer,x,time\n1,5900,0.4\n2,5500,0.66\n2,6400,0.7\n")
    (tmp_path / "a.toml").write_text(
        f"[data]\npath = '{line}'\n[problem]\npicks = 'picks.csv'\nstart_model = '{finished}'\n"
        "[solver]\nmax_rounds = 1\n"
    )
    outcome = jaxvel("run", tmp_path / "a.toml", "--out", tmp_path / "run")
    assert (outcome.code, "raise max_rounds" in outcome.err) == (3, True)
    assert "Not converged." in Page(tmp_path / "run").text
    # The first round leaves the second layer as the start model has it.
    first, earlier = (rows(folder / "history.csv") for folder in (tmp_path / "run", finished))
    assert float(first[0]["velocity_2"]) == pytest.approx(float(earlier[-1]["velocity_2"]), 1e-5)


@pytest.mark.slow
def test_a_nan_leaves_the_last_good_model_and_says_so(jaxvel, line, tmp_path, monkeypatch):
    def broken(self, problem, view, stage, free):
        nan = view.model.log_velocity * np.nan
        return Update(dataclasses.replace(view.model, log_velocity=nan), passes=1)

    monkeypatch.setattr(GradientUpdate, "update", broken)
    command = "invert", line, "--layers", 2, "--start-velocity", 2100, "--out", tmp_path
    assert jaxvel(*command).code == 5
    run = load_run(tmp_path)
    assert (run.status, run.history) == ("diverged", {})
    np.testing.assert_allclose(run.layers["velocity_top"], 2100, rtol=1e-5)
    assert "an update gave a NaN" in Page(tmp_path).text
    assert "status is diverged" in jaxvel("export", tmp_path, "--format", "su").err


@pytest.mark.slow
def test_compare(jaxvel, finished, line, tmp_path):
    (tmp_path / "a.toml").write_text(
        f"truth = '{line.with_name('truth.csv')}'\n[data]\npath = '{line}'\n[problem]\nlayers = 2\n"
        "[solver]\nsteps = 20\n[compare]\nstarts = ['default', 2300]\n"
    )
    command = "compare", tmp_path / "a.toml", "--out", tmp_path / "out"
    assert jaxvel(*command).code == 0
    table = rows(tmp_path / "out" / "comparison.csv")
    assert [(row["solver"], row["loss"], row["start"]) for row in table] == [
        ("analytic", "", "default"),
        ("analytic", "", "2300"),
        ("gradient", "alignment", "default"),
        ("gradient", "alignment", "2300"),
    ]
    for row in table:
        found = np.array([row["velocity_1"], row["velocity_2"]], float)
        error = 100 * np.abs(found / [2000, 2500] - 1).max()
        assert float(row["velocity_error"]) == pytest.approx(error, abs=0.02)
        assert max(error, float(row["depth_error"])) < 2
        assert float(row["seconds"]) > 0
    runs = json.loads((tmp_path / "out" / "summary.json").read_text())["runs"]
    assert [runs[k]["progress"][1][0] for k in (1, 3)] == pytest.approx([15, 15])  # 2300 over 2000
    alone = load_run(finished).summary
    assert [float(table[2][key]) for key in ("misalignment", "passes")] == [
        alone["loss"],
        alone["passes"],
    ]
    assert len(Page(tmp_path / "out").pictures()) == 2
    assert "--overwrite" in jaxvel(*command).error
    assert "no single inversion" in jaxvel("export", tmp_path / "out").error


def started(line, folder, prelude=""):
    script = f"import sys\n{prelude}\nfrom jaxvel.app.cli import main\nsys.exit(main())"
    words = "invert", line, "--layers", "2", "--out", folder, "--resume"
    # Programs are read from the cache, but none is written where a kill could cut it short.
    env = os.environ | {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "1e9"}
    options = {"stderr": subprocess.PIPE, "stdout": subprocess.DEVNULL, "text": True, "env": env}
    return subprocess.Popen([sys.executable, "-c", script, *words], **options)


@posix
@pytest.mark.slow
@pytest.mark.long
def test_a_run_broken_four_times_ends_as_an_unbroken_one(jaxvel, finished, line, tmp_path):
    # A process started in the background of a shell inherits a deaf SIGINT.
    listening = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    for number, code in (signal.SIGKILL, -9), (signal.SIGINT, 130):
        with started(line, tmp_path, listening) as process:
            assert any(text.startswith("round") for text in process.stderr)
            process.send_signal(number)
            assert "Traceback" not in process.stderr.read()
        assert process.returncode == code
        assert "--resume" in jaxvel("invert", line, "--out", tmp_path).error
    state = json.loads((tmp_path / "checkpoint.json").read_text())["state"]
    assert 2 <= len(state["fields"]["history"]) < load_run(finished).summary["rounds"]

    room = 3 * (finished / "model.json").stat().st_size  # for a checkpoint, but not for the results
    full_disk = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room}))"
    with started(line, tmp_path, full_disk) as process:
        messages = process.stderr.read()
    assert process.returncode == 1
    assert "free some space" in messages.splitlines()[-1]
    assert os.listdir(tmp_path) == ["checkpoint.json"]

    with started(line, tmp_path) as process:
        while process.poll() is None and not list(tmp_path.glob(".*/layers.csv")):
            time.sleep(0.005)
        process.kill()
    assert process.returncode == -9
    assert "unfinished" in jaxvel("export", tmp_path).error

    # The resolved config stands for the same run as the flags.
    outcome = jaxvel("run", finished / "config.toml", "--out", tmp_path, "--resume")
    assert (outcome.code, "resuming after round" in outcome.err) == (0, True)
    assert sorted(os.listdir(tmp_path)) == sorted(os.listdir(finished))
    for name in "model.json", "layers.csv", "config.toml":
        assert (tmp_path / name).read_bytes() == (finished / name).read_bytes()


@pytest.mark.slow
def test_a_memory_budget_gives_the_same_model(jaxvel, finished, line, tmp_path):
    assert jaxvel("invert", line, "--layers", 2, "--memory", "3MB", "--out", tmp_path).code == 0
    streamed, held = load_run(tmp_path), load_run(finished)
    np.testing.assert_allclose(streamed.layers["z_base"], held.layers["z_base"], rtol=1e-3)
    assert streamed.summary["inputs"] == held.summary["inputs"]
    assert "2GB" in jaxvel("invert", line, "--memory", "2", "--out", tmp_path / "other").error


@posix
@pytest.mark.slow
@pytest.mark.long
def test_when_one_of_two_processes_dies_the_other_stops_and_both_resume(finished, line, tmp_path):
    def launched():
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        (tmp_path / "run.toml").write_text(
            f"data.path = '{line}'\nproblem.layers = 2\nsolver.name = 'analytic'\n"
            "[compute]\ndistributed = true\n"
            f"coordinator = '127.0.0.1:{port}'\nprocesses = 2\n"
        )
        command = [sys.executable, "-m", "jaxvel", "run", tmp_path / "run.toml", "--resume"]
        command += ["--out", tmp_path / "out", "--process"]
        processes = [
            subprocess.Popen([*command, k], stderr=subprocess.PIPE, text=True) for k in "01"
        ]
        for process in processes:
            cleanup.enter_context(process)
            cleanup.callback(process.kill)
        return processes

    with contextlib.ExitStack() as cleanup:
        first, second = launched()
        assert any(text.startswith("round") for text in first.stderr)
        second.kill()
        assert "--resume" in first.stderr.read()
        assert first.wait() == 1

        first, second = launched()
        assert "resuming after round" in first.stderr.read()
        assert (first.wait(), second.wait()) == (0, 0)
    found, alone = (load_run(folder).layers["z_base"] for folder in (tmp_path / "out", finished))
    np.testing.assert_allclose(found, alone, rtol=0.01)


@pytest.mark.slow
def test_an_exported_grid_redatums_and_migrates(jaxvel, finished, line, tmp_path):
    assert jaxvel("export", finished, "--out", tmp_path, "--format", "su").code == 0
    model = "--model", tmp_path / "velocity.su", "--x-range", "5700,6200"
    assert jaxvel("redatum", line, *model, "--depth", 500, "--out", tmp_path / "d.sgy").code == 0
    for source, *flags in (line, "--dx", 100), (tmp_path / "d.sgy", "--zero-offset"):
        flags += "--z-range", "600,850", "--out", tmp_path / "image.nc", "--overwrite"
        assert jaxvel("migrate", source, *model, *flags).code == 0
        column = xr.load_dataarray(tmp_path / "image.nc").sel(x=6000, method="nearest")
        assert abs(column).idxmax() == pytest.approx(700 + 1000 * SLOPE, abs=20)
