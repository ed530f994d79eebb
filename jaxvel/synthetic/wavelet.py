"""Source wavelets."""

import abc
from dataclasses import KW_ONLY, dataclass

import numpy as np
from jaxtyping import ArrayLike, Complex, Float
from scipy.special import dawsn

from jaxvel.errors import InputError

# In units of the peak frequency: a Butterworth high-pass of order 2, and a low-pass of order 6.
_POLES = np.r_[
    0.64 * np.exp(0.25j * np.pi * np.r_[3, 5]), 1.31 * np.exp(np.r_[7:18:2] * np.pi / 12 * 1j)
]
_RESIDUES = _POLES**2 / (_POLES[:, None] - _POLES + np.eye(8)).prod(axis=1)
_HEIGHT = np.abs((np.exp(np.outer(np.linspace(0, 12, 2401), _POLES)) @ _RESIDUES).real).max()


@dataclass(frozen=True)
class AbstractWavelet(abc.ABC):
    """A wavelet that is known in time and in frequency.

    Attributes:
        peak_frequency: Where the amplitude spectrum peaks, Hz.
    """

    peak_frequency: float

    @property
    def period(self) -> float:
        """The period at the peak frequency, s."""
        return 1 / self.peak_frequency

    @property
    def highest_frequency(self) -> float:
        """Where the amplitude spectrum has fallen to 3 % of its peak, Hz."""
        return 2.5 * self.peak_frequency

    @abc.abstractmethod
    def __call__(self, times: Float[ArrayLike, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """The wavelet at `times`, s."""

    @abc.abstractmethod
    def spectrum(self, frequencies: Float[ArrayLike, "*shape"]) -> Complex[np.ndarray, "*shape"]:
        """The Fourier transform ∫ w(t) exp(−2πi f t) dt at `frequencies` in Hz, s."""


@dataclass(frozen=True)
class Ricker(AbstractWavelet):
    """A Ricker wavelet whose envelope peaks at time zero with height 1.

    With a = π · peak_frequency · t, the zero-phase wavelet is r = (1 − 2a²) exp(−a²), and the
    rotated one is r cos(phase) − H[r] sin(phase), where H is the Hilbert transform.

    Attributes:
        phase: Constant phase rotation, degrees.
    """

    _: KW_ONLY
    phase: float = 0.0

    def __post_init__(self) -> None:
        if not (0 < self.peak_frequency < np.inf and np.isfinite(self.phase)):
            raise InputError(
                f"the wavelet peaks at {self.peak_frequency} Hz with phase {self.phase}; "
                "give a frequency above 0 and a finite phase in degrees"
            )

    def __call__(self, times: Float[ArrayLike, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """The wavelet at `times`, s."""
        a = np.pi * self.peak_frequency * np.asarray(times, dtype=float)
        parabola, angle = 1 - 2 * a**2, np.radians(self.phase)
        samples = np.cos(angle) * parabola * np.exp(-(a**2))
        if self.phase:
            samples -= np.sin(angle) * 2 / np.sqrt(np.pi) * (a + parabola * dawsn(a))
        return samples

    def spectrum(self, frequencies: Float[ArrayLike, "*shape"]) -> Complex[np.ndarray, "*shape"]:
        """The Fourier transform ∫ w(t) exp(−2πi f t) dt at `frequencies` in Hz, s."""
        ratio = np.asarray(frequencies, dtype=float) / self.peak_frequency
        rotation = np.exp(1j * np.radians(self.phase) * np.sign(ratio))
        return 2 / np.sqrt(np.pi) * self.period * ratio**2 * np.exp(-(ratio**2)) * rotation


@dataclass(frozen=True)
class MinimumPhase(AbstractWavelet):
    """A causal pulse that starts at time zero, with a largest value of 1, and an air gun's bubble.

    The pulse is the impulse response of a Butterworth band-pass: with s = i f / peak_frequency and
    eight poles p, its spectrum is proportional to s² / Π(s − p). Its envelope peaks about half a
    period late. The bubble repeats it: w(t) = Σₖ bubbleᵏ · pulse(t − k · bubble_period).

    Attributes:
        bubble: The size of each repeat over the one before, between −1 and 1.
        bubble_period: The time between repeats, s; by default 2.5 periods.
    """

    _: KW_ONLY
    bubble: float = 0.0
    bubble_period: float | None = None

    def __post_init__(self) -> None:
        if not (0 < self.peak_frequency < np.inf and abs(self.bubble) < 1 and self._repeat > 0):
            raise InputError(
                f"the wavelet peaks at {self.peak_frequency} Hz, with a bubble of {self.bubble} "
                f"every {self.bubble_period} s; give a frequency and a time above 0, and a bubble "
                "between -1 and 1"
            )

    @property
    def _repeat(self) -> float:
        return 2.5 * self.period if self.bubble_period is None else self.bubble_period

    def __call__(self, times: Float[ArrayLike, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """The wavelet at `times`, s."""
        times = np.asarray(times, dtype=float)
        samples, k = np.zeros(times.shape), 0
        while abs(self.bubble) ** k > 1e-6 and k * self._repeat < times.max(initial=0):
            phase = 2 * np.pi * self.peak_frequency * np.maximum(times - k * self._repeat, 0)
            for pole, residue in zip(_POLES, _RESIDUES, strict=True):
                samples += self.bubble**k * (residue * np.exp(pole * phase)).real / _HEIGHT
            k += 1
        return samples * (times > 0)

    def spectrum(self, frequencies: Float[ArrayLike, "*shape"]) -> Complex[np.ndarray, "*shape"]:
        """The Fourier transform ∫ w(t) exp(−2πi f t) dt at `frequencies` in Hz, s."""
        s = 1j * np.asarray(frequencies, dtype=float) / self.peak_frequency
        pulse = s**2 / (s[..., None] - _POLES).prod(axis=-1) * self.period / (2 * np.pi * _HEIGHT)
        return pulse / (1 - self.bubble * np.exp(-2 * np.pi * s * self._repeat / self.period))
