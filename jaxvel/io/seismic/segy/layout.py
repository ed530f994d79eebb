"""Recognising SEG-Y and SU by content, and finding where each trace lies in the file.

Headers often hold stale or stray values, so each layout that they suggest is tried against the
file's size and against the sample counts in the trace headers that it implies.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from jaxtyping import Int, UInt8

from jaxvel.errors import InputError
from jaxvel.io.seismic.access import Bytes
from jaxvel.io.seismic.formats.foreign import foreign_format
from jaxvel.io.seismic.segy.samples import FIXED_POINT, IEEE, SAMPLE_FORMATS
from jaxvel.io.seismic.segy.words import (
    FILE_HEADER_BYTES,
    FILE_WORDS,
    SAMPLE_COUNT,
    TEXT_BYTES,
    TRACE_HEADER_BYTES,
    TRACE_WORDS,
    header_type,
)

_PAIRS_SWAPPED = (0x02010403, 0x03040102)
_MOST_TEXTS = 1000  # searched for the end of extended text headers of unstated number
_FILLS = b"\x00\x20\x40\x1a\xff"  # zero, space in ASCII and EBCDIC, end of file, erased


class NotSeismicError(InputError):
    """A file that shows no sign of being seismic data."""


@dataclass(frozen=True)
class Layout:
    """How a SEG-Y or SU file is laid out.

    Attributes:
        order: Byte order, "<" or ">".
        code: Sample format.
        header_bytes: Size of each trace's header, with its extensions.
        starts: Where each trace's header starts, counted from 0.
        counts: Samples in each trace.
        binary: The words of the binary file header; empty for SU.
        confirmed: False if only the file's size supports this layout, and not its trace headers.
        padding: Bytes of fill after the last trace.
    """

    order: str
    code: int
    header_bytes: int
    starts: Int[np.ndarray, " trace"]
    counts: Int[np.ndarray, " trace"]
    binary: dict[str, int | float]
    confirmed: bool = True
    padding: int = 0


def find_layout(data: Bytes, name: str, sample_format: int | None) -> Layout:
    """The layout that accounts for every byte of `data`, or an `InputError` saying why not."""
    failure = None
    order = segy_order(data, sample_format)
    if order:
        try:
            return _segy_layout(data, order, name, sample_format)
        except InputError as error:
            failure = error
    foreign = foreign_format(data[:TEXT_BYTES].tobytes())
    if layout := _su_layout(data, _fit) or (not foreign and _su_layout(data, _fit_padded)):
        if sample_format not in (None, IEEE):
            raise InputError(f"{name} is SU, which holds only IEEE floats; drop --sample-format")
        return layout
    if foreign:
        raise NotSeismicError(f"{name} is {foreign}")
    raise failure or _diagnose(data, name)


def decode_text(block: UInt8[np.ndarray, " byte"]) -> str:
    """A text header, from whichever of EBCDIC and ASCII gives more letters, digits and spaces."""
    readings = [block.tobytes().decode(encoding) for encoding in ("latin-1", "cp037")]
    return max(readings, key=lambda text: len(re.findall("[A-Za-z0-9 ]", text)))


def binary_header(data: Bytes, order: str) -> dict[str, int | float]:
    """The binary header, with the words of revision 2 zeroed in older files, which hold junk."""
    record = data[:FILE_HEADER_BYTES].view(header_type(FILE_WORDS, order, FILE_HEADER_BYTES))[0]
    words = {name: record[name].item() for name in FILE_WORDS}
    major, minor = words["major_revision"], words["minor_revision"]
    if major != 2 and (major, minor) != (0, 2):  # some writers swap the two bytes
        words |= dict.fromkeys(("extended_samples", "extended_dt", "traces", "first_trace"), 0)
        words |= dict.fromkeys(("extensions", "extensions_rev_2_0", "trailers"), 0)
    return words


def _has_text_header(data: Bytes) -> bool:
    if len(data) < FILE_HEADER_BYTES or 0 not in data[TEXT_BYTES:FILE_HEADER_BYTES]:
        return False
    return len(re.findall("[ -~]", decode_text(data[:TEXT_BYTES]))) > 0.9 * TEXT_BYTES


def segy_order(data: Bytes, sample_format: int | None) -> str | None:
    """The byte order in which the binary header makes sense; None if there is none."""
    if len(data) < FILE_HEADER_BYTES:
        return None
    for order in "><":
        if binary_header(data, order)["sample_format"] in (*SAMPLE_FORMATS, FIXED_POINT):
            return order
    if sample_format is None:
        return None
    width = SAMPLE_FORMATS[sample_format].width
    for order in "><":
        record = TRACE_HEADER_BYTES + width * binary_header(data, order)["samples"]
        if (len(data) - FILE_HEADER_BYTES) % record == 0:
            return order
    return ">" if _has_text_header(data) else None


def _segy_layout(data: Bytes, order: str, name: str, sample_format: int | None) -> Layout:
    binary = binary_header(data, order)
    code = sample_format or int(binary["sample_format"])
    if code == FIXED_POINT:
        raise InputError(
            f"{name} has the obsolete sample format 4 (fixed point with gain); convert it to "
            "floats or, if the code is wrong, give --sample-format"
        )
    if binary["byte_order"] in _PAIRS_SWAPPED:
        raise InputError(f"{name} has its bytes swapped in pairs; save it big- or little-endian")

    end = len(data) - TEXT_BYTES * max(int(binary["trailers"]), 0)
    extensions = dict.fromkeys(int(binary[word]) for word in ("extensions", "extensions_rev_2_0"))
    stated = int(binary["extended_samples"] or binary["samples"])
    firsts = list(dict.fromkeys(_first_trace_bytes(data, binary)))
    none = np.zeros(0, int)
    for fit, first, extra in product((_fit, _fit_padded), firsts, extensions):
        trial = Layout(order, code, TRACE_HEADER_BYTES * (1 + extra), none, none, binary)
        if layout := fit(data.until(end), trial, first, stated):
            if binary["traces"] > len(layout.starts):
                raise InputError(
                    f"{name} claims {binary['traces']:,} traces but holds {len(layout.starts):,}; "
                    "it is truncated, so copy it again"
                )
            return layout

    first = firsts[0]
    if first + TRACE_HEADER_BYTES > end:
        raise InputError(
            f"{name} ends before its first trace, which should start at byte {first + 1:,}; "
            "it is truncated, so copy it again"
        )
    count = stated or _count_at(data, order, first)
    if not count:
        raise InputError(f"{name} states no number of samples per trace; export it again")
    header = TRACE_HEADER_BYTES * (1 + next(iter(extensions)))
    raise _misfit(name, end - first, count, header + count * SAMPLE_FORMATS[code].width, code)


def _first_trace_bytes(data: Bytes, binary: dict[str, int | float]) -> Iterator[int]:
    """Where the traces may start, the likeliest first."""
    if binary["first_trace"] >= FILE_HEADER_BYTES:
        yield int(binary["first_trace"])
    if binary["extended_texts"] > 0:
        yield FILE_HEADER_BYTES + TEXT_BYTES * int(binary["extended_texts"])
    if binary["extended_texts"] == -1:
        for start in range(FILE_HEADER_BYTES, len(data), TEXT_BYTES)[:_MOST_TEXTS]:
            head = data[start : start + 80].tobytes()
            texts = (head.decode(code).replace(" ", "").lower() for code in ("latin-1", "cp037"))
            if any("((seg:endtext))" in text for text in texts):
                yield start + TEXT_BYTES
                break
    yield FILE_HEADER_BYTES


def _count_at(data: Bytes, order: str, start: int) -> int:
    at = start + SAMPLE_COUNT.byte - 1
    return int.from_bytes(data[at : at + 2].tobytes(), "big" if order == ">" else "little")


def _fit(data: Bytes, trial: Layout, first: int, stated: int) -> Layout | None:
    """`trial` with the traces that fill `data` from `first` on, if any reading of it does."""
    if first + trial.header_bytes > len(data):
        return None
    width = SAMPLE_FORMATS[trial.code].width
    own = _count_at(data, trial.order, first)

    def evenly(count: int) -> tuple[Layout, np.ndarray] | None:
        record = trial.header_bytes + count * width
        if not count or (len(data) - first) % record:
            return None
        starts = np.arange(first, len(data), record)
        words = data.blocks(starts + SAMPLE_COUNT.byte - 1, 2).view(trial.order + "u2")[:, 0]
        return replace(trial, starts=starts, counts=np.full(len(starts), count)), words

    fits = [fit for fit in map(evenly, dict.fromkeys((stated, own))) if fit]
    for layout, words in fits:
        if (words == layout.counts % 65536).all():
            return layout

    ragged, end = _walk(data, trial, first, len(data))
    if end == len(data):
        return ragged

    for layout, words in fits if stated else ():  # trace headers with a stale count or none
        if ((words == own) | (words == layout.counts % 65536)).mean() >= 0.8:
            return layout
        if not own:
            return replace(layout, confirmed=False)
    return None


def _walk(data: Bytes, trial: Layout, first: int, stop: int) -> tuple[Layout, int]:
    """The traces that start before `stop`, if each states its own length, and where they end."""
    starts, counts, at = [], [], first
    last = min(stop - 1, len(data) - trial.header_bytes)
    while at <= last and (count := _count_at(data, trial.order, at)):
        starts.append(at)
        counts.append(count)
        at += trial.header_bytes + count * SAMPLE_FORMATS[trial.code].width
    return replace(trial, starts=np.array(starts), counts=np.array(counts)), at


def _fit_padded(data: Bytes, trial: Layout, first: int, stated: int) -> Layout | None:
    """As `_fit`, for two or more traces that are followed by one byte repeated, as tapes leave."""
    fill, content = data[len(data) - 1 :].tobytes(), len(data)
    if not fill or fill not in _FILLS:
        return None
    while content and not (other := data[max(content - 65536, 0) : content] != fill[0]).any():
        content -= len(other)
    content -= int(other[::-1].argmax()) if content else 0
    record = trial.header_bytes + stated * SAMPLE_FORMATS[trial.code].width
    ends = [content + (first - content) % record] if stated else []
    for end in dict.fromkeys([*ends, _walk(data, trial, first, content)[1]]):
        layout = _fit(data.until(end), trial, first, stated) if content <= end < len(data) else None
        if layout and layout.confirmed and len(layout.starts) > 1:
            return replace(layout, padding=len(data) - end)
    return None


def _su_layout(
    data: Bytes, fit: Callable[[Bytes, Layout, int, int], Layout | None]
) -> Layout | None:
    none = np.zeros(0, int)
    trials = (Layout(order, IEEE, TRACE_HEADER_BYTES, none, none, {}) for order in "<>")
    layouts = [layout for trial in trials if (layout := fit(data, trial, 0, 0))]
    layouts = [layout for layout in layouts if _su_like(data, layout.order)]

    def magnitude(layout: Layout) -> float:
        """Swapped bytes make header words larger and scatter the samples' exponents."""
        kind = header_type(TRACE_WORDS, layout.order, TRACE_HEADER_BYTES)
        headers = data.blocks(layout.starts[:100], TRACE_HEADER_BYTES).view(kind)
        size = sum(
            np.log2(1 + np.abs(headers[name].astype(float))).mean() for name in kind.names or ()
        )
        first = data[TRACE_HEADER_BYTES : TRACE_HEADER_BYTES + 4 * layout.counts[0]]
        return size + (first.view(layout.order + "u4") >> 23 & 0xFF).std()

    return min(layouts, key=magnitude, default=None)


def _su_like(data: Bytes, order: str) -> bool:
    """Whether the file starts as a trace header does: with a sample count among many zeros."""
    head = data[:TRACE_HEADER_BYTES]
    if len(head) < TRACE_HEADER_BYTES:
        return False
    return _count_at(data, order, 0) > 0 and int(np.count_nonzero(head)) < 200


def _misfit(name: str, size: int, count: int, record: int, code: int) -> InputError:
    claim = f"traces of {count:,} {SAMPLE_FORMATS[code].name} samples"
    if record > size:
        return InputError(
            f"{name} claims {claim}, {record:,} bytes each, but has only {size:,} bytes of "
            "traces; it is truncated or its header is damaged, so copy it again"
        )
    if size % record:
        return InputError(
            f"{name} is truncated or its header is wrong: after {size // record:,} {claim}, "
            f"{size % record:,} bytes are left of the {record:,} that a trace takes; copy it "
            "again or, if the samples have another format, give --sample-format"
        )
    return InputError(
        f"{name} claims {claim}, but its trace headers are not where that puts them; export it "
        "again or, if the samples have another format, give --sample-format"
    )


def _diagnose(data: Bytes, name: str) -> InputError:
    """Why a file with no valid binary header is not SU either."""
    if _has_text_header(data):
        code = binary_header(data, ">")["sample_format"]
        return InputError(
            f"{name} looks like SEG-Y, but its sample format code is {code}, which is unknown; "
            "give the right one with --sample-format"
        )
    for order in "<>":
        count = _count_at(data, order, 0)
        record = TRACE_HEADER_BYTES + 4 * count
        if _su_like(data, order) and _count_at(data, order, record) == count:
            return InputError(
                f"{name} is SU with {count:,} samples in a trace, but is truncated or damaged: "
                f"{len(data):,} bytes hold {len(data) / record:,.2f} traces; copy it again"
            )
    return NotSeismicError(
        f"{name} ({len(data):,} bytes) is not SEG-Y, SU, SEG-2 or .npz, or is cut short; check "
        "the path or copy it again"
    )
