"""The source wavelet."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
from jaxtyping import ArrayLike, Complex, Float
from scipy.special import dawsn

from jaxvel.errors import InputError


@dataclass(frozen=True)
class Ricker:
    """A Ricker wavelet whose envelope peaks at time zero with height 1.

    With a = π · peak_frequency · t, the zero-phase wavelet is r = (1 − 2a²) exp(−a²), and the
    rotated one is r cos(phase) − H[r] sin(phase), where H is the Hilbert transform.

    Attributes:
        peak_frequency: Where the amplitude spectrum peaks, Hz.
        phase: Constant phase rotation, degrees.
    """

    peak_frequency: float
    _: KW_ONLY
    phase: float = 0.0

    def __post_init__(self) -> None:
        if not (0 < self.peak_frequency < np.inf and np.isfinite(self.phase)):
            raise InputError(
                f"the wavelet peaks at {self.peak_frequency} Hz with phase {self.phase}; "
                "give a frequency above 0 and a finite phase in degrees"
            )

    @property
    def period(self) -> float:
        """The period at the peak frequency, s."""
        return 1 / self.peak_frequency

    @property
    def highest_frequency(self) -> float:
        """Where the amplitude spectrum has fallen to 3 % of its peak, Hz."""
        return 2.5 * self.peak_frequency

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
