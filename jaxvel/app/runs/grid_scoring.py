"""A model's errors against a true velocity grid, however the model is parametrised."""

import zipfile
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jaxvel.errors import InputError
from jaxvel.io.text import shown
from jaxvel.model import MacroModel
from jaxvel.survey import Frame

_BOX, _SHALLOWEST = 400.0, 300.0  # m, or for a small grid
_SMALL_BOX, _SMALL_SHALLOWEST = 0.4, 0.3  # these shares of its depth
_sample = jax.jit(MacroModel.sample)


@dataclass(frozen=True)
class TrueGrid:
    """True velocities along a line.

    Attributes:
        x: Even positions, as in layers.csv, m.
        elevation: Even and falling, m.
        velocity: m/s; 0 above the ground.
    """

    x: Float[np.ndarray, " x"]
    elevation: Float[np.ndarray, " z"]
    velocity: Float[np.ndarray, "x z"]

    @classmethod
    def read(cls, path: Path) -> "TrueGrid":
        """Read an .npz with those three arrays."""
        try:
            with np.load(path, allow_pickle=False) as file:
                grid = cls(*(file[key].astype(float) for key in ("x", "elevation", "velocity")))
            fits = grid.velocity.shape == (len(grid.x), len(grid.elevation))
            if fits and grid.x[1] > grid.x[0] and grid.elevation[1] < grid.elevation[0]:
                return grid
        except (OSError, ValueError, LookupError, TypeError, zipfile.BadZipFile):
            pass
        raise InputError(
            f"{shown(path)} is no true grid; give an .npz with rising x, falling elevation and "
            "velocity[x, elevation]"
        )

    def errors(self, model: MacroModel, frame: Frame) -> Float[np.ndarray, "2 x z"]:
        """The relative errors of velocity and depth at each point; NaN near the surface.

        Velocity is compared as the slowness in boxes of 400 m. Depth is that to which the model
        converts a point's true vertical time. Both count from 300 m below the ground.
        """
        places = self.x - frame.line_origin, frame.datum - self.elevation
        return self.errors_of(np.asarray(_sample(model, *places)))

    def errors_of(self, found: Float[np.ndarray, "x z"]) -> Float[np.ndarray, "2 x z"]:
        """The `errors` of velocities that were `found` on this grid."""
        ground, dz = self.velocity > 0, self.elevation[0] - self.elevation[1]
        ours, true = ground / found.astype(float), ground / np.where(ground, self.velocity, 1)
        depth = dz * ground.cumsum(axis=1)
        size = min(_BOX, _SMALL_BOX * depth.max())
        box = max(round(size / (self.x[1] - self.x[0])), 1), round(size / dz)
        means = [ndimage.uniform_filter(v, box, mode="constant") + 1e-30 for v in (true, ours)]
        times, own = true.cumsum(axis=1), ours.cumsum(axis=1)
        converted = np.array(list(map(np.interp, times, own, depth)))
        converted += dz * np.maximum(times - own[:, -1:], 0) / ours[:, -1:]
        both = np.stack([means[0] / means[1], converted / np.maximum(depth, dz)]) - 1
        return np.where(depth >= min(_SHALLOWEST, _SMALL_SHALLOWEST * depth.max()), both, np.nan)

    def score(self, model: MacroModel, frame: Frame) -> tuple[float, float]:
        """The rms of those errors, in percent."""
        velocity, depth = 100 * np.sqrt(np.nanmean(self.errors(model, frame) ** 2, axis=(1, 2)))
        return float(velocity), float(depth)
