"""The sampling of a line's tables, images and velocity field, all from the survey's scales."""

import math
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float

from jaxvel.model import MacroModel
from jaxvel.survey import Reflections, Scales

ROWS_PER_PERIOD = 5
_COLUMNS_PER_WAVELENGTH = 4
_APERTURE = 0.6  # of the largest offset, to each side of a midpoint


@dataclass(frozen=True)
class Grid:
    """Image columns, and at every second one the origin of a traveltime table.

    Attributes:
        start: The x of the first origin and of the first column, m.
        dx: The distance between columns, m.
        surface: The depth of each origin, which is that of the stations near it, m.
        aperture: Columns to each side of a midpoint into which a trace is migrated.
        reach: Origins to each side that a table spans.
        rows: Rows of the image, evenly spaced in vertical time.
        duration: The two-way time of the last row, s.
        period: Dominant period, s.
        wavelength: A typical wavelength, m.
        covered: The least and greatest midpoint, m.
    """

    start: float
    dx: float
    surface: Float[np.ndarray, " origin"]
    aperture: int
    reach: int
    rows: int
    duration: float
    period: float
    wavelength: float
    covered: tuple[float, float]

    @staticmethod
    def of(reflections: Reflections, scales: Scales, velocity: float) -> "Grid":
        """The grid for these records, whose waves have about this `velocity`, m/s."""
        survey, wavelength = reflections.survey, scales.period * velocity
        x, z = np.asarray(survey.stations, float).T
        dx = wavelength / _COLUMNS_PER_WAVELENGTH
        count = 16 * math.ceil((np.ptp(x) / (2 * dx) + 3) / 16)
        start = (x.min() + x.max()) / 2 - dx * (count - 1)
        order = np.argsort(x)
        surface = np.interp(start + 2 * dx * np.arange(count), x[order], z[order])
        duration = survey.t0 + survey.dt * (survey.traces.shape[-1] - 1)
        width = max(_APERTURE * scales.max_offset, 0.2 * velocity * duration)
        aperture = 8 * math.ceil(min(width, np.ptp(x)) / dx / 8)
        reach = 4 * math.ceil((aperture + scales.max_offset / 2 / dx + 12) / 8)
        rows = 16 * math.ceil(ROWS_PER_PERIOD * duration / scales.period / 16)
        ends = x[np.asarray(survey.receiver_station)] + x[np.asarray(survey.source_station), None]
        midpoints = ends[np.asarray(survey.live)] / 2
        covered = float(midpoints.min()), float(midpoints.max())
        sizes = aperture, reach, rows, duration, scales.period, wavelength
        return Grid(start, dx, surface, *sizes, covered)

    @property
    def x(self) -> Float[np.ndarray, " column"]:
        """The image's columns, m."""
        return self.start + self.dx * np.arange(2 * len(self.surface))

    @property
    def origins(self) -> Float[np.ndarray, " origin"]:
        """The x of the tables' origins, m."""
        return self.x[::2]

    def depths(self, model: MacroModel) -> Float[np.ndarray, " row+1"]:
        """The top of the image and then its rows, in this model's mean vertical time, m."""
        step = self.wavelength / 8
        z = self.surface.min() + step * np.arange(8 * self.rows)
        x = np.linspace(*self.covered, 16)
        slowness = np.asarray(_slowness(model, x.astype(np.float32), z.astype(np.float32)), float)
        # Rows change their spacing gently, so that a wavelet keeps its shape across a boundary.
        smooth = np.convolve(np.pad(slowness, 8, mode="edge"), np.ones(17) / 17, "valid")
        time = np.concatenate([[0], np.cumsum(2 * step * smooth)])
        return np.interp(np.linspace(0, self.duration, self.rows + 1), time, z)


@jax.jit
def _slowness(model: MacroModel, x: jax.Array, z: jax.Array) -> jax.Array:
    return model.slabs(x, z, model.layers).slowness.mean(axis=1)
