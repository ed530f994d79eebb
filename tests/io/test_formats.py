"""One survey in the many forms of SEG-Y, SU and .npz."""

import gc
import gzip
import io
import shutil
import struct
import subprocess
import sys
import tempfile
import zipfile
from types import SimpleNamespace

import numpy as np
import pytest
from pydantic import ValidationError

from jaxvel.io import ReadOptions, describe, read_survey, read_traces
from jaxvel.io.seismic.formats import gzipped
from jaxvel.survey import memory

pytestmark = pytest.mark.filterwarnings("error")
REV2 = {3501: ("B", 2)}


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("code", [1, 2, 3, 5, 6, 7, 8, 9, 10, 11, 12, 15, 16])
def test_every_sample_format(line, code, order):
    if code in (10, 11, 12, 15, 16):
        line = line.but(line.data + 128)
    if code in (1, 2, 7, 15):
        line = line.but(line.data * (1 / 64 if code == 1 else 65535))
    line.check(read_survey(line.save(code=code, order=order)))


@pytest.mark.parametrize(
    "form",
    [
        {"text": "ascii"},
        {"su": True},
        {"su": True, "order": "<"},
        {"texts": ["one", "two"]},
        {"texts": ["one", "((SEG: EndText))"], "binary": {3505: ("h", -1)}},
        {"texts": ["one"], "binary": REV2 | {3505: ("h", 0), 3521: ("Q", 6800)}},
        {"binary": {3217: ("H", 0)}},
        {"binary": {3221: ("H", 0)}},
        {"binary": {3221: ("H", 140)}},  # also divides the file evenly
        {"binary": {3505: ("h", 77), 3269: ("I", 9), 3273: ("d", 1.5), 3507: ("I", 9)}},
        {"binary": REV2 | {3507: ("H", 1)}, "extra": [bytes(240)] * 48},
        {"binary": REV2 | {3507: ("I", 2)}, "extra": [bytes(480)] * 48},
    ],
)
def test_forms_are_recognised_by_content(line, form):
    line.check(read_survey(line.save("no-extension", **form)))


@pytest.mark.parametrize(
    "words",
    [{"dt": 0}, {"ns": 0}, {"ns": 999}, {"fldr": 0, "tracf": 0}, {"offset": 0}, {"trid": 0}],
)
def test_missing_and_stale_words(line, words):
    line.check(read_survey(line.but(**words).save()))


@pytest.mark.parametrize("order", "<>")
def test_su_whose_sample_count_reads_the_same_both_ways(make_line, order):
    line = make_line(samples=257)
    line.check(read_survey(line.save(su=True, order=order)))


@pytest.mark.parametrize(
    ("samples", "form"),
    [(40_000, {}), (40_000, {"su": True}), (70_000, {"binary": REV2 | {3269: ("I", 70_000)}})],
)
def test_long_traces(make_line, samples, form):
    line = make_line(shots=2, channels=2, samples=samples)
    line.check(read_survey(line.save(**form)))


def test_traces_of_different_lengths(line):
    line.data[::3, 30:] = 0
    ragged = line.but([row[:30] if k % 3 == 0 else row for k, row in enumerate(line.data)])
    with pytest.warns(UserWarning, match="16 trace.s. end before the rest of their record"):
        line.check(read_survey(ragged.save()))


def test_header_extension_and_trailer(line):
    extra = [bytearray(232) + b"SEG00001" for _ in line.data]
    for block, sx, gx in zip(extra, line.sx, line.gx, strict=True):
        struct.pack_into(">4d", block, 96, sx, 0, gx, 0)
    path = line.but(sx=1, gx=2).save(binary=REV2 | {3507: ("H", 1), 3529: ("i", 1)}, extra=extra)
    path.write_bytes(path.read_bytes() + b" " * 3200)
    line.check(read_survey(path))


def test_sample_interval_below_a_microsecond(line):
    path = line.but(dt=0).save(binary=REV2 | {3217: ("H", 0), 3273: ("d", 0.04)})
    assert read_survey(path).dt == pytest.approx(4e-8)


@pytest.mark.parametrize(("stored", "stated"), [(5, 1), (1, 5)])
def test_mislabelled_floats_are_noticed(line, stored, stated):
    line = line.but(np.random.default_rng(0).normal(size=line.data.shape))
    assert not read_traces(line.save(code=stored)).warnings
    path = line.save(code=stored, binary={3225: ("h", stated)})
    with pytest.warns(UserWarning, match=f"--sample-format {stored}"):
        read_survey(path)
    samples = read_traces(path, ReadOptions(sample_format=stored)).samples
    np.testing.assert_allclose(samples, line.data, rtol=2e-6)


def test_folder_and_glob(line, refused):
    forms = [{}, {"su": True}, {"code": 3, "order": "<"}, {"code": 1}]
    for shot, number in enumerate([1, 2, 10, 11]):
        line.take(line.words["fldr"] == shot + 1).save(f"shots/s{number}.sgy", **forms[shot])
    folder = line.folder / "shots"
    (folder / ".hidden").write_text("x")
    line.check(read_survey(folder))
    (folder / "notes.txt").write_text("observer's log")
    line.check(read_survey(folder / "s*.sgy"))
    np.testing.assert_array_equal(read_traces(folder).samples, line.data)
    assert "notes.txt" in describe(folder).warnings[0]
    assert describe(folder).format.files == 4
    line.but(dt=2000).save("shots/s12.sgy", su=True)
    assert any("resampled" in doubt for doubt in describe(folder).warnings)
    (folder / "s12.sgy").write_bytes(b"")
    refused(lambda: read_survey(folder), "s12.sgy is empty")
    refused(lambda: read_survey(folder / "*.su"), "no file matches")
    refused(lambda: read_survey(folder / "s10.sgi"), "did you mean 's10.sgy'")


@pytest.mark.parametrize(
    ("make", "phrases"),
    [
        (lambda t: t.encode()[:-100], ["truncated", "300 bytes are left"]),
        (lambda t: t.encode()[:3700], ["truncated"]),
        (lambda t: t.encode(su=True)[:-100], ["SU", "truncated"]),
        (lambda t: t.encode(binary=REV2 | {3513: ("Q", 50)}), ["claims 50 traces but holds 48"]),
        (lambda t: b"", ["empty"]),
        (lambda t: b"version https://git-lfs.github.com/spec/v1\n", ["git lfs pull"]),
        (lambda t: gzip.compress(t.encode())[:-100], ["truncated gzip"]),
        (lambda t: gzip.compress(gzip.compress(t.encode())), ["more than once"]),
        (lambda t: gzip.compress(bytes(257) + b"ustar" + bytes(999)), ["tar archive"]),
        (lambda t: t.encode()[:-100] + bytes(40), ["truncated"]),
        (lambda t: bytes.fromhex("00128058000000000000241123101500") + bytes(999), ["SEG-D"]),
        (lambda t: b"   1SD2.1RECORD".ljust(128) + bytes(999), ["SEG-D", "segdread"]),
        (lambda t: b"a,b\n1,2\n" * 900, ["not SEG-Y"]),
        (lambda t: t.encode(binary={3225: ("h", 0)}), ["--sample-format"]),
        (lambda t: t.encode(binary={3225: ("h", 3)}), ["--sample-format"]),
        (lambda t: t.encode(binary={3225: ("h", 4)}), ["obsolete"]),
        (lambda t: t.but(dt=0).encode(binary={3217: ("H", 0)}), ["no sample interval", "--dt"]),
        (lambda t: t.but(dt=2000).encode(), ["0.004 s in the binary", "0.002 s", "--dt"]),
        (lambda t: t.but(trid=4).encode(), ["48 auxiliary", "trace_kind=0"]),
        (lambda t: t.but(0 * t.data).encode(), ["every sample is zero"]),
        (
            lambda t: t.but(ns=0).encode(binary=REV2 | {3269: ("I", 4_000_000_000)}),
            ["4,000,000,000", "16,000,000,240 bytes"],
        ),
    ],
)
def test_damage_is_named(line, refused, make, phrases):
    path = line.folder / "bad.sgy"
    path.write_bytes(make(line))
    refused(lambda: read_survey(path), *phrases)


@pytest.mark.parametrize("fill", [b"\0", b" ", b"\x40", b"\x1a"])
@pytest.mark.parametrize("size", [1, 512, 70_001])
def test_padding_after_the_last_trace(line, fill, size):
    line.data[-1, 20:] = line.data[::3, 30:] = 0
    ragged = line.but([row[:30] if k % 3 == 0 else row for k, row in enumerate(line.data)])
    path = line.folder / "padded"
    for content in line.encode(), line.encode(su=True, order="<"), ragged.encode():
        path.write_bytes(content + fill * size)
        with pytest.warns(UserWarning, match=f"{size:,} bytes of padding|zeros fill") as notes:
            line.check(read_survey(path))
        assert "padding" in str(notes[0].message)


def test_gzip_alone_and_in_a_folder(line, monkeypatch):
    scratch, folder = line.folder / "scratch", line.folder / "shots"
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    line.take(np.arange(12)).save("shots/0.sgy")
    for shot in 1, 2, 3:
        content = line.take(np.arange(12) + 12 * shot).encode(su=shot == 2)
        (folder / f"{shot}.gz").write_bytes(gzip.compress(content))
    (line.folder / "line.sgy.gz").write_bytes(gzip.compress(line.encode()))
    for path, files in (folder, 3), (line.folder / "line.sgy.gz", 1):
        with pytest.warns(UserWarning, match="gzipped") as caught:
            survey = read_survey(path, memory=0)
        line.check(survey)
        assert (len(caught), len(list(scratch.iterdir()))) == (1, files)
        del survey
        gc.collect()
        assert not list(scratch.iterdir())


def test_gzip_that_expands_without_end(tmp_path, monkeypatch, refused):
    path, scratch, written = tmp_path / "bomb.sgy.gz", tmp_path / "scratch", []
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    path.write_bytes(gzip.compress(bytes(10_000_000)) * 1000)  # 10 GB
    chunks = gzipped._chunks

    def counted(*arguments):
        for chunk in chunks(*arguments):
            written.append(len(chunk))
            yield chunk

    monkeypatch.setattr(gzipped, "_chunks", counted)
    refused(lambda: read_survey(path), "expands more than 200-fold", "gunzip")
    assert 0 < sum(written) < 100e6  # the limit grows with what gzip has read ahead
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=4e6))
    refused(lambda: read_survey(path), "half of the free space", "TMPDIR")
    assert not list(scratch.iterdir())


@pytest.mark.parametrize("start", [b"\x55\x3a", b"\x1f\x8b\x08"])
def test_su_that_starts_like_another_format(line, start):
    path = line.save(su=True, order="<")
    path.write_bytes(start + path.read_bytes()[len(start) :])
    line.check(read_survey(path))


def test_overrides(line):
    line.check(read_survey(line.but(dt=2000).save(), ReadOptions(dt=0.004)))
    line.check(read_survey(line.but(delrt=50).save(), ReadOptions(t0=0)))
    line.check(read_survey(line.save(binary={3225: ("h", 0)}), ReadOptions(sample_format=5)))
    moved = line.but(sx=0, gx=0, spare=line.words["sx"], real=line.words["gx"], trid=4)
    places = {"source_x": 181, "receiver_x": "201:float32", "trace_kind": 0}
    line.check(read_survey(moved.save(), ReadOptions(header_bytes=places)))


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"header_bytes": {"sorce_x": 1}}, "did you mean 'source_x'"),
        ({"header_bytes": {"offset": 238}}, "1 to 237"),
        ({"header_bytes": {"offset": "37:long"}}, "BYTE:TYPE"),
        ({"sample_format": 13}, "no SEG-Y sample format"),
        ({"dt": 4}, "less than 1"),
        ({"scalar": 1}, "Extra"),
    ],
)
def test_bad_options(options, phrase):
    with pytest.raises(ValidationError, match=phrase):
        ReadOptions(**options)


def test_options_and_text_helpers_need_no_jax():
    code = "import sys, jaxvel.io.tables; from jaxvel.io import ReadOptions; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "jaxvel.io.seismic.options" in loaded
    assert "jax" not in loaded


def test_npz(line, refused):
    path = line.folder / "line.npz"
    arrays = {"traces": line.data, "source_x": line.sx, "receiver_x": line.gx, "dt": 0.004}

    def read(options=None, **changes):
        np.savez(path, **{k: v for k, v in (arrays | changes).items() if v is not None})
        return read_survey(path, options)

    line.check(read(dt=np.float32(0.004)))
    cube = {"traces": line.data.reshape(4, 12, -1), "receiver_x": line.gx.reshape(4, 12)}
    line.check(read(**cube, source_x=line.sx[::12]))
    line.check(read(ReadOptions(units="mm"), source_x=1e3 * line.sx, receiver_x=1e3 * line.gx))
    line.check(read(ReadOptions(units="cm"), source_x=1e2 * line.sx, receiver_x=1e2 * line.gx))
    line.check(read(source_x=line.sx * (1 + 1e-15 * np.arange(48))))
    survey = read(source_z=6, receiver_elevation=-10, t0=0.5)
    assert (survey.sources[0, 1], survey.receivers[0, 0, 1], survey.t0) == (6, 10, 0.5)
    with pytest.warns(UserWarning, match="did you mean 'source_elevation'"):
        read(source_elev=3)
    refused(lambda: read(dt=None), "--dt")
    refused(lambda: read(dt=4), "4 s", "--dt")
    refused(lambda: read(source_x=None), "no array 'source_x'")
    refused(lambda: read(traces=line.data.T), "time as the last axis")
    refused(lambda: read(traces=np.array([{}, {}])), "object")
    refused(lambda: read(version=2), "upgrade")
    refused(lambda: read(ReadOptions(sample_format=1)), "no headers")
    path.write_bytes(path.read_bytes()[:-200])
    refused(lambda: read_survey(path), "damaged")


def test_npz_that_claims_terabytes(tmp_path, refused):
    header = io.BytesIO()
    claim = {"descr": "<f4", "fortran_order": False, "shape": (10**6, 10**7)}
    np.lib.format.write_array_header_1_0(header, claim)
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        for name in "traces", "source_x", "receiver_x":
            archive.writestr(f"{name}.npy", header.getvalue())
    refused(lambda: read_survey(tmp_path / "huge.npz"), "10,000,000 samples", "GB of memory")


def test_memory_limit(line, refused, monkeypatch):
    assert 1e8 < memory.memory_limit() < 1e14
    sx = np.where(np.arange(48) < 24, 0, 10 * np.arange(48.0))  # one large shot, many small
    lopsided = line.but(sx=10 * sx, gx=1000 + 250 * np.arange(48), offset=0, fldr=0).save("a.sgy")
    monkeypatch.setattr(memory, "memory_limit", lambda: 2e5)
    line.check(read_survey(line.save()))
    refused(lambda: read_survey(lopsided), "25 shots padded to 24 channels", "GB")
    monkeypatch.setattr(memory, "memory_limit", lambda: 2e4)
    refused(lambda: read_traces(line.save()), "48 traces of 40 samples", "GB")
