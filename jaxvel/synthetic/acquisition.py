"""Where and when a modelled survey records."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxvel.errors import InputError
from jaxvel.survey import Survey
from jaxvel.synthetic.wavelet import AbstractWavelet

Positions = Float[ArrayLike, "*station dim"] | Sequence


def split_spread(
    sources: Positions, *, channels: int, spacing: float
) -> Float[np.ndarray, "shot channel dim"]:
    """Receivers along x, centred on each source, at its depth and `spacing` metres apart."""
    return _spread(sources, channels, spacing, -spacing * (channels - 1) / 2)


def end_on_spread(
    sources: Positions, *, channels: int, spacing: float, near_offset: float
) -> Float[np.ndarray, "shot channel dim"]:
    """Receivers along x on one side of each source, at its depth and `spacing` metres apart.

    The nearest is `near_offset` metres away. A negative one puts the spread towards smaller x.
    """
    first = near_offset if near_offset >= 0 else near_offset - spacing * (channels - 1)
    return _spread(sources, channels, spacing, first)


def _spread(sources: Positions, channels: int, spacing: float, first: float) -> np.ndarray:
    if not (channels >= 1 and channels % 1 == 0 and spacing > 0 and np.isfinite(spacing + first)):
        raise InputError(
            f"the spread has {channels} channels {spacing} m apart from offset {first} m; give "
            "a whole number of channels, a spacing above 0 and finite distances"
        )
    offsets = first + spacing * np.arange(channels)
    shots = _positions(sources, "sources", ranks=(2,), areal=True)
    return shots[:, None] + offsets[:, None] * np.eye(shots.shape[-1])[0]


@dataclass(frozen=True)
class Geometry:
    """Checked (x, z) or (x, y, z) positions of every source and receiver, m."""

    sources: Float[np.ndarray, "shot dim"]
    receivers: Float[np.ndarray, "shot channel dim"]

    @classmethod
    def checked(
        cls, sources: Positions, receivers: Positions, *, areal: bool = False
    ) -> "Geometry":
        """From receivers for each shot, or one fixed spread. `areal` also admits (x, y, z)."""
        shots = _positions(sources, "sources", ranks=(2,), areal=areal)
        spreads = _positions(receivers, "receivers", ranks=(2, 3), areal=areal)
        if shots.shape[-1] != spreads.shape[-1]:
            raise InputError("only some stations have a y; give (x, z) or (x, y, z) for them all")
        if spreads.ndim == 3 and len(spreads) != len(shots):
            raise InputError(
                f"there are {len(shots)} sources but {len(spreads)} spreads; give one spread for "
                f"each source, or one fixed spread of shape (channel, {shots.shape[-1]})"
            )
        return cls(shots, np.broadcast_to(spreads, (len(shots), *spreads.shape[-2:])))

    @property
    def stations(self) -> Float[np.ndarray, "shot channel+1 dim"]:
        """Each shot's source, then its receivers."""
        return np.concatenate([self.sources[:, None], self.receivers], axis=1)

    def survey(self, traces: Float[np.ndarray, "shot channel time"], dt: float) -> Survey:
        """These positions with their traces. Shots and channels are sorted by position."""
        sources = np.broadcast_to(self.sources[:, None], self.receivers.shape)
        return Survey.from_traces(
            traces.reshape(-1, traces.shape[-1]),
            sources.reshape(-1, sources.shape[-1]),
            self.receivers.reshape(-1, sources.shape[-1]),
            dt=dt,
        )


def record_times(
    wavelet: AbstractWavelet, duration: float, dt: float
) -> Float[np.ndarray, " time"]:
    """Sample times from 0 to `duration` inclusive, s."""
    if not 0 < dt <= duration < np.inf:
        raise InputError(f"dt is {dt} and duration {duration}; give seconds, 0 < dt <= duration")
    longest = 0.5 / wavelet.highest_frequency
    if dt > longest * (1 + 1e-9):
        raise InputError(
            f"dt of {dt:g} s aliases a {wavelet.peak_frequency:g} Hz wavelet; "
            f"use at most {longest:.3g} s"
        )
    return dt * np.arange(int(duration / dt + 1e-6) + 1)


def _positions(values: Positions, name: str, *, ranks: tuple[int, ...], areal: bool) -> np.ndarray:
    form = "(x, z) or (x, y, z)" if areal else "(x, z)"
    try:
        points = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"the {name} are ragged or not numbers; give an array of {form}") from None
    if points.ndim not in ranks or points.shape[-1] not in (2, 2 + areal) or points.size == 0:
        raise InputError(f"the {name} have shape {points.shape}; give one row of {form} for each")
    if not np.isfinite(points).all():
        raise InputError(f"some {name} are at NaN or infinity; give finite positions in metres")
    return points
