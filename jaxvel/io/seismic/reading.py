"""Shot records from files."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxvel.errors import InputError
from jaxvel.io.geometry.positions import (
    Mask,
    Positions,
    Warn,
    check_positions,
    map_positions,
    stated_offsets,
)
from jaxvel.io.geometry.projection import localise
from jaxvel.io.seismic import screening
from jaxvel.io.seismic.description import Description, with_acquisition
from jaxvel.io.seismic.files import open_traces
from jaxvel.io.seismic.options import ReadOptions
from jaxvel.io.seismic.timing import align, delays, sample_interval
from jaxvel.io.seismic.traces import Traces, reading_bytes, require_room
from jaxvel.survey import Survey
from jaxvel.survey.memory import memory_limit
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
    """Read shot records from SEG-Y, SU or .npz: a file, a folder or a glob.

    Positions become local, in metres (see `Frame`). Dead, auxiliary, duplicate and NaN traces are
    masked. Doubts about the headers are issued as Python warnings.

    Args:
        path: The data.
        options: Overrides for the headers.
        memory: Bytes that reading may take; by default half of the machine's. If it would take
            more, the traces stay on disk, as `StoredTraces`.
        screen: If False, only headers are read and the traces stay on disk. A trace is then live
            unless its header says otherwise, and reads as zero if it holds a NaN.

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
    budget = memory_limit() / 2 if memory is None else min(memory, memory_limit())
    fits = reading_bytes(survey.live.size, description.samples) <= budget
    return held(survey) if screen and fits else survey, description


def _open(
    path: str | Path, options: ReadOptions | None, screen: bool
) -> tuple[Survey | None, Description]:
    options = options or ReadOptions()
    traces = open_traces(path, options, screen=screen)
    doubts = list(traces.warnings)
    facts: dict[str, Any] = {"path": traces.name, "format": traces.format}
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
    name, found = traces.name, screening.screen(traces, by_samples=screen)
    facts.update(
        traces=len(found.samples),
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
    facts["dt"] = dt = sample_interval(traces, timed, options)
    starts = delays(traces, timed, options)
    facts["t0"] = starts[timed].min()
    screening.require_live(found, name)

    positions = map_positions(traces, options, found.live, dt, warn)
    placed = check_positions(traces, positions, found.live, dt, options, warn)
    heights = (positions.surface - positions.depth)[..., None]
    places = np.concatenate([positions.xy, heights], axis=-1)
    compared = found.samples if screen else None
    duplicates = screening.find_duplicates(compared, np.concatenate(places, axis=-1), placed)
    live = placed & ~duplicates.mask
    _check_repeats(traces, placed, duplicates.differing, warn)
    if not screen and duplicates.mask.any():
        warn(f"masked {duplicates.mask.sum()} trace(s) with the positions of an earlier one")
    _check_spread(positions.take(live), name)

    local = localise(positions.take(live), options.dimensions, name, warn)
    samples = align(found.samples, np.flatnonzero(live), starts[live], dt, name)
    t0 = float(starts[live].min())
    gaps = _dead_channels(places, live, found.dead | found.nan, local.ends)
    sources, receivers = np.concatenate([local.ends, gaps], axis=1)
    fold = np.bincount(distinct_rows(sources)[1])
    padded = f"{name}, with {len(fold):,} shots padded to {fold.max():,} channels"
    require_room(padded, len(fold) * int(fold.max()), samples.shape[1], stored=True)
    good, length = np.arange(len(sources)) < len(samples), samples.shape[1]
    survey = stored_survey(
        samples.__getitem__, sources, receivers, good, length, dt, t0, local.frame
    )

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
        duplicate_traces=duplicates.mask.sum(),
        misplaced_traces=(found.live & ~placed).sum(),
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


def _check_repeats(traces: Traces, placed: Mask, differing: int, warn: Warn) -> None:
    if not differing:
        return
    evidence = (
        f"{differing} of {placed.sum()} traces of {traces.name} share their source and receiver "
        "positions with a trace that has other samples"
    )
    if differing > placed.sum() / 2 and not traces.word("offset")[placed].any():
        raise InputError(
            f"{evidence}; stack repeated shots first or, if the coordinates are too coarse, give "
            "positions with --geometry TABLE.csv"
        )
    warn(f"{evidence}, and are masked; stack repeated shots first to use them all")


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
