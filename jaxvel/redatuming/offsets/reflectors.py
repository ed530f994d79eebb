"""Depth points wherever the image has a locally coherent reflection, each with its own dip."""

import math

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float
from scipy import fft, ndimage

from jaxvel.redatuming.offsets.grid import ROWS_PER_PERIOD, Grid
from jaxvel.redatuming.offsets.image import OffsetClasses
from jaxvel.survey.signals import ramp

FINER = 3  # samples of an analytic image to a row
_NEAR = 0.9  # offset over depth up to which classes stack even in a poor model
_STRIDE = 4  # columns between depth points
_STEEPEST = 1.5  # tangent of a reflector's dip
_PLANAR = 0.6  # least coherence of the phase's slope around a point
FAINT = 0.6  # of the rms envelope nearby


class Reflectors(eqx.Module):
    """Small pieces of reflector.

    Attributes:
        column: Each one's column of the image.
        row: Its fractional row.
        slope: Its dz/dx.
        strength: Its envelope over the rms nearby.
    """

    column: np.ndarray
    row: Float[np.ndarray, " point"]
    slope: Float[np.ndarray, " point"]
    strength: Float[np.ndarray, " point"]


def analytic_images(
    images: Float[np.ndarray, "*class column row"],
) -> Complex[np.ndarray, "*class column fine"]:
    """The analytic signal down each column, at `FINER` samples to a row."""
    rows = images.shape[-1]
    length = fft.next_fast_len(rows + 2 * ROWS_PER_PERIOD)
    spectrum = fft.rfft(images, length)
    spectrum *= ramp(np.arange(spectrum.shape[-1]) / length * ROWS_PER_PERIOD / 0.25)
    return fft.ifft(spectrum * np.float32(2 * FINER), FINER * length)[..., : FINER * rows]


def near_stack(
    images: Float[np.ndarray, "class column row"],
    classes: OffsetClasses,
    grid: Grid,
    z: Float[np.ndarray, " row"],
) -> Complex[np.ndarray, "column fine"]:
    """The analytic image of the offsets that are short for each depth."""
    widest = np.maximum(_NEAR * (z - grid.surface.mean()), classes.offset[2])
    weight = ramp(3 * (1.15 - classes.offset[:, None] / widest)).astype(np.float32)
    return analytic_images(np.einsum("cr,cxr->xr", weight / weight.sum(axis=0), images))


def dips(
    stack: Complex[np.ndarray, "column fine"], grid: Grid, z: np.ndarray, size: float
) -> tuple[Float[np.ndarray, "column fine"], Float[np.ndarray, "column fine"]]:
    """The slope dz/dx of the phase over about `size` wavelengths, and its coherence from 0 to 1."""
    widths = size * grid.wavelength / grid.dx, size * FINER * ROWS_PER_PERIOD / 2

    def smooth(values: np.ndarray) -> np.ndarray:
        for _ in range(2):
            values = ndimage.uniform_filter(values, [2 * round(w) + 1 for w in widths])
        return values

    padded = np.pad(stack, 1, mode="edge")
    across = padded[2:, 1:-1] * stack.conj() + stack * padded[:-2, 1:-1].conj()
    down = smooth(padded[1:-1, 2:] * stack.conj() + stack * padded[1:-1, :-2].conj())
    power, across = smooth(np.abs(across)), smooth(across)
    step = np.interp(np.arange(stack.shape[1]) / FINER, np.arange(len(z)), np.gradient(z)) / FINER
    turn = np.maximum(np.angle(down), 0.3 * 2 * math.pi / (FINER * ROWS_PER_PERIOD))
    return -np.angle(across) / turn * step / grid.dx, np.abs(across) / (np.abs(power) + 1e-30)


def find_reflectors(
    stack: Complex[np.ndarray, "column fine"], grid: Grid, z: np.ndarray
) -> Reflectors:
    """The peaks of the envelope where the image is locally planar."""
    slope, planarity = dips(stack, grid, z, 0.4)
    envelope, period = np.abs(stack), FINER * ROWS_PER_PERIOD
    level = ndimage.uniform_filter(envelope**2, (8 * _STRIDE, 6 * period), mode="nearest")
    strength = envelope / np.sqrt(np.maximum(level, 0) + 0.02 * np.mean(envelope**2) + 1e-30)
    peak = envelope == ndimage.maximum_filter1d(envelope, round(0.9 * period), axis=1)
    peak &= (strength > FAINT) & (planarity > _PLANAR) & (np.abs(slope) < _STEEPEST)
    peak[:, : 2 * period] = peak[:, -period:] = False
    inside = (grid.x > grid.covered[0]) & (grid.x < grid.covered[1])
    peak[~inside | (np.arange(len(grid.x)) % _STRIDE > 0)] = False
    peak[len(peak) // 2, -period - 1] |= not peak.any()  # an empty image still has a gather
    column, fine = np.nonzero(peak)
    fields = fine / FINER, slope[peak], strength[peak]
    return Reflectors(column.astype(np.int32), *(v.astype(np.float32) for v in fields))
