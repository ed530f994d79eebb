"""Velocity functions in text: a table, or the parameters of Seismic Unix's sunmo."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
from jaxtyping import Float, Inexact

from jaxvel.errors import InputError
from jaxvel.io.tables import read_table
from jaxvel.io.text import read_text, shown
from jaxvel.io.units import Quantity
from jaxvel.io.velocities.functions import Functions
from jaxvel.io.velocities.options import GridOptions, refuse_options

MOST_FUNCTIONS = 10_000
_LONGEST_RECORD = 60.0  # s; a later time with no unit is in milliseconds
_KINDS = {"vrms": "rms", "vint": "interval", "velocity": None}
_QUANTITIES: dict[str, Quantity] = {"time": "time", **dict.fromkeys(_KINDS, "velocity")}
_QUANTITIES |= dict.fromkeys(("x", "easting", "y", "depth"), "length")
_ALIASES = {
    **dict.fromkeys(("t", "t0", "twt", "tnmo"), "time"),
    **dict.fromkeys(("vnmo", "vstack", "rms", "rms_velocity", "stacking_velocity"), "vrms"),
    **{"interval_velocity": "vint", "v": "velocity", "vel": "velocity", "vp": "velocity"},
    **{"cmp": "cdp", "northing": "y", "z": "depth", "tvd": "depth"},
}

PlaceCdps = Callable[[Float[np.ndarray, " cdp"]], Inexact[np.ndarray, " cdp"]]


def read_functions(
    path: Path, options: GridOptions, place_cdps: PlaceCdps | None, warn: Callable[[str], None]
) -> Functions:
    """The functions of a text file. `place_cdps` gives the map positions of CDP numbers."""
    name, text = shown(path), re.sub("#.*", "", read_text(path))
    refuse_options(options, "dz dt nz fastest", f"{name} lists its own times or depths")
    if re.search(r"\bvnmo\s*=", text):
        columns, stated = _parameters(text, name), frozenset(["time"])
    else:
        optional = [*_QUANTITIES, "cdp"]
        table = read_table(
            path, required=[], optional=optional, aliases=_ALIASES, quantities=_QUANTITIES
        )
        columns, stated = dict(table.columns), table.stated
    axis = next((key for key in ("time", "depth") if key in columns), None)
    choices = sorted(_KINDS, key=lambda key: options.kind not in (None, _KINDS[key]))
    value = next((key for key in choices if key in columns), None)
    if axis is None or value is None:
        raise InputError(
            f"{name} is no model.json and no table of velocities; give a header row that names x "
            "or cdp, time or depth, and vrms or vint"
        )
    keys = ["easting" if "easting" in columns else "x", "y"]
    keys = [key for key in (keys if keys[0] in columns else ["cdp"]) if key in columns]
    rows = np.column_stack([columns[key] for key in (*keys, axis, value)])
    rows = np.unique(rows[~np.isnan(rows[:, -2:]).any(axis=1)], axis=0)
    if not len(rows) or np.isnan(rows).any() or rows[:, -2].min() < 0 or rows[:, -1].min() <= 0:
        raise InputError(
            f"{name} has rows with no position, a negative {axis} or no positive velocity; fill "
            "them in, or remove them"
        )
    steps = np.diff(rows, axis=0)
    starts = np.r_[True, steps[:, :-2].any(axis=1)]
    if (twice := ~starts[1:] & (steps[:, -2] == 0)).any():
        raise InputError(
            f"{name} has two velocities at the {axis} {rows[twice.argmax(), -2]:g} of one "
            "function; keep one, or name each function's place in a column x or cdp"
        )
    if starts.sum() > MOST_FUNCTIONS:
        raise InputError(f"{name} has over {MOST_FUNCTIONS:,} functions; give those of one line")
    if axis == "time" and axis not in stated and rows[:, -2].max() > _LONGEST_RECORD:
        rows[:, -2] /= 1e3
        warn(f"{name}: its times are taken as milliseconds")
    kind = _KINDS[value]
    if kind is None and axis == "time" and options.kind is None:
        kind = "rms"
        warn(f"{name}: its velocities are taken as rms ones; if not, give --grid kind=interval")
    if value in stated:
        refuse_options(options, "units", f"{name} states the unit of its velocities")
    parts = np.split(rows, np.flatnonzero(starts)[1:])
    return Functions(
        _places(rows[starts, :-2], keys, options, place_cdps, name),
        [part[:, -2] for part in parts],
        [part[:, -1] for part in parts],
        in_time=axis == "time",
        kind=kind,
        unit=1.0 if value in stated else None,
        sparse=True,
    )


def _places(
    rows: np.ndarray, keys: list[str], options: GridOptions, place: PlaceCdps | None, name: str
) -> Inexact[np.ndarray, " function"] | None:
    if keys != ["cdp"] or len(rows) == 1:
        refuse_options(options, "dx x0", f"{name} has no CDP numbers to place")
        return None if len(rows) == 1 else rows @ (1, 1j)[: len(keys)]
    if options.dx is not None:
        return (options.x0 or 0.0) + options.dx * (rows[:, 0] - 1)
    if place is None:
        raise InputError(f"{name} places its functions by CDP number; give --grid dx=M,x0=M")
    return place(rows[:, 0])


def _parameters(text: str, name: str) -> dict[str, Float[np.ndarray, " pick"]]:
    """Columns from `cdp=` and, for each CDP, one `tnmo=` and one `vnmo=`."""
    lists: dict[str, list[np.ndarray]] = {"cdp": [], "tnmo": [], "vnmo": []}
    text = re.sub(r",[\s\\]+(?=[\d.])", ",", text.replace('"', "").replace("'", ""))
    for key, entries in re.findall(r"\b(cdp|tnmo|vnmo)\s*=\s*([^\s\\]*)", text):
        try:
            values = np.array([float(entry) for entry in entries.rstrip(",").split(",")])
        except ValueError:
            values = np.full(1, np.nan)
        if not np.isfinite(values).all():
            raise InputError(f"{name} has {key}={shown(entries[:40])}; give numbers between commas")
        lists[key].append(values)
    cdps, velocities = np.concatenate(lists["cdp"] or [np.ones(1)]), lists["vnmo"]
    times = lists["tnmo"] or [np.ones(1)] * len(velocities)  # sunmo's constant velocity
    counts = [len(function) for function in velocities]
    if len(cdps) != len(counts) or counts != [len(function) for function in times]:
        raise InputError(
            f"{name} has {len(cdps)} cdp, {len(lists['tnmo'])} tnmo and {len(counts)} vnmo, or "
            "lists of unequal length; give each CDP one tnmo and one vnmo, with a velocity a time"
        )
    columns = np.repeat(cdps, counts), np.concatenate(times), np.concatenate(velocities)
    return dict(zip(("cdp", "time", "vrms"), columns, strict=True))
