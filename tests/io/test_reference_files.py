"""Files that other people and programs wrote."""

import io
import subprocess
import sys

import numpy as np
import obspy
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


@pytest.mark.filterwarnings("ignore")
def test_seg2_records(shared, tmp_path):
    folder = shared / "formats/seg2"
    paths = [path for path in folder.iterdir() if path.suffix != ".gz"]
    assert len(paths) == 6
    for path in paths:
        raw = bytearray(path.read_bytes())
        if not raw[8]:  # ObsPy needs terminators, and a month by name, which this file lacks
            raw[8:13] = b"\1\0\0\1\n"
            raw = raw.replace(b"ACQUISITION_DATE", b"ACQUISITION_DAY_")
        expected, found = obspy.read(io.BytesIO(raw), "SEG2"), read_traces(path)
        np.testing.assert_array_equal(found.samples, [trace.data for trace in expected])
        np.testing.assert_array_equal(found.word("gain"), [t.stats.calib for t in expected])
        assert describe(path).dt == expected[0].stats.delta
    packed = read_traces(folder / "20180307_031245000.0.seg2")
    descaled = np.loadtxt(folder / "20180307_031245000.0.DAT.gz")
    np.testing.assert_allclose(packed.samples[0] * packed.word("gain"), descaled, rtol=1e-12)
    assert describe(folder / "File010690.dat").live_traces == 32

    table = tmp_path / "blows.csv"
    table.write_text("file,polarity\nloma-blanca-1,1\nloma-blanca-2,-1\n")
    survey = read_survey(folder / "loma*", ReadOptions(geometry=table))
    one, other = (read_traces(folder / f"loma-blanca-{k}.DAT").samples for k in (1, 2))
    np.testing.assert_allclose(survey.traces[0], 1.6985e-4 * (one - other) / 2, atol=1e-4)
    assert (survey.t0, survey.dt, survey.offsets.max()) == (-0.01, 0.001, 315)


def test_segd_is_named(shared, refused):
    for path in shared / "formats/segd/3stomp_test.segd", shared / "formats/segd":
        refused(lambda path=path: describe(path), "is SEG-D", "segdread")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "records", "channels", "first", "last"),
    [  # The first and last trace's source and receiver, copied from the files.
        (
            "Line_001.XPS", range(231, 482), 282,
            [(688081.8, 3838302.1, 46), (684590.2, 3837867.6, 41)],
            [(700400.1, 3840439.5, 51), (703807.7, 3841277.2, 60)],
        ),
        (
            "l2sall.txt", range(7, 147), 48,
            [(338931.7, 5540693.4, 78.7 - 16), (338889.4, 5540665.8, 79.2)],
            [(341091.1, 5538989.9, 7.8 - 16), (341100.8, 5538877.1, 5.6)],
        ),
    ],
)  # fmt: skip
@pytest.mark.slow
def test_sps_sets(shared, make_line, name, records, channels, first, last):
    line = make_line(shots=len(records), channels=channels, samples=1)
    line.data[:, 0] = 1 + np.arange(len(line.data))
    path = line.but(fldr=line.words["fldr"] + records[0] - 1, sx=0, gx=0, offset=0).save()
    options = ReadOptions(geometry=shared / "formats/sps" / name)
    assert describe(path, options).dimensions == (2 if channels == 282 else 3)
    survey = read_survey(path, options.model_copy(update={"dimensions": 3}))
    assert survey.live.shape == (len(records), channels)
    assert survey.live.all()
    for number, expected in (1, first), (len(line.data), last):
        shot, channel = np.argwhere(np.asarray(survey.traces)[..., 0] == number)[0]
        local = np.array([survey.sources[shot], survey.receivers[shot, channel]], float)
        found = local * [1, 1, -1] + [*survey.frame.origin, survey.frame.datum]
        np.testing.assert_allclose(found, expected, atol=0.01, rtol=0)


@pytest.mark.slow
def test_spoilt_survey(shared, tmp_path):
    tool, data = shared / "tools/spoil.py", shared / "surveys/dome.sgy"
    subprocess.run([sys.executable, tool, data, tmp_path], check=True)
    clean = read_survey(tmp_path / "clean.sgy")
    names = "missing-el null-el time-breaks reshot statics source-and ship padded zipped one-file"
    for start in names.split():
        (path,) = (tmp_path / "same").glob(f"{start}*")
        table = tmp_path / "one-file-a-shot.csv" if path.is_dir() else None
        with pytest.warns(UserWarning):  # noqa: PT030
            survey = read_survey(path, ReadOptions(geometry=table))
        np.testing.assert_array_equal(survey.traces, clean.traces, err_msg=start)
        np.testing.assert_array_equal(survey.receivers, clean.receivers, err_msg=start)
        np.testing.assert_array_equal(survey.sources, clean.sources, err_msg=start)
        assert (survey.t0, survey.frame.datum) == (0, 850)


def test_crosstalk_is_no_direct_wave(shared):
    facts = describe(shared / "field" / "aluminium-block.npz")
    assert facts.direct_velocity is None
    assert len(facts.warnings) == 1
    assert "crosstalk" in facts.warnings[0]
