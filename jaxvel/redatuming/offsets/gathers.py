"""CDP gathers at any depth points, drawn from the images of the offset classes.

A class's image near a reflector is the sum of its traces around the specular pair. Read down the
vertical and put back into time, it is that pair's CDP trace, with no stretch.
"""

import math
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxvel.redatuming.kirchhoff.gathers import LAGS, Gathers, in_time, with_traces
from jaxvel.redatuming.offsets.grid import ROWS_PER_PERIOD, Grid
from jaxvel.redatuming.offsets.image import OffsetClasses
from jaxvel.redatuming.offsets.precision import single
from jaxvel.redatuming.offsets.reflectors import FINER, Reflectors, analytic_images
from jaxvel.redatuming.offsets.tables import Tables
from jaxvel.redatuming.streaming import LONG_LAGS
from jaxvel.redatuming.weights import angle_taper
from jaxvel.survey.signals import ramp

BLOCK = 256  # depth points at a time, so that one compiled program serves every count
_COLUMNS = 512  # of the images at a time, for their analytic signal is six times their size
_SAMPLES = LONG_LAGS // 3  # of a CDP trace; an analytic one needs a third of the records' rate
_PER_PERIOD = 12
_ALONG = np.array([-2, 0, 2])  # columns that are averaged along the dip


def in_blocks(count: int) -> np.ndarray:
    """The numbers from 0 in rows of `BLOCK`. The last row runs on beyond `count`."""
    return np.arange(BLOCK * math.ceil(count / BLOCK)).reshape(-1, BLOCK)


class PointGathers(eqx.Module):
    """One gather for each depth point, with a trace for each class of offsets.

    Attributes:
        x: The depth points' positions, m.
        z: Their depths, m.
        slope: Their reflectors' dz/dx.
        stations: The x of each trace's specular source and receiver, m.
        vertical: How fast its two-way time grows as the point descends, s/m.
        spectra: The traces, ready for phase shifts.
        gathers: What the losses measure.
    """

    x: Float[Array, " point"]
    z: Float[Array, " point"]
    slope: Float[Array, " point"]
    stations: Float[Array, "point class 2"]
    vertical: Float[Array, "point class"]
    spectra: Complex[Array, "point class frequency"]
    gathers: Gathers

    def take(self, points: np.ndarray) -> "PointGathers":
        """Some of the points."""
        rest = {"lags": self.gathers.lags, "period": self.gathers.period}
        bare = eqx.tree_at(lambda s: (s.gathers.lags, s.gathers.period), self, (self.x, self.x))
        kept = jax.tree.map(lambda v: np.asarray(v)[points], bare)
        return eqx.tree_at(lambda s: (s.gathers.lags, s.gathers.period), kept, tuple(rest.values()))


@single
def point_gathers(
    images: Float[np.ndarray, "class column row"],
    reflectors: Reflectors,
    tables: Tables,
    classes: OffsetClasses,
    grid: Grid,
    max_angle: float,
) -> PointGathers:
    """The gathers of reflectors that are in order of their columns; `max_angle` is in degrees."""
    constants = classes.offset, classes.mute, classes.coverage, grid.duration, grid.period
    common = jax.device_put(
        [np.asarray(v, np.float32) for v in (*constants, math.radians(max_angle))]
    )
    width, parts, kept = min(_COLUMNS + 2 * _ALONG[-1], images.shape[1]), [], []
    for run in np.unique(reflectors.column // _COLUMNS):
        own = np.flatnonzero(reflectors.column // _COLUMNS == run)
        left = np.clip(run * _COLUMNS + _ALONG[0], 0, images.shape[1] - width).astype(np.int32)
        near = jax.device_put((analytic_images(images[:, left : left + width]), left))
        for k in in_blocks(len(own)):
            points = jax.tree.map(partial(np.take, indices=own[k % len(own)]), reflectors)
            parts.append(_block(points, *near, tables, *common))
            kept.append(k < len(own))
        jax.block_until_ready(parts[-1])
    first = parts[0].gathers
    joined = jax.tree.map(lambda *v: np.concatenate([np.atleast_1d(a) for a in v]), *parts)
    shared = np.asarray(first.lags), np.asarray(first.period)
    joined = eqx.tree_at(lambda s: (s.gathers.lags, s.gathers.period), joined, shared)
    return joined.take(np.flatnonzero(kept))


@jax.jit
def _block(
    points: Reflectors,
    images: Array,
    first: Array,
    tables: Tables,
    offset: Array,
    mute: Array,
    coverage: Array,
    duration: Array,
    period: Array,
    widest: Array,
) -> PointGathers:
    dx, numbers = tables.cell / 2, jnp.arange(len(tables.z), dtype=tables.z.dtype)
    x, z = tables.start + dx * points.column, jnp.interp(points.row, numbers, tables.z)
    row, slope = jnp.rint(points.row).astype(jnp.int32), jnp.asarray(points.slope)
    stations, cosine, found = _specular(tables, x, row - 1, slope, offset)

    half = round(0.8 * ROWS_PER_PERIOD)
    rows = row[:, None, None, None] + np.array([-half, 0, half])[:, None]
    times = tables.times(stations[:, :, None], x[:, None, None, None], rows).sum(axis=-1)
    usual = period / ROWS_PER_PERIOD
    above = jnp.maximum((times[..., 1] - times[..., 0]) / half, 0.15 * usual)
    below = jnp.maximum((times[..., 2] - times[..., 1]) / half, 0.3 * above)
    spacing = jnp.asarray(jnp.gradient(tables.z))[row]

    column = jnp.rint((stations.mean(axis=-1) - tables.start) / dx).astype(jnp.int32)
    trust = found * coverage[np.arange(len(offset)), jnp.clip(column, 0, coverage.shape[1] - 1)]
    trust *= ramp((times[..., 1] - mute) / period + 0.5) * ramp(
        (duration - times[..., 1]) / period - 1
    )
    trust *= angle_taper(cosine, widest)
    # An event that never leaves the mute's edge is what the mute has left of the direct wave.
    clear = jnp.where(trust > 0.2, times[..., 1] - mute, 0).max(axis=1, keepdims=True)
    trust *= ramp(2 * clear / period - 2)
    # Where the time hardly grows below a point, its reflection is near the critical angle.
    usual_ratio = below[:, :1] / above[:, :1]
    precritical = ramp((below / above / usual_ratio - 0.55) / 0.25)

    lags = (np.arange(_SAMPLES) - _SAMPLES // 2) * 3 * period / _PER_PERIOD
    down = points.row[:, None, None] + lags / jnp.where(
        lags < 0, above[..., None], below[..., None]
    )
    traces = sum(
        _sample(
            images,
            points.column - first + k,
            down + (k * dx * points.slope / spacing)[:, None, None],
        )
        for k in _ALONG
    )
    traces *= ramp((_SAMPLES // 2 - np.abs(np.arange(_SAMPLES) - _SAMPLES // 2)) / 4).astype(
        np.float32
    )
    spectra = jnp.roll(jnp.fft.fft(jnp.fft.ifftshift(traces, axes=-1)), -1, axis=-1)
    energy = (spectra.real**2 + spectra.imag**2).sum(axis=-1, keepdims=True)
    spectra *= jax.lax.rsqrt(energy + 1e-30)
    angle = jnp.sqrt(jnp.clip(1 - cosine**2, 0, 0.98))
    axis = jnp.arange(-LAGS // 2, LAGS // 2) * period / _PER_PERIOD
    gathers = Gathers(spectra, axis, trust, angle, precritical, period)
    vertical = above / spacing[:, None]
    gathers = with_traces(gathers, in_time(spectra))
    return PointGathers(x, z, slope, stations, vertical, spectra, gathers)


def _specular(
    tables: Tables, x: Array, row: Array, slope: Array, offset: Array
) -> tuple[Float[Array, "point class 2"], Float[Array, "point class"], Float[Array, "point class"]]:
    """Each offset's pair that obeys Snell's law, its angle's cosine, and whether there is one."""
    steps = np.arange(-tables.reach, tables.reach + 1)
    origin = jnp.rint((x - tables.start) / tables.cell).astype(jnp.int32)[:, None] + steps
    p, q, tangent, *_ = tables.rays(origin, x[:, None], row[:, None])
    angle = jnp.arctan2(p, q) + jnp.arctan(slope)[:, None]
    exists = (origin >= 0) & (origin < len(tables.surface)) & (jnp.abs(tangent) < 3.5)
    half = offset[:, None] / 2 / tables.cell
    places = steps + jnp.stack([-half, half])

    def one(angle: Array, exists: Array) -> tuple[Array, Array, Array]:
        left, right = jnp.interp(places, steps.astype(angle.dtype), angle)
        both = jnp.interp(places, steps.astype(angle.dtype), 1.0 * exists, left=0, right=0).prod(
            axis=0
        )
        miss = left + right
        crossing = (miss[:, :-1] >= 0) & (miss[:, 1:] < 0) & (both[:, 1:] * both[:, :-1] > 0.5)
        normal = jnp.abs(jnp.where(exists, angle, 9)).argmin()
        k = jnp.where(crossing, jnp.abs(np.arange(len(steps) - 1) - normal), 10**6).argmin(axis=1)
        own = np.arange(len(k))
        share = miss[own, k] / (miss[own, k] - miss[own, k + 1] + 1e-12)
        share = jnp.clip(share, 0, 1)
        opening = left[own, k] + share * (left[own, k + 1] - left[own, k])
        return k + share, jnp.cos(opening), crossing[own, k]

    place, cosine, found = jax.vmap(one)(angle, exists)
    midpoint = tables.start + tables.cell * (origin[:, :1] + place)
    return midpoint[..., None] + offset[:, None] * np.array([-0.5, 0.5], np.float32), cosine, found


def _sample(images: Array, column: Array, row: Array) -> Array:
    classes, columns, fine = images.shape
    place = jnp.clip(row * FINER, 0, fine - 1.001)
    trace = np.arange(classes)[:, None] * columns + jnp.clip(column, 0, columns - 1)[:, None, None]
    first = trace * fine + place.astype(jnp.int32)
    upper, lower = (images.ravel().at[first + k].get(mode="promise_in_bounds") for k in (0, 1))
    return upper + (place - jnp.floor(place)) * (lower - upper)
