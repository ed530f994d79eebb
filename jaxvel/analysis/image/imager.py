"""One pass over the records in one model: image them, find depth points, pick their moveout."""

import math
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxvel.analysis.image.picking import Moveout, pick_moveout
from jaxvel.analysis.image.view import COHERENT, LEAST_FOLD, ImageView
from jaxvel.model import MacroModel
from jaxvel.model.lattice import Lattice
from jaxvel.model.nodes import field_of, in_single, on_nodes, with_room
from jaxvel.redatuming.offsets.area import AreaMigration
from jaxvel.redatuming.offsets.classes import OffsetClasses
from jaxvel.redatuming.offsets.gathers import PointGathers, point_gathers
from jaxvel.redatuming.offsets.grid import Grid
from jaxvel.redatuming.offsets.line import LineMigration
from jaxvel.redatuming.offsets.precision import cast, single
from jaxvel.redatuming.offsets.reflectors import dips, find_reflectors, near_stack
from jaxvel.redatuming.offsets.tables import Tables
from jaxvel.redatuming.streaming import Chunks
from jaxvel.survey import Scales

Images = Float[np.ndarray, "class column row"]
_SAME = 0.01  # periods, by which no event may move between two images that count as one
_KEPT = 2  # images; a report shows those of the start and of the result in turn
_SMALL = 2.5e8  # bytes, up to which the start's images wait in memory for the report
_BLENDED = (
    0.7  # least coherence of a clear gather of blended classes, whose offsets align any noise
)
_FEWEST_CLASSES = 2.5  # independent ones; fewer show no curve of moveout
_NODES_PER_WAVELENGTH = 3  # in depth
_HEADROOM = 1.4  # by which the mean velocity may exceed the highest stacking velocity


@dataclass(frozen=True)
class Imager:
    """The conditioned records of a line or an area, sorted for imaging.

    Attributes:
        max_angle: The widest reflection angle used, degrees.
        deepest: The depth that the end of the records may reach, m.
        has_multiples: Whether surface multiples were taken out of the records.
    """

    chunks: Chunks
    grid: Grid
    classes: OffsetClasses
    migration: LineMigration | AreaMigration
    max_angle: float
    deepest: float
    has_multiples: bool
    _recent: list[tuple[np.ndarray, np.ndarray, Images]] = field(default_factory=list, repr=False)

    @staticmethod
    def of(
        chunks: Chunks,
        scales: Scales,
        velocities: np.ndarray,
        dip: float,
        max_angle: float,
        all_traces: bool,
        has_multiples: bool,
    ) -> "Imager":
        """Sort the records, whose horizons have these stacking `velocities`, m/s.

        The steepest of them has this `dip`, radians.
        """
        grid = Grid.of(chunks.reflections, scales, float(velocities.mean()))
        deepest = _HEADROOM * grid.duration * float(velocities.max()) / 2
        classes = OffsetClasses.of(chunks.reflections, scales, grid, all_traces=all_traces)
        migration = (
            AreaMigration.of(chunks, classes, grid, dip)
            if grid.columns.is_areal
            else LineMigration.of(chunks, classes, grid)
        )
        return Imager(chunks, grid, classes, migration, max_angle, deepest, has_multiples)

    @property
    def is_dense(self) -> bool:
        """Whether the shots are so close that several ranges of offset each cover the ground."""
        return self.classes.independent >= _FEWEST_CLASSES

    def migrate(self, tables: Tables, stride: int = 1, rows: range | None = None) -> Images:
        """The gained records' images, in one pass over them, at every column or a panel's.

        If only some `rows` are wanted, the others may be left at 0.
        """
        images, blend = (
            self.migration(tables, stride, rows or range(self.grid.rows)),
            self.classes.blend,
        )
        return images if blend is None else np.tensordot(blend, images, 1)

    def images(self, model: MacroModel) -> tuple[Float[np.ndarray, " row"], Images]:
        """The rows' depths and the offset images; recent ones, if their times were these."""
        outline = _outline(model, self.grid, self.deepest)
        for earlier, z, images in reversed(self._recent):
            if np.allclose(earlier, outline, rtol=0, atol=_SAME * self.grid.period):
                return z, images
        tables = Tables.of(model, self.grid)
        del self._recent[: 1 - _KEPT]
        self._recent.append((outline, np.asarray(tables.z), self.migrate(tables)))
        return self._recent[-1][1:]

    def on_nodes(self, model: MacroModel) -> MacroModel:
        """The same velocities as a field that reaches the end of the records."""
        grid = self.grid
        top = min(grid.surface.min(), 0)
        step = grid.coarseness * grid.wavelength / _NODES_PER_WAVELENGTH
        z = top + step * np.arange(8 * math.ceil((self.deepest - top) / step / 8))
        shape = tuple(count // grid.node_stride + 1 for count in grid.columns.shape)
        columns = Lattice(grid.columns.start, grid.node_stride * grid.dx, shape)
        return on_nodes(cast(jax.device_get(model)), columns, z, grid.wavelength / grid.period)

    def observe(self, model: MacroModel, *, phase_blind: bool = False) -> ImageView:
        """Migrate a model `on_nodes`, find depth points afresh, and pick their moveout."""
        self._recent[:] = [first for first in self._recent[:1] if first[2].nbytes < _SMALL]
        grid, classes, tables = self.grid, self.classes, Tables.of(model, self.grid)
        images, z = self.migrate(tables), np.asarray(tables.z)
        self._recent.append((_outline(model, grid, self.deepest), z, images))
        stack, coverage = near_stack(images, classes, grid, z)
        local = dips(stack, grid, z)
        reflectors = find_reflectors(stack, local, grid, classes.azimuths)
        points = point_gathers(images, reflectors, tables, classes, grid, self.max_angle)
        picks = pick_moveout(points, phase_blind=phase_blind)
        if classes.blend is not None:
            picks = _beyond_chance(picks, points, classes)
        usable = (picks.coherence > COHERENT) & (picks.weight.sum(axis=1) > LEAST_FOLD)
        energy = reflectors.strength**2 * (points.gathers.phase_trust.sum(axis=1) > 2 * LEAST_FOLD)
        is_clear = usable & (picks.coherence > _BLENDED * (classes.blend is not None))
        explained = float(energy @ is_clear / (energy.sum() + 1e-30))
        time = (reflectors.row + 1) * grid.duration / grid.rows
        found = stack, coverage, local, points, picks, time, reflectors.strength, explained
        view = ImageView(model, grid, tables.rays_only(), *found, self.has_multiples)
        return view.only(usable & (points.z < field_of(model).axes[1][-1]))


def _beyond_chance(picks: Moveout, points: PointGathers, classes: OffsetClasses) -> Moveout:
    """The picks without the coherence that blended classes have even where they hold only noise."""
    trust, chance = np.asarray(points.gathers.phase_trust).T, np.zeros(len(points.x))
    for azimuth in range(classes.azimuths):
        is_own = points.azimuth == azimuth
        chance[is_own] = classes.chance(trust[:, is_own], azimuth)
    least, most = np.linalg.norm(trust, axis=0), trust.sum(axis=0)
    shared = (np.sqrt(chance) - least) / (most - least + 1e-3)
    return replace(picks, coherence=(picks.coherence - shared) / (1 - shared))


def _outline(model: MacroModel, grid: Grid, deepest: float) -> Float[np.ndarray, "2 row column"]:
    """Enough to tell two models apart: two-way times by the vertical and horizontal speeds."""
    model = cast(jax.device_get(model))
    model = model if model.field is None else with_room(model)
    z = np.linspace(grid.surface.min(), deepest / _HEADROOM, grid.rows // 2)
    return np.asarray(_vertical_times(model, in_single(grid.origins.x), in_single(z)))


@single
@jax.jit
def _vertical_times(model: MacroModel, x: jax.Array, edges: jax.Array) -> jax.Array:
    medium = model.slabs(x, edges, model.layers)
    slowness = jnp.stack([medium.slowness, medium.horizontal_slowness])
    return 2 * jnp.cumsum(slowness * jnp.diff(edges)[:, None], axis=1)
