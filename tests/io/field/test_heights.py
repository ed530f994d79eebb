"""Elevations, depths and statics as headers state them, or fail to."""

import struct

import numpy as np
import pytest


@pytest.fixture
def line(make_line):
    return make_line(shots=12, channels=16)


def hills(x):
    return 850 + 30 * np.sin(x / 150)


def on_hills(line, ground=hills, **words):
    heights = {"selev": 10 * ground(line.sx), "gelev": 10 * ground(line.gx), "scalel": -10}
    return line.but(**heights | words)


def elevations(survey):
    """Of each trace's source and receiver."""
    depths = np.broadcast_arrays(survey.sources[:, None, 1], survey.receivers[..., 1])
    return survey.frame.datum - np.reshape(depths, (2, -1)).astype(float)


@pytest.mark.parametrize("null", [0, 9999, -9999, 99_999, 2**31 - 1, 850, 123_456])
@pytest.mark.parametrize("flaw", ["trace", "channel", "station", "shot"])
def test_nulls_and_outliers_take_the_neighbours_elevation(line, noted, null, flaw):
    word, rows = {
        "trace": ("gelev", np.arange(192) == 77),
        "channel": ("gelev", line.words["tracf"] == 8),
        "station": ("gelev", line.gx == 787.5),
        "shot": ("selev", line.sx == 750),
    }[flaw]
    path = on_hills(line, **{word: np.where(rows, null, on_hills(line).words[word])}).save()
    survey = noted(path, f"elevation of {rows.sum()} trace(s) is missing or wild")
    line.check(survey)
    error = 1.7 if flaw in ("station", "shot") else 0.051  # the hills' curvature, or rounding
    np.testing.assert_allclose(elevations(survey), hills(np.array([line.sx, line.gx])), atol=error)


@pytest.mark.parametrize("height", [850, 10])
def test_a_stretch_with_no_elevations(line, noted, height):
    slope = lambda x: height + x / 50  # noqa: E731
    gelev = np.where((line.gx > 600) & (line.gx < 900), 0, 10 * slope(line.gx))
    survey = noted(on_hills(line, slope, gelev=gelev).save(), "receiver elevation")
    np.testing.assert_allclose(elevations(survey)[1], slope(line.gx), atol=3.5)


@pytest.mark.parametrize(("word", "end"), [("selev", "source"), ("gelev", "receiver")])
def test_a_word_that_is_empty_throughout(line, noted, word, end):
    survey = noted(line.but(**{"selev": 850, "gelev": 850, word: 0}).save(), f"no {end} has")
    assert (elevations(survey) == 850).all()


@pytest.mark.parametrize(
    "ground",
    [
        lambda x: np.maximum(x - 700, 0) / 10,  # a coast
        lambda x: (x - 712.5) / 5,  # through sea level
        lambda x: 999.9 + (x - 712.5) / 5,  # through a null code
        lambda x: -5 * (np.abs(x - 770) // 100),  # terraces below a top at zero
        lambda x: 800 + 120 * np.tanh((x - 770) / 100),  # an escarpment
    ],
)
def test_true_relief_is_kept(line, noted, ground):
    survey = noted(on_hills(line, ground).save())
    np.testing.assert_allclose(elevations(survey), ground(np.array([line.sx, line.gx])), atol=0.051)


def test_a_borehole_is_kept(line, noted):
    down = line.words["tracf"] > 12
    line.gx, depth = np.where(down, 800, line.gx), down * 100 * (line.words["tracf"] - 10)
    path = line.but(gx=10 * line.gx, offset=0, selev=850, gelev=850 - depth).save()
    assert set(elevations(noted(path))[1]) == {850, 550, 450, 350, 250}


def test_null_source_depth(line, noted):
    path = line.but(sdepth=np.where(line.sx == 750, -999, 6)).save()
    assert (noted(path, "source depth of 16").sources[:, 1] == 6).all()


def test_surface_and_buried_sources_share_a_line(line, noted):
    survey = noted(line.but(sdepth=12 * (line.sx > 750)).save())
    np.testing.assert_array_equal(survey.sources[:, 1], np.repeat([0, 12], 6))


def test_null_among_few_shots(line, noted):
    few = line.take(np.arange(48))
    path = few.but(gelev=850, selev=850 * (few.sx != 550)).save()
    assert (elevations(noted(path, "source elevation of 16")) == 850).all()


def test_a_table_is_doubted_but_not_changed(line, noted):
    table, high = line.folder / "table.csv", np.where(np.arange(192) == 77, 9999, 850)
    columns = np.c_[line.sx, line.gx, 850 + 0 * high, high]
    np.savetxt(table, columns, "%g", ",", header="sx,gx,selev,gelev", comments="")
    assert noted(line.save(), "used as given", geometry=table).frame.datum == 9999


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize(("datum", "stated"), [(800, 800), (800, 0), (0, 0), (900, 900)])
def test_applied_statics_put_stations_on_their_datum(line, noted, sign, datum, stated):
    static = sign * (hills(line.sx) - 12 + hills(line.gx) - 2 * datum) / 2  # ms, at 2000 m/s
    path = on_hills(line, sdepth=120, tstat=static, sdel=10 * stated, gdel=10 * stated).save()
    survey = noted(path, "put on their datum")
    line.check(survey)
    np.testing.assert_allclose(elevations(survey), datum, atol=0 if stated else 3)
    assert np.ptp(elevations(noted(path, header_bytes={"total_static": 0}))) > 50


def test_statics_that_move_nothing(line, noted):
    ground = hills(np.array([line.sx, line.gx]))
    residual = np.random.default_rng(0).integers(-4, 5, 192)
    for words, phrase in (
        ({"tstat": residual}, "fit no datum"),
        ({"sstat": -20, "gstat": -20}, "no total static"),
    ):
        survey = noted(on_hills(line, sdel=8000, gdel=8000, **words).save(), phrase)
        np.testing.assert_allclose(elevations(survey), ground, atol=0.051)


def test_water_depth(line, noted):
    floor = 60 + line.gx / 25
    survey = noted(line.but(gwdep=10 * floor, sdepth=60, scalel=-10).save(), "on the sea floor")
    np.testing.assert_allclose(elevations(survey), [0 * floor - 6, -floor], atol=1e-4)
    assert (elevations(noted(line.but(gwdep=90, gelev=-8).save()))[1] == -8).all()
    towed = line.take(line.gx < line.sx).but(gwdep=90).save()
    assert (elevations(noted(towed, "taken as towed")) == 0).all()
    assert (elevations(noted(towed, header_bytes={"receiver_depth": 65}))[1] == -90).all()


@pytest.mark.parametrize(
    ("surface", "word", "notes"),
    [(0, -10, ["not subtracted"]), (0, 0, []), (850, 840, ["not subtracted"]), (850, 850, [])],
)
def test_revision_2_receiver_depth_counts_once(line, noted, surface, word, notes):
    block = bytearray(232) + b"SEG00001"
    struct.pack_into(">d", block, 40, 10)
    form = {"binary": {3501: ("B", 2), 3507: ("H", 1)}, "extra": [block] * 192}
    survey = noted(line.but(selev=surface, gelev=word).save(**form), *notes)
    assert (elevations(survey)[1] == surface - 10).all()
