"""Shot records by acoustic finite differences, in 2-D or 3-D.

Each shot solves p_tt / v² − ρ ∇·(∇p / ρ) = s(t) δ(x − source), in single precision, with absorbing
edges or a free surface on top. The grid and the time step follow from the wavelet and velocities.
"""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxvel.errors import InputError
from jaxvel.model import MacroModel
from jaxvel.survey import Survey
from jaxvel.synthetic.acquisition import Geometry, Positions, record_times
from jaxvel.synthetic.gridding import (
    MEDIUM_RADIUS,
    POINT_RADIUS,
    band_limit,
    layered_medium,
    point_weight,
    point_weights,
)
from jaxvel.synthetic.propagator import COURANT_LIMIT, Points, propagate
from jaxvel.synthetic.shots import (
    Progress,
    check_density,
    checked_clock,
    grid_nodes,
    modelled_region,
    refined,
    run_shots,
    windows,
)
from jaxvel.synthetic.wavelet import AbstractWavelet

_DENSITY_MARGIN = 0.9  # a contrast in density raises the grid's highest frequency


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
    low, high, aperture = modelled_region(model, geometry, wavelet)
    density = np.ones(model.layers + 1) if densities is None else np.asarray(densities, float)
    check_density(density, (model.layers + 1,))
    if free_surface:
        low[1] = _surface(geometry)
    probes = np.linspace(low, high, 256).T
    slowest = layered_medium(model, density, *probes)[0].max() ** -0.5
    tops = np.asarray(jax.jit(MacroModel.top_velocities)(model, probes[0]))
    x, z = grid_nodes(low, high, min(slowest, float(tops.min())), wavelet)
    fine_x, fine_z = refined(x, 3), refined(z, 8)
    fine, log_density = layered_medium(model, density, fine_x, fine_z)
    medium, rho = _anti_aliased(fine, log_density, [fine_x, fine_z], [x, z])
    options = aperture, line_source, free_surface, progress
    traces = _shoot(medium, rho, [x, z], geometry, wavelet, times, *options)
    return geometry.survey(traces, dt)


def model_gridded_survey(
    velocity: Float[ArrayLike, "x *y z"],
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
    density: Float[ArrayLike, "x *y z"] | None = None,
    free_surface: bool = False,
    y: Float[ArrayLike, " y"] | Sequence[float] | None = None,
) -> Survey:
    """Model shot records over any gridded velocity. Other arguments are as in `model_survey`.

    Args:
        velocity: m/s. Squared slowness is linear between samples and level beyond the edges, so
            a sharp boundary lies midway between two samples: sample it finely.
        x: Increasing positions of the samples, m, evenly spaced or not. They span all stations.
        z: Increasing depths of the samples, m, likewise.
        aperture: To save time, model each shot only this far beyond its stations in x and y, m.
            By default every shot sees the whole grid.
        density: On the same grid, in any unit. By default it is constant.
        y: Likewise, for a 3-D grid. Stations are then (x, y, z), and each source is a point: a
            distance r away the direct wave is wavelet(t − r/v) / 4πr.
    """
    geometry = Geometry.checked(sources, receivers, areal=True)
    times, speeds = record_times(wavelet, duration, dt), np.asarray(velocity, float)
    axes = [np.asarray(axis, float) for axis in (x, y, z) if axis is not None]
    _check_grid(speeds, axes, geometry)
    if line_source and y is not None:
        raise InputError("on a 3-D grid every source is a point; leave out line_source")
    if aperture is not None and not aperture >= 0:
        raise InputError(f"the aperture is {aperture}; give metres, 0 or more, or leave it out")
    low, high = (np.array([axis[end] for axis in axes]) for end in (0, -1))
    rho = np.ones(speeds.shape) if density is None else np.asarray(density, float)
    check_density(rho, speeds.shape)
    if free_surface:
        low[-1] = _surface(geometry)
    nodes = grid_nodes(low, high, speeds.min(), wavelet)
    medium, gridded = _anti_aliased(speeds**-2, np.log(rho), axes, nodes)
    reach = np.inf if aperture is None else aperture
    options = reach, line_source, free_surface, progress
    traces = _shoot(medium, gridded, nodes, geometry, wavelet, times, *options)
    return geometry.survey(traces, dt)


def _anti_aliased(
    squared_slowness: np.ndarray,
    log_density: np.ndarray,
    samples: list[np.ndarray],
    nodes: list[np.ndarray],
) -> tuple[Float[np.ndarray, "x *y z"], Float[np.ndarray, "x *y z"] | None]:
    """Squared slowness on the grid, and density if it varies.

    The floor stops ringing at contrasts beyond about 3 to 1.
    """
    filters = list(map(band_limit, samples, nodes))

    def filtered(values: np.ndarray) -> np.ndarray:
        for matrix in filters:  # each takes the first axis, and puts its own last
            values = np.tensordot(values, matrix, (0, 1))
        return values

    medium = np.maximum(filtered(squared_slowness), 0.3 * squared_slowness.min())
    if np.ptp(log_density) < 1e-9:
        return medium, None
    return medium, np.exp(filtered(log_density - log_density.min()))


def _shoot(
    squared_slowness: Float[np.ndarray, "x *y z"],
    density: Float[np.ndarray, "x *y z"] | None,
    nodes: list[np.ndarray],
    geometry: Geometry,
    wavelet: AbstractWavelet,
    times: np.ndarray,
    aperture: float,
    line_source: bool,
    free_surface: bool,
    progress: Progress | None,
) -> Float[np.ndarray, "shot channel time"]:
    """Run every shot on a window of the grid. Windows share one size, and so one compilation."""
    spacing, dims = nodes[0][1] - nodes[0][0], len(nodes)
    courant = COURANT_LIMIT * np.sqrt(2 / dims) * (1 if density is None else _DENSITY_MARGIN)
    clock = checked_clock(wavelet, times, courant * spacing * np.sqrt(squared_slowness.min()))
    courant_squared = ((clock.step / spacing) ** 2 / squared_slowness.T).astype(np.float32)
    signal = clock.source(line_source=line_source or dims == 3).astype(np.float32)
    frequency = np.float32(wavelet.peak_frequency * clock.step)

    cells = (geometry.stations - [axis[0] for axis in nodes]) / spacing
    first, weights = point_weights(cells[..., ::-1])
    if free_surface:  # what a source would spill over the surface comes back reversed
        rows = first[:, 0, :1] + np.arange(2 * POINT_RADIUS)
        weights[:, 0, 0] -= point_weight(rows - MEDIUM_RADIUS + geometry.sources[:, -1:] / spacing)
    cuts = [windows(first[..., k], aperture / spacing, len(nodes[-1 - k])) for k in range(1, dims)]
    first[..., 1:] -= np.stack([starts for starts, _ in cuts], axis=-1)[:, None]

    def shot(index: int) -> jax.Array:
        window = slice(None), *(slice(starts[index], starts[index] + n) for starts, n in cuts)
        rho = None if density is None else density.T[window].astype(np.float32)
        source, receivers = (Points(first[index, k], weights[index, k]) for k in (0, np.s_[1:]))
        surface = MEDIUM_RADIUS if free_surface else None
        return propagate(
            courant_squared[window], source, receivers, signal, frequency, rho, surface
        )

    # The kernel's unit of length is one cell, and in 3-D the field falls as 1 / length.
    return run_shots(shot, len(first), clock, progress) / np.float32(spacing ** (dims - 2))


def _surface(geometry: Geometry) -> float:
    """The z of the free surface, under which all stations must lie."""
    if (shallowest := geometry.stations[..., -1].min()) <= 0:
        raise InputError(
            f"a station is at z = {shallowest:g} m, and there is no pressure on or above the free "
            "surface; put every station below z = 0"
        )
    return 0.0


def _check_grid(velocity: np.ndarray, axes: list[np.ndarray], geometry: Geometry) -> None:
    names = "xyz" if len(axes) == 3 else "xz"
    if geometry.sources.shape[-1] != len(axes):
        raise InputError(
            f"the grid has the axes ({', '.join(names)}), and the stations have "
            f"{geometry.sources.shape[-1]} coordinates; give y for both, or for neither"
        )
    for name, axis, at in zip(names, axes, geometry.stations.T, strict=True):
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
        raise InputError(
            f"the velocity has shape {velocity.shape}; give ({', '.join(names)}), that is {shape}"
        )
    if not (np.isfinite(velocity) & (velocity > 0)).all():
        raise InputError("some velocities are not positive numbers; give them in m/s, above 0")
