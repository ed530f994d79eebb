"""Kirchhoff images of the records, one for each class of offsets."""

import math
import operator
from dataclasses import dataclass, replace
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from scipy import ndimage

from jaxvel import devices
from jaxvel.redatuming.kirchhoff.kernel import PaddedTraces, shift_and_sum
from jaxvel.redatuming.offsets.grid import Grid
from jaxvel.redatuming.offsets.precision import cast, single
from jaxvel.redatuming.offsets.tables import Tables
from jaxvel.redatuming.streaming import Chunk, Chunks
from jaxvel.redatuming.weights import angle_taper
from jaxvel.survey import Scales, Survey
from jaxvel.survey.signals import filtered, ramp
from jaxvel.threads import LANES, in_threads

CLASSES = 16
_STEEPEST = math.radians(70)  # from a midpoint to its image
_BUNDLE = 4  # traces of one shot and class that are migrated together
PANEL_STRIDE = 8  # columns between those of a focus panel, which is two wavelengths
_STRIP = 3 / 8  # share of the rows that is migrated at a time, where not all are wanted
_GAP = 1.5  # wavelengths between shots, or receivers, beyond which a class's image has gaps
_WIDENING = 1.25  # the edges of the classes grow as this power, for shallow events have few offsets


@dataclass(frozen=True)
class OffsetClasses:
    """The traces of a line, sorted by the size of their offset.

    Attributes:
        offset: Each class's mean offset, m.
        mute: Its mean time from which the traces are untouched by the mute, s.
        coverage: From 0 to 1, how fully it has midpoints at each column.
        bundles: For each chunk: traces of one shot and class (or -1), then that class.
        first: For each chunk, the first of the origins around its stations.
        origins: How many those are.
        blend: The share of each sorted class in each imaged one; None if they are the same. Between
            sparse shots a narrow class has no midpoints, and the gap's edges would pass for dipping
            reflectors. A triangle of classes, two shot intervals to each side, covers them evenly.
        independent: How many classes would span the offsets without overlap.
    """

    offset: Float[np.ndarray, " class"]
    mute: Float[np.ndarray, " class"]
    coverage: Float[np.ndarray, "class column"]
    bundles: Int[np.ndarray, "chunk bundle trace+1"]
    first: Int[np.ndarray, " chunk"]
    origins: int
    blend: Float[np.ndarray, "class sorted"] | None = None
    independent: float = CLASSES

    def chance(self, weight: Float[np.ndarray, "class *shape"]) -> Float[np.ndarray, "*shape"]:
        """The power of a weighted stack of noise, if each class has a power of 1."""
        if self.blend is None:
            return (weight**2).sum(axis=0)
        unit = self.blend / np.linalg.norm(self.blend, axis=1, keepdims=True)
        return (np.tensordot(unit.T, weight, 1) ** 2).sum(axis=0)

    @staticmethod
    def of(chunks: Chunks, scales: Scales, grid: Grid) -> "OffsetClasses":
        """The classes of these records."""
        survey = chunks.reflections.survey
        live, x = np.asarray(survey.live), np.asarray(survey.stations, float)[:, 0]
        source, receiver = x[np.asarray(survey.source_station), None], x[survey.receiver_station]
        offset, midpoint = np.abs(receiver - source), (receiver + source) / 2
        least, half = offset[live].min(), scales.receiver_spacing / 2
        share = np.clip((offset - least + half) / (np.ptp(offset[live]) + 2 * half), 0, 1)
        number = np.minimum(CLASSES * share ** (1 / _WIDENING), CLASSES - 1).astype(int)
        count = np.maximum(np.bincount(number[live], minlength=CLASSES), 1)
        mean, mute = (
            np.bincount(number[live], np.asarray(v)[live], CLASSES) / count
            for v in (offset, chunks.reflections.mute)
        )
        fold = np.zeros((CLASSES, len(grid.x)))
        np.add.at(
            fold, (number[live], np.rint((midpoint[live] - grid.start) / grid.dx).astype(int)), 1
        )
        blend, independent = None, float(CLASSES)
        interval = max(_interval(source[live.any(axis=1)]), scales.receiver_spacing)
        if interval > _GAP * grid.wavelength:
            independent = np.ptp(offset[live]) / (2 * interval)
            blend = _blend(mean, fold.sum(axis=1) > 0, 2 * interval)
            share = blend * count / (blend @ count)[:, None]
            mean, mute, fold = np.sqrt(share @ mean**2), share @ mute, blend @ fold
        fold = ndimage.gaussian_filter1d(fold, 1.5 * grid.wavelength / grid.dx, axis=1)
        usual = np.array([np.median(row[row >= 0.2 * row.max()]) for row in fold])
        coverage = ramp((fold / (usual[:, None] + 1e-30) - 0.5) / 0.4)

        key = np.where(live, 2 * number + (receiver > source), -1)
        each = [_bundles(np.where(own[:, None] < 0, -1, key[own]), _BUNDLE) for own in chunks.shots]
        most = 64 * math.ceil(max(map(len, each)) / 64)
        padded = [np.pad(b, ((0, most - len(b)), (0, 0)), constant_values=-1) for b in each]
        places = (x[chunks.stations] - grid.start) // (2 * grid.dx)
        even = PANEL_STRIDE // 2  # so that all chunks have a panel's columns in common
        first = (places.min(axis=1) - 1) // even * even
        span = (places.max(axis=1) - first).max() + 3
        origins = min(16 * math.ceil(span / 16), len(grid.surface))
        first = np.clip(first, 0, len(grid.surface) - origins).astype(np.int32)
        bundles = np.stack(padded).astype(np.int32)
        return OffsetClasses(mean, mute, coverage, bundles, first, origins, blend, independent)


def _interval(x: np.ndarray) -> float:
    """The usual distance between neighbouring positions, m."""
    steps = np.diff(np.unique(x))
    return float(np.median(steps)) if len(steps) else 0.0


def _blend(
    offset: Float[np.ndarray, " class"], filled: np.ndarray, width: float
) -> Float[np.ndarray, "class sorted"]:
    """Triangles of this half-width, m, whose centres keep half of it from the offsets' ends."""
    low, high = offset[filled].min(), offset[filled].max()
    margin = min(width / 2, (high - low) / 4)
    centre = np.linspace(low + margin, high - margin, CLASSES)
    return (np.maximum(1 - np.abs(offset - centre[:, None]) / width, 1e-6) * filled).astype("f4")


def _bundles(key: Int[np.ndarray, "shot channel"], size: int) -> Int[np.ndarray, "bundle trace+1"]:
    rows = np.flatnonzero(key >= 0)
    group = rows // key.shape[1] * 2 * CLASSES + key.ravel()[rows]
    rows, group = rows[order := np.argsort(group, kind="stable")], group[order]
    place = (np.arange(len(rows)) - np.searchsorted(group, group)) % size
    bundle = np.cumsum(place == 0) - 1
    out = np.full((int((place == 0).sum()), size + 1), -1)
    out[bundle, place], out[bundle, size] = rows, group % (2 * CLASSES) // 2
    return out


def offset_images(
    chunks: Chunks,
    classes: OffsetClasses,
    tables: Tables,
    grid: Grid,
    stride: int = 1,
    rows: range | None = None,
) -> Float[np.ndarray, "class column row"]:
    """Migrate the gained records, in one pass over them, to every column or `PANEL_STRIDE`-th.

    If only some `rows` are wanted, the others may be left at 0.
    """
    own, margin = devices.rows(jax.device_put((classes.bundles, classes.first))), grid.aperture
    tops, height = _strips(rows or range(grid.rows), grid.rows)
    shape = CLASSES, (len(grid.x) + 2 * margin) // stride, grid.rows
    total, sizes = jnp.zeros(shape, np.float32), (classes.origins, margin, stride, height)
    strips = list(devices.rows(jax.device_put(tops)))
    for batch in chunks:
        each = [next(own) for _ in batch.numbers]
        for top in strips:
            images = batch.mapped(_filtered).run(_migrate_chunk, each, tables, top, *sizes)
            for image, (_, first) in zip(images, each, strict=True):
                total = _with_chunk(total, image, first, top, stride)
    sorted_images = np.asarray(total)[:, margin // stride : -margin // stride]
    return sorted_images if classes.blend is None else np.tensordot(classes.blend, sorted_images, 1)


def _strips(rows: range, count: int) -> tuple[Int[np.ndarray, " strip"], int]:
    """The first rows of strips that cover these, and their height; two heights are compiled."""
    height = int(_STRIP * count)
    strips = -(-len(rows) // height)
    if strips * height >= count:
        return np.zeros(1, np.int32), count
    first = min(rows.start, count - strips * height)
    return first + height * np.arange(strips, dtype=np.int32), height


@jax.jit(donate_argnums=0, static_argnums=4)
def _with_chunk(total: Array, image: Array, origin: Array, top: Array, stride: int) -> Array:
    return _added(total, image, (0 * top, 2 * origin // stride, top))


def _added(image: Array, piece: Array, at: tuple) -> Array:
    return lax.dynamic_update_slice(image, piece + lax.dynamic_slice(image, at, piece.shape), at)


@jax.jit
def _filtered(chunk: Chunk) -> Chunk:
    """The chunk with its gained traces as migration needs them, after a half derivative."""
    traces = cast(chunk.reflections.gained()).traces
    traces = filtered(traces, lambda f: jnp.sqrt(-1j * f), padding=traces.shape[-1] // 5)
    survey = replace(chunk.reflections.survey, traces=traces[..., :0])
    bare = replace(chunk.reflections, survey=survey, gain=survey.traces)
    return cast(Chunk(bare, PaddedTraces(traces, 1)))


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
    fine = jnp.stack([coarse[:, :-1], (coarse[:, :-1] + coarse[:, 1:]) / 2], axis=2)
    strip = replace(tables.rays_only(), z=lax.dynamic_slice_in_dim(tables.z, top, height))
    lanes = [bundles[k::LANES] for k in range(LANES)]
    return lanes, strip, fine.reshape(origins, -1, height), at_surface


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
    dx, z, origins, channels = tables.cell / 2, tables.z, len(top), survey.live.shape[1]
    across = np.arange(-aperture, aperture, stride, dtype=np.float32)

    def imaged(bundle: Array) -> tuple[Array, Array]:
        rows = jnp.maximum(jnp.where(bundle[:-1] < 0, bundle[0], bundle[:-1]), 0)
        source = survey.stations[survey.source_station[rows[0] // channels]]
        receivers = survey.stations[survey.receiver_station.ravel()[rows]]
        midpoint = (source + receivers.mean(axis=0)) / 2
        column = stride * jnp.rint((midpoint[0] - tables.start) / (stride * dx)).astype(jnp.int32)
        x = tables.start + dx * (column + across[:, None])

        def delay(station: Array) -> Array:
            place = jnp.clip((station[0] - tables.start) / tables.cell, 0, origins - 1.001)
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
            return ((mean * (distance + below) - below * top[origin]) / survey.dt).ravel()

        common, live = delay(source) - survey.t0 / survey.dt, (bundle[:-1] >= 0).astype(z.dtype)
        terms = (
            shift_and_sum(padded, row[None, None], (common + delay(at))[None], own[None, None])
            for row, at, own in zip(rows, receivers, live, strict=True)
        )
        summed = reduce(operator.add, terms).reshape(1, len(across), len(z))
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
