"""From upgoing waves at the nodes to shot records at the sea's surface.

The Rayleigh integral carries the waves up through the water:

    P(x, s) = Σₙ Δx √(i k / 2π R) (h / R) exp(−i k R) U(n, s),

for a shot s, a node n at depth h, its distance R from the surface point x, and k = ω / v. The sum
needs nodes as close together as the shots, so gathers are interpolated between the real ones. By
reciprocity, each x then counts as a shot, and each s as its receiver.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft, ndimage

from jaxvel.processing.nodes.separation import STEEPEST, Gather
from jaxvel.survey.signals import between_samples, ramp

_HIGHEST = 3.5  # times the dominant frequency
_DIP = 0.25  # sine of the steepest dip, in the water, along which gathers are interpolated
_WINDOW = 3.0  # periods, and wavelengths of offset, in which neighbouring gathers are compared
# In units of the correlation between neighbouring gathers:
_DIP_COST = 0.3  # what the steepest dip must gain over none
_ALIKE = 0.05  # lags that fit within this of the best one are averaged


class Raising:
    """Shot records at the surface, on the grid x = step × a whole number.

    Args:
        upgoing: Gives a node's gather, at `offsets`.
        nodes: Their rising x, and their depth, m.
        offsets: Even steps on both sides of 0, m.
        samples: The length of a new trace.
        dt: The sample interval, s.
        velocity: The water's, m/s.
        period: Dominant period, s.
    """

    def __init__(
        self,
        upgoing: Callable[[int], Gather],
        nodes: Float[np.ndarray, "2 node"],
        offsets: Float[np.ndarray, " offset"],
        samples: int,
        dt: float,
        velocity: float,
        period: float,
    ) -> None:
        self.upgoing, (self.x, self.depth), self.count = upgoing, nodes, len(offsets)
        self.step, self.samples, self.dt = offsets[1] - offsets[0], samples, dt
        self.velocity, self.period = velocity, period
        widest = STEEPEST[1] / np.sqrt(1 - STEEPEST[1] ** 2)
        self.reach = min(int(self.depth.max() * widest / self.step) + 1, self.count // 2)
        longest = np.hypot(self.reach * self.step, self.depth.max()) / velocity
        self.length = fft.next_fast_len(
            samples + int((longest - self.depth.min() / velocity) / dt) + 1, real=True
        )
        frequency = fft.rfftfreq(self.length, dt)
        self.k = 2 * np.pi * frequency[frequency < _HIGHEST / period] / velocity
        self.pair = lru_cache(2)(self._pair)
        self.spectra = lru_cache(4 * self.reach + 2)(self._spectra)

    def __call__(self, point: int) -> Gather:
        """The record of a shot at this point of the grid. Rising points share most of the work."""
        apart = np.arange(-self.reach, self.reach + 1)
        depth = np.interp(self.step * (point + apart), self.x, self.depth)[:, None]
        distance = np.hypot(self.step * apart[:, None], depth)
        sine = self.step * np.abs(apart[:, None]) / distance
        weight = self.step * depth / distance * ramp((STEEPEST[1] - sine) / np.diff(STEEPEST))
        weight *= ramp(4 * (1 - np.abs(apart[:, None]) / (self.reach + 1)))
        weight = (
            weight * np.sqrt(1j * self.k / (2 * np.pi * distance)) * np.exp(-1j * self.k * distance)
        )
        weight *= ramp(2 * _HIGHEST * (1 - self.k / self.k[-1]))
        total = np.zeros((self.count + 2 * self.reach, len(self.k)), np.complex64)
        for shift, row in zip(apart, weight.astype(np.complex64), strict=True):
            total[self.reach + shift :][: self.count] += row * self.spectra(point + shift)
        return fft.irfft(total[self.reach : -self.reach], self.length)[:, : self.samples]

    def _spectra(self, point: int) -> Complex[np.ndarray, "offset frequency"]:
        """The gather of a node at this point. Beyond the last node the earth counts as level."""
        place = np.interp(point * self.step, self.x, np.arange(len(self.x)))
        left = min(int(place), len(self.x) - 2)
        (before, after, lag), share = self.pair(left), np.float32(place - left)
        sample = np.arange(before.shape[1])
        gather = (1 - share) * between_samples(before, sample - share * lag)
        gather += share * between_samples(after, sample + (1 - share) * lag)
        return fft.rfft(gather, self.length)[:, : len(self.k)].copy()

    def _pair(self, left: int) -> tuple[Gather, Gather, Gather]:
        """Two neighbours' gathers, and the samples by which events come later in the second."""
        before, after = self.upgoing(left), self.upgoing(left + 1)
        period = self.period / self.dt
        most = 2 * _DIP * (self.x[left + 1] - self.x[left]) / self.velocity / self.dt
        hop = max(int(period / 12), 1)
        lags = hop * np.arange(-int(most / hop) - 1, int(most / hop) + 2)
        size = [
            max(round(_WINDOW * v), 1) for v in (self.velocity * self.period / self.step, period)
        ]

        def mean(values: np.ndarray) -> np.ndarray:
            return ndimage.uniform_filter(ndimage.uniform_filter(values, size)[::2, ::4], 3)

        first, second = (
            v
            / np.sqrt(
                np.abs(ndimage.uniform_filter1d(v**2, size[1])) + 1e-3 * np.mean(v**2) + 1e-30
            )
            for v in (before, after)
        )
        alike = np.array(
            [mean(np.roll(first, k // 2, 1) * np.roll(second, k // 2 - k, 1)) for k in lags]
        )
        # Of two cycles that fit alike, the one with the lesser dip is meant; in noise, none.
        alike -= _DIP_COST * (lags / lags[-1])[:, None, None] ** 2
        weight = np.exp((alike - alike.max(axis=0)) / _ALIKE)
        lag = ndimage.gaussian_filter(
            np.tensordot(lags, weight, 1) / weight.sum(axis=0), (1, period / 8)
        )
        at = np.indices(before.shape) / np.array([2, 4])[:, None, None]
        return before, after, ndimage.map_coordinates(lag, at, np.float32, order=1, mode="nearest")
