"""A zero-offset section, stacked along the most coherent hyperbola at every time."""

from dataclasses import dataclass
from itertools import chain, pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int
from scipy import ndimage, spatial

from jaxvel.analysis.horizons.hyperbolas import Hyperbolas
from jaxvel.errors import InputError
from jaxvel.model.horizontal import horizontal
from jaxvel.redatuming.kirchhoff.kernel import PaddedTraces
from jaxvel.survey import Reflections, Scales
from jaxvel.survey.signals import power
from jaxvel.survey.storage import take
from jaxvel.threads import in_threads

_WINDOW = 6  # samples moved out as one piece, which avoids stretch; about half a period
_LEAST_FOLD = 48
_LEAST_BINS = 32
_MOST_SIDE = 40  # bins along each side of an area
_BLOCK = 16  # bins scanned at a time; more than the smoothing between bins reaches
_TRIALS = 128
_LATEST = 1.25  # reflections later than this times their zero-offset time are left out


@dataclass(frozen=True)
class Section:
    """The stack, on a smooth datum through the stations.

    Attributes:
        x: Midpoints, m. Over an area they wind to and fro across a grid.
        z: Depth of the datum, m.
        times: Two-way times, s.
        stack: Mean of the gained analytic traces.
        clarity: The stack's envelope over the level that incoherent traces would give.
        amplitude: The envelope with the gain undone.
        velocity: Stacking velocity, m/s.
        max_offset: The largest offset in it, m.
    """

    x: Inexact[np.ndarray, " bin"]
    z: Float[np.ndarray, " bin"]
    times: Float[np.ndarray, " time"]
    stack: Complex[np.ndarray, "bin time"]
    clarity: Float[np.ndarray, "bin time"]
    amplitude: Float[np.ndarray, "bin time"]
    velocity: Float[np.ndarray, "bin time"]
    max_offset: float


def stack_section(reflections: Reflections, scales: Scales) -> Section:
    """Stack each midpoint bin that has near offsets, with no velocity given."""
    survey = reflections.survey
    stations = np.asarray(survey.stations, float)
    receivers = stations[np.asarray(survey.receiver_station)]
    sources = stations[np.asarray(survey.source_station), None]
    offset = np.abs(horizontal(receivers - sources)).ravel()
    midpoint = ((receivers + sources) / 2).reshape(len(offset), -1)
    binning = _bins if stations.shape[1] == 2 else _areal_bins
    rows = binning(horizontal(midpoint), offset, np.asarray(survey.live).ravel(), scales)
    if len(rows) < 4:
        raise InputError(
            f"the {np.sum(survey.live)} live traces cover too few midpoints to follow a "
            "reflection; give more shot records"
        )
    rows = np.take_along_axis(rows, np.argsort(offset[rows], axis=1, kind="stable"), axis=1)
    x = horizontal(midpoint)[rows].mean(axis=1)
    z = ndimage.gaussian_filter1d(midpoint[rows, -1].mean(axis=1), 3, mode="nearest")
    buried, mute = 2 * (midpoint[rows, -1] - z[:, None]), np.asarray(reflections.mute).ravel()

    count, real = survey.traces.shape[-1] // _WINDOW, reflections.mute.dtype
    times = survey.t0 + survey.dt * np.arange(count * _WINDOW)
    trials = (scales.max_offset / times[-1] * np.geomspace(0.5, 40, _TRIALS)).astype(real)
    blocks = np.minimum(np.arange(_BLOCK * -(-len(x) // _BLOCK)), len(x) - 1).reshape(-1, _BLOCK)

    def scanned(read: tuple[np.ndarray, ...]) -> tuple[tuple, np.ndarray, np.ndarray]:
        bins, records, gain = read
        traces, own = PaddedTraces(records * gain, _WINDOW), rows[bins]
        geometry = [v.astype(real) for v in (offset[own], buried[bins], mute[own])]
        gather = traces, geometry, survey.dt, survey.t0
        level = np.sort(gain[:, : _LEAST_FOLD // 4, : len(times)], axis=1)
        every = np.broadcast_to(trials, (_BLOCK, count, _TRIALS))
        return gather, level[:, level.shape[1] // 2], np.asarray(_scan(*gather, every)[0])

    def stacked(earlier: Any, scan: Any, later: Any) -> tuple[np.ndarray, ...]:
        (gather, gain, own), half = scan, _BLOCK // 2
        before = own[[0] * half] if earlier is None else earlier[2][half:]
        after = own[[-1] * half] if later is None else later[2][:half]
        smooth = ndimage.gaussian_filter1d(np.concatenate([before, own, after]), 2, axis=0)
        smooth = ndimage.gaussian_filter(smooth[half:-half], (0, 0.7, 0.7), mode="nearest")
        velocity = trials[smooth.argmax(axis=-1)]
        total, fold = (np.asarray(v) for v in _scan(*gather, velocity[..., None])[1:])
        fold, velocity = (np.repeat(v, _WINDOW, axis=1) for v in (fold, velocity))
        total = total.reshape(_BLOCK, -1)
        stack = total / np.maximum(fold, _LEAST_FOLD / 8)
        clarity = np.abs(total) / np.sqrt(np.maximum(fold, 1))
        return stack, clarity, np.abs(stack) / np.maximum(gain, 1e-30), velocity

    reads = ((b, take(survey.traces, rows[b]), take(reflections.gain, rows[b])) for b in blocks)
    scans = pairwise(pairwise(chain([None], in_threads(scanned, reads), [None])))
    fields = zip(*(stacked(*earlier, later[1]) for earlier, later in scans), strict=True)
    stack, clarity, amplitude, velocity = (np.concatenate(field)[: len(x)] for field in fields)
    return Section(x, z, times, stack, clarity, amplitude, velocity, float(offset[rows].max()))


def _bins(
    midpoint: np.ndarray, offset: np.ndarray, live: np.ndarray, scales: Scales
) -> Int[np.ndarray, "bin fold"]:
    """Runs of traces in midpoint order, all of one length and about a receiver spacing wide."""
    order = np.flatnonzero(live)
    order = order[np.lexsort((offset[order], midpoint[order]))]
    along = midpoint[order]
    natural = np.searchsorted(along, along + 0.99 * scales.receiver_spacing) - np.searchsorted(
        along, along
    )
    fold = min(8 * -(-max(int(np.median(natural)), _LEAST_FOLD) // 8), len(order))
    starts = np.linspace(0, len(order) - fold, max(len(order) // fold, _LEAST_BINS))
    rows = order[np.unique(starts.round().astype(int))[:, None] + np.arange(fold)]
    nearest = offset[rows].min(axis=1)
    good = np.flatnonzero(nearest <= np.percentile(nearest, 25) + 0.12 * scales.max_offset)
    rows = rows[good[0] : good[-1] + 1]
    return rows[np.unique(midpoint[rows].mean(axis=1), return_index=True)[1]]


def _areal_bins(
    midpoint: np.ndarray, offset: np.ndarray, live: np.ndarray, scales: Scales
) -> Int[np.ndarray, "bin fold"]:
    """The traces nearest to each node of a square grid that has full fold and near offsets."""
    order = np.flatnonzero(live)
    places = np.column_stack([midpoint.real, midpoint.imag])[order]
    low, extent = places.min(axis=0), np.ptp(places, axis=0)
    fold = min(_LEAST_FOLD, len(order))
    step = max(np.sqrt(extent.prod() * fold / len(order)), extent.max() / _MOST_SIDE)
    axes = (
        a + (e % step) / 2 + step * np.arange(e // step + 1)
        for a, e in zip(low, extent, strict=True)
    )
    nodes = np.stack(np.meshgrid(*axes), axis=-1)
    nodes[1::2] = nodes[1::2, ::-1].copy()
    distance, nearest = spatial.KDTree(places).query(nodes.reshape(-1, 2), np.arange(fold) + 1)
    rows, radius = order[nearest], distance[:, -1]
    shortest = offset[rows].min(axis=1)
    good = shortest <= np.percentile(shortest, 25) + 0.2 * scales.max_offset
    return rows[good & (radius <= max(1.5 * np.percentile(radius, 25), 0.75 * step))]


@jax.jit
def _scan(
    traces: PaddedTraces,
    geometry: list[Float[Array, "bin fold"]],
    dt: float,
    t0: float,
    velocities: Float[Array, "bin window trial"],
) -> tuple[Array, Array, Array]:
    """Stack power for every trial velocity; and the sum and fold for the first."""
    _, windows, trials = velocities.shape
    centre = jnp.repeat(t0 + dt * (_WINDOW * np.arange(windows) + (_WINDOW - 1) / 2), trials)

    def one_bin(inputs: tuple) -> tuple[Array, Array, Array]:
        rows, geometry, velocity = inputs
        slowness = 1 / velocity.reshape(-1)
        curves = Hyperbolas(
            rows, *geometry, time=centre, slowness=slowness, latest=_LATEST, dt=dt, t0=t0
        )
        total = curves.stack(traces)
        mean = power(total).mean(axis=1) / jnp.maximum(curves.fold, 1)
        return mean.reshape(windows, trials), total[::trials], curves.fold[::trials]

    rows = jnp.arange(geometry[0].size, dtype=jnp.int32).reshape(geometry[0].shape)
    return jax.lax.map(one_bin, (rows, geometry, velocities))
