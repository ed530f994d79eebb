"""Shot records from files."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxvel.errors import InputError
from jaxvel.io.geometry.checks import locate
from jaxvel.io.geometry.lines import find_lines
from jaxvel.io.geometry.notes import with_source_notes
from jaxvel.io.geometry.positions import Mask, Positions, Warn, stated_offsets
from jaxvel.io.geometry.projection import localise
from jaxvel.io.geometry.table import with_geometry
from jaxvel.io.seismic import screening
from jaxvel.io.seismic.description import Description, with_acquisition
from jaxvel.io.seismic.files import open_traces
from jaxvel.io.seismic.options import ReadOptions
from jaxvel.io.seismic.repeats import Repeats, resolve_repeats
from jaxvel.io.seismic.sampling import at_one_rate, common_length
from jaxvel.io.seismic.timing import align, delays, sample_interval, stray_intervals
from jaxvel.io.seismic.traces import Traces, reading_bytes, require_room
from jaxvel.survey import Survey
from jaxvel.survey.memory import memory_budget, memory_limit
from jaxvel.survey.records import distinct_rows, held, stored_survey


@dataclass(frozen=True)
class DescribedSurvey:
    """A survey with the counts and warnings from reading it."""

    survey: Survey
    description: Description


def read_survey(
    path: str | Path,
    options: ReadOptions | None = None,
    *,
    memory: float | None = None,
    screen: bool = True,
) -> Survey:
    """Read shot records from SEG-Y, SU, SEG-2 or .npz: a file, a folder or a glob.

    Positions become local, in metres (see `Frame`). Dead, auxiliary and NaN traces are masked, and
    repeated shots stacked. Corrections and doubts are issued as Python warnings.

    Args:
        path: The data.
        options: Overrides for the headers.
        memory: Bytes that reading may take; by default half of the machine's. If it would take
            more, the traces stay on disk, as `StoredTraces`.
        screen: If False, only headers and repeated shots are read, and the traces stay on disk. A
            trace is then live unless its header says otherwise, and zero if it holds a NaN.

    Raises:
        InputError: If the data are damaged, ambiguous or not shot records.
    """
    survey, description = _read(path, options, memory, screen)
    for doubt in description.warnings:
        warnings.warn(doubt, stacklevel=2)
    return survey


def read_and_describe(
    path: str | Path,
    options: ReadOptions | None = None,
    *,
    memory: float | None = None,
    screen: bool = True,
) -> DescribedSurvey:
    """What `read_survey` and `describe` give, from one reading and with no Python warnings.

    Without `screen`, the description lacks what is measured on the samples.
    """
    survey, description = _read(path, options, memory, screen)
    return DescribedSurvey(survey, with_acquisition(description, survey, measure=screen))


def describe(path: str | Path, options: ReadOptions | None = None) -> Description:
    """Describe seismic data. If they are not usable shot records, `problem` says why.

    Raises:
        InputError: Only if not even the traces can be read.
    """
    survey, description = _open(path, options, screen=True)
    return description if survey is None else with_acquisition(description, survey)


def _read(
    path: str | Path, options: ReadOptions | None, memory: float | None, screen: bool
) -> tuple[Survey, Description]:
    if memory is not None and not memory >= 0:
        raise InputError(f"the memory budget is {memory}; give a number of bytes, 0 or more")
    survey, description = _open(path, options, screen)
    if survey is None:
        raise InputError(description.problem)
    budget = 0 if memory == 0 else memory_budget(memory and min(memory, memory_limit()))
    fits = reading_bytes(survey.live.size, description.samples) <= budget
    return held(survey) if screen and fits else survey, description


def _open(
    path: str | Path, options: ReadOptions | None, screen: bool
) -> tuple[Survey | None, Description]:
    options = options or ReadOptions()
    traces = open_traces(path, options, screen=screen)
    doubts = list(traces.warnings)
    facts: dict[str, Any] = {"path": traces.name, "format": traces.format}
    facts["traces"], facts["samples"] = traces.samples.shape
    facts.update(live_traces=0, dead_traces=0, auxiliary_traces=facts["traces"], nan_traces=0)
    try:
        with np.errstate(invalid="ignore", over="ignore"):  # unused traces may hold any header
            survey = _assemble(traces, options, screen, facts, doubts.append)
    except InputError as error:
        survey, facts["problem"] = None, str(error)
    return survey, Description(**facts, warnings=tuple(doubts))


def _assemble(
    traces: Traces, options: ReadOptions, screen: bool, facts: dict[str, Any], warn: Warn
) -> Survey:
    """Build the survey, noting the fields of its `Description` in `facts` as they are known."""
    traces = at_one_rate(traces, options, warn)
    name, found = traces.name, screening.screen(traces, options, warn, by_samples=screen)
    facts.update(
        samples=found.samples.shape[1],
        live_traces=found.live.sum(),
        dead_traces=found.dead.sum(),
        auxiliary_traces=found.auxiliary.sum(),
        nan_traces=found.nan.sum(),
    )
    stated = np.abs(stated_offsets(traces, options)[found.live])
    if stated.any() and np.isfinite(stated).all():
        facts.update(min_offset=stated.min(), max_offset=stated.max())
    timed = found.live if found.live.any() else ~found.live
    sited = np.any([traces.word(k) != 0 for k in ("receiver_x", "receiver_y", "offset")], axis=0)
    if (timed & sited).sum() > timed.sum() / 2:  # a time break may have a time axis of its own
        timed = timed & sited
    timed = timed & ~stray_intervals(traces, timed, options)
    facts["dt"] = dt = sample_interval(traces, timed, options)
    facts["t0"] = delays(traces, timed, dt, options)[timed].min()
    screening.require_live(found, name)

    traces = with_geometry(traces, options, warn)
    on_line, positions, placed = locate_line(traces, found.live, dt, options, facts, warn)
    if (stray := stray_intervals(traces, placed, options)).any():
        warn(f"masked {stray.sum()} trace(s) whose sample interval is not the {dt:g} s of the rest")
    length, placed = common_length(traces, placed & ~stray, dt, options, warn)
    heights = (positions.surface - positions.depth)[..., None]
    places = np.concatenate([positions.xy, heights], axis=-1)

    rows, starts = np.flatnonzero(placed), delays(traces, placed, dt, options, warn)[placed]
    samples = align(screening.calibrated(found.samples, traces, length), rows, starts, dt, name)
    polarity = np.where(traces.word("polarity")[rows] < 0, -1, 1)
    repeats = resolve_repeats(
        samples, places[:, rows], traces.records()[rows], polarity, name, by_samples=screen
    )
    _check_repeats(traces, placed, repeats, warn)
    samples, t0, live = repeats.stacked(samples), float(starts.min()), placed.copy()
    live[rows] = repeats.kept
    _check_spread(positions.take(live), name)

    local = localise(positions.take(live), options.dimensions, name, warn)
    gaps = _dead_channels(places, live, found.dead | found.nan, local.ends)
    sources, receivers = np.concatenate([local.ends, gaps], axis=1)
    fold = np.bincount(distinct_rows(sources)[1])
    padded = f"{name}, with {len(fold):,} shots padded to {fold.max():,} channels"
    require_room(padded, len(fold) * int(fold.max()), samples.shape[1], stored=True)
    good, length = np.arange(len(sources)) < len(samples), samples.shape[1]
    survey = stored_survey(
        samples.__getitem__, sources, receivers, good, length, dt, t0, local.frame
    )
    survey = with_source_notes(survey, traces, live, distinct_rows(sources)[1], options)

    records = len(np.unique(traces.word("shot")[live]))
    if 1 < records < len(fold) / 2:
        warn(
            f"{records} shot numbers have {len(fold)} source positions, each taken as a shot; "
            "check the source coordinates"
        )
    if options.elevation_scalar is not None and not (positions.surface.any() or heights.any()):
        warn("--elevation-scalar has no effect, because every elevation and depth is zero")
    offsets = positions.distances[live]
    facts.update(
        live_traces=live.sum(),
        duplicate_traces=(placed & ~live).sum(),
        misplaced_traces=(on_line & ~placed).sum(),
        other_line_traces=(found.live & ~on_line).sum(),
        samples=length,
        t0=t0,
        shots=len(fold),
        channels=np.asarray(survey.live).sum(axis=1).max(),
        dimensions=sources.shape[1],
        min_offset=offsets.min(),
        max_offset=offsets.max(),
        line_length=np.ptp(local.ends[..., 0]),
        origin=local.frame.origin,
        direction=local.frame.direction,
        datum=local.frame.datum,
    )
    return survey


def locate_line(
    traces: Traces, live: Mask, dt: float, options: ReadOptions, facts: dict[str, Any], warn: Warn
) -> tuple[Mask, Positions, Mask]:
    """The live traces of the chosen line, and `locate` for them. `facts` gets the `lines`."""
    doubts: list[str] = []
    try:
        positions, placed = locate(traces, live, dt, options, doubts.append)
        if options.line is None and options.dimensions is not None:
            return live, positions, placed
        number, lines = find_lines(positions.take(placed), traces.records()[placed])
        facts["lines"] = lines
        if (options.line or 1) > max(len(lines), 1):
            held = f"{len(lines)} lines" if lines else "one line or one areal survey"
            raise InputError(f"--line is {options.line}, and {traces.name} holds {held}; give less")
        if not lines:
            return live, positions, placed
        if options.line is None:
            raise InputError(
                f"{traces.name} holds {len(lines)} separate 2-D lines, which `jaxvel info` lists; "
                f"choose one with --line 1 to {len(lines)}, or give --dimensions 3 if they are one "
                "areal survey"
            )
        doubts.clear()  # they may concern the other lines
        live = live.copy()
        live[placed] = number == options.line
        return live, *locate(traces, live, dt, options, doubts.append)
    finally:
        for doubt in doubts:
            warn(doubt)


def _check_repeats(traces: Traces, placed: Mask, repeats: Repeats, warn: Warn) -> None:
    if repeats.rejected > placed.sum() / 2 and not traces.word("offset")[placed].any():
        raise InputError(
            f"{repeats.rejected} of {placed.sum()} traces of {traces.name} share their source and "
            "receiver positions with a trace that they do not match; give the true positions, or "
            "each record's polarity, with --geometry TABLE.csv"
        )
    for note in repeats.notes:
        warn(note)


def _check_spread(positions: Positions, name: str) -> None:
    """Refuse a single midpoint gather."""
    count = positions.xy.shape[1]
    if count == 1:
        raise InputError(f"{name} has a single usable trace; give shot records")
    extent = np.ptp(positions.xy.mean(axis=0), axis=0).max()
    if extent < 0.05 * positions.distances.max() and count == len(
        np.unique(positions.xy[0], axis=0)
    ):
        raise InputError(
            f"{name} is a single CMP gather: its {count} traces each have their own source, and "
            f"midpoints within {extent:.3g} m; give the shot records of a line"
        )


def _dead_channels(places: np.ndarray, live: Mask, dead: Mask, ends: np.ndarray) -> np.ndarray:
    """Local ends of the dead traces that lie between a live source and a live receiver.

    They keep their channel in the shot record. Others may have junk for headers and are dropped.
    """
    if not dead.any():
        return ends[:, :0]
    count, rows = live.sum(), np.r_[np.flatnonzero(live), np.flatnonzero(dead)]
    found = np.empty((2, len(rows)), int)  # the first of `rows` that has each trace's station
    for k, end in enumerate(places):
        station = distinct_rows(end[rows])[1]
        found[k] = np.unique(station, return_index=True)[1][station]
    first = np.unique(found[0] * len(rows) + found[1], return_index=True)[1]
    source, receiver = found[:, first[(first >= count) & (found[:, first] < count).all(axis=0)]]
    return np.stack([ends[0, source], ends[1, receiver]])
