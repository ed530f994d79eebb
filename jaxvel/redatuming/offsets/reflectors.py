"""Depth points wherever the image has a locally coherent reflection, each with its own dip."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, Int
from scipy import fft, ndimage

from jaxvel.model.horizontal import join
from jaxvel.model.nodes import in_single
from jaxvel.redatuming.offsets.classes import OffsetClasses
from jaxvel.redatuming.offsets.grid import NODE_COLUMNS, ROWS_PER_PERIOD, Grid
from jaxvel.redatuming.offsets.precision import single
from jaxvel.survey.signals import ramp, vertex

FINER = 3  # samples of an analytic image to a row
_NEAR = 0.9  # offset over depth up to which classes stack even in a poor model
_LOCAL = 0.4  # wavelengths over which a reflector has one dip
_STEEPEST = 1.5  # tangent of a reflector's dip
_PLANAR = 0.6  # least coherence of the phase's slope around a point
# Over an area a Fresnel zone's sum and the gain each grow as the time. That moves the envelope's
# peaks down, which passes for slow rock. On a line both grow half as fast, and it is left in.
_AREAL_GROWTH = 2
FAINT = 0.6  # of the rms envelope nearby


class Dips(NamedTuple):
    """The slope dz/dx of an image's phase, and the coherence of that slope from 0 to 1."""

    slope: Inexact[np.ndarray, "column fine"]
    planarity: Float[np.ndarray, "column fine"]


class Reflectors(eqx.Module):
    """Small pieces of reflector. Over an area each is listed once for every azimuth.

    Attributes:
        column: Each one's column of the image.
        row: Its fractional row.
        slope: Its dz/dx.
        strength: Its envelope over the rms nearby.
        azimuth: The number of the azimuth of its gather.
    """

    column: np.ndarray
    row: Float[np.ndarray, " point"]
    slope: Inexact[np.ndarray, " point"]
    strength: Float[np.ndarray, " point"]
    azimuth: Int[np.ndarray, " point"]


@single
@jax.jit
def analytic_images(
    images: Float[ArrayLike, "*class column row"],
) -> Complex[Array, "*class column fine"]:
    """The analytic signal down each column, at `FINER` samples to a row."""
    rows = np.shape(images)[-1]
    length = fft.next_fast_len(rows + 2 * ROWS_PER_PERIOD)
    response = 2 * FINER * ramp(fft.rfftfreq(length) * ROWS_PER_PERIOD / 0.25)
    spectrum = jnp.fft.rfft(images, length) * in_single(response)
    return jnp.fft.ifft(spectrum, FINER * length)[..., : FINER * rows]


def at_samples(values: Float[ArrayLike, " row"]) -> Float[np.ndarray, " fine"]:
    """Values on an image's rows, interpolated to the samples of its analytic signal."""
    rows = np.arange(len(values := np.asarray(values, float)))
    return np.interp(np.arange(FINER * len(rows)) / FINER, rows, values)


def near_stack(
    images: Float[np.ndarray, "class column row"],
    classes: OffsetClasses,
    grid: Grid,
    z: Float[np.ndarray, " row"],
) -> tuple[Complex[np.ndarray, "column fine"], Float[np.ndarray, "column row"]]:
    """The analytic image of the offsets that are short for each depth, and its coverage.

    The coverage is the share of those offsets that have midpoints in each column.
    """
    widest = np.maximum(_NEAR * (z - grid.surface.mean()), classes.offset[2])
    weight = ramp(3 * (1.15 - classes.offset[:, None] / widest)).astype(np.float32)
    weight /= weight.sum(axis=0)
    stack = np.array(analytic_images(np.einsum("cr,cxr->xr", weight, images)))
    return stack, in_single(classes.coverage.T) @ weight


def growth(sample: Float[np.ndarray, "*shape"], grid: Grid) -> Float[np.ndarray, "*shape"]:
    """The factor by which an analytic image has grown with time, at these of its samples."""
    return (sample.astype(np.float32) + 1) ** (_AREAL_GROWTH * grid.columns.is_areal)


def dips(
    stack: Complex[np.ndarray, "column fine"], grid: Grid, z: np.ndarray, size: float = _LOCAL
) -> Dips:
    """The dips of an image whose rows have the depths `z`, over about `size` wavelengths."""
    across, down = size * grid.wavelength / grid.dx, size * FINER * ROWS_PER_PERIOD / 2
    halves = *len(grid.columns.shape) * [round(across)], round(down)
    aspect = in_single(at_samples(np.gradient(z)) / FINER / grid.dx)
    found = _dips(grid.columns.unfolded(in_single(stack)), aspect, halves)
    return Dips(*(np.asarray(v).reshape(stack.shape) for v in found))


@single
@jax.jit(static_argnums=2)
def _dips(stack: Array, aspect: Array, halves: tuple[int, ...]) -> tuple[Array, Array]:
    """A sample's `aspect` is its height over its width. The window has these `halves`, by axis."""

    def smooth(values: Array) -> Array:
        if jnp.iscomplexobj(values):
            return lax.complex(smooth(values.real), smooth(values.imag))
        for axis, half in 2 * list(enumerate(halves)):
            is_axis = np.arange(values.ndim) == axis
            values = jnp.pad(values, np.outer(is_axis, [half, half]), "symmetric")
            window = tuple(1 + 2 * half * is_axis)
            values = lax.reduce_window(values, 0.0, lax.add, window) / (2 * half + 1)
        return values

    def turning(axis: int) -> Array:
        """The product of each sample with its two neighbours, whose phase is that of one step."""
        padded = jnp.pad(stack, np.outer(np.arange(stack.ndim) == axis, [1, 1]), "edge")
        before = lax.slice_in_dim(padded, 0, -2, axis=axis)
        after = lax.slice_in_dim(padded, 2, None, axis=axis)
        return after * stack.conj() + stack * before.conj()

    sideways = [turning(axis) for axis in reversed(range(stack.ndim - 1))]
    across, power = [smooth(v) for v in sideways], smooth(jnp.asarray(sum(map(abs, sideways))))
    slowest = 0.3 * 2 * math.pi / (FINER * ROWS_PER_PERIOD)
    down = jnp.maximum(jnp.angle(smooth(turning(stack.ndim - 1))), slowest)
    slope = join(*(-jnp.angle(products) / down * aspect for products in across))
    return slope, sum(map(abs, across)) / (power + 1e-30)


def find_reflectors(
    stack: Complex[np.ndarray, "column fine"], local: Dips, grid: Grid, azimuths: int
) -> Reflectors:
    """The peaks of the envelope where the image is locally planar."""
    slope, planarity = local
    envelope, period, columns = np.abs(stack), FINER * ROWS_PER_PERIOD, grid.columns
    sizes = 8 * NODE_COLUMNS, 6 * period
    level = columns.filtered(ndimage.uniform_filter, envelope**2, *sizes, mode="nearest")
    strength = envelope / np.sqrt(np.maximum(level, 0) + 0.02 * np.mean(envelope**2) + 1e-30)
    envelope = envelope / growth(np.arange(envelope.shape[1]), grid)
    peak = envelope == ndimage.maximum_filter1d(envelope, round(0.9 * period), axis=1)
    peak &= (strength > FAINT) & (planarity > _PLANAR) & (np.abs(slope) < _STEEPEST)
    peak[:, : 2 * period] = peak[:, -period:] = False
    has_points = columns.is_every(grid.node_stride)
    peak[~(grid.is_covered(grid.x) & has_points)] = False
    middle = np.flatnonzero(has_points)[columns.every(grid.node_stride).nearest(grid.x.mean())]
    peak[middle, -period - 1] |= not peak.any()  # an empty image still has a gather
    at = tuple(np.repeat(v, azimuths) for v in np.nonzero(peak))
    row = (at[1] + vertex(*(envelope[at[0], at[1] + k] for k in (-1, 0, 1)))) / FINER
    fields = map(in_single, (row, slope[at], strength[at]))
    azimuth = np.arange(len(at[0]), dtype=np.int32) % azimuths
    return Reflectors(at[0].astype(np.int32), *fields, azimuth)  # type: ignore[call-arg, arg-type]
