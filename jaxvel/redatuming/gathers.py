"""CDP gathers along a boundary: what the losses measure."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxvel.model import MacroModel
from jaxvel.operators import AbstractOperator
from jaxvel.redatuming.aperture import Aperture
from jaxvel.redatuming.kernel import PaddedTraces, shift_and_sum
from jaxvel.survey import Reflections

_LAGS = 40
_WINDOW = 0.6  # standard deviation of the window around t = 0, in periods


class Gathers(eqx.Module):
    """A CDP gather at each depth point of one boundary (Cox 2.19).

    Attributes:
        traces: Analytic CDP traces, scaled to unit energy when their aperture was chosen.
        lags: The time of each sample, s.
        trust: The weight of each trace, from 0 to 1.
        angle: The sine of each trace's reflection angle, signed, increasing along a gather.
        precritical: From 1 where the wavelet keeps its phase to 0 near the critical angle.
        period: Dominant period, s.
    """

    traces: Complex[Array, "point shot lag"]
    lags: Float[Array, " lag"]
    trust: Float[Array, "point shot"]
    angle: Float[Array, "point shot"]
    precritical: Float[Array, "point shot"]
    period: Float[Array, ""]

    @property
    def window(self) -> Float[Array, " lag"]:
        """A smooth window around t = 0 that sums to 1."""
        window = jnp.exp(-0.5 * (self.lags / (_WINDOW * self.period)) ** 2)
        return window / window.sum()

    @property
    def envelopes(self) -> Float[Array, "point shot lag"]:
        """The envelope of each trace."""
        return jnp.sqrt(self.traces.real**2 + self.traces.imag**2 + 1e-6)

    @property
    def phase_trust(self) -> Float[Array, "point shot"]:
        """The weight of each trace in measures that depend on phase."""
        return self.trust * self.precritical

    @property
    def stack(self) -> Complex[Array, "point lag"]:
        """The weighted sum of each gather's precritical traces: a zero-offset trace."""
        return (self.phase_trust[..., None].astype(self.traces.dtype) * self.traces).sum(axis=1)


class Redatuming(eqx.Module):
    """Conditioned records laid out for the kernel, ready to be summed over any aperture."""

    traces: PaddedTraces
    stations: Float[Array, "station dim"]
    lags: Float[Array, " lag"]
    period: Float[Array, ""]
    dt: float = eqx.field(static=True)
    t0: float = eqx.field(static=True)

    def __init__(self, reflections: Reflections):
        survey = reflections.survey
        self.traces = PaddedTraces(survey.traces, _LAGS)
        self.stations, self.period = survey.stations, reflections.period
        self.lags = survey.dt * (jnp.arange(_LAGS, dtype=survey.stations.dtype) - _LAGS // 2)
        self.dt, self.t0 = survey.dt, survey.t0

    def gathers(self, operator: AbstractOperator, model: MacroModel, aperture: Aperture) -> Gathers:
        """Redatum to the aperture's boundary, differentiably in `model`."""
        return self.shifted(aperture, self.traveltimes(operator, model, aperture))

    def traveltimes(
        self, operator: AbstractOperator, model: MacroModel, aperture: Aperture
    ) -> Float[Array, "point shot 1+channel"]:
        """One-way times from the aperture's boundary to each of its stations, s."""
        points = jnp.stack([aperture.x, model.boundary(aperture.layer, aperture.x)[0]], axis=-1)
        stations = self.stations[aperture.stations.reshape(len(points), -1)]
        times = operator.traveltimes(model, points, stations, aperture.layer)
        return times.reshape(aperture.stations.shape)

    def shifted(self, aperture: Aperture, times: Float[Array, "point shot 1+channel"]) -> Gathers:
        """The gathers for given one-way times to the aperture's stations."""
        delay = times[..., :1] + times[..., 1:] + aperture.correction + self.lags[0] - self.t0
        terms = (
            field.reshape(-1, field.shape[-1]).T
            for field in (aperture.rows, delay / self.dt, aperture.weight)
        )
        traces = shift_and_sum(self.traces, *terms).reshape(*aperture.trust.shape, -1)
        return Gathers(
            traces, self.lags, aperture.trust, aperture.angle, aperture.precritical, self.period
        )

    @jax.jit
    def normalised(
        self, aperture: Aperture, table: Float[Array, "point station"]
    ) -> tuple[Aperture, Gathers]:
        """The aperture rescaled to give unit-energy traces for this time table, and those traces.

        With the scale then fixed, a loss cannot fall by losing energy.
        """
        gathers = self.shifted(aperture, aperture.select(table))
        energy = (jnp.abs(gathers.traces) ** 2 * gathers.window).sum(axis=-1, keepdims=True)
        scale = jnp.where(energy > 1e-12, jax.lax.rsqrt(energy + 1e-12), 0)
        return (
            eqx.tree_at(lambda a: a.weight, aperture, aperture.weight * scale),
            eqx.tree_at(
                lambda g: g.traces, gathers, gathers.traces * scale.astype(gathers.traces.dtype)
            ),
        )
