"""Does the model explain the records? Its image is turned back into primaries for a few shots.

Each image point adds its value at the time of its two rays, which is the adjoint of the migration.
These primaries are scaled to the gained records in small windows, so that a smooth error of
amplitude costs nothing. The share that is explained is 1 - Σ (what is left)² / Σ records².
"""

import jax
import numpy as np
from jaxtyping import Array, Float, Inexact
from scipy import fft, ndimage

from jaxvel.analysis.image.imager import Imager
from jaxvel.analysis.image.scan import stack_weights
from jaxvel.appraisal.result import Explained
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import horizontal, join, square
from jaxvel.model.nodes import in_single
from jaxvel.redatuming.offsets.precision import single
from jaxvel.redatuming.offsets.tables import Tables
from jaxvel.survey.blocks import host_offsets, spread_shots
from jaxvel.survey.signals import ramp
from jaxvel.survey.storage import take
from jaxvel.threads import in_threads

_SHOTS = 5
_CHANNELS = 96  # of each, at most; half as many over an area
_WINDOW = 9, 3.0  # traces and periods over which one factor scales the primaries
_BINS = 6, 8  # of offset and of time
_BAND = 0.3, 2.5  # of the primaries, in dominant frequencies
_SMALL = 0.02  # of a trace's mean power, below which primaries are not scaled up


def explain(imager: Imager, model: MacroModel) -> Explained:
    """The records of a few shots beside the primaries of a model on nodes."""
    reflections, grid = imager.chunks.reflections, imager.grid
    survey, (z, images) = reflections.survey, imager.images(model)
    depth = z - grid.ground(grid.x)[:, None]
    image, tables = (
        (stack_weights(imager, depth) * images).sum(axis=0),
        Tables.of(model, grid, rough=True),
    )
    live, offsets = np.asarray(survey.live), np.abs(host_offsets(survey))
    time = survey.t0 + survey.dt * np.arange(survey.traces.shape[-1])
    window = _WINDOW[0], round(_WINDOW[1] * grid.period / survey.dt)
    shots, sums = [], np.zeros((2, *_BINS))
    for shot in spread_shots(survey, _SHOTS):
        channels = np.flatnonzero(live[shot])
        channels = channels[:: -(-len(channels) * len(grid.columns.shape) // _CHANNELS)]
        if grid.columns.is_areal:  # neighbours in offset share their scale, and make a picture
            channels = channels[np.argsort(offsets[shot, channels], kind="stable")]
        rows = shot * live.shape[1] + channels
        records = (take(survey.traces, rows) * take(reflections.gain, rows)).real
        x = horizontal(np.asarray(survey.stations))
        ends = x[survey.source_station[shot]], x[np.ravel(survey.receiver_station)[rows]]
        primaries = _primaries(imager, tables, image, depth, *ends, time)
        primaries *= time > np.asarray(reflections.mute)[shot, channels, None] - grid.period / 2
        level = ndimage.gaussian_filter1d((primaries**2).mean(axis=0), window[1])
        primaries /= np.sqrt(level + _SMALL**3 * level.max() + 1e-30)  # a gain, as the records have
        match, power = (ndimage.uniform_filter(primaries * v, window) for v in (records, primaries))
        primaries *= match / (power + _SMALL * power.mean() + 1e-30)
        bins = (
            offsets[shot, channels, None] / offsets[live].max(),
            np.arange(len(time)) / len(time),
        )
        at = tuple(np.minimum(v * n, n - 1).astype(int) for v, n in zip(bins, _BINS, strict=True))
        for total, values in zip(sums, (records - primaries, records), strict=True):
            np.add.at(total, at, values**2)
        shots.append((int(shot), channels, records, primaries))
    share = np.where(sums[1] > 0.01 * sums[1].mean(), 1 - sums[0] / (sums[1] + 1e-30), np.nan)
    whole = float(1 - sums[0].sum() / (sums[1].sum() + 1e-30))
    return Explained(whole, share, float(offsets[live].max()), time, *shots[len(shots) // 2])


def _primaries(
    imager: Imager,
    tables: Tables,
    image: Float[np.ndarray, "column row"],
    depth: Float[np.ndarray, "column row"],
    source: complex,
    receivers: Inexact[np.ndarray, " channel"],
    time: Float[np.ndarray, " time"],
) -> Float[np.ndarray, "channel time"]:
    grid, dt = imager.grid, time[1] - time[0]
    steps, length = np.arange(-grid.aperture, grid.aperture), fft.next_fast_len(2 * len(time))
    across = join(*np.meshgrid(*len(grid.columns.shape) * [steps])).ravel()
    across = across[np.abs(across) <= grid.aperture]
    taper = ramp(4 - 4 * np.abs(across) / grid.aperture)[:, None]
    down = np.asarray(_one_way(tables, in_single(source), in_single(grid.x)))

    def modelled(receiver: complex) -> Float[np.ndarray, " time"]:
        x = grid.x[grid.columns.nearest(np.asarray(source + receiver) / 2)] + grid.dx * across
        columns = grid.columns.nearest(x)
        is_inside = np.abs(grid.x[columns] - x) < grid.dx / 2
        drop = np.maximum(depth[columns], 0) * is_inside[:, None]
        values = (
            image[columns] * taper * drop**2 / (drop**2 + square(grid.dx * across)[:, None] + 1e-30)
        )
        two_way = down[columns] + np.asarray(_one_way(tables, *map(in_single, (receiver, x))))
        place = np.clip((two_way - time[0]) / dt, 0, length - 2).ravel()
        sample = place.astype(int)
        whole, late = (np.bincount(sample, w * values.ravel(), length) for w in (1, place - sample))
        return whole - late + np.roll(late, 1)

    traces = np.array(list(in_threads(modelled, receivers)))
    frequency = fft.rfftfreq(length, dt) * grid.period
    band = ramp(frequency / _BAND[0]) * ramp(2 * (_BAND[1] - frequency))
    derivative = (1j * frequency) ** (len(grid.columns.shape) / 2)
    return fft.irfft(fft.rfft(traces) * band * derivative, length)[:, : len(time)]


@single
@jax.jit
def _one_way(tables: Tables, station: Array, x: Array) -> Float[Array, "x row"]:
    return tables.times(station, x[:, None], jax.numpy.arange(len(tables.z)))
