"""Files that other people and programs wrote."""

import subprocess
import sys

import numpy as np
import pytest
import segyio

from jaxvel.io import ReadOptions, describe, read_gather, read_survey, read_traces


def by_segyio(path):
    opener = segyio.su.open if path.suffix == ".su" else segyio.open
    with opener(path, ignore_geometry=True, endian="little" if "lsb" in path.name else "big") as f:
        return f.trace.raw[:]


def test_obspy_files(shared):
    paths = [path for path in (shared / "formats/obspy").iterdir() if path.suffix != ".npy"]
    assert len(paths) == 10
    for path in paths:
        expected = np.load(path.with_name(path.name.replace(".su", ".sgy") + ".npy"))
        np.testing.assert_array_equal(read_traces(path).samples, expected, err_msg=path.name)
        assert any(cause in describe(path).problem for cause in ("no shot geometry", "single"))


def test_segyio_files(shared):
    folder = shared / "formats/segyio"
    known_count = by_segyio(folder / "stanzas-known-count.sgy")
    beyond_segyio = {
        "rotated-small-rev2.sgy": by_segyio(folder / "small.sgy"),
        "stanzas-unknown-count.sgy": known_count,
        "trace-header-extension1.sgy": known_count,
        "trace-header-extensions.sgy": known_count[:2],
    }
    f3 = by_segyio(folder / "f3.sgy").astype(int)
    for name, expected in ("7", f3), ("15", f3 % 2**24):
        beyond_segyio |= {f"Format{name}{order}.sgy": expected for order in ("lsb", "msb")}
    paths = [*folder.rglob("*.sgy"), *folder.glob("*.su")]
    assert len(paths) > 40
    for path in paths:
        expected = beyond_segyio[path.name] if path.name in beyond_segyio else by_segyio(path)
        np.testing.assert_array_equal(read_traces(path).samples, expected, err_msg=path.name)
        causes = "no shot geometry", "no sample interval", "every sample is zero"
        assert any(cause in describe(path).problem for cause in causes), path.name
    assert describe(folder / "delay-scalar.sgy").t0 == 1


def test_judi_files(shared):
    empty, full = sorted((shared / "formats/judi").iterdir())
    assert not by_segyio(empty).any()
    assert "every sample is zero" in describe(empty).problem
    with pytest.warns(UserWarning, match="really depths"):
        survey = read_survey(full)
    np.testing.assert_array_equal(np.asarray(survey.traces).reshape(240, -1), by_segyio(full))


@pytest.mark.filterwarnings("error")
def test_resaved_survey(shared, tmp_path, refused):
    tool, data = shared / "tools/resave.py", shared / "surveys/dome.sgy"
    subprocess.run([sys.executable, tool, data, tmp_path], check=True)
    clean = read_survey(tmp_path / "clean.sgy")
    np.testing.assert_array_equal(clean.traces.reshape(576, -1), by_segyio(data)[:576])
    same, bad = (list((tmp_path / kind).iterdir()) for kind in ("same", "refuse"))
    assert (len(same), len(bad)) == (17, 7)
    for path in same:
        survey = read_survey(path)
        np.testing.assert_array_equal(np.asarray(survey.traces)[..., -501:], clean.traces)
        np.testing.assert_allclose(survey.times[-501:], clean.times, atol=1e-6)
        np.testing.assert_allclose(survey.offsets, clean.offsets, atol=0.005)
        assert survey.stations.shape == clean.stations.shape
    for path in bad:
        refused(lambda path=path: read_survey(path), path.name)


@pytest.mark.filterwarnings("error")
def test_field_data(shared, refused):
    texas = shared / "field/east-texas.sgy"
    refused(lambda: read_survey(texas), "coordinates and offsets disagree", "--coordinate-scalar 1")
    survey = read_survey(texas, ReadOptions(coordinate_scalar=1))
    assert survey.traces.shape == (18, 33, 1501)
    assert survey.offsets.max() == pytest.approx(7040 * 0.3048)
    assert survey.frame.datum == pytest.approx(283.3 * 0.3048)
    assert survey.sources[:, 1].min() >= 80 * 0.3048

    block = read_survey(shared / "field/aluminium-block.npz")
    assert (block.traces.shape, block.stations.shape, block.dt) == ((64, 64, 750), (64, 2), 4e-8)

    gather = read_gather(shared / "field/cdp700.su")
    assert (gather.traces.shape, gather.dt, gather.warnings) == ((24, 1100), 0.002, ())
    assert gather.offsets[[0, -1]].tolist() == [-2057, 2023]
    refused(lambda: read_survey(shared / "field/cdp700.su"), "single CMP gather")


def test_lengths_that_are_called_degrees(shared):
    with pytest.warns(UserWarning, match="offsets show that they are lengths"):
        survey = read_survey(shared / "field/viking-graben.sgy")
    assert survey.traces.shape == (4, 120, 600)
    assert (survey.offsets.min(), survey.offsets.max()) == (262, 3237)


def test_crosstalk_is_no_direct_wave(shared):
    facts = describe(shared / "field" / "aluminium-block.npz")
    assert facts.direct_velocity is None
    assert len(facts.warnings) == 1
    assert "crosstalk" in facts.warnings[0]
