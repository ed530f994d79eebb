"""Writes that leave either the old file or the whole new one."""

import contextlib
import errno
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

from jaxvel.errors import InputError
from jaxvel.io.text import shown


@contextlib.contextmanager
def atomic_write(path: str | Path) -> Iterator[Path]:
    """Give a temporary path to write to, and move that file to `path` when the block succeeds.

    The temporary file is hidden, lies beside `path` and has its suffix. It is flushed to disk
    before the move, and removed after any exception, Ctrl-C included. Missing folders are made.

    Raises:
        InputError: In place of an `OSError`, such as that of a full disk.
    """
    target = Path(os.path.realpath(path))
    temporary = target.parent / f".partial-{secrets.token_hex(6)}{target.suffix}"
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"{shown(path)} is a folder or a device; give the name of a file")
        target.parent.mkdir(parents=True, exist_ok=True)
        temporary.touch(exist_ok=False)
        yield temporary
        _flush(temporary, os.O_RDWR)
        os.replace(temporary, target)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cure = "free some space" if full else "check the folder and its permissions"
        raise InputError(
            f"cannot write {shown(path)}: {shown(error.strerror or error)}; {cure} and try again"
        ) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
    with contextlib.suppress(OSError):  # not every system can flush a folder
        _flush(target.parent, os.O_RDONLY)


def _flush(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
