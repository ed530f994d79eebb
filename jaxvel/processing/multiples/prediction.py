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
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex
from scipy import fft

from jaxvel.processing.multiples.offsets import Moves, Record
from jaxvel.processing.multiples.water import Water
from jaxvel.survey import Survey
from jaxvel.survey.blocks import Shots
from jaxvel.survey.signals import SPARE_ROWS, ramp, with_spare_rows
from jaxvel.threads import in_threads

_HIGHEST = 3.5  # times the dominant frequency

Spectra = Complex[Array, "offset frequency"]
Legs = Complex[Array, "node offset frequency"]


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

    def gridded(self, record: Record, shot: int) -> Spectra:
        """The spectra of a record's reflections at the grid's offsets, and spare rows of zeros."""
        # Beside the shot the direct wave's bubble drowns the reflections.
        water, used = self.water, self.used[shot]
        beyond = used & (self.offset[shot] > water.velocity * water.period / 3)
        used = beyond if beyond.any() else used
        own = self.offset[shot, used, None]
        # The direct wave is muted while it is ahead of the floor's reflection.
        floor, direct = water.time(water.floor[shot], own), water.time(0, own)
        start = floor - 1.5 * water.period
        start -= 4 * np.maximum(direct + water.period - floor, 0)
        grid = self.step * np.arange(self.count)
        moves = Moves.of(own[:, 0], grid, self.times, self.dt, water)
        taper = ramp((own.max() - grid) / (4 * self.step) + 0.75)
        moves = replace(moves, weight=moves.weight * with_spare_rows(taper.astype(np.float32)))
        traces, start = (
            with_spare_rows(v.astype(np.float32), self.used.sum(axis=1).max())
            for v in (record[used], 2 * start / water.period)
        )
        times = (2 * self.times / water.period).astype(np.float32)
        return _gridded(traces, times, start, moves, self.length, len(self.frequency))

    def recorded(self, spectra: Complex[Any, "offset frequency"], shot: int) -> Record:
        """A product of two sets of `gridded` spectra, as traces at the shot's own offsets."""
        shift = np.exp(-2j * np.pi * self.frequency * (self.times[0] - self.advance * self.dt))
        shift *= ramp(2 * (_HIGHEST - self.frequency * self.water.period))
        grid, own = self.step * np.arange(self.count), self.offset[shot, self.used[shot]]
        moves = Moves.of(grid, own, self.times, self.dt, self.water)
        traces = _recorded(spectra, shift.astype(np.complex64), moves, self.length, len(self.times))
        return np.asarray(traces)[: len(own)]


@jax.jit(static_argnums=(4, 5))
def _gridded(
    traces: Array, times: Array, start: Array, moves: Moves, length: int, frequencies: int
) -> Spectra:
    return jnp.fft.rfft(moves(traces * ramp(times - start)), length)[:, :frequencies]


@jax.jit(static_argnums=(3, 4))
def _recorded(spectra: Spectra, shift: Array, moves: Moves, length: int, samples: int) -> Array:
    return moves(jnp.fft.irfft(spectra * shift, length)[:, :samples])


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
        offsets = with_spare_rows(spread.step * np.arange(spread.count))
        nodes = len(with_spare_rows(x[spread.count - 1 :])) + len(offsets)  # a spread past any shot
        shape = nodes, len(offsets), len(spread.frequency)
        self.legs = jnp.zeros(shape, np.complex64)
        gridded = in_threads(lambda pair: spread.gridded(*pair), zip(records, nearby, strict=True))
        for k, (shot, spectra) in enumerate(zip(nearby, gridded, strict=True)):
            for node in np.flatnonzero((weight := 1 - np.abs(place - k)) > 1e-3):
                # Between coarse shots the floor must be aligned, or it would be doubled.
                late = water.time(floor[node], offsets) - water.time(water.floor[shot], offsets)
                late *= water.period / 16 < abs(late[0]) < 2 * water.period
                terms = np.float32(weight[node]), late.astype(np.float32), spread.frequency
                self.legs = _with_leg(self.legs, np.int32(node), spectra, *terms)

    def __call__(self, recorded: Spectra, shot: int, primaries: Record | None = None) -> Record:
        """The multiples on a shot's used traces, from its `gridded` record and its `primaries` P₀.

        Without those, the whole record counts as primaries.
        """
        spread = self.spread
        node = round((spread.x[shot] - self.origin) / spread.step)
        first = recorded if primaries is None else spread.gridded(primaries, shot)
        sizes = np.array([node, spread.count, spread.margin], np.int32)
        return spread.recorded(_bounced(self.legs, first, recorded, *sizes), shot)


@jax.jit(donate_argnums=0)
def _with_leg(
    legs: Legs, node: Array, spectra: Spectra, weight: Array, late: Array, frequency: Array
) -> Legs:
    """The legs with a share of a shot's spectra, `late` by these seconds, added at one node."""

    def delayed() -> Spectra:
        return spectra * jnp.exp(-2j * np.pi * late[:, None] * frequency)

    leg = legs[node] + weight * lax.cond(late[0] == 0, lambda: spectra, delayed)
    return lax.dynamic_update_index_in_dim(legs, leg, node, 0)


@jax.jit
def _bounced(
    legs: Legs, first: Spectra, recorded: Spectra, node: Array, count: Array, margin: Array
) -> Spectra:
    """Σ_k P(r, k) · P₀(k, s) for the shot at a `node`, whose primaries are `first`.

    The grid has `count` offsets, and the sum fades out over `margin` points beyond both ends.
    """
    rows, frequencies = first.shape
    size, zero = (SPARE_ROWS, frequencies), np.int32(0)

    def taper(k: Array) -> Array:
        return ramp(2 * (1 - k.astype(np.float32) / (margin + 1)))

    def added(total: Array, row: Array, terms: Array) -> Array:
        terms += lax.dynamic_slice(total, (row, zero), terms.shape)
        return lax.dynamic_update_slice(total, terms, (row, zero))

    def bounce(k: Array, total: Array) -> Array:
        """At the point `k` steps ahead of the shot. Behind it, P₀ comes from reciprocity."""
        behind = taper(-k) * (legs[node + k, abs(k)] - recorded[abs(k)] + first[abs(k)])
        incoming = jnp.where(k < 0, behind, first[abs(k)])

        def piece(n: Array, total: Array) -> Array:
            outgoing = lax.dynamic_slice(legs, (node + k, n * SPARE_ROWS, zero), (1, *size))[0]
            return added(total, rows + k + n * SPARE_ROWS, incoming * outgoing)

        pieces = -(-(count - jnp.maximum(k, 0)) // SPARE_ROWS)
        return lax.fori_loop(zero, pieces, piece, total)

    def beyond(k: Array, total: Array) -> Array:
        """At the point `k` steps beyond each receiver, from which P comes by reciprocity."""
        outgoing = lax.dynamic_slice(legs, (node, k, zero), (rows, 1, frequencies))[:, 0]
        incoming = lax.dynamic_slice_in_dim(padded, k, rows)
        return total + taper(k) * incoming * outgoing

    total = jnp.zeros((2 * rows + SPARE_ROWS, frequencies), first.dtype)
    total = lax.fori_loop(-margin, count, bounce, total)[rows : 2 * rows]
    padded = jnp.pad(first, ((0, rows), (0, 0)))
    return lax.fori_loop(zero + 1, margin + 1, beyond, total)
