"""One pass over a line's records in one model: its image, depth points, gathers and moveout."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy import ndimage

from jaxvel.analysis.focusing.losses import AbstractLoss
from jaxvel.model import MacroModel
from jaxvel.redatuming.streaming import Chunks
from jaxvel.survey import Scales
from jaxvel.tomography.imaging.gathers import PointGathers, point_gathers
from jaxvel.tomography.imaging.grid import Grid
from jaxvel.tomography.imaging.image import OffsetClasses, offset_images
from jaxvel.tomography.imaging.picking import Moveout, pick_moveout
from jaxvel.tomography.imaging.points import (
    FINER,
    dips,
    find_reflectors,
    near_stack,
)
from jaxvel.tomography.imaging.precision import single
from jaxvel.tomography.imaging.tables import Tables

FEWEST_POINTS = 24
_EXPLAINED = 0.4
_SAME = 0.05  # rows, by which no event may move between two images that count as one
_COHERENT = 0.5  # least mean correlation between the traces of a usable gather
_LEAST_WEIGHT = 1.5  # in its traces


@dataclass(frozen=True)
class Measurement:
    """What the records say about a model.

    Attributes:
        grid: The sampling.
        tables: Its rays.
        stack: The analytic image of the short offsets.
        points: The depth points that have a coherent event, with their gathers.
        moveout: The residual moveout of those.
        time: Their two-way times at the shortest offset, s.
        strength: Their envelopes over the rms nearby.
        explained: The share of all the image's reflections, by strength, that are among them.
    """

    grid: Grid
    tables: Tables
    stack: Complex[np.ndarray, "column fine"]
    points: PointGathers
    moveout: Moveout
    time: Float[np.ndarray, " point"]
    strength: Float[np.ndarray, " point"]
    explained: float

    @property
    def is_usable(self) -> bool:
        """Whether enough of the image's reflections are coherent across offsets to be fitted."""
        return len(self.time) >= 2 * FEWEST_POINTS and self.explained > _EXPLAINED

    @cached_property
    def depths(self) -> Float[np.ndarray, " fine"]:
        """The depth of each of the stack's samples, m."""
        z = np.asarray(self.tables.z, float)
        return np.interp(np.arange(self.stack.shape[1]) / FINER, np.arange(len(z)), z)

    def slopes(self, x: np.ndarray, z: np.ndarray) -> Float[np.ndarray, "x z"]:
        """The image's smoothed dip on a grid, as dz/dx; 0 where it has none."""
        slope, planarity = dips(self.stack, self.grid, np.asarray(self.tables.z), 1.5)
        slope = np.clip(slope, -1, 1) * np.clip((planarity - 0.3) / 0.4, 0, 1)
        axes = (
            (x - self.grid.start) / self.grid.dx,
            np.interp(z, self.depths, np.arange(len(self.depths))),
        )
        return ndimage.map_coordinates(
            slope, np.meshgrid(*axes, indexing="ij"), order=1, mode="nearest"
        )

    @single
    def loss(self, loss: AbstractLoss) -> float:
        """The misalignment of all the gathers."""
        count = len(self.time)
        gathers = self.points.take(np.arange(1 << count.bit_length()) % count).gathers
        own = (np.arange(len(gathers.trust)) < count)[:, None]
        return float(eqx.filter_jit(loss)(replace(gathers, trust=gathers.trust * own)))

    def only(self, kept: Bool[np.ndarray, " point"]) -> "Measurement":
        """The same with some of its depth points."""
        if kept.all():
            return self
        k = np.flatnonzero(kept)
        parts = self.points.take(k), self.moveout.take(k), self.time[k], self.strength[k]
        return Measurement(self.grid, self.tables, self.stack, *parts, self.explained)


@dataclass(frozen=True)
class Line:
    """A line's conditioned records, sorted for imaging.

    Attributes:
        max_angle: The widest reflection angle used, degrees.
    """

    chunks: Chunks
    grid: Grid
    classes: OffsetClasses
    max_angle: float
    _measured: list[tuple] = field(default_factory=list, repr=False)

    @staticmethod
    def of(chunks: Chunks, scales: Scales, velocity: float, max_angle: float) -> "Line":
        """Sort the records; their waves have about this `velocity`, m/s."""
        grid = Grid.of(chunks.reflections, scales, velocity)
        return Line(chunks, grid, OffsetClasses.of(chunks, scales, grid), max_angle)

    def images(
        self, model: MacroModel
    ) -> tuple[Float[np.ndarray, " row"], Float[np.ndarray, "class column row"]]:
        """The rows' depths and the offset images; the last `measure`'s, if its times were these."""
        tables = Tables.of(model, self.grid)
        for last, images in self._measured:
            pairs = zip(last, _outline(tables), strict=True)
            if all(np.allclose(*pair, rtol=_SAME / self.grid.rows, atol=0) for pair in pairs):
                return np.asarray(tables.z), images
        return np.asarray(tables.z), offset_images(self.chunks, self.classes, tables, self.grid)

    def measure(self, model: MacroModel) -> Measurement:
        """Migrate, find depth points afresh, and pick their moveout."""
        self._measured.clear()
        grid, tables = self.grid, Tables.of(model, self.grid)
        images, z = offset_images(self.chunks, self.classes, tables, grid), np.asarray(tables.z)
        self._measured[:] = [(_outline(tables), images)]
        stack = near_stack(images, self.classes, grid, z)
        reflectors = find_reflectors(stack, grid, z)
        points = point_gathers(images, reflectors, tables, self.classes, grid, self.max_angle)
        moveout = pick_moveout(points)
        usable = (moveout.coherence > _COHERENT) & (moveout.weight.sum(axis=1) > _LEAST_WEIGHT)
        energy = reflectors.strength**2 * (
            points.gathers.phase_trust.sum(axis=1) > 2 * _LEAST_WEIGHT
        )
        time, explained = (
            (reflectors.row + 1) * grid.duration / grid.rows,
            energy @ usable / (energy.sum() + 1e-30),
        )
        whole = Measurement(
            grid,
            tables.rays_only(),
            stack,
            points,
            moveout,
            time,
            reflectors.strength,
            float(explained),
        )
        return whole.only(usable)


@jax.jit
def _outline(tables: Tables) -> tuple[jax.Array, jax.Array]:
    """Enough of the tables to tell two models apart."""
    return tables.z, tables.mean_slowness[:, ::8, ::4]
