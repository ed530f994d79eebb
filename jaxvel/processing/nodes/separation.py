"""The upgoing waves at a node, from its hydrophone and its geophone, or from the first alone.

Just above the floor the pressure is P = U + D, and the scaled vertical velocity is
V = (D − U) cos θ. The downgoing waves are the direct wave S and the upgoing ones after a round trip
Z = exp(−2i q h) through the water: D = S − Z U. So

    (1 + Z) P + (1 − Z) V / cos θ = 2 S,

which is zero once the direct wave has passed, and so calibrates the geophone (Soubaras). In a
receiver gather the angle θ at the node is taken to be that at the source.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import fft

from jaxvel.processing.multiples.matching import convolved, locally_matched, matching_filter
from jaxvel.processing.multiples.waveguide import vertical_wavenumber
from jaxvel.processing.nodes.gathers import DirectWave
from jaxvel.survey.signals import between_samples, ramp

STEEPEST = 0.8, 0.93  # sines of the angle in the water, between which waves fade out
_UNCALIBRATED = 0.5  # share of the first bounce that a working geophone may leave, in energy
_HARDEST = 0.7  # reflection coefficient of a floor of rock
_PASSES = 4  # without a geophone; each corrects one more order
_WAVELET = -3, 8  # periods around the direct wave's peak

Gather = Float[np.ndarray, "offset time"]


class Separated(NamedTuple):
    """A node's `upgoing` waves, its `wavelet` at `wavelet_lags`, and if its geophone served."""

    upgoing: Gather
    wavelet: Float[np.ndarray, " lag"]
    has_geophone: bool


class Separation:
    """Works on gathers at even `offsets` from their node, and at `times`."""

    def __init__(
        self, offsets: np.ndarray, times: np.ndarray, direct: DirectWave, period: float
    ) -> None:
        self.offsets, self.times, self.direct, self.period = offsets[:, None], times, direct, period
        self.dt = times[1] - times[0]
        self.shape = (
            fft.next_fast_len(3 * len(offsets) // 2),
            fft.next_fast_len(2 * len(times), True),
        )
        omega = 2 * np.pi * fft.rfftfreq(self.shape[1], self.dt)
        omega[0] = omega[1]
        k = 2 * np.pi * fft.fftfreq(self.shape[0], offsets[1] - offsets[0])[:, None]
        sine = np.abs(k) / omega * direct.velocity
        self.passed = ramp((STEEPEST[1] - sine) / np.diff(STEEPEST)).astype(np.float32)
        self.secant = ((1 - np.minimum(sine, STEEPEST[1]) ** 2) ** -0.5).astype(np.float32)
        self.vertical = vertical_wavenumber(k, omega * (1 - 1e-9j), direct.velocity).astype(
            np.complex64
        )
        self.wavelet_lags = self.dt * np.arange(*(round(v * period / self.dt) for v in _WAVELET))

    def __call__(self, pressure: Gather, geophone: Gather | None, depth: float) -> Separated:
        """For a node under this `depth` of water. A geophone that does not fit is not used."""
        trip = np.exp(-2j * self.vertical * np.float32(depth))
        waves = self._waves(pressure * self._kept(depth))
        if geophone is None:
            return self._predicted(waves, trip, depth)
        motion = self._waves(geophone * self._kept(depth)) * self.secant
        ghosted, crossed = self._gather((1 + trip) * waves), self._gather((trip - 1) * motion)
        weight = self._bounce(depth, _WAVELET[1]) * ramp(self._late(depth) - 1)
        lags = np.arange(-round(self.period / self.dt), round(self.period / self.dt) + 1)
        taps = matching_filter(crossed, ghosted, weight, lags)
        source = ghosted - convolved(crossed, taps, lags)
        if np.sum((weight * source) ** 2) >= _UNCALIBRATED * np.sum((weight * ghosted) ** 2):
            return self._predicted(waves, trip, depth)
        upgoing = (self._gather(waves) - convolved(self._gather(motion), taps, lags)) / 2
        return Separated(upgoing, self._wavelet(source, depth), True)

    def _predicted(self, waves: np.ndarray, trip: np.ndarray, depth: float) -> Separated:
        """The upgoing primaries from the pressure alone, by adaptive subtraction.

        With r the floor's reflection coefficient, its own multiples are −r Z P. A reflection U from
        below it comes down again, and rings, as −Z U (1 + r) / (1 + r Z).
        """
        recorded, bounced = self._gather(waves), self._gather(-trip * waves)
        window, late = self._bounce(depth, 2) * bounced, self._late(depth)
        r = np.clip(np.vdot(window, recorded) / (np.vdot(window, bounced) + 1e-30), 0, _HARDEST)
        upgoing = recorded - r * bounced
        wavelet = self._wavelet(upgoing, depth)
        shape = np.interp(late * self.period, self.wavelet_lags, wavelet, 0, 0)
        direct = self._gather(self._waves(shape * self._kept(depth)))
        # The wavelet has an energy of 1, so the clip spares traces on which it is muted.
        direct *= ((direct * upgoing).sum(axis=1) / (direct**2).sum(axis=1).clip(0.1))[:, None]
        for _ in range(min(int(self.times[-1] * self.direct.velocity / (2 * depth)), _PASSES)):
            deep = self._waves((upgoing - direct) * ramp(late - 1))
            multiples = r * bounced + self._gather(-trip * deep * (1 + r) / (1 + r * trip))
            upgoing = recorded - locally_matched(multiples, recorded, self.period / self.dt)
        return Separated(upgoing - direct / (1 + r), wavelet, False)

    def _kept(self, depth: float) -> Gather:
        """A mute of the direct wave at wide angles, where it is strong and aliased."""
        sine, late = np.abs(self.offsets) / np.hypot(self.offsets, depth), self._late(depth)
        is_wide = ramp((sine - STEEPEST[0]) / np.diff(STEEPEST) + 0.5)
        return 1 - is_wide * ramp(2 - late) * ramp(late + 2.5)

    def _bounce(self, depth: float, periods: float) -> Gather:
        """A window on the direct wave's first bounce at steep angles, and so many periods more."""
        near = np.abs(self.offsets) <= max(depth, 2 * self.direct.velocity * self.period)
        return near * ramp(self._late(3 * depth) + 2) * ramp(periods - self._late(3 * depth))

    def _late(self, depth: float) -> Gather:
        """Periods since the arrival that has crossed this depth of water."""
        arrival = self.direct.delay + np.hypot(self.offsets, depth) / self.direct.velocity
        return ((self.times - arrival) / self.period).astype(np.float32)

    def _waves(self, gather: Gather) -> np.ndarray:
        return fft.rfft2(gather.astype(np.float32), self.shape)

    def _gather(self, waves: np.ndarray) -> Gather:
        return fft.irfft2(waves * self.passed, self.shape)[: len(self.offsets), : len(self.times)]

    def _wavelet(self, source: Gather, depth: float) -> Float[np.ndarray, " lag"]:
        """The stack of the direct wave within about 25 degrees of the vertical."""
        near = np.abs(self.offsets[:, 0]) <= depth / 2
        arrival = self.direct.delay + np.hypot(self.offsets[near], depth) / self.direct.velocity
        at = (arrival + self.wavelet_lags - self.times[0]) / self.dt
        lags = self.wavelet_lags / self.period
        stack = between_samples(source[near], at).sum(axis=0)
        stack *= ramp(lags - _WAVELET[0]) * ramp((_WAVELET[1] - lags) / 3)
        return stack / (np.linalg.norm(stack) + 1e-30)
