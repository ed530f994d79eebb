"""Ground roll, Love waves and guided waves: whatever travels outward slower than a reflection."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage, signal

from jaxvel.errors import InputError
from jaxvel.processing.base import AbstractStep, Finding, Processed
from jaxvel.processing.corrections import Subtraction
from jaxvel.processing.near_surface.tau_p import TauP
from jaxvel.processing.receiver_lines import receiver_lines
from jaxvel.survey import Scales, Survey
from jaxvel.survey.blocks import host_offsets, map_shots, read_shots, spread_shots
from jaxvel.survey.conditioning import mute_taper
from jaxvel.survey.scales import default_band
from jaxvel.survey.signals import ramp

# Slownesses are in units of the first arrival's.
_FASTEST, _SLOWEST = 0.85, 5.0  # of what is removed
_SURELY_NOISE = 1.15  # no reflection is this slow
# A reflection at the angle θ has p x / t = sin²θ; a surface wave has its group over phase velocity.
_STRAIGHT, _SURELY_STRAIGHT = 0.3, 0.6
_WAVELENGTHS, _FEWEST_TRACES, _MOST_TRACES = 4, 14, 32  # in a window
_GAIN_PERIODS = 4
_HOP = 3  # periods between short-time spectra
_LOUD = 1.5  # times the usual power
_BATCH = 16  # windows transformed at a time
_TRIAL_SHOTS = 6
_TRIAL_TRACES = 1500  # over an area, where one shot may hold as many as those shots of a line
_NEEDED = 0.04  # share of the balanced energy


@dataclass(frozen=True, kw_only=True)
class SurfaceWaves(AbstractStep):
    """Subtracts slow outgoing waves, modelled by a sparse τ-p transform in windows of each shot.

    It is needed if more energy travels outward than inward at slownesses beyond the first
    arrival's: random noise does both alike, and reflections neither. First arrivals are kept.
    What scattering has left with no slope is then scaled down, in time and frequency. The
    finding's `details` is the least stacking velocity that a reflection can have.

    Attributes:
        velocity: Waves slower than this are removed, m/s. By default it is 1.18 times the first
            arrival's velocity, which spares reflections up to 58 degrees.
    """

    velocity: float | None = None
    name: ClassVar[str] = "surface_waves"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.velocity is not None and not 0 < self.velocity < np.inf:
            raise InputError(f"the surface waves' velocity is {self.velocity}; give m/s, above 0")

    def fit(self, records: Processed) -> Finding:
        survey, scales = records.survey, records.scales
        if records.weathering is not None:  # whose direct wave may be clearer than the head wave
            delay = max(scales.direct_delay, 0)
            scales = replace(scales, direct_velocity=records.weathering.below, direct_delay=delay)
        first = scales.direct_velocity if self.velocity is None else self.velocity * _FASTEST
        if first is None:
            return Finding("there is no first arrival to compare them with", skipped=True)
        if not scales.receiver_spacing or survey.live.shape[1] < _FEWEST_TRACES // 2:
            return Finding("the shots have too few channels", skipped=True)
        count = _TRIAL_SHOTS
        if survey.stations.shape[1] == 3:
            count = min(count, -(-_TRIAL_TRACES // survey.live.shape[1]))
        windows, trial = _Windows(survey, scales, first), spread_shots(survey, count)
        share, slowness = windows.slow_share(read_shots(survey, trial), trial)
        figures = {"share": share}
        if share < _NEEDED and not self.forced and self.velocity is None:
            return Finding(f"slow waves hold {share:.1%} of the balanced energy", figures=figures)
        return Finding(
            f"waves slower than {first / _FASTEST:.0f} m/s were removed; those around "
            f"{1 / slowness:.0f} m/s held {share:.0%} of the balanced energy",
            Subtraction(map_shots(survey, windows.noise)),
            figures | {"velocity": 1 / slowness, "cut_velocity": first / _FASTEST},
            details=first / _SURELY_NOISE,
        )


class _Windows:
    """Overlapping windows of offset on each side of each shot, all on one grid of offsets.

    Over an area, each receiver line has two sides, which meet where it passes nearest to the shot.
    Surface waves are straight against the true offset there too, but it is unevenly sampled.
    """

    def __init__(self, survey: Survey, scales: Scales, first: float) -> None:
        self.survey, self.scales, self.offsets = survey, scales, host_offsets(survey)
        self.live, x = np.asarray(survey.live), np.asarray(survey.stations)[:, 0]
        self.places = np.asarray(survey.stations, float)[:, :-1]
        self.ends = np.asarray(survey.source_station), np.asarray(survey.receiver_station)
        spacing, wavelength = scales.receiver_spacing, first * scales.period
        gaps = round(np.clip(_WAVELENGTHS * wavelength / spacing, _FEWEST_TRACES, _MOST_TRACES))
        # Irregular stations need a finer grid, most of whose nodes stay empty.
        steps = np.diff(
            np.unique(x[np.asarray(survey.receiver_station)[self.live.sum(1).argmax()]])
        )
        uneven = np.abs(steps / spacing - np.round(steps / spacing)).mean() if len(steps) else 0
        fine = 1 if uneven < 0.03 and self.places.shape[1] == 1 else 5
        self.step, self.nodes = spacing / fine, gaps * fine + 1
        count = int(_SLOWEST * 2 * gaps * spacing / wavelength)
        self.slowness = np.linspace(-_SLOWEST, _SLOWEST, 2 * count + 1)
        self.first = first
        self.transform = TauP(
            self.step * (np.arange(self.nodes) - (self.nodes - 1) / 2),
            self.slowness / first,
            samples=survey.traces.shape[-1],
            dt=survey.dt,
            max_frequency=default_band(scales.period)[1],
        )

    def slow_share(self, records: np.ndarray, shots: np.ndarray) -> tuple[float, float]:
        """The excess of slow outgoing energy over incoming, as a share, and its median slowness."""
        balanced = self._balanced(records)[0] * self._behind(shots, 1.0)
        power, energy = np.zeros(len(self.slowness)), 1e-30
        for _, _, panels, centre in self._panels(balanced, shots):
            straight = self._straightness(centre) > _SURELY_STRAIGHT
            power += (np.abs(panels) ** 2 * straight).sum(axis=(0, 2))
            energy += (np.abs(panels) ** 2).sum()
        excess = np.where(self.slowness > _SURELY_NOISE, power - power[::-1], 0)
        total = np.cumsum(np.maximum(excess, 0) + 1e-30 * (self.slowness > _SURELY_NOISE))
        median = self.slowness[np.searchsorted(total, total[-1] / 2)] / self.first
        return max(float(excess.sum() / energy), 0.0), float(median)

    def noise(self, records: np.ndarray, shots: np.ndarray) -> Float[np.ndarray, "shot x time"]:
        """The slow outgoing waves behind the first arrivals."""
        balanced, level = self._balanced(records)
        slow = ramp((self.slowness - _FASTEST) / 0.2 + 0.5).astype(records.dtype)[:, None]
        noise, cover = np.zeros(records.shape), np.full(records.shape[:2], 1e-30)
        for (window, node), at, panels, centre in self._panels(balanced, shots):
            kept = (slow * ramp(self._straightness(centre) / _STRAIGHT * 2 - 1)).astype(slow.dtype)
            found = np.asarray(self.transform.gathers(panels * kept))[window, node]
            taper = np.sin(np.pi * (node + 1) / (self.nodes + 1)) ** 2
            np.add.at(noise, at, found * taper[:, None])
            np.add.at(cover, at, taper)
        behind = self._behind(shots, 0.0)
        noise *= level * behind / cover[..., None]
        return noise + np.array(list(map(self._scattered, records - noise, shots, behind)))

    def _scattered(self, traces: np.ndarray, shot: int, behind: np.ndarray) -> np.ndarray:
        """What exceeds the shot's usual short-time spectrum, in the cone of the surface waves.

        Scattered waves have no slope, but a reflection is as strong outside that cone as inside.
        """
        survey, live = self.survey, self.live[shot]
        hop = max(round(_HOP * self.scales.period / survey.dt), 2)
        if traces.shape[-1] < 4 * hop or not live.any():
            return np.zeros_like(traces)
        short = signal.ShortTimeFFT(signal.windows.cosine(2 * hop), hop, 1 / survey.dt)
        spectra, times = short.stft(traces), survey.t0 + short.t(traces.shape[-1])
        power = ndimage.convolve1d(np.abs(spectra) ** 2, np.ones(3), axis=1) + 1e-300
        starts = np.clip((times - survey.t0) / survey.dt - hop, 0, traces.shape[-1] - 1).astype(int)
        counted = (behind[:, starts] >= 1) & live[:, None]
        ranked = np.where(counted[:, None], ndimage.maximum_filter1d(power, 3), np.inf)
        rank = np.broadcast_to(counted.sum(axis=0) // 3, (1, *power.shape[1:]))
        usual = np.take_along_axis(np.sort(ranked, axis=0), rank, axis=0)
        cone = ramp(3 - 4 * self.offsets[shot, :, None] / self.first / np.maximum(times, survey.dt))
        excess = 1 - np.sqrt(np.minimum(_LOUD * usual, power) / power)
        return short.istft(spectra * excess * cone[:, None], k1=traces.shape[-1]) * behind

    def _straightness(self, centre: np.ndarray) -> Float[np.ndarray, "window slowness tau"]:
        """|p| x / t in the panels of windows with these central offsets."""
        delay = np.multiply.outer(centre, np.abs(self.slowness) / self.first)[..., None]
        return delay / np.maximum(self.survey.t0 + self.transform.taus, self.scales.period)

    def _balanced(self, records: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The records over their running rms amplitude, and that amplitude."""
        energy = np.square(records, dtype=float)
        width = _GAIN_PERIODS * self.scales.period / self.survey.dt / 2
        for _ in range(2):
            energy = ndimage.uniform_filter1d(energy, max(round(width), 1))
        level = np.sqrt(np.abs(energy) + 1e-3 * energy.mean(axis=-1, keepdims=True) + 1e-300)
        return records / level, level

    def _behind(self, shots: np.ndarray, periods: float) -> np.ndarray:
        """A taper that is 1 from this many periods after the first arrival has passed."""
        survey, scales = self.survey, self.scales
        times = survey.t0 + survey.dt * np.arange(survey.traces.shape[-1])
        start = self.offsets[shots] / (scales.direct_velocity or np.inf) + scales.direct_delay
        return mute_taper(times - start[..., None] - (1 + periods) * scales.period, scales.period)

    def _panels(self, records: np.ndarray, shots: Int[np.ndarray, " shot"]) -> Iterator[tuple]:
        """By batches: each trace's window and node, its shot and channel, panels, offsets."""
        windows = [(k, *w) for k, shot in enumerate(shots) for w in self._of_shot(shot)]
        for start in range(0, len(windows), _BATCH):
            rows = [np.broadcast_arrays(n, *w) for n, w in enumerate(windows[start:][:_BATCH])]
            window, shot, channel, node = np.concatenate(rows, axis=1)
            gathers = np.zeros((_BATCH, self.nodes, records.shape[-1]), self.survey.traces.dtype)
            live = np.zeros(gathers.shape[:2], bool)
            gathers[window, node], live[window, node] = records[shot, channel], True
            centre = np.zeros(_BATCH)
            centre[window] = self.offsets[shots[shot], channel] + self.step * (
                self.nodes / 2 - node
            )
            panels = np.asarray(self.transform.panels(gathers, live))
            yield (window, node), (shot, channel), panels, centre

    def _sides(self, shot: int) -> Iterator[Int[np.ndarray, " channel"]]:
        """The live channels of each receiver line, ahead of the shot and then behind it."""
        channels = np.flatnonzero(self.live[shot])
        places = self.places[self.ends[1][shot, channels]] - self.places[self.ends[0][shot]]
        for line in receiver_lines(places) if len(channels) else ():
            direction = np.ones(1) if places.shape[1] == 1 else places[line[-1]] - places[line[0]]
            is_ahead = places[line] @ direction >= 0
            yield from (channels[line[side]] for side in (is_ahead, ~is_ahead) if side.any())

    def _of_shot(self, shot: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """The channels and grid nodes of each window that has enough traces to show a dip."""
        windows, span = [], self.nodes - 1
        for channel in self._sides(shot):
            offset = self.offsets[shot, channel]
            node = np.round((offset - offset.min()) / self.step).astype(int)
            beyond = max(node.max() - span, 0)
            for first in np.linspace(0, beyond, int(np.ceil(beyond / (0.6 * span))) + 1).round():
                inside = (node >= first) & (node <= first + span)
                if inside.sum() >= _FEWEST_TRACES // 2:
                    windows.append((channel[inside], node[inside] - int(first)))
        return windows
