"""From a file, a folder or a glob to traces."""

import contextlib
import glob
import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxvel.errors import InputError
from jaxvel.io.seismic.access import LazySamples, Source
from jaxvel.io.seismic.formats.gzipped import GZIP_START, unpacked
from jaxvel.io.seismic.formats.npz import read_npz
from jaxvel.io.seismic.formats.seg2 import SEG2_STARTS, open_seg2
from jaxvel.io.seismic.options import ReadOptions
from jaxvel.io.seismic.segy.decoding import open_segy
from jaxvel.io.seismic.segy.joined import first_file_size
from jaxvel.io.seismic.segy.layout import NotSeismicError
from jaxvel.io.seismic.traces import Traces, reading_bytes, require_room
from jaxvel.io.text import shown, suggestion, unreadable
from jaxvel.survey.memory import require_memory

_SEISMIC_SUFFIXES = ".sgy", ".segy", ".seg", ".su", ".sg2", ".seg2", ".npz"


def read_traces(path: str | Path, options: ReadOptions | None = None) -> Traces:
    """The samples and header words of SEG-Y, SU, SEG-2 or .npz data, shot records or not.

    `path` is a file, a folder or a glob. Of `options`, only `header_bytes` and `sample_format`
    act at this level.
    """
    traces = open_traces(path, options or ReadOptions())
    if isinstance(traces.samples, np.ndarray):
        return traces
    require_room(traces.name, *traces.samples.shape)
    return replace(traces, samples=traces.samples[np.arange(len(traces.samples))])


def open_traces(path: str | Path, options: ReadOptions, *, screen: bool = True) -> Traces:
    """As `read_traces`, but only the samples of .npz are held, and no file stays open."""
    location = Path(os.path.expanduser(path))
    try:
        if location.is_file():
            return _open_file(location, options, screen)
        return _open_files(_list_files(location), shown(path), options, screen)
    except OSError as error:
        raise unreadable(error.filename or path, error) from None


def _open_file(path: Path, options: ReadOptions, screen: bool) -> Traces:
    traces = _open_source(Source(path), options, screen)
    lengths = {"samples": np.full(len(traces.samples), float(traces.samples.shape[1]))}
    files = (path.name,) * max(len(traces.files), 1)
    return replace(traces, headers={**lengths, **traces.headers}, files=files)


def _open_source(source: Source, options: ReadOptions, screen: bool, packed: bool = True) -> Traces:
    with source.open() as data:
        start = data[:4].tobytes()
    if not start:
        raise NotSeismicError(f"{source.name} is empty; copy it again")
    if start in (b"PK\x03\x04", b"PK\x05\x06"):
        return read_npz(source, options)
    try:
        if packed and start.startswith(GZIP_START):
            traces = _open_source(unpacked(source), options, screen, packed=False)
            note = "gzipped data are unpacked to temporary space at each reading"
            return replace(traces, warnings=(note, *traces.warnings))
        if start[:2] in SEG2_STARTS:
            return open_seg2(source, options)
    except InputError:
        with contextlib.suppress(InputError):  # SU starts with a trace number, which may be any
            return open_segy(source, options, screen=screen)
        raise
    return _open_joined(source, options, screen)


def _open_joined(source: Source, options: ReadOptions, screen: bool) -> Traces:
    """SEG-Y or SU, which may be several SEG-Y files end to end."""
    pieces, first = [], 0
    with source.open() as data:
        while first < len(data):
            pieces.append(source.part(first, size := first_file_size(data.after(first))))
            first += size
    if len(pieces) == 1:
        return open_segy(source, options, screen=screen)
    parts = [replace(open_segy(p, options, screen=screen), files=(p.name,)) for p in pieces]
    note = f"{source.name} is {len(parts)} SEG-Y files joined end to end, and is read as those"
    return _merged(parts, source.name, [note])


def _list_files(location: Path) -> list[Path]:
    """The visible files of a folder or a glob, with shot2 before shot10."""
    if location.is_dir():
        entries = list(location.iterdir())
    else:
        entries = [Path(match) for match in glob.glob(str(location), recursive=True)]
    files = [entry for entry in entries if entry.is_file() and not entry.name.startswith(".")]
    if not files:
        if location.exists():
            raise InputError(f"{shown(location)} holds no files; give seismic data")
        nearby = os.listdir(location.parent) if location.parent.is_dir() else []
        cure = suggestion(location.name, nearby) or "check the path"
        raise InputError(f"no file matches {shown(location)}; {cure}")
    return sorted(files, key=lambda f: re.sub(r"\d+", lambda n: n[0].zfill(20), str(f)))


def _open_files(files: list[Path], name: str, options: ReadOptions, screen: bool) -> Traces:
    """Join files. Notes and tables among them are passed over, but damaged data are not."""
    parts, skipped, count, held = [], [], 0, 0
    for file in files:
        try:
            parts.append(part := _open_file(file, options, screen))
        except NotSeismicError:
            if file.name.lower().removesuffix(".gz").endswith(_SEISMIC_SUFFIXES):
                raise
            skipped.append(file)
            continue
        count += len(part.samples)
        held += part.samples.size if isinstance(part.samples, np.ndarray) else 0
        require_memory(
            reading_bytes(count, held // count),
            what=f"the first {len(parts):,} files of {name}",
            cure="select fewer with a glob",
        )
    if not parts:
        largest = max(skipped, key=lambda file: file.stat().st_size)
        return _open_file(largest, options, screen)  # raises, saying what that file is

    notes = []
    if skipped := [file for file in skipped if file != options.geometry]:
        listed = shown(", ".join(file.name for file in skipped[:5]))
        notes.append(f"passed over {len(skipped)} file(s) that are not seismic data: {listed}")
    return _merged(parts, name, notes)


def _merged(parts: list[Traces], name: str, notes: list[str]) -> Traces:
    words = {word for part in parts for word in part.headers}
    headers = {word: np.concatenate([part.word(word) for part in parts]) for word in words}
    firsts = np.cumsum([0, *(len(part.files) for part in parts)])
    headers["file"] = np.concatenate([p.word("file") + firsts[k] for k, p in enumerate(parts)])
    warnings = list(dict.fromkeys(warning for part in parts for warning in part.warnings))[:3]
    return replace(
        parts[0],
        name=name,
        samples=_joined([part.samples for part in parts]),
        headers=headers,
        format=parts[0].format.model_copy(update={"files": int(firsts[-1])}),
        warnings=(*warnings, *notes),
        files=tuple(file for part in parts for file in part.files),
    )


def _joined(parts: list[np.ndarray | LazySamples]) -> LazySamples:
    firsts = np.cumsum([0, *map(len, parts)])
    longest = max(part.shape[1] for part in parts)
    kind = np.result_type(*{part.dtype for part in parts})

    def read(rows: np.ndarray) -> np.ndarray:
        samples = np.zeros((len(rows), longest), kind)
        owner = np.searchsorted(firsts, rows, side="right") - 1
        for k in np.unique(owner):
            samples[owner == k, : parts[k].shape[1]] = parts[k][rows[owner == k] - firsts[k]]
        return samples

    return LazySamples((int(firsts[-1]), longest), kind, read)
