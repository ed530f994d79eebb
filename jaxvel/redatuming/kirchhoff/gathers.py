"""CDP gathers along a boundary: what the losses measure."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int, PyTree

from jaxvel.model import MacroModel
from jaxvel.model.horizontal import position
from jaxvel.operators import AbstractOperator
from jaxvel.redatuming.kirchhoff.aperture import Aperture
from jaxvel.redatuming.kirchhoff.kernel import shift_and_sum
from jaxvel.redatuming.streaming import LONG_LAGS, Chunk

LAGS = 40
_WINDOW = 0.6  # standard deviation of the window around t = 0, in periods
_FREQUENCIES = np.arange(1, LONG_LAGS // 3 + 1) / LONG_LAGS  # cycles per sample; the band is within
_TAPER = 12  # samples at each end of a long trace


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


class CdpTraces(eqx.Module):
    """The CDP traces of one boundary, summed over receivers in one model and ready for others.

    The receivers of a CDP trace lie close together, so a change of model delays them all alike.
    The gathers of a nearby model then follow by a phase shift, with no further use of the records.

    Attributes:
        layer: The boundary's number, from 0.
        spectra: The traces' spectra, scaled to give unit energy around t = 0.
        stations: Each trace's source and central receiver, alternating, m.
        guide: The operator's `guide` between the depth points and those stations.
        time: Each trace's two-way time in the model for which the sums were made, s.
        gathers: The gathers in that model.
    """

    layer: Int[Array | np.ndarray, ""]
    spectra: Complex[Array, "point shot frequency"]
    stations: Float[Array, "point 2*shot dim"]
    guide: PyTree
    time: Float[Array, "point shot"]
    gathers: Gathers

    def gathers_in(self, operator: AbstractOperator, model: MacroModel) -> Gathers:
        """The gathers of a model whose times differ by under two periods; differentiable in it."""
        return self.advanced(self.times(operator, model) - self.time)

    @eqx.filter_jit
    def times(
        self,
        operator: AbstractOperator,
        model: MacroModel,
        points: Float[Array, "point dim"] | None = None,
    ) -> Float[Array, "point shot"]:
        """Each trace's two-way time through `points`, by default the boundary's at the knots, s."""
        if points is None:
            points = position(model.knots.x, model.boundary(self.layer, model.knots.x)[0])
        times = operator.guided_times(
            self.guide, model, points, self.stations, jnp.asarray(self.layer)
        )
        return times[:, 0::2] + times[:, 1::2]

    def advanced(self, time: Float[Array, "point shot"]) -> Gathers:
        """The gathers when each two-way time has grown by `time`, s."""
        lags = self.gathers.lags
        turn = (time / (lags[1] - lags[0]))[..., None] * (2 * np.pi * _FREQUENCIES).astype(
            time.dtype
        )
        traces = in_time(self.spectra * jax.lax.complex(jnp.cos(turn), jnp.sin(turn)))
        return eqx.tree_at(lambda g: g.traces, self.gathers, traces)


def sum_receivers(chunk: Chunk, aperture: Aperture) -> Complex[Array, "point shot frequency"]:
    """The spectrum of each CDP trace (Cox 2.18a)."""
    survey = chunk.reflections.survey
    delay = (aperture.time - survey.t0) / survey.dt - LONG_LAGS // 2
    terms = (v.reshape(-1, v.shape[-1]).T for v in (aperture.rows, delay, aperture.weight))
    traces = shift_and_sum(chunk.padded, *terms).reshape(*aperture.fold.shape, -1)
    lags = np.arange(LONG_LAGS) - LONG_LAGS // 2
    taper = np.sin(np.pi / 2 * np.minimum((LONG_LAGS // 2 - np.abs(lags)) / _TAPER, 1)) ** 2
    transform = taper[:, None] * np.exp(-2j * np.pi * np.outer(lags, _FREQUENCIES)) / LONG_LAGS
    return jnp.matmul(traces, transform.astype(traces.dtype), precision="highest")


def in_time(spectra: Complex[Array, "*trace frequency"]) -> Complex[Array, "*trace lag"]:
    """The samples around t = 0 of the traces that `sum_receivers` gives."""
    transform = np.exp(2j * np.pi * np.outer(_FREQUENCIES, np.arange(LAGS) - LAGS // 2))
    return jnp.matmul(spectra, transform.astype(spectra.dtype), precision="highest")


def at_lags(
    spectra: Complex[np.ndarray, "trace frequency"],
    lags: Float[np.ndarray, " lag"],
    advance: Float[np.ndarray, "*shape trace"],
) -> Complex[np.ndarray, "*shape trace lag"]:
    """Those traces at `lags + advance`, in samples, on the host; zero beyond their ends."""
    turned = spectra * np.exp(2j * np.pi * advance[..., None] * _FREQUENCIES)
    values = turned @ np.exp(2j * np.pi * np.outer(_FREQUENCIES, lags))
    return values * (np.abs(advance[..., None] + lags) < LONG_LAGS / 2)
