"""Reading parts of a file on demand. Nothing is mapped, since mapped pages count as memory."""

import contextlib
import copy
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from io import FileIO
from itertools import pairwise
from pathlib import Path

import numpy as np
from jaxtyping import Int, Real, UInt8
from numpy.lib.stride_tricks import sliding_window_view

from jaxvel.errors import InputError
from jaxvel.io.text import shown, unreadable

_BLOCK_SAMPLES = 1_000_000
_BRIDGED_GAP = 512  # bytes; one read passes over trace headers, but not over a trace's samples


@dataclass(frozen=True)
class Bytes:
    """`size` bytes of an open file, from `first` on. A slice of it is read as an array."""

    file: FileIO
    size: int
    first: int = 0

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, span: slice) -> UInt8[np.ndarray, " byte"]:
        start, stop, _ = span.indices(self.size)
        out = np.empty(max(stop - start, 0), np.uint8)
        self._fill(out.data, start)
        return out

    def until(self, end: int) -> "Bytes":
        """The bytes before `end`."""
        return replace(self, size=min(max(end, 0), self.size))

    def after(self, start: int) -> "Bytes":
        """The bytes from `start` on."""
        return replace(self, size=self.size - start, first=self.first + start)

    def blocks(self, starts: Int[np.ndarray, " row"], size: int) -> UInt8[np.ndarray, "row n"]:
        """The `size` bytes at each of `starts`, in one read for each run of near neighbours."""
        out = np.empty((len(starts), size), np.uint8)
        order = np.argsort(starts, kind="stable")
        at = starts[order]
        breaks = np.flatnonzero(np.diff(at, prepend=-np.inf) > size + _BRIDGED_GAP)
        for first, stop in pairwise([*breaks.tolist(), len(at)]):
            if stop == first + 1:
                self._fill(out[order[first]].data, int(at[first]))
            else:
                span = sliding_window_view(self[at[first] : at[stop - 1] + size], size)
                out[order[first:stop]] = span[at[first:stop] - at[first]]
        return out

    def _fill(self, target: memoryview, start: int) -> None:
        self.file.seek(self.first + start)
        while len(target):
            if not (count := self.file.readinto(target)):
                raise _changed(str(self.file.name))
            target = target[count:]


class Source:
    """A file that is opened anew for each reading, and must not change between them."""

    def __init__(self, path: Path, name: str | None = None) -> None:
        self.name, self.path = name or shown(path), path.absolute()
        self._state = _state(path.stat())
        self._first, self._size = 0, self._state[0]
        self._whole: Source | None = None  # keeps an unpacked file alive for a part of it

    def part(self, first: int, size: int) -> "Source":
        """So many bytes of the file, as if they were one of their own."""
        part = copy.copy(self)
        part._first, part._size, part._whole = first, size, self
        return part

    @contextlib.contextmanager
    def open(self) -> Iterator[Bytes]:
        """The file's bytes."""
        try:
            with FileIO(self.path) as file:
                if _state(os.fstat(file.fileno())) != self._state:
                    raise _changed(self.name)
                yield Bytes(file, self._size, self._first)
        except OSError as error:
            raise unreadable(self.name, error) from None


@dataclass(frozen=True)
class LazySamples:
    """Stands in for a [trace, time] array. An array of row numbers as index reads those traces.

    Attributes:
        read: Gives one block of traces, which is padded with zeros if they are short.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    read: Callable[[Int[np.ndarray, " row"]], Real[np.ndarray, "row time"]]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Int[np.ndarray, " row"]) -> Real[np.ndarray, "row time"]:
        out = np.zeros((len(rows), self.shape[1]), self.dtype)
        for block in in_blocks(*out.shape):
            values = self.read(rows[block])
            if (values.shape, values.dtype) == (out.shape, out.dtype) and values.flags.owndata:
                return values  # readers are nested, and each copy takes as long as the reading
            with np.errstate(over="ignore", invalid="ignore"):
                out[block, : values.shape[1]] = values
        return out


def in_blocks(traces: int, samples: int) -> Iterator[slice]:
    """Slices of so many traces, each small enough to copy freely."""
    step = max(_BLOCK_SAMPLES // samples, 1)
    return (slice(start, start + step) for start in range(0, traces, step))


def _state(status: os.stat_result) -> tuple[int, int]:
    return status.st_size, status.st_mtime_ns


def _changed(name: str) -> InputError:
    return InputError(f"{shown(name)} changed while it was in use; leave it as it is and run again")
