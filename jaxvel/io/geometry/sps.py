"""SEG SPS files, revisions 0 and 2.1: source points (S), receiver points (R) and relations (X)."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxvel.errors import InputError
from jaxvel.io.text import read_text, shown, unreadable
from jaxvel.io.units import si_factor

_KINDS = {"S": "source", "R": "receiver", "X": "relation"}
_SNIFFED_BYTES, _MOST_NEIGHBOURS = 200_000, 10_000
_SMALLEST_UNIT, _LARGEST_UNIT = 1e-3, 1e3  # m
_RECORD = re.compile(r"[SRX](?=.*\d.*\d)[^,;\t|]{64,}")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)")

# The first and last column of each field, counted from 1.
_Columns = dict[str, tuple[int, int]]
_PLACE = {"easting": (47, 55), "northing": (56, 65), "elevation": (66, 71)}
_POINTS: dict[str, _Columns] = {
    "0": {"line": (2, 17), "point": (18, 25), "index": (26, 26), "depth": (33, 36), **_PLACE},
    "2.1": {"line": (2, 11), "point": (12, 21), "index": (24, 24), "depth": (31, 34), **_PLACE},
}
_NOTES: dict[str, _Columns] = {
    "0": {"uphole_time": (41, 42), "water_depth": (43, 46)},
    "2.1": {"uphole_time": (39, 40), "water_depth": (41, 46)},
}
_CODES = {"0": slice(26, 28), "2.1": slice(24, 26)}  # where a point's code stands
_MARKER, _KILLED = "PM", "KL"  # a permanent marker, which is no station; a point to omit
_RELATIONS: dict[str, _Columns] = {
    "0": {
        **{"record": (8, 11), "line": (14, 29), "point": (30, 37), "index": (38, 38)},
        **{"first channel": (39, 42), "last channel": (43, 46), "channel step": (47, 47)},
        "record increment": (12, 12),
        **{"receiver line": (48, 63), "first receiver": (64, 71), "last receiver": (72, 79)},
        "receiver index": (80, 80),
    },
    "2.1": {
        **{"record": (8, 15), "line": (18, 27), "point": (28, 37), "index": (38, 38)},
        **{"first channel": (39, 43), "last channel": (44, 48), "channel step": (49, 49)},
        "record increment": (16, 16),
        **{"receiver line": (50, 59), "first receiver": (60, 69), "last receiver": (70, 79)},
        "receiver index": (80, 80),
    },
}
_BLANK = {"index": 1, "receiver index": 1, "channel step": 1, "depth": 0, "elevation": 0}
_BLANK["record increment"] = 1


class _Card(NamedTuple):
    """One record of a file, and where it stands."""

    text: str
    file: str
    number: int

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.file} line {self.number}: {cause}")


_Fields = dict[str, float | str]
_Lines = dict[tuple, dict[float, tuple[float, ...]]]  # by line and index, then by point


@dataclass(frozen=True)
class SpsSurvey:
    """The points, and the relations between them.

    A point is easting, northing, elevation, depth, uphole time (ms) and water depth.
    A killed point lies at infinity. `unit` is metres in the grid's unit, and `height_unit` in that
    of elevations and depths, if the header states one.
    """

    sources: _Lines
    receivers: _Lines
    relations: list[tuple[_Card, dict]]
    unit: float
    height_unit: float | None

    @property
    def records(self) -> Float[np.ndarray, " relation"]:
        """The field record number of each relation."""
        return np.array([fields["record"] for _, fields in self.relations])

    def positions(
        self, records: Float[np.ndarray, " trace"], channels: Float[np.ndarray, " trace"]
    ) -> dict[str, Float[np.ndarray, " trace"]]:
        """Columns such as `source_x`, NaN where no relation covers a trace, infinite if killed."""
        places = np.full((len(records), 12), np.nan)
        order = np.argsort(records, kind="stable")
        ordered = records[order]
        for card, own in self.relations:
            rows = order[slice(*(np.searchsorted(ordered, own["record"], s) for s in _SIDES))]
            steps = (channels[rows] - own["first channel"]) / own["channel step"]
            count = int((own["last channel"] - own["first channel"]) // own["channel step"]) + 1
            covered = (steps >= 0) & (steps < count) & (steps == np.round(steps))
            if not covered.any():
                continue
            source = self.sources.get((own["line"], own["index"]), {}).get(own["point"])
            if source is None:
                raise card.error(
                    f"source {_named(own['line'], own['point'])} has no S record; add it"
                )
            spread = self._spread(card, own, count)[steps[covered].astype(int)]
            found = np.c_[np.tile(source, (len(spread), 1)), spread]
            if (~np.isnan(places[rows[covered]]) & (places[rows[covered]] != found)).any():
                raise card.error(
                    f"record {own['record']:.0f} has had these channels at other points; keep one "
                    "relation for each"
                )
            places[rows[covered]] = found
        if np.isnan(places).all():
            raise InputError(
                f"{self.relations[0][0].file} lists the records {self.records.min():.0f} to "
                f"{self.records.max():.0f}, but none with the channels of a trace; the traces have "
                f"records {records.min():.0f} to {records.max():.0f} and channels "
                f"{channels.min():.0f} to {channels.max():.0f}, so check --header-byte shot=BYTE"
            )
        parts = "x", "y", "elevation", "depth", *_NOTES["0"]
        names = [f"{end}_{part}" for end in ("source", "receiver") for part in parts]
        return dict(zip(names, places.T, strict=True))

    def _spread(self, card: _Card, own: dict, count: int) -> Float[np.ndarray, "channel 6"]:
        """The receivers in even steps from first to last, or else all that lie between the two."""
        line = self.receivers.get((own["receiver line"], own["receiver index"]), {})
        first, last = own["first receiver"], own["last receiver"]
        points = np.linspace(first, last, count).round(2).tolist()
        if not (len(set(points)) == count and all(point in line for point in points)):
            between = [point for point in line if min(first, last) <= point <= max(first, last)]
            if len(between) != count:
                raise card.error(
                    f"{count} channels run from receiver {_named(own['receiver line'], first)} to "
                    f"{last:.10g}, but the R records have {len(between)} points there; add the rest"
                )
            points = sorted(between, reverse=first > last)
        return np.array([line[point] for point in points])


_SIDES: tuple[Literal["left", "right"], ...] = "left", "right"


def find_sps(path: Path) -> list[Path]:
    """The set of SPS files that `path` belongs to, or that it holds as a folder; else nothing.

    The others of a set lie beside it, with names that differ only in their suffix or in the
    letters S, R and X, or else are the only ones of their kind there.
    """
    try:
        if not path.is_dir() and not _kinds(path):
            return []
        folder = path if path.is_dir() else path.parent
        entries = [entry for entry in sorted(folder.iterdir()) if not entry.name.startswith(".")]
    except OSError as error:
        raise unreadable(path, error) from None
    akin = [entry for entry in entries if _family(entry) == _family(path)]
    files = [] if path.is_dir() else [path]
    missing = set(_KINDS) - set().union(*map(_whole_kinds, files))
    for candidates in akin, entries[:_MOST_NEIGHBOURS]:
        kinds = {entry: _kinds(entry) for entry in candidates if missing}
        for kind in sorted(missing):
            found = [entry for entry in kinds if kind in kinds[entry]]
            if kind in missing and len(found) > 1:
                raise InputError(
                    f"{shown(folder)} has several SPS {_KINDS[kind]} files, such as "
                    f"{shown(found[0].name)} and {shown(found[1].name)}; name the three of a set "
                    "alike, as line.sps, line.rps and line.xps, and give one of them"
                )
            if kind in missing and found:
                files += found
                missing -= _whole_kinds(found[0])
    if missing:
        lacking = " and no ".join(f"{_KINDS[kind]} file ({kind})" for kind in sorted(missing))
        raise InputError(
            f"there is no SPS {lacking} with {shown(path)}; put the S, R and X files in one folder"
        )
    return files


def read_sps(files: list[Path]) -> SpsSurvey:
    """Read a set. The revision that its header states is tried first, and then the other."""
    cards = [card for file in files for card in _cards(file)]
    header = "\n".join(card.text.upper() for card in cards if card.text[0] == "H")
    stated = re.search(r"^H00.*2\.1", header, re.MULTILINE)
    failures = []
    for revision in ("2.1", "0") if stated else ("0", "2.1"):
        try:
            sources, receivers = (_points(cards, kind, revision) for kind in "SR")
            relations = [(c, _relation(c, _RELATIONS[revision])) for c in cards if c.text[0] == "X"]
        except InputError as error:
            failures.append(error)
            continue
        if any(f["point"] in sources.get((f["line"], f["index"]), ()) for _, f in relations):
            return SpsSurvey(sources, receivers, _repeated(relations), *_units(cards))
        failures.append(
            relations[0][0].error("no relation's source has an S record; check the set")
        )
    raise failures[0]


def _units(cards: list[_Card]) -> tuple[float, float | None]:
    """Metres in the grid's unit, by H201 or H20; and in that of heights, by H17 or a comment."""
    named, factor, height = 1.0, None, None
    for card in (card for card in cards if card.text[0] == "H"):
        text = card.text.upper()
        sizes = (
            si_factor(word, "length")
            for word in re.findall("[A-Z]+", text[4:])
            if word not in ("IN", "F")
        )
        size = next(filter(None, sizes), None)
        if text.startswith("H201"):
            number = re.search(r"\d*[.,]?\d+", text[4:])
            factor = (float(number[0].replace(",", ".")) if number else 0) or factor
            if factor is not None and not _SMALLEST_UNIT <= factor <= _LARGEST_UNIT:
                raise card.error(f"{factor:g} is no factor to metres; correct it, or give --units")
        elif text.startswith("H20"):
            named = size or named
        elif text.startswith("H17") or (
            text.startswith("H26") and re.search("ELEVATION|HEIGHT", text)
        ):
            height = height or size
    return factor or named, height


def _repeated(relations: list[tuple[_Card, dict]]) -> list[tuple[_Card, dict]]:
    """With an increment of n, a relation serves n records in a row, save those with their own."""
    listed = {fields["record"] for _, fields in relations}
    return [
        (card, fields | {"record": fields["record"] + k})
        for card, fields in relations
        for k in range(max(int(fields["record increment"]), 1))
        if not k or fields["record"] + k not in listed
    ]


def _family(path: Path) -> str:
    return re.sub("[srx]", "?", path.stem.lower())


def _kinds(path: Path) -> set[str]:
    """The kinds of SPS record near the start of a file, if that is nearly all that it holds."""
    try:
        if not path.is_file():
            return set()
        with open(path, "rb") as file:
            head = file.read(_SNIFFED_BYTES).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    except OSError:
        return set()
    lines = [s for s in head.decode("latin-1").splitlines() if s.strip() and s[0] not in "HC#"]
    kinds = [line[0] for line in lines if _RECORD.match(line) and re.search(r"\d", line[46:65])]
    return set(kinds) if len(kinds) >= len(lines) / 2 else set()


def _whole_kinds(path: Path) -> set[str]:
    return {card.text[0] for card in _cards(path)} & set(_KINDS)


def _cards(path: Path) -> Iterator[_Card]:
    name = shown(path)
    for number, line in enumerate(read_text(path).split("\n"), 1):
        card = _Card(line, name, number)
        if line[:1] in ("H", *_KINDS):
            yield card
        elif line.strip() and line[0] not in "C#" and line.strip() != "EOF":
            raise card.error(f"{line[:20]!r} is no SPS record; start it with H, S, R, X or C")


def _fields(card: _Card, columns: _Columns) -> dict:
    fields: _Fields = {}
    for field, (first, last) in columns.items():
        text = card.text[first - 1 : last].strip()
        if _NUMBER.fullmatch(text):
            fields[field] = float(text)
        elif field.endswith("line"):
            fields[field] = text.upper()
        elif (not text and field in _BLANK) or field == "record increment":
            fields[field] = _BLANK[field]
        else:
            raise card.error(
                f"the {field} in columns {first} to {last} is {text!r}; give a number, and keep "
                "the columns of SPS revision 0 or 2.1"
            )
    return fields


def _points(cards: list[_Card], kind: str, revision: str) -> _Lines:
    lines: _Lines = {}
    columns, killed = _POINTS[revision], []
    for card in (card for card in cards if card.text[0] == kind):
        code = card.text[_CODES[revision]].upper()
        if code == _KILLED:  # which may have no position
            killed.append(_fields(card, {key: columns[key] for key in ("line", "point", "index")}))
        if code in (_MARKER, _KILLED):
            continue
        own = _fields(card, columns)
        place = tuple(own[field] for field in (*_PLACE, "depth"))
        notes = (card.text[a - 1 : b].strip() for a, b in _NOTES[revision].values())
        place += tuple(float(text) if _NUMBER.fullmatch(text) else 0.0 for text in notes)
        line = lines.setdefault((own["line"], own["index"]), {})
        if line.setdefault(own["point"], place)[:4] != place[:4]:
            raise card.error(
                f"{_KINDS[kind]} {_named(own['line'], own['point'])} has had another position; "
                "remove one, or give it a new index"
            )
    for point in killed:
        lines.setdefault((point["line"], point["index"]), {})[point["point"]] = (np.inf,) * 6
    return lines


def _relation(card: _Card, columns: _Columns) -> dict:
    own = _fields(card, columns)
    own["channel step"] = own["channel step"] or 1
    if not 0 <= own["first channel"] <= own["last channel"]:
        raise card.error("the channels run backward; give the lower one first")
    return own


def _named(line: float | str, point: float) -> str:
    return f"line {shown(line) if isinstance(line, str) else f'{line:.10g}'} point {point:.10g}"
