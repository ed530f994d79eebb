"""The mixed-domain marine operator, as a choice of `jaxvel redatum` and `jaxvel migrate`.

It knows one velocity. For each depth that is the model's rms velocity, over a thickness that keeps
the vertical time, which is right at small angles under level layers.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float
from scipy.interpolate import RegularGridInterpolator

from jaxvel.app.console import warn
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import position
from jaxvel.redatuming import Redatumed
from jaxvel.redatuming.frequency.cables import find_cables
from jaxvel.redatuming.frequency.marine import continue_cables
from jaxvel.survey import Survey

MAX_ANGLE = 80.0
_SAMPLES, _PROBES = 1024, 64
_UNEVEN = 0.25  # periods, by which two-way vertical times may differ over the area


@dataclasses.dataclass(frozen=True)
class Marine:
    """Muted records of parallel cables, and how they are to be extrapolated.

    Attributes:
        period: Dominant period, s.
        band: Lowest and highest frequency, Hz.
        max_angle: Degrees from the vertical.
        memory: Bytes that the records may take.
    """

    survey: Survey
    model: MacroModel
    period: float
    band: tuple[float, float]
    max_angle: float
    memory: float | None

    def redatum(
        self, x: Complex[np.ndarray, "y x"], depth: float, duration: float | None
    ) -> Redatumed:
        """Zero-offset traces at the points `x` of a level datum."""
        (velocity, thickness), survey = self._levels(x, np.array([depth]))[0], self.survey
        left = survey.t0 + survey.dt * survey.traces.shape[-1] - 2 * thickness / velocity
        traces = self._at(x, [(velocity, thickness)], duration or max(left, 0))
        points = jnp.asarray(position(x.ravel(), depth))
        return Redatumed(jnp.asarray(traces.reshape(x.size, -1)), points, survey.dt, survey.frame)

    def migrate(
        self, x: Complex[np.ndarray, "x y"], z: Float[np.ndarray, " z"]
    ) -> Float[np.ndarray, "x y z"]:
        """The traces at t = 0 on every depth; 0 above the deepest station."""
        below = z > np.asarray(self.survey.stations)[:, -1].max()
        image = np.zeros((*x.shape, len(z)), np.float32)
        if below.any():
            image[..., below] = self._at(x, self._levels(x, z[below]), 0.0)[..., 0]
        return image

    def _levels(self, x: np.ndarray, z: np.ndarray) -> list[tuple[float, float]]:
        """The uniform velocity and the depth that stand for each of `z`."""
        top = float(np.asarray(self.survey.stations)[:, -1].max())
        edges = np.linspace(top, z.max(), _SAMPLES + 1)
        probes = x.ravel()[np.linspace(0, x.size - 1, _PROBES).astype(int)]
        sampled = jax.jit(MacroModel.sample)(self.model, probes, (edges[1:] + edges[:-1]) / 2)
        velocity = np.asarray(sampled, float)
        times, moments = (np.cumsum(v * np.diff(edges), axis=1) for v in (1 / velocity, velocity))
        if (uneven := 2 * np.ptp(times[:, -1]) / self.period) > _UNEVEN:
            warn(
                f"the marine operator takes the layers to be level, and here their vertical time "
                f"varies by {uneven:.1f} periods; use rays for true positions"
            )
        time, moment = (np.interp(z, edges, np.r_[0, v.mean(axis=0)]) for v in (times, moments))
        rms = np.sqrt(moment / time)
        return list(zip(rms.tolist(), (top + rms * time).tolist(), strict=True))

    def _at(self, x: np.ndarray, levels: list, duration: float) -> Float[np.ndarray, "_ _ level t"]:
        """On the cables' own grid first, and from that at `x`."""
        _, heading, spacing = find_cables(self.survey)
        turned = x / heading
        lines = np.unique(turned.imag.round(3))
        if len(lines) > max(x.shape):  # the cables run askew
            lines = np.arange(lines[0], lines[-1] + spacing, spacing)
        options = self.band, duration, self.max_angle, self.memory
        traces, own = continue_cables(self.survey, levels, lines, *options)
        axes, values = (lines, (own[0] / heading).real), np.moveaxis(np.asarray(traces), 0, 2)
        wanted = turned.imag.clip(lines[0], lines[-1]), turned.real
        return RegularGridInterpolator(axes, values, bounds_error=False, fill_value=0)(wanted)
