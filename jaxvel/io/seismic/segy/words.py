"""Where the SEG-Y standard puts the header words that jaxvel reads or writes."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

TEXT_BYTES, FILE_HEADER_BYTES, TRACE_HEADER_BYTES = 3200, 3600, 240
SU_REVISION = -1  # stands for the revision of SU, which has no file header


class Word(NamedTuple):
    """A header word: its first byte, counted from 1 (0 if absent), and its numpy type code."""

    byte: int
    kind: str


TRACE_WORDS = {
    "shot": Word(9, "i4"),
    "channel": Word(13, "i4"),
    "cdp": Word(21, "i4"),
    "trace_kind": Word(29, "i2"),
    "offset": Word(37, "i4"),
    "receiver_elevation": Word(41, "i4"),
    "receiver_depth": Word(0, "i4"),
    "source_elevation": Word(45, "i4"),
    "source_depth": Word(49, "i4"),
    "receiver_datum": Word(53, "i4"),
    "source_datum": Word(57, "i4"),
    "source_water_depth": Word(61, "i4"),
    "receiver_water_depth": Word(65, "i4"),
    "elevation_scalar": Word(69, "i2"),
    "coordinate_scalar": Word(71, "i2"),
    "source_x": Word(73, "i4"),
    "source_y": Word(77, "i4"),
    "receiver_x": Word(81, "i4"),
    "receiver_y": Word(85, "i4"),
    "coordinate_units": Word(89, "i2"),
    "source_uphole_time": Word(95, "i2"),
    "source_static": Word(99, "i2"),
    "receiver_static": Word(101, "i2"),
    "total_static": Word(103, "i2"),
    "lag_a": Word(105, "i2"),
    "lag_b": Word(107, "i2"),
    "delay": Word(109, "i2"),
    "dt": Word(117, "u2"),
    "time_scalar": Word(215, "i2"),
    "source_kind": Word(217, "i2"),
}
SAMPLE_COUNT = Word(115, "u2")

# Trace header extension 1 of revision 2. A value that is not zero replaces the standard word.
EXTENSION_WORDS = {
    "receiver_elevation": Word(33, "f8"),
    "receiver_depth": Word(41, "f8"),
    "source_elevation": Word(49, "f8"),
    "source_depth": Word(57, "f8"),
    "receiver_datum": Word(65, "f8"),
    "source_datum": Word(73, "f8"),
    "source_water_depth": Word(81, "f8"),
    "receiver_water_depth": Word(89, "f8"),
    "source_x": Word(97, "f8"),
    "source_y": Word(105, "f8"),
    "receiver_x": Word(113, "f8"),
    "receiver_y": Word(121, "f8"),
    "offset": Word(129, "f8"),
    "dt": Word(145, "f8"),
}

FILE_WORDS = {
    "traces_per_ensemble": Word(3213, "i2"),
    "dt": Word(3217, "u2"),
    "samples": Word(3221, "u2"),
    "sample_format": Word(3225, "i2"),
    "sorting": Word(3229, "i2"),
    "units": Word(3255, "i2"),
    "extended_samples": Word(3269, "u4"),
    "extended_dt": Word(3273, "f8"),
    "byte_order": Word(3297, "u4"),
    "major_revision": Word(3501, "u1"),
    "minor_revision": Word(3502, "u1"),
    "fixed_length": Word(3503, "i2"),
    "extended_texts": Word(3505, "i2"),
    "extensions": Word(3507, "u2"),
    "extensions_rev_2_0": Word(3507, "u4"),
    "traces": Word(3513, "u8"),
    "first_trace": Word(3521, "u8"),
    "trailers": Word(3529, "i4"),
}


def header_type(words: Mapping[str, Word], order: str, size: int) -> np.dtype:
    """The numpy record type of a header of `size` bytes, in byte order "<" or ">"."""
    present = {name: word for name, word in words.items() if word.byte}
    return np.dtype(
        {
            "names": list(present),
            "offsets": [word.byte - 1 for word in present.values()],
            "formats": [order + word.kind for word in present.values()],
            "itemsize": size,
        }
    )
