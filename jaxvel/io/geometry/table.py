"""Positions and polarities from a table or from SPS files, laid over the trace headers."""

import re
from dataclasses import replace
from pathlib import Path, PureWindowsPath

import numpy as np
from jaxtyping import Float, Int

from jaxvel.errors import InputError
from jaxvel.io.geometry.positions import ENDS, PARTS, Warn, unit_heights, unit_lengths
from jaxvel.io.geometry.sps import find_sps, read_sps
from jaxvel.io.seismic.options import METRES_PER_UNIT, ReadOptions
from jaxvel.io.seismic.traces import Traces
from jaxvel.io.tables import Table, read_table
from jaxvel.io.text import shown, suggestion
from jaxvel.survey.records import distinct_rows

_POSITIONS = [f"{end}_{part}" for end in ENDS for part in PARTS]
_KEYS = "file", "shot", "channel", "trace"
_SIGNS = {"+": 1, "normal": 1, "-": -1, "−": -1, "–": -1, "reverse": -1, "reversed": -1}
_ALIASES = {
    **{"sx": "source_x", "sy": "source_y", "gx": "receiver_x", "gy": "receiver_y"},
    **{"selev": "source_elevation", "gelev": "receiver_elevation", "sdepth": "source_depth"},
    **{"source_z": "source_depth", "receiver_z": "receiver_depth"},
    **{"fldr": "shot", "ffid": "shot", "record": "shot", "tracf": "channel", "filename": "file"},
}


def with_geometry(traces: Traces, options: ReadOptions, warn: Warn = lambda _: None) -> Traces:
    """The traces with what `options.geometry` says of them, as further header words.

    `given_NAME` is a position in the traces' unit of length, and NaN for a trace that is not
    listed. `given_by_sps` marks SPS as their origin, and `polarity` replaces the files' own.
    """
    if options.geometry is None:
        return traces
    if files := find_sps(options.geometry):
        columns = _sps_columns(traces, files, options, warn)
    else:
        columns = _table_columns(traces, options.geometry, options, warn)
    if options.coordinate_scalar is not None and {"source_x", "receiver_x"} <= columns.keys():
        raise InputError("--geometry replaces the coordinates, so drop --coordinate-scalar")
    words = {k if k == "polarity" else f"given_{k}": v for k, v in columns.items()}
    return replace(traces, headers={**traces.headers, **words})


def _sps_columns(
    traces: Traces, files: list[Path], options: ReadOptions, warn: Warn
) -> dict[str, Float[np.ndarray, " trace"]]:
    survey, name = read_sps(files), shown(options.geometry)
    shots = _shot_numbers(traces, survey.records, name, warn)
    columns = survey.positions(shots, traces.word("channel"))
    unit = METRES_PER_UNIT[options.units] if options.units else survey.unit
    height = survey.height_unit or unit
    if options.height_units:
        height = METRES_PER_UNIT[options.height_units]
    elif unit != 1 and any(np.nan_to_num(columns[f"{end}_elevation"]).any() for end in ENDS):
        warn(
            f"the grid of {name} is in units of {unit:.4g} m, and its elevations and depths are "
            f"taken in units of {height:.4g} m; if that is wrong, give --height-units"
        )
    if (killed := np.isinf(columns["source_x"]) | np.isinf(columns["receiver_x"])).any():
        warn(f"{killed.sum()} trace(s) have a point that {name} codes KL, and so no position")
    upholes = columns.pop("source_uphole_time") / 1e3
    del columns["receiver_uphole_time"], columns["receiver_water_depth"]
    if not (columns["source_water_depth"] > 0).any():  # the headers' then stand
        del columns["source_water_depth"]
    columns = {
        column: np.where(killed, np.nan, values)
        * (height if _is_height(column) else unit)
        / _header_unit(traces, options, column)
        for column, values in columns.items()
    }
    return columns | {"by_sps": np.ones(len(shots)), "source_uphole_time": upholes}


def _is_height(column: str) -> bool:
    return column.endswith(("elevation", "depth"))


def _header_unit(traces: Traces, options: ReadOptions, column: str) -> Float[np.ndarray, " trace"]:
    return (unit_heights if _is_height(column) else unit_lengths)(traces, options)


def _polarities(table: Table, name: str) -> Float[np.ndarray, " row"]:
    signs = []
    for line, cell in zip(table.lines, table["polarity"].tolist(), strict=True):
        word = re.sub(r"^([+\-−–]?)1([.,]0*)?$", r"\1", cell.lower()) or "+"
        if word not in _SIGNS:
            raise InputError(
                f"{name} line {line}: polarity is {shown(cell[:20])}; give + or -, or 1 or -1"
            )
        signs.append(_SIGNS[word])
    return np.array(signs, float)


def _table_columns(
    traces: Traces, path: Path, options: ReadOptions, warn: Warn
) -> dict[str, Float[np.ndarray, " trace"]]:
    """The table's columns, with a row for each trace."""
    name = shown(path)
    optional = [*_KEYS, *_POSITIONS, "polarity"]
    table = read_table(
        path,
        required=[],
        optional=optional,
        text=["file", "polarity"],
        aliases=_ALIASES,
        quantities=dict.fromkeys(_POSITIONS, "length"),
    )
    placed = [column for column in _POSITIONS if column in table]
    if not placed and "polarity" not in table:
        raise InputError(
            f"{name} is neither SPS nor a table of geometry; give a header row that names "
            "source_x and receiver_x, or polarity"
        )
    if (
        set(placed) - table.stated
        and options.units is None
        and (unit_lengths(traces, options) != 1).any()
    ):
        raise InputError(
            f"{traces.name} is not in metres, so the unit of {name} is unclear; give --units"
        )
    for column, values in table.columns.items():
        if (empty := values == "" if values.dtype.kind == "U" else np.isnan(values)).any():
            line = table.lines[empty.argmax()]
            raise InputError(f"{name} line {line}: {column} is empty; fill it in")
    signs = _polarities(table, name) if "polarity" in table else None
    both = "source_x" in table and "receiver_x" in table
    if both and ("source_y" in table) != ("receiver_y" in table):
        raise InputError(f"{name} has only one of source_y and receiver_y; give both")

    row = _match_rows(traces, table, name, warn)
    if (row < 0).all():
        raise InputError(
            f"no row of {name} matches a trace of {traces.name}"
            f"{_first_unused(traces, table, row)}; check its shot, channel and file columns "
            "against the headers"
        )
    if (row < 0).any() and (unused := _first_unused(traces, table, row)):
        warn(f"{(row < 0).sum()} trace(s) have no row in {name}, and some rows no trace{unused}")
    if "source_x" in table and not both and ("channel" in table or "trace" in table):
        warn(f"{name} has no column receiver_x, so the receivers stand where the headers say")
    columns = dict.fromkeys(("source_y", "receiver_y") if both else (), np.zeros(len(row)))
    columns |= {column: np.append(table[column], np.nan)[row] for column in placed}
    for column in table.stated & set(placed):
        columns[column] = columns[column] / _header_unit(traces, options, column)
    if signs is not None:
        columns["polarity"] = np.where(row < 0, traces.word("polarity"), signs[row])
    return columns


def _first_unused(traces: Traces, table: Table, row: Int[np.ndarray, " trace"]) -> str:
    """Words that name a row which no trace has, and the file that it may mean; or none."""
    unused = np.setdiff1d(np.arange(len(table)), row)
    if not len(unused):
        return ""
    keys = [key for key in _KEYS if key in table]
    cells = (table[k][unused[0]] for k in keys)
    named = (
        f"{k} {repr(shown(v[:40])) if k == 'file' else f'{v:g}'}"
        for k, v in zip(keys, cells, strict=True)
    )
    words = f": line {table.lines[unused[0]]} has {', '.join(named)}"
    if "file" in table:
        lacking = {traces.files[int(k)].lower() for k in np.unique(traces.word("file")[row < 0])}
        cell = str(table["file"][unused[0]])
        words += (
            f" ({hint})"
            if cell.lower() not in lacking and (hint := suggestion(cell, lacking))
            else ""
        )
    return words


def _match_rows(traces: Traces, table: Table, name: str, warn: Warn) -> Int[np.ndarray, " trace"]:
    """Each trace's row of the table, or -1."""
    count = len(traces.samples)
    keys: dict[str, tuple[np.ndarray, np.ndarray]] = {}  # the table's values and the traces'
    numbered = bool(traces.word("channel").any())
    if "file" in table:
        keys["file"] = _file_numbers(traces, table, name), traces.word("file")
    elif "shot" in table and (numbered or traces.word("shot").any() or len(traces.files) > 1):
        keys["shot"] = table["shot"], _shot_numbers(traces, table["shot"], name, warn)
    if "channel" in table and numbered:
        keys["channel"] = table["channel"], traces.word("channel")
    elif "receiver_x" in table or "channel" in table:  # which differ within a record
        keys = {}
    complete = "channel" in keys and len(keys) == 2
    if "trace" in table and not complete:
        keys = {"trace": (table["trace"], np.arange(1.0, count + 1))}
        if table["trace"].min() < 1 or table["trace"].max() > count:
            raise InputError(f"{name} has trace numbers outside 1 to {count}; count from 1")
    elif len(table) == count and not complete and (len(keys) != 1 or _repeats(*keys.values())):
        return np.arange(count)
    elif not keys:
        raise InputError(
            f"{name} has {len(table)} rows for {count} traces; give one row for each trace in "
            "order, or add a trace column, or shot and channel columns that match the headers"
        )
    listed, own = (zip(*(pair[k].tolist() for pair in keys.values()), strict=True) for k in (0, 1))
    rows: dict[tuple, int] = {}
    for row, key in enumerate(listed):
        if rows.setdefault(key, row) != row:
            raise InputError(
                f"{name} line {table.lines[row]} repeats the {' and '.join(keys)} of line "
                f"{table.lines[rows[key]]}; remove one"
            )
    return np.array([rows.get(key, -1) for key in own])


def _repeats(key: tuple[np.ndarray, np.ndarray]) -> bool:
    return len(np.unique(key[0])) < len(key[0])


def _file_numbers(traces: Traces, table: Table, name: str) -> Int[np.ndarray, " row"]:
    """The place of each row's file among those read. Case, folder and suffix need not match."""
    known: dict[str, set[int]] = {}
    for number, file in enumerate(map(str.lower, traces.files)):
        for form in file, file.removesuffix(".gz"), file.partition(".")[0]:
            known.setdefault(form, set()).add(number)
    numbers = {}
    for absent, cell in enumerate(dict.fromkeys(table["file"].tolist()), 1):
        found = known.get(PureWindowsPath(cell).name.lower(), {-absent})
        if len(found) > 1:
            raise InputError(f"{name}: {cell[:40]!r} names several files; give each its own name")
        numbers[cell] = min(found)
    return np.array([numbers[cell] for cell in table["file"].tolist()])


def _shot_numbers(
    traces: Traces, listed: np.ndarray, name: str, warn: Warn
) -> Float[np.ndarray, " trace"]:
    """The headers' shot numbers or, if they do not tell the records apart, the listed ones."""
    shots, listed = traces.word("shot"), np.unique(listed)
    if len(traces.files) > 1:
        record = traces.word("file").astype(int)
        pairs = distinct_rows(np.c_[record, shots])[0]
        if len(pairs) > len(traces.files) or len(np.unique(shots)) > len(traces.files) / 2:
            return shots
    else:  # each record starts where the first one's channel comes round again
        channel = traces.word("channel")
        starts = (channel == channel[0]) & np.r_[True, channel[:-1] != channel[0]]
        record = np.cumsum(starts) - 1
        if np.ptp(shots) or not record.any():
            return shots
    count = record.max() + 1
    if len(listed) == 1 and listed[0] in shots:
        return shots
    named = np.array([float(re.findall(r"\d{1,15}", f"-0 {_stem(f)}")[-1]) for f in traces.files])
    cause = f"the shot numbers of {traces.name} do not tell its {count} records apart"
    if len(set(named)) == count and np.isin(named, listed).sum() == min(count, len(listed)):
        warn(f"{cause}, so the number in each file's name is taken as its shot in {name}")
        return named[record]
    if len(listed) == count:
        warn(f"{cause}, so they are matched in order with the shots of {name}")
        return listed[record]
    raise InputError(
        f"{cause}, and {name} lists {len(listed)} shots; list every record, or name each one's "
        "file in a column `file`"
    )


def _stem(file: str) -> str:
    """A file's name without its suffixes, which may hold a digit, as .sg2 does."""
    return re.sub(r"(\.[A-Za-z]\w*)+$", "", file)
