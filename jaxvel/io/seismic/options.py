"""What a user can say about a file when its headers are wrong or silent."""

import re
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

from jaxvel.io.seismic.segy.samples import SAMPLE_FORMATS
from jaxvel.io.seismic.segy.words import TRACE_HEADER_BYTES, TRACE_WORDS, Word
from jaxvel.io.text import suggestion

METRES_PER_UNIT = {"m": 1.0, "ft": 0.3048, "cm": 0.01, "mm": 0.001, "in": 0.0254}
_WORD_TYPES = {"int16": "i2", "uint16": "u2", "int32": "i4", "float32": "f4", "float64": "f8"}


class ReadOptions(BaseModel):
    """Overrides for reading seismic files. With none, the headers are used and cross-checked.

    Error messages call each field by its flag: `coordinate_scalar` is `--coordinate-scalar`, and
    `header_bytes` is `--header-byte NAME=BYTE`.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    coordinate_scalar: float | None = Field(
        default=None,
        ge=-1e9,
        le=1e9,
        description="Replaces every trace's coordinate scalar: a positive value multiplies the "
        "coordinates and a negative one divides them.",
    )
    elevation_scalar: float | None = Field(
        default=None,
        ge=-1e9,
        le=1e9,
        description="Replaces every trace's scalar for elevations and depths, in the same way.",
    )
    dt: float | None = Field(
        default=None, gt=0, lt=1, description="Replaces the sample interval, in seconds."
    )
    t0: float | None = Field(
        default=None, description="Replaces the time of every trace's first sample, in seconds."
    )
    units: Literal["m", "ft", "cm", "mm", "in"] | None = Field(
        default=None,
        description="Unit of the lengths in the file and in the geometry table. By default the "
        "one that the file states, or else metres.",
    )
    header_bytes: dict[str, int | str] = Field(
        default_factory=dict,
        description="Trace header words that are not in their standard place, as NAME = BYTE, "
        'counted from 1, or NAME = "BYTE:TYPE". Byte 0 ignores a word. '
        f"Names: {', '.join(TRACE_WORDS)}. Types: {', '.join(_WORD_TYPES)}.",
    )
    sample_format: int | None = Field(
        default=None,
        description="Replaces the SEG-Y sample format code, such as 1 for IBM and 5 for IEEE "
        "floats.",
    )
    geometry: Path | None = Field(
        default=None,
        description="Positions that replace the headers': a CSV table with source_x and receiver_x "
        "(and optionally y, elevation, depth and polarity columns), or one file of an SPS set.",
    )
    dimensions: Literal[2, 3] | None = Field(
        default=None,
        description="2 treats the stations as a line however crooked, and 3 as an areal survey. "
        "By default their layout decides.",
    )
    component: Literal["vertical", "inline", "crossline"] | None = Field(
        default=None,
        description="Which geophones of multi-component records to read. By default hydrophones, "
        "or else the vertical ones.",
    )
    force: Literal["vertical", "inline"] | None = Field(
        default=None,
        description="Which sources to read, if they push in several directions; by default the "
        "vertical ones.",
    )
    line: int | None = Field(
        default=None,
        ge=1,
        description="Which of several 2-D lines to read, by the number that `jaxvel info` lists.",
    )
    record_length: float | None = Field(
        default=None,
        gt=0,
        description="Seconds to keep of each trace; shorter records are masked. By default the "
        "length that nearly all records reach.",
    )
    height_units: Literal["m", "ft", "cm", "mm", "in"] | None = Field(
        default=None,
        description="Unit of the elevations and depths, if it is not that of the coordinates.",
    )

    @field_validator("header_bytes")
    @classmethod
    def _check_words(cls, places: dict[str, int | str]) -> dict[str, int | str]:
        for name, place in places.items():
            _moved_word(name, place)
        return places

    @field_validator("sample_format")
    @classmethod
    def _check_format(cls, code: int | None) -> int | None:
        if code is not None and code not in SAMPLE_FORMATS:
            known = ", ".join(map(str, SAMPLE_FORMATS))
            raise ValueError(f"{code} is no SEG-Y sample format; give one of {known}")
        return code


def trace_words(options: ReadOptions) -> dict[str, Word]:
    """The trace header words, with the user's moves."""
    moved = {name: _moved_word(name, place) for name, place in options.header_bytes.items()}
    return TRACE_WORDS | moved


def _moved_word(name: str, place: int | str) -> Word:
    if name not in TRACE_WORDS:
        cure = suggestion(name, TRACE_WORDS) or f"use one of {', '.join(TRACE_WORDS)}"
        raise ValueError(f"{name!r} is no header word; {cure}")
    match = re.fullmatch(rf"(\d+)(?::({'|'.join(_WORD_TYPES)}))?", str(place).strip())
    if not match:
        raise ValueError(
            f"{name}={place} is no header position; give BYTE or BYTE:TYPE, with a type from "
            f"{', '.join(_WORD_TYPES)}"
        )
    word = Word(int(match[1]), _WORD_TYPES[match[2]] if match[2] else TRACE_WORDS[name].kind)
    last = TRACE_HEADER_BYTES + 1 - int(word.kind[1])
    if word.byte > last:
        raise ValueError(f"{name}={place} runs past the trace header; give a byte from 1 to {last}")
    return word
