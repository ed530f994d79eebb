"""Normal moveout, its inverse and its residual; stacking (Cox 3.2.1)."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from jaxvel.analysis.horizons.hyperbolas import hyperbola
from jaxvel.cmp.sampling import read_at
from jaxvel.cmp.sorting import CmpGathers
from jaxvel.errors import InputError

Velocity = Float[ArrayLike, "*#gather_and_time"]


def nmo(gathers: CmpGathers, velocity: Velocity, *, stretch: float = 0.5) -> CmpGathers:
    """Move each sample from t = sqrt(τ² + offset² / velocity(τ)²) to its zero-offset time τ.

    Args:
        gathers: The gathers.
        velocity: Stacking velocity, m/s, which broadcasts to [gather, time].
        stretch: Samples are muted until t / τ − 1 has fallen below this; infinity mutes none.
    """
    check_stretch(stretch)
    return _nmo(gathers, _slowness(gathers, velocity), stretch)


def inverse_nmo(corrected: CmpGathers, velocity: Velocity) -> CmpGathers:
    """Undo `nmo` with the same velocity. What it muted stays muted."""
    return _inverse(corrected, _slowness(corrected, velocity), None)


def residual_nmo(corrected: CmpGathers, applied: Velocity, velocity: Velocity) -> CmpGathers:
    """Turn gathers corrected with `applied` into ones corrected with `velocity`, in one step."""
    return _inverse(corrected, _slowness(corrected, applied), _slowness(corrected, velocity))


@jax.jit
def stack(corrected: CmpGathers) -> Inexact[Array, "gather time"]:
    """The mean, at each time, of the traces that are not muted."""
    usable = corrected.times >= corrected.mute[..., None]
    return jnp.where(usable, corrected.traces, 0).sum(axis=1) / jnp.maximum(usable.sum(axis=1), 1)


def check_stretch(stretch: float) -> None:
    """Refuse a stretch limit that would mute everything."""
    if not stretch > 0:
        raise InputError(f"the stretch limit is {stretch}; give a share above 0, such as 0.5")


def per_gather(values: ArrayLike, shape: tuple[int, ...], name: str) -> Array:
    """`values` broadcast to `shape`, and checked to be positive unless they are being traced."""
    if not isinstance(values, jax.core.Tracer) and not (np.asarray(values) > 0).all():
        raise InputError(f"some {name} are not positive numbers; give them in SI units, above 0")
    try:
        return jnp.broadcast_to(jnp.asarray(values, float), shape)
    except ValueError:
        raise InputError(
            f"the {name} have shape {np.shape(values)}; give one that broadcasts to {shape}"
        ) from None


def _slowness(gathers: CmpGathers, velocity: Velocity) -> Float[Array, "gather time"]:
    return 1 / per_gather(velocity, gathers.traces.shape[::2], "velocities")


def _arrivals(gathers: CmpGathers, slowness: Array) -> Float[Array, "gather trace time"]:
    offset, buried = gathers.offsets[..., None], gathers.buried[..., None]
    return hyperbola(jnp.maximum(gathers.times, 0), slowness[:, None], offset, buried)


def _resampled(gathers: CmpGathers, at: Array, usable: Array) -> CmpGathers:
    """The gathers read at the times `at`, and muted until the first usable sample."""
    usable &= at >= gathers.mute[..., None]
    mute = jnp.where(usable, gathers.times, gathers.end + gathers.dt).min(axis=-1)
    mute = jnp.where(gathers.live, mute, jnp.inf)
    weight = (gathers.times >= mute[..., None]).astype(at.dtype)
    rows = jnp.arange(at.shape[1])[None, :, None]
    traces = jax.lax.map(
        lambda v: read_at(v[0], rows, v[1][None], v[2][None]),
        (gathers.traces, (at - gathers.t0) / gathers.dt, weight),
    )
    return replace(gathers, traces=traces, mute=mute)


@jax.jit
def _nmo(gathers: CmpGathers, slowness: Array, stretch: Array) -> CmpGathers:
    at = _arrivals(gathers, slowness)
    return _resampled(gathers, at, (at / (1 + stretch) <= gathers.times + 1e-3 * gathers.dt))


@jax.jit
def _inverse(corrected: CmpGathers, applied: Array, slowness: Array | None) -> CmpGathers:
    # Where a rising velocity makes hyperbolas cross, the later zero-offset time is taken.
    arrival = jax.lax.cummin(_arrivals(corrected, applied), axis=2, reverse=True)
    wanted = corrected.times if slowness is None else _arrivals(corrected, slowness)
    wanted = jnp.broadcast_to(wanted, arrival.shape)
    at = jax.vmap(jax.vmap(lambda t, known: jnp.interp(t, known, corrected.times)))(wanted, arrival)
    return _resampled(corrected, at, wanted >= arrival[..., :1])
