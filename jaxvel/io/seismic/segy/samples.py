"""The sample formats of SEG-Y."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Real, UInt8


class SampleFormat(NamedTuple):
    """A format's name, its bytes per sample and the numpy type that holds its values."""

    name: str
    width: int
    kind: str


IBM, FIXED_POINT, IEEE = 1, 4, 5
SAMPLE_FORMATS = {
    IBM: SampleFormat("IBM float", 4, "f4"),
    2: SampleFormat("int32", 4, "i4"),
    3: SampleFormat("int16", 2, "i2"),
    IEEE: SampleFormat("float32", 4, "f4"),
    6: SampleFormat("float64", 8, "f8"),
    7: SampleFormat("int24", 3, "i4"),
    8: SampleFormat("int8", 1, "i1"),
    9: SampleFormat("int64", 8, "i8"),
    10: SampleFormat("uint32", 4, "u4"),
    11: SampleFormat("uint16", 2, "u2"),
    12: SampleFormat("uint64", 8, "u8"),
    15: SampleFormat("uint24", 3, "u4"),
    16: SampleFormat("uint8", 1, "u1"),
}


def decode(
    raw: UInt8[np.ndarray, "trace byte"], code: int, order: str
) -> Real[np.ndarray, "trace time"]:
    """The values of stored samples. Those beyond the range of their numpy type become infinite."""
    _, width, kind = SAMPLE_FORMATS[code]
    raw = np.ascontiguousarray(raw)
    if width == 3:
        triples = raw.reshape(len(raw), -1, 3)
        padded = np.zeros((*triples.shape[:2], 4), np.uint8)
        padded[..., :3] = triples if order == ">" else triples[..., ::-1]
        return padded.view(">" + kind)[..., 0] >> 8
    if code != IBM:
        return raw.view(order + kind).astype(kind)
    word = raw.view(order + "u4")  # sign, excess-64 exponent to base 16, 24 bits of fraction
    exponent = 4 * ((word >> 24 & 0x7F).astype(np.int32) - 64) - 24
    with np.errstate(over="ignore", under="ignore"):
        value = np.ldexp((word & 0xFFFFFF).astype(np.float32), exponent)
    return np.where(word >> 31, -value, value)


def doubt_float_format(raw: UInt8[np.ndarray, "trace byte"], code: int, order: str) -> str | None:
    """A warning if IBM floats look like IEEE floats, or the reverse.

    An IBM fraction starts with a hexadecimal digit other than zero. In IEEE floats the same four
    bits are zero about one time in sixteen.
    """
    if code not in (IBM, IEEE):
        return None
    words = np.sort(np.ascontiguousarray(raw).view(order + "u4").astype(np.uint32), axis=None)
    words = words[(words & 0xFFFFFF != 0) & np.r_[True, words[1:] != words[:-1]]]
    if len(words) < 500 or not 0.2 < (words >> 31).mean() < 0.8:
        return None
    share = (words & 0xF00000 == 0).mean()
    if code == IBM and share > 0.02:
        return (
            f"{share:.0%} of the IBM floats are not normalised, as if they were IEEE floats; "
            f"if the traces look distorted, give --sample-format {IEEE}"
        )
    if code == IEEE and share == 0:
        return (
            f"all {len(words)} IEEE floats examined have the bit pattern of IBM floats; "
            f"if the traces look distorted, give --sample-format {IBM}"
        )
    return None
