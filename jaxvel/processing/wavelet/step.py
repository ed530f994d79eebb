"""The step that puts time zero at the wavelet's peak, and makes the wavelet zero-phase."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from jaxvel.errors import InputError
from jaxvel.processing.base import AbstractStep, Finding, Processed
from jaxvel.processing.corrections import Filter
from jaxvel.processing.multiples.step import Match, Multiples
from jaxvel.processing.multiples.water import is_water, modelled_water
from jaxvel.processing.wavelet import shaping
from jaxvel.processing.wavelet.arrivals import (
    FirstEvents,
    Intercept,
    comes_late,
    direct_wave,
    first_events,
    first_reflection,
    is_ghosted,
)
from jaxvel.survey import Survey
from jaxvel.survey.blocks import sample_traces
from jaxvel.survey.signals import ramp

# The first four are in periods.
_NEGLIGIBLE = 0.06
_LEAST_STD = 0.02
_UNKNOWN = 0.15  # a wavelet that was made zero-phase was also put at time zero, as a rule
_UNKNOWN_CAUSAL = 0.7
_WELL_PREDICTED = 0.85  # correlation


@dataclass(frozen=True)
class _Estimate:
    """A wavelet's delay and its standard deviation, s, and its spectrum if that is known too."""

    source: str
    delay: float
    std: float
    spectrum: np.ndarray | None = None


@dataclass(frozen=True, kw_only=True)
class Wavelet(AbstractStep):
    """Finds where time zero lies in the wavelet, and removes its delay, its phase and its bubble.

    The evidence is, in this order: what is given; a model of the waves in the water; the filter
    that matched the surface multiples; the direct wave; and the first reflection's moveout. Without
    any, the records stay as they are, with a doubt on time zero; or, if forced, the wavelet counts
    as minimum-phase.

    Attributes:
        delay: How long after time zero the wavelet peaks, s.
        signature: The wavelet as it is recorded, from time zero at the records' interval.
    """

    delay: float | None = None
    signature: Sequence[float] | None = None
    name = "wavelet"

    def fit(self, records: Processed) -> Finding:
        survey, period = records.survey, records.scales.period
        frequency = fft.rfftfreq(8 * fft.next_fast_len(survey.traces.shape[-1]), survey.dt)
        events = first_events(survey, records.scales)
        # In shallow water a head wave or a guided wave would pass for the direct one.
        water = modelled_water(records)
        line, is_uniform = (None if water else direct_wave(events)) or (None, False)
        match = None if water else records.details(Multiples.name)
        is_dipole = line is not None and is_uniform and is_ghosted(events, line)

        found = self._given(survey, frequency)
        is_given = found is not None
        if found is None and water is not None:
            modelled = shaping.spectrum(water.wavelet, water.times, frequency)
            delay = shaping.peak_time(modelled, frequency)
            found = _Estimate("the waves in the water", delay, water.time_zero_std, modelled)
        if found is None and line is not None:
            shape = _direct_shape(events, line, frequency, is_dipole) if is_uniform else None
            found = _Estimate("the direct wave", line.delay, line.std, shape)
        if not is_given and match is not None:
            found = _with_multiples(found, match, survey, frequency)
        if found is None:
            curve = first_reflection(events)
            if curve is not None and abs(curve.delay) > max(4 * curve.std, period / 2):
                found = _Estimate("the first reflection's moveout", curve.delay, curve.std)
            elif self.forced:
                shape = shaping.minimum_phase(_amplitude_spectrum(survey, frequency, period))
                delay = shaping.peak_time(shape, frequency)
                found = _Estimate("the spectrum, as minimum-phase", delay, 0.3 * delay, shape)
            else:
                return _unknown(events, curve)

        speed = match.water.velocity if match else line.velocity if line else 0
        speed, is_marine = water.floor.velocity if water else speed, is_dipole or match or water
        surface = _free_surface(survey, speed * period) if is_marine else None
        figures = {"delay": float(found.delay), "time_zero_std": float(found.std)}
        message = f"by {found.source}, the wavelet peaks {found.delay:.3g} s after time zero"
        # The base of a weathering ghosts deep shots too, but stations in water lie on one level.
        is_level = np.ptp(np.asarray(survey.stations)[:, -1]) < speed * period / 2
        if is_marine and (is_level or is_water(speed)):
            figures["free_surface"] = True
        is_late = abs(found.delay) > max(_NEGLIGIBLE * period, 2 * found.std)
        if not (is_late or is_given or self.forced or surface is not None):
            figures["time_zero_std"] = float(np.hypot(found.delay, found.std))
            return Finding(f"by {found.source}, the wavelet peaks at time zero", figures=figures)

        if line is not None and is_uniform:
            figures["direct_velocity"] = float(line.velocity)
        if water is not None:
            figures["direct_velocity"] = speed
        if not is_given:
            figures["time_zero_std"] = float(np.hypot(found.std, _LEAST_STD * period))
        if found.spectrum is None:
            response, message = np.exp(2j * np.pi * frequency * found.delay), f"{message}; it was "
        else:
            response = shaping.zero_phasing(found.spectrum, frequency, period)
            message = f"{message}; it was made zero-phase and "
        message += "moved there"
        if surface is None:
            return Finding(message, Filter(response), figures)
        message += ", and the stations with their ghosts count as lying at the surface"
        return Finding(message, shaping.GhostedFilter(response, surface=surface), figures)

    def _given(self, survey: Survey, frequency: np.ndarray) -> _Estimate | None:
        duration = survey.dt * survey.traces.shape[-1]
        if self.delay is not None and self.signature is not None:
            raise InputError("both a delay and a signature are given; keep one of them")
        if self.delay is not None:
            if not abs(self.delay) < duration:
                raise InputError(
                    f"the wavelet's delay is {self.delay:g}, and the records last {duration:g} s; "
                    "give it in seconds"
                )
            return _Estimate("what was given", self.delay, 0.0)
        if self.signature is None:
            return None
        samples = np.asarray(self.signature, float)
        is_short = samples.ndim == 1 and len(samples) <= survey.traces.shape[-1]
        if not (is_short and np.isfinite(samples).all() and samples.any()):
            raise InputError(
                "the signature is empty, not finite or longer than the records; give one row of "
                f"samples, {survey.dt:g} s apart"
            )
        shape = shaping.spectrum(samples, survey.dt * np.arange(len(samples)), frequency)
        return _Estimate("the given signature", shaping.peak_time(shape, frequency), 0.0, shape)


def _with_multiples(
    direct: _Estimate | None, match: Match, survey: Survey, frequency: np.ndarray
) -> _Estimate:
    """The multiples' estimate if they are well predicted, or else the direct wave's.

    Theirs is the wavelet that goes down; an array of guns or hydrophones sends another sideways.
    """
    period = match.water.period
    turn = np.sqrt(1j) * shaping.spectrum(match.taps, survey.dt * match.lags, frequency).conj()
    size = _amplitude_spectrum(survey, frequency, period)
    ripple = shaping.ripple(size, frequency, period) + shaping.ripple(abs(turn), frequency, period)
    shape = size * np.exp(1j * np.angle(turn) - ripple)
    delay = shaping.peak_time(shape, frequency)
    if direct is None or direct.spectrum is None:
        return _Estimate("the surface multiples", delay, 0.1 * period, shape)
    apart = abs(shaping.peak_time(shape * direct.spectrum.conj(), frequency))
    std = float(np.hypot(direct.std, apart / 2))
    if match.first < _WELL_PREDICTED:
        return replace(direct, std=std)
    return _Estimate("the surface multiples", delay, std, shape)


def _direct_shape(
    events: FirstEvents, line: Intercept, frequency: np.ndarray, is_dipole: bool
) -> np.ndarray:
    """The spectrum of the direct wave's stack, kept only where the traces agree on it."""
    period = events.period
    lags = np.arange(-3, 8, 1 / 16)
    windows = events.aligned(line.classes, 1 / line.velocity, line.delay + period * lags)
    member = events.member[np.isin(events.member, line.classes)]
    stacks = np.array([windows[member == k].mean(axis=0) for k in line.classes])
    # Reflections cross the window, each class at another lag, and are far stronger than a bubble.
    weight = 1 / ndimage.uniform_filter1d(np.abs(stacks) ** 2 + 0.05, 24) ** 2
    weight /= weight.sum(axis=0)
    stack = (weight * stacks).sum(axis=0)
    power = (weight * np.abs(stacks) ** 2).sum(axis=0)
    semblance = np.divide(*(ndimage.uniform_filter1d(v, 16) for v in (np.abs(stack) ** 2, power)))
    enough = ramp(1 / (weight**2).sum(axis=0) / 2 - 1)
    kept = np.maximum(ramp(2.5 * semblance - 0.75) * enough, ramp(3 - 2 * np.abs(lags)))
    stack *= kept * ramp(lags + 3) * ramp(8 - lags)
    shape = shaping.spectrum(stack.real, line.delay + period * lags, frequency)
    # Along the surface the ghosts differentiate the wavelet once, and straight down twice.
    return shape * (frequency < 6 / period) * (1j if is_dipole else 1)


def _amplitude_spectrum(survey: Survey, frequency: np.ndarray, period: float) -> np.ndarray:
    """The traces' usual amplitude spectrum, with the ripple of the reflectivity smoothed out."""
    traces = sample_traces(survey, 200)[0] * np.arange(survey.traces.shape[-1])
    traces /= np.linalg.norm(traces, axis=1, keepdims=True) + 1e-300
    power = np.mean(np.abs(fft.rfft(traces, 2 * (len(frequency) - 1))) ** 2, axis=0)
    return np.sqrt(ndimage.gaussian_filter1d(power, 0.08 / period / frequency[1]))


def _free_surface(survey: Survey, wavelength: float) -> float | None:
    """The local z of elevation 0, if all stations lie so little below it that ghosts merge."""
    depth = np.asarray(survey.stations, float)[:, -1] - survey.frame.datum
    is_towed = depth.min() >= 0 and 0 < depth.max() < wavelength / 2
    return float(survey.frame.datum) if is_towed else None


def _unknown(events: FirstEvents, curve: Intercept | None) -> Finding:
    """The doubt on a time zero that nothing fixes: larger if the first event is skew or late."""
    period, rise = events.period, np.linspace(0.3, 0.9, 7)
    near = range(min(4, len(events.time)))
    lopsided = []
    for k in near:
        envelope = np.median(np.abs(events.traces[events.member == k]), axis=0)
        at = events.time[k] + period * np.array([-rise, rise])
        before, after = np.interp(at, events.times, envelope).sum(axis=1)
        lopsided.append(abs(after - before) / (after + before + 1e-30))
    is_causal = np.median(lopsided) > 0.15 or comes_late(events)
    std = period * (_UNKNOWN_CAUSAL if is_causal else _UNKNOWN)
    if curve is not None:
        std = min(std, float(np.hypot(curve.delay, curve.std)))
    message = (
        f"no direct wave or multiple fixes time zero, which is taken as given, +/- {std:.1g} s"
    )
    warning = f"{message}; if you know the wavelet's delay, give it" if is_causal else None
    return Finding(message, figures={"time_zero_std": std}, skipped=True, warning=warning)
