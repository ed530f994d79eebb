"""Samples and header words as a file holds them, before any geometry is made of them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int, Real
from pydantic import BaseModel, ConfigDict

from jaxvel.io.seismic.access import LazySamples
from jaxvel.survey.memory import require_memory
from jaxvel.survey.records import distinct_rows

STRAY_SHARE = 0.05  # of the traces, that may contradict the rest without a refusal
UNORIENTED = (
    99  # identifies a horizontal geophone of unknown direction, for which SEG-Y has no code
)
_NULL_CODES = *(10**k - 1 for k in range(3, 10)), 999.25, 2**15 - 1, 2**15, 2**31 - 1, 2**31
_WORKING_COPIES = 6  # of the samples in float32, between the file and a Survey
_HEADER_BYTES = 1000  # of header words and positions for each trace


class FileFormat(BaseModel):
    """How the data are stored; for several files, how the first one is.

    Attributes:
        kind: "SEG-Y", "SU", "SEG-2" or "npz".
        files: Number of files read.
        sample_format: Such as "IBM float" or "int16".
        byte_order: "big" or "little"; None for .npz.
        units: The unit of length that the file states, such as "m" or "ft", or None.
        text_header: The first SEG-Y text header or SEG-2's file strings as printable lines, or "".
    """

    model_config = ConfigDict(frozen=True)

    kind: str
    files: int = 1
    sample_format: str
    byte_order: str | None = None
    units: str | None = None
    text_header: str = ""


@dataclass(frozen=True)
class Traces:
    """Every trace of a file or of several files, in stored order.

    Attributes:
        name: What to call the data in messages.
        samples: In a type that holds the stored values; short traces are padded with zeros.
            From `read_traces` always an array.
        headers: Unscaled header words, by the names that `ReadOptions.header_bytes` takes, and
            zero where absent. Also `file_dt` (microseconds) and `file_units` (1 for metres, 2 for
            feet) from the binary header, and `exact_NAME` for a value that needs no scalar, from
            a header extension or an .npz array; `exact_dt` and `exact_delay` are in seconds.
            `samples` is its length before padding, and `file` its place in `files`.
            SEG-2 adds `gain`, `polarity` and `exact_unit` (m), where zero states nothing.
        format: How the data are stored.
        warnings: Doubts that arose in reading.
        files: The names of the files, without their folder.
    """

    name: str
    samples: Real[np.ndarray, "trace time"] | LazySamples
    headers: Mapping[str, Float[np.ndarray, " trace"]]
    format: FileFormat
    warnings: tuple[str, ...] = ()
    files: tuple[str, ...] = ()

    def word(self, name: str) -> Float[np.ndarray, " trace"]:
        """A header word of every trace; zeros if the file has no such word."""
        return self.headers[name] if name in self.headers else np.zeros(len(self.samples))

    def records(self) -> Int[np.ndarray, " trace"]:
        """A number for each field record: the traces of one file, shot number and source."""
        words = "file", "shot", "source_x", "source_y"
        return distinct_rows(np.nan_to_num(np.stack([self.word(k) for k in words], axis=1)))[1]


def is_null(values: np.ndarray) -> np.ndarray:
    """Whether each value is one that programs write for "unknown", other than zero."""
    return np.isin(np.abs(values), _NULL_CODES)


def group_median(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The middle one of the values in each group, for groups numbered from 0 with no gap."""
    size = np.bincount(group)
    return values[np.lexsort((values, group))[np.cumsum(size) - (size + 1) // 2]]


def reading_bytes(traces: int, samples: int) -> int:
    """The memory that it takes to read so many traces of so many samples whole."""
    return int(traces) * (int(samples) * 4 * _WORKING_COPIES + _HEADER_BYTES)


def require_room(name: str, traces: int, samples: int, *, stored: bool = False) -> None:
    """Refuse traces that would not fit in memory. Of `stored` ones only the headers count."""
    require_memory(
        reading_bytes(traces, 0 if stored else samples),
        what=f"{name}, as {traces:,} traces of {samples:,} samples,",
        cure="use fewer shots" if stored else "use fewer shots or shorter records",
    )
