"""Source and receiver positions on the map, as the headers or a table state them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from jaxvel.io.geometry.geographic import in_metres
from jaxvel.io.seismic.options import METRES_PER_UNIT, ReadOptions
from jaxvel.io.seismic.timing import scaled
from jaxvel.io.seismic.traces import Traces

Mask = Bool[np.ndarray, " trace"]
Warn = Callable[[str], None]

ENDS = "source", "receiver"
PARTS = "x", "y", "elevation", "depth"
SLOWEST_WAVE = 100.0  # m/s
_FARTHEST = 1e9  # m
_HIGHEST = 1e14  # m; beyond any integer word, so that a wild height can still be replaced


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
        on_map = (np.abs(self.xy) < _FARTHEST).all(axis=(0, 2))
        return on_map & (np.abs([self.surface, self.depth]) < _HIGHEST).all(axis=(0, 1))

    def take(self, rows: np.ndarray) -> "Positions":
        """The positions of the numbered or masked traces."""
        return Positions(self.xy[:, rows], self.surface[:, rows], self.depth[:, rows])


def unit_lengths(traces: Traces, options: ReadOptions) -> Float[np.ndarray, " trace"]:
    """Metres in each trace's unit of length."""
    if options.units:
        return np.full(len(traces.samples), METRES_PER_UNIT[options.units])
    exact, feet = traces.word("exact_unit"), traces.word("file_units") == 2
    return np.where(exact != 0, exact, np.where(feet, METRES_PER_UNIT["ft"], 1.0))


def unit_heights(traces: Traces, options: ReadOptions) -> Float[np.ndarray, " trace"]:
    """Metres in each trace's unit of elevation and depth."""
    return unit_lengths(
        traces, options.model_copy(update={"units": options.height_units or options.units})
    )


def stated_offsets(traces: Traces, options: ReadOptions) -> Float[np.ndarray, " trace"]:
    """The signed offset word, m."""
    exact = traces.word("exact_offset")
    return np.where(exact != 0, exact, traces.word("offset")) * unit_lengths(traces, options)


def coordinates_given(traces: Traces) -> bool:
    """Whether a table or SPS files have replaced the headers' coordinates."""
    return all(f"given_{end}_x" in traces.headers for end in ENDS)


def map_positions(
    traces: Traces,
    options: ReadOptions,
    use: Mask | None = None,
    dt: float = 0.0,
    warn: Warn = lambda _: None,
) -> Positions:
    """Every trace's positions, unchecked; NaN for a trace that the geometry table leaves out.

    The `use` traces, and the sample interval `dt`, tell whether the coordinates are geographic.
    """
    unit = unit_lengths(traces, options)
    xy = [[_length(traces, options, f"{end}_{k}", "coordinate") for k in "xy"] for end in ENDS]
    metres = in_metres(
        np.array(xy).swapaxes(1, 2),
        codes=traces.word("coordinate_units") * (not coordinates_given(traces)),
        unit=unit,
        offsets=stated_offsets(traces, options),
        use=np.ones(len(unit), bool) if use is None else use,
        shortest=SLOWEST_WAVE * dt,
        unit_given=options.units is not None,
        name=traces.name,
        warn=warn,
    )
    surface, depth = (
        np.stack([header_height(traces, options, f"{end}_{part}") for end in ENDS])
        for part in ("elevation", "depth")
    )
    return Positions(metres, surface, depth)


def header_height(traces: Traces, options: ReadOptions, word: str) -> Float[np.ndarray, " trace"]:
    """An elevation or a depth, m."""
    return _length(traces, options, word, "elevation") * unit_heights(traces, options)


def header_scalar(traces: Traces, options: ReadOptions, kind: str) -> np.ndarray:
    """The "coordinate" or "elevation" scalar: the user's, or else each trace's own."""
    given = options.coordinate_scalar if kind == "coordinate" else options.elevation_scalar
    return traces.word(f"{kind}_scalar") if given is None else np.full(len(traces.samples), given)


def _length(traces: Traces, options: ReadOptions, word: str, kind: str) -> np.ndarray:
    """A length in the file's unit: from a table, a header extension or the standard word."""
    if f"given_{word}" in traces.headers:
        return traces.word(f"given_{word}")
    exact = traces.word(f"exact_{word}")
    return np.where(exact, exact, scaled(traces.word(word), header_scalar(traces, options, kind)))
