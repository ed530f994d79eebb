"""An output folder that survives kills, full disks and slips of the hand.

Work in progress is only checkpoint.json. Results are written to a hidden folder and then moved in,
summary.json last, so a folder with a summary is whole, and an earlier run stays until the new one
is complete.
"""

import contextlib
import json
import math
import os
import shutil
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxvel.errors import InputError
from jaxvel.io.atomic import atomic_write
from jaxvel.io.text import read_text, shown

VERSION = 1
SUMMARY, CHECKPOINT = "summary.json", "checkpoint.json"
_STAGING = ".jaxvel-staging"


def read_record(path: Path) -> dict[str, Any]:
    """A summary or checkpoint, checked to be jaxvel's and of a version that this one reads."""
    text = read_text(path)
    try:
        record = json.loads(text)
        ours = record["format"].startswith("jaxvel-") and isinstance(record["version"], int)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        ours = False
    if not ours:
        raise InputError(
            f"{shown(path)} is damaged or is not jaxvel's; move it away, or use another folder"
        )
    if record["version"] > VERSION:
        raise InputError(
            f"{shown(path)} has format version {record['version']}, and this jaxvel reads up to "
            f"{VERSION}; upgrade jaxvel"
        )
    return record


class OutputFolder:
    """The folder of one command's results. Making one checks it and changes nothing.

    Args:
        path: The folder, which may hold other files.
        kind: What it holds, such as "run".
        files: The names of the results, besides the summary.
        overwrite: Whether earlier results may be replaced.
        resume: Whether to carry on from earlier work on the same inputs.
    """

    def __init__(
        self, path: Path, kind: str, files: Sequence[str], *, overwrite: bool, resume: bool
    ) -> None:
        self.path, self.kind, self.files = path, kind, list(files)
        self.overwrite, self.resume = overwrite, resume
        self.inputs: dict[str, str] = {}
        self.state: Any = None  # what `save` last stored, when resuming
        self.finished: dict[str, Any] | None = None  # the summary, if no work is left
        self._inspect()

    @contextlib.contextmanager
    def claimed(self, inputs: Mapping[str, str]) -> Iterator[None]:
        """Hold the folder for work on these inputs (a digest for each), and find `state`."""
        self.inputs = dict(inputs)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"cannot make {shown(self.path)}: {error.strerror}; give another --out"
            ) from None
        with _locked(self.path):
            records = self._inspect()
            if self.resume:
                self._pick_up(records)
            for leftover in self.path.glob(".partial-" + "[0-9a-f]" * 12 + ".json"):
                leftover.unlink()
            shutil.rmtree(self.path / _STAGING, ignore_errors=True)
            if self.finished is None and self.state is None:
                self.save(None)
            yield

    def save(self, state: Any) -> None:
        """Store JSON-able state for `--resume`. Floats come back exactly."""
        content = {**self._header("checkpoint"), "state": state}
        write_text(self.path / CHECKPOINT, json.dumps(content) + "\n")  # an indent is far slower

    @contextlib.contextmanager
    def staging(self) -> Iterator[Path]:
        """A folder in which to write `files` before calling `publish`."""
        try:
            yield self.path / _STAGING
        finally:
            shutil.rmtree(self.path / _STAGING, ignore_errors=True)

    def publish(self, summary: Mapping[str, Any]) -> None:
        """Move the staged files in, in place of any earlier results."""
        staged = self.path / _STAGING
        _write_json(staged / SUMMARY, _finite({**self._header(self.kind), **summary}))
        earlier = self._inspect(claimed=True).get(SUMMARY, {}).get("files", ())
        (self.path / SUMMARY).unlink(missing_ok=True)
        for stale in self.path.iterdir():
            if stale.name in earlier and stale.name not in self.files:
                stale.unlink()
        for name in (*self.files, SUMMARY):
            os.replace(staged / name, self.path / name)
        (self.path / CHECKPOINT).unlink()

    def _header(self, kind: str) -> dict[str, Any]:
        return {
            "format": f"jaxvel-{kind}",
            "version": VERSION,
            "files": self.files,
            "inputs": self.inputs,
        }

    def _inspect(self, *, claimed: bool = False) -> dict[str, dict[str, Any]]:
        """The folder's checkpoint and summary, if it may be written to."""
        name = shown(self.path)
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{name} is a file; give a folder for --out")
        present = [file for file in (CHECKPOINT, SUMMARY) if (self.path / file).exists()]
        records = {file: read_record(self.path / file) for file in present}
        ours = {file for record in records.values() for file in record.get("files", ())}
        for file in self.files:
            if file not in ours and os.path.lexists(self.path / file):
                raise InputError(
                    f"{name} holds a {file} that is not from a jaxvel run; move that file, or "
                    "give another --out"
                )
        if not (self.overwrite or self.resume or claimed):
            if records.get(CHECKPOINT, {}).get("state") is not None:
                raise InputError(
                    f"{name} holds an unfinished run; add --resume to finish it, or --overwrite "
                    "to start afresh"
                )
            if SUMMARY in records or any((self.path / file).exists() for file in self.files):
                raise InputError(
                    f"{name} already holds a run; add --overwrite, or give another --out"
                )
        return records

    def _pick_up(self, records: Mapping[str, dict[str, Any]]) -> None:
        record = records.get(CHECKPOINT) or records.get(SUMMARY)
        if record is None:
            return
        earlier = record.get("inputs", {})
        changed = [key for key in self.inputs | earlier if earlier.get(key) != self.inputs.get(key)]
        if changed and not self.overwrite:
            raise InputError(
                f"cannot resume {shown(self.path)}, which was begun with other "
                f"{shown(' and '.join(changed))}; go back to those, or add --overwrite to "
                "start afresh"
            )
        if not changed and CHECKPOINT in records:
            self.state = record.get("state")
        elif not changed and all((self.path / f).exists() for f in record.get("files", self.files)):
            self.finished = record


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Keep other jaxvel processes out. The lock ends with this process, however that ends."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"another jaxvel is writing to {shown(folder)}; wait for it, or give another --out"
            ) from None
        except OSError:
            pass  # some network file systems have no locks
        yield
    finally:
        os.close(descriptor)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text, atomically."""
    with atomic_write(path) as temporary:
        temporary.write_bytes(text.encode(errors="replace"))


def _write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=1) + "\n")


def _finite(value: Any) -> Any:
    """With null for NaN and infinity, which JSON lacks."""
    if isinstance(value, dict):
        return {key: _finite(v) for key, v in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(v) for v in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
