"""A zero-offset section, stacked along the most coherent hyperbola at every time."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int
from scipy import ndimage

from jaxvel.errors import InputError
from jaxvel.redatuming.kernel import PaddedTraces, shift_and_sum
from jaxvel.survey import Reflections, Scales

_WINDOW = 6  # samples moved out as one piece, which avoids stretch; about half a period
_LEAST_FOLD = 48
_LEAST_BINS = 32
_TRIALS = 128
_LATEST = 1.25  # reflections later than this times their zero-offset time are left out


@dataclass(frozen=True)
class Section:
    """The stack, on a smooth datum through the stations.

    Attributes:
        x: Midpoints, m.
        z: Depth of the datum, m.
        times: Two-way times, s.
        stack: Mean of the gained analytic traces.
        clarity: The stack's envelope over the level that incoherent traces would give.
        amplitude: The envelope with the gain undone.
        velocity: Stacking velocity, m/s.
    """

    x: Float[np.ndarray, " bin"]
    z: Float[np.ndarray, " bin"]
    times: Float[np.ndarray, " time"]
    stack: Complex[np.ndarray, "bin time"]
    clarity: Float[np.ndarray, "bin time"]
    amplitude: Float[np.ndarray, "bin time"]
    velocity: Float[np.ndarray, "bin time"]


def stack_section(reflections: Reflections, scales: Scales) -> Section:
    """Stack each midpoint bin that has near offsets, with no velocity given."""
    survey = reflections.survey
    stations = np.asarray(survey.stations, float)
    receivers = stations[np.asarray(survey.receiver_station)]
    sources = stations[np.asarray(survey.source_station), None]
    offset = np.abs(receivers - sources)[..., 0].ravel()
    midpoint = ((receivers + sources) / 2).reshape(-1, 2)
    rows = _bins(midpoint[:, 0], offset, np.asarray(survey.live).ravel(), scales)
    x = midpoint[rows, 0].mean(axis=1)
    z = ndimage.gaussian_filter1d(midpoint[rows, 1].mean(axis=1), 3, mode="nearest")

    count = survey.traces.shape[-1] // _WINDOW
    times = survey.t0 + survey.dt * np.arange(count * _WINDOW)
    trials = scales.max_offset / times[-1] * np.geomspace(0.5, 40, _TRIALS)
    gather = rows, offset[rows], 2 * (midpoint[rows, 1] - z[:, None])

    power = _scan(reflections, gather, np.broadcast_to(trials, (len(x), count, len(trials))))[0]
    power = ndimage.gaussian_filter(np.asarray(power), (2, 0.7, 0.7), mode="nearest")
    velocity = trials[power.argmax(axis=-1)]
    _, total, fold = (np.asarray(v) for v in _scan(reflections, gather, velocity[..., None]))
    total = total.reshape(len(x), -1)
    fold, velocity = (np.repeat(v.reshape(len(x), -1), _WINDOW, axis=1) for v in (fold, velocity))
    stack = total / np.maximum(fold, _LEAST_FOLD / 8)

    gain = np.asarray(reflections.gain).reshape(len(offset), -1)
    near = np.take_along_axis(rows, np.argsort(offset[rows], axis=1)[:, : _LEAST_FOLD // 4], axis=1)
    level = 1 / np.maximum(np.median(gain[near], axis=1)[:, : len(times)], 1e-30)
    clarity = np.abs(total) / np.sqrt(np.maximum(fold, 1))
    return Section(x, z, times, stack, clarity, np.abs(stack) * level, velocity)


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
    rows = rows[np.unique(midpoint[rows].mean(axis=1), return_index=True)[1]]
    if len(rows) < 4:
        raise InputError(
            f"the {len(order)} live traces cover too few midpoints to follow a reflection; give a "
            "line of shot records"
        )
    return rows


@jax.jit
def _scan(
    reflections: Reflections,
    gather: tuple[Int[Array, "bin fold"], Float[Array, "bin fold"], Float[Array, "bin fold"]],
    velocities: Float[Array, "bin window trial"],
) -> tuple[Array, Array, Array]:
    """Stack power for every trial velocity; and the sum and fold for the first."""
    survey = reflections.survey
    traces = PaddedTraces(survey.traces * reflections.gain, _WINDOW)
    _, windows, trials = velocities.shape
    middle = (_WINDOW - 1) / 2
    centre = jnp.repeat(survey.t0 + survey.dt * (_WINDOW * jnp.arange(windows) + middle), trials)

    def one_bin(inputs: tuple) -> tuple[Array, Array, Array]:
        (rows, offset, buried), velocity = inputs
        slowness = 1 / velocity.reshape(-1)
        vertical = centre - buried[:, None] * slowness
        time = jnp.sqrt(vertical**2 + (offset[:, None] * slowness) ** 2)
        usable = (time < _LATEST * vertical) & (time > reflections.mute.ravel()[rows, None])
        weight = usable.astype(time.dtype)
        total = shift_and_sum(
            traces, rows[:, None], (time - survey.t0) / survey.dt - middle, weight
        )
        fold = weight.sum(axis=0)
        power = (total.real**2 + total.imag**2).mean(axis=1) / jnp.maximum(fold, 1)
        return power.reshape(windows, trials), total[::trials], fold[::trials]

    return jax.lax.map(one_bin, (gather, velocities))
