"""The reverberation in shallow water, predicted from a model of the water layer.

With E the round trip through the water (see `waveguide`), a reflection P₀ from below the floor
rings on under the source and under the receiver, and is recorded as P = P₀ / (1 + Eₛ)(1 + Eᵣ). So

    M = P − P₀ = −(Eₛ + Eᵣ + Eₛ Eᵣ) P

holds the peg-legs of every order (Backus). Each shot is filtered alone, so a wave is taken to leave
at the angle at which it returns. In shallow water a wrong angle changes the round trip very little.
"""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import fft

from jaxvel.processing.multiples.matching import locally_matched
from jaxvel.processing.multiples.offsets import Record
from jaxvel.processing.multiples.prediction import Spread
from jaxvel.processing.multiples.waveguide import Waveguide
from jaxvel.survey import Survey
from jaxvel.survey.blocks import Records, Shots, map_shots
from jaxvel.survey.signals import ramp

_DEPTH_STEP = 1 / 20  # wavelengths between the depths whose round trips are interpolated
_MODELLED = 12.0  # wavelengths of offset within which the water's own waves are subtracted
_STEEPEST = 0.85, 1.0  # sines of the angle below the floor, between which guided waves fade out


def reverberation(survey: Survey, guide: Waveguide, sides: list[Spread]) -> Any:
    """All but the reflections from below the floor, kept as the survey's traces are."""
    filters = [_Dereverberation(guide, spread) for spread in sides]

    def noise(records: Records, shots: Shots) -> Records:
        removed = np.array(records)
        for side in filters:
            for k, shot in enumerate(shots):
                if (used := side.spread.used[shot]).any():
                    removed[k, used] -= side(records[k], shot)
        return removed

    return map_shots(survey, noise)


class _Dereverberation:
    """Takes the water's own waves and the peg-legs out of one side of the shots."""

    def __init__(self, guide: Waveguide, spread: Spread) -> None:
        self.guide, self.spread = guide, spread
        self.wavelength = spread.water.velocity * spread.water.period
        self.mirrored = min(spread.margin, spread.count - 1)
        self.length = fft.next_fast_len(spread.count + 3 * self.mirrored)
        omega = 2 * np.pi * np.maximum(spread.frequency, spread.frequency[1])
        # Nearly all waves run away from the shot, so aliased ones are counted as doing so.
        nyquist = np.pi / spread.step
        lowest = np.clip(omega / spread.water.velocity - 2 * nyquist, -nyquist, -nyquist / 3)
        k = (-2 * np.pi * fft.fftfreq(self.length, spread.step)[:, None] - lowest) % (2 * nyquist)
        k += lowest
        sine = np.abs(k) / omega * guide.medium.below
        self.passed = ramp((_STEEPEST[1] - sine) / np.diff(_STEEPEST)).astype(np.float32)
        step = _DEPTH_STEP * self.wavelength
        self.depths = np.arange(guide.depths.min(), guide.depths.max() + 1.5 * step, step)
        trips = guide.medium.round_trip(self.depths[:, None, None], k, omega * (1 - 1e-6j))
        self.trips = trips.astype(np.complex64)

    def reflections(self, record: Record, shot: int) -> Record:
        """The used traces without the direct wave and the floor's reflection and multiples."""
        spread, water = self.spread, self.spread.water
        traces, offsets = record[spread.used[shot]].copy(), spread.offset[shot, spread.used[shot]]
        near = (offsets > self.wavelength / 10) & (offsets < _MODELLED * self.wavelength)
        if near.any():
            x = spread.side * (spread.x[shot] + np.median(offsets[near]) / 4)
            model = self.guide.waves(offsets[near], float(self.guide.depth(x)), spread.times)
            model *= ramp(3 - 3 * offsets[near, None] / (_MODELLED * self.wavelength))
            model *= np.vdot(model, traces[near]) / (np.vdot(model, model) + 1e-300)
            traces[near] -= locally_matched(model, traces[near], water.period / spread.dt)
        return traces * self.behind(shot)

    def behind(self, shot: int) -> Float[np.ndarray, "trace time"]:
        """A taper that rises to 1 once the floor's reflection has passed."""
        spread, water = self.spread, self.spread.water
        floor = water.time(water.floor[shot], spread.offset[shot, spread.used[shot], None])
        return ramp((spread.times - floor) / water.period / 1.5 - 0.3).astype(np.float32)

    def __call__(self, record: Record, shot: int) -> Record:
        """P₀ on the used traces."""
        spread, used = self.spread, self.spread.used[shot]
        cleaned = np.zeros_like(record)
        cleaned[used] = self.reflections(record, shot)
        spectra = np.asarray(spread.gridded(cleaned, shot))[: spread.count]
        # By reciprocity the records go on behind the shot, as they do under level layers.
        extended = np.zeros((self.length, spectra.shape[1]), spectra.dtype)
        extended[: spread.count] = spectra
        behind = np.arange(1, self.mirrored + 1)
        extended[-behind] = spectra[behind] * ramp(1 - behind / (self.mirrored + 1))[:, None]
        waves = fft.fft(extended, axis=0)

        x = spread.x[shot] + spread.step * np.arange(spread.count)
        place = np.interp(
            self.guide.depth(spread.side * x), self.depths, np.arange(len(self.depths))
        )
        weights = np.maximum(1 - np.abs(place - np.arange(len(self.depths))[:, None]), 0)
        at_source = np.tensordot(weights[:, 0].astype(np.float32), self.trips, 1)
        noise = fft.ifft((1 - self.passed) * waves, axis=0)[: spread.count]
        for weight, trip in zip(weights, self.trips, strict=True):
            if weight.any():
                ringing = (at_source + trip + at_source * trip) * self.passed * waves
                noise -= weight[:, None] * fft.ifft(ringing, axis=0)[: spread.count]
        # `recorded` expects a product of two records, which counts their start and delay twice.
        noise *= np.exp(
            2j * np.pi * spread.frequency * (spread.times[0] - spread.advance * spread.dt)
        )
        return cleaned[used] - spread.recorded(noise, shot) * self.behind(shot)
