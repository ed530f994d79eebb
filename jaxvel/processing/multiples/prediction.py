"""Surface multiples, predicted by convolving the records with one another.

A multiple from s to r is a primary from s to some point k of the surface, followed by any event
from k to r. So, for each frequency and up to the inverse wavelet,

    M(r, s) = Σ_k P(r, k) · P₀(k, s).

The points k lie on a regular grid, where neither shots nor receivers need be. Offsets that were
not recorded come from the nearest ones by moveout in the top layer, shots from their neighbours
at equal offset, and the far side of the shot from reciprocity. The two sides of a split spread
are treated apart, which keeps aliased bounce points out of the sum.
"""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft

from jaxvel.processing.multiples.water import Water
from jaxvel.survey import Survey
from jaxvel.survey.blocks import Shots
from jaxvel.survey.signals import between_samples, ramp
from jaxvel.threads import in_threads

_HIGHEST = 3.5  # times the dominant frequency

Record = Float[np.ndarray, "channel time"]


class Spread:
    """The grid of bounce points on one side of the shots.

    Attributes:
        side: 1 towards rising x, or -1.
        x: The shots' positions, rising towards that side, m.
        offset: Each trace's offset towards it, m.
        used: The live traces on it and within reach.
        step: Of the grid, m.
        count: Offsets on the grid, from 0.
        margin: Bounce points behind the source and beyond the receiver.
        advance: Samples by which predictions are moved up, for they hold the wavelet's delay twice.
    """

    def __init__(self, survey: Survey, water: Water, side: int, step: float, reach: float) -> None:
        x = side * np.asarray(survey.stations, float)[:, 0]
        self.x, self.water, self.step = x[np.asarray(survey.source_station)], water, step
        self.side = side
        self.offset = x[np.asarray(survey.receiver_station)] - self.x[:, None]
        # A trace at the shot belongs to one side only.
        towards = self.offset >= 0 if side > 0 else self.offset > 0
        self.used = np.asarray(survey.live) & towards & (self.offset <= reach)
        self.used &= self.used.sum(axis=1, keepdims=True) >= 4
        self.count = int(np.ceil(self.offset[self.used].max(initial=0) / step - 1e-3)) + 1
        self.dt, self.times = survey.dt, survey.t0 + survey.dt * np.arange(survey.traces.shape[-1])
        self.advance = round((water.period / 2 if water.delay is None else water.delay) / self.dt)
        fresnel = water.velocity * np.sqrt(self.times[-1] * water.period)
        self.margin = min(int(np.ceil(fresnel / step)), self.count - 1)
        self.length = fft.next_fast_len(2 * len(self.times), real=True)
        frequency = fft.rfftfreq(self.length, self.dt)
        self.frequency = frequency[frequency < _HIGHEST / water.period].astype(np.float32)

    def around(self, shots: Shots) -> Shots:
        """The shots whose records predict the multiples of these."""
        known = np.flatnonzero(self.used.any(axis=1))
        known = known[np.argsort(self.x[known], kind="stable")]
        low = self.x[shots].min() - self.step * (self.margin + 1)
        high = self.x[shots].max() + self.step * self.count
        first, last = np.searchsorted(self.x[known], (low, high))
        return known[max(first - 1, 0) : last + 1]

    def gridded(self, record: Record, shot: int) -> Complex[np.ndarray, "offset frequency"]:
        """The spectra of a record's reflections at the grid's offsets."""
        # Beside the shot the direct wave's bubble drowns the reflections.
        water, used = self.water, self.used[shot]
        beyond = used & (self.offset[shot] > water.velocity * water.period / 3)
        used = beyond if beyond.any() else used
        own = self.offset[shot, used, None]
        # The direct wave is muted while it is ahead of the floor's reflection.
        floor, direct = water.time(water.floor[shot], own), water.time(0, own)
        start = floor - 1.5 * water.period
        start -= 4 * np.maximum(direct + water.period - floor, 0)
        muted = record[used] * ramp((self.times - start) / (water.period / 2))
        grid = self.step * np.arange(self.count)
        traces = moved(muted, own[:, 0], grid, self.times, self.dt, water)
        traces *= ramp((own.max() - grid) / (4 * self.step) + 0.75)[:, None]
        return fft.rfft(traces, self.length)[:, : len(self.frequency)]

    def recorded(self, spectra: Complex[np.ndarray, "offset frequency"], shot: int) -> Record:
        """A product of two sets of `gridded` spectra, as traces at the shot's own offsets."""
        shift = np.exp(-2j * np.pi * self.frequency * (self.times[0] - self.advance * self.dt))
        shift *= ramp(2 * (_HIGHEST - self.frequency * self.water.period))
        traces = fft.irfft(spectra * shift.astype(np.complex64), self.length)[:, : len(self.times)]
        grid = self.step * np.arange(self.count)
        return moved(
            traces, grid, self.offset[shot, self.used[shot]], self.times, self.dt, self.water
        )


def moved(
    traces: Record,
    known: np.ndarray,
    wanted: np.ndarray,
    times: np.ndarray,
    dt: float,
    water: Water,
) -> Record:
    """Traces at other offsets, linearly between the two nearest after differential moveout."""
    order = np.argsort(known, kind="stable")
    place = np.interp(wanted, known[order], np.arange(len(known)))
    out = np.zeros((len(wanted), len(times)), np.float32)
    delay, velocity = water.delay or 0, water.velocity
    for index in np.floor(place), np.floor(place) + 1:
        rows = np.flatnonzero((weight := 1 - np.abs(place - index)) > 1e-3)
        source = order[index[rows].astype(int)]
        change = (known[source] ** 2 - wanted[rows] ** 2) / velocity**2
        values = traces[source].astype(np.float32)
        shifted = np.flatnonzero(np.abs(change) > 1e-3 * dt * times[-1])
        # Ahead of the direct wave the shift stays what it is there.
        time = np.maximum(times - delay, np.abs(wanted[rows[shifted], None]) / velocity)
        shift = np.sqrt(np.maximum(time**2 + change[shifted, None], 0)) - time
        values[shifted] = between_samples(values[shifted], np.arange(len(times)) + shift / dt)
        out[rows] += weight[rows, None] * values
    return out


class Predictor:
    """The records P from every bounce point that some shots need."""

    def __init__(
        self, spread: Spread, shots: Shots, nearby: Shots, records: Iterable[Record]
    ) -> None:
        """`records` are those of the shots `nearby`, which are `spread.around(shots)`."""
        self.spread, water = spread, spread.water
        self.origin = spread.x[shots].min() - spread.margin * spread.step
        count = round((spread.x[shots].max() - self.origin) / spread.step) + spread.count
        x = self.origin + spread.step * np.arange(count)
        place = np.interp(x, spread.x[nearby], np.arange(len(nearby)))
        floor = np.interp(x, spread.x[nearby], water.floor[nearby])
        offsets = spread.step * np.arange(spread.count)
        self.legs = np.zeros((count, spread.count, len(spread.frequency)), np.complex64)
        gridded = in_threads(lambda pair: spread.gridded(*pair), zip(records, nearby, strict=True))
        for k, (shot, spectra) in enumerate(zip(nearby, gridded, strict=True)):
            for node in np.flatnonzero((weight := 1 - np.abs(place - k)) > 1e-3):
                # Between coarse shots the floor must be aligned, or it would be doubled.
                late = water.time(floor[node], offsets) - water.time(water.floor[shot], offsets)
                turn: np.ndarray | float = 1.0
                if water.period / 16 < abs(late[0]) < 2 * water.period:
                    turn = np.exp(-2j * np.pi * np.outer(late, spread.frequency))
                self.legs[node] += np.float32(weight[node]) * spectra * turn

    def __call__(self, primaries: Record, record: Record, shot: int) -> Record:
        """The multiples of the shot's `record` on the used traces, from its `primaries` P₀."""
        spread, legs = self.spread, self.legs
        count, margin = spread.count, spread.margin
        node = round((spread.x[shot] - self.origin) / spread.step)
        first = spread.gridded(primaries, shot)
        removed = 0 * first if primaries is record else spread.gridded(record, shot) - first
        taper = ramp(2 * (1 - np.arange(margin + 1) / (margin + 1))).astype(np.float32)
        total = np.zeros_like(first)
        for k in range(count):
            total[k:] += first[k] * legs[node + k, : count - k]
        for k in range(1, margin + 1):
            behind = taper[k] * (legs[node - k, k] - removed[k])
            total[:-k] += behind * legs[node - k, k:]
            total[:-k] += taper[k] * first[k:] * legs[node : node + count - k, k]
        return spread.recorded(total, shot)
