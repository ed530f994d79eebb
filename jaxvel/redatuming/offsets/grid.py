"""The sampling of the tables, images and velocity field, all from the survey's scales."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Inexact
from scipy import spatial

from jaxvel.model import MacroModel
from jaxvel.model.horizontal import corners, horizontal, join, parts, within
from jaxvel.model.lattice import Lattice
from jaxvel.model.nodes import in_single
from jaxvel.survey import Reflections, Scales

ROWS_PER_PERIOD = 5
NODE_COLUMNS = 4  # of the image between a field's nodes, and between depth points, at least
_MANY_PERIODS = 90  # in a line's records, beyond which its image is finer than a macro model needs
TILE = 8  # columns along each side of a tile, in which an area is migrated
_APERTURE = 0.6  # of the largest offset, to each side of a midpoint on a line
# An area's aperture and its tables' reach, over the distance that waves travel in the records.
# A ray that reaches further is too wide for a gather, or comes back too late.
_AREAL_APERTURE, _AREAL_REACH = 0.35, 0.55


@dataclass(frozen=True)
class Grid:
    """The columns of the image, and at every few of them the origin of a traveltime table.

    A line has 4 columns to a wavelength, and 2 between origins. An area has 3 and 4, since its
    image grows as the square of their density, and its tables as the fourth power.

    Attributes:
        columns: Those of the image.
        origins: Those of the tables.
        surface: The depth of each origin, which is that of the stations near it, m.
        aperture: The most columns to each side of a midpoint into which a trace is migrated.
        reach: Origins to each side that a table spans.
        rows: Rows of the image, evenly spaced in vertical time.
        duration: The two-way time of the last row, s.
        period: Dominant period, s.
        wavelength: A typical wavelength, m.
        covered: The least and greatest midpoint, or the corners of all midpoints, m.
    """

    columns: Lattice
    origins: Lattice
    surface: Float[np.ndarray, " origin"]
    aperture: int
    reach: int
    rows: int
    duration: float
    period: float
    wavelength: float
    covered: tuple[Any, Any]

    @staticmethod
    def of(reflections: Reflections, scales: Scales, velocity: float) -> "Grid":
        """The grid for these records, whose waves have about this `velocity`, m/s."""
        survey, wavelength = reflections.survey, scales.period * velocity
        stations = np.asarray(survey.stations, float)
        x, (low, high) = horizontal(stations), corners(horizontal(stations))
        duration = survey.t0 + survey.dt * (survey.traces.shape[-1] - 1)
        extent, half = np.array(parts(high - low)), scales.max_offset / 2
        shape: tuple[int, ...]
        if len(extent) == 1:
            dx, step = wavelength / 4, 2
            shape = (16 * math.ceil((extent[0] / (step * dx) + 3) / 16),)
            width = max(_APERTURE * scales.max_offset, 0.2 * velocity * duration)
            aperture = 8 * math.ceil(min(width, extent[0]) / dx / 8)
            reach = 4 * math.ceil((aperture + half / dx + 12) / 8)
        else:
            dx, step = wavelength / 3, 4
            tiles = np.ceil((extent / dx + 1) / TILE).astype(int).clip(2)
            shape = tuple((tiles * TILE // step).tolist())
            aperture = math.ceil(_AREAL_APERTURE * velocity * duration / dx)
            width = min(aperture * dx + half, _AREAL_REACH * velocity * duration)
            reach = min(math.ceil(width / (step * dx)), max(shape))
        start = (low + high - step * dx * join(*np.subtract(shape, 1))) / 2
        origins = Lattice(start, step * dx, shape)
        columns = Lattice(start, dx, tuple(step * count for count in shape))
        rows = 16 * math.ceil(ROWS_PER_PERIOD * duration / scales.period / 16)
        ends = x[np.asarray(survey.receiver_station)] + x[np.asarray(survey.source_station), None]
        covered = corners(ends[np.asarray(survey.live)] / 2)
        sizes = aperture, reach, rows, duration, scales.period, wavelength
        return Grid(columns, origins, _surface(origins, stations), *sizes, covered)

    @property
    def x(self) -> Inexact[np.ndarray, " column"]:
        """The positions of the image's columns, m."""
        return self.columns.x

    @property
    def dx(self) -> float:
        """The distance between them, m."""
        return self.columns.spacing

    @property
    def coarseness(self) -> int:
        """The factor on the spacing of a field's nodes and of the columns of depth points.

        Records of twice the frequency show the same macro model. With a factor of 2 its fit costs
        about a quarter, and the picks are still as precise as the short periods make them.
        """
        is_long = self.duration > _MANY_PERIODS * self.period
        return 2 if is_long and not self.columns.is_areal else 1

    @property
    def node_stride(self) -> int:
        """The columns between those of a field's nodes, which also hold the depth points."""
        return NODE_COLUMNS * self.coarseness

    @property
    def panel_stride(self) -> int:
        """The columns between those of a focus panel."""
        return NODE_COLUMNS if self.columns.is_areal else 2 * NODE_COLUMNS

    def ground(self, x: Inexact[np.ndarray, " point"]) -> Float[np.ndarray, " point"]:
        """The depth of the stations near these positions, m."""
        return self.origins.interpolate(self.surface, x)

    def is_covered(self, x: Inexact[np.ndarray, " point"]) -> Bool[np.ndarray, " point"]:
        """Which positions lie among the midpoints."""
        return within(x, self.covered)

    def probes(self) -> Inexact[np.ndarray, " 16"]:
        """A few positions that are spread evenly among the midpoints, m."""
        low, high = map(parts, self.covered)
        if len(low) == 1:
            return np.linspace(low[0], high[0], 16)
        return join(*np.meshgrid(*np.linspace(low, high, 6)[1:-1].T)).ravel()

    def depths(self, model: MacroModel) -> Float[np.ndarray, " row+1"]:
        """The top of the image and then its rows, in this model's mean vertical time, m."""
        step = self.wavelength / 8
        z = self.surface.min() + step * np.arange(8 * self.rows)
        slowness = np.asarray(_slowness(model, in_single(self.probes()), in_single(z)), float)
        # Rows change their spacing gently, so that a wavelet keeps its shape across a boundary.
        smooth = np.convolve(np.pad(slowness, 8, mode="edge"), np.ones(17) / 17, "valid")
        time = np.concatenate([[0], np.cumsum(2 * step * smooth)])
        return np.interp(np.linspace(0, self.duration, self.rows + 1), time, z)


def _surface(origins: Lattice, stations: np.ndarray) -> Float[np.ndarray, " origin"]:
    if not origins.is_areal:
        return np.interp(origins.x, *stations[np.argsort(stations[:, 0])].T)
    at = np.column_stack(parts(origins.x))
    distance, nearest = spatial.KDTree(stations[:, :2]).query(at, min(8, len(stations)))
    return np.average(stations[nearest, 2], 1, 1 / (distance + origins.spacing / 4) ** 2)


@jax.jit
def _slowness(model: MacroModel, x: jax.Array, z: jax.Array) -> jax.Array:
    return model.slabs(x, z, model.layers).slowness.mean(axis=1)
