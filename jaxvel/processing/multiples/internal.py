"""The step that takes out the multiples which ring between hard, nearly level beds.

Midpoint gathers are split into plane waves, by a cosine transform for a line source and by a Hankel
transform for a point source. Thin beds are fitted to those, and the beds' multiples go back to
offset and time. Between the fitted midpoints they are interpolated along their dip.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft, special

from jaxvel.processing.base import AbstractStep, Finding, Processed
from jaxvel.processing.corrections import Subtraction
from jaxvel.processing.multiples.beds import PERIOD, Beds, Waves, fit_beds, largest_wavelet
from jaxvel.processing.multiples.offsets import Record, moved
from jaxvel.processing.multiples.water import Water
from jaxvel.survey import Scales, Survey
from jaxvel.survey.blocks import Records, Shots, host_offsets, map_shots
from jaxvel.survey.signals import between_samples, ramp
from jaxvel.survey.storage import take

_FARTHEST, _LATEST = 20.0, 60.0  # wavelengths of offset and periods of time that are treated
_SPACING, _WIDTH = 3.0, 1.0  # wavelengths between the fitted midpoints, and across each
_FEWEST_OFFSETS = 12
_ALIKE = 1 / 32  # wavelengths, within which offsets count as one
_TAPER = 0.25  # share of the offsets, at their far end
_FITTED = np.linspace(0.03, 0.55, 14)  # sines at the surface; wider waves hardly pass hard beds
_WIDEST = 0.9  # the same for the prediction
_BEYOND, _REPEAT = 1.8, 3.5  # spreads, at which predicted waves end, and at which they repeat
# Shares of the energy that the multiples foretell:
_PROMISING = 0.25  # which ringing beds reach in any rough fit; other ground stays under 0.1
_NEEDED = 0.6  # from which a subtraction takes out more than it adds
_LEFT = (
    "hard beds ring, and their internal multiples could not be modelled all along the line; "
    "velocities below those beds may be too slow"
)


@dataclass(frozen=True, kw_only=True)
class InternalMultiples(AbstractStep):
    """Subtracts the multiples of thin level beds that are fitted to the records.

    It is needed if, at mid-line, the beds above each time foretell much of what comes next. The
    records must be free of surface multiples, and their wavelet short and at time zero.
    """

    name = "internal_multiples"
    areal = False

    def fit(self, records: Processed) -> Finding:
        line = _Midpoints.of(records)
        if line is None:
            message = "it needs a first arrival, and midpoints with a dozen offsets"
            return Finding(message, skipped=True)
        trial = line.trial(0 if self.forced else _PROMISING)
        figures = {"foretold": trial.share}
        if trial.share < _PROMISING and not self.forced:
            return Finding("no hard beds ring strongly enough to hide the primaries", None, figures)
        gathers, shares = zip(*(line.multiples(x, trial) for x in line.places), strict=True)
        used = self.forced | (np.array(shares) >= _NEEDED)
        # One failure between two good fits is bridged. In a longer gap nothing is subtracted.
        covered = used | (
            np.convolve(np.pad(used, 1, constant_values=True), [1, 0, 1], "valid") > 1
        )
        kept = np.flatnonzero(used | ~covered)
        if not used.any():
            return Finding("hard beds ring, but could not be modelled", None, figures, True, _LEFT)
        noise = line.between(line.places[kept], [gathers[k] * used[k] for k in kept])
        figures |= {"foretold": float(np.median(shares)), "treated": float(used.mean())}
        message = (
            f"internal multiples were subtracted at {used.sum()} of {len(used)} midpoints; the "
            f"beds above each time foretell {max(figures['foretold'], 0):.0%} of the energy"
        )
        return Finding(
            message, Subtraction(noise), figures, False, None if covered.all() else _LEFT
        )


def has_internal_multiples(records: Processed) -> bool:
    """Whether `InternalMultiples` would find any, without the work of removing them."""
    line = _Midpoints.of(records)
    return line is not None and line.trial().share >= _PROMISING


class _Trial(NamedTuple):
    """The `share` that the multiples foretell, with this kind of source and this wavelet."""

    share: float
    is_point: bool
    wavelet: Float[np.ndarray, " lag"]


class _Midpoints:
    """A line's midpoint gathers on one grid of offsets, and their plane waves."""

    def __init__(self, survey: Survey, scales: Scales, velocity: float) -> None:
        self.survey, self.scales, self.velocity = survey, scales, velocity
        period, self.wavelength = scales.period, velocity * scales.period
        x, self.offsets = np.asarray(survey.stations, float)[:, 0], host_offsets(survey)
        self.x = (x[np.asarray(survey.receiver_station)] + x[survey.source_station, None]) / 2
        self.used = np.asarray(survey.live) & (self.offsets <= _FARTHEST * self.wavelength)
        self.step = min(scales.receiver_spacing, self.wavelength / 3)
        farthest = self.offsets[self.used].max(initial=0)
        self.grid = self.step * (np.arange(int(farthest / self.step) + 2) + 0.5)
        times = survey.t0 + survey.dt * np.arange(survey.traces.shape[-1])
        self.times, self.tick = times[times < _LATEST * period], period / PERIOD
        self.samples = int(self.times.max(initial=0) / self.tick)
        self.length = 2 * fft.next_fast_len(
            self.samples // 2 + int(farthest / velocity / self.tick) + 1
        )
        self.omega = 2 * np.pi * fft.rfftfreq(self.length, self.tick)
        self.layer = Water(velocity, 0.0, np.zeros(0), period)
        self.places = self._places(farthest) if self.used.any() else np.zeros(0)

    @classmethod
    def of(cls, records: Processed) -> "_Midpoints | None":
        survey, scales = records.survey, records.scales
        if survey.stations.shape[1] == 3 or not (
            scales.direct_velocity and scales.receiver_spacing
        ):
            return None
        line = cls(survey, scales, scales.direct_velocity)
        return line if len(line.places) and line.samples > 4 * PERIOD else None

    def _rows(self, x: float) -> np.ndarray:
        return np.flatnonzero(self.used & (np.abs(self.x - x) <= _WIDTH * self.wavelength / 2))

    def _places(self, farthest: float) -> Float[np.ndarray, " place"]:
        """Evenly spaced midpoints, as far as their gathers have the near half of the spread."""
        x = self.x[self.used]
        count = int(np.ptp(x) / (_SPACING * self.wavelength)) + 1
        places = x.min() + np.ptp(x) * (np.arange(count) + 0.5) / count
        offsets = (np.unique(self.offsets.flat[self._rows(x)] // self.step) for x in places)
        near = (self.offsets[self.used].min() + self.wavelength) / self.step
        half = farthest / 2 / self.step
        return places[[len(v) >= _FEWEST_OFFSETS and v[0] < near and v[-1] > half for v in offsets]]

    def _live(self, offsets: np.ndarray) -> Record:
        """A taper that mutes the first arrival and the end of the records."""
        late = self.times - offsets[:, None] / self.velocity - self.scales.direct_delay
        period = self.scales.period
        return ramp(late / period - 1.2) * ramp((self.times[-1] - self.times) / period)

    def _kernel(self, sines: np.ndarray, is_point: bool) -> Float[np.ndarray, "f sine offset"]:
        phase = np.multiply.outer(self.omega, np.outer(sines / self.velocity, self.grid))
        return (special.j0 if is_point else np.cos)(phase.astype("f4"))

    def _filter(self, sines: np.ndarray, is_point: bool) -> Complex[np.ndarray, "f sine"]:
        """What turns the transform of a record into reflection coefficients times its wavelet."""
        turn = (1j * self.omega * self.tick + 1e-9) ** (1 if is_point else 0.5)
        return np.outer(turn, np.sqrt(1 - sines**2))

    def waves(self, x: float, is_point: bool) -> tuple[Waves, float]:
        """The plane waves at a midpoint, and the aperture that `fit_beds` takes."""
        rows, dt = self._rows(x), self.survey.dt
        offsets = self.offsets.flat[rows]
        traces = take(self.survey.traces, rows).real[:, : len(self.times)] / self.scales.amplitude
        # Traces at nearly one offset are averaged, which lowers the noise and cancels the dip.
        group = np.unique(np.round(offsets / self.wavelength / _ALIKE), return_inverse=True)[1]
        mean = (group == np.arange(group.max() + 1)[:, None]) / np.bincount(group)[:, None]
        traces, offsets = mean @ (traces * self._live(offsets)), mean @ offsets
        gather = moved(traces, offsets, self.grid, self.times, dt, self.layer)
        weight = ramp((1 - self.grid / offsets.max()) / _TAPER) * (self.grid if is_point else 1)
        spectra = (gather * weight[:, None]) @ np.exp(-1j * np.outer(self.times, self.omega))
        spectra *= ramp(6 * (1 - self.omega / self.omega[-1])) * dt / self.tick * self.step
        stack = np.einsum("fpx,xf->fp", self._kernel(_FITTED, is_point), spectra)
        waves = fft.irfft((stack * self._filter(_FITTED, is_point)).T)[:, : self.samples]
        return waves, (1 - _TAPER) * offsets.max() / self.velocity / self.tick

    def trial(self, least: float = _PROMISING) -> _Trial:
        """The kind of source and the polarity that foretell most at mid-line.

        The search ends if the first foretells less than the `least` share.
        """
        best = _Trial(-1.0, False, np.zeros(0))
        for is_point in False, True:
            waves, aperture = self.waves(self.places[len(self.places) // 2], is_point)
            for sign in 1, -1:
                start = Beds.under(sign * largest_wavelet(waves))
                beds, share = fit_beds(waves, _FITTED, aperture, start, trial=True)
                best = _Trial(share, is_point, beds.wavelet) if share > best.share else best
                if best.share < least:
                    return best
        return best

    def multiples(self, x: float, trial: _Trial) -> tuple[Record, float]:
        """The multiples at a midpoint on the grid of offsets, and the share that they foretell."""
        waves, aperture = self.waves(x, trial.is_point)
        beds, share = fit_beds(waves, _FITTED, aperture, Beds.under(trial.wavelet))
        # A sum over slownesses repeats in offset, so waves from beyond the spread are muted.
        spread = self.grid[-1] / self.velocity / self.tick
        step = 2 / (_REPEAT * spread)
        every = np.arange(step / 2, _WIDEST, step)
        spectra = np.zeros((len(self.grid), len(self.omega)), complex)
        for sines in np.array_split(every, -(-len(every) // len(_FITTED))):
            inside = ramp((_BEYOND - beds.ringing_reach(sines, self.samples) / spread) / 0.4)
            stack = fft.rfft(beds.multiples(sines, self.samples) * inside, self.length).T
            stack *= ramp((_WIDEST - sines) / 0.2) / self._filter(sines, trial.is_point)
            omega, slowness = self.omega[:, None], sines / self.velocity
            stack *= (omega**2 * slowness if trial.is_point else 2 * omega / np.pi) * step
            spectra += np.einsum("fpx,fp->xf", self._kernel(sines, trial.is_point), stack)
        gather = (spectra @ np.exp(1j * np.outer(self.omega, self.times))).real
        gather *= 2 / self.length / self.velocity * self.scales.amplitude
        return gather.astype(np.float32), share

    def between(self, places: np.ndarray, gathers: list[Record]) -> Records:
        """Every trace's multiples, from the gathers at the two nearest `places`."""
        lags = [_lag(*pair, self.scales.period / self.survey.dt) for pair in pairwise(gathers)]
        delays = np.r_[0, np.cumsum(lags)]
        if len(places) > 1:  # the dip goes on beyond the ends
            ends, known = np.array([self.x.min() - 1, self.x.max() + 1]), [0, -1]
            slopes = (np.diff(delays) / np.diff(places))[known]
            beyond = delays[known] + slopes * (ends - places[known])
            along = np.r_[ends[0], places, ends[1]], np.r_[beyond[0], delays, beyond[1]]
        else:
            along = places, delays
        samples, dt = np.arange(len(self.times)), self.survey.dt

        def noise(records: Records, shots: Shots) -> Records:
            out, used = np.zeros_like(records), self.used[shots]
            x, offsets = self.x[shots][used], self.offsets[shots][used]
            place, delay = np.interp(x, places, np.arange(len(places))), np.interp(x, *along)
            traces = np.zeros((len(x), len(samples)), np.float32)
            for k, gather in enumerate(gathers):
                if len(rows := np.flatnonzero(np.abs(place - k) < 1)):
                    part = moved(gather, self.grid, offsets[rows], self.times, dt, self.layer)
                    part = between_samples(part, samples - (delay[rows, None] - delays[k]))
                    traces[rows] += (1 - np.abs(place[rows, None] - k)) * part
            fade = ramp(_FARTHEST - offsets[:, None] / self.wavelength)
            out[used, : len(samples)] = traces * self._live(offsets) * fade
            return out

        return map_shots(self.survey, noise)


def _lag(first: Record, second: Record, period: float) -> float:
    """By how many samples the second gather's near offsets are later; within a `period`."""
    near, length = slice(len(first) // 4 + 1), 2 * first.shape[1]
    cross = (fft.rfft(second[near], length) * fft.rfft(first[near], length).conj()).sum(axis=0)
    lags = np.linspace(-period, period, 201)
    match = (np.exp(2j * np.pi * np.outer(lags, fft.rfftfreq(length))) @ cross).real
    return float(lags[match.argmax()]) if match.any() else 0.0
