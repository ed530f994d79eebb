"""Reading one SEG-Y or SU file."""

import numpy as np

from jaxvel.io.layout import Bytes, Layout, blocks, decode_text, find_layout
from jaxvel.io.options import ReadOptions, trace_words
from jaxvel.io.samples import SAMPLE_FORMATS, decode, doubt_float_format
from jaxvel.io.traces import FileFormat, Traces, require_room
from jaxvel.io.words import EXTENSION_WORDS, TEXT_BYTES, TRACE_HEADER_BYTES, Word, header_type

_CHUNK_SAMPLES = 4_000_000
_EXTENSION_NAMES = "SEG00001".encode("ascii"), "SEG00001".encode("cp037")


def read_segy(data: Bytes, name: str, options: ReadOptions) -> Traces:
    """The traces in the bytes of a SEG-Y or SU file."""
    layout = find_layout(data, name, options.sample_format)
    count, longest = len(layout.starts), int(layout.counts.max())
    require_room(name, count, longest)

    sample_format = SAMPLE_FORMATS[layout.code]
    samples = np.zeros((count, longest), sample_format.kind)
    doubt = None
    for length in np.unique(layout.counts):
        rows = np.flatnonzero(layout.counts == length)
        for chunk in np.array_split(rows, min(len(rows), 1 + len(rows) * length // _CHUNK_SAMPLES)):
            starts = layout.starts[chunk] + layout.header_bytes
            raw = blocks(data, starts, length * sample_format.width)
            samples[chunk, :length] = decode(raw, layout.code, layout.order)
            if layout.binary and options.sample_format is None and chunk[0] == 0:
                doubt = doubt_float_format(raw[:: len(raw) // 50 + 1], layout.code, layout.order)

    if not layout.confirmed:
        doubt = "its trace headers hold stray values; trust none of their words"
    binary = layout.binary
    return Traces(
        name=name,
        samples=samples,
        headers=_headers(data, layout, options),
        format=FileFormat(
            kind="SEG-Y" if binary else "SU",
            sample_format=sample_format.name,
            byte_order="big" if layout.order == ">" else "little",
            units={1: "m", 2: "ft"}.get(int(binary.get("units", 0))),
            text_header=_text_lines(data[:TEXT_BYTES]) if binary else "",
        ),
        warnings=(f"{name}: {doubt}",) if doubt else (),
    )


def _headers(data: Bytes, layout: Layout, options: ReadOptions) -> dict[str, np.ndarray]:
    def read(words: dict[str, Word], raw: np.ndarray) -> dict[str, np.ndarray]:
        records = raw.view(header_type(words, layout.order, TRACE_HEADER_BYTES))[:, 0]
        with np.errstate(invalid="ignore"):  # a signalling NaN
            return {
                name: records[name].astype(float) if word.byte else np.zeros(len(raw))
                for name, word in words.items()
            }

    headers = read(trace_words(options), blocks(data, layout.starts, TRACE_HEADER_BYTES))
    if layout.header_bytes > TRACE_HEADER_BYTES:
        raw = blocks(data, layout.starts + TRACE_HEADER_BYTES, TRACE_HEADER_BYTES)
        if raw[0, -8:].tobytes() in _EXTENSION_NAMES:
            words = {k: w for k, w in EXTENSION_WORDS.items() if k not in options.header_bytes}
            for name, values in read(words, raw).items():
                headers[f"exact_{name}"] = values / 1e6 if name == "dt" else values
    if binary := layout.binary:
        headers["file_dt"] = np.full(
            len(layout.starts), binary["extended_dt"] or binary["dt"], float
        )
        headers["file_units"] = np.full(len(layout.starts), binary["units"], float)
    return headers


def _text_lines(block: Bytes) -> str:
    text = "".join(letter if letter.isprintable() else " " for letter in decode_text(block))
    return "\n".join(text[k : k + 80].rstrip() for k in range(0, len(text), 80)).rstrip()
