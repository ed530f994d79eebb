"""CSV tables as people and spreadsheets save them."""

import csv
import difflib
import io
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxvel.errors import InputError
from jaxvel.io.atomic import atomic_write
from jaxvel.io.text import read_text, shown, suggestion
from jaxvel.io.units import Quantity, is_unit, si_factor

_DELIMITERS = ",;\t| "
_HEADER_WITHIN = 30  # rows that are not blank
_MOST_WORDS = 4  # in a header before its unit
_SI_UNITS = {"m", "s", "m/s", "1/s", "-", ""}
_NULL, _HUGE = -999.25, 1e30  # what well logs and interpretation programs write for "unknown"
_UNIT = re.compile(r"(.+?)\s*[(\[](.*)[)\]]")
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,\s'’])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # 1.234 may be 1234
_FORMULA = re.compile(r"'*(?:\s*[=+\-@#]|[\t\r])")


@dataclass(frozen=True)
class Table:
    """The wanted columns of a table; `table[name]` gives one and `name in table` asks for one.

    Attributes:
        columns: Arrays of float64, or of str for text columns. In an optional column an empty
            cell is NaN or "".
        lines: Each row's line in the file, counted from 1, for messages.
        stated: The columns whose unit the file states.
        others: The headers of the columns that were passed over.
    """

    columns: Mapping[str, np.ndarray]
    lines: Int[np.ndarray, " row"]
    stated: frozenset[str] = field(default_factory=frozenset)
    others: tuple[str, ...] = ()

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns[name]

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def __len__(self) -> int:
        return len(self.lines)


def read_table(
    path: str | Path,
    *,
    required: Sequence[str],
    optional: Sequence[str] = (),
    text: Collection[str] = (),
    aliases: Mapping[str, str] | None = None,
    quantities: Mapping[str, Quantity] | None = None,
    sparse: Collection[str] = (),
) -> Table:
    """Read named columns from a table with any common delimiter, decimal mark and encoding.

    Rows above the header, blank rows, rows that start with "#" and other columns are passed over.
    Headers match whatever their case and spacing. A unit may follow, as in "Time (ms)" or
    "depth_ft", or stand in a row below. Where a cell may be empty, -999.25 and 1e30 count as empty.

    Args:
        path: The file.
        required: Columns that must be present and filled, in lower case with underscores.
        optional: Columns that may be absent or have empty cells.
        text: Those of the columns that hold text and not numbers.
        aliases: Other accepted headers, each with the column that it stands for.
        quantities: What columns measure. They are converted to SI; the others must be in SI.
        sparse: Required columns in which an empty cell leaves its row out.
    """
    name, content = shown(path), read_text(path)
    known = {_key(k): k for k in (*required, *optional)}
    known |= {_key(alias): column for alias, column in (aliases or {}).items()}
    delimiter, header_line, header = _find_header(content, known, name)
    place = _locate_columns(header, known, required, f"{name} line {header_line}")

    rows = []
    try:
        for line, row in _rows(content, delimiter):
            if line > header_line and row != header and not _is_comment(row):
                rows.append((line, _fit_row(row, header, delimiter, f"{name} line {line}")))
    except csv.Error as error:
        raise InputError(f"{name} is not a table ({error}); check its quotation marks") from None
    numeric = {column: index for column, index in place.items() if column not in text}
    units = {column: _split_header(header[index], known)[1] for column, index in numeric.items()}
    if rows and _is_row_of_units(rows[0][1], numeric.values()):
        below = rows.pop(0)[1]
        units = {column: units[column] or below[index] for column, index in numeric.items()}
    factors = {k: _factor(k, unit, (quantities or {}).get(k), name) for k, unit in units.items()}

    cells = ((line, row[index]) for line, row in rows for index in numeric.values())
    mark, columns = _decimal_mark(cells, delimiter, name), {}
    for column, index in place.items():
        values: list[float | str] = []
        filled = column in required and column not in sparse
        for line, row in rows:
            cell = row[index]
            value = _unguard(cell) if column in text else _number(cell, mark)
            if value is None or (filled and (value == "" or value != value)):
                found = f"is {cell[:40]!r}" if cell else "is empty"
                wanted = "some text" if column in text else "a plain number"
                raise InputError(f"{name} line {line}: {column} {found}; give {wanted}")
            if isinstance(value, float):
                null = not filled and (value == _NULL or abs(value) >= _HUGE)
                value = math.nan if null else value * (factors[column] or 1)
            values.append(value)
        columns[column] = np.array(values)
    kept = np.ones(len(rows), bool)
    for column in sparse:
        kept &= ~np.isnan(columns[column])
    if not kept.any():
        raise InputError(f"{name} has no rows below its header on line {header_line}; add some")
    return Table(
        {column: values[kept] for column, values in columns.items()},
        np.array([line for line, _ in rows])[kept],
        frozenset(column for column, factor in factors.items() if factor),
        tuple(cell for index, cell in enumerate(header) if cell and index not in place.values()),
    )


def write_table(path: str | Path, columns: Mapping[str, Iterable[Any]]) -> None:
    """Write equally long columns of numbers or text as UTF-8 CSV, atomically.

    Text is quoted, and gets a leading apostrophe if a spreadsheet would run it as a formula or
    it starts with "#"; `read_table` takes that off again. NaN and None give an empty cell.
    """
    cells = [[_cell(value) for value in column] for column in columns.values()]
    header = [name if name.isidentifier() else _cell(name) for name in columns]
    lines = [",".join(row) + "\n" for row in (header, *zip(*cells, strict=True))]
    with atomic_write(path) as temporary:
        temporary.write_bytes("".join(lines).encode(errors="replace"))


def _cell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, str) or (number := np.asarray(value)).dtype.kind not in "biuf":
        words = str(value)
        guard = "'" if _FORMULA.match(words) else ""
        return '"' + guard + words.replace('"', '""') + '"'
    return "" if np.isnan(number) else str(number[()])


def _unguard(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _is_comment(row: list[str]) -> bool:
    return row[0].startswith("#") and not re.match(r"#(\d|N/A|[A-Z/0]+[!?])", row[0])


def _key(header: str) -> str:
    with_unit = _UNIT.fullmatch(header)
    return re.sub(r"[\W_]", "", (with_unit[1] if with_unit else header).lower())


def _split_header(header: str, known: Mapping[str, str]) -> tuple[str | None, str]:
    """The column that a header names, if it is known, and the unit that follows the name."""
    if (column := known.get(_key(header))) is not None:
        with_unit = _UNIT.fullmatch(header)
        return column, with_unit[2] if with_unit else ""
    for gap in islice(re.finditer(r"[\s_/.]+", header), _MOST_WORDS):
        column, unit = known.get(_key(header[: gap.start()])), header[gap.end() :]
        if column is not None and is_unit(unit):
            return column, unit
    return None, ""


def _is_row_of_units(row: list[str], numeric: Iterable[int]) -> bool:
    cells = [row[index] for index in numeric]
    dashes = set(row) <= {"", "-"}  # which say that no column has a unit
    return dashes or (any(map(is_unit, cells)) and not any(map(_NUMBER.fullmatch, cells)))


def _factor(column: str, unit: str, quantity: Quantity | None, name: str) -> float | None:
    """What turns a column into SI; None if it states no unit, or needs none."""
    word = unit.strip("()[] ").lower()
    if word in ("", "-") or (quantity is None and word in _SI_UNITS):
        return None
    if quantity is None or (factor := si_factor(word, quantity)) is None:
        wanted = f"a unit of {quantity}" if quantity else "SI units"
        raise InputError(
            f"{name}: column {column!r} is in {unit[:20]!r}, not in {wanted}; convert it to metres "
            "and seconds"
        )
    return factor


def _rows(content: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank, each with its line number."""
    lines: Iterable[str] = io.StringIO(content)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip().removeprefix("# ") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip().strip("\ufeff\u200b") for cell in row]
        if any(cells):
            yield reader.line_num, cells


def _find_header(content: str, known: Mapping[str, str], name: str) -> tuple[str, int, list[str]]:
    """The delimiter, line and cells of the early row that names the most columns."""
    best, most = None, -1.0
    for delimiter in _DELIMITERS:
        try:
            rows = list(islice(_rows(content, delimiter), _HEADER_WITHIN))
        except csv.Error:
            continue
        for (line, row), (_, below) in zip(rows, rows[1:] + rows[-1:], strict=True):
            named = len({_split_header(cell, known)[0] for cell in row} - {None})
            if delimiter == " " and len(row) != len(below):
                continue  # a title that happens to mention columns
            score = named + 0.5 * (len(row) == len(below) > 1)
            if score > most:
                best, most = (delimiter, line, row), score
    if best is None:
        columns = ", ".join(dict.fromkeys(known.values()))
        raise InputError(f"{name} holds no table; give a header row ({columns}) and rows below it")
    return best


def _locate_columns(
    header: list[str], known: Mapping[str, str], required: Sequence[str], where: str
) -> dict[str, int]:
    place: dict[str, int] = {}
    for index, cell in enumerate(header):
        if (column := _split_header(cell, known)[0]) is None:
            continue
        if column in place:
            raise InputError(f"{where}: two columns give {column}; remove or rename one")
        place[column] = index

    absent = {_key(column): column for column in known.values() if column not in place}
    others = [cell for cell in header if cell and _split_header(cell, known)[0] is None]
    for cell in others:
        close = difflib.get_close_matches(_key(cell), absent, n=1, cutoff=0.8)
        if close and not _key(cell).endswith(("id", "no")):
            raise InputError(
                f"{where}: column {cell!r} is unknown; did you mean {absent[close[0]]!r}? "
                "Correct or remove it"
            )
    for column in required:
        if column not in place:
            hints = (f"for {c!r}, {hint}" for c in others if (hint := suggestion(c, [column])))
            cure = next(hints, f"give a header row that names {', '.join(required)}")
            found = shown(", ".join(header))[:80]
            raise InputError(f"{where}: there is no column {column!r} among: {found}; {cure}")
    return place


def _fit_row(row: list[str], header: list[str], delimiter: str, where: str) -> list[str]:
    width = max(index for index, cell in enumerate(header) if cell) + 1
    if any(row[width:]) or (delimiter == " " and len(row) < width):
        raise InputError(
            f"{where} has {len(row)} cells but the header has {width}; give one cell for each "
            "column, and separate cells with semicolons if numbers have decimal commas"
        )
    if any(cell.count("\n") and cell.count(delimiter) >= width - 1 > 0 for cell in row):
        raise InputError(f"{where}: a quoted cell runs over other rows; close its quotation mark")
    return row + [""] * (width - len(row))


def _decimal_mark(cells: Iterable[tuple[int, str]], delimiter: str, name: str) -> str:
    """The table's one decimal mark. A number such as 1.234 must not contradict it."""
    sure: dict[str, tuple[int, str]] = {}
    unsure: dict[str, tuple[int, str]] = {}
    for line, cell in cells:
        if match := _EITHER_WAY.fullmatch(cell):
            unsure.setdefault(match[1], (line, cell))
        elif match := _GROUPED.fullmatch(cell):
            if match[2]:
                sure.setdefault(match[2], (line, cell))
        elif ("," in cell or "." in cell) and _NUMBER.fullmatch(cell.replace(",", ".")):
            sure.setdefault("," if "," in cell else ".", (line, cell))
    if len(sure) == 2:
        (first, one), (second, other) = sure.values()
        raise InputError(
            f"{name} line {second}: {other!r} has another decimal mark than {one!r} on line "
            f"{first}; use one mark throughout"
        )
    mark = next(iter(sure), "," if delimiter == ";" else ".")
    for other, (line, cell) in unsure.items():
        if other != mark:
            raise InputError(
                f"{name} line {line}: {cell!r} may be {cell.replace(other, '')} or a decimal; "
                f"write numbers with no thousands separator and {mark!r} as the decimal mark"
            )
    return mark


def _number(cell: str, mark: str) -> float | None:
    """The cell's value, NaN if it is empty, or None if it is no finite number."""
    if cell.lower() in _MISSING:
        return math.nan
    cell = cell.replace("−", "-")
    if (grouped := _GROUPED.fullmatch(cell)) and grouped[1] != mark:
        cell = cell.replace(grouped[1], "")
    cell = cell.replace(mark, ".")
    return float(cell) if _NUMBER.fullmatch(cell) and math.isfinite(float(cell)) else None
