"""Unpacking a gzipped file to temporary space, where its traces can be read in any order."""

import gzip
import os
import shutil
import tempfile
import weakref
import zlib
from collections.abc import Iterator
from pathlib import Path

from jaxvel.errors import InputError
from jaxvel.io.seismic.access import Source
from jaxvel.io.text import shown

GZIP_START = b"\x1f\x8b\x08"
_MOST_EXPANSION = 200  # recorded traces pack about twofold, and deflate at most a thousandfold
_UNCHECKED_BYTES = 32_000_000
_CHUNK_BYTES = 1 << 20


def unpacked(packed: Source) -> Source:
    """The unpacked file, under the same name. It is deleted when nothing refers to it any more."""
    try:
        descriptor, path = tempfile.mkstemp(prefix="jaxvel-")
        try:
            with open(descriptor, "wb") as file:
                room = shutil.disk_usage(path).free / 2
                for chunk in _chunks(packed, room):
                    file.write(chunk)
            source = Source(Path(path), packed.name)
        except BaseException:
            os.unlink(path)
            raise
    except OSError as error:
        raise InputError(
            f"cannot unpack {packed.name} into {tempfile.gettempdir()} ({error.strerror}); point "
            "TMPDIR at a larger disk, or unpack it with gunzip"
        ) from None
    weakref.finalize(source, Path(path).unlink, missing_ok=True)
    return source


def _chunks(packed: Source, room: float) -> Iterator[bytes]:
    """The content, piece by piece, so that a limit stops the work as soon as it is passed."""
    size = 0
    try:
        with open(packed.path, "rb") as raw, gzip.GzipFile(fileobj=raw) as file:
            while chunk := file.read(_CHUNK_BYTES):
                size += len(chunk)
                if size > _UNCHECKED_BYTES + _MOST_EXPANSION * raw.tell():
                    raise InputError(
                        f"{packed.name} expands more than {_MOST_EXPANSION}-fold, which recorded "
                        "traces do not; if it is sound, unpack it with gunzip"
                    )
                if size > room:
                    raise InputError(
                        f"{packed.name} expands beyond {room / 1e9:,.1f} GB, half of the free "
                        f"space in {tempfile.gettempdir()}; point TMPDIR at a larger disk"
                    )
                yield chunk
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(
            f"{packed.name} is a damaged or truncated gzip file ({shown(error)}); copy it again"
        ) from None
