"""CDP gathers along a boundary: what the losses measure."""

from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int, PyTree

from jaxvel.devices import matmul
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import horizontal, position
from jaxvel.operators import AbstractOperator, AbstractWaveOperator, RayOperator
from jaxvel.operators.waves.base import field_over_rays
from jaxvel.redatuming.kirchhoff.aperture import Aperture
from jaxvel.redatuming.kirchhoff.kernel import PaddedTraces, shift_and_sum
from jaxvel.redatuming.streaming import LONG_LAGS
from jaxvel.survey import Survey
from jaxvel.survey.signals import analytic, power, ramp

LAGS = 40
_WINDOW = 0.6  # standard deviation of the window around t = 0, in periods
_FREQUENCIES = np.arange(1, LONG_LAGS // 3 + 1) / LONG_LAGS  # cycles per sample; the band is within
_TAPER = 12  # samples at each end of a long trace
_RANGE = (LONG_LAGS - LAGS - _TAPER) // 2  # samples by which a phase shift may move a trace
_FIELD_BAND = 0.4, 1.9  # dominant frequencies at which a wave operator's field is computed


class CdpGathers(eqx.Module):
    """One CDP gather for each depth point.

    Attributes:
        traces: One trace for each shot. They are analytic if the records were.
        points: The depth points, m.
        sources: The shots' positions, m.
        lags: The time of each sample, s.
    """

    traces: Inexact[Array, "point shot lag"]
    points: Float[Array, "point dim"]
    sources: Float[Array, "shot dim"]
    lags: Float[Array, " lag"]


class Gathers(eqx.Module):
    """A CDP gather at each depth point of one boundary (Cox 2.19).

    Attributes:
        traces: Analytic CDP traces, each of unit energy around t = 0.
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
        return jnp.sqrt(power(self.traces) + 1e-6)

    @property
    def phase_trust(self) -> Float[Array, "point shot"]:
        """The weight of each trace in measures that depend on phase."""
        return self.trust * self.precritical

    @property
    def stack(self) -> Complex[Array, "point lag"]:
        """The weighted sum of each gather's precritical traces: a zero-offset trace."""
        return weighted_sum(self.traces, self.phase_trust)


def weighted_sum(
    traces: Inexact[Array, "*gather trace lag"], weight: Float[Array, "*gather trace"]
) -> Inexact[Array, "*gather lag"]:
    """The stack of each gather."""
    return (weight[..., None].astype(traces.dtype) * traces).sum(axis=-2)


def stack_power(
    traces: Inexact[Array, "*gather trace lag"], weight: Float[Array, "*gather trace"]
) -> Float[Array, "*gather lag"]:
    """|Σ weight · trace|² / Σ weight: the one measure of focusing."""
    return power(weighted_sum(traces, weight)) / (weight.sum(axis=-1, keepdims=True) + 1e-9)


def unit_scale(gathers: Gathers) -> Float[Array, "point shot 1"]:
    """The factor that gives each trace unit energy, so that no loss can fall by losing energy."""
    energy = (power(gathers.traces) * gathers.window).sum(axis=-1, keepdims=True)
    return jax.lax.rsqrt(energy + 1e-6 * energy.mean() + 1e-12)


def with_traces(gathers: Gathers, traces: Complex[Array, "point shot lag"]) -> Gathers:
    """The gathers with other traces, each scaled to unit energy."""
    return replace(gathers, traces=traces * unit_scale(replace(gathers, traces=traces)))


def as_gathers(gathers: Gathers | CdpGathers) -> Gathers:
    """What a loss measures. Plain CDP gathers get straight-ray angles and their own period."""
    if isinstance(gathers, Gathers):
        return gathers
    traces, lags = analytic(gathers.traces), gathers.lags
    turn = jnp.angle((traces[..., 1:] * traces[..., :-1].conj()).sum())
    period = 2 * jnp.pi * (lags[1] - lags[0]) / jnp.maximum(turn, 1e-3)
    ray = gathers.points[:, None] - gathers.sources
    angle = -horizontal(ray) / jnp.linalg.norm(ray, axis=-1)
    angle = jnp.abs(angle + 1e-12) if jnp.iscomplexobj(angle) else angle
    energy = power(traces).sum(axis=-1)
    trust = energy / (energy + energy.mean() + 1e-30)
    traces /= jnp.sqrt(energy.mean() + 1e-30)
    return with_traces(Gathers(traces, lags, trust, angle, jnp.ones_like(trust), period), traces)


class CdpTraces(eqx.Module):
    """The CDP traces of one boundary, summed over receivers in one model and ready for others.

    The receivers of a CDP trace lie close together, so a change of model delays them all alike.
    The gathers of a nearby model then follow by a phase shift, with no further use of the records.

    Attributes:
        layer: The boundary's number, from 0.
        aperture: The recorded traces and the stations of each sum, as the survey numbers them.
        spectra: The traces' spectra, scaled to give unit energy around t = 0.
        stations: Each trace's source and central receiver, alternating, m.
        guide: The operator's `guide` between the depth points and those stations.
        time: Each trace's two-way time in the model for which the sums were made, s.
        gathers: The gathers in that model.
    """

    layer: Int[Array | np.ndarray, ""]
    aperture: Aperture
    spectra: Complex[Array, "point shot frequency"]
    stations: Float[Array, "point 2*shot dim"]
    guide: PyTree
    time: Float[Array, "point shot"]
    gathers: Gathers

    def times(
        self,
        operator: AbstractOperator,
        model: MacroModel,
        points: Float[Array, "point dim"] | None = None,
    ) -> Float[Array, "point shot"]:
        """Each trace's two-way time through `points`, by default the boundary's at the knots, s."""
        return _times(kinematic(operator), model, points, self.guide, self.stations, self.layer)

    def loss_in(
        self, operator: AbstractOperator, model: MacroModel, loss: Callable[[Gathers], Array]
    ) -> Float[Array, ""]:
        """The loss of the gathers in a nearby model; see `shifted_loss`."""
        return shifted_loss(
            self.spectra, self.gathers, self.times(operator, model) - self.time, loss
        )

    def advanced(self, time: Float[Array, "point shot"]) -> Gathers:
        """The gathers, not scaled again, when each two-way time has grown by `time`, s."""
        samples = time / (self.gathers.lags[1] - self.gathers.lags[0])
        return replace(self.gathers, traces=in_time(self.spectra, samples))


@eqx.filter_jit
def _times(
    operator: AbstractOperator,
    model: MacroModel,
    points: Array | None,
    guide: PyTree,
    stations: Array,
    layer: Array | np.ndarray,
) -> Array:
    if points is None:
        points = position(model.knots.x, model.boundary(layer, model.knots.x)[0])
    times = operator.guided_times(guide, model, points, stations, jnp.asarray(layer))
    return times[:, 0::2] + times[:, 1::2]


def shifted_loss(
    spectra: Complex[Array, "point shot frequency"],
    gathers: Gathers,
    time: Float[Array, "point shot"],
    loss: Callable[[Gathers], Array],
) -> Float[Array, ""]:
    """The loss when each two-way time has grown by `time`, s.

    The traces reach about three periods. A shift beyond that adds its mean squared excess in
    periods, so that a distant model never scores as aligned and a descent is turned back.
    """
    dt = gathers.lags[1] - gathers.lags[0]
    within = jnp.clip(time, -_RANGE * dt, _RANGE * dt)
    excess = (gathers.trust * ((time - within) / gathers.period) ** 2).sum()
    value = loss(with_traces(gathers, in_time(spectra, within / dt)))
    return value + excess / (gathers.trust.sum() + 1e-9)


def kinematic(operator: AbstractOperator) -> AbstractOperator:
    """The operator whose times shift the traces: rays, if a wave field then corrects them."""
    return RayOperator(fan=True) if isinstance(operator, AbstractWaveOperator) else operator


def wave_field(
    operator: AbstractOperator,
    model: MacroModel,
    points: Float[Array, "point dim"],
    survey: Survey,
    layer: Int[Array, ""],
) -> Complex[Array, "point station frequency"] | None:
    """A wave operator's field over that of its rays, at the frequencies of `sum_receivers`."""
    if not isinstance(operator, AbstractWaveOperator):
        return None
    hertz = _FREQUENCIES / survey.dt
    first, last = np.searchsorted(hertz / operator.frequency, _FIELD_BAND)
    last = max(last, first + 1)
    ratio = field_over_rays(operator, model, points, survey.stations, layer, hertz[first:last])
    return jnp.moveaxis(ratio, 0, -1)[..., np.clip(np.arange(len(hertz)), first, last - 1) - first]


def sum_windows(
    padded: PaddedTraces,
    survey: Survey,
    rows: Int[Array, "*trace channel"],
    weight: Float[Array, "*trace channel"],
    time: Float[Array, "*trace channel"],
) -> Complex[Array, "*trace lag"]:
    """Cox 2.18a in time: trace(t) = Σ weight · record[row](time + t), for t around 0."""
    delay = (time - survey.t0) / survey.dt - padded.lags // 2
    terms = (v.reshape(-1, v.shape[-1]).T for v in (rows, delay, weight))
    return shift_and_sum(padded, *terms).reshape(*rows.shape[:-1], -1)


def sum_receivers(
    padded: PaddedTraces,
    survey: Survey,
    aperture: Aperture,
    time: Float[Array, "point shot channel"],
    field: Complex[Array, "point station frequency"] | None = None,
) -> Complex[Array, "point shot frequency"]:
    """The spectrum of each CDP trace, from windows of `LONG_LAGS` samples.

    With a `wave_field` R, each recorded trace is first multiplied by conj(R(source) R(receiver)).
    That is the matched filter of the whole field, so it also moves later arrivals to t = 0.
    """
    lags = np.arange(LONG_LAGS) - LONG_LAGS // 2
    taper = np.sin(np.pi / 2 * np.minimum((LONG_LAGS // 2 - np.abs(lags)) / _TAPER, 1)) ** 2
    transform = taper[:, None] * np.exp(-2j * np.pi * np.outer(lags, _FREQUENCIES)) / LONG_LAGS

    def spectra(*terms: Array) -> Array:
        traces = sum_windows(padded, survey, *terms)
        return matmul(traces, transform.astype(traces.dtype))

    terms = aperture.rows, aperture.weight, time
    if field is None:
        return spectra(*terms)
    point = np.arange(len(field))[:, None]
    receivers = field[point[..., None], survey.receiver_station.ravel()[aperture.rows]]
    total = (spectra(*(v[..., None] for v in terms)) * receivers.conj()).sum(axis=2)
    return total * field[point, aperture.stations[..., 0]].conj()


def in_time(
    spectra: Complex[Array, "*trace frequency"],
    advance: Float[Array, "*trace"] | None = None,
    lags: int = LAGS,
) -> Complex[Array, "*trace lag"]:
    """The samples around t = `advance`, in samples, of the traces that `sum_receivers` gives."""
    offsets = np.arange(lags) - lags // 2
    transform = np.exp(2j * np.pi * np.outer(_FREQUENCIES, offsets)).astype(spectra.dtype)
    if advance is None:
        return matmul(spectra, transform)
    turn = advance[..., None] * (2 * np.pi * _FREQUENCIES).astype(advance.dtype)
    turned = spectra * jax.lax.complex(jnp.cos(turn), jnp.sin(turn))
    # The transform is periodic, and the traces are not.
    inside = ramp(LONG_LAGS / 2 - jnp.abs(advance[..., None] + offsets.astype(advance.dtype)))
    return matmul(turned, transform) * inside
