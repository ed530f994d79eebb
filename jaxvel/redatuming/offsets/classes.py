"""The traces of a survey, sorted by their offset and, over an area, by their azimuth."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from jaxtyping import Float, Inexact, Int
from scipy import ndimage, spatial

from jaxvel.model.horizontal import corners, horizontal, parts, within
from jaxvel.redatuming.offsets.grid import Grid
from jaxvel.survey import Reflections, Scales
from jaxvel.survey.signals import ramp

CLASSES = 16  # of offset
SECTORS = 4  # of azimuth over an area, in half a circle; the other half is the same by reciprocity
_GAP = 1.5  # wavelengths between shots, or receivers, beyond which a class's image has gaps
_WIDENING = 1.25  # the edges of the classes grow as this power, for shallow events have few offsets
_USED = 0.1  # share of the traces that a sector must hold to have gathers of its own
_CHANNELS = 1.5  # wavelengths between the channels of a shot that are enough over an area
_FEWEST_CHANNELS = 96  # that each shot keeps; fewer would cost fold and save little
_AREAL_BLEND = 1.6  # intervals of the lines to each side; a Fresnel zone holds several lines
_FRESNEL = 1.5  # wavelengths around a midpoint, within which a class must have traces
_BIN = 1.0  # columns over which the fold is smoothed, since gathers read it at every other one
_PROBES = 4000  # midpoints at which the gaps between lines of stations are measured


@dataclass(frozen=True)
class OffsetClasses:
    """The classes that are imaged: `CLASSES` of growing offset for each azimuth.

    Attributes:
        offset: Each class's mean offset, m.
        heading: Its direction: 1 on a line, and x + iy of unit length over an area.
        mute: Its mean time from which the traces are untouched by the mute, s.
        coverage: From 0 to 1, how fully it has midpoints at each column.
        fold: How many midpoints it has there.
        sorted: The class into which each trace is sorted, or -1 if it is not migrated.
        blend: The share of each sorted class in each imaged one; None if they are the same. Between
            sparse shots a narrow class has no midpoints, and the gap's edges would pass for dipping
            reflectors. A triangle of classes, two shot intervals to each side, covers them evenly.
            Over an area that is a cone in the plane of the offsets, and the interval that of lines.
        independent: How many classes would span the offsets without overlap.
    """

    offset: Float[np.ndarray, " class"]
    heading: Inexact[np.ndarray, " class"]
    mute: Float[np.ndarray, " class"]
    coverage: Float[np.ndarray, "class column"]
    fold: Float[np.ndarray, "class column"]
    sorted: Int[np.ndarray, "shot channel"]
    blend: Float[np.ndarray, "class sorted"] | None = None
    independent: float = CLASSES

    @property
    def azimuths(self) -> int:
        """The number of gathers at each depth point."""
        return len(self.offset) // CLASSES

    def chance(
        self, weight: Float[np.ndarray, "class *shape"], azimuth: int | None = None
    ) -> Float[np.ndarray, "*shape"]:
        """The power of a weighted stack of noise, if each class has a power of 1.

        The weights are for all classes, or for those of one `azimuth`.
        """
        if self.blend is None:
            return (weight**2).sum(axis=0)
        blend = self.blend if azimuth is None else self.blend[azimuth * CLASSES :][:CLASSES]
        unit = blend / np.linalg.norm(blend, axis=1, keepdims=True)
        return (np.tensordot(unit.T, weight, 1) ** 2).sum(axis=0)

    @staticmethod
    def of(
        reflections: Reflections, scales: Scales, grid: Grid, *, all_traces: bool = False
    ) -> "OffsetClasses":
        """Those of these records. An area gives only the channels it needs, or `all_traces`."""
        survey, columns = reflections.survey, grid.columns
        live, x = np.asarray(survey.live), horizontal(np.asarray(survey.stations, float))
        source, receiver = x[np.asarray(survey.source_station), None], x[survey.receiver_station]
        if columns.is_areal and not all_traces:
            live = live & _is_needed(live.shape, scales, grid)
        vector, midpoint = (receiver - source)[live], (receiver + source)[live] / 2
        offset, half = np.abs(vector), scales.receiver_spacing / 2
        share = np.clip((offset - offset.min() + half) / (np.ptp(offset) + 2 * half), 0, 1)
        number = np.minimum(CLASSES * share ** (1 / _WIDENING), CLASSES - 1).astype(int)
        sectors = SECTORS if columns.is_areal else 1
        number += CLASSES * (np.rint(np.angle(vector) / np.pi * sectors).astype(int) % sectors)
        count = np.bincount(number, minlength=sectors * CLASSES)

        def means(values: np.ndarray) -> np.ndarray:
            return np.bincount(number, values, len(count)) / np.maximum(count, 1)

        mean, mute = means(offset), means(np.asarray(reflections.mute)[live])
        heading, fold = np.ones(len(count)), np.zeros((len(count), columns.count))
        np.add.at(fold, (number, columns.nearest(midpoint)), 1)
        stations = source[live.any(axis=1), 0], receiver[live]
        if columns.is_areal:
            doubled = (vector / (offset + 1e-30)) ** 2  # a direction and its reverse are one
            heading = _halved(means(doubled.real) + 1j * means(doubled.imag))
            interval = max(_line_interval(own, midpoint) for own in stations)
        else:
            interval = max(_interval(stations[0]), scales.receiver_spacing)
        blend, independent = None, float(CLASSES)
        if columns.is_areal or interval > _GAP * grid.wavelength:
            width = (
                max(_AREAL_BLEND * interval, grid.wavelength) if columns.is_areal else 2 * interval
            )
            independent, blend = np.ptp(offset) / width, _blend(mean * heading, count, width)
            share = blend * count / (blend @ count)[:, None]
            mean, mute, fold = np.sqrt(share @ mean**2), share @ mute, blend @ fold
            heading = _halved(share @ heading**2) if columns.is_areal else heading
        smoothed = partial(columns.filtered, ndimage.gaussian_filter, fold, axis=1)
        around = smoothed(
            _FRESNEL * grid.wavelength / grid.dx, mode="constant" if columns.is_areal else "reflect"
        )
        # The long offsets of a patch may cover less than a Fresnel zone, which biases their phase.
        # So the fold there is set against that inside their own small area.
        inside = smoothed(interval / grid.dx / 2) if columns.is_areal else around
        usual = np.array([np.median(row[row >= 0.2 * row.max()]) for row in inside])
        coverage = ramp((around / (usual[:, None] + 1e-30) - 0.5) / 0.4)
        each = np.full(live.shape, -1, np.int16)
        each[live] = number
        fold = smoothed(_BIN, mode="constant")
        return OffsetClasses(mean, heading, mute, coverage, fold, each, blend, independent)


def _is_needed(shape: tuple[int, ...], scales: Scales, grid: Grid) -> np.ndarray:
    """Every few channels, and other ones in the next shot, so that the midpoints stay even."""
    step = int(_CHANNELS * grid.wavelength / (scales.receiver_spacing or np.inf))
    step = max(min(step, shape[1] // _FEWEST_CHANNELS), 1)
    return np.add.outer(*map(np.arange, shape)) % step == 0


def _halved(doubled: np.ndarray) -> np.ndarray:
    """Directions of unit length, from those of twice their azimuth."""
    return np.exp(0.5j * np.angle(doubled))


def _interval(x: np.ndarray) -> float:
    """The usual distance between neighbouring positions on a line, m."""
    steps = np.diff(np.unique(x))
    return float(np.median(steps)) if len(steps) else 0.0


def _line_interval(stations: np.ndarray, midpoints: np.ndarray) -> float:
    """The width of the gaps between stations over an area, m, as most midpoints find them."""
    inside = midpoints[within(midpoints, corners(stations))]
    probes = np.random.default_rng(0).choice(inside if len(inside) else midpoints, _PROBES)
    tree = spatial.KDTree(np.column_stack(parts(np.unique(stations))))
    # Between parallel lines, half of all places lie within a quarter of their interval of one.
    distance = tree.query(np.column_stack(parts(probes)))[0]
    width = min(4 * np.median(distance), 2 * np.percentile(distance, 95))
    # The gaps of a square grid are widest along its diagonals, but its lines are the neighbours.
    neighbour = np.median(tree.query(tree.data, [2])[0])
    return float(min(width, neighbour) if neighbour > width / 2**0.5 else width)


def _blend(
    vector: Inexact[np.ndarray, " sorted"], count: Int[np.ndarray, " sorted"], width: float
) -> Float[np.ndarray, "class sorted"]:
    """Triangles of this half-width, m, whose centres keep half of it from the offsets' ends."""
    centres = []
    for own, traces in zip(vector.reshape(-1, CLASSES), count.reshape(-1, CLASSES), strict=True):
        if traces.sum() >= _USED * count.sum():
            low, high = np.abs(own[traces > 0])[[0, -1]]
            margin = min(width / 2, (high - low) / 4)
            heading = _halved(traces @ own**2) if np.iscomplexobj(own) else 1
            centres.append(heading * np.linspace(low + margin, high - margin, CLASSES))
    centre = np.concatenate(centres)[:, None]
    distance = np.abs(vector - centre)
    if np.iscomplexobj(vector):
        distance = np.minimum(distance, np.abs(vector + centre))
    return (np.maximum(1 - distance / width, 1e-6) * (count > 0)).astype(np.float32)


def bundled(group: Int[np.ndarray, " trace"], size: int) -> Int[np.ndarray, "bundle size"]:
    """The numbers of successive traces in rows that each hold one `group`, padded with -1."""
    place = (np.arange(len(group)) - np.searchsorted(group, group)) % size
    bundles = np.full((int((place == 0).sum()), size), -1)
    bundles[np.cumsum(place == 0) - 1, place] = np.arange(len(group))
    return bundles


def padded_alike(each: list[np.ndarray], unit: int) -> Int[np.ndarray, "chunk *shape"]:
    """Each chunk's rows, padded with -1 to one multiple of `unit`."""
    most = unit * max(-(-max(map(len, each)) // unit), 1)
    widths = [[(0, most - len(own)), (0, 0)][: own.ndim] for own in each]
    padded = (np.pad(own, w, constant_values=-1) for own, w in zip(each, widths, strict=True))
    return np.stack(list(padded)).astype(np.int32)
