"""Reading one SEG-Y or SU file."""

import numpy as np

from jaxvel.io.seismic.access import Bytes, LazySamples, Source, in_blocks
from jaxvel.io.seismic.options import ReadOptions, trace_words
from jaxvel.io.seismic.segy.layout import Layout, decode_text, find_layout
from jaxvel.io.seismic.segy.samples import SAMPLE_FORMATS, decode, doubt_float_format
from jaxvel.io.seismic.segy.words import (
    EXTENSION_WORDS,
    SU_REVISION,
    TEXT_BYTES,
    TRACE_HEADER_BYTES,
    Word,
    header_type,
)
from jaxvel.io.seismic.traces import FileFormat, Traces, require_room

_EXAMINED_TRACES = 50
_EXTENSION_NAMES = "SEG00001".encode("ascii"), "SEG00001".encode("cp037")


def open_segy(source: Source, options: ReadOptions, *, screen: bool) -> Traces:
    """The traces of a SEG-Y or SU file. `screen` checks the float format on a few of them."""
    name, doubt = source.name, None
    with source.open() as data:
        layout = find_layout(data, name, options.sample_format)
        shape = len(layout.starts), int(layout.counts.max())
        require_room(name, *shape, stored=True)
        headers, text = _headers(data, layout, options), data[:TEXT_BYTES]
        if not layout.confirmed:
            doubt = "its trace headers hold stray values; trust none of their words"
        elif screen and layout.binary and options.sample_format is None:
            rows = np.flatnonzero(layout.counts == layout.counts[0])
            raw = _raw(data, layout, rows[:: len(rows) // _EXAMINED_TRACES + 1])
            doubt = doubt_float_format(raw, layout.code, layout.order)
    padding = (
        layout.padding and f"{layout.padding:,} bytes of padding after the last trace are ignored"
    )
    sample_format, binary = SAMPLE_FORMATS[layout.code], layout.binary

    def read(rows: np.ndarray) -> np.ndarray:
        counts = layout.counts[rows]
        samples = np.zeros((len(rows), counts.max()), sample_format.kind)
        with source.open() as data:
            for length in np.unique(counts):
                raw = _raw(data, layout, rows[counts == length])
                samples[counts == length, :length] = decode(raw, layout.code, layout.order)
        return samples

    return Traces(
        name=name,
        samples=LazySamples(shape, np.dtype(sample_format.kind), read),
        headers=headers,
        format=FileFormat(
            kind="SEG-Y" if binary else "SU",
            sample_format=sample_format.name,
            byte_order="big" if layout.order == ">" else "little",
            units={1: "m", 2: "ft"}.get(int(binary.get("units", 0))),
            text_header=_text_lines(text) if binary else "",
        ),
        warnings=tuple(f"{name}: {line}" for line in (doubt, padding) if line),
    )


def _raw(data: Bytes, layout: Layout, rows: np.ndarray) -> np.ndarray:
    """The stored samples of traces of one length."""
    size = int(layout.counts[rows[0]]) * SAMPLE_FORMATS[layout.code].width
    return data.blocks(layout.starts[rows] + layout.header_bytes, size)


def _headers(data: Bytes, layout: Layout, options: ReadOptions) -> dict[str, np.ndarray]:
    def read(words: dict[str, Word], starts: np.ndarray) -> dict[str, np.ndarray]:
        kind = header_type(words, layout.order, TRACE_HEADER_BYTES)
        values = {name: np.zeros(len(starts)) for name in words}
        for block in in_blocks(len(starts), TRACE_HEADER_BYTES):
            records = data.blocks(starts[block], TRACE_HEADER_BYTES).view(kind)[:, 0]
            with np.errstate(invalid="ignore"):  # a signalling NaN
                for name in kind.names or ():
                    values[name][block] = records[name]
        return values

    headers = read(trace_words(options), layout.starts)
    if layout.header_bytes > TRACE_HEADER_BYTES:
        starts = layout.starts + TRACE_HEADER_BYTES
        if data.blocks(starts[:1], TRACE_HEADER_BYTES)[0, -8:].tobytes() in _EXTENSION_NAMES:
            words = {k: w for k, w in EXTENSION_WORDS.items() if k not in options.header_bytes}
            for name, values in read(words, starts).items():
                headers[f"exact_{name}"] = values / 1e6 if name == "dt" else values
    if binary := layout.binary:
        headers["file_dt"] = np.full(
            len(layout.starts), binary["extended_dt"] or binary["dt"], float
        )
        headers["file_units"] = np.full(len(layout.starts), binary["units"], float)
    revision = max(binary["major_revision"], binary["minor_revision"]) if binary else SU_REVISION
    headers["samples"] = layout.counts.astype(float)
    headers["file_revision"] = np.full(len(layout.starts), revision, float)
    return headers


def _text_lines(block: np.ndarray) -> str:
    text = "".join(letter if letter.isprintable() else " " for letter in decode_text(block))
    return "\n".join(text[k : k + 80].rstrip() for k in range(0, len(text), 80)).rstrip()
