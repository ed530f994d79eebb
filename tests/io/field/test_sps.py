"""Geometry from SPS files."""

import numpy as np
import pytest

from jaxvel.io import ReadOptions, describe, read_survey, write_survey


def save(line, files, pattern="line.{}"):
    folder = line.folder / "sps"
    folder.mkdir(exist_ok=True)
    for suffix, text in files.items():
        (folder / pattern.format(suffix)).write_text(text)
    return folder


@pytest.fixture
def data(line):
    return line.but(sx=0, gx=0).take(np.random.default_rng(0).permutation(48)).save()


@pytest.mark.parametrize("revision", ["001", "2.1"])
@pytest.mark.parametrize("given", ["line.sps", "line.rps", "line.xps", "."])
def test_positions(line, data, noted, revision, given):
    survey = noted(data, geometry=save(line, line.sps(revision)) / given)
    line.check(survey)
    assert survey.frame.origin == (4e5 + line.gx.min(), 6e6)
    elevation = survey.frame.datum - survey.sources[:, 1]
    np.testing.assert_allclose(elevation, line.sx[::12] / 50 - 6, atol=1e-4)
    elevation = survey.frame.datum - survey.receivers[..., 1].ravel()
    np.testing.assert_allclose(elevation, line.gx / 50, atol=0.051)


def test_forms_of_a_set(line, data, noted):
    files = line.sps()
    unstated = {suffix: text.partition("\n")[2] for suffix, text in files.items()}
    save(line, {suffix: text.replace("6000000", "5000000") for suffix, text in files.items()})
    folder = save(line, unstated, "other_{}.txt")
    assert noted(data, geometry=folder / "other_rps.txt").frame.origin[1] == 6e6
    (folder / "all").write_text("".join(files.values()), "utf-16")
    line.check(noted(data, geometry=folder / "all"))
    (folder / "all").write_text("H20 Description of grid units   FEET\n" + "".join(files.values()))
    survey = noted(line.but(sx=0, gx=0, offset=0).save(), "--height-units", geometry=folder / "all")
    assert survey.offsets.max() == pytest.approx(137.5 * 0.3048)


@pytest.mark.parametrize(
    ("header", "options", "grid", "height"),
    [
        ("H20 Description of grid units   ft;", {}, 0.3048, 0.3048),
        ("H201Factor to meter              0.30480061", {}, 0.30480061, 0.30480061),
        ("H20 Grid units   US feet\nH26 Surface elevation  66-71  F6.1  Metre", {}, 0.3048, 1),
        ("H20 Grid units   Metres\nH17 Vertical datum description  MSL, in feet", {}, 1, 0.3048),
        ("H20 Grid units   Feet", {"height_units": "m"}, 0.3048, 1),
    ],
)
def test_units_of_the_grid_and_of_heights(line, header, options, grid, height):
    folder = save(line, {suffix: f"{header}\n{text}" for suffix, text in line.sps().items()})
    path = line.but(sx=0, gx=0, offset=0).save()
    facts = describe(path, ReadOptions(geometry=folder, **options))
    assert facts.origin == pytest.approx((grid * (4e5 + line.gx.min()), grid * 6e6), rel=1e-9)
    assert facts.datum == pytest.approx(height * line.gx.max() / 50, rel=0.005)


@pytest.mark.parametrize(("revision", "at"), [("001", 26), ("2.1", 24)])
def test_killed_points_and_permanent_markers(line, data, noted, revision, at):
    files = line.sps(revision)
    rows = files["rps"].splitlines(keepends=True)
    marker = rows[1][:at] + "PM" + rows[1][at + 2 :].replace("6000", "6001")
    rows[6] = rows[6][:at] + "KL" + rows[6][at + 2 :]
    folder = save(line, files | {"rps": "".join([*rows, marker])})
    survey = noted(data, "codes KL", "masked 3", geometry=folder)
    line.take(line.gx != np.unique(line.gx)[5]).check(survey)


def test_a_relation_serves_as_many_records_as_its_increment(line, noted):
    files = line.sps()
    rows = files["xps"].splitlines(keepends=True)
    files["xps"] = "".join([*rows[:-1], rows[-1][:15] + "2" + rows[-1][16:]])
    again = line.take(np.r_[:48, 36:48]).but(fldr=np.repeat([1, 2, 3, 4, 5], 12), sx=0, gx=0)
    facts = describe(again.save(), ReadOptions(geometry=save(line, files)))
    assert (facts.duplicate_traces, facts.misplaced_traces) == (12, 0)


def test_channels_may_run_against_the_points(line, noted):
    line.gx = line.gx.reshape(4, 12)[:, ::-1].ravel()
    survey = noted(line.but(sx=0, gx=0).save(), geometry=save(line, line.sps()))
    np.testing.assert_array_equal(survey.traces, line.data.reshape(4, 12, -1)[:, ::-1])


def test_traces_that_no_relation_covers(line, noted):
    more = line.take(np.r_[:48, 0, 1]).but(tracf=np.r_[line.words["tracf"], 0, 13])
    line.check(noted(more.save(), "masked 2", geometry=save(line, line.sps())))


def test_refusals(line, data, refused):
    files = line.sps()

    def check(suffix, change, *phrases):
        rows = files[suffix].splitlines(keepends=True)
        folder = save(line, files | {suffix: "".join(change(rows))})
        refused(lambda: read_survey(data, ReadOptions(geometry=folder / "line.xps")), *phrases)

    check("rps", lambda rows: [], "no SPS receiver file")
    check("sps", lambda rows: rows[:-1], "line.xps line 5", "point 52 has no S record")
    check("rps", lambda rows: rows[:3] + rows[4:], "line 2", "12 channels", "11 points")
    check("rps", lambda rows: [*rows, rows[1].replace("6000", "6001")], "another position")
    check("rps", lambda rows: [*rows, rows[1].replace("6000", "6O00")], "line 20", "northing")
    check("rps", lambda rows: [*rows, "total: 18\n"], "is no SPS record")
    check("xps", lambda rows: [*rows, rows[1][:17] + rows[2][17:]], "at other points")
    check("xps", lambda rows: [r[:13] + "9" + r[14:] for r in rows], "91 to 94", "1 to 4")
    folder = save(line, files, "second.{}")
    refused(lambda: read_survey(data, ReadOptions(geometry=folder)), "several SPS")


@pytest.mark.parametrize(
    ("revision", "at", "text"), [("001", 40, "1223.5"), ("2.1", 38, "12  23.5")]
)
def test_uphole_times_and_water_depths_are_read_and_written(line, data, noted, revision, at, text):
    files = line.sps(revision)
    rows = files["sps"].splitlines(keepends=True)
    rows[2] = rows[2][:at] + text + rows[2][46:]
    survey = noted(data, geometry=save(line, files | {"sps": "".join(rows)}))
    for suffix in "sgy", "npz":
        write_survey(path := line.folder / f"again.{suffix}", survey)
        for own in survey, read_survey(path):
            notes = np.array([own.uphole_times, own.water_depths])[:, own.source_station]
            np.testing.assert_allclose(notes[:, 1], [0.012, 23.5], rtol=1e-5)
            assert np.isnan(np.delete(notes, 1, axis=1)).all()


def test_uphole_times_and_water_depths_come_from_their_standard_bytes(line):
    path = line.save()
    assert read_survey(path).uphole_times is None
    content = np.fromfile(path, np.uint8)
    headers = content[3600:].reshape(48, -1)
    headers[:, 95], headers[:, 63], headers[:, 68:70] = 17, 40, (0, 1)
    content.tofile(path)
    survey = read_survey(path)
    np.testing.assert_allclose(survey.uphole_times[survey.source_station], 0.017, rtol=1e-6)
    np.testing.assert_allclose(survey.water_depths[survey.source_station], 40)
