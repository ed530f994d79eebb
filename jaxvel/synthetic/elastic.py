"""Two-component shot records by 2-D elastic finite differences.

Each shot solves ρ u_tt = ∇·σ(u) + s(t) δ(x − source) e, for a force along the unit vector e. The
records u are its displacement, or equally the particle velocity for a force whose rate is s.
"""

from collections.abc import Callable, Sequence
from typing import Literal

import jax
import numpy as np

from jaxvel.errors import InputError
from jaxvel.model import MacroModel
from jaxvel.survey import Survey
from jaxvel.synthetic.acquisition import Geometry, Positions, record_times
from jaxvel.synthetic.elastic_propagator import COURANT_LIMIT, Solid, propagate
from jaxvel.synthetic.gridding import MEDIUM_RADIUS, band_limit, layer_shares, point_weights
from jaxvel.synthetic.propagator import Points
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

_FINER = 1.5  # than the acoustic grid, for the lower order and the surface waves
_FORCES = {"inline": (1, 0), "vertical": (0, 1)}


def model_elastic_survey(
    model: MacroModel,
    shear: MacroModel,
    sources: Positions,
    receivers: Positions,
    *,
    densities: Sequence[float],
    wavelet: AbstractWavelet,
    duration: float,
    dt: float,
    force: Literal["vertical", "inline"] = "vertical",
    free_surface: bool = True,
    line_source: bool = False,
    progress: Progress | None = None,
) -> tuple[Survey, Survey]:
    """The vertical and the in-line records, positive downward and towards greater x.

    Other arguments are as in `model_survey`, but stations may lie on the free surface.

    Args:
        model: The layers, with their P velocities.
        shear: The same layers with their S velocities, such as `model.shear(0.25)`.
        densities: Of each layer and the half-space, kg/m³.
        force: The direction in which the source pushes.
    """
    geometry, times = Geometry.checked(sources, receivers), record_times(wavelet, duration, dt)
    density = np.asarray(densities, float)
    check_density(density, (model.layers + 1,))
    if force not in _FORCES or shear.layers != model.layers:
        raise InputError(
            f"the force is {force!r}, and the models have {model.layers} and {shear.layers} "
            "layers; choose vertical or inline, and give both the same layers"
        )
    if free_surface and geometry.stations[..., 1].min() < 0:
        raise InputError("a station lies above the free surface; put every one at z = 0 or below")
    low, high, aperture = modelled_region(model, geometry, wavelet)
    low[1] = 0 if free_surface else low[1]
    share, speeds = layer_shares(shear, *np.linspace(low, high, 256).T)
    x, z = grid_nodes(low, high, speeds[share > 0].min() / _FINER, wavelet)
    z, spacing = z[MEDIUM_RADIUS:] if free_surface else z, x[1] - x[0]
    solid = _solid(model, shear, density, x, z)
    fastest = np.sqrt(
        (solid.c11 * np.maximum(solid.inline_buoyancy, solid.vertical_buoyancy)).max()
    )
    clock = checked_clock(wavelet, times, COURANT_LIMIT * spacing / fastest)
    # In units of the top layer's stiffness, which keeps the numbers within single precision.
    unit = solid.c33[0, 0]
    scales = 4 * [1 / unit] + 2 * [unit * (clock.step / spacing) ** 2]
    solid = Solid(*((v * k).astype(np.float32) for v, k in zip(solid, scales, strict=True)))
    signal = clock.source(line_source=line_source).astype(np.float32)
    frequency = np.float32(wavelet.peak_frequency * clock.step)

    cells = (geometry.stations[..., ::-1] - [z[0], x[0]]) / spacing
    first, weights = point_weights(cells - np.array([[0, 0.5], [0.5, 0]])[:, None, None])
    starts, width = windows(first[0, ..., 1], aperture / spacing + 1, len(x))
    first[..., 1] -= starts[:, None]

    def shot(index: int) -> jax.Array:
        own = Solid(*(v[:, starts[index] : starts[index] + width] for v in solid))
        ends = (
            tuple(Points(first[k, index, rows], weights[k, index, rows]) for k in (0, 1))
            for rows in (np.s_[:1], np.s_[1:])
        )
        direction = np.array(_FORCES[force], np.float32)
        return propagate(own, *ends, direction, signal, frequency, free_surface)

    traces = run_shots(shot, len(starts), clock, progress) / np.float32(unit)
    return geometry.survey(traces[:, 1], dt), geometry.survey(traces[:, 0], dt)


def _solid(
    model: MacroModel, shear: MacroModel, density: np.ndarray, x: np.ndarray, z: np.ndarray
) -> Solid:
    """The medium in SI units, as Backus's averages under the anti-alias filter in depth."""
    half, rho, fine = (x[1] - x[0]) / 2, density[:, None, None], refined(z, 8)

    def at(along: float, down: float) -> tuple[Callable, np.ndarray, np.ndarray]:
        share, alpha = layer_shares(model, x + along, fine)
        beta, smoothing = layer_shares(shear, x + along, fine)[1], band_limit(fine, z + down)
        if not (beta < 0.866 * alpha)[share > 0].all():
            raise InputError("an S velocity is over 0.866 of its P velocity; no solid has that")

        def mean(values: np.ndarray) -> np.ndarray:
            own = (share * values).sum(axis=0)
            return np.maximum(smoothing @ own.T, own.min() - 0.7 * abs(own.min()))

        return mean, rho * alpha**2, rho * beta**2

    mean, modulus, mu = at(0, 0)
    ratio, c33 = 1 - 2 * mu / modulus, 1 / mean(1 / modulus)
    c13 = c33 * mean(ratio)
    c11 = mean(modulus * (1 - ratio**2)) + c13**2 / c33
    mean, _, mu = at(half, half)
    buoyancy = (1 / at(*place)[0](rho) for place in ((half, 0), (0, half)))
    return Solid(c11, c13, c33, 1 / mean(1 / mu), *buoyancy)
