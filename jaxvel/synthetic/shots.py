"""What the finite-difference modellers share: the grid, the clock, and each shot's window."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxvel.errors import InputError
from jaxvel.model import MacroModel
from jaxvel.synthetic.acquisition import Geometry
from jaxvel.synthetic.clock import Clock
from jaxvel.synthetic.gridding import MEDIUM_RADIUS, POINT_RADIUS
from jaxvel.synthetic.wavelet import AbstractWavelet

Progress = Callable[[int, int], None]

# A wave reflects from the medium's wavenumber 2k, which the grid must hold too.
_CELLS_PER_SHORTEST_WAVE = 4
_MOST_CELLS = 2e7
_MOST_STEPS = 2e5


def modelled_region(
    model: MacroModel, geometry: Geometry, wavelet: AbstractWavelet
) -> tuple[np.ndarray, np.ndarray, float]:
    """Opposite corners of the ground that matters, and how far a shot sees beyond its spread."""
    stations = geometry.stations
    low, high = stations.min(axis=(0, 1)), stations.max(axis=(0, 1))
    left, right = np.asarray(model.knots.x, float)[[1, -2]]
    if model.field is not None:
        left, right = min(left, model.field.axes[0][0]), max(right, model.field.axes[0][-1])
    along = np.linspace(left, right, 8 * model.knots.count)
    depths = np.asarray(jax.jit(MacroModel.depths)(model, along), float)
    tops = np.asarray(jax.jit(MacroModel.top_velocities)(model, along), float)
    gradient = np.asarray(model.gradient, float)
    spread = np.ptp(stations[..., 0], axis=1).max()
    low[1] = min(low[1], depths.min()) - _bending_room(tops[0].min(), -gradient[0], spread, wavelet)
    high[1] = max(high[1], depths.max()) + _bending_room(
        tops[-1].min(), gradient[-1], spread, wavelet
    )
    # A normal ray drifts up-dip by depth times slope, and carries its Fresnel zone with it.
    thickness, slope = high[1] - low[1], np.abs(np.diff(depths) / np.diff(along)).max()
    aperture = thickness * slope + np.sqrt(thickness * tops[:-1].max() * wavelet.period)
    # Beyond its knots the model is level, as the absorbing layer takes it to be.
    low[0] = min(low[0], max(low[0] - aperture, left))
    high[0] = max(high[0], min(high[0] + aperture, right))
    high[1] = max(high[1], low[1] + tops.min() * wavelet.period)
    return low, high, float(aperture)


def _bending_room(
    velocity: float, gradient: float, spread: float, wavelet: AbstractWavelet
) -> float:
    """How much ground to keep where velocity rises outward by `gradient`, m.

    The gradient stops at the grid's edge. That kink reflects grazing waves, unless it lies a few
    Airy lengths beyond their turning points.
    """
    if gradient == 0:
        return 0.0
    radius, wavelength = velocity / abs(gradient), velocity * wavelet.period
    airy = np.cbrt(radius * wavelength**2 / (8 * np.pi**2))
    room = min(5 * airy, np.sqrt(wavelength * spread))
    if gradient < 0:
        return min(room, radius / 6)  # slower ground would make the whole grid finer
    return room + np.hypot(radius, spread / 2) - radius  # rays are circles


def grid_nodes(
    low: np.ndarray, high: np.ndarray, slowest: float, wavelet: AbstractWavelet
) -> list[np.ndarray]:
    """The axes of a grid that covers two corners, with room for the filters around them."""
    spacing = slowest / wavelet.highest_frequency / _CELLS_PER_SHORTEST_WAVE
    counts = np.ceil((high - low) / spacing) + 2 * MEDIUM_RADIUS + 1
    if counts.prod() > _MOST_CELLS:
        size = " by ".join(f"{count:.0f}" for count in counts)
        raise InputError(
            f"{wavelet.peak_frequency:g} Hz at {slowest:g} m/s needs a grid of {size} cells; "
            "check that units are SI, or lower the frequency"
        )
    return [a + spacing * (np.arange(n) - MEDIUM_RADIUS) for a, n in zip(low, counts, strict=True)]


def refined(nodes: np.ndarray, factor: int) -> np.ndarray:
    """The nodes with each cell divided into `factor`."""
    return np.linspace(nodes[0], nodes[-1], factor * (len(nodes) - 1) + 1)


def check_density(density: np.ndarray, shape: tuple[int, ...]) -> None:
    """Refuse densities that are not positive, or not of this shape."""
    if density.shape != shape or not (np.isfinite(density) & (density > 0)).all():
        raise InputError(
            f"the density has shape {density.shape}, or is not positive; give a positive number "
            f"for each velocity, in shape {shape}"
        )


def checked_clock(wavelet: AbstractWavelet, times: np.ndarray, step: float) -> Clock:
    """The clock of this time `step`, s, unless that would never finish."""
    if times[-1] / step > _MOST_STEPS:
        raise InputError(
            f"{times[-1]:g} s needs {times[-1] / step:.0f} time steps; check that the duration is "
            "in seconds, or shorten it"
        )
    return Clock(wavelet, times, step)


def windows(
    first: Int[np.ndarray, "shot station"], margin: float, columns: int
) -> tuple[Int[np.ndarray, " shot"], int]:
    """Each shot's first column and their common width, which lets them share one compilation.

    `first` is each station's first column, and `margin` the cells to be kept beyond them.
    """
    left, right = first.min(axis=1), first.max(axis=1) + 2 * POINT_RADIUS
    width = int(min((right - left).max() + 2 * np.ceil(margin), columns))
    return np.clip((left + right - width) // 2, 0, columns - width), width


def run_shots(
    shot: Callable[[int], jax.Array], count: int, clock: Clock, progress: Progress | None
) -> Float[np.ndarray, "shot *channel time"]:
    """The records, from each shot's readings; one shot to a core."""
    readings = []
    pool = ThreadPoolExecutor(os.cpu_count())
    try:
        for record in pool.map(lambda index: np.asarray(shot(index)), range(count)):
            readings.append(record)
            if progress is not None:
                progress(len(readings), count)
    finally:
        pool.shutdown(cancel_futures=True)
    return np.stack(readings) @ clock.resampler().astype(np.float32)
