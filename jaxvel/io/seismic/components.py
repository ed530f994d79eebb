"""Multi-component shot records from files."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import spatial

from jaxvel.errors import InputError
from jaxvel.io.seismic import screening
from jaxvel.io.seismic.files import open_traces
from jaxvel.io.seismic.options import ReadOptions
from jaxvel.io.seismic.reading import DescribedSurvey, read_and_describe
from jaxvel.model.horizontal import horizontal
from jaxvel.survey import Components, Survey
from jaxvel.survey.records import held
from jaxvel.survey.storage import StoredTraces, take

_SAME = 1e-3  # of the largest offset; traces whose ends lie closer than this belong together
_HYDROPHONE_AND_GEOPHONE = 11, 12  # trace identification codes


def read_components(
    path: str | Path, options: ReadOptions | None = None, *, memory: float | None = None
) -> Components:
    """Read the vertical and in-line geophones of a line, for each direction of the source.

    The arguments are those of `read_survey`. A channel is live only where all its components are.
    """
    first, components = read_and_describe_components(path, options or ReadOptions(), memory)
    for doubt in first.description.warnings:
        warnings.warn(doubt, stacklevel=2)
    return components


def read_and_describe_components(
    path: str | Path, options: ReadOptions, memory: float | None
) -> tuple[DescribedSurvey, Components]:
    """The first component, whose description has the doubts of all, and `read_components`."""
    traces = open_traces(path, options, screen=False)
    found = screening.components(traces)
    forces = [f for f in ("vertical", "inline") if {("vertical", f), ("inline", f)} <= set(found)]
    forces = [force for force in forces if options.force in (None, force)]
    if not forces:
        raise InputError(
            f"{traces.name} does not hold both vertical and in-line geophones; mark them 12 and 14 "
            "in byte 29, or say where that word is with --header-byte trace_kind=BYTE; in SEG-2, "
            "their RECEIVER must be VERTICAL_GEOPHONE and SV_HORIZONTAL_GEOPHONE"
        )
    kinds = ({"component": own, "force": f} for f in forces for own in ("vertical", "inline"))
    reads = (read_and_describe(path, options.model_copy(update=k), memory=memory) for k in kinds)
    first = next(reads)
    surveys = [first.survey, *(_on_channels_of(first.survey, r.survey, traces.name) for r in reads)]
    live = np.all([survey.live for survey in surveys], axis=0)
    surveys = [replace(survey, live=surveys[0].live & live) for survey in surveys]
    pairs = {
        f"{force}_force": (surveys[2 * k], surveys[2 * k + 1]) for k, force in enumerate(forces)
    }
    return replace(first, survey=surveys[0]), Components(**pairs)


def read_geophones(
    path: str | Path, options: ReadOptions, hydrophones: Survey, memory: float | None, screen: bool
) -> Survey | None:
    """The vertical geophones on the channels of the `hydrophones`; None unless there are both."""
    traces = open_traces(path, options, screen=False)
    if not np.isin(_HYDROPHONE_AND_GEOPHONE, traces.word("trace_kind")).all():
        return None
    vertical = options.model_copy(update={"component": "vertical"})
    geophones = read_and_describe(path, vertical, memory=memory, screen=screen).survey
    return _on_channels_of(hydrophones, geophones, traces.name)


def _on_channels_of(first: Survey, other: Survey, name: str) -> Survey:
    """The other's traces, sorted into the first one's shots and channels."""

    def ends(survey: Survey) -> np.ndarray:
        places = survey.frame.to_map(horizontal(np.asarray(survey.stations, float)))
        receivers = places[np.asarray(survey.receiver_station)]
        sources = places[np.asarray(survey.source_station), None] + 0 * receivers
        return np.concatenate([sources, receivers], axis=-1).reshape(-1, 4)

    wanted, own = ends(first), np.flatnonzero(other.live)
    distance, nearest = spatial.KDTree(ends(other)[own]).query(wanted)
    found = distance <= _SAME * np.abs(wanted[:, :2] - wanted[:, 2:]).max()
    alike = (first.dt, first.t0, first.traces.shape[-1]) == (
        other.dt,
        other.t0,
        other.traces.shape[-1],
    )
    if not alike or found[np.ravel(first.live)].mean() < 0.5:
        raise InputError(
            f"the components of {name} differ in their positions or their time axes; give each the "
            "same stations and samples"
        )

    def read(rows: np.ndarray) -> np.ndarray:
        return take(other.traces, own[nearest[rows]]) * found[rows, None]

    traces = StoredTraces(first.traces.shape, first.traces.dtype, read)  # type: ignore[arg-type]
    survey = replace(first, traces=traces, live=found.reshape(first.live.shape))  # type: ignore[arg-type]
    return survey if isinstance(first.traces, StoredTraces) else held(survey)
