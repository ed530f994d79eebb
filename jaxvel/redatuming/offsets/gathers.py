"""CDP gathers at any depth points, drawn from the images of the offset classes.

A class's image near a reflector is the sum of its traces around the specular pair. Read down the
vertical and put back into time, it is that pair's CDP trace, with no stretch.
"""

import math
from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from jaxvel.model.horizontal import dot
from jaxvel.model.lattice import Lattice
from jaxvel.model.nodes import in_single
from jaxvel.redatuming.kirchhoff.gathers import LAGS, Gathers, in_time, with_traces
from jaxvel.redatuming.offsets.classes import CLASSES, OffsetClasses
from jaxvel.redatuming.offsets.edges import edge_phase
from jaxvel.redatuming.offsets.grid import ROWS_PER_PERIOD, Grid
from jaxvel.redatuming.offsets.pairs import specular_pairs
from jaxvel.redatuming.offsets.precision import single
from jaxvel.redatuming.offsets.reflectors import FINER, Reflectors, analytic_images
from jaxvel.redatuming.offsets.tables import Tables
from jaxvel.redatuming.streaming import LONG_LAGS
from jaxvel.redatuming.weights import angle_taper
from jaxvel.survey.signals import ramp

BLOCK = 256  # depth points at a time, so that one compiled program serves every count
_COLUMNS = 256  # of the images at a time, for their analytic signal is six times their size
_SAMPLES = LONG_LAGS // 3  # of a CDP trace; an analytic one needs a third of the records' rate
_PER_PERIOD = 12
_ALONG = 2  # columns to each side of a point, whose images are added along the dip


def in_blocks(count: int) -> np.ndarray:
    """The numbers from 0 in rows of `BLOCK`. The last row runs on beyond `count`."""
    return np.arange(BLOCK * math.ceil(count / BLOCK)).reshape(-1, BLOCK)


class PointGathers(eqx.Module):
    """One gather for each depth point and azimuth, with a trace for each class of offsets.

    Attributes:
        x: The depth points' positions, m.
        z: Their depths, m.
        slope: Their reflectors' dz/dx.
        azimuth: The number of each gather's azimuth; 0 on a line.
        stations: The position of each trace's specular source and receiver, m.
        vertical: How fast its two-way time grows as the point descends, s/m.
        spectra: The traces, ready for phase shifts.
        gathers: What the losses measure.
    """

    x: Inexact[Array, " point"]
    z: Float[Array, " point"]
    slope: Inexact[Array, " point"]
    azimuth: Int[Array, " point"]
    stations: Inexact[Array, "point class 2"]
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
    offset, widest = classes.offset * classes.heading, math.radians(max_angle)
    is_kept = grid.columns.is_every(_ALONG)
    constants = (
        offset,
        classes.mute,
        classes.coverage[:, is_kept],
        classes.fold[:, is_kept],
        grid.duration,
        grid.period,
        widest,
    )
    # Depth points and their neighbours lie on every `_ALONG`-th column, so the rest are left out.
    columns, images = grid.columns.every(_ALONG), images[:, is_kept]
    reflectors = replace(reflectors, column=columns.nearest(grid.x[reflectors.column]))
    common = jax.device_put(jax.tree.map(in_single, (columns, *constants)))
    margin = columns.number(len(columns.shape) * [1])
    width, parts, kept = min(_COLUMNS + 2 * margin, images.shape[1]), [], []
    for run in np.unique(reflectors.column // _COLUMNS):
        own = np.flatnonzero(reflectors.column // _COLUMNS == run)
        left = np.clip(run * _COLUMNS - margin, 0, images.shape[1] - width).astype(np.int32)
        near = analytic_images(images[:, left : left + width]), jax.device_put(left)
        for k in in_blocks(len(own)):
            points = jax.tree.map(partial(np.take, indices=own[k % len(own)]), reflectors)
            parts.append(_block(points, *near, tables, *common))
            kept.append(k < len(own))
        jax.block_until_ready(parts[-1])
        del near  # makes room for the next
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
    columns: Lattice,
    offset: Array,
    mute: Array,
    coverage: Array,
    fold: Array,
    duration: Array,
    period: Array,
    widest: Array,
) -> PointGathers:
    dx, numbers = columns.spacing, jnp.arange(len(tables.z), dtype=tables.z.dtype)
    x, z = columns.position(points.column), jnp.interp(points.row, numbers, tables.z)
    row, slope = jnp.rint(points.row).astype(jnp.int32), jnp.asarray(points.slope)
    own = CLASSES * points.azimuth[:, None] + np.arange(CLASSES, dtype=np.int32)
    stations, cosine, found = specular_pairs(tables, x, row - 1, slope, offset[own])
    mute = mute[own]

    half = round(0.8 * ROWS_PER_PERIOD)
    rows = row[:, None, None, None] + np.array([-half, 0, half])[:, None]
    times = tables.times(stations[:, :, None], x[:, None, None, None], rows).sum(axis=-1)
    usual = period / ROWS_PER_PERIOD
    above = jnp.maximum((times[..., 1] - times[..., 0]) / half, 0.15 * usual)
    below = jnp.maximum((times[..., 2] - times[..., 1]) / half, 0.3 * above)
    spacing = jnp.asarray(jnp.gradient(tables.z))[row]

    trust = found * coverage[own, columns.nearest(stations.mean(axis=-1))]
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
    aside = np.array([-1, 0, 1, -1j, 1j] if columns.is_areal else [-1, 0, 1], x.dtype)
    traces = sum(
        _sample(
            images,
            own,
            columns.nearest(x + k * dx) - first,
            down + (dot(k * dx, slope) / spacing)[:, None, None],
        )
        for k in aside
    )
    traces *= ramp((_SAMPLES // 2 - np.abs(np.arange(_SAMPLES) - _SAMPLES // 2)) / 4).astype(
        np.float32
    )
    if columns.is_areal:
        depth = jnp.maximum(z - tables.origins.interpolate(tables.surface, x), dx)[:, None]
        early = edge_phase(fold, columns, own, stations, depth, times[..., 1] / period)
        traces *= jnp.exp(-1j * early)[..., None]
    spectra = jnp.roll(jnp.fft.fft(jnp.fft.ifftshift(traces, axes=-1)), -1, axis=-1)
    energy = (spectra.real**2 + spectra.imag**2).sum(axis=-1, keepdims=True)
    spectra *= jax.lax.rsqrt(energy + 1e-30)
    angle = jnp.sqrt(jnp.clip(1 - cosine**2, 0, 0.98))
    axis = jnp.arange(-LAGS // 2, LAGS // 2) * period / _PER_PERIOD
    gathers = Gathers(spectra, axis, trust, angle, precritical, period)
    vertical = above / spacing[:, None]
    gathers = with_traces(gathers, in_time(spectra))
    return PointGathers(
        x, z, slope, jnp.asarray(points.azimuth), stations, vertical, spectra, gathers
    )


def _sample(images: Array, number: Array, column: Array, row: Array) -> Array:
    _, columns, fine = images.shape
    place = jnp.clip(row * FINER, 0, fine - 1.001)
    trace = number[..., None] * columns + jnp.clip(column, 0, columns - 1)[:, None, None]
    first = trace * fine + place.astype(jnp.int32)
    upper, lower = (images.ravel().at[first + k].get(mode="promise_in_bounds") for k in (0, 1))
    return upper + (place - jnp.floor(place)) * (lower - upper)
