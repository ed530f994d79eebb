"""Deformation of CMP gathers to hyperbolas with a v(z) (González-Serrano and Claerbout).

A profile is given by the vertical two-way time to each layer's base and each layer's velocity; the
last layer continues downward. With p the ray parameter, their relation 1 is, corrected,

    t = ∫ 2 dz / (v sqrt(1 − p²v²)),    offset = ∫ 2 p v dz / sqrt(1 − p²v²).
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from jaxvel.cmp.intervals import Intervals, dix
from jaxvel.cmp.moveout import per_gather
from jaxvel.cmp.picking import measure_events
from jaxvel.cmp.sampling import read_at
from jaxvel.cmp.sorting import CmpGathers
from jaxvel.errors import InputError

Layers = Float[ArrayLike, "*#gather layer"]

_WAVELET = 0.5  # wavelengths of depth that half a wavelet spans
_STEEPEST = 0.98  # sine of the widest angle in any layer
_PICKED = 0.75  # the same in a pick; nearer to grazing, a layer smears the reflection from its top


class ProfileUpdate(eqx.Module):
    """The outcome of `correct_profile`.

    Attributes:
        intervals: The corrected layers.
        rms_velocities: The corrected rms velocity down to each layer's base, m/s.
        departure: Each event's stacking velocity over the mapping velocity, less 1, on the last
            round's deformed gather; 0 where the event was not found.
        found: Whether it was found. If not, its rms velocity is left as it was.
    """

    intervals: Intervals
    rms_velocities: Float[Array, "gather layer"]
    departure: Float[Array, "gather layer"]
    found: Array


def ray_parameter_gathers(
    gathers: CmpGathers,
    times: Layers,
    velocities: Layers,
    *,
    slownesses: Float[ArrayLike, " p"],
    depths: Float[ArrayLike, " z"],
) -> Inexact[Array, "gather p z"]:
    """The (p, z) gathers, in which the right profile makes every reflection level.

    Too low a velocity bends an event up at large p, and too high a one bends it down.

    Args:
        gathers: The gathers.
        times: Vertical two-way time to each layer's base, s.
        velocities: Each layer's velocity, m/s.
        slownesses: Ray parameters, s/m.
        depths: Depths below the datum, m.
    """
    p, z = jnp.meshgrid(jnp.asarray(slownesses, float), jnp.asarray(depths, float), indexing="ij")
    return _mapped(gathers, *_profile(gathers, times, velocities), p, z)[0]


def deform(
    gathers: CmpGathers, times: Layers, velocities: Layers, *, mapping_velocity: float
) -> CmpGathers:
    """The gathers that one constant velocity would give over the same depths.

    The output at offset x and time t is the (p, z) gather at p = x / (v² t) and
    z = sqrt(v² t² − x²) / 2, with v the mapping velocity. With the right profile, every
    reflection is then a hyperbola of that velocity. Offsets stay as they are, and the time axis is
    refined and lengthened to hold every layer.

    Args:
        gathers: The gathers.
        times: Vertical two-way time to each layer's base, s.
        velocities: Each layer's velocity, m/s.
        mapping_velocity: The constant velocity, m/s. The highest in the profile suits best.
    """
    depth, velocity = _profile(gathers, times, velocities)
    per_gather(mapping_velocity, (), "mapping velocities")
    # Powers of two keep the shapes, and so the compiled programs, the same from round to round.
    fine, long = (
        2 ** int(np.clip(np.round(np.log2(ratio)), 0, 4))
        for ratio in (
            mapping_velocity / float(velocity.min()),
            1.41 * float(velocity.max()) / mapping_velocity,
        )
    )
    count = fine * long * int(gathers.end / gathers.dt + 1)
    return _deform(gathers, depth, velocity, mapping_velocity, count=count, dt=gathers.dt / fine)


def correct_profile(
    gathers: CmpGathers, times: Layers, velocities: Layers, *, rounds: int = 1
) -> ProfileUpdate:
    """Correct a profile by its events' departures from the mapping velocity.

    Each event is measured on the gather deformed with its own layer's velocity c, continued
    downward. With M = V² T the profile's rms moment at the event and M̂ = 2 z c, an observed
    stacking velocity C means that the true moment M' obeys, at small offsets,

        M / M' = 1 + (M̂ / M) (c² / C² − 1).

    The paper's correction, V' = V C / c, is the case M̂ = M.

    Args:
        gathers: The gathers.
        times: Zero-offset time of the reflection from each layer's base, s.
        velocities: Each layer's velocity, m/s.
        rounds: How often to deform, measure and correct.
    """
    if rounds < 1:
        raise InputError(f"rounds is {rounds}; give 1 or more")
    velocity = np.asarray(_profile(gathers, times, velocities)[1], float)
    time = np.broadcast_to(np.asarray(times, float), velocity.shape)
    for _ in range(rounds):
        each = [true_moment(gathers, time, velocity, k) for k in range(time.shape[1])]
        moment, departure, found = (np.stack(v, axis=1) for v in zip(*each, strict=True))
        rms = np.sqrt(moment / time)
        intervals = dix(time, rms)
        velocity = np.asarray(intervals.velocities, float)
    return ProfileUpdate(intervals, jnp.asarray(rms), jnp.asarray(departure), jnp.asarray(found))


def true_moment(
    gathers: CmpGathers,
    times: Float[np.ndarray, "gather layer"],
    velocities: Float[np.ndarray, "gather layer"],
    layer: int,
) -> tuple[Float[np.ndarray, " gather"], Float[np.ndarray, " gather"], Bool[np.ndarray, " gather"]]:
    """One event's M' of `correct_profile`, its departure, and whether it was found."""
    own, mapping = np.diff(times, prepend=0), velocities[:, layer]
    moment, depth = (np.cumsum(v * own, axis=1)[:, layer] for v in (velocities**2, velocities / 2))
    continued = velocities[:, np.minimum(np.arange(times.shape[1]), layer)]
    # One sample interval serves, for the event's own layer is mapped at its own velocity.
    count = 2 * int(gathers.end / gathers.dt + 1)
    deformed = _deform(
        gathers, *_profile(gathers, times, continued), mapping, count=count, dt=gathers.dt
    )
    limit = widest_stretch(float(np.median(mapping / continued.max(axis=1))))
    picks = measure_events(
        deformed, (2 * depth / mapping)[:, None], mapping[:, None], stretch=limit
    )
    departure = np.asarray(picks.velocities)[:, 0] / mapping - 1
    ratio = 1 + 2 * depth * mapping / moment * ((1 + departure) ** -2 - 1)
    return moment / np.clip(ratio, 0.5, 2), departure, np.asarray(picks.found)[:, 0]


def widest_stretch(ratio: float) -> float:
    """The t / τ - 1 up to which a deformed event can be picked.

    `ratio` is the mapping velocity over the highest velocity above the event.
    """
    return (1 - min(_PICKED * ratio, _STEEPEST) ** 2) ** -0.5 - 1


def _profile(gathers: CmpGathers, times: Layers, velocities: Layers) -> tuple[Array, Array]:
    """The depth of each layer's top, and its velocity."""
    shape = len(gathers.x), np.shape(times)[-1] if np.ndim(times) else 1
    own = jnp.diff(per_gather(times, shape, "times"), prepend=0.0)
    velocity = per_gather(velocities, shape, "velocities")
    thickness = velocity * per_gather(own, shape, "steps from one time to the next") / 2
    return jnp.cumsum(thickness, axis=1) - thickness, velocity


def _read(gather: CmpGathers, tops: Array, velocity: Array, p: Array, z: Array) -> tuple:
    """One gather where the rays (p, z) emerge, and whether they do so within the records."""
    bases, number = jnp.append(tops[1:], jnp.inf), np.arange(len(tops))
    # The lower half of a reflection's wavelet has travelled in the layer above its boundary. In a
    # faster one below it would be stretched, and past the critical angle it would have no ray.
    margin = jnp.minimum(_WAVELET * gather.period * jnp.roll(velocity, 1), (bases - tops) / 2)
    entered = ((z[..., None] > tops + margin) & (number > 0)).sum(axis=-1, keepdims=True)
    top_velocity, velocity = velocity[0], velocity[jnp.minimum(number, entered)]
    path = 2 * jnp.maximum(jnp.minimum(z[..., None], bases) - tops, 0)
    sine = jnp.abs(p[..., None]) * velocity
    secant = jax.lax.rsqrt(1 - jnp.minimum(sine, _STEEPEST) ** 2)
    time, offset = (path * secant / velocity).sum(axis=-1), (path * secant * sine).sum(axis=-1)

    # Each neighbouring trace is read along the ray's own slope dt/dx = p, so nothing aliases.
    known = jnp.where(gather.live, gather.offsets, jnp.inf)
    last = jnp.maximum(gather.live.sum() - 1, 1)
    after = jnp.clip(jnp.searchsorted(known, offset, method="compare_all"), 1, last)
    rows = jnp.stack([after - 1, after])
    near = gather.offsets[rows]
    share = jnp.clip(
        (offset - near[0]) / jnp.maximum(near[1] - near[0], 1e-6 * near[1] + 1e-30), 0, 1
    )
    slope = jnp.abs(p) / jnp.maximum(offset, 1e-30)
    at = jnp.sqrt(jnp.maximum(time**2 + time * slope * (near**2 - offset**2), 1e-30))
    at -= gather.buried[rows] / top_velocity
    valid = ((sine < _STEEPEST) | (path == 0)).all(axis=-1) & (z > 0) & (time < gather.end)
    valid &= (offset >= known[0]) & (offset <= gather.offsets[last])
    valid &= (at >= gather.mute[rows]).all(axis=0)
    weights = jnp.stack([1 - share, share]) * valid
    return read_at(gather.traces, rows, (at - gather.t0) / gather.dt, weights), valid


@jax.jit
def _mapped(gathers: CmpGathers, tops: Array, velocity: Array, p: Array, z: Array) -> tuple:
    return jax.lax.map(lambda v: _read(v[0], v[1], v[2], p, z), (gathers, tops, velocity))


@jax.jit(static_argnames=("count", "dt"))
def _deform(
    gathers: CmpGathers, tops: Array, velocity: Array, mapping: Array, *, count: int, dt: float
) -> CmpGathers:
    time = dt * jnp.arange(count, dtype=tops.dtype)

    def one_gather(inputs: tuple) -> tuple[Array, Array]:
        gather, tops, velocity, mapping = inputs
        offset = gather.offsets[:, None]
        z = jnp.sqrt(jnp.maximum((mapping * time) ** 2 - offset**2, 0)) / 2
        p = offset / (mapping**2 * jnp.maximum(time, dt))
        traces, valid = _read(gather, tops, velocity, p, z)
        valid &= gather.live[:, None]
        return traces * valid, jnp.where(valid, time, jnp.inf).min(axis=1)

    inputs = gathers, tops, velocity, jnp.broadcast_to(mapping, gathers.x.shape)
    traces, mute = jax.lax.map(one_gather, inputs)
    return replace(gathers, traces=traces, mute=mute, buried=0 * gathers.buried, dt=dt, t0=0.0)
