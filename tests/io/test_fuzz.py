"""Damaged headers give a sound survey or a one-line refusal, and never anything else.

JAXVEL_FUZZ_CASES sets the number of cases of each kind for a longer run.
"""

import contextlib
import gzip
import json
import os
import warnings

import numpy as np
import pytest

from jaxvel.app.config.hints import read_picks, read_wells
from jaxvel.errors import InputError
from jaxvel.io import (
    GridOptions,
    ReadOptions,
    describe,
    load_model,
    read_gather,
    read_survey,
    read_velocity_grid,
    save_model,
)
from jaxvel.io.signature import read_signature
from jaxvel.io.tables import read_table
from jaxvel.io.wells import read_well_file
from jaxvel.model import MacroModel
from jaxvel.survey import Frame

CASES = int(os.environ.get("JAXVEL_FUZZ_CASES", 120))
FILE_BYTES = [3217, 3221, 3225, 3255, 3269, 3273, 3297, 3501, 3505, 3507, 3513, 3521, 3529]
TRACE_BYTES = [
    9,
    29,
    37,
    41,
    45,
    49,
    53,
    57,
    65,
    69,
    71,
    73,
    77,
    81,
    85,
    89,
    103,
    105,
    107,
    109,
    115,
    117,
    215,
]
EXTREMES = [b"\0\0\0\0", b"\xff\xff\xff\xff", b"\x7f\xff\xff\xff", b"\x80\0\0\0", b"\0\1", b"\2"]
OPTIONS = [
    {}, {}, {}, {"coordinate_scalar": -10}, {"dt": 0.004}, {"dimensions": 2}, {"units": "ft"},
    {"header_bytes": {"offset": 0}}, {"header_bytes": {"source_y": "73:float32"}},
]  # fmt: skip


@contextlib.contextmanager
def sound_or_refused(case):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", UserWarning)
            yield
    except InputError as error:
        if "\n" in str(error):
            pytest.fail(f"case {case}: {error}")
    except Exception as error:
        error.add_note(f"case {case}")
        raise


def overwrite(raw, rng, places):
    value = EXTREMES[rng.integers(6)] if rng.random() < 0.5 else rng.bytes(rng.integers(1, 5))
    for at in places:
        raw[at : at + len(value)] = value


def cut(raw, rng):
    return bytes(raw[: rng.integers(len(raw))] if rng.random() < 0.1 else raw)


@pytest.mark.parametrize("su", [False, True])
def test_seismic_headers(line, su):
    clean, path = line.encode(su=su, binary={3501: ("B", 2)}), line.folder / "fuzz"
    starts, read = np.arange(0 if su else 3600, len(clean), 400), 0
    stored = {row.tobytes() for row in line.data.astype(np.float32)}
    for case in range(CASES):
        rng, raw = np.random.default_rng(case), bytearray(clean)
        for _ in range(rng.integers(1, 4)):
            if not su and rng.random() < 0.3:
                overwrite(raw, rng, [rng.choice(FILE_BYTES) - 1])
            else:
                some = rng.choice(starts, rng.choice([1, 24, 47, 48]), replace=False)
                overwrite(raw, rng, some + rng.choice(TRACE_BYTES) - 1)
        path.write_bytes(cut(raw, rng))
        options = ReadOptions(**OPTIONS[rng.integers(len(OPTIONS))])
        with sound_or_refused(case):
            read_gather(path, options)
        with sound_or_refused(case):
            if case % 8 == 0:
                json.dumps(describe(path, options).model_dump(), allow_nan=False)
            survey, read = read_survey(path, options), read + 1
            stations, traces = np.asarray(survey.stations), np.asarray(survey.traces)
            assert np.isfinite(traces).all()
            assert np.isfinite(stations).all()
            assert stations.min() >= 0
            if traces.shape[-1] == 40 and (su or raw[3224:3226] == clean[3224:3226]):
                assert {row.tobytes() for row in traces[np.asarray(survey.live)]} <= stored
    assert 0.1 * CASES < read < 0.9 * CASES


@pytest.mark.parametrize("kind", ["seg2", "gzip", "sps", "geometry", "joined"])
def test_field_formats(make_line, kind):
    line = make_line(shots=2, channels=4, samples=8)
    data, options = line.save(), ReadOptions(geometry=line.folder / "a.xps")
    if kind == "sps":
        files = {f"a.{suffix}": text.encode() for suffix, text in line.sps().items()}
    elif kind == "geometry":
        rows = zip(line.words["fldr"], line.words["tracf"], line.sx, line.gx, strict=True)
        text = "".join("line,{},{},{},{},-1\n".format(*row) for row in rows)
        files = {"a.xps": f"note,shot,channel,sx,gx,polarity\n{text}".encode()}
    elif kind == "joined":
        files, options = (
            {
                data.name: line.encode()
                + line.but(dt=2000, fldr=7).encode(binary={3217: ("H", 2000)})
            },
            None,
        )
    else:
        content = line.but(2 * line.data).seg2(code=3)
        files, options = {data.name: content if kind == "seg2" else gzip.compress(content)}, None
    good = 0
    for case in range(CASES):
        rng = np.random.default_rng(case)
        for name, content in files.items():
            (line.folder / name).write_bytes(content)
        name = rng.choice(list(files))
        raw = bytearray(files[name])
        for at in rng.integers(
            len(raw) if case % 3 else 12 if kind == "gzip" else 100, size=rng.integers(1, 3)
        ):
            if kind in ("sps", "geometry") and case % 4:
                raw[at] = rng.choice(list(b"0199.,-eSRXH\n  "))
            else:
                overwrite(raw, rng, [at])
        (line.folder / name).write_bytes(cut(raw, rng))
        with sound_or_refused(case):
            survey, good = read_survey(data, options), good + 1
            assert np.isfinite(survey.traces).all()
            assert np.isfinite(survey.stations).all()
    assert 0 < good < CASES


def velocities(path):
    options = GridOptions(dx=25) if path.suffix == ".par" else GridOptions()
    if path.suffix == ".bin":
        options = GridOptions(nz=3, dx=25, dt=0.1, kind="rms")
    return read_velocity_grid(path, options).model.field.values


def logged(path):
    return np.concatenate([[], *(well.times for well in read_well_file(path, lambda _: None))])


HANDED_OVER = {
    "a.csv": ("x,twt (ms),vrms\n0,400,2000\n0,700,2400\n90,410,2010.5\n", velocities),
    "a.par": ("cdp=1,9\ntnmo=0.4,0.7 vnmo=2000,2400\ntnmo=0.4 vnmo=2010\n", velocities),
    "a.bin": (np.float32([2000, 2100, 2200] * 2).tobytes(), velocities),
    "a.txt": (
        "time,p\n0,0\n0.002,1\n0.004,-0.5\n0.006,0\n",
        lambda path: read_signature(path).at_interval(0.004),
    ),
    "a.las": (
        "~V\nVERS. 2.0 :\nWRAP. NO :\n~W\nNULL. -999.25 :\nX.M 25 :\nEKB.M 8 :\n~C\nDEPT.M :\n"
        "DT.US/M :\n~A\n10 500\n20 -999.25\n30 400\n40 410\n",
        logged,
    ),
    "shots.csv": (
        "x,depth,twt\nm,ft,ms\n5,400,200\n5,900,350\n",
        lambda path: [well.x for well in read_wells(path)],
    ),
    "ties.csv": (
        "x,layer,TVD,Vint\n5,1,400,2.1\n5,2,900,\n",
        lambda path: [well.x for well in read_wells(path)],
    ),
    "picks.csv": (
        "horizon,x,y,twt\nB,5,1,0.7\nA,5,1,0.4\nA,9,2,0.5\n",
        lambda path: np.concatenate(read_picks(path)),
    ),
}


@pytest.mark.parametrize("name", HANDED_OVER)
def test_what_is_handed_over(tmp_path, name):
    (clean, read), path, good = HANDED_OVER[name], tmp_path / name, 0
    for case in range(CASES):
        rng = np.random.default_rng(case)
        raw = bytearray(clean if isinstance(clean, bytes) else clean.encode())
        for at in rng.integers(len(raw), size=rng.integers(1, 3)):
            if case % 4:
                raw[at] = rng.choice(list(b'019.,;-e"\n\t =~#'))
            else:
                overwrite(raw, rng, [at])
        path.write_bytes(cut(raw, rng))
        with sound_or_refused(case):
            assert np.isfinite(read(path)).all()
            good += 1
    assert 0 < good < CASES


@pytest.mark.parametrize("kind", ["npz", "compressed", "table", "model"])
def test_other_files(line, kind):
    path = line.folder / "fuzz.npz"
    if kind == "table":
        path.write_text('Picks\nx;time;name\n1,5;2;"a"\n3;4,25;b\n')
        read = lambda: read_table(path, required=["x", "time"], optional=["name"], text=["name"])  # noqa: E731
    elif kind == "model":
        save_model(path, MacroModel.from_layers([0, 1000], [300], [1500]), Frame())
        read = lambda: load_model(path)  # noqa: E731
    else:
        save = np.savez if kind == "npz" else np.savez_compressed
        save(path, traces=line.data[:4, :3], source_x=0, receiver_x=line.gx[:4], dt=0.004)
        read = lambda: read_survey(path)  # noqa: E731
    clean, good = path.read_bytes(), 0
    for case in range(CASES):
        rng, raw = np.random.default_rng(case), bytearray(clean)
        at = rng.integers(len(raw))
        if kind in ("table", "model") and case % 4:
            raw[at] = rng.choice(list(b'019.,;-e"\n\t []#'))
        else:
            overwrite(raw, rng, [at])
        path.write_bytes(cut(raw, rng))
        with sound_or_refused(case):
            read()
            good += 1
    assert 0 < good < CASES
