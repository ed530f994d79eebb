"""What `jaxvel info` says about data."""

import math
from collections.abc import Iterator

import numpy as np
from pydantic import BaseModel, ConfigDict
from scipy.spatial import KDTree

from jaxvel.errors import InputError
from jaxvel.io.geometry.lines import Line
from jaxvel.io.seismic.traces import FileFormat
from jaxvel.survey import Scales, Survey, measure_scales

_WATER = 1500.0  # m/s; stands in for a direct wave that is not found
_SLOWEST, _FASTEST = 100.0, 13000.0  # m/s: from loose soil to beryllium
_RADAR_SLOWEST, _RADAR_FASTEST = 3e7, 3.3e8  # m/s: from water to air, with room for error
_RADAR_GROUND = 1e8  # m/s; stands in for a radar's direct wave


class Description(BaseModel):
    """Facts about seismic data, in SI units. `model_dump_json()` gives them as JSON.

    Each trace is counted once: as live, dead, auxiliary, NaN, duplicate, misplaced or of
    another line. What could not be established is None.

    Attributes:
        path: The file, folder or glob.
        format: How the data are stored.
        problem: Why the data cannot be read as a survey; None if they can.
        traces: All traces in the files.
        live_traces: Traces that are used.
        dead_traces: Marked as dead or dummy, or all zero.
        auxiliary_traces: Time breaks, sweeps, horizontal components and the like.
        nan_traces: With a NaN or an infinity.
        duplicate_traces: Stacked into, or left out for, a trace of the same source and receiver.
        misplaced_traces: With a position, interval or length that is missing or does not fit.
        samples: Samples in a trace.
        dt: Sample interval.
        t0: Time of the first sample.
        shots: Distinct source positions.
        channels: Live traces in the largest shot.
        dimensions: 2 for a line, 3 for an areal survey.
        min_offset: Smallest horizontal distance from source to receiver.
        max_offset: Largest such distance. With a `problem`, both come from the offset word.
        shot_spacing: Median distance from a source to its nearest neighbour.
        receiver_spacing: Median distance between neighbouring receivers of a shot.
        line_length: Extent of the stations along local x.
        origin: Easting and northing of local x = 0.
        direction: Unit vector of local x, as (east, north).
        datum: Elevation of local z = 0.
        dominant_frequency: Of the samples, Hz.
        direct_velocity: Of the direct wave; None if it is absent or implausible.
        warnings: Doubts, one line each, with their numbers.
        lines: The separate 2-D lines, if there are several.
        other_line_traces: Of the lines that were not chosen.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    path: str
    format: FileFormat
    problem: str | None = None
    traces: int
    live_traces: int
    dead_traces: int
    auxiliary_traces: int
    nan_traces: int
    duplicate_traces: int = 0
    misplaced_traces: int = 0
    samples: int
    dt: float | None = None
    t0: float | None = None
    shots: int | None = None
    channels: int | None = None
    dimensions: int | None = None
    min_offset: float | None = None
    max_offset: float | None = None
    shot_spacing: float | None = None
    receiver_spacing: float | None = None
    line_length: float | None = None
    origin: tuple[float, float] | None = None
    direction: tuple[float, float] | None = None
    datum: float | None = None
    dominant_frequency: float | None = None
    direct_velocity: float | None = None
    warnings: tuple[str, ...] = ()
    lines: tuple[Line, ...] = ()
    other_line_traces: int = 0


def with_acquisition(
    description: Description, survey: Survey, *, measure: bool = True
) -> Description:
    """Add the shot spacing and, to `measure` a few traces, the scales and sampling warnings."""
    places = np.asarray(survey.stations, float)[:, :-1]
    sources = np.unique(places[np.asarray(survey.source_station)], axis=0)
    gaps = KDTree(sources).query(sources, k=2)[0][:, 1]
    facts = {"shot_spacing": float(np.median(gaps)) if len(sources) > 1 else None}
    doubts = list(description.warnings)
    if description.shots == 1:
        doubts.append("there is only one shot, which cannot tell a reflector's dip from velocity")
    try:
        scales = measure_scales(survey) if measure else None
    except InputError as error:
        scales = None
        doubts.append(str(error))
    if scales:
        facts["receiver_spacing"] = scales.receiver_spacing or None
        facts["dominant_frequency"] = 1 / scales.period
        if _is_plausible(scales.direct_velocity or 0):
            facts["direct_velocity"] = scales.direct_velocity
        doubts += _sampling_doubts(scales, survey.t0 + survey.dt * (description.samples - 1))
    return description.model_copy(update={**facts, "warnings": tuple(doubts)})


def _is_plausible(velocity: float) -> bool:
    return _SLOWEST <= velocity <= _FASTEST or _RADAR_SLOWEST <= velocity <= _RADAR_FASTEST


def _sampling_doubts(scales: Scales, end: float) -> Iterator[str]:
    """Warnings about the spread, for records that end at time `end`.

    A wave that emerges at angle a is aliased if spacing * sin(a) exceeds half its wavelength.
    """
    radar = 10 * _FASTEST * end < scales.max_offset < _RADAR_FASTEST * end
    velocity = scales.direct_velocity or (_RADAR_GROUND if radar else _WATER)
    spacing = scales.receiver_spacing
    basis = f"{velocity:.0f} m/s" if scales.direct_velocity else f"an assumed {velocity:.0f} m/s"
    if not _is_plausible(velocity):
        yield (
            f"the first arrival travels at {velocity:,.0f} m/s, which is implausible; unless it is "
            "crosstalk, check --coordinate-scalar, --units and --dt. Without a velocity, spatial "
            "aliasing and the offset range are not judged"
        )
        return
    half_wave = velocity * scales.period / 2
    if spacing > half_wave:
        yield (
            f"spatial aliasing: receivers are {spacing:.3g} m apart, more than half the wavelength "
            f"({half_wave:.3g} m at {1 / scales.period:.3g} Hz and {basis}), so waves that emerge "
            f"beyond {math.degrees(math.asin(half_wave / spacing)):.0f} degrees are aliased"
        )
    time = end / 2
    depth = velocity * time / 2
    if scales.max_offset < depth:
        moveout = math.hypot(time, scales.max_offset / velocity) - time
        yield (
            f"short offsets: the largest, {scales.max_offset:.4g} m, is less than the depth at "
            f"mid-record ({depth:.3g} m at {time:.3g} s and {basis}), where moveout is "
            f"{moveout / scales.period:.2g} periods; deeper velocities are poorly resolved"
        )
