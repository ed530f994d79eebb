"""The Kirchhoff images of a line's classes of offset, a few traces at a time."""

import math
import operator
from dataclasses import dataclass, replace
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxvel import devices
from jaxvel.redatuming.kirchhoff.kernel import PaddedTraces, sum_of_samples, unfused
from jaxvel.redatuming.offsets.classes import CLASSES, OffsetClasses, bundled, padded_alike
from jaxvel.redatuming.offsets.grid import Grid
from jaxvel.redatuming.offsets.precision import single
from jaxvel.redatuming.offsets.records import for_migration
from jaxvel.redatuming.offsets.tables import Tables, doubled
from jaxvel.redatuming.streaming import Chunk, Chunks
from jaxvel.redatuming.weights import angle_taper
from jaxvel.survey import Survey
from jaxvel.survey.signals import ramp
from jaxvel.threads import LANES, in_threads

_STEEPEST = math.radians(70)  # from a midpoint to its image
_BUNDLE = 4  # traces of one shot and class that are migrated together
_STRIP = 3 / 8  # share of the rows that is migrated at a time, where not all are wanted
_MOST_TIMES = 5e7  # of a chunk's tables, on the image's columns, that are held at one time


@dataclass(frozen=True)
class LineMigration:
    """A line's traces in the order in which they are migrated.

    Attributes:
        bundles: For each chunk: traces of one shot and class (or -1), then that class.
        first: For each chunk, the first of the origins around its stations.
        origins: How many those are.
    """

    chunks: Chunks
    grid: Grid
    bundles: Int[np.ndarray, "chunk bundle trace+1"]
    first: Int[np.ndarray, " chunk"]
    origins: int

    @staticmethod
    def of(chunks: Chunks, classes: OffsetClasses, grid: Grid) -> "LineMigration":
        """Sort these records."""
        survey = chunks.reflections.survey
        x = np.asarray(survey.stations, float)[:, 0]
        is_ahead = x[survey.receiver_station] > x[np.asarray(survey.source_station), None]
        key = np.where(classes.sorted < 0, -1, 2 * classes.sorted + is_ahead)
        each = [_bundles(np.where(own[:, None] < 0, -1, key[own])) for own in chunks.shots]
        places = (x[chunks.stations] - grid.origins.start) // grid.origins.spacing
        even = grid.panel_stride // 2  # so that all chunks have a panel's columns in common
        first = (places.min(axis=1) - 1) // even * even
        span = (places.max(axis=1) - first).max() + 3
        origins = min(16 * math.ceil(span / 16), len(grid.surface))
        first = np.clip(first, 0, len(grid.surface) - origins).astype(np.int32)
        return LineMigration(chunks, grid, padded_alike(each, 64), first, origins)

    def __call__(
        self, tables: Tables, stride: int, rows: range
    ) -> Float[np.ndarray, "sorted column row"]:
        """The images at every `stride`-th column. Other `rows` than these may be left at 0."""
        grid, own = self.grid, devices.rows(jax.device_put((self.bundles, self.first)))
        tallest = int(_MOST_TIMES / (self.origins * 4 * grid.reach))
        (tops, height), margin = _strips(rows, grid.rows, tallest), grid.aperture
        shape = CLASSES, (len(grid.x) + 2 * margin) // stride, grid.rows
        total, sizes = jnp.zeros(shape, np.float32), (self.origins, margin, stride, height)
        strips = list(devices.rows(jax.device_put(tops)))
        for batch in self.chunks.mapped(for_migration):
            each = [next(own) for _ in batch.numbers]
            for top in strips:
                images = batch.run(_migrate_chunk, each, tables, top, *sizes)
                for image, (_, first) in zip(images, each, strict=True):
                    total = _with_chunk(total, image, first, top, stride)
                jax.block_until_ready(total)  # or the tables of many strips would wait in memory
        return np.asarray(total)[:, margin // stride : -margin // stride]


def _bundles(key: Int[np.ndarray, "shot channel"]) -> Int[np.ndarray, "bundle trace+1"]:
    rows = np.flatnonzero(key >= 0)
    group = rows // key.shape[1] * 2 * CLASSES + key.ravel()[rows]
    rows, group = rows[order := np.argsort(group, kind="stable")], group[order]
    members = bundled(group, _BUNDLE)
    number = group[members[:, 0]] % (2 * CLASSES) // 2
    return np.column_stack([np.where(members < 0, -1, rows[members]), number])


def _strips(rows: range, count: int, tallest: int) -> tuple[Int[np.ndarray, " strip"], int]:
    """The first rows of strips that cover these, and their height; two heights are compiled.

    If `count` rows are more than the `tallest` strip, they are cut into equal ones instead.
    """
    pieces = next((k for k in (1, 4, 8) if count <= k * tallest), 16)  # each divides a grid's rows
    height = int(_STRIP * count) if pieces == 1 else count // pieces
    strips = -(-len(rows) // height)
    if pieces == 1 and strips * height >= count:
        return np.zeros(1, np.int32), count
    strips = min(strips, count // height)
    first = min(rows.start, count - strips * height)
    return first + height * np.arange(strips, dtype=np.int32), height


@jax.jit(donate_argnums=0, static_argnums=4)
def _with_chunk(total: Array, image: Array, origin: Array, top: Array, stride: int) -> Array:
    return _added(total, image, (0 * top, 2 * origin // stride, top))


def _added(image: Array, piece: Array, at: tuple) -> Array:
    return lax.dynamic_update_slice(image, piece + lax.dynamic_slice(image, at, piece.shape), at)


def _migrate_chunk(
    chunk: Chunk,
    own: tuple,
    tables: Tables,
    top: Array,
    origins: int,
    aperture: int,
    stride: int,
    height: int,
) -> Array:
    """The images below so many `origins` from the chunk's first, and an `aperture` to each side.

    They have `height` rows, from the row `top`.
    """
    lanes, *common = single(_prepared)(*own, tables, top, origins, height)
    records = chunk.reflections.survey, chunk.padded
    images = in_threads(
        lambda bundles: single(_migrate)(bundles, *records, *common, aperture, stride),
        lanes,
        alone=devices.is_traced(common),
    )
    return reduce(operator.add, images)


@jax.jit(static_argnums=(4, 5))
def _prepared(
    bundles: Array, first: Array, tables: Tables, top: Array, origins: int, height: int
) -> tuple:
    """The bundles in `LANES`, and the tables as `_migrate` takes them."""
    tables = tables.window(first, origins)
    below = tables.row(tables.surface).astype(int) + 1
    at_surface = tables.mean_slowness[np.arange(origins), below, tables.reach]
    coarse = lax.dynamic_slice_in_dim(tables.mean_slowness, top, height, 1).swapaxes(1, 2)
    strip = replace(tables.rays_only(), z=lax.dynamic_slice_in_dim(tables.z, top, height))
    lanes = [bundles[k::LANES] for k in range(LANES)]
    return lanes, strip, doubled(coarse, 1), at_surface


@jax.jit(static_argnums=(6, 7))
def _migrate(
    bundles: Array,
    survey: Survey,
    padded: PaddedTraces,
    tables: Tables,
    fine: Float[Array, "origin column row"],
    top: Float[Array, " origin"],
    aperture: int,
    stride: int,
) -> Array:
    """`fine` is the mean slowness on the image's own columns, and `top` that at the surface."""
    start, cell = tables.origins.start, tables.origins.spacing
    dx, z, origins, channels = cell / 2, tables.z, len(top), survey.live.shape[1]
    across = np.arange(-aperture, aperture, stride, dtype=np.float32)

    def imaged(bundle: Array) -> tuple[Array, Array]:
        rows = jnp.maximum(jnp.where(bundle[:-1] < 0, bundle[0], bundle[:-1]), 0)
        source = survey.stations[survey.source_station[rows[0] // channels]]
        receivers = survey.stations[survey.receiver_station.ravel()[rows]]
        midpoint = (source + receivers.mean(axis=0)) / 2
        column = stride * jnp.rint((midpoint[0] - start) / (stride * dx)).astype(jnp.int32)
        x = start + dx * (column + across[:, None])

        def delay(station: Array) -> Array:
            place = jnp.clip((station[0] - start) / cell, 0, origins - 1.001)
            origin, share = place.astype(jnp.int32), place - jnp.floor(place)
            left, right = (
                lax.dynamic_slice(
                    fine,
                    (k, column - aperture + 2 * (tables.reach - k), 0),
                    (1, 2 * aperture, len(z)),
                )[0, ::stride]
                for k in (origin, origin + 1)
            )
            mean = left + share * (right - left)
            # A station below its origins' level saves a path at the surface's slowness.
            below = (
                station[1]
                - tables.surface[origin] * (1 - share)
                - tables.surface[origin + 1] * share
            )
            distance = jnp.sqrt((x - station[0]) ** 2 + (z - station[1]) ** 2)
            return (mean * (distance + below) - below * top[origin]) / survey.dt

        never, live = rows[0] < 0, (bundle[:-1, None, None] >= 0).astype(z.dtype)
        common = unfused(lambda: delay(source) - survey.t0 / survey.dt, never)
        delays = unfused(lambda: common + jax.vmap(delay)(receivers), never)
        summed = sum_of_samples(padded, rows, delays, live)[None]
        drop = jnp.maximum(z - midpoint[1], 1e-3 * dx)
        cosine = drop * lax.rsqrt(drop**2 + (x - midpoint[0]) ** 2)
        weight = (
            cosine
            * angle_taper(cosine, _STEEPEST)
            * ramp(4 - 4 * np.abs(across) / aperture)[:, None]
        )
        return weight * summed, column // stride

    def add(image: Array, bundle: Array) -> tuple[Array, None]:
        # The branch also keeps XLA from fusing the sums into the update, where they run slowly.
        nothing = jnp.zeros((1, len(across), len(z)), z.dtype), jnp.int32(0)
        piece, column = lax.cond(bundle[-1] < 0, lambda _: nothing, imaged, bundle)
        return _added(image, piece, (jnp.maximum(bundle[-1], 0), column, 0)), None

    image = jnp.zeros((CLASSES, 2 * origins // stride + len(across), len(z)), z.dtype)
    return lax.scan(add, image, bundles)[0]
