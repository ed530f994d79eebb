"""Source and receiver positions on the map, from headers or a table, and the checks on them."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float

from jaxvel.errors import InputError
from jaxvel.io.geometry.geographic import in_metres
from jaxvel.io.seismic.options import METRES_PER_UNIT, ReadOptions
from jaxvel.io.seismic.timing import STANDARD_SCALARS, scaled
from jaxvel.io.seismic.traces import Traces
from jaxvel.io.tables import Table, read_table
from jaxvel.io.text import shown

Mask = Bool[np.ndarray, " trace"]
Warn = Callable[[str], None]

_ENDS = "source", "receiver"
_PARTS = "x", "y", "elevation", "depth"
_ALIASES = {
    **{"sx": "source_x", "sy": "source_y", "gx": "receiver_x", "gy": "receiver_y"},
    **{"selev": "source_elevation", "gelev": "receiver_elevation", "sdepth": "source_depth"},
    **{"source_z": "source_depth", "receiver_z": "receiver_depth"},
    **{"fldr": "shot", "ffid": "shot", "tracf": "channel"},
}
_SLOWEST_WAVE = 100.0  # m/s
_FARTHEST = 1e9  # m
_STRAY_SHARE = 0.05  # of the traces, that may be masked for their positions without a refusal
_GIVE_POSITIONS = "give positions with --geometry TABLE.csv or --header-byte source_x=BYTE"


@dataclass(frozen=True)
class Positions:
    """Map positions in metres; the first axis is (source, receiver).

    Attributes:
        xy: Easting and northing.
        surface: Elevation, upward.
        depth: Depth below that elevation.
    """

    xy: Float[np.ndarray, "2 trace 2"]
    surface: Float[np.ndarray, "2 trace"]
    depth: Float[np.ndarray, "2 trace"]

    @property
    def distances(self) -> Float[np.ndarray, " trace"]:
        """Horizontal distances from source to receiver."""
        return np.hypot(*(self.xy[1] - self.xy[0]).T)

    @property
    def known(self) -> Mask:
        """Whether a trace has a finite position."""
        values = np.concatenate([self.xy[..., 0], self.xy[..., 1], self.surface, self.depth])
        return (np.abs(values) < _FARTHEST).all(axis=0)

    def take(self, rows: np.ndarray) -> "Positions":
        """The positions of the numbered or masked traces."""
        return Positions(self.xy[:, rows], self.surface[:, rows], self.depth[:, rows])


def unit_lengths(traces: Traces, options: ReadOptions) -> Float[np.ndarray, " trace"]:
    """Metres in each trace's unit of length."""
    if options.units:
        return np.full(len(traces.samples), METRES_PER_UNIT[options.units])
    return np.where(traces.word("file_units") == 2, METRES_PER_UNIT["ft"], 1.0)


def stated_offsets(traces: Traces, options: ReadOptions) -> Float[np.ndarray, " trace"]:
    """The signed offset word, m."""
    exact = traces.word("exact_offset")
    return np.where(exact != 0, exact, traces.word("offset")) * unit_lengths(traces, options)


def map_positions(
    traces: Traces,
    options: ReadOptions,
    use: Mask | None = None,
    dt: float = 0.0,
    warn: Warn = lambda _: None,
) -> Positions:
    """Every trace's positions, unchecked; NaN for a trace that the geometry table leaves out."""
    table = _table_columns(traces, options.geometry, options) if options.geometry else {}
    unit = unit_lengths(traces, options)

    def both(part: str) -> np.ndarray:
        scalar = _scalar(traces, options, "coordinate" if part in "xy" else "elevation")
        rows = []
        for word in (f"{end}_{part}" for end in _ENDS):
            exact = traces.word(f"exact_{word}")
            rows.append(table.get(word, np.where(exact, exact, scaled(traces.word(word), scalar))))
        return np.stack(rows)

    xy = in_metres(
        np.stack([both("x"), both("y")], axis=-1),
        codes=traces.word("coordinate_units") * (not table),
        unit=unit,
        offsets=stated_offsets(traces, options),
        use=np.ones(len(unit), bool) if use is None else use,
        shortest=_SLOWEST_WAVE * dt,
        unit_given=options.units is not None,
        name=traces.name,
        warn=warn,
    )
    return Positions(xy, both("elevation") * unit, both("depth") * unit)


def check_positions(
    traces: Traces, positions: Positions, live: Mask, dt: float, options: ReadOptions, warn: Warn
) -> Mask:
    """Refuse geometry that is absent or contradicts itself; return the live traces to keep."""
    name, use = traces.name, live & positions.known
    if use.sum() < (0.5 if options.geometry else 1 - _STRAY_SHARE) * live.sum():
        raise InputError(
            f"{(live & ~use).sum()} of the {live.sum()} live traces of {name} have no position, "
            "or one that is not finite; give each a row in the table of --geometry"
        )
    _check_present(traces, positions.take(use), use, options)
    distance = positions.distances
    agrees = _compare_offsets(traces, distance, use, options, warn)
    if distance[use].max() < _SLOWEST_WAVE * dt:
        raise InputError(
            f"the largest offset in {name} is {distance[use].max():.3g} m, which any wave crosses "
            f"within one sample of {dt:g} s; check --coordinate-scalar, --units and --dt"
        )
    far = distance > 20 * np.percentile(distance[use & (distance > 0)], 100 * (1 - _STRAY_SHARE))
    keep = use & agrees & ~far
    if (stray := live & ~keep).any():
        warn(
            f"masked {stray.sum()} trace(s) whose position is missing, far from the rest or at "
            f"odds with the offset word; the first is trace {stray.argmax() + 1}"
        )
    _check_heights(positions.take(keep), warn)
    return keep


def _scalar(traces: Traces, options: ReadOptions, kind: str) -> np.ndarray:
    given = options.coordinate_scalar if kind == "coordinate" else options.elevation_scalar
    return traces.word(f"{kind}_scalar") if given is None else np.full(len(traces.samples), given)


def _check_present(traces: Traces, positions: Positions, use: Mask, options: ReadOptions) -> None:
    name, (sources, receivers) = traces.name, positions.xy
    offsets = np.unique(traces.word("offset")[use])
    if not positions.xy.any():
        also = ", only offsets" if len(offsets) > 1 else ", as in stacked data"
        raise InputError(
            f"{name} has no shot geometry: it has no source or receiver coordinates{also}; if "
            f"these are shot records, {_GIVE_POSITIONS}"
        )
    if not positions.distances.any():
        raise InputError(
            f"{name} has no shot geometry: every source lies at its receiver, as in stacked or "
            "zero-offset data; give shot records with a range of offsets"
        )
    if options.geometry:
        return
    if not receivers.any():
        also = " and no range of offsets, as in stacked data" if len(offsets) == 1 else ""
        raise InputError(
            f"{name} has no shot geometry: it has no receiver coordinates{also}; if these are "
            "shot records, give positions with --geometry TABLE.csv or --header-byte "
            "receiver_x=BYTE"
        )
    records = len(np.unique(traces.word("shot")[use]))
    if not sources.any() and records > 1 and not offsets.any():
        raise InputError(f"{name} has {records} shots but no source coordinates; {_GIVE_POSITIONS}")
    if len(sources) == 1:
        raise InputError(f"{name} holds a single live trace; give shot records")
    odd = use & ~np.isin(np.abs(traces.word("coordinate_scalar")), STANDARD_SCALARS)
    if odd.any() and options.coordinate_scalar is None and not offsets.any():
        raise InputError(
            f"{name} has a coordinate scalar of {traces.word('coordinate_scalar')[odd][0]:g}, "
            "which is no power of ten, and no offsets to confirm it; give --coordinate-scalar"
        )


def _compare_offsets(
    traces: Traces, distance: np.ndarray, use: Mask, options: ReadOptions, warn: Warn
) -> Mask:
    """Whether each trace's offset word, if it has one, agrees with its coordinates.

    The tolerance allows for rounding, and for nominal offsets beside surveyed positions.
    """
    offset = np.abs(stated_offsets(traces, options))
    stated = use & (offset != 0) & np.isfinite(offset)
    if not stated.any():
        return use
    unit = unit_lengths(traces, options)
    rounding = unit * (1 + 1.5 * scaled(np.ones(1), _scalar(traces, options, "coordinate")))
    rounding = np.minimum(rounding, 2.5 * unit + 0.2 * offset)
    tolerance = rounding + 0.05 * (offset + np.median(offset[stated]))
    wrong = stated & (np.abs(distance - offset) > tolerance)
    if wrong.sum() <= _STRAY_SHARE * stated.sum():
        good = stated & ~wrong
        excess = (distance - offset)[good].mean()
        if abs(excess) > rounding[good].mean() + 0.01 * offset[good].mean():
            warn(
                f"distances between coordinates differ from the offset word by "
                f"{excess / offset[good].mean():+.1%} on average, and velocities scale with them; "
                "the coordinates are used"
            )
        return use if options.geometry else ~wrong

    worst = np.flatnonzero(wrong)[offset[wrong].argmax()]
    evidence = (
        f"coordinates and offsets disagree in {wrong.sum()} of {stated.sum()} traces of "
        f"{traces.name}: trace {worst + 1} has {distance[worst]:.6g} m between source and "
        f"receiver but an offset of {offset[worst]:.6g} m"
    )
    if options.coordinate_scalar is not None or options.geometry:
        warn(f"{evidence}; the coordinates are used, as asked")
        return use
    raw = np.hypot(*(traces.word(f"receiver_{k}") - traces.word(f"source_{k}") for k in "xy"))
    cure = "give the right scalar with --coordinate-scalar"
    for scalar in (1, *(sign * size for size in STANDARD_SCALARS[2:] for sign in (-1, 1))):
        misfit = np.abs(scaled(raw, scalar) * unit - offset) > tolerance
        if misfit[stated].mean() <= _STRAY_SHARE:
            cure = f"--coordinate-scalar {scalar} makes them agree"
            break
    raise InputError(
        f"{evidence}; {cure}, or --header-byte offset=0 ignores the offsets if they are wrong"
    )


def _check_heights(positions: Positions, warn: Warn) -> None:
    """Warn of elevations that look missing, wrongly scaled, or like depths."""
    reach, height = positions.distances.max(), positions.surface - positions.depth
    step = np.median(np.abs(height[1] - height[0]))
    near = positions.distances <= np.percentile(positions.distances, 5)
    ground = np.median((positions.surface[1] - positions.surface[0])[near])
    if step > reach:
        warn(
            f"sources and receivers typically differ by {step:.4g} m in height, more than the "
            f"largest offset of {reach:.4g} m; check --elevation-scalar"
        )
    elif abs(ground) > 0.02 * reach + 0.3 * positions.distances[near].max() and (
        positions.surface[1].max() > 0
    ):
        warn(
            f"receivers lie {abs(ground):.4g} m {'above' if ground > 0 else 'below'} the surface "
            "at the nearest source; if elevations are missing or are really depths, correct them "
            "with --geometry or --header-byte"
        )


def _table_columns(traces: Traces, path: Path, options: ReadOptions) -> dict[str, np.ndarray]:
    """The table's position columns, with a row for each trace."""
    if options.coordinate_scalar is not None:
        raise InputError("--geometry replaces the coordinates, so drop --coordinate-scalar")
    if options.units is None and (traces.word("file_units") == 2).any():
        raise InputError(
            f"{traces.name} is in feet, so the unit of {shown(path)} is unclear; give --units"
        )
    names = [f"{end}_{part}" for end in _ENDS for part in _PARTS]
    required = ["source_x", "receiver_x"]
    optional = ["shot", "channel", "trace", *(name for name in names if name not in required)]
    table = read_table(path, required=required, optional=optional, aliases=_ALIASES)
    for column, values in table.columns.items():
        if (empty := np.isnan(values)).any():
            line = table.lines[empty.argmax()]
            raise InputError(f"{shown(path)} line {line}: {column} is empty; give a number")
    if ("source_y" in table) != ("receiver_y" in table):
        raise InputError(f"{shown(path)} has only one of source_y and receiver_y; give both")
    row = _match_rows(traces, table, shown(path))
    columns = {name: np.append(table[name], np.nan)[row] for name in names if name in table}
    return dict.fromkeys(("source_y", "receiver_y"), np.zeros(len(row))) | columns


def _match_rows(traces: Traces, table: Table, name: str) -> np.ndarray:
    """Each trace's row of the table, or -1."""
    count = len(traces.samples)
    numbered = traces.word("shot").any() or traces.word("channel").any()
    if "shot" in table and "channel" in table and numbered:
        keys, own = ["shot", "channel"], [traces.word("shot"), traces.word("channel")]
    elif "trace" in table:
        keys, own = ["trace"], [np.arange(1.0, count + 1)]
        if table["trace"].min() < 1 or table["trace"].max() > count:
            raise InputError(f"{name} has trace numbers outside 1 to {count}; count from 1")
    elif len(table) == count:
        return np.arange(count)
    else:
        raise InputError(
            f"{name} has {len(table)} rows for {count} traces; give one row for each trace in "
            "order, or add a trace column, or shot and channel columns that match the headers"
        )
    rows: dict[tuple, int] = {}
    for row, key in enumerate(zip(*(table[k].tolist() for k in keys), strict=True)):
        if rows.setdefault(key, row) != row:
            raise InputError(
                f"{name} line {table.lines[row]} repeats the {' and '.join(keys)} of line "
                f"{table.lines[rows[key]]}; remove one"
            )
    return np.array([rows.get(key, -1) for key in zip(*(w.tolist() for w in own), strict=True)])
