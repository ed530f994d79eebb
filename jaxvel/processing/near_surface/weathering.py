"""Replacing the weathering by the rock beneath it."""

from dataclasses import dataclass
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxvel.processing.base import AbstractStep, Finding, Processed
from jaxvel.processing.corrections import AbstractCorrection, Records, Shots
from jaxvel.processing.near_surface.refraction import (
    Picks,
    Refractor,
    fit_refractor,
    fit_weathering,
)
from jaxvel.survey import Survey
from jaxvel.survey.blocks import host_offsets
from jaxvel.survey.scales import analytic_band
from jaxvel.survey.signals import between_samples
from jaxvel.survey.storage import take

_STEEPEST = 0.87  # sine of the widest angle below the weathering
_TAPS = 4  # on each side, of the interpolating sinc
_RAGGED = 0.15  # periods; picks that scatter more about the head wave are of several waves
_NEGLIGIBLE = 0.03  # periods
_PEAK_ERROR = 0.05  # periods, between the envelopes of a head wave and of a reflection
_SLOW = 0.75  # of the refractor's velocity; a faster top is a gradient, and no weathering
_CONVINCING = 4.0  # log odds
_TRACES = 300  # on which a wave's shape is measured
_NEAREST = 0.02  # share of the picks that stand for the direct wave
# A pick's lag over the widening of its lobe. Integration gives 0.6 for a minimum-phase wavelet, and
# 1.1 for a Ricker wavelet.
_LAG_PER_WIDTH = 0.8
_RISING = 0.1, 0.2  # periods after a pick, between which its lobe shows its sign
_SHORTEST_LOBE = 0.15  # periods; an earlier change of sign is noise


class Replacement(AbstractCorrection):
    """Takes out the time that a reflection loses in a thin slow layer.

    Each sample moves up by h (√(s₀² - p²) - √(s₁² - p²)), for the slownesses s₀ in the layer and s₁
    below it. The ray parameter p = s₁² x / t is that of a reflection at this offset and time.

    Attributes:
        thickness: What each station adds to h, m.
        stations: Each shot's station, and each channel's.
        offsets: x, m.
        slowness: s₀ and s₁, s/m.
        advance: What every sample moves up by besides, s.
        t0: Time of the first sample, s.
        dt: Sample interval, s.
    """

    thickness: Float[Array, " station"] = eqx.field(converter=jnp.asarray)
    stations: tuple[Int[Array, " shot"], Int[Array, "shot channel"]]
    offsets: Float[Array, "shot channel"] = eqx.field(converter=jnp.asarray)
    slowness: Float[Array, " 2"] = eqx.field(converter=jnp.asarray)
    advance: Float[Array, ""] = eqx.field(converter=jnp.asarray)
    t0: float = eqx.field(static=True)
    dt: float = eqx.field(static=True)

    @property
    def delays(self) -> Float[np.ndarray, " station"]:
        """The vertical time that is taken out at each station, s."""
        return -np.asarray(self.thickness) * np.diff(self.slowness)

    @eqx.filter_jit
    def apply(self, records: Records, shots: Shots) -> Records:
        (slow, fast), sample = self.slowness, jnp.arange(records.shape[-1])
        time = jnp.maximum(self.t0 + self.dt * sample, self.dt)
        p = fast * jnp.minimum(fast * self.offsets[shots, :, None] / time, _STEEPEST)
        lost = jnp.sqrt(slow**2 - p**2) - jnp.sqrt(fast**2 - p**2)
        source, receiver = (self.thickness[v[shots]] for v in self.stations)
        shift = ((source[:, None] + receiver)[..., None] * lost + self.advance) / self.dt
        whole, out = jnp.floor(shift), jnp.zeros_like(records)
        for tap in range(1 - _TAPS, _TAPS + 1):
            apart, index = tap - (shift - whole), sample + whole.astype(int) + tap
            weight = (
                jnp.sinc(apart) * jnp.sinc(apart / _TAPS) * (index >= 0) * (index < len(sample))
            )
            out += weight.astype(out.dtype) * jnp.take_along_axis(records, index, -1, mode="clip")
        return out


@dataclass(frozen=True, kw_only=True)
class Weathering(AbstractStep):
    """Finds a slow top layer in the first breaks, and gives it the velocity of the rock below.

    The layer is the finding's `details`, and `invert` puts it back on top of its result. If the
    stations' delays differ but nothing fixes their mean, only the differences are taken out.
    """

    name: ClassVar[str] = "weathering"

    def fit(self, records: Processed) -> Finding:
        survey, period, times = records.survey, records.scales.period, records.first_breaks
        if times is None or records.scales.direct_velocity is None:
            return Finding("there are no first breaks along a line", skipped=True)
        if not self.forced and any("free_surface" in f.figures for f in records.findings.values()):
            return Finding("the stations lie in water, which has no weathering")
        picks = Picks.of(survey, times)
        refractor = fit_refractor(picks, records.scales) if len(picks.time) else None
        if refractor is None or refractor.scatter > _RAGGED * period:
            return Finding("the first breaks follow no one refractor", skipped=True)
        head_lag = _head_lag(records.raw, times, refractor, period)
        layer, odds = fit_weathering(
            picks, refractor, period, _begins_late(survey, times), head_lag
        )
        figures = {
            "refractor_velocity": layer.below,
            "pick_scatter": refractor.scatter,
            "delay_variation": refractor.variation,
            "delay_std": refractor.deviation,
        }
        thickness, usual = layer.thickness, float(np.median(layer.thickness[picks.receiver]))
        varies = refractor.variation > max(0.8 * refractor.scatter, _NEGLIGIBLE * period)
        # The layer's delay is known better than its thickness, which depends on its velocity too.
        delay = usual * np.sqrt(layer.velocity**-2 - layer.below**-2)
        is_seen = odds > _CONVINCING or (varies and delay > 2 * layer.delay_std)
        is_layer = self.forced or (is_seen and layer.velocity < _SLOW * layer.below)
        if not (is_layer or varies):
            return Finding("the first breaks show no slow top layer", figures=figures)

        if not is_layer:
            is_receiver = np.isin(np.arange(len(thickness)), survey.receiver_station)
            thickness = thickness - np.where(is_receiver, usual, np.median(thickness[picks.source]))
        advance, doubt = 0.0, records.time_zero_std
        if is_layer and doubt:
            # Head waves and the wavelet's own step each place time zero; weigh the two.
            own = np.hypot(layer.onset_std, _PEAK_ERROR * period)
            lag = _peak_lag(survey, times - layer.onset, refractor, period, doubt)
            advance = lag * doubt**2 / (doubt**2 + own**2)
            figures |= {"delay": advance, "time_zero_std": doubt * own / np.hypot(doubt, own)}
        ends, offsets = (survey.source_station, survey.receiver_station), host_offsets(survey)
        slowness = 1 / np.array([layer.velocity, layer.below])
        fields: tuple = thickness, ends, offsets, slowness, advance, survey.t0, survey.dt
        correction = Replacement(*fields)
        if not is_layer:
            message = (
                f"the first breaks are delayed by +/- {refractor.variation:.2g} s, which was taken "
                "out; they do not fix a layer's thickness"
            )
            return Finding(message, correction, figures)
        figures |= {
            "velocity": layer.velocity,
            "velocity_std": layer.velocity_std,
            "thickness": usual,
            "thickness_std": layer.base_std,
            "onset": layer.onset,
            "uphole_times": int((picks.upholes > 0).sum()),
        }
        message = (
            f"{usual:.3g} +/- {layer.base_std:.2g} m of weathering at {layer.velocity:.0f} +/- "
            f"{layer.velocity_std:.0f} m/s lie on {layer.below:.0f} m/s"
        )
        return Finding(message, correction, figures, details=layer)


def _picked_near(survey: Survey, times: np.ndarray, offset: float) -> Int[np.ndarray, " trace"]:
    """The traces with a pick, from those nearest to this offset on."""
    rows = np.flatnonzero(np.isfinite(times) & np.asarray(survey.live))
    return rows[np.argsort(np.abs(host_offsets(survey).ravel()[rows] - offset), kind="stable")]


def _head_lag(raw: Survey, times: np.ndarray, refractor: Refractor, period: float) -> float:
    """By how much head waves are picked later than direct waves of the same traveltime, s.

    A head wave is the time integral of the direct wave. Its first lobe is wider, and the tangent to
    that lobe meets zero later, which would pass for more weathering. Diving waves keep their shape,
    so the lag is taken from the widening that the records show.
    """
    if raw.live.shape != times.shape:  # a step has sorted the traces anew
        return 0.0
    lags = period * np.linspace(0, 1.5, 151)
    is_rising = (lags > _RISING[0] * period) & (lags < _RISING[1] * period)

    def width(rows: np.ndarray) -> float:
        """The usual time from a pick to the end of its lobe."""
        at = (times.ravel()[rows, None] + lags - raw.t0) / raw.dt
        lobes = between_samples(take(raw.traces, rows).real.astype(float), at)
        lobes *= np.sign(lobes[:, is_rising].sum(axis=1, keepdims=True))
        has_ended = (lobes < 0) & (lags > _SHORTEST_LOBE * period)
        return float(np.median(lags[has_ended.argmax(axis=1)]))

    nearest = _picked_near(raw, times, 0)
    direct = width(nearest[: min(int(_NEAREST * len(nearest)) + 1, _TRACES)])
    head = width(_picked_near(raw, times, refractor.middle)[:_TRACES])
    return _LAG_PER_WIDTH * max(head - direct, 0)


def _peak_lag(
    survey: Survey, times: np.ndarray, refractor: Refractor, period: float, doubt: float
) -> float:
    """How long after these traveltimes the head waves' envelope peaks, s.

    It is sought within the `doubt` of time zero, s, and at least within half a period.
    """
    lags = max(period / 2, doubt) * np.linspace(-1, 1, 101)
    rows = _picked_near(survey, times, refractor.middle)[:_TRACES]
    traces = take(survey.traces, rows).real.astype(float)
    envelopes = np.abs(analytic_band(traces, survey.dt, (0.2 / period, 4 / period), 0.5))
    axis = survey.t0 + survey.dt / 2 * np.arange(envelopes.shape[1])
    cut = np.array(
        [np.interp(t + lags, axis, e) for t, e in zip(times.ravel()[rows], envelopes, strict=True)]
    )
    peak = int((cut / (cut.max(axis=1, keepdims=True) + 1e-300)).mean(axis=0).argmax())
    return float(lags[peak]) if 0 < peak < len(lags) - 1 else 0.0


def _begins_late(survey: Survey, picks: np.ndarray) -> bool:
    """Whether the nearest traces have no onset, as if the wavelet began before the record."""
    offsets, live = host_offsets(survey), np.asarray(survey.live)
    return bool(np.isnan(picks[live & (offsets <= np.quantile(offsets[live], 0.01))]).mean() > 0.8)
