"""What the records say of one model: its image, depth points, gathers and moveout."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int
from scipy import ndimage

from jaxvel.analysis.focusing.losses import AbstractLoss
from jaxvel.analysis.image.picking import Moveout
from jaxvel.analysis.image.reflectivity import PERIOD, on_curves, reflectivity
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import join, parts
from jaxvel.model.lattice import Lattice
from jaxvel.model.nodes import boundaries_at, field_of, node_columns
from jaxvel.redatuming.offsets.classes import SECTORS
from jaxvel.redatuming.offsets.gathers import PointGathers
from jaxvel.redatuming.offsets.grid import Grid
from jaxvel.redatuming.offsets.precision import single
from jaxvel.redatuming.offsets.reflectors import FINER, Dips, at_samples, dips
from jaxvel.redatuming.offsets.tables import Tables
from jaxvel.survey.signals import ramp

FEWEST_POINTS = 24  # below which a round has nothing to fit
FLAT = 0.15  # periods of moveout within which an event may be a primary
_EXPLAINED = 0.4  # least share of the reflections that are coherent; noise has far fewer
# Within this angle, in degrees, moveout is 2 % of an event's time. It gives the rms velocity down
# to a clear reflector, but a field would only fit the noise between reflectors.
_NARROWEST = 12.0
COHERENT = 0.5  # least mean correlation between the traces of a usable gather
LEAST_FOLD = 1.5  # least sum of its traces' weights, for one trace has no moveout

_DENSEST = 0.4  # depth points for each wavelength along the line and each period of the records
_FADED, _FULL = 0.65, 0.9  # coverage of a stack whose loudness says nothing, and is right
_FACIES = 4, 2 * PERIOD  # columns and samples over which the beds have one loudness
_SILENT = 0.1  # reflectivity under which the ground is equally quiet
_DIP_WINDOW = 1.5  # wavelengths over which the dip that guides the smoothing is averaged
_CHAOTIC, _PLANAR = 0.3, 0.7  # coherence of that dip at which it counts not at all, and fully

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
    """What an image says about a model.

    Attributes:
        model: The imaged model, on nodes.
        grid: The sampling.
        tables: Its rays.
        stack: The analytic image of the short offsets.
        coverage: The share of those offsets that have midpoints in each column.
        dips: Its local dips.
        points: The depth points that have a coherent event, with their gathers.
        picks: The lags that were picked on those.
        time: Their two-way times at the shortest offset, s.
        strength: Their envelopes over the rms nearby.
        explained: The share of all the image's reflections, by strength, that are among them.
        has_multiples: Whether it may hold what is left of subtracted surface multiples.
    """

    model: MacroModel
    grid: Grid
    tables: Tables
    stack: Complex[np.ndarray, "column fine"]
    coverage: Float[np.ndarray, "column row"]
    dips: Dips
    points: PointGathers
    picks: Moveout
    time: Float[np.ndarray, " point"]
    strength: Float[np.ndarray, " point"]
    explained: float
    has_multiples: bool

    @property
    def is_usable(self) -> bool:
        """Whether enough reflections are coherent, over enough angle, for a field to be fitted."""
        return len(self.time) >= 2 * FEWEST_POINTS and self.is_clear

    @property
    def is_clear(self) -> bool:
        """Whether its reflections, however few, are coherent over enough angle to be believed."""
        return self.explained > _EXPLAINED and self.is_wide

    @property
    def is_wide(self) -> bool:
        """Whether the typical gather spans enough angle to tell velocity between reflectors."""
        widest = (self.points.gathers.angle * (self.picks.weight > 0.2)).max(axis=1)
        return bool(len(widest) and np.median(widest) > math.sin(math.radians(_NARROWEST)))

    @property
    def room(self) -> int:
        """How many gathers a good image of this survey may have, whatever this one has."""
        grid = self.grid
        extent = np.array(parts(grid.covered[1] - grid.covered[0])) / (grid.node_stride * grid.dx)
        verticals = extent.prod() * (SECTORS / 2 if grid.columns.is_areal else 1)
        return round(_DENSEST * verticals * grid.duration / grid.period)

    @property
    def verticals(self) -> int:
        """How many gathers a reflector would have, if it were seen wherever any is."""
        return len(np.unique(self.points.x)) * self.azimuths

    @property
    def azimuths(self) -> int:
        """How many gathers a depth point may have."""
        return 1 + int(self.points.azimuth.max(initial=0))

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
        return at_samples(self.tables.z)

    @cached_property
    def reflectivity(self) -> Complex[np.ndarray, "column fine"]:
        """The zero-phase image over its background; positive where velocity rises."""
        return reflectivity(self.stack, self.depths, self.grid.columns, self.model)

    @cached_property
    def spanned(self) -> Lattice:
        """The columns that the depth points span, but for stray ones."""
        ends = join(*(np.percentile(v, [2, 98]) for v in parts(np.asarray(self.points.x))))
        return self.grid.columns.between(*ends)

    def along(self, model: MacroModel) -> Float[np.ndarray, "boundary x"]:
        """The `reflectivity` on each boundary of a model, in each column of its field.

        The image fades towards the survey's edges, and sooner at depths whose stack holds only the
        shortest offsets. So each boundary's values are continued from where its stack is full.
        """
        columns, depths = self.grid.columns, boundaries_at(model, self.grid.x)
        values = on_curves(self.reflectivity, self.depths, depths).real
        rows = np.searchsorted(np.asarray(self.tables.z), depths).clip(0, self.grid.rows - 1)
        is_spanned = np.isin(np.arange(columns.count), columns.nearest(self.spanned.x))
        coverage = self.coverage[np.arange(columns.count), rows] * is_spanned
        is_full = coverage >= _FULL * coverage.max(axis=1, keepdims=True)
        values = np.array([columns.spread(*each) for each in zip(values, is_full, strict=True)])
        values = columns.filtered(
            ndimage.gaussian_filter, values, self.grid.node_stride / 2, axis=1
        )
        return columns.interpolate(values, node_columns(model).x)

    def below(self, model: MacroModel) -> Float[np.ndarray, "boundary point"]:
        """How far below each boundary of a model the depth points lie, in periods."""
        points, depths = self.points, boundaries_at(model, np.asarray(self.points.x))
        return np.asarray((points.z - depths) * points.vertical[:, 0] / self.grid.period)

    def slopes(self, x: np.ndarray, z: np.ndarray) -> Inexact[np.ndarray, "x z"]:
        """The image's smoothed dip on a grid, as dz/dx; 0 where it has none."""
        return self.resampled(self._bedding, x, z)

    @cached_property
    def _bedding(self) -> Inexact[np.ndarray, "column fine"]:
        slope, planarity = dips(self.stack, self.grid, np.asarray(self.tables.z), _DIP_WINDOW)
        slope = join(*(np.clip(v, -1, 1) for v in parts(slope)))
        return slope * ramp((planarity - _CHAOTIC) / (_PLANAR - _CHAOTIC))

    def facies(self, x: np.ndarray, z: np.ndarray) -> Float[np.ndarray, "2 x z"]:
        """On a grid: the log of the beds' mean envelope, and its weight from 0 to 1.

        The weight is 0 where the image fades towards the survey's edges.
        """
        mean = self.grid.columns.filtered(ndimage.uniform_filter, abs(self.reflectivity), *_FACIES)
        coverage = self.resampled(np.repeat(self.coverage, FINER, axis=1), x, z)
        weight = ramp((coverage - _FADED) / (_FULL - _FADED))
        return np.stack([np.log(self.resampled(mean, x, z) + _SILENT), weight])

    def near_nodes(
        self, values: Float[np.ndarray, " point"], columns: float, rows: float
    ) -> Float[np.ndarray, "2 x z"]:
        """The mean of the depth points' values near each node, and their density over its mean.

        Each point counts with its energy, over about so many `columns` and `rows` of the field.
        """
        nodes = node_columns(self.model)
        sums = np.zeros((2, nodes.count, len(field_of(self.model).axes[1])))
        for total, each in zip(sums, (values, 1), strict=True):
            np.add.at(total, self.nodes, self.strength**2 * each)
        total, weight = nodes.filtered(ndimage.gaussian_filter, sums, columns, rows, axis=1)
        return np.stack([total / (weight + 1e-30), weight / weight.mean()])

    @cached_property
    def nodes(self) -> tuple[Int[np.ndarray, " point"], Int[np.ndarray, " point"]]:
        """The column and the row of the field's node that is nearest to each depth point."""
        z = field_of(self.model).axes[1]
        row = np.clip(np.rint((self.points.z - z[0]) / (z[1] - z[0])), 0, len(z) - 1).astype(int)
        return node_columns(self.model).nearest(self.points.x), row

    def resampled(self, values: np.ndarray, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Values on the stack's samples, at other columns and depths."""
        sample = np.interp(z, self.depths, np.arange(len(self.depths)))
        return self.grid.columns.sample(values, x[:, None], sample)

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
        points, picks = self.points.take(k), self.picks.take(k)
        return replace(
            self, points=points, picks=picks, time=self.time[k], strength=self.strength[k]
        )
