"""Reading one SEG-2 record (Pullan 1990), as engineering seismographs and radars write it.

A file has a table of pointers to its traces. The file and each trace carry strings of the form
"KEYWORD value", and a trace's own take precedence.
"""

import math
import re
import struct
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, UInt8

from jaxvel.errors import InputError
from jaxvel.io.seismic.access import Bytes, LazySamples, Source
from jaxvel.io.seismic.options import METRES_PER_UNIT, ReadOptions
from jaxvel.io.seismic.traces import UNORIENTED, FileFormat, Traces, require_room
from jaxvel.io.text import shown

SEG2_STARTS = {b"\x55\x3a": "<", b"\x3a\x55": ">"}
_TRACE_MARK, _FIXED_BYTES, _MOST_STRING_BYTES = 0x4422, 32, 65_536
_PACKED = 3
_FORMATS = {  # name, numpy type and bytes a sample
    1: ("int16", "i2", 2),
    2: ("int32", "i4", 4),
    _PACKED: ("20-bit float", "i4", 2.5),
    4: ("float32", "f4", 4),
    5: ("float64", "f8", 8),
}
_UNITS = {"METERS": "m", "METRES": "m", "FEET": "ft", "INCHES": "in", "CENTIMETERS": "cm"}
_WORDS = {  # the header words that a keyword's numbers give
    "SHOT_SEQUENCE_NUMBER": ["shot"],
    "CHANNEL_NUMBER": ["channel"],
    "CDP_NUMBER": ["cdp"],
    "SAMPLE_INTERVAL": ["exact_dt"],
    "DELAY": ["exact_delay"],
    "DESCALING_FACTOR": ["gain"],
    "POLARITY": ["polarity"],
    "SOURCE_LOCATION": ["source_x", "source_y", "source_elevation"],
    "RECEIVER_LOCATION": ["receiver_x", "receiver_y", "receiver_elevation"],
}
_OPTIONAL = "SHOT_SEQUENCE_NUMBER", "CHANNEL_NUMBER", "CDP_NUMBER", "POLARITY"
# The SEG-Y identification codes of TRACE_TYPE, and of words in RECEIVER.
_SEISMIC, _OTHER = 1, -1
_TYPES = {"DEAD": 2, "UPHOLE": 5, "TEST_DATA": _OTHER}
_SENSORS = {
    **{"HYDROPHONE": 11, "VERTICAL": 12, "CROSSLINE": 13, "TRANSVERSE": 13, "SH": 13},
    **{"INLINE": 14, "RADIAL": 14, "SV": 14, "HORIZONTAL": UNORIENTED},
}


class _Trace(NamedTuple):
    start: int  # of the samples
    end: int
    samples: int
    code: int
    strings: dict[str, str]


def open_seg2(source: Source, options: ReadOptions) -> Traces:
    """The traces of a SEG-2 file, with their stored samples; `gain` holds the descaling factor."""
    name = source.name
    with source.open() as data:
        order = SEG2_STARTS[data[:2].tobytes()]
        common, found = _blocks(data, order, name)
    if options.header_bytes or options.sample_format:
        raise InputError(
            f"{name} is SEG-2, whose headers have no fixed bytes; drop --header-byte and "
            "--sample-format"
        )
    shape = len(found), max(trace.samples for trace in found)
    require_room(name, *shape, stored=True)
    if not shape[1]:
        raise InputError(f"{name} is SEG-2 with no samples; export it again")
    kind = np.result_type(*{_FORMATS[trace.code][1] for trace in found})
    spans = [trace._replace(strings={}) for trace in found]

    def read(rows: np.ndarray) -> np.ndarray:
        samples = np.zeros((len(rows), shape[1]), kind)
        with source.open() as data, np.errstate(invalid="ignore"):  # a signalling NaN
            for out, trace in zip(samples, (spans[row] for row in rows), strict=True):
                values = _decode(data[trace.start : trace.end], trace.code, order)
                out[: trace.samples] = values[: trace.samples]
        return samples

    headers = _words([trace.strings for trace in found], common, name)
    units = _UNITS.get(common.get("UNITS", "").upper())
    headers["exact_unit"] = np.full(len(found), METRES_PER_UNIT[units] if units else 0.0)
    headers["trace_kind"] = np.array([_kind(common | trace.strings) for trace in found], float)
    headers["samples"] = np.array([trace.samples for trace in found], float)
    return Traces(
        name=name,
        samples=LazySamples(shape, kind, read),
        headers=headers,
        format=FileFormat(
            kind="SEG-2",
            sample_format=_FORMATS[found[0].code][0],
            byte_order="big" if order == ">" else "little",
            units=units,
            text_header="\n".join(shown(f"{key} {value}")[:80] for key, value in common.items()),
        ),
    )


def _blocks(data: Bytes, order: str, name: str) -> tuple[dict[str, str], list[_Trace]]:
    """The file's strings and its traces. As no two traces may overlap, the size bounds the work."""

    def damaged(cause: str) -> InputError:
        return InputError(
            f"{name} is SEG-2, but {cause}; it is truncated or damaged, so copy it again"
        )

    if len(data) < _FIXED_BYTES:
        raise damaged("it ends within its header")
    table, count, ending, terminator = struct.unpack(order + "4xHHB2s21x", data[:32].tobytes())
    terminator = terminator[:ending] if ending in (1, 2) else b"\0"
    if not 0 < 4 * count <= table <= len(data) - _FIXED_BYTES:
        raise damaged(f"it claims {count:,} traces and {table:,} bytes of pointers to them")
    pointers = data[_FIXED_BYTES : _FIXED_BYTES + 4 * count].view(order + "u4").tolist()

    traces, end = {}, _FIXED_BYTES + 4 * count
    for index in sorted(range(count), key=pointers.__getitem__):
        at, which = pointers[index], f"trace {index + 1} of {count}"
        if not end <= at <= len(data) - _FIXED_BYTES:
            raise damaged(f"{which} should start at byte {at + 1:,} of {len(data):,}")
        fixed = data[at : at + _FIXED_BYTES].tobytes()
        mark, size, samples, code = struct.unpack(order + "HH4xIB19x", fixed)
        if mark != _TRACE_MARK or size < _FIXED_BYTES or code not in _FORMATS:
            raise damaged(f"{which} has no valid descriptor")
        stored = 4 * math.ceil(samples / 4) if code == _PACKED else samples
        end = at + size + int(stored * _FORMATS[code][2])
        if end > len(data):
            raise damaged(f"{which} claims {samples:,} samples, more than the file holds")
        strings = _strings(data[at + _FIXED_BYTES : at + size], order, terminator)
        traces[index] = _Trace(at + size, end, samples, code, strings)
    first = _FIXED_BYTES + table
    common = _strings(data[first : min(*pointers, first + _MOST_STRING_BYTES)], order, terminator)
    return common, [traces[index] for index in range(count)]


def _strings(block: UInt8[np.ndarray, " byte"], order: str, terminator: bytes) -> dict[str, str]:
    """Each string starts with its own length, and a length of zero ends the list."""
    raw, at, strings = block.tobytes(), 0, {}
    while at + 2 < len(raw) and (size := struct.unpack_from(order + "H", raw, at)[0]) >= 2:
        words = raw[at + 2 : at + size].split(terminator)[0].decode("latin-1").replace("\0", " ")
        key, _, value = " ".join(words.split()).partition(" ")
        strings[key.upper()] = value
        at += size
    return strings


def _words(
    strings: list[dict[str, str]], common: dict[str, str], name: str
) -> dict[str, np.ndarray]:
    headers = {word: np.zeros(len(strings)) for words in _WORDS.values() for word in words}
    headers["channel"] += np.arange(1, len(strings) + 1)
    for row, own in enumerate(strings):
        for keyword, words in _WORDS.items():
            text = own.get(keyword, common.get(keyword, ""))[:200]
            for word, part in zip(words, re.split(r",? ", text) if text else (), strict=False):
                try:
                    value = float(part.replace(",", "."))  # some follow the computer's locale
                except ValueError:
                    value = math.nan
                if math.isfinite(value):
                    headers[word][row] = value
                elif keyword not in _OPTIONAL:
                    raise InputError(
                        f"trace {row + 1} of {name} has the {keyword} {shown(text[:40])!r}, which "
                        "is no number; correct it, or export the record again"
                    )
    return headers


def _kind(strings: dict[str, str]) -> int:
    """A trace's identification code, by its type and then by its sensor."""
    words = re.findall("[A-Z]+", strings.get("RECEIVER", "").upper().replace("-LINE", "LINE"))
    named = (
        code
        for key, code in _SENSORS.items()
        if any(w.startswith(key) and (len(key) > 2 or w == key) for w in words)
    )
    return _TYPES.get(strings.get("TRACE_TYPE", "").upper(), next(named, _SEISMIC))


def _decode(raw: UInt8[np.ndarray, " byte"], code: int, order: str) -> np.ndarray:
    return _unpack(raw, order) if code == _PACKED else raw.view(order + _FORMATS[code][1])


def _unpack(raw: UInt8[np.ndarray, " byte"], order: str) -> Int[np.ndarray, " time"]:
    """Groups of four 4-bit binary exponents, then four 16-bit mantissas in one's complement."""
    groups = raw.view(order + "i2").reshape(-1, 5).astype(np.int32)
    exponents = groups[:, :1] >> np.arange(0, 16, 4, dtype=np.int32) & 0xF
    mantissas = groups[:, 1:] + (groups[:, 1:] < 0)
    return (mantissas << exponents).ravel()
