"""Spectral lines and swell."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from jaxvel.errors import InputError
from jaxvel.processing.base import AbstractStep, Finding, Processed
from jaxvel.processing.corrections import Filter, Subtraction
from jaxvel.survey.blocks import map_shots, sample_traces
from jaxvel.survey.signals import continued
from jaxvel.survey.stationary import line_noise, spectral_lines, transience

_JUDGED = 600  # traces
_BAND_EDGE = 0.3  # of the dominant frequency; a Ricker wavelet has 0.4 % of its energy below it
_SWAMPED = 0.02  # of the traces


@dataclass(frozen=True, kw_only=True)
class Hum(AbstractStep):
    """Subtracts steady sinusoids from the traces that hold them, which leaves no notch.

    Attributes:
        frequencies: Those of the lines, Hz. By default they are found in the spectra.
    """

    frequencies: tuple[float, ...] | None = None
    name = "hum"

    def fit(self, records: Processed) -> Finding:
        survey = records.survey
        traces, _ = sample_traces(survey, _JUDGED)
        if self.frequencies is None:
            gain = np.arange(traces.shape[1]) ** 2
            lines = spectral_lines(traces)
            harmful = np.sum(line_noise(traces, lines) ** 2 @ gain > 0.02 * traces**2 @ gain)
            lines = lines if harmful or self.forced else []
        else:
            lines = [_below_nyquist(f, survey.dt, "a line") * survey.dt for f in self.frequencies]
        if not lines:
            return Finding("no spectral line stands out")
        noise = map_shots(survey, lambda shots, _: [line_noise(shot, lines) for shot in shots])
        hertz = sorted(line / survey.dt for line in lines)
        share = float(line_noise(traces, lines).any(axis=1).mean())
        listed = ", ".join(f"{frequency:.3g}" for frequency in hertz)
        return Finding(
            f"hum at {listed} Hz was subtracted from {share:.0%} of the traces",
            Subtraction(noise),
            {"frequencies": hertz, "share_of_traces": share},
        )


@dataclass(frozen=True, kw_only=True)
class Swell(AbstractStep):
    """Cuts low frequencies, by H = 1 / (1 + (corner / f)¹⁰), if they swamp some of the traces.

    Attributes:
        corner: Hz. By default, where arrivals begin to outweigh steady noise, and at least 0.3
            times the dominant frequency.
    """

    corner: float | None = None
    name = "swell"

    def fit(self, records: Processed) -> Finding:
        survey, dominant = records.survey, 1 / records.scales.period
        traces, _ = sample_traces(survey, _JUDGED)
        padded, own = continued(traces)
        frequency = fft.rfftfreq(padded.shape[1], survey.dt)
        if self.corner is None:
            steady = transience(traces, frequency * survey.dt) < 0.9
            edge = frequency[steady & (frequency < 0.6 * dominant)].max(initial=0)
            corner = max(_BAND_EDGE * dominant, 1.15 * edge)
        else:
            corner = _below_nyquist(self.corner, survey.dt, "the corner of the swell filter")
        response = frequency**10 / (frequency**10 + corner**10)
        kept = fft.irfft(fft.rfft(padded) * response, padded.shape[1])[:, own]
        gain = np.arange(traces.shape[1]) ** 2
        swamped = float(((traces - kept) ** 2 @ gain > kept**2 @ gain).mean())
        figures = {"corner": float(corner), "share_of_traces": swamped}
        found = f"noise below {corner:.3g} Hz outweighs the signal on {swamped:.0%} of the traces"
        if swamped < _SWAMPED and not self.forced and self.corner is None:
            return Finding(found, figures=figures)
        return Finding(f"{found}, and was filtered out", Filter(response, steady=True), figures)


def _below_nyquist(frequency: float, dt: float, what: str) -> float:
    if not 0 < frequency < 0.5 / dt:
        raise InputError(
            f"{what} is at {frequency:g} Hz; give a frequency between 0 and Nyquist's, "
            f"{0.5 / dt:g} Hz"
        )
    return frequency
