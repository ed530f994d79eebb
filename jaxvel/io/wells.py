"""Measurements in wells: ties and check shots in tables, and sonic logs in LAS files."""

import io
import logging
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxvel.errors import InputError
from jaxvel.io.tables import read_table
from jaxvel.io.text import read_text, shown
from jaxvel.io.units import KILOMETRES_BELOW, Quantity, si_factor

MOST_WELLS = 1000  # in a table
MOST_LAS_CHARACTERS = 64_000_000  # lasio takes some twenty times this in memory
_SLOWEST, _FASTEST = 100.0, 13000.0  # m/s; a log beyond these is a spike or an unstated null
_BRIDGED = 0.02  # of a log's length; a shorter gap is interpolated, and a shorter piece dropped
_DEPTHS = "depth", "tvdss", "md"  # in order of preference
_QUANTITIES: dict[str, Quantity] = {"velocity": "velocity"}
_QUANTITIES |= dict.fromkeys(("twt", "owt", "time"), "time")
_QUANTITIES |= dict.fromkeys(("x", "y", *_DEPTHS, "reference"), "length")
_ALIASES = {
    **dict.fromkeys(("horizon", "boundary", "marker", "surface"), "layer"),
    **dict.fromkeys(("tvd", "tvdkb", "z", "z_base", "vertical_depth"), "depth"),
    **dict.fromkeys(("vint", "interval_velocity", "v", "vel", "vp"), "velocity"),
    **dict.fromkeys(("kb", "ekb", "rkb", "df", "edf", "kelly_bushing", "datum"), "reference"),
    **{
        "easting": "x",
        "northing": "y",
        "measured_depth": "md",
        "name": "well",
        "well_name": "well",
    },
    **{"two_way_time": "twt", "one_way_time": "owt"},
}
# Mnemonics of LAS, each in order of preference.
_CURVES = {
    "p": ("DT", "DTC", "DTCO", "DTP", "DT4P", "AC", "SON", "SONIC", "VP", "VEL", "VELP", "PVEL"),
    "s": ("DTS", "DTSM", "DT4S", "ACS", "VS", "VELS", "SVEL"),
}
_EASTINGS = "X", "XCOORD", "XWELL", "XCOR", "EAST", "EASTING"
_NORTHINGS = "Y", "YCOORD", "YWELL", "YCOR", "NORTH", "NORTHING"
_REFERENCES = {"K": ("EKB", "KB"), "D": ("EDF", "DF"), "G": ("EGL", "GL")}  # by the initial of LMF

_Warn = Callable[[str], None]


@dataclass(frozen=True, kw_only=True)
class Well:
    """Ties to layers, or times down a well, as a file states them; in SI units, NaN if empty.

    Attributes:
        name: The well's, or else the file's.
        x: Position on the line, or easting; None if the file has none.
        y: Northing, if it has one.
        reference: The elevation from which its depths count; None if the file does not say.
        depths: Vertical depths.
        times: One-way vertical times at those depths; None for ties.
        layers: For ties, the number or the name of each row's layer.
        velocities: For ties, the layers' interval velocities.
        relative_std: Of each row.
        from_zero: Whether the times are zero at depth zero.
    """

    name: str
    x: float | None
    y: float | None
    reference: float | None
    depths: Float[np.ndarray, " row"]
    times: Float[np.ndarray, " row"] | None = None
    layers: tuple[str, ...] = ()
    velocities: Float[np.ndarray, " row"] | None = None
    relative_std: Float[np.ndarray, " row"] | None = None
    from_zero: bool = False


def read_well_file(
    path: Path, warn: _Warn, *, curve: str | None = None, wave: str = "p"
) -> list[Well]:
    """The wells of a table or a LAS file. Each unbroken piece of a log is one entry.

    `curve` names the log to take; by default the first sonic log of the `wave`, "p" or "s".
    """
    text = read_text(path)
    if re.search(r"^\s*~[VW]", text, re.MULTILINE | re.IGNORECASE):
        return list(_las(text, path, curve, wave, warn))
    if curve is not None:
        raise InputError(f"{shown(path)} is a table, and only a LAS file has curves; drop curve")
    return list(_table(path, warn))


def _table(path: Path, warn: _Warn) -> Iterator[Well]:
    name, optional = shown(path), [*_QUANTITIES, "layer", "well", "relative_std"]
    table = read_table(
        path,
        required=[],
        optional=optional,
        text=["layer", "well"],
        aliases=_ALIASES,
        quantities=_QUANTITIES,
    )
    if table.others:
        warn(f"{name}: passed over the column(s) {shown(', '.join(table.others))[:80]}")
    if blank := [key for key in _QUANTITIES if key in table and np.isnan(table[key]).all()]:
        warn(f"{name}: the column(s) {', '.join(blank)} hold no value")
    empty = np.full(len(table), np.nan)
    cells = {key: table.columns.get(key, empty) for key in optional}
    key = next((key for key in _DEPTHS if not np.isnan(cells[key]).all()), "depth")
    depths, times = cells[key], np.where(np.isnan(cells["owt"]), cells["twt"] / 2, cells["owt"])
    references = np.zeros(len(table)) if key == "tvdss" else cells["reference"]
    if key == "md":
        warn(f"{name} has only measured depths, so the well is taken as vertical")
    velocities = cells["velocity"]
    if "velocity" not in table.stated and 0 < np.nanmax(velocities, initial=0) < KILOMETRES_BELOW:
        velocities = 1e3 * velocities
        warn(f"{name}: velocities are taken as km/s")
    timed = not np.isnan(times).all()
    if not timed and "time" in table and "layer" not in table:
        raise InputError(f"{name}: its time may be one-way or two-way; name the column owt or twt")
    if not (timed or "layer" in table or "velocity" in table):
        raise InputError(
            f"{name} is no table of wells; give a header row that names x, and either layer with "
            "depth or velocity, or depth with twt, owt or velocity"
        )
    names = table["well"].tolist() if "well" in table else [""] * len(table)
    groups: dict[tuple, list[int]] = {}
    for row, line in enumerate(table.lines):
        place = [
            None if np.isnan(v[row]) else float(v[row])
            for v in (cells["x"], cells["y"], references)
        ]
        if (place[0] is None and "x" in table) or (
            place[2] is None and not np.isnan(references).all()
        ):
            raise InputError(
                f"{name} line {line}: x or the reference is empty; fill it in on each row"
            )
        groups.setdefault((names[row], *place), []).append(row)
    if len(groups) > MOST_WELLS:
        raise InputError(f"{name} has over {MOST_WELLS:,} positions; give each well one x and y")

    for (label, x, y, reference), rows in groups.items():
        label = shown(
            label or path.stem + (f" at {x:.8g}" if len(groups) > 1 and x is not None else "")
        )
        well = Well(
            name=label,
            x=x,
            y=y,
            reference=reference,
            depths=depths[rows],
            relative_std=cells["relative_std"][rows],
        )
        if timed:
            yield _check_shots(well, times[rows], name, from_zero=reference is None)
        elif "layer" in table:
            yield replace(
                well, layers=tuple(table["layer"][rows].tolist()), velocities=velocities[rows]
            )
        else:
            yield from _integrated(well, velocities[rows], name, warn)


def _check_shots(well: Well, times: np.ndarray, file: str, *, from_zero: bool) -> Well:
    rows = np.unique(np.c_[well.depths, times][~np.isnan(well.depths + times)], axis=0)
    wrong = (np.diff(rows, axis=0) <= 0).any(axis=1)
    if len(rows) < 2 - from_zero or wrong.any():
        where = f"at a depth of {rows[wrong.argmax() + 1, 0]:g} m" if wrong.any() else "anywhere"
        raise InputError(
            f"{file}: the times of {well.name} do not increase {where}; give two or more depths, "
            "positive downward, with one x for the well, and remove levels that disagree"
        )
    return replace(well, depths=rows[:, 0], times=rows[:, 1], from_zero=from_zero)


def _integrated(well: Well, velocities: np.ndarray, file: str, warn: _Warn) -> Iterator[Well]:
    """The times down each piece of a log, by the trapezoid rule on its slowness."""
    known = np.isfinite(well.depths)
    sound = known & (velocities >= _SLOWEST) & (velocities <= _FASTEST)
    depths, rows = np.unique(well.depths[sound], return_index=True)
    spikes = int((known & ~sound & ~np.isnan(velocities)).sum())
    if len(depths) < 2 or spikes > sound.sum():
        raise InputError(
            f"{file} has no usable log of {well.name}: {sound.sum()} samples lie between "
            f"{_SLOWEST:.0f} and {_FASTEST:.0f} m/s, and {spikes} beyond; check its units"
        )
    if spikes:
        warn(f"{file}: left out {spikes} sample(s) beyond {_SLOWEST:.0f} to {_FASTEST:.0f} m/s")
    slowness, steps = 1 / velocities[sound][rows], np.diff(depths)
    times = np.r_[0, np.cumsum(steps * (slowness[1:] + slowness[:-1]) / 2)]
    least = _BRIDGED * np.ptp(depths)
    gaps = np.flatnonzero(steps > max(least, 2 * np.median(steps)))
    if len(gaps):
        warn(
            f"{file}: the log has {len(gaps)} gap(s), first below {depths[gaps[0]]:g} m; "
            "they constrain nothing"
        )
    for piece in np.split(np.arange(len(depths)), gaps + 1):
        if np.ptp(depths[piece]) > least:
            yield replace(well, depths=depths[piece], times=times[piece])


def _parsed(text: str, name: str) -> Any:
    import lasio  # slow to import, and seldom needed

    if len(text) > MOST_LAS_CHARACTERS:
        raise InputError(
            f"{name} is over the limit of {MOST_LAS_CHARACTERS / 1e6:.0f} MB for LAS; export only "
            "its depth and sonic curves"
        )
    logger = logging.getLogger("lasio")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # As a stream, since lasio would open a string that looks like a path or an address.
            return lasio.read(io.StringIO(text), ignore_header_errors=True, engine="normal")
    except Exception as error:  # lasio raises many kinds
        cause = shown(str(error).strip().rpartition("\n")[2])[:80]
        raise InputError(f"cannot read {name} as LAS ({cause}); export it again") from None
    finally:
        logger.setLevel(level)


def _las(text: str, path: Path, curve: str | None, wave: str, warn: _Warn) -> Iterator[Well]:
    name = shown(path)
    las = _parsed(text, name)
    curves = {c.original_mnemonic.upper(): c for c in reversed(list(las.curves))}
    items = {
        i.original_mnemonic.upper(): i for i in (*las.params, *las.well) if str(i.value).strip()
    }
    wanted = _CURVES[wave] if curve is None else (curve.upper(),)
    if (log := next((curves[key] for key in wanted if key in curves), None)) is None:
        raise InputError(
            f"{name} has no curve {shown(' or '.join(wanted[:3]))}; name its sonic log with "
            f"curve=NAME, from {shown(', '.join(list(curves)[::-1]))[:80]}"
        )

    def values(curve: Any) -> np.ndarray:
        try:
            numbers = np.asarray(curve.data, float)
        except ValueError:
            raise InputError(
                f"{name} has text in its curve {shown(curve.mnemonic)}; give numbers"
            ) from None
        return np.where(np.isfinite(numbers) & (numbers != -999.25), numbers, np.nan)

    def no_unit(item: Any, examples: str) -> InputError:
        return InputError(
            f"{name} has {shown(item.mnemonic)} in {shown(item.unit)!r}; state its unit after the "
            f"point, as {examples}"
        )

    axis = next((curves[key] for key in ("TVD", "TVDSS") if key in curves), las.curves[0])
    start = items["STRT"].unit if "STRT" in items else ""
    if (depth_unit := si_factor(axis.unit or start, "length")) is None:
        raise no_unit(axis, "M or FT")
    with np.errstate(divide="ignore", over="ignore"):
        if slowness := si_factor(log.unit, "slowness"):
            velocities = 1 / (slowness * values(log))
        elif speed := si_factor(log.unit, "velocity"):
            velocities = speed * values(log)
        else:
            raise no_unit(log, "US/F, US/M or M/S")

    def length(keys: tuple[str, ...], usual: float) -> float | None:
        for item in (items[key] for key in keys if key in items):
            stated = re.fullmatch(r"([+-]?\d{1,12}(?:[.,]\d*)?)\s*(\w*)", str(item.value).strip())
            unit = stated and (stated[2] or item.unit)
            if stated is None or (size := si_factor(unit, "length") if unit else usual) is None:
                raise no_unit(item, "M or FT, before a plain number")
            if (value := float(stated[1].replace(",", "."))) != -999.25:
                return size * value
        return None

    measured_from = str(items["LMF"].value).strip()[:1].upper() if "LMF" in items else ""
    keys = "EREF", *_REFERENCES.get(measured_from, (*_REFERENCES["K"], *_REFERENCES["D"]))
    reference = length(keys, depth_unit)
    if reference is None and (permanent := length(("EPD",), depth_unit)) is not None:
        reference = permanent + (length(("APD",), depth_unit) or 0.0)
    well = Well(
        name=shown(items["WELL"].value if "WELL" in items else path.stem)[:40],
        x=length(_EASTINGS, 1.0),
        y=length(_NORTHINGS, 1.0),
        reference=0.0 if axis.original_mnemonic.upper() == "TVDSS" else reference,
        depths=depth_unit * values(axis),
    )
    if len(well.depths) != len(velocities):
        raise InputError(f"the curves of {name} differ in length; export it again")
    yield from _integrated(well, velocities, name, warn)
