"""A single midpoint gather, which needs offsets but no coordinates."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxvel.errors import InputError
from jaxvel.io.geometry.positions import coordinates_given, map_positions, stated_offsets
from jaxvel.io.geometry.table import with_geometry
from jaxvel.io.seismic.files import open_traces
from jaxvel.io.seismic.options import ReadOptions
from jaxvel.io.seismic.sampling import at_one_rate, common_length
from jaxvel.io.seismic.screening import calibrated, require_live, screen
from jaxvel.io.seismic.timing import align, delays, sample_interval
from jaxvel.io.seismic.traces import require_room


@dataclass(frozen=True)
class Gather:
    """The live traces of one gather, in order of offset.

    Attributes:
        traces: Samples.
        offsets: Full source-receiver offsets, m; signed if the file's offset word is.
        dt: Sample interval, s.
        t0: Time of the first sample, s.
        warnings: Doubts that arose in reading.
    """

    traces: Float[np.ndarray, "trace time"]
    offsets: Float[np.ndarray, " trace"]
    dt: float
    t0: float
    warnings: tuple[str, ...]


def read_gather(
    path: str | Path, options: ReadOptions | None = None, *, cdp: int | None = None
) -> Gather:
    """Read one CMP gather; `cdp` selects it by its header number from a file of several.

    Offsets come from the offset word. They come from the coordinates if that word is empty, or if
    `options` has a geometry table or a coordinate scalar.
    """
    options = options or ReadOptions()
    traces = open_traces(path, options)
    doubts = list(traces.warnings)
    if options.line is not None:
        raise InputError("--line chooses among lines of shots, and this is one gather; drop it")
    traces = at_one_rate(traces, options, doubts.append)
    name, found = traces.name, screen(traces, options, doubts.append)
    require_live(found, name)
    numbers = np.unique(traces.word("cdp")[found.live])
    held = f"{len(numbers)} gather(s), numbered {numbers[0]:.0f} to {numbers[-1]:.0f}"
    if cdp is None and len(numbers) > 1:
        raise InputError(f"{name} holds {held}; choose one by its CDP number, with --cdp")
    if cdp is not None and cdp not in numbers:
        raise InputError(f"{name} has no CDP {cdp}; choose from its {held}")
    use = found.live if cdp is None else found.live & (traces.word("cdp") == cdp)

    traces = with_geometry(traces, options, doubts.append)
    with np.errstate(invalid="ignore", over="ignore"):  # unused traces may hold any header
        dt = sample_interval(traces, use, options)
        length, use = common_length(traces, use, dt, options, doubts.append)
        starts = delays(traces, use, dt, options, doubts.append)
        offsets = stated_offsets(traces, options)[use]
        distances = map_positions(traces, options, use, dt, doubts.append).distances[use]
        if coordinates_given(traces) or options.coordinate_scalar is not None or not offsets.any():
            offsets = distances
        elif distances.any() and not 0.9 < distances.sum() / np.abs(offsets).sum() < 1.1:
            doubts.append(
                f"coordinates and offsets disagree: up to {distances.max():.6g} m against "
                f"{np.abs(offsets).max():.6g} m; the offsets are used",
            )
    if not np.isfinite(offsets).all():
        raise InputError(f"some traces of {name} have no finite offset; give each a position")
    if len(np.unique(np.abs(offsets))) < 2:
        raise InputError(
            f"{name} has the one offset {abs(offsets[0]):g} m, as stacked data do; give a gather "
            "with a range of offsets, or the word's place with --header-byte offset=BYTE"
        )
    order = np.argsort(offsets, kind="stable")
    samples = align(
        calibrated(found.samples, traces, length), np.flatnonzero(use), starts[use], dt, name
    )
    require_room(name, *samples.shape)
    return Gather(samples[order], offsets[order], dt, float(starts[use].min()), tuple(doubts))
