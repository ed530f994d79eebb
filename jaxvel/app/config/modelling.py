"""The records that a [synthetic] table describes."""

from typing import Any

import jax
import numpy as np
from scipy import ndimage

from jaxvel import synthetic
from jaxvel.app.config.schema import SyntheticConfig
from jaxvel.app.console import step
from jaxvel.app.runs.grid_scoring import TrueGrid
from jaxvel.app.runs.scoring import Truth
from jaxvel.model import MacroModel
from jaxvel.survey import Survey
from jaxvel.survey.memory import require_memory
from jaxvel.synthetic.wavelet import AbstractWavelet


def modelled_records(config: SyntheticConfig) -> tuple[Survey, Truth | TrueGrid]:
    """The records, and the true model where they have their full fold."""
    size = 32 * config.shots * config.channels * min(config.duration / config.dt, 1e18)
    require_memory(int(size), what="the modelled records", cure="use fewer shots or samples")
    model = MacroModel.from_layers(
        config.x, config.depths, config.velocities, gradients=config.gradients
    )
    x = config.first_shot + config.shot_spacing * np.arange(config.shots)
    sources = np.stack([x, np.full_like(x, config.tow_depth or 0)], axis=-1)
    spread: dict[str, Any] = {"channels": config.channels, "spacing": config.receiver_spacing}
    if config.near_offset is None:
        receivers = synthetic.split_spread(sources, **spread)
    else:
        receivers = synthetic.end_on_spread(sources, near_offset=config.near_offset, **spread)
    wavelet: AbstractWavelet = synthetic.Ricker(config.peak_frequency, phase=config.phase)
    if config.bubble is not None:
        wavelet = synthetic.MinimumPhase(config.peak_frequency, bubble=config.bubble)
    options: dict[str, Any] = {"wavelet": wavelet, "duration": config.duration, "dt": config.dt}
    options["free_surface"] = config.tow_depth is not None
    grid = (
        _geology(config, model, np.append(x, receivers[..., 0]))
        if config.beds or config.lens
        else None
    )
    with step("Modelling the shots") as advance:
        if grid is None:
            survey = synthetic.model_survey(model, sources, receivers, progress=advance, **options)
        else:
            options |= {"progress": advance, "aperture": -grid.elevation[-1] / 4}
            axes = grid.x, -grid.elevation
            survey = synthetic.model_gridded_survey(
                grid.velocity, *axes, sources, receivers, **options
            )
    if config.noise:
        direct = float(np.min(config.velocities[0]))
        survey = synthetic.add_noise(
            survey, config.noise, wavelet=wavelet, direct_velocity=direct, seed=config.seed
        )
    midpoints = (receivers[..., 0] + x[:, None]) / 2
    left, right = midpoints[0].max(), midpoints[-1].min()
    if left >= right:  # a line shorter than its spread
        left, right = np.percentile(midpoints, [33, 67])
    if grid is None:
        return survey, Truth.from_model(model, np.linspace(left, right, 101))
    lit, above = (grid.x >= left) & (grid.x <= right), -grid.elevation <= np.min(model.depth[-1])
    return survey, TrueGrid(grid.x[lit], grid.elevation[above], grid.velocity[np.ix_(lit, above)])


def _geology(config: SyntheticConfig, model: MacroModel, stations: np.ndarray) -> TrueGrid:
    """The model on a fine grid, with the lens, and with beds that follow its boundaries."""
    wavelength = float(np.exp(np.min(model.log_velocity))) / config.peak_frequency
    dz, bottom = wavelength / 24, float(np.max(model.depth)) + wavelength
    size = 64 * (np.ptp(stations) + bottom) * bottom / dz**2
    require_memory(size, what="the beds' grid", cure="lower the peak frequency")
    x = np.arange(stations.min() - bottom / 4, stations.max() + bottom / 4, 3 * dz)
    z = np.arange(0, bottom, dz)
    velocity = np.asarray(jax.jit(MacroModel.sample)(model, x, z), float)
    bases = np.vstack([np.asarray(model.depths(x)), bottom + 0 * x])
    level = np.array([np.interp(z, own, bases.mean(axis=1)) for own in bases.T])
    beds = ndimage.gaussian_filter1d(np.random.default_rng(config.seed).normal(size=len(z)), 1.5)
    change = (config.beds or 0) * np.interp(level, z, beds / beds.std())
    if config.lens is not None:
        along, down, width, height, strength = config.lens
        change += strength * np.exp(
            -(((x[:, None] - along) / width) ** 2) - ((z - down) / height) ** 2
        )
    return TrueGrid(x, -z, velocity * np.exp(change * (z > bases[0, :, None])))
