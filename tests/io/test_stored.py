"""Traces that stay on disk equal those that are read whole."""

import os
import tracemalloc

import numpy as np
import pytest

from jaxvel.io import describe, read_and_describe, read_survey, write_survey
from jaxvel.io.seismic import access
from jaxvel.survey import memory
from jaxvel.survey.storage import StoredTraces, take

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def spoilt(line):
    """Shuffled, with a silent, a NaN, a dead, an auxiliary and a repeated trace, and a gap."""
    data, kind = line.data.copy(), np.ones(48)
    data[14], data[17, 5], kind[20], kind[27] = 0, np.nan, 2, 4
    rows = np.random.default_rng(0).permutation([*range(46), 7])
    return line.but(data, trid=kind).take(rows)


def folder(line):
    for shot, (code, order) in enumerate([(1, ">"), (3, "<"), (7, ">"), (6, "<")]):
        part = line.take(np.arange(12) + 12 * shot)
        part.but(part.data[:, : 40 - shot]).save(f"shots/{9 - shot}.sgy", code=code, order=order)
    return line.folder / "shots"


def archive(line):
    path = line.folder / "line.npz"
    np.savez(path, traces=line.data, source_x=line.sx, receiver_x=line.gx, dt=0.004)
    return path


FORMS = {
    "spoilt": lambda line: spoilt(line).save(),
    "su": lambda line: spoilt(line).save(su=True, order="<"),
    "ragged": lambda line: line.but([t[: 40 - k % 7] for k, t in enumerate(line.data)]).save(),
    "delays": lambda line: line.but(delrt=np.arange(48) % 5 * 3 - 4).save(code=1),
    "folder": folder,
    "npz": archive,
}


@pytest.mark.parametrize("form", FORMS)
def test_stored_equals_eager(line, form, monkeypatch):
    path = FORMS[form](line)
    eager = read_and_describe(path)
    monkeypatch.setattr(access, "_BLOCK_SAMPLES", 200)
    stored = read_and_describe(path, memory=1000)
    assert isinstance(stored.survey.traces, StoredTraces)
    assert not isinstance(eager.survey.traces, StoredTraces)
    assert stored.description == eager.description == describe(path)
    assert stored.survey.traces.dtype == np.float32
    for field in "traces", "stations", "source_station", "receiver_station", "live", "times":
        np.testing.assert_array_equal(getattr(stored.survey, field), getattr(eager.survey, field))
    rows = np.random.default_rng(0).integers(48, size=(3, 9))
    for some in rows, rows[:0], np.flatnonzero(~np.asarray(eager.survey.live)):
        np.testing.assert_array_equal(
            take(stored.survey.traces, some), take(eager.survey.traces, some), strict=True
        )


def test_headers_only(make_line, monkeypatch, refused):
    line = make_line(samples=200)
    path, spans, fill = spoilt(line).save(), [], access.Bytes._fill

    def watched(self, target, start):
        spans.append((start, len(target)))
        fill(self, target, start)

    def traces_touched():
        touched = np.zeros(path.stat().st_size, bool)
        for start, size in spans:
            touched[start : start + size] = True
        return touched[3600:].reshape(-1, 1040)[:, 240:].any(axis=1).sum()

    monkeypatch.setattr(access.Bytes, "_fill", watched)
    read = read_and_describe(path, screen=False)
    assert traces_touched() == 0
    np.testing.assert_array_equal(take(read.survey.traces, np.arange(12)), line.data[:12])
    assert traces_touched() == 12
    assert np.flatnonzero(~np.asarray(read.survey.live)).tolist() == [20, 35, 46, 47]
    assert (read.description.duplicate_traces, read.description.dominant_frequency) == (1, None)
    np.testing.assert_array_equal(read.survey.traces, read_survey(path).traces)
    path.write_bytes(path.read_bytes()[:-100])
    refused(lambda: read_survey(path, screen=False), "truncated")


def test_larger_than_memory(make_line, monkeypatch):
    line = make_line(shots=30, samples=5000)
    path = line.save()
    read_survey(path)
    monkeypatch.setattr(access, "_BLOCK_SAMPLES", 20_000)
    monkeypatch.setattr(memory, "memory_limit", lambda: path.stat().st_size / 2)
    tracemalloc.start()
    survey = read_survey(path, memory=1e6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < path.stat().st_size / 2
    np.testing.assert_array_equal(take(survey.traces, [359, 3]), line.data[[359, 3]])


def test_stored_traces_follow_their_file(line, monkeypatch, refused):
    monkeypatch.chdir(line.folder)
    path = line.save()
    survey = read_survey(path.name, memory=0)
    monkeypatch.chdir(line.folder.parent)
    write_survey(line.folder / "copy.su", survey)
    line.check(read_survey(line.folder / "copy.su"))
    refused(lambda: read_survey(path, memory=-1), "bytes")
    os.utime(line.but(-line.data).save(), (0, 0))
    refused(lambda: take(survey.traces, [0]), "line.sgy changed")
    path.unlink()
    refused(lambda: take(survey.traces, [0]), "line.sgy")
