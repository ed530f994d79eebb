"""One pass over a line's records in one model: its image, depth points, gathers and moveout."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float
from scipy import ndimage

from jaxvel.analysis.focusing.losses import AbstractLoss
from jaxvel.analysis.image.picking import Moveout, pick_moveout
from jaxvel.analysis.image.reflectivity import on_curves, reflectivity
from jaxvel.model import MacroModel
from jaxvel.model.nodes import boundaries_at, field_of, on_nodes
from jaxvel.redatuming.offsets.gathers import PointGathers, point_gathers
from jaxvel.redatuming.offsets.grid import Grid
from jaxvel.redatuming.offsets.image import OffsetClasses, offset_images
from jaxvel.redatuming.offsets.precision import cast, single
from jaxvel.redatuming.offsets.reflectors import (
    FINER,
    dips,
    find_reflectors,
    near_stack,
)
from jaxvel.redatuming.offsets.tables import Tables
from jaxvel.redatuming.streaming import Chunks
from jaxvel.survey import Scales
from jaxvel.survey.signals import ramp

FEWEST_POINTS = 24  # below which a round has nothing to fit
FLAT = 0.15  # periods of moveout within which an event may be a primary
_EXPLAINED = 0.4  # least share of the reflections that are coherent; noise has far fewer
# Within this angle, in degrees, moveout is 2 % of an event's time. It gives the rms velocity down
# to a clear reflector, but a field would only fit the noise between reflectors.
_NARROWEST = 12.0
_SAME = 0.05  # rows, by which no event may move between two images that count as one
COHERENT = 0.5  # least mean correlation between the traces of a usable gather
_BLENDED = 0.7  # the same for a clear gather of blended classes, whose few offsets align any noise
LEAST_FOLD = 1.5  # least sum of its traces' weights, for one trace has no moveout

_DENSEST = 0.4  # depth points for each wavelength along the line and each period of the records
_DIP_WINDOW = 1.5  # wavelengths over which the dip that guides the smoothing is averaged
_CHAOTIC, _PLANAR = 0.3, 0.7  # coherence of that dip at which it counts not at all, and fully
_FEWEST_CLASSES = 2.5  # independent ones; fewer show no curve of moveout
_NODE_COLUMNS = 4  # of the image between the field's nodes, which is one wavelength
_NODES_PER_WAVELENGTH = 3  # in depth
_HEADROOM = 1.4  # by which the mean velocity may exceed the highest stacking velocity

_Times = TypeVar("_Times", Array, np.ndarray)


def without_depth(times: _Times, vertical: _Times, weight: _Times) -> _Times:
    """Each gather's times, less what a change of its point's depth explains best.

        moveout = t - a Σ w a t / Σ w a²,   with a = ∂t/∂z, which is `vertical`.

    So a depth point follows its reflection.
    """
    dual = weight * vertical
    dual /= (dual * vertical).sum(axis=1, keepdims=True) + 1e-30
    return times - vertical * (dual * times).sum(axis=1, keepdims=True)


def gather_rms(times: _Times, weight: _Times) -> _Times:
    """The weighted rms of each gather's times."""
    return ((weight * times**2).sum(axis=1) / (weight.sum(axis=1) + 1e-30)) ** 0.5


@dataclass(frozen=True)
class ImageView:
    """What a line's image says about a model.

    Attributes:
        model: The imaged model, on nodes.
        grid: The sampling.
        tables: Its rays.
        stack: The analytic image of the short offsets.
        points: The depth points that have a coherent event, with their gathers.
        picks: The lags that were picked on those.
        time: Their two-way times at the shortest offset, s.
        strength: Their envelopes over the rms nearby.
        explained: The share of all the image's reflections, by strength, that are among them.
    """

    model: MacroModel
    grid: Grid
    tables: Tables
    stack: Complex[np.ndarray, "column fine"]
    points: PointGathers
    picks: Moveout
    time: Float[np.ndarray, " point"]
    strength: Float[np.ndarray, " point"]
    explained: float

    @property
    def is_usable(self) -> bool:
        """Whether enough reflections are coherent, over enough angle, for a field to be fitted."""
        return len(self.time) >= 2 * FEWEST_POINTS and self.explained > _EXPLAINED and self.is_wide

    @property
    def is_wide(self) -> bool:
        """Whether the typical gather spans enough angle to tell velocity between reflectors."""
        widest = (self.points.gathers.angle * (self.picks.weight > 0.2)).max(axis=1)
        return bool(len(widest) and np.median(widest) > math.sin(math.radians(_NARROWEST)))

    @property
    def room(self) -> int:
        """How many depth points a good image of this line may have, whatever this one has."""
        grid = self.grid
        cells = np.ptp(grid.covered) / grid.wavelength * grid.duration / grid.period
        return round(_DENSEST * cells)

    @property
    def boundaries_worth(self) -> float:
        """How many boundaries would have as many depth points; work is counted in boundaries."""
        return len(self.time) / self.model.knots.count

    @cached_property
    def lag(self) -> Float[np.ndarray, "point trace"]:
        """Each trace's residual moveout, in periods."""
        return without_depth(self.picks.lag, np.asarray(self.points.vertical), self.picks.weight)

    @cached_property
    def moveout(self) -> Float[np.ndarray, " point"]:
        """Its rms in each gather."""
        return gather_rms(self.lag, self.picks.weight)

    @cached_property
    def is_faster(self) -> Bool[np.ndarray, " point"]:
        """Whether each event bends up with angle, and so asks for faster rock above it."""
        return (self.picks.weight * self.lag * self.points.gathers.angle**2).sum(axis=1) < 0

    @cached_property
    def depths(self) -> Float[np.ndarray, " fine"]:
        """The depth of each of the stack's samples, m."""
        z = np.asarray(self.tables.z, float)
        return np.interp(np.arange(self.stack.shape[1]) / FINER, np.arange(len(z)), z)

    @cached_property
    def reflectivity(self) -> Complex[np.ndarray, "column fine"]:
        """The zero-phase image over its background; positive where velocity rises."""
        return reflectivity(self.stack, self.depths, self.grid.x, self.model)

    def along(self, model: MacroModel) -> Float[np.ndarray, "boundary x"]:
        """The `reflectivity` on each boundary of a model, in each column of its field."""
        x, nodes = self.grid.x, field_of(model).axes[0]
        values = on_curves(self.reflectivity, self.depths, boundaries_at(model, x)).real
        values = ndimage.gaussian_filter1d(values, _NODE_COLUMNS / 2, axis=1)
        lit = (x >= self.grid.covered[0]) & (x <= self.grid.covered[1])
        return np.array([np.interp(nodes, x[lit], row[lit]) for row in values])

    def below(self, model: MacroModel) -> Float[np.ndarray, "boundary point"]:
        """How far below each boundary of a model the depth points lie, in periods."""
        points, depths = self.points, boundaries_at(model, np.asarray(self.points.x))
        return np.asarray((points.z - depths) * points.vertical[:, 0] / self.grid.period)

    def slopes(self, x: np.ndarray, z: np.ndarray) -> Float[np.ndarray, "x z"]:
        """The image's smoothed dip on a grid, as dz/dx; 0 where it has none."""
        slope, planarity = dips(self.stack, self.grid, np.asarray(self.tables.z), _DIP_WINDOW)
        slope = np.clip(slope, -1, 1) * ramp((planarity - _CHAOTIC) / (_PLANAR - _CHAOTIC))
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

    def only(self, kept: Bool[np.ndarray, " point"]) -> "ImageView":
        """The same with some of its depth points."""
        if kept.all():
            return self
        k = np.flatnonzero(kept)
        parts = self.points.take(k), self.picks.take(k), self.time[k], self.strength[k]
        return ImageView(self.model, self.grid, self.tables, self.stack, *parts, self.explained)


@dataclass(frozen=True)
class Line:
    """A line's conditioned records, sorted for imaging.

    Attributes:
        max_angle: The widest reflection angle used, degrees.
        deepest: The depth that the end of the records may reach, m.
    """

    chunks: Chunks
    grid: Grid
    classes: OffsetClasses
    max_angle: float
    deepest: float
    _last: dict[str, Any] = field(default_factory=dict, repr=False)

    @staticmethod
    def of(chunks: Chunks, scales: Scales, velocities: np.ndarray, max_angle: float) -> "Line":
        """Sort the records, whose horizons have these stacking `velocities`, m/s."""
        grid = Grid.of(chunks.reflections, scales, float(velocities.mean()))
        deepest = _HEADROOM * grid.duration * float(velocities.max()) / 2
        return Line(chunks, grid, OffsetClasses.of(chunks, scales, grid), max_angle, deepest)

    @property
    def is_dense(self) -> bool:
        """Whether the shots are so close that several ranges of offset each cover the line."""
        return self.classes.independent >= _FEWEST_CLASSES

    def images(
        self, model: MacroModel
    ) -> tuple[Float[np.ndarray, " row"], Float[np.ndarray, "class column row"]]:
        """The rows' depths and the offset images; the last view's, if its times were these."""
        tables = Tables.of(model, self.grid)
        if self._last:
            pairs = zip(self._last["outline"], _outline(tables), strict=True)
            if all(np.allclose(*pair, rtol=_SAME / self.grid.rows, atol=0) for pair in pairs):
                return np.asarray(tables.z), self._last["images"]
        return np.asarray(tables.z), offset_images(self.chunks, self.classes, tables, self.grid)

    def on_nodes(self, model: MacroModel) -> MacroModel:
        """The same velocities as a field that reaches the end of the records."""
        grid = self.grid
        spacing = _NODE_COLUMNS * grid.dx, grid.wavelength / _NODES_PER_WAVELENGTH
        start = grid.start, min(grid.surface.min(), 0)
        rows = 8 * math.ceil((self.deepest - start[1]) / spacing[1] / 8)
        counts = len(grid.x) // _NODE_COLUMNS + 1, rows
        model = cast(jax.device_get(model))
        return on_nodes(model, start, spacing, counts, grid.wavelength / grid.period)

    def observe(self, model: MacroModel, *, phase_blind: bool = False) -> ImageView:
        """Migrate a model `on_nodes`, find depth points afresh, and pick their moveout."""
        assert model.field is not None
        self._last.clear()
        grid, tables = self.grid, Tables.of(model, self.grid)
        images, z = offset_images(self.chunks, self.classes, tables, grid), np.asarray(tables.z)
        self._last.update(outline=_outline(tables), images=images)
        stack = near_stack(images, self.classes, grid, z)
        reflectors = find_reflectors(stack, grid, z)
        points = point_gathers(images, reflectors, tables, self.classes, grid, self.max_angle)
        picks = pick_moveout(points, phase_blind=phase_blind)
        if self.classes.blend is not None:  # blended classes agree even where they hold only noise
            trust = np.asarray(points.gathers.phase_trust).T
            least, most = np.linalg.norm(trust, axis=0), trust.sum(axis=0)
            shared = (np.sqrt(self.classes.chance(trust)) - least) / (most - least + 1e-3)
            picks = replace(picks, coherence=(picks.coherence - shared) / (1 - shared))
        usable = (picks.coherence > COHERENT) & (picks.weight.sum(axis=1) > LEAST_FOLD)
        energy = reflectors.strength**2 * (points.gathers.phase_trust.sum(axis=1) > 2 * LEAST_FOLD)
        is_clear = usable & (picks.coherence > _BLENDED * (self.classes.blend is not None))
        explained = float(energy @ is_clear / (energy.sum() + 1e-30))
        time = (reflectors.row + 1) * grid.duration / grid.rows
        parts = stack, points, picks, time, reflectors.strength, explained
        view = ImageView(model, grid, tables.rays_only(), *parts)
        return view.only(usable & (points.z < model.field.axes[1][-1]))


@jax.jit
def _outline(tables: Tables) -> tuple[jax.Array, jax.Array]:
    """Enough of the tables to tell two models apart."""
    return tables.z, tables.mean_slowness[:, ::8, ::4]
