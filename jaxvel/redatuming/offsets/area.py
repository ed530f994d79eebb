"""The Kirchhoff images of an area's classes of offset and azimuth, a tile at a time.

A tile is `TILE` by `TILE` columns, and is migrated in strips of a few rows. Where the traces
share few stations, the times from those to a strip are computed once, and fit a core's cache. A
towed cable has new stations for every shot, so its times are computed trace by trace.
"""

import math
import operator
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int
from scipy import ndimage

from jaxvel import devices
from jaxvel.model.horizontal import horizontal, parts, square
from jaxvel.model.lattice import Lattice
from jaxvel.redatuming.kirchhoff.kernel import PaddedTraces, sum_of_samples, unfused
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
_BUNDLE = 6  # traces of one class, with nearby midpoints, that are migrated together
_STRIP = 16  # rows, times the stride of the columns
# Every other column holds dips up to this one without aliasing, at 1.5 dominant frequencies.
_GENTLE = math.radians(14.5)
_TAPS = np.arange(-3.5, 4)  # columns from which one between them is interpolated
_SHARED = 12  # traces for each station, from which the stations' times are computed once
_NODES = 3  # of the tables, along each side of a tile
_STEEPER = math.radians(12)  # than the steepest horizon, for the dips that the aperture holds
_FRESNEL = 1.4  # radii of the first Fresnel zone that it adds to the reach of those dips
_STEEPEST = math.radians(50)
_TAPER = 0.8  # share of the aperture's squared radius, over which the weight falls to 0
_WIDEST = 2.8, 3.2  # offsets over depth between which it does so too; 50 degrees are 2.4
_WIDENED = math.hypot(1, _WIDEST[0] / 2)  # the most by which an offset widens the aperture
_NEAREST = 3.0  # wavelengths of offset that count at any depth


@dataclass(frozen=True)
class AreaMigration:
    """An area's traces in the order in which they are migrated.

    Attributes:
        bundles: For each chunk: traces of one class (or -1), then that class; in rising order.
        tiles: For each chunk, the tiles that its traces reach (or -1).
        slope: The tangent of the steepest dip that is imaged.
        is_gentle: Whether every other column will do, from which the rest are then interpolated.
    """

    chunks: Chunks
    grid: Grid
    bundles: Int[np.ndarray, "chunk bundle trace+1"]
    tiles: Int[np.ndarray, "chunk tile"]
    slope: float
    is_gentle: bool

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
            reached.append(np.flatnonzero(apart < _WIDENED * grid.aperture * grid.dx))
        lists = padded_alike(bundles, 256), padded_alike(reached, LANES)
        slope = math.tan(min(dip + _STEEPER, _STEEPEST))
        return AreaMigration(chunks, grid, *lists, slope, dip < _GENTLE)

    def __call__(
        self, tables: Tables, stride: int, rows: range
    ) -> Float[np.ndarray, "sorted column row"]:
        """The images at every `stride`-th column. Other `rows` than these may be left at 0."""
        grid, side = self.grid, TILE // stride
        if stride == 1 and self.is_gentle:
            images = grid.columns.every(2).unfolded(self(tables, 2, rows), 1)
            return _refined(_refined(images, 1), 2).reshape(_SORTED, -1, grid.rows)
        tiles, own = grid.columns.every(TILE), devices.rows((self.bundles, self.tiles))
        wanted = np.array([rows.start, min(rows.stop, grid.rows)], np.int32)
        sizes = grid.wavelength, grid.aperture * grid.dx, self.slope, grid.duration
        common = jax.device_put((wanted, _Aperture(*np.array(sizes, np.float32))))
        total = np.zeros((_SORTED, tiles.shape[1], side, tiles.shape[0], side, grid.rows), "f4")
        for batch in self.chunks.mapped(for_migration):
            each = [next(own) for _ in batch.numbers]
            migrated = batch.run(_chunk, each, tables, *common, stride)
            for lanes, (_, numbers) in zip(migrated, each, strict=True):
                for lane, images in enumerate(lanes):
                    for tile, image in zip(numbers[lane::LANES], np.asarray(images), strict=True):
                        if tile >= 0:
                            i, j = tiles.cells(tile)
                            total[:, j, :, i] += image.reshape(_SORTED, side, side, -1)
        return total.reshape(_SORTED, -1, grid.rows)


def _refined(images: np.ndarray, axis: int) -> np.ndarray:
    """Along an axis, each column and then the one halfway to the next."""
    sinc = np.sinc(_TAPS) * np.sinc(2 * _TAPS / len(_TAPS))  # in a Lanczos window
    between = ndimage.correlate1d(images, sinc / sinc.sum(), axis, mode="nearest", origin=-1)
    shape = *images.shape[:axis], -1, *images.shape[axis + 1 :]
    return np.stack([images, between], axis + 1).reshape(shape)


def _chunk(
    chunk: Chunk, own: tuple, tables: Tables, wanted: Array, aperture: tuple, stride: int
) -> list[Array]:
    """The chunk's tiles, in `LANES`."""
    (bundles, tiles), records = own, (chunk.reflections.survey, chunk.padded)
    images = in_threads(
        lambda some: single(_tiles)(some, bundles, *records, tables, wanted, aperture, stride),
        [tiles[lane::LANES] for lane in range(LANES)],
        alone=devices.is_traced((own, tables)),
    )
    return list(images)


class _Bundles(eqx.Module):
    """A chunk's traces in bundles, each of which is one step of the sum.

    Attributes:
        rows: The traces, counted through all shots.
        source: Their sources' stations.
        receiver: Their receivers' stations.
        live: False for padding.
        midpoint: Their midpoints, m.
        offset: Their offsets, m.
        starts: The first bundle of each class, and then the end of the last one.
    """

    rows: Int[Array, "bundle trace"]
    source: Int[Array, "bundle trace"]
    receiver: Int[Array, "bundle trace"]
    live: Bool[Array, "bundle trace"]
    midpoint: Complex[Array, "bundle trace"]
    offset: Float[Array, "bundle trace"]
    starts: Int[Array, " sorted+1"]

    def __init__(self, bundles: Int[Array, "bundle trace+1"], survey: Survey) -> None:
        self.live = bundles[:, :-1] >= 0
        self.rows = jnp.where(self.live, bundles[:, :-1], jnp.maximum(bundles[:, :1], 0))
        self.source = survey.source_station[self.rows // survey.live.shape[1]]
        self.receiver = survey.receiver_station.ravel()[self.rows]
        source, receiver = (horizontal(survey.stations)[k] for k in (self.source, self.receiver))
        self.midpoint, self.offset = (source + receiver) / 2, jnp.abs(source - receiver)
        number = jnp.where(bundles[:, -1] < 0, _SORTED, bundles[:, -1])
        self.starts = (number < np.arange(_SORTED + 1)[:, None]).sum(axis=1, dtype=jnp.int32)


class _Aperture(NamedTuple):
    """Which traces reach an image point.

    Attributes:
        wavelength: A typical one, m.
        widest: The largest radius around a midpoint, at zero offset, m.
        slope: The tangent of the steepest dip.
        duration: The time at which the records end, s.
    """

    wavelength: Array
    widest: Array
    slope: Array
    duration: Array

    def at(
        self, depth: Float[Array, " row"], offset: Float[Array, " trace"]
    ) -> tuple[Float[Array, "trace row"], Float[Array, "trace row"]]:
        """The squared radius, m², and the weight of each offset, at depths below the ground.

        A taper turns the phase a little. The radius grows with the offset as the Fresnel zone does,
        so that all offsets are turned alike, and no moveout is made.
        """
        depth = jnp.maximum(depth, self.wavelength / 2)
        radius = depth * self.slope + _FRESNEL * jnp.sqrt(self.wavelength * depth / 2)
        tangent = jnp.minimum(offset[:, None] / depth, _WIDEST[0]) / 2
        ratio = offset[:, None] / jnp.maximum(depth, _NEAREST * self.wavelength / _WIDEST[0])
        weight = ramp((_WIDEST[1] - ratio) / (_WIDEST[1] - _WIDEST[0]))
        return jnp.minimum(radius, self.widest) ** 2 * (1 + tangent**2), weight


def _rows_of(table: Array, numbers: Array) -> Array:
    return table.at[numbers].get(mode="promise_in_bounds", wrap_negative_indices=False)


@jax.jit(static_argnums=7)
def _tiles(
    tiles: Int[Array, " tile"],
    listed: Int[Array, "bundle trace+1"],
    survey: Survey,
    padded: PaddedTraces,
    tables: Tables,
    wanted: Int[Array, " 2"],
    aperture: _Aperture,
    stride: int,
) -> Float[Array, "tile sorted column row"]:
    """The images of some tiles, from the first row that is `wanted` to just before the second."""
    origins, bundles = tables.origins, _Bundles(listed, survey)
    width, height = (_NODES - 1) * origins.spacing, min(_STRIP * stride, len(tables.z))
    nodes = Lattice(0j, 1 / (_NODES - 1), (_NODES, _NODES))  # in a tile of unit width
    columns = Lattice(0j, stride / TILE, 2 * (TILE // stride,)).x
    upsample = nodes.interpolate(np.eye(nodes.count), columns).T.astype(np.float32)

    x, depth = horizontal(survey.stations), survey.stations[:, -1]
    level = origins.interpolate(tables.surface, x)
    around = [(origins.number(cells), share) for cells, share in origins.corners(x)]
    at_surface, below = tables.mean(x, x, tables.row(level).astype(jnp.int32) + 1), depth - level

    shortest, longest = bundles.offset.min(axis=1), bundles.offset.max(axis=1)

    def one_tile(tile: Array) -> Array:
        corner = origins.every(_NODES - 1).position(jnp.maximum(tile, 0))
        at, coarse = (corner + width * v.astype(np.complex64) for v in (columns, nodes.x))
        # A tile's nodes are nodes of every table.
        node = tables.nodes.nearest(coarse - origins.x[:, None])
        mean = jnp.take_along_axis(tables.mean_slowness, node[:, None], 2).swapaxes(1, 2)
        beside = parts(bundles.midpoint - corner - width * origins.diagonal / 2)
        gaps = (jnp.maximum(jnp.abs(v) - width / 2, 0) ** 2 for v in beside)
        apart = reduce(operator.add, gaps).min(axis=1, keepdims=True)
        ground = origins.interpolate(tables.surface, at.mean())

        def add_strip(strip: Array, image: Array) -> Array:
            top = wanted[0] + strip * height
            z, own = (lax.dynamic_slice_in_dim(v, top, height, -1) for v in (tables.z, mean))
            fine = devices.matmul(upsample, own)

            def delay(k: Array) -> Array:
                """From a station to the strip, in samples, with half of the first sample's time."""
                slowness = sum(w[k] * fine[number[k]] for number, w in around)
                distance = jnp.sqrt(square(at - x[k])[:, None] + (z - depth[k]) ** 2)
                # A station below its origins' level saves a path at the surface's slowness.
                time = slowness * (distance + below[k]) - below[k] * at_surface[k]
                return (time - survey.t0 / 2) / survey.dt

            delays = jax.vmap(delay)
            if bundles.rows.size > _SHARED * len(x):
                delays = partial(_rows_of, delays(jnp.arange(len(x))))
            squared, taper = (
                aperture.at(z - ground, longest)[0],
                aperture.at(z - ground, shortest)[1],
            )
            earliest = own.min() * jnp.hypot(shortest, 2 * jnp.maximum(z[0] - ground, 0))
            is_near = (earliest < aperture.duration) & bundles.live[:, 0]
            is_near &= ((apart < squared) & (taper > 0)).any(axis=1)
            chosen = jnp.flatnonzero(is_near, size=len(is_near))
            starts = jnp.pad(jnp.cumsum(is_near, dtype=jnp.int32), (1, 0))[bundles.starts]
            zero = jnp.zeros((len(at), height), z.dtype)

            def add_bundle(place: Array, total: Array) -> Array:
                k = chosen[place]
                squared, taper = aperture.at(z - ground, bundles.offset[k])
                rate, taper = 1 / (_TAPER * squared), taper * bundles.live[k, :, None]
                distance = square(at - bundles.midpoint[k, :, None])
                weight = unfused(
                    lambda: ramp(1 / _TAPER - distance[..., None] * rate[:, None]) * taper[:, None],
                    k < 0,
                )
                delay = unfused(
                    lambda: delays(bundles.source[k]) + delays(bundles.receiver[k]), k < 0
                )
                return total + sum_of_samples(padded, bundles.rows[k], delay, weight)

            spans = starts[:-1], starts[1:]
            classes = lax.map(lambda k: lax.fori_loop(k[0], k[1], add_bundle, zero), spans)
            return lax.dynamic_update_slice_in_dim(image, classes, top, 2)

        empty = jnp.zeros((_SORTED, len(at), len(tables.z)), tables.z.dtype)
        strips = jnp.where(tile < 0, 0, -((wanted[0] - wanted[1]) // height))
        return lax.fori_loop(0 * strips, strips, add_strip, empty)

    return lax.map(one_tile, tiles)
