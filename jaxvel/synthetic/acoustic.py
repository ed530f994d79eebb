"""Shot records by 2-D acoustic finite differences.

Each shot solves p_tt / v² − ρ ∇·(∇p / ρ) = s(t) δ(x − source), in single precision, with absorbing
edges or a free surface on top. The grid and the time step follow from the wavelet and velocities.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxvel.errors import InputError
from jaxvel.model import MacroModel
from jaxvel.survey import Survey
from jaxvel.synthetic.acquisition import Geometry, Positions, record_times
from jaxvel.synthetic.clock import Clock
from jaxvel.synthetic.gridding import (
    MEDIUM_RADIUS,
    POINT_RADIUS,
    band_limit,
    layered_medium,
    point_weight,
    point_weights,
)
from jaxvel.synthetic.propagator import COURANT_LIMIT, Points, propagate
from jaxvel.synthetic.wavelet import AbstractWavelet

Progress = Callable[[int, int], None]

# A wave reflects from the medium's wavenumber 2k, which the grid must hold too.
_CELLS_PER_SHORTEST_WAVE = 4
_DENSITY_MARGIN = 0.9  # a contrast in density raises the grid's highest frequency
_MOST_CELLS = 2e7
_MOST_STEPS = 2e5


def model_survey(
    model: MacroModel,
    sources: Positions,
    receivers: Positions,
    *,
    wavelet: AbstractWavelet,
    duration: float,
    dt: float,
    line_source: bool = False,
    progress: Progress | None = None,
    densities: Sequence[float] | None = None,
    free_surface: bool = False,
) -> Survey:
    """Model shot records over a layered model.

    Args:
        model: The layers. The top one continues upward, unless there is a `free_surface`.
        sources: (x, z) of each shot, m; at any depth, on or off the grid.
        receivers: (x, z) of each shot's channels, or of one fixed spread, m.
        wavelet: The source wavelet.
        duration: Time of the last sample, s. The first is at 0.
        dt: Sample interval of the records, s.
        line_source: If true, s(t) is the wavelet, and the records are the 2-D Green's function
            convolved with it. By default s(t) is its half derivative, so that a distance r away
            the direct wave is wavelet(t − r/v) · √(λ/r) / 4π, with λ the peak wavelength.
        progress: Called after each shot with the number done and the total.
        densities: Of each layer and the half-space, in any one unit. By default all are alike.
        free_surface: Whether the pressure is zero at z = 0, which gives ghosts and multiples.

    Returns:
        The records, with shots and channels sorted by position.
    """
    geometry, times = Geometry.checked(sources, receivers), record_times(wavelet, duration, dt)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model)):
        raise InputError("the model holds NaN or infinite values; give finite layers")
    low, high, aperture = _region(model, geometry, wavelet)
    density = np.ones(model.layers + 1) if densities is None else np.asarray(densities, float)
    _check_density(density, (model.layers + 1,))
    if free_surface:
        low[1] = _surface(geometry)
    probes = np.linspace(low, high, 256).T
    slowest = layered_medium(model, density, *probes)[0].max() ** -0.5
    tops = np.asarray(jax.jit(MacroModel.top_velocities)(model, probes[0]))
    x, z = _nodes(low, high, min(slowest, float(tops.min())), wavelet)
    fine_x, fine_z = _refined(x, 3), _refined(z, 8)
    fine, log_density = layered_medium(model, density, fine_x, fine_z)
    medium, rho = _anti_aliased(fine, log_density, fine_x, fine_z, x, z)
    options = aperture, line_source, free_surface, progress
    traces = _shoot(medium, rho, x, z, geometry, wavelet, times, *options)
    return geometry.survey(traces, dt)


def model_gridded_survey(
    velocity: Float[ArrayLike, "x z"],
    x: Float[ArrayLike, " x"] | Sequence[float],
    z: Float[ArrayLike, " z"] | Sequence[float],
    sources: Positions,
    receivers: Positions,
    *,
    wavelet: AbstractWavelet,
    duration: float,
    dt: float,
    line_source: bool = False,
    aperture: float | None = None,
    progress: Progress | None = None,
    density: Float[ArrayLike, "x z"] | None = None,
    free_surface: bool = False,
) -> Survey:
    """Model shot records over any gridded velocity. Other arguments are as in `model_survey`.

    Args:
        velocity: m/s. Squared slowness is linear between samples and level beyond the edges, so
            a sharp boundary lies midway between two samples: sample it finely.
        x: Increasing positions of the samples, m, evenly spaced or not. They span all stations.
        z: Increasing depths of the samples, m, likewise.
        aperture: To save time, model each shot only this far beyond its stations in x, m.
            By default every shot sees the whole grid.
        density: On the same grid, in any unit. By default it is constant.
    """
    geometry, times = Geometry.checked(sources, receivers), record_times(wavelet, duration, dt)
    speeds, axes = np.asarray(velocity, float), [np.asarray(axis, float) for axis in (x, z)]
    _check_grid(speeds, axes, geometry)
    if aperture is not None and not aperture >= 0:
        raise InputError(f"the aperture is {aperture}; give metres, 0 or more, or leave it out")
    low, high = (np.array([axis[end] for axis in axes]) for end in (0, -1))
    rho = np.ones(speeds.shape) if density is None else np.asarray(density, float)
    _check_density(rho, speeds.shape)
    if free_surface:
        low[1] = _surface(geometry)
    grid_x, grid_z = _nodes(low, high, speeds.min(), wavelet)
    medium, gridded = _anti_aliased(speeds**-2, np.log(rho), axes[0], axes[1], grid_x, grid_z)
    reach = np.inf if aperture is None else aperture
    options = reach, line_source, free_surface, progress
    traces = _shoot(medium, gridded, grid_x, grid_z, geometry, wavelet, times, *options)
    return geometry.survey(traces, dt)


def _region(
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


def _nodes(
    low: np.ndarray, high: np.ndarray, slowest: float, wavelet: AbstractWavelet
) -> list[np.ndarray]:
    """The x and z of grid nodes that cover two corners, with room for the filters around them."""
    spacing = slowest / wavelet.highest_frequency / _CELLS_PER_SHORTEST_WAVE
    counts = np.ceil((high - low) / spacing) + 2 * MEDIUM_RADIUS + 1
    if counts.prod() > _MOST_CELLS:
        raise InputError(
            f"{wavelet.peak_frequency:g} Hz at {slowest:g} m/s needs a grid of {counts[0]:.0f} by "
            f"{counts[1]:.0f} cells; check that units are SI, or lower the frequency"
        )
    return [a + spacing * (np.arange(n) - MEDIUM_RADIUS) for a, n in zip(low, counts, strict=True)]


def _refined(nodes: np.ndarray, factor: int) -> np.ndarray:
    return np.linspace(nodes[0], nodes[-1], factor * (len(nodes) - 1) + 1)


def _anti_aliased(
    squared_slowness: np.ndarray,
    log_density: np.ndarray,
    fine_x: np.ndarray,
    fine_z: np.ndarray,
    x: np.ndarray,
    z: np.ndarray,
) -> tuple[Float[np.ndarray, "x z"], Float[np.ndarray, "x z"] | None]:
    """Squared slowness on the grid, and density if it varies.

    The floor stops ringing at contrasts beyond about 3 to 1.
    """
    across, down = band_limit(fine_x, x), band_limit(fine_z, z).T
    medium = np.maximum(across @ squared_slowness @ down, 0.3 * squared_slowness.min())
    if np.ptp(log_density) < 1e-9:
        return medium, None
    return medium, np.exp(across @ (log_density - log_density.min()) @ down)


def _shoot(
    squared_slowness: Float[np.ndarray, "x z"],
    density: Float[np.ndarray, "x z"] | None,
    x: np.ndarray,
    z: np.ndarray,
    geometry: Geometry,
    wavelet: AbstractWavelet,
    times: np.ndarray,
    aperture: float,
    line_source: bool,
    free_surface: bool,
    progress: Progress | None,
) -> Float[np.ndarray, "shot channel time"]:
    """Run every shot on a window of the grid. Windows share one size, and so one compilation."""
    spacing = x[1] - x[0]
    courant = COURANT_LIMIT * (1 if density is None else _DENSITY_MARGIN)
    clock = Clock(wavelet, times, courant * spacing * np.sqrt(squared_slowness.min()))
    if times[-1] / clock.step > _MOST_STEPS:
        raise InputError(
            f"{times[-1]:g} s needs {times[-1] / clock.step:.0f} time steps; check that the "
            "duration is in seconds, or shorten it"
        )
    courant_squared = ((clock.step / spacing) ** 2 / squared_slowness.T).astype(np.float32)
    signal = clock.source(line_source=line_source).astype(np.float32)
    frequency = np.float32(wavelet.peak_frequency * clock.step)

    first, weights = point_weights((geometry.stations[..., ::-1] - [z[0], x[0]]) / spacing)
    if free_surface:  # what a source would spill over the surface comes back reversed
        rows = first[:, 0, :1] + np.arange(2 * POINT_RADIUS)
        weights[:, 0, 0] -= point_weight(rows - MEDIUM_RADIUS + geometry.sources[:, 1:] / spacing)
    left, right = first[..., 1].min(axis=1), first[..., 1].max(axis=1) + 2 * POINT_RADIUS
    width = int(min((right - left).max() + 2 * np.ceil(aperture / spacing), len(x)))
    starts = np.clip((left + right - width) // 2, 0, len(x) - width)
    first[..., 1] -= starts[:, None]

    def shot(index: int) -> np.ndarray:
        columns = slice(starts[index], starts[index] + width)
        rho = None if density is None else density[columns].T.astype(np.float32)
        source, receivers = (Points(first[index, k], weights[index, k]) for k in (0, np.s_[1:]))
        return np.asarray(
            propagate(
                courant_squared[:, columns],
                source,
                receivers,
                signal,
                frequency,
                rho,
                MEDIUM_RADIUS if free_surface else None,
            )
        )

    readings = []
    pool = ThreadPoolExecutor(os.cpu_count())
    try:
        for record in pool.map(shot, range(len(starts))):
            readings.append(record)
            if progress is not None:
                progress(len(readings), len(starts))
    finally:
        pool.shutdown(cancel_futures=True)
    return np.stack(readings) @ clock.resampler().astype(np.float32)


def _surface(geometry: Geometry) -> float:
    """The z of the free surface, under which all stations must lie."""
    if (shallowest := geometry.stations[..., 1].min()) <= 0:
        raise InputError(
            f"a station is at z = {shallowest:g} m, and there is no pressure on or above the free "
            "surface; put every station below z = 0"
        )
    return 0.0


def _check_density(density: np.ndarray, shape: tuple[int, ...]) -> None:
    if density.shape != shape or not (np.isfinite(density) & (density > 0)).all():
        raise InputError(
            f"the density has shape {density.shape}, or is not positive; give a positive number "
            f"for each velocity, in shape {shape}"
        )


def _check_grid(velocity: np.ndarray, axes: list[np.ndarray], geometry: Geometry) -> None:
    for name, axis, at in zip("xz", axes, geometry.stations.T, strict=True):
        if (
            axis.ndim != 1
            or len(axis) < 2
            or not np.isfinite(axis).all()
            or min(np.diff(axis)) <= 0
        ):
            raise InputError(f"the grid's {name} does not increase; give two or more in order")
        slack = 1e-6 * np.ptp(axis)
        if at.min() < axis[0] - slack or at.max() > axis[-1] + slack:
            raise InputError(
                f"stations reach from {name} = {at.min():g} to {at.max():g} m, but the grid from "
                f"{axis[0]:g} to {axis[-1]:g} m; extend the grid or move them"
            )
    shape = tuple(len(axis) for axis in axes)
    if velocity.shape != shape:
        raise InputError(f"the velocity has shape {velocity.shape}; give (x, z), that is {shape}")
    if not (np.isfinite(velocity) & (velocity > 0)).all():
        raise InputError("some velocities are not positive numbers; give them in m/s, above 0")
