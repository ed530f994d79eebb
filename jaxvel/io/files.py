"""From a file, a folder or a glob to traces."""

import glob
import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxvel.errors import InputError
from jaxvel.io.layout import NotSeismicError
from jaxvel.io.npz import read_npz
from jaxvel.io.options import ReadOptions
from jaxvel.io.segy import read_segy
from jaxvel.io.text import shown, suggestion, unreadable
from jaxvel.io.traces import Traces, require_room
from jaxvel.survey.memory import require_memory

_SEISMIC_SUFFIXES = ".sgy", ".segy", ".seg", ".su", ".npz"


def read_traces(path: str | Path, options: ReadOptions | None = None) -> Traces:
    """The samples and header words of SEG-Y, SU or .npz data, which need not be shot records.

    `path` is a file, a folder or a glob. Of `options`, only `header_bytes` and `sample_format`
    act at this level.
    """
    options = options or ReadOptions()
    location = Path(os.path.expanduser(path))
    try:
        if location.is_file():
            return _read_file(location, options)
        return _read_files(_list_files(location), shown(path), options)
    except OSError as error:
        raise unreadable(error.filename or path, error) from None


def _read_file(path: Path, options: ReadOptions) -> Traces:
    if not path.stat().st_size:
        raise NotSeismicError(f"{shown(path)} is empty; copy it again")
    data = np.asarray(np.memmap(path, np.uint8, mode="r"))
    if data[:4].tobytes() in (b"PK\x03\x04", b"PK\x05\x06"):
        return read_npz(path, options)
    return read_segy(data, shown(path), options)


def _list_files(location: Path) -> list[Path]:
    """The visible files of a folder or a glob, with shot2 before shot10."""
    if location.is_dir():
        entries = list(location.iterdir())
    else:
        entries = [Path(match) for match in glob.glob(str(location), recursive=True)]
    files = [entry for entry in entries if entry.is_file() and not entry.name.startswith(".")]
    if not files:
        if location.exists():
            raise InputError(f"{shown(location)} holds no files; give SEG-Y, SU or .npz data")
        nearby = os.listdir(location.parent) if location.parent.is_dir() else []
        cure = suggestion(location.name, nearby) or "check the path"
        raise InputError(f"no file matches {shown(location)}; {cure}")
    return sorted(files, key=lambda f: re.sub(r"\d+", lambda n: n[0].zfill(20), str(f)))


def _read_files(files: list[Path], name: str, options: ReadOptions) -> Traces:
    """Join files. Notes and tables among them are passed over, but damaged data are not."""
    require_memory(
        2 * sum(file.stat().st_size for file in files),
        what=f"the {len(files):,} files of {name}",
        cure="select fewer with a glob",
    )
    parts, skipped, count, longest = [], [], 0, 0
    for file in files:
        try:
            parts.append(part := _read_file(file, options))
        except NotSeismicError:
            if file.suffix.lower() in _SEISMIC_SUFFIXES:
                raise
            skipped.append(file)
            continue
        count, longest = count + len(part.samples), max(longest, part.samples.shape[1])
        require_room(name, count, longest)
    if not parts:
        return _read_file(skipped[0], options)  # raises, saying what that file is

    samples = np.zeros((count, longest), np.result_type(*{part.samples.dtype for part in parts}))
    at = 0
    for part in parts:
        rows, length = part.samples.shape
        samples[at : at + rows, :length] = part.samples
        at += rows
    words = {word for part in parts for word in part.headers}
    warnings = [warning for part in parts for warning in part.warnings][:3]
    if skipped := [file for file in skipped if file != options.geometry]:
        listed = shown(", ".join(file.name for file in skipped[:5]))
        warnings.append(f"passed over {len(skipped)} file(s) that are not seismic data: {listed}")
    return replace(
        parts[0],
        name=name,
        samples=samples,
        headers={word: np.concatenate([part.word(word) for part in parts]) for word in words},
        format=parts[0].format.model_copy(update={"files": len(parts)}),
        warnings=tuple(warnings),
    )
