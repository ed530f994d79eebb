"""Redatumed traces to and from files."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np

from jaxvel.errors import InputError
from jaxvel.io.geometry.positions import map_positions
from jaxvel.io.geometry.table import with_geometry
from jaxvel.io.seismic.files import read_traces
from jaxvel.io.seismic.options import ReadOptions
from jaxvel.io.seismic.screening import require_live, screen
from jaxvel.io.seismic.segy.encoding import (
    LARGEST_SHORT,
    SEGY_SUFFIXES,
    SU_SUFFIX,
    decimal_factor,
    scalar_for,
    suffix_of,
    write_traces,
)
from jaxvel.io.seismic.timing import delays, sample_interval
from jaxvel.io.seismic.writing import write_survey
from jaxvel.io.text import shown
from jaxvel.model.horizontal import horizontal
from jaxvel.redatuming import Redatumed
from jaxvel.survey import Frame

SUFFIXES = *SEGY_SUFFIXES, SU_SUFFIX, ".npz"
_ROUNDING = 0.01  # of the points' spacing: the most that a header may move one


def check_interval(path: str | Path, dt: float) -> None:
    """Refuse a file name whose format cannot hold this sample interval."""
    word = round(dt * 1e6)
    exact = 1 <= word <= LARGEST_SHORT and abs(dt * 1e6 / word - 1) <= 1e-6
    if suffix_of(path, SUFFIXES) != ".npz" and not exact:
        raise InputError(
            f"{shown(path)} cannot hold a sample interval of {dt:g} s, only 1 to {LARGEST_SHORT} "
            "whole microseconds; write .npz"
        )


def write_redatumed(path: str | Path, data: Redatumed, *, byte_order: str = "little") -> None:
    """Write the traces as .sgy or .segy, .su or .npz, atomically, in map coordinates and metres.

    Sources and receivers count as buried below the survey's datum. Zero-offset traces have one CDP
    number for each point, and prestack traces one for each point and each gap between two.
    `byte_order` is that of SU, "little" or "big".
    """
    check_interval(path, data.dt)
    if suffix_of(path, SUFFIXES) == ".npz":
        return write_survey(path, data.survey())
    points = np.asarray(data.points, float)
    x, z, count = horizontal(points), points[:, -1], len(points)
    source, receiver = (
        np.indices((count, count)).reshape(2, -1) if data.prestack else 2 * [np.arange(count)]
    )
    error = _ROUNDING * (np.median(np.abs(np.diff(x))) if count > 1 else abs(z[0]))
    xy, heights = data.frame.to_map(x), np.array([data.frame.datum, *z, *data.frame.datum - z])
    factor, upward = (decimal_factor(v, tolerance=error / 100) for v in (xy, heights))
    if (
        max(np.abs(np.round(v * k) / k - v).max() for v, k in ((xy, factor), (heights, upward)))
        > error
    ):
        raise InputError(f"{shown(path)} would round positions by over {error:.2g} m; write .npz")

    apart = x[receiver] - x[source]
    ends = {"source": xy[source], "receiver": xy[receiver], "cdp": (xy[source] + xy[receiver]) / 2}
    cdp = source + receiver if data.prestack else source
    if data.prestack and np.iscomplexobj(x):
        cells = np.round((x[source] + x[receiver]) / (10 * error))
        cdp = np.unique(cells.imag + 1j * cells.real, return_inverse=True)[1]
    headers = {
        **{
            f"{end}_{axis}": factor * v[:, k]
            for end, v in ends.items()
            for k, axis in enumerate("xy")
        },
        "coordinate_scalar": scalar_for(factor),
        "source_elevation": upward * data.frame.datum,
        "source_depth": upward * z[source],
        "receiver_elevation": upward * (data.frame.datum - z[receiver]),
        "elevation_scalar": scalar_for(upward),
        "offset": np.abs(apart) if np.iscomplexobj(apart) else apart,
        "shot": source + 1,
        "channel": receiver + 1 if data.prestack else 1,
        "cdp": cdp + 1,
        "trace_kind": 1,
    }
    write_traces(
        path,
        np.asarray(data.traces).reshape(len(source), -1),
        interval=round(data.dt * 1e6),
        headers=headers,
        binary={
            "traces_per_ensemble": min(len(source) // count, LARGEST_SHORT),
            "sorting": 1 if data.prestack else 4,
            "units": 1,
        },
        text=[
            f"{'PRESTACK' if data.prestack else 'ZERO-OFFSET'} TRACES REDATUMED BY JAXVEL, "
            "FORMAT VERSION 1",
            f"NEW DATUM {z.min():g} TO {z.max():g} M BELOW ELEVATION {data.frame.datum:g}",
            "MAP COORDINATES IN METRES: SOURCE 73, 77; RECEIVER 81, 85; SCALAR 71",
            "MIDPOINT 181, 185; CDP NUMBER 21",
            "ELEVATIONS: RECEIVER 41; OLD DATUM 45; SOURCE DEPTH BELOW IT 49; SCALAR 69",
        ],
        byte_order=byte_order,
    )


def read_redatumed(path: str | Path, frame: Frame, options: ReadOptions | None = None) -> Redatumed:
    """Read the zero-offset traces of a file, and place them on the line of `frame`.

    The datum is given by the receivers' elevations. Traces at other offsets are left out.
    """
    options = options or ReadOptions()
    traces = with_geometry(read_traces(path, options), options)
    name, found = traces.name, screen(traces)
    require_live(found, name)
    with np.errstate(invalid="ignore", over="ignore"):  # unused traces may hold any header
        positions = map_positions(traces, options)
        use = found.live & (positions.distances == 0)
        local = frame.to_local(*positions.xy[1, use].T)
        along, first = np.unique(local.real, return_index=True)
        if len(along) < 2 or not np.isfinite(along).all():
            raise InputError(
                f"{name} has zero-offset traces at {len(along)} position(s); give the output of "
                "jaxvel redatum"
            )
        dt = sample_interval(traces, use, options)
        starts = delays(traces, use, dt, options)
    if starts[use].any():
        raise InputError(f"the traces of {name} do not start at time 0; pad or cut them")
    if not (across := np.abs(local.imag).max()) <= np.ptp(along):
        raise InputError(
            f"{name} lies {across:.4g} m from the model's line; give a model of this line"
        )
    rows = np.flatnonzero(use)[first]
    depth = frame.datum - (positions.surface - positions.depth)[1, rows]
    points = jnp.asarray(np.stack([along, depth], axis=-1), float)
    return Redatumed(jnp.asarray(found.samples[rows], float), points, dt, frame)
