"""Velocity spectra: semblance against zero-offset time and stacking velocity."""

from functools import reduce

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxvel.analysis.horizons.hyperbolas import Hyperbolas
from jaxvel.cmp.moveout import check_stretch
from jaxvel.cmp.sorting import CmpGathers
from jaxvel.errors import InputError
from jaxvel.model.horizontal import parts
from jaxvel.redatuming.kirchhoff.kernel import PaddedTraces
from jaxvel.survey.memory import require_memory

LEAST_FOLD = 4
TRIALS = 160


class Spectra(eqx.Module):
    """The velocity spectrum of each gather.

    Attributes:
        times: Zero-offset times at the windows' centres, half a window apart, s.
        velocities: Trial stacking velocities, m/s.
        semblance: The share of each window's energy that survives stacking, 0 to 1.
        power: The mean square of the stack in each window.
        fold: The number of traces inside the mutes.
        stretch: The stretch limit that was used.
    """

    times: Float[Array, " time"]
    velocities: Float[Array, " velocity"]
    semblance: Float[Array, "gather time velocity"]
    power: Float[Array, "gather time velocity"]
    fold: Float[Array, "gather time velocity"]
    stretch: float = eqx.field(static=True)


def velocity_spectra(
    gathers: CmpGathers,
    velocities: Float[ArrayLike, " velocity"] | None = None,
    *,
    stretch: float = 0.5,
) -> Spectra:
    """Semblance along hyperbolas: Σ_t (Σ_k u_k)² / (N Σ_t Σ_k u_k²), with N the fold.

    Each window is about a period long and moves as one piece, so the wavelet is not stretched.
    N counts as at least 4, so that one or two traces do not pass for an event.

    Args:
        gathers: Real or analytic gathers, with 8 or more samples to a period.
        velocities: Increasing trial velocities, m/s. By default 160 in equal ratios, from half to
            forty times the largest offset over the record's length.
        stretch: Traces are left out where t / τ − 1 exceeds this.
    """
    check_stretch(stretch)
    if velocities is None:
        reach = float(gathers.offsets.max())
        if not reach > 0 or not gathers.end > 0:
            raise InputError("the gathers have no offsets or no times above 0; give shot records")
        velocities = reach / gathers.end * np.geomspace(0.5, 40, TRIALS)
    if not isinstance(velocities, jax.core.Tracer):
        trial = np.asarray(velocities, float)
        if trial.ndim != 1 or not trial.size or not (np.diff(trial, prepend=0) > 0).all():
            raise InputError("the trial velocities are not positive and rising; give them in m/s")
    velocities = jnp.asarray(velocities, float)
    count, fold, samples = gathers.traces.shape
    require_memory(
        16 * (count + fold) * len(velocities) * (2 * samples // window_length(gathers) + 1),
        what="these spectra",
        cure="take fewer gathers or velocities",
    )
    return Spectra(*_scan(gathers, velocities, stretch), stretch)  # type: ignore[call-arg]


def window_length(gathers: CmpGathers) -> int:
    """The even number of samples nearest to a period."""
    return 2 * max(round(gathers.period / gathers.dt / 2), 1)


@jax.jit
def _scan(
    gathers: CmpGathers, velocities: Array, stretch: Array
) -> tuple[Array, Array, Array, Array, Array]:
    lags = window_length(gathers)
    times = gathers.times[:: lags // 2]
    shape = len(times), len(velocities)
    time, slowness = jnp.repeat(times, shape[1]), jnp.tile(1 / velocities, shape[0])

    def one_gather(inputs: tuple) -> tuple[Array, Array, Array]:
        traces, offsets, buried, mute = inputs
        scale = jnp.maximum(jnp.abs(traces).max(), 1e-30)
        traces = traces / scale
        crossings = Hyperbolas(
            jnp.arange(len(traces)),
            offsets,
            buried,
            mute,
            time=time,
            slowness=slowness,
            latest=1 + stretch,
            dt=gathers.dt,
            t0=gathers.t0,
        )
        # Each window lies beside its energy and a 1, so that one pass gives stack, energy and fold.
        count, padded = traces.shape[1] + lags + 1, jnp.pad(traces, ((0, 0), (lags, lags)))
        lanes = [p[:, k : k + count] for p in parts(padded) for k in range(lags)]
        used, energy = len(lanes), reduce(jnp.add, map(jnp.square, lanes))
        lanes += [energy] + (-(used + 2) % 8 + 1) * [jnp.ones_like(energy)]  # whole vectors of 8
        centred = eqx.tree_at(lambda c: c.sample, crossings, crossings.sample + (lags + 1) / 2)
        sums = centred.stack(PaddedTraces.of_vectors(jnp.stack(lanes, axis=-1)))
        stacked = reduce(jnp.add, (sums[:, k] ** 2 for k in range(used)))
        energy, fold = sums[:, used], jnp.rint(sums[:, used + 1])
        counted = jnp.maximum(fold, LEAST_FOLD)
        semblance = stacked / (counted * (energy + 1e-12))
        return semblance, stacked * (scale / counted) ** 2 / lags, fold

    found = jax.lax.map(one_gather, (gathers.traces, gathers.offsets, gathers.buried, gathers.mute))
    semblance, mean_square, fold = (v.reshape(-1, *shape) for v in found)
    return times, velocities, semblance, mean_square, fold
