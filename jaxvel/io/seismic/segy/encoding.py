"""Writing traces as SEG-Y or SU, in the plainest form that other programs read."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxvel.errors import InputError
from jaxvel.io.atomic import atomic_write
from jaxvel.io.seismic.segy.samples import IEEE
from jaxvel.io.seismic.segy.words import (
    FILE_HEADER_BYTES,
    FILE_WORDS,
    SAMPLE_COUNT,
    TEXT_BYTES,
    TRACE_HEADER_BYTES,
    TRACE_WORDS,
    Word,
    header_type,
)
from jaxvel.io.text import shown

SEGY_SUFFIXES, SU_SUFFIX = (".sgy", ".segy"), ".su"
LARGEST_SHORT = 32767  # many programs read the unsigned 16-bit words as signed

_ORDERS = {"little": "<", "big": ">"}
_COMMON_WORDS = TRACE_WORDS | {
    "number_in_line": Word(1, "i4"),
    "number_in_file": Word(5, "i4"),
    "number_in_gather": Word(25, "i4"),
    "samples": SAMPLE_COUNT,
}
# The two formats use bytes 181 to 212 differently.
_SEGY_WORDS = _COMMON_WORDS | {
    "cdp_x": Word(181, "i4"),
    "cdp_y": Word(185, "i4"),
    "inline": Word(189, "i4"),
    "crossline": Word(193, "i4"),
}
_SU_WORDS = _COMMON_WORDS | {
    "d1": Word(181, "f4"),
    "f1": Word(185, "f4"),
    "d2": Word(189, "f4"),
    "f2": Word(193, "f4"),
}


def suffix_of(path: str | Path, allowed: Sequence[str]) -> str:
    """The suffix that chooses the format to write."""
    suffix = Path(path).suffix.lower()
    if suffix not in allowed:
        raise InputError(f"{shown(path)} names no format; end it in one of {', '.join(allowed)}")
    return suffix


def decimal_factor(values: ArrayLike, *, tolerance: float = 1e-6, largest: int = 2**31 - 1) -> int:
    """The power of ten, up to 10000, by which to multiply values to store them as integers.

    It is the least that stores them within `tolerance`, or else the greatest that fits.
    """
    numbers = np.asarray(values, float)
    best = 1
    for factor in 1, 10, 100, 1000, 10000:
        if np.abs(numbers).max() * factor > largest:
            break
        best = factor
        if np.abs(np.round(numbers * factor) / factor - numbers).max() <= tolerance:
            break
    return best


def scalar_for(factor: int) -> int:
    """The header scalar that undoes `factor`."""
    return -factor if factor > 1 else 1


def write_traces(
    path: str | Path,
    samples: Float[np.ndarray, "trace time"],
    *,
    interval: int,
    headers: Mapping[str, ArrayLike],
    binary: Mapping[str, int],
    text: Sequence[str],
    byte_order: str,
) -> None:
    """Write IEEE floats as big-endian SEG-Y revision 1, or as SU for ".su".

    Args:
        path: The file, written atomically.
        samples: The traces.
        interval: The sample interval word.
        headers: Trace header words, rounded here. Those of the other format are left out.
        binary: Words of the SEG-Y binary header.
        text: Lines of the SEG-Y text header.
        byte_order: Of SU, "little" or "big".
    """
    if byte_order not in _ORDERS:
        raise InputError(f"the byte order is {byte_order!r}; give 'little' or 'big'")
    su = Path(path).suffix.lower() == SU_SUFFIX
    order, words = (_ORDERS[byte_order], _SU_WORDS) if su else (">", _SEGY_WORDS)
    count, length = samples.shape
    if length > 65535:
        raise InputError(
            f"{shown(path)} cannot hold {length:,} samples in a trace, only 65,535; use fewer, "
            "or another format"
        )
    layout = header_type(words, order, TRACE_HEADER_BYTES)
    records = np.zeros(count, [("header", layout), ("samples", order + "f4", (length,))])
    records["samples"] = samples
    number = np.arange(1, count + 1)
    common = {"number_in_line": number, "number_in_file": number, "coordinate_units": 1}
    for name, value in {**common, "samples": length, "dt": interval, **headers}.items():
        if name not in _SEGY_WORDS | _SU_WORDS:
            raise KeyError(name)
        if name in words:
            records["header"][name] = _stored(np.asarray(value), words[name], name, path)

    with atomic_write(path) as temporary, open(temporary, "wb") as file:
        if not su:
            file.write(_file_header(text, {"dt": interval, "samples": length, **binary}))
        file.write(records.view(np.uint8).data)


def _stored(values: np.ndarray, word: Word, name: str, path: str | Path) -> np.ndarray:
    if word.kind == "f4":
        return values
    limits, rounded = np.iinfo(word.kind), np.round(values)
    if not ((rounded >= limits.min) & (rounded <= limits.max)).all():
        raise InputError(
            f"{shown(path)} cannot hold a {name} of {np.abs(values).max():g} in its header; "
            "choose another format"
        )
    return rounded


def _file_header(text: Sequence[str], binary: Mapping[str, int]) -> bytes:
    record = np.zeros((), header_type(FILE_WORDS, ">", FILE_HEADER_BYTES))
    fixed = {"sample_format": IEEE, "major_revision": 1, "fixed_length": 1}
    for name, value in {**fixed, **binary}.items():
        record[name] = value
    lines = [*text, *[""] * (38 - len(text)), "SEG Y REV1", "END TEXTUAL HEADER"]
    page = "".join(f"C{n:2d} {shown(line)}"[:80].ljust(80) for n, line in enumerate(lines, 1))
    return page.encode("cp037", errors="replace") + record.tobytes()[TEXT_BYTES:]
