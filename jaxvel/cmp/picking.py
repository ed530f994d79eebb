"""Stacking velocities: picked from a spectrum, or measured on known events."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int
from scipy import ndimage

from jaxvel.analysis.focusing.coherence import peak, semblance, weighted_sum
from jaxvel.analysis.horizons.hyperbolas import hyperbola
from jaxvel.cmp.moveout import check_stretch, per_gather
from jaxvel.cmp.sorting import CmpGathers
from jaxvel.cmp.spectra import LEAST_FOLD, Spectra
from jaxvel.redatuming.kirchhoff.kernel import PaddedTraces, shift_and_sum
from jaxvel.survey.signals import analytic, power

_TRIALS = 33
_WIDE_SEARCH = 4.0  # periods of far-offset moveout to each side of a rough velocity
_SEPARATION = 1.5  # periods between picks
_ABOVE_CHANCE = 5.0  # times the semblance of incoherent traces, 1 / fold
_FAINTEST = 0.2  # of the best maximum's score
_INTERVAL_RANGE = 0.5, 2.5  # plausible interval velocities over the stacking velocity above


class Picks(eqx.Module):
    """Events on each gather, in order of time. Entries that are not `found` are only padding.

    Attributes:
        times: Zero-offset times of the envelope's peak, s.
        velocities: Stacking velocities, m/s.
        semblance: Coherence along each hyperbola, with every trace scaled alike, 0 to 1.
        reach: The largest offset that contributed, m.
        found: False where there is no event, or too few offsets to measure one.
    """

    times: Float[Array, "gather event"]
    velocities: Float[Array, "gather event"]
    semblance: Float[Array, "gather event"]
    reach: Float[Array, "gather event"]
    found: Bool[Array, "gather event"]

    def velocity_function(self, times: Float[ArrayLike, " time"]) -> Float[Array, "gather time"]:
        """Stacking velocities for `nmo`: linear between a gather's picks and level beyond.

        A gather without picks has an infinite velocity, which corrects nothing.
        """
        rows = [
            np.interp(np.asarray(times), t[ok], v[ok]) if ok.any() else np.inf + np.asarray(times)
            for t, v, ok in zip(
                *map(np.asarray, (self.times, self.velocities, self.found)), strict=True
            )
        ]
        return jnp.asarray(np.stack(rows), float)


def measure_events(
    gathers: CmpGathers,
    times: Float[ArrayLike, "*#gather event"],
    velocities: Float[ArrayLike, "*#gather event"],
    *,
    time_dips: Float[ArrayLike, "*#gather event"] = 0.0,
    stretch: float = 0.5,
) -> Picks:
    """The most coherent hyperbola through each of some known events.

    Args:
        gathers: The gathers.
        times: Zero-offset times, s, within half a period.
        velocities: Rough stacking velocities, m/s, within four periods of far-offset moveout.
        time_dips: Change of zero-offset time with midpoint, s/m, which aligns a supergather.
        stretch: Traces are left out where t / τ − 1 exceeds this at the rough velocity.
    """
    check_stretch(stretch)
    shape = len(gathers.x), np.shape(times)[-1] if np.ndim(times) else 1
    dips = jnp.broadcast_to(jnp.asarray(time_dips, float), shape)
    rough = per_gather(times, shape, "times"), per_gather(velocities, shape, "velocities")
    return _measure(gathers, *rough, dips, stretch, _WIDE_SEARCH)


def pick_spectra(gathers: CmpGathers, spectra: Spectra) -> Picks:
    """Pick each gather's spectrum, and refine the picks between its grid points.

    The picks are the strongest chain of maxima that are clear of chance, 1.5 periods apart and
    joined by plausible interval velocities. That leaves out most multiples.
    """
    times, velocities = np.asarray(spectra.times), np.asarray(spectra.velocities)
    panels = zip(*map(np.asarray, (spectra.semblance, spectra.power, spectra.fold)), strict=True)
    chains = [_strongest_chain(s, p, n, times, velocities, gathers.period) for s, p, n in panels]
    events = 8 * -(-max(1, *map(len, chains)) // 8)
    index = np.array(
        [np.pad(c, ((0, events - len(c)), (0, 0)), constant_values=-1) for c in chains]
    )
    time, velocity = times[index[..., 0]], velocities[index[..., 1]]
    picks = _measure(gathers, time, velocity, np.zeros_like(time), spectra.stretch, 0.5)
    picks = eqx.tree_at(lambda p: p.found, picks, np.asarray(picks.found) & (index[..., 0] >= 0))
    return jax.tree.map(lambda v: jnp.asarray(np.asarray(v)[:, : max(map(len, chains))]), picks)


def _strongest_chain(
    coherence: np.ndarray,
    mean_square: np.ndarray,
    fold: np.ndarray,
    times: np.ndarray,
    velocities: np.ndarray,
    period: float,
) -> Int[np.ndarray, "pick 2"]:
    """Indices of time and velocity, by dynamic programming over the spectrum's maxima."""
    # Semblance alone is as high in a wavelet's faint tails as at its centre.
    excess = np.maximum(coherence * fold - 1, 0) / max(fold.max(), 1)
    score = excess * mean_square**0.25
    clear = (coherence * fold > np.minimum(_ABOVE_CHANCE, 0.7 * fold)) & (fold >= LEAST_FOLD)
    clear &= (score == ndimage.maximum_filter(score, (3, 7))) & (times[:, None] > period)
    clear[:, [0, -1]] = False
    clear &= score > _FAINTEST * score[clear].max(initial=0)
    nodes = np.argwhere(clear)
    if not len(nodes):
        return nodes
    time, velocity, total = times[nodes[:, 0]], velocities[nodes[:, 1]], score[clear] ** 2
    moment, before = velocity.astype(float) ** 2 * time, np.full(len(nodes), -1)
    for k in range(1, len(nodes)):
        gap = time[k] - time[:k]
        squared = (moment[k] - moment[:k]) / np.maximum(gap, period) / velocity[:k] ** 2
        joined = (squared > _INTERVAL_RANGE[0] ** 2) & (squared < _INTERVAL_RANGE[1] ** 2)
        gain = np.where(joined & (gap >= _SEPARATION * period), total[:k], 0)
        if gain.any():
            before[k] = gain.argmax()
            total[k] += gain.max()
    chain = [int(total.argmax())]
    while before[chain[-1]] >= 0:
        chain.append(before[chain[-1]])
    return nodes[chain[::-1]]


def event_times(
    gathers: CmpGathers, time: Array, slowness: Array, dip: Array
) -> Float[Array, "*gather trace"]:
    """Where one event on each gather crosses that gather's traces, s."""
    zero_offset = time[..., None] + dip[..., None] * gathers.aside
    return hyperbola(zero_offset, slowness[..., None], gathers.offsets, gathers.buried)


def usable_traces(
    gathers: CmpGathers, time: Array, slowness: Array, dip: Array, stretch: Array | float
) -> Bool[Array, "*gather trace"]:
    """The traces that hold the whole of that event, within the stretch limit."""
    arrival, margin = event_times(gathers, time, slowness, dip), gathers.period / 2
    whole = (arrival > gathers.mute + margin) & (arrival < gathers.end - margin)
    return whole & (arrival < (1 + stretch) * time[..., None])


@jax.jit
def _measure(
    gathers: CmpGathers, times: Array, velocities: Array, dips: Array, stretch: Array, search: Array
) -> Picks:
    half = max(round(gathers.period / gathers.dt), 2)
    lags = gathers.dt * jnp.arange(-half, half + 1.0)
    window = jnp.cos(np.pi / 2 * lags / lags[-1]) ** 2
    searches = gathers.period * jnp.array([search, 0.5, 0.125, 0.03])

    def one_event(gather: CmpGathers, traces: PaddedTraces, guess: tuple) -> Picks:
        rough_time, velocity, dip = guess
        weight = usable_traces(gather, rough_time, 1 / velocity, dip, stretch).astype(lags.dtype)
        reach = (weight * gather.offsets).max()
        far = jnp.maximum(reach, 1e-6 * velocity * rough_time)

        def windows(time: Array, slowness: Array) -> Complex[Array, "trial trace lag"]:
            at = (event_times(gather, time, slowness, dip) - gather.t0) / gather.dt - half
            rows = jnp.broadcast_to(jnp.arange(at.shape[-1]), at.shape).reshape(1, -1)
            cut = shift_and_sum(traces, rows, at.reshape(1, -1), jnp.ones(rows.shape, at.dtype))
            cut = cut.reshape(*at.shape, -1)
            energy = (power(cut) * window).sum(axis=-1, keepdims=True)
            return cut / jnp.sqrt(energy + 1e-3 * energy.mean(axis=-2, keepdims=True) + 1e-30)

        def slowness_at(time: Array, moveout: Array) -> Array:
            moveout = jnp.maximum(moveout, 1e-3 * gather.period)
            return jnp.sqrt(moveout * (2 * time + moveout)) / far

        def refine(state: tuple[Array, Array], search: Array) -> tuple[tuple, Array]:
            time, moveout = state
            trials = moveout + search * jnp.linspace(-1, 1, _TRIALS)
            cut = windows(time, slowness_at(time, trials))
            coherence = jax.vmap(semblance, (0, None, None))(cut, weight, window)
            envelope = power(weighted_sum(cut[coherence.argmax()], weight))
            time += peak(jnp.where(jnp.abs(lags) < 0.7 * lags[-1], envelope, 0), lags)
            time = jnp.clip(time, rough_time - gather.period / 2, rough_time + gather.period / 2)
            return (time, jnp.maximum(peak(coherence, trials), 0)), coherence.max()

        start = rough_time, jnp.hypot(rough_time, far / velocity) - rough_time
        (time, moveout), coherence = jax.lax.scan(refine, start, searches)
        nearest = jnp.where(weight > 0, gather.offsets, jnp.inf).min()
        found = (weight.sum() >= LEAST_FOLD) & (nearest < 0.75 * reach) & (coherence[-1] > 0)
        velocity = jnp.where(found, 1 / slowness_at(time, moveout), velocity)
        return Picks(jnp.where(found, time, rough_time), velocity, coherence[-1], reach, found)

    def one_gather(inputs: tuple) -> Picks:
        gather, guesses = inputs
        scaled = gather.traces / jnp.maximum(jnp.abs(gather.traces).max(), 1e-30)
        traces = PaddedTraces(analytic(scaled), len(lags))
        return jax.lax.map(lambda guess: one_event(gather, traces, guess), guesses)

    return jax.lax.map(one_gather, (gathers, (times, velocities, dips)))
