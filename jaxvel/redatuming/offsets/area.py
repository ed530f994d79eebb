"""The Kirchhoff images of an area's classes of offset and azimuth, a tile at a time.

A tile is `TILE` by `TILE` columns, and is migrated in strips of a few rows. The times from all
stations to a strip fit a core's cache. Each trace within reach then costs one sum of two of them.
"""

import math
import operator
from dataclasses import dataclass
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxvel import devices
from jaxvel.model.horizontal import horizontal, square
from jaxvel.model.lattice import Lattice
from jaxvel.redatuming.kirchhoff.kernel import PaddedTraces, shift_and_sum
from jaxvel.redatuming.offsets.classes import CLASSES, SECTORS, OffsetClasses, bundled, padded_alike
from jaxvel.redatuming.offsets.grid import TILE, Grid
from jaxvel.redatuming.offsets.precision import single
from jaxvel.redatuming.offsets.records import for_migration
from jaxvel.redatuming.offsets.tables import Tables
from jaxvel.redatuming.streaming import Chunk, Chunks
from jaxvel.survey import Survey
from jaxvel.survey.signals import ramp
from jaxvel.threads import LANES, in_threads

_SORTED = SECTORS * CLASSES
_BUNDLE = 8  # traces of one class, with nearby midpoints, that are migrated together
_STRIP = 16  # rows
_NODES = 3  # of the tables, along each side of a tile
_STEEPER = math.radians(12)  # than the steepest horizon, for the dips that the aperture holds
_FRESNEL = 1.2  # radii of the first Fresnel zone that it adds to the reach of those dips
_STEEPEST = math.radians(50)
_TAPER = 0.6  # share of the aperture's squared radius, over which the weight falls to 0
_WIDEST = 2.8, 3.2  # offsets over depth between which it does so too; 50 degrees are 2.4
_NEAREST = 3.0  # wavelengths of offset that count at any depth


@dataclass(frozen=True)
class AreaMigration:
    """An area's traces in the order in which they are migrated.

    Attributes:
        bundles: For each chunk: traces of one class (or -1), then that class; in rising order.
        tiles: For each chunk, the tiles that its traces reach (or -1).
        slope: The tangent of the steepest dip that is imaged.
    """

    chunks: Chunks
    grid: Grid
    bundles: Int[np.ndarray, "chunk bundle trace+1"]
    tiles: Int[np.ndarray, "chunk tile"]
    slope: float

    @staticmethod
    def of(chunks: Chunks, classes: OffsetClasses, grid: Grid, dip: float) -> "AreaMigration":
        """Sort these records, whose steepest horizon has this `dip`, radians."""
        survey, tiles = chunks.reflections.survey, grid.columns.every(TILE)
        x, stripes = horizontal(np.asarray(survey.stations, float)), grid.origins
        middle = tiles.x + tiles.diagonal * tiles.spacing / 2
        bundles, reached = [], []
        for shots in chunks.shots:
            number = np.where(shots[:, None] < 0, -1, classes.sorted[shots]).ravel()
            ends = x[np.asarray(survey.source_station)[shots], None], survey.receiver_station[shots]
            rows = np.flatnonzero(number >= 0)
            midpoint = (ends[0] + x[ends[1]]).ravel()[rows] / 2
            # Midpoints wind to and fro in stripes, so that neighbours in this order lie close.
            stripe = stripes.cells(stripes.nearest(midpoint))[1]
            order = np.lexsort((midpoint.real * (-1) ** stripe, stripe, number[rows]))
            rows = rows[order]
            members = bundled(number[rows], _BUNDLE)
            own = np.where(members < 0, -1, rows[members]), number[rows[members[:, 0]]]
            bundles.append(np.column_stack(own))
            near = stripes.x[np.unique(stripes.nearest(midpoint))]
            apart = np.abs(middle[:, None] - near).min(axis=1, initial=np.inf)
            reached.append(np.flatnonzero(apart < grid.aperture * grid.dx))
        lists = padded_alike(bundles, 256), padded_alike(reached, LANES)
        return AreaMigration(chunks, grid, *lists, math.tan(min(dip + _STEEPER, _STEEPEST)))

    def __call__(
        self, tables: Tables, stride: int, rows: range
    ) -> Float[np.ndarray, "sorted column row"]:
        """The images at every `stride`-th column. Other `rows` than these may be left at 0."""
        grid, side = self.grid, TILE // stride
        tiles, own = grid.columns.every(TILE), devices.rows((self.bundles, self.tiles))
        strips = np.array([rows.start // _STRIP, -(-min(rows.stop, grid.rows) // _STRIP)], np.int32)
        sizes = np.array(
            [grid.wavelength, grid.aperture * grid.dx, grid.duration, self.slope], "f4"
        )
        total = np.zeros((_SORTED, tiles.shape[1], side, tiles.shape[0], side, grid.rows), "f4")
        for batch in self.chunks:
            each = [next(own) for _ in batch.numbers]
            migrated = batch.mapped(for_migration).run(_chunk, each, tables, strips, sizes, stride)
            for lanes, (_, numbers) in zip(migrated, each, strict=True):
                for lane, images in enumerate(lanes):
                    for tile, image in zip(numbers[lane::LANES], np.asarray(images), strict=True):
                        if tile >= 0:
                            i, j = tiles.cells(tile)
                            total[:, j, :, i] += image.reshape(_SORTED, side, side, -1)
        return total.reshape(_SORTED, -1, grid.rows)


def _chunk(
    chunk: Chunk, own: tuple, tables: Tables, strips: Array, sizes: Array, stride: int
) -> list[Array]:
    """The chunk's tiles, in `LANES`."""
    (bundles, tiles), records = own, (chunk.reflections.survey, chunk.padded)
    images = in_threads(
        lambda some: single(_tiles)(some, bundles, *records, tables, strips, sizes, stride),
        [tiles[lane::LANES] for lane in range(LANES)],
        alone=devices.is_traced((own, tables)),
    )
    return list(images)


@jax.jit(static_argnums=7)
def _tiles(
    tiles: Int[Array, " tile"],
    bundles: Int[Array, "bundle trace+1"],
    survey: Survey,
    padded: PaddedTraces,
    tables: Tables,
    strips: Int[Array, " 2"],
    sizes: Float[Array, " 4"],
    stride: int,
) -> Float[Array, "tile sorted column row"]:
    """`strips` are the first and the end; `sizes` the wavelength, aperture, duration and slope."""
    origins, (wavelength, aperture, duration, slope) = tables.origins, sizes
    width, every = (_NODES - 1) * origins.spacing, np.arange(len(tables.z), dtype=np.int32)
    nodes = Lattice(0j, 1 / (_NODES - 1), (_NODES, _NODES))  # in a tile of unit width
    columns = Lattice(0j, stride / TILE, 2 * (TILE // stride,)).x
    upsample = nodes.interpolate(np.eye(nodes.count), columns).T.astype(np.float32)

    x, depth = horizontal(survey.stations), survey.stations[:, -1]
    level = origins.interpolate(tables.surface, x)
    at_surface = tables.mean(x, x, tables.row(level).astype(jnp.int32) + 1)
    live, rows = bundles[:, :-1] >= 0, jnp.maximum(bundles[:, :-1], 0)
    source = survey.source_station[rows // survey.live.shape[1]]
    receiver = survey.receiver_station.ravel()[rows]
    # A bundle shares its weights, which halves the cost of the sums.
    ends = (x[source] + x[receiver]) / 2, jnp.abs(x[source] - x[receiver])
    midpoint, offset = ((v * live).sum(axis=1) / jnp.maximum(live.sum(axis=1), 1) for v in ends)
    present = live.astype(np.float32)
    number = jnp.where(bundles[:, -1] < 0, _SORTED, bundles[:, -1])
    starts = jnp.searchsorted(number, np.arange(_SORTED + 1, dtype=np.int32), method="compare_all")

    def one_tile(tile: Array) -> Array:
        corner = origins.every(_NODES - 1).position(jnp.maximum(tile, 0))
        at = corner + width * columns.astype(np.complex64)
        coarse = corner + width * nodes.x.astype(np.complex64)[:, None]
        mean = tables.mean(x[:, None, None], coarse, every)
        beside = midpoint - at.mean()
        apart = sum(jnp.maximum(jnp.abs(v) - width / 2, 0) ** 2 for v in (beside.real, beside.imag))
        ground = origins.interpolate(tables.surface, at.mean())

        def add_strip(strip: Array, image: Array) -> Array:
            z = lax.dynamic_slice_in_dim(tables.z, strip * _STRIP, _STRIP)
            drop = jnp.maximum(z - ground, wavelength / 2)
            radius = drop * slope + _FRESNEL * jnp.sqrt(wavelength * drop / 2)
            radius = jnp.minimum(radius, aperture)
            widest = jnp.maximum(drop, _NEAREST * wavelength / _WIDEST[0])
            fine = devices.matmul(
                upsample, lax.dynamic_slice_in_dim(mean, strip * _STRIP, _STRIP, 2)
            )
            distance = jnp.sqrt(
                square(at - x[:, None])[..., None] + (z - depth[:, None, None]) ** 2
            )
            # A station below its origins' level saves a path at the surface's slowness.
            below = (depth - level)[:, None, None]
            time = fine * (distance + below) - below * at_surface[:, None, None]
            earliest = time.min(axis=(1, 2))
            delay = ((time - survey.t0 / 2) / survey.dt).reshape(len(x), -1)

            is_near = (live & (earliest[source] + earliest[receiver] < duration)).any(axis=1)
            is_near &= (apart < radius[-1] ** 2) & (offset < _WIDEST[1] * widest[-1])
            chosen = jnp.flatnonzero(is_near, size=len(is_near))
            firsts = jnp.pad(jnp.cumsum(is_near, dtype=jnp.int32), (1, 0))[starts]
            inverse = 1 / (_TAPER * radius**2)

            def add_bundle(place: Array, total: Array) -> Array:
                k = chosen[place]
                terms = (
                    shift_and_sum(
                        padded, row[None, None], (delay[s] + delay[r])[None], on[None, None]
                    )
                    for row, s, r, on in zip(
                        rows[k], source[k], receiver[k], present[k], strict=True
                    )
                )
                weight = ramp(1 / _TAPER - square(at - midpoint[k])[:, None] * inverse)
                weight *= ramp((_WIDEST[1] - offset[k] / widest) / (_WIDEST[1] - _WIDEST[0]))
                return total + weight * reduce(operator.add, terms).reshape(total.shape)

            zero = jnp.zeros((len(at), _STRIP), z.dtype)
            summed = lax.map(
                lambda span: lax.fori_loop(*span, add_bundle, zero), (firsts[:-1], firsts[1:])
            )
            return lax.dynamic_update_slice_in_dim(image, summed, strip * _STRIP, 2)

        empty = jnp.zeros((_SORTED, len(at), len(every)), tables.z.dtype)
        return lax.fori_loop(strips[0], jnp.where(tile < 0, 0, strips[1]), add_strip, empty)

    return lax.map(one_tile, tiles)
