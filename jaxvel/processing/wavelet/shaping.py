"""Filters that turn a wavelet into a zero-phase one at time zero."""

from dataclasses import replace

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft, ndimage

from jaxvel.processing.corrections import Filter
from jaxvel.survey import Survey

Spectrum = Complex[np.ndarray, " frequency"]

_SMOOTHING = 0.25  # of the dominant frequency; a bubble's ripple is finer than this
_MOST_RIPPLE = 2.0
_FLOOR = 0.03  # of the spectrum's peak
_NEGLIGIBLE = 0.01  # of the wavelet's energy; if no more would change, it is only shifted


class GhostedFilter(Filter):
    """A filter, after which all stations count as lying on the free surface.

    An arrival and its ghost, at t ∓ z cos θ / v, make one pulse at the time t from the surface.

    Attributes:
        surface: Its local z, m.
    """

    surface: float = 0.0

    def __call__(self, survey: Survey) -> Survey:
        stations = survey.stations.at[:, -1].set(self.surface)
        return replace(super().__call__(survey), stations=stations)


def zero_phasing(wavelet: Spectrum, frequency: np.ndarray, period: float) -> Spectrum:
    """H = |W|ₛ / W, where |W|ₛ is the amplitude spectrum without the ripple of a bubble.

    Where the wavelet is too weak to be known, H is a plain shift by its delay. Its sign is that
    which turns the phase least, so that the records keep their polarity.
    """
    size, width = np.abs(wavelet), _SMOOTHING / period / frequency[1]
    shift = np.exp(2j * np.pi * frequency * peak_time(wavelet, frequency))
    centred = wavelet * shift
    centred *= 1 if (centred.real * size).sum() >= 0 else -1
    known = size**2 / (size**2 + (_FLOOR * size.max()) ** 2)
    # Where it is not known, the phase carries on from the frequencies at which it is.
    around = ndimage.gaussian_filter1d(centred, 2 * width)
    turn = np.exp(-1j * np.angle(known * centred + (1 - known) * around))
    gain = np.exp(-known * ripple(size, frequency, period))
    shaping = turn * gain.clip(1 / _MOST_RIPPLE, _MOST_RIPPLE)
    is_shaped = np.average(np.abs(shaping - 1) ** 2, weights=size**2) > _NEGLIGIBLE
    return shift * shaping if is_shaped else shift


def ripple(size: np.ndarray, frequency: np.ndarray, period: float) -> np.ndarray:
    """The part of a log amplitude spectrum that varies as quickly as a bubble makes it."""
    log = np.log(size + _FLOOR * size.max())
    for _ in range(2):  # the second pass takes out the spectrum's own curvature
        log = log - ndimage.gaussian_filter1d(log, _SMOOTHING / period / frequency[1])
    return log


def peak_time(wavelet: Spectrum, frequency: np.ndarray) -> float:
    """When the wavelet's envelope peaks, s."""
    envelope = np.abs(fft.ifft(wavelet, 32 * len(wavelet)))
    return float(fft.fftfreq(len(envelope), frequency[1])[envelope.argmax()])


def minimum_phase(size: Float[np.ndarray, " frequency"]) -> Spectrum:
    """The causal wavelet of this amplitude spectrum whose energy comes earliest (Kolmogorov)."""
    cepstrum = fft.irfft(np.log(size + 1e-3 * size.max()))
    cepstrum[1 : len(size) - 1] *= 2
    cepstrum[len(size) :] = 0
    return np.exp(fft.rfft(cepstrum))


def spectrum(samples: np.ndarray, times: np.ndarray, frequency: np.ndarray) -> Spectrum:
    """Σ w(t) exp(−2πi f t) of samples at any times."""
    return np.exp(-2j * np.pi * np.outer(frequency, times)) @ samples
