"""Surface-consistent residual statics: a delay for each station, by descent on the misalignment.

The model is held, so each recorded trace is cut once around its reflection time, and a static then
only turns its spectrum. The loss is that of `jaxvel.misalignment`, plus the energy that each CDP
trace loses in its sum over receivers. It costs little, and the records may stay on disk.
"""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int
from scipy import sparse, spatial

from jaxvel import devices
from jaxvel.analysis.focusing.coherence import correlation
from jaxvel.analysis.focusing.losses import Alignment
from jaxvel.appraisal.result import Statics
from jaxvel.chain.plan import Plan
from jaxvel.chain.setup import Setup
from jaxvel.linear.descent import LBFGS, descend
from jaxvel.linear.sparse import SparseMatrix
from jaxvel.model import MacroModel
from jaxvel.operators import Arrivals
from jaxvel.operators.tables import padded_stations, tabulate
from jaxvel.redatuming.kirchhoff.aperture import ray_sines, reflection_times
from jaxvel.redatuming.kirchhoff.gathers import Gathers, kinematic, with_traces
from jaxvel.survey import Survey
from jaxvel.survey.blocks import host_offsets
from jaxvel.survey.signals import power
from jaxvel.survey.storage import take

_CUT, _LAGS = 56, 28  # samples of a window, and of the gathers that are made from it
_FREQUENCIES = np.arange(1, _CUT // 4 + 1) / _CUT  # cycles per sample
_CHANNELS = 8  # of each CDP trace, those that weigh most
_ROWS = 4096  # traces read at a time
_LONGEST = 0.33  # of the largest offset; smoother delays than this are left to the model
_DAMPING = 0.5  # the loss for statics of a whole period, at stations of the usual fold
_SMOOTH_DAMPING = 20.0  # the same for their smooth part
_STEPS = 25
_STALLED = 3e-5  # share of the loss that a step must gain
_SMALLEST = 0.02  # periods rms
_ALIGNED = 0.05  # coherence below which statics would make up for a model that is still wrong
_LEAST_GAIN = 0.015  # in the loss, on traces that took no part in the fit


class _Windows(eqx.Module):
    """The recorded traces of every CDP trace, around their reflection times.

    Attributes:
        spectra: Their weighted spectra.
        source: Each CDP trace's station.
        receiver: Each recorded trace's station.
        gathers: The weights and angles of the gathers.
    """

    spectra: Complex[Array, "boundary point shot channel frequency"]
    source: Int[Array, "boundary point shot"]
    receiver: Int[Array, "boundary point shot channel"]
    gathers: Gathers

    def measure(self, statics: Float[Array, " station"], used: Array) -> tuple[Array, Array]:
        """The `used` traces' loss and coherence, for statics in periods."""
        one = jax.checkpoint(lambda inputs: inputs[0]._loss(statics, inputs[1]))
        loss, coherence = jax.lax.map(one, (self, used))
        return loss.mean(), coherence.mean()

    def _loss(self, statics: Array, used: Array) -> tuple[Array, Array]:
        like, real = self.gathers, statics.dtype
        samples = statics * like.period / (like.lags[1] - like.lags[0])
        turn = samples[:, None] * (2 * np.pi * _FREQUENCIES).astype(real)
        phase = jax.lax.complex(jnp.cos(turn), jnp.sin(turn))
        spectra = jnp.where(used[..., None], self.spectra * phase[self.receiver], 0).sum(axis=2)
        transform = np.exp(2j * np.pi * np.outer(_FREQUENCIES, np.arange(_LAGS) - _LAGS // 2))
        traces = devices.matmul(spectra * phase[self.source], transform.astype(spectra.dtype))
        found = with_traces(replace(like, trust=like.trust * used.any(axis=-1)), traces)
        # A CDP trace has unit energy, which hides from the gathers how well its receivers stack.
        most = jnp.where(used, jnp.sqrt(power(self.spectra).sum(axis=-1)), 0).sum(axis=-1) ** 2
        lost = 1 - power(spectra).sum(axis=-1) / (most + 1e-12)
        loss = Alignment()(found) + (found.trust * lost).sum() / (found.trust.sum() + 1e-9)
        return loss, correlation(found.traces, found.phase_trust, found.window)


_measure = jax.jit(_Windows.measure)


@jax.jit
def _fitted(
    windows: _Windows, smooth: SparseMatrix, unit: Array, share: Array, used: Array, start: Array
) -> Float[Array, " station"]:
    """The best statics for the `used` traces, in `unit`s; a usual station has this `share`."""

    def objective(parameters: Array) -> Array:
        statics = unit * parameters
        penalty = _DAMPING * (statics**2).sum() + _SMOOTH_DAMPING * (smooth(statics) ** 2).sum()
        return windows.measure(statics, used)[0] + share * penalty

    return descend(objective, start, LBFGS, _STEPS, stalled=_STALLED).parameters


def residual_statics(setup: Setup, model: MacroModel, plan: Plan, *, forced: bool) -> Statics:
    """The station delays that best align the gathers of a nearly right model.

    They are first fitted to half of the recorded traces. Unless they then align the other half too,
    or are `forced`, they are only noise, and zeros are returned.
    """
    survey, period = setup.reflections.survey, setup.horizons.period
    windows, rows = _cut(setup, model, plan)
    count, real = len(survey.stations), survey.stations.dtype
    weight = np.asarray(windows.gathers.trust)[..., None] * np.asarray(windows.spectra).any(axis=-1)
    fold = np.bincount(np.ravel(windows.receiver), weight.ravel(), count)
    fold += np.bincount(np.ravel(windows.source), weight.sum(axis=-1).ravel(), count)
    # Each station's share of the loss is its curvature, by which its parameter is scaled.
    usual = np.median(fold[fold > 0]) if fold.any() else 1.0
    total = fold.sum() + usual
    longest = _LONGEST * np.abs(host_offsets(survey)[np.asarray(survey.live)]).max()
    smooth = SparseMatrix.of(_smoothing(survey, fold, longest))
    unit = (np.sqrt(total / (fold + 0.2 * usual)) / 30 * (fold > 0)).astype(real)

    def measured(statics: np.ndarray, used: np.ndarray) -> list[float]:
        return list(map(float, _measure(windows, statics, used)))

    def fitted(used: np.ndarray, start: np.ndarray) -> np.ndarray:
        share = np.asarray(usual / total, real)
        return np.asarray(_fitted(windows, smooth, unit, share, used, start))

    zero, every = np.zeros(count, real), np.ones(rows.shape, bool)
    half = (np.random.default_rng(0).random(survey.live.size) < 0.5)[rows]
    trial = fitted(half, zero)
    statics, before = unit * trial, measured(zero, every)[1]
    gain = measured(zero, ~half)[0] - measured(statics, ~half)[0]
    size = np.sqrt(fold @ statics**2 / total)
    if not (forced or (gain > _LEAST_GAIN and size > _SMALLEST and before > _ALIGNED)):
        return Statics(np.zeros(count), fold > 0, before, before, float(gain))
    statics = unit * fitted(every, trial)
    return Statics(
        period * statics.astype(float), fold > 0, before, measured(statics, every)[1], float(gain)
    )


def _cut(setup: Setup, model: MacroModel, plan: Plan) -> tuple[_Windows, np.ndarray]:
    """The windows of the model's gathers, and the row of each in the records."""
    survey, rays = setup.reflections.survey, kinematic(setup.operator)
    stations, parts = np.asarray(survey.stations), []
    for group in devices.rows(jax.device_get(plan._groups)):
        aperture, (points, slope) = group.terms.aperture, jax.device_get(group.placed(model))
        best = np.argsort(-aperture.weight, axis=-1, kind="stable")[..., :_CHANNELS]
        rows, weight, *bow = (
            np.take_along_axis(v, best, axis=-1)
            for v in (aperture.rows, aperture.weight, *aperture.bow)
        )
        bows: Any = tuple(bow)
        source, receiver = aperture.stations[..., 0], np.ravel(survey.receiver_station)[rows]
        ends = np.concatenate([source[..., None], receiver], axis=-1)
        own = [np.unique(point, return_inverse=True) for point in ends]
        width = padded_stations(max(len(used) for used, _ in own))
        needed = stations[np.array([np.resize(used, width) for used, _ in own])]
        table = tabulate(rays, model, points, needed, group.layer)
        time, miss = _both_ends(slope, table, np.array([place for _, place in own]))
        start = (reflection_times(time, miss, bows) - survey.t0) / survey.dt - _CUT // 2
        like = group.terms.gathers
        like = replace(
            like,
            traces=like.traces[..., :0],
            lags=like.lags[len(like.lags) // 2 - _LAGS // 2 :][:_LAGS],
        )
        parts.append(
            (_Windows(_spectra(survey, rows, weight, start), source, receiver, like), rows)
        )
    windows, places = zip(*parts, strict=True)
    return jax.device_put(devices.stacked(windows)), np.stack(places)


def _both_ends(slope: np.ndarray, table: Arrivals, ends: np.ndarray) -> list[Any]:
    """Two-way times and sums of the rays' sines; `ends` holds a source, then its receivers."""
    point = np.arange(len(ends))[:, None, None]
    values = (np.asarray(v)[point, ends] for v in (table.time, jax.jit(ray_sines)(slope, table)))
    return [v[..., :1] + v[..., 1:] for v in values]


def _spectra(survey: Survey, rows: np.ndarray, weight: np.ndarray, start: Any) -> Any:
    """The spectra of windows that begin at the sample `start`, with time zero in their middle."""
    lags, count = np.arange(_CUT), survey.traces.shape[-1]
    taper = np.sin(np.pi / 2 * np.minimum(np.minimum(lags + 0.5, _CUT - 0.5 - lags) / 8, 1)) ** 2
    transform = taper[:, None] * np.exp(-2j * np.pi * np.outer(lags - _CUT // 2, _FREQUENCIES))
    spectra = np.zeros((*rows.shape, len(_FREQUENCIES)), survey.traces.dtype)
    wanted = np.unique(rows[weight > 0])
    for block in np.split(wanted, range(_ROWS, len(wanted), _ROWS)) if len(wanted) else ():
        own = (weight > 0) & (rows >= block[0]) & (rows <= block[-1])
        whole, rest = np.divmod(np.nan_to_num(start[own]), 1)
        sample = whole.astype(int)[:, None] + lags
        cut = take(survey.traces, block)[np.searchsorted(block, rows[own])[:, None], sample % count]
        cut *= (sample >= 0) & (sample < count)
        turn = np.exp(2j * np.pi * rest[:, None] * _FREQUENCIES) * weight[own][:, None] / _CUT
        spectra[own] = (cut @ transform.astype(cut.dtype)) * turn
    return spectra


def _smoothing(survey: Survey, fold: np.ndarray, length: float) -> sparse.csr_array:
    """The matrix of Gaussian means over `length`, among the stations that have any fold.

    There is one mean for each cell of half that size, whose square counts once for each station in
    the cell. So the matrix grows only as the stations do, even if every trace has its own.
    Sources and receivers are smoothed apart, since a constant may pass from one to the other.
    """
    count, x = len(fold), np.asarray(survey.stations, float)[:, :-1]
    is_receiver = np.isin(np.arange(count), np.asarray(survey.receiver_station))
    used = np.flatnonzero(fold > 0) if fold.any() else np.arange(1)
    places = np.c_[x / length, 9 * is_receiver][used]
    cells, members = np.unique(np.round(2 * places) / 2, axis=0, return_counts=True)
    pairs = spatial.KDTree(cells).sparse_distance_matrix(
        spatial.KDTree(places), 3, output_type="ndarray"
    )
    cell, weight = pairs["i"], np.exp(-0.5 * pairs["v"] ** 2)
    weight *= (np.sqrt(members) / np.bincount(cell, weight))[cell]
    return sparse.coo_array((weight, (cell, used[pairs["j"]])), (len(cells), count)).tocsr()
