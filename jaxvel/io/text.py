"""Text files as editors and spreadsheets save them."""

import codecs
import difflib
import warnings
from collections.abc import Iterable
from pathlib import Path

from jaxvel.errors import InputError

MAX_TEXT_BYTES = 256_000_000
_SNIFFED_BYTES = 4096
_PLAIN = 0.8  # share of ASCII in a table with a title in another script; floats have about half
_ARCHIVES = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MARKS = (  # UTF-32 first, because its little-endian mark starts like that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_text(path: str | Path) -> str:
    """The text of a file in UTF-8, UTF-16 or UTF-32, with no byte-order mark and "\\n" line ends.

    Any other text is read as Windows-1252, with a warning that quotes the first doubtful line.
    """
    name = shown(path)
    try:
        with open(path, "rb") as file:
            raw = file.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise unreadable(path, error) from None
    if len(raw) > MAX_TEXT_BYTES:
        raise InputError(
            f"{name} is over the limit of {MAX_TEXT_BYTES / 1e6:.0f} MB for text; check the path"
        )
    if raw.startswith(_ARCHIVES):
        raise InputError(f"{name} is a workbook or an archive, not text; save it as CSV or text")

    encoding, guessed = _marked_encoding(raw), False
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"{name} is not valid {encoding.upper()} at byte {error.start}; save it as UTF-8"
            ) from None
        text, guessed = raw.decode("cp1252", errors="replace"), True
    if "\0" in text:
        raise InputError(f"{name} holds binary data, not text; check the path, or save it as UTF-8")
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if guessed:
        number, line = next((n, s) for n, s in enumerate(text.split("\n"), 1) if not s.isascii())
        warnings.warn(
            f"{name} is not UTF-8, so line {number} was read as Windows-1252: {line[:60]!r}; "
            "if that is wrong, save the file as UTF-8",
            stacklevel=2,
        )
    return text


def text_start(path: str | Path) -> str | None:
    """The first lines of a file, roughly decoded; None if it holds binary data."""
    try:
        with open(path, "rb") as file:
            raw = file.read(_SNIFFED_BYTES)
    except OSError as error:
        raise unreadable(path, error) from None
    if raw.startswith(_ARCHIVES):
        return ""  # `read_text` names it
    text = raw.decode(_marked_encoding(raw) or "utf-8", errors="replace").lstrip("\ufeff")
    plain = sum(" " <= letter <= "~" or letter in "\t\r\n" for letter in text)
    return text if "\0" not in text and plain >= _PLAIN * len(text) else None


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[0:400:2], raw[1:400:2]
    for zeros, letters, encoding in (odd, even, "utf-16-le"), (even, odd, "utf-16-be"):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) < len(letters) / 10:
            return encoding
    return None


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The question "did you mean ...?" with the choice nearest to `word`; empty if none is near."""
    close = difflib.get_close_matches(word.lower(), list(choices), n=1)
    return f"did you mean {close[0]!r}?" if close else ""


def shown(text: object) -> str:
    """A path or other text of the user's, fit for a one-line message."""
    return "".join(letter if letter.isprintable() else "?" for letter in str(text))


def unreadable(path: str | Path, error: OSError) -> InputError:
    """The error for a file that the system would not open."""
    return InputError(f"cannot read {shown(path)}: {error.strerror or error}; check the path")
