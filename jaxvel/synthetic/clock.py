"""The finite-difference time axis, and the transforms that remove its dispersion.

A second difference over steps of length Δ treats the angular frequency Ω as if it were
ω = (2/Δ) sin(ΩΔ/2). So a source that is given the wanted spectrum at ω(Ω), and records that are
read back at Ω(ω), carry no time-stepping error at any stable step.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxvel.synthetic.wavelet import AbstractWavelet

# In periods of the peak frequency. A rotated wavelet has fallen to 0.1 % at the lead.
_LEAD, _TAIL = 2.5, 2.0
_BAND = 4.0  # the highest frequency kept, over the peak frequency


@dataclass(frozen=True)
class Clock:
    """Time steps that start before the wavelet does and end after the record.

    Attributes:
        wavelet: The source wavelet.
        times: The times wanted in the record, s.
        step: The time step Δ, s.
    """

    wavelet: AbstractWavelet
    times: Float[np.ndarray, " time"]
    step: float

    @property
    def stride(self) -> int:
        """Steps between readings of the receivers; even, and as many as the band allows."""
        return 2 * max(int(self.wavelet.period / (4 * _BAND * self.step)), 1)

    @property
    def steps(self) -> Float[np.ndarray, "reading stride"]:
        """The time at the start of each step, s."""
        span = self.times[-1] + (_LEAD + _TAIL) * self.wavelet.period
        count = int(np.ceil(span / (self.stride * self.step))) * self.stride
        return (self.step * np.arange(count) - _LEAD * self.wavelet.period).reshape(-1, self.stride)

    def source(self, *, line_source: bool) -> Float[np.ndarray, "reading stride"]:
        """The source term of each step. Unless `line_source`, it is filtered by √(i f / f_peak)."""
        steps, period = self.steps, self.wavelet.period
        count = 2 * steps.size
        stepped = np.fft.rfftfreq(count, self.step)
        true = np.sin(np.pi * stepped * self.step) / (np.pi * self.step)
        spectrum = self.wavelet.spectrum(true) * np.exp(2j * np.pi * stepped * steps[0, 0])
        if not line_source:
            spectrum *= np.sqrt(1j * true * period)
        signal = np.fft.irfft(spectrum, count)[: steps.size].reshape(steps.shape) / self.step
        return signal * _fade((steps - steps[0, 0]) / (0.5 * period))

    def resampler(self) -> Float[np.ndarray, "reading time"]:
        """The matrix that turns readings, each taken after its stride, into the record."""
        read, period = self.steps[:, -1] + self.step, self.wavelet.period
        interval = 1 / (2 * (read[-1] - read[0]))
        true = np.arange(interval, _BAND / period, interval)
        stepped = np.arcsin(np.pi * true * self.step) / (np.pi * self.step)
        gain = 2 * interval * self.stride * self.step * _fade(2 * (_BAND - true * period))
        analysis = np.exp(-2j * np.pi * np.outer(read, stepped)) * gain
        synthesis = np.exp(2j * np.pi * np.outer(true, self.times))
        mean = interval * self.stride * self.step
        return ((analysis @ synthesis).real + mean) * _fade((read[-1] - read) / period)[:, None]


def _fade(fraction: np.ndarray) -> np.ndarray:
    return np.sin(np.pi / 2 * np.clip(fraction, 0, 1)) ** 2
