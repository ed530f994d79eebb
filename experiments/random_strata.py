"""The layers and thin beds from which the random lines are built."""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

Grid = Float[np.ndarray, "x z"]


def wave(rng: np.random.Generator, x: np.ndarray, shortest: float, longest: float) -> np.ndarray:
    """A sine of any phase, and of a wavelength between these."""
    return np.sin(2 * np.pi * (x / rng.uniform(shortest, longest) + rng.random()))


def strata(rng: np.random.Generator, level: Grid, bases: np.ndarray, marine: bool) -> Grid:
    """Layers with gradients and thin beds under a uniform one; `level` is depth before folding."""
    velocity = np.full(level.shape, 1500.0 if marine else rng.uniform(1750, 2000))
    top = max(1650.0, velocity[0, 0])
    for base in bases:
        top, gradient = top * rng.uniform(1.1, 1.22), rng.uniform(0, 0.7)
        velocity = np.where(level > base, top + gradient * (level - base), velocity)
        top += 300 * gradient
    beds = ndimage.gaussian_filter1d(rng.normal(size=1000), 1.5)
    beds *= rng.uniform(0.015, 0.04) / beds.std()
    return velocity * (1 + (level > bases[0]) * np.interp(level, 4.0 * np.arange(1000) - 500, beds))
