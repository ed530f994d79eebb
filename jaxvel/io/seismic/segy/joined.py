"""SEG-Y files that were joined end to end, as `cat` joins them."""

import numpy as np

from jaxvel.io.seismic.access import Bytes
from jaxvel.io.seismic.segy.layout import binary_header, decode_text, segy_order
from jaxvel.io.seismic.segy.samples import SAMPLE_FORMATS
from jaxvel.io.seismic.segy.words import (
    FILE_HEADER_BYTES,
    SAMPLE_COUNT,
    TEXT_BYTES,
    TRACE_HEADER_BYTES,
)

_BLOCK = 4096  # traces whose sample counts are read at once
_PRINTABLE = 0.9  # share of a text header that is letters, spaces or zeros


def first_file_size(data: Bytes) -> int:
    """The bytes before a second file header; all of them if there is none.

    That header stands where the trace headers first stop stating the file's number of samples.
    """
    order = segy_order(data, None)
    binary = binary_header(data, order) if order else {}
    if not order or not binary["samples"] or binary["sample_format"] not in SAMPLE_FORMATS:
        return len(data)
    width = SAMPLE_FORMATS[int(binary["sample_format"])].width
    record = TRACE_HEADER_BYTES * (1 + int(binary["extensions"])) + width * int(binary["samples"])
    first = FILE_HEADER_BYTES + TEXT_BYTES * max(int(binary["extended_texts"]), 0)
    last = len(data) - FILE_HEADER_BYTES
    for start in range(first + record, last, _BLOCK * record):
        starts = np.arange(start, min(start + _BLOCK * record, last), record)
        counts = data.blocks(starts + SAMPLE_COUNT.byte - 1, 2).view(order + "u2")[:, 0]
        if len(other := starts[counts != binary["samples"]]):
            return int(other[0]) if _starts_a_file(data.after(int(other[0]))) else len(data)
    return len(data)


def _starts_a_file(data: Bytes) -> bool:
    order = segy_order(data, None)
    if not order or not binary_header(data, order)["samples"]:
        return False
    text = decode_text(data[:TEXT_BYTES])
    return sum(" " <= letter <= "~" or letter == "\0" for letter in text) > _PRINTABLE * TEXT_BYTES
