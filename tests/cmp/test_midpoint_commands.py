from dataclasses import replace

import numpy as np
import pytest
import segyio

from jaxvel import read_survey, synthetic, write_survey
from jaxvel.app.cli import main
from jaxvel.survey import Frame

EAST = 500_000.0


def run(*words):
    return main([str(word) for word in words])


def picks(folder):
    assert (folder / "picks.csv").read_text().startswith("x,time,velocity\n")
    return np.loadtxt(folder / "picks.csv", delimiter=",", skiprows=1, ndmin=2)


def seabed(x):
    return 300 + 60 * np.exp(-(((x - 600) / 400) ** 2))


@pytest.fixture(scope="module")
def line(papers, tmp_path_factory):
    """A level reflector at 900 m, in 2500 m/s below water with a trough; and the seabed's table."""
    folder = tmp_path_factory.mktemp("line")
    sources = np.stack([50.0 * np.arange(25), np.zeros(25)], axis=-1)
    receivers = synthetic.split_spread(sources, channels=40, spacing=50.0)
    boundaries = [seabed, lambda x: 900 + 0 * x]
    times = papers.curved_times(sources[:, :1], receivers[..., 0], boundaries, [1500, 2500])
    survey = synthetic.kinematic_survey(
        sources, receivers, [times], wavelet=papers.WAVELET, duration=1.3, dt=0.004
    )
    write_survey(folder / "line.sgy", replace(survey, frame=Frame((EAST, 0.0))))
    x = np.arange(-1000, 2201, 50.0)
    table = np.c_[x + EAST, seabed(x)]
    np.savetxt(folder / "base.csv", table, delimiter=",", header="x,depth", comments="")
    return folder


@pytest.mark.slow
@pytest.mark.long
def test_replacement_removes_the_trough_from_the_picks(line, tmp_path):
    out, where = tmp_path / "level.sgy", ("--x", f"{EAST + 600},{EAST + 900}")
    layer = "--base", line / "base.csv", "--top-velocity", 1500, "--velocity", 2500
    assert run("replace", line / "line.sgy", *layer, "--out", out) == 0
    assert run("velan", line / "line.sgy", *where, "--out", tmp_path / "before") == 0
    assert run("velan", out, *where, "--out", tmp_path / "after") == 0
    before, after = picks(tmp_path / "before"), picks(tmp_path / "after")
    assert before[0, 2] > 1.08 * before[1, 2]
    np.testing.assert_array_equal(after[:, 0], [EAST + 600, EAST + 900])
    np.testing.assert_allclose(
        after[:, 1], 2 * (900 + read_survey(out).frame.datum) / 2500, atol=0.004
    )
    np.testing.assert_allclose(after[:, 2], 2500, rtol=0.02)
    assert (tmp_path / "after" / "gather-2.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_velan_takes_a_gather_that_has_only_offsets(papers, tmp_path, capsys):
    offsets = np.arange(-1100, 1300, 100) + 30
    traces = papers.WAVELET(0.004 * np.arange(330) - np.hypot(0.7, offsets / 2100)[:, None])
    segyio.tools.from_array2D(tmp_path / "one.sgy", traces.astype(np.float32), dt=4000)
    with segyio.open(tmp_path / "one.sgy", "r+", ignore_geometry=True) as file:
        for k, offset in enumerate(offsets):
            file.header[k] = {segyio.su.offset: offset, segyio.su.cdp: 5}
    words = "velan", tmp_path / "one.sgy", "--out", tmp_path / "out"
    assert run(*words) == 0
    np.testing.assert_allclose(picks(tmp_path / "out"), [[0, 0.7, 2100]], rtol=0.005)
    assert run(*words) == 1
    assert "add --overwrite" in capsys.readouterr().err
    assert run(*words, "--overwrite", "--cdp", 5, "--velocity-range", "300,400") == 0
    assert "no event stands clear" in capsys.readouterr().err


@pytest.mark.slow
def test_velan_on_the_field_gather(shared, tmp_path):
    assert run("velan", shared / "field/cdp700.su", "--out", tmp_path) == 0
    found = picks(tmp_path)
    for time, velocity in (0.94, 3200), (1.09, 3425), (1.45, 4075):
        nearest = found[np.abs(found[:, 1] - time).argmin()]
        np.testing.assert_allclose(nearest[1:], [time, velocity], rtol=0.04)


def test_a_line_with_wrong_coordinates_is_not_taken_for_one_gather(shared, tmp_path, capsys):
    assert run("velan", shared / "field/east-texas.sgy", "--out", tmp_path) == 1
    assert "--coordinate-scalar 1" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("velan --out new --x 0", "no trace has its midpoint"),
        ("velan --out new --velocity-range 3000", "two rising velocities"),
        ("velan --out new --width 0", "width is 0"),
        ("replace --out new.sgy", "either --model or --base"),
        ("replace --out new.sgy --base base.csv --velocity 2500", "add --top-velocity"),
        ("replace --out new.txt --model run", ".sgy"),
        ("replace --out line.sgy --model run --overwrite", "or the input"),
        ("replace --out base.csv --model run", "add --overwrite"),
    ],
)
def test_bad_input_gives_one_line_and_writes_nothing(line, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(line)
    assert run(*words.split(), "line.sgy") == 1
    error = capsys.readouterr().err.splitlines()[-1]
    assert error.startswith("error: ")
    assert cause in error
    assert sorted(path.name for path in line.iterdir()) == ["base.csv", "line.sgy"]
