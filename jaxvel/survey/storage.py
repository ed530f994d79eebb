"""Traces that stay on disk until they are asked for."""

import math
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Inexact, Int
from numpy.typing import DTypeLike

from jaxvel.errors import InputError
from jaxvel.survey.memory import require_memory


class StoredTraces:
    """Stands in for a [shot, channel, time] array. `np.asarray` reads it whole, if it fits.

    Attributes:
        read: Gives the traces at a list of rows, which count through all shots' channels.
    """

    def __init__(
        self,
        shape: tuple[int, int, int],
        dtype: DTypeLike,
        read: Callable[[Int[np.ndarray, " row"]], Inexact[np.ndarray, "row time"]],
    ) -> None:
        self.shape, self.dtype, self.read = shape, np.dtype(dtype), read

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        size = 3 * math.prod(self.shape) * self.dtype.itemsize
        require_memory(size, what="holding every trace", cure="use fewer shots")
        rows = np.arange(math.prod(self.shape[:2])).reshape(self.shape[:2])
        return np.asarray(take(self, rows), dtype)


def take(traces: Any, rows: Int[ArrayLike, "*shape"]) -> Inexact[np.ndarray, "*shape time"]:
    """The traces at `rows`, counted through all shots, from memory or from disk."""
    rows = np.asarray(rows)
    if isinstance(traces, StoredTraces):
        return traces.read(rows.ravel()).reshape(*rows.shape, traces.shape[-1])
    return np.asarray(traces).reshape(-1, traces.shape[-1])[rows]


class ScratchTraces(StoredTraces):
    """Traces in a nameless temporary file that vanishes with the process; 0 until written."""

    def __init__(self, shape: tuple[int, int, int], dtype: DTypeLike) -> None:
        super().__init__(shape, dtype, self._read)
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._bytes = shape[-1] * self.dtype.itemsize

    def __del__(self) -> None:
        self._file.close()

    def __setitem__(self, shots: slice, values: Inexact[np.ndarray, "shot channel time"]) -> None:
        try:
            self._file.seek(shots.start * self.shape[1] * self._bytes)
            self._file.write(np.ascontiguousarray(values, self.dtype).data)
            self._file.flush()
        except OSError as error:
            size = math.prod(self.shape[:2]) * self._bytes / 1e9
            raise InputError(
                f"{size:.1f} GB of conditioned traces cannot be kept in {tempfile.gettempdir()} "
                f"({error.strerror}); point TMPDIR at a larger disk, or raise --memory"
            ) from None

    def _read(self, rows: np.ndarray) -> np.ndarray:
        out = np.zeros((len(rows), self.shape[-1]), self.dtype)
        starts = np.flatnonzero(np.diff(rows, prepend=-2) != 1)
        for start, stop in zip(starts, [*starts[1:], len(rows)], strict=True):
            self._file.seek(int(rows[start]) * self._bytes)
            self._file.readinto(out[start:stop].data)
        return out
