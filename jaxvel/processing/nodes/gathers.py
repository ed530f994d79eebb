"""Receiver gathers, and what their direct waves say about the water."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import stats

from jaxvel.processing.multiples.water import WATER_SPEEDS, is_water
from jaxvel.survey import Survey
from jaxvel.survey.blocks import filled, host_offsets, read_shots, spread_shots
from jaxvel.survey.scales import analytic_band, default_band
from jaxvel.survey.signals import between_samples
from jaxvel.survey.storage import StoredTraces, take

_TRIAL_NODES = 12
_STEEP = 1.0  # offset over depth, within which the direct wave is the loudest and comes first
_FEWEST_TRACES = 5
_SCATTER = 0.1  # periods, by which the direct wave's times may usually miss their line


@dataclass(frozen=True)
class DirectWave:
    """The line t = delay + distance / velocity, with distances from the sea's surface.

    Attributes:
        velocity: m/s.
        delay: How late the wavelet peaks, s.
        std: The doubt on that, s.
        reflection: The floor's reflection coefficient, from the size of the first bounce.
    """

    velocity: float
    delay: float
    std: float
    reflection: float


def receiver_gathers(survey: Survey) -> Survey:
    """The same traces with sources and receivers exchanged, as reciprocity allows."""
    rows = np.flatnonzero(np.asarray(survey.live))
    node = np.asarray(survey.receiver_station).ravel()[rows]
    shot = np.asarray(survey.source_station)[rows // survey.live.shape[1]]
    x = np.asarray(survey.stations)[:, 0]
    order = np.lexsort((x[shot], node, x[node]))
    first = np.flatnonzero(np.diff(node[order], prepend=-1))
    fold = np.diff(first, append=len(order))
    channel = np.arange(fold.max())
    trace = order[first[:, None] + np.minimum(channel, fold[:, None] - 1)]
    shape = len(first), len(channel), survey.traces.shape[-1]
    unread: Any = StoredTraces(shape, survey.traces.dtype, np.zeros)
    layout = replace(
        survey,
        traces=unread,
        source_station=jnp.asarray(node[trace[:, 0]]),
        receiver_station=jnp.asarray(shot[trace]),
        live=jnp.asarray(channel < fold[:, None]),
    )
    return filled(survey, layout, lambda gather: take(survey.traces, rows[trace[gather]]))


def direct_wave(gathers: Survey, surface: float, period: float) -> DirectWave | None:
    """The loudest arrivals above some nodes, if they came straight down through water."""
    nodes, offsets = spread_shots(gathers, _TRIAL_NODES), host_offsets(gathers)
    depths = np.asarray(gathers.sources, float)[:, 1] - surface
    traces, ends = [], []
    for node, record in zip(nodes, read_shots(gathers, nodes), strict=True):
        channels = np.flatnonzero(np.asarray(gathers.live[node]))
        channels = channels[np.argsort(offsets[node, channels], kind="stable")]
        steep = np.count_nonzero(offsets[node, channels] <= _STEEP * depths[node])
        channels = channels[: max(steep, _FEWEST_TRACES)]
        traces.append(analytic_band(record[channels], gathers.dt, default_band(period), 0.25))
        ends.append(np.column_stack(np.broadcast_arrays(offsets[node, channels], depths[node])))
    signal, (offset, depth) = np.concatenate(traces), np.concatenate(ends).T
    dt, distance = gathers.dt / 4, np.hypot(offset, depth)
    peak = np.abs(signal).argmax(axis=1)
    time = gathers.t0 + dt * peak
    if np.ptp(distance) == 0:
        return None
    slowness, delay = stats.theilslopes(time, distance, method="joint")[:2]
    misfit = np.abs(time - delay - slowness * distance)
    if np.median(misfit) > _SCATTER * period or not 0.9 < slowness * np.mean(WATER_SPEEDS) < 1.1:
        return None

    # The first bounce, at three times the depth, fixes the velocity better than moveout does.
    steep = (misfit < 3 * _SCATTER * period) & (offset <= np.median(offset))
    bounce = np.hypot(offset, 3 * depth)
    lags = np.arange(-round(period / dt / 2), round(period / dt / 2) + 1)
    first = between_samples(signal.real[steep], peak[steep, None] + lags)
    slownesses = slowness * np.linspace(0.96, 1.04, 161)
    ratios = []
    for trial in slownesses:
        at = peak + trial * (bounce - distance) / dt
        later = between_samples(signal.real[steep], at[steep, None] + lags)
        ratio = (first * later).sum(axis=1) / ((first**2).sum(axis=1) + 1e-300)
        ratios.append(-np.median(ratio * np.sqrt(bounce / distance)[steep]))
    best = slownesses[np.argmax(ratios)]
    if not is_water(1 / best):
        return None
    late = np.median(time - best * distance)
    return DirectWave(
        float(1 / best),
        float(late),
        float(np.hypot(np.median(misfit), (late - delay) / 2)),
        max(ratios),
    )
