"""Which traces make up the CDP gathers along a boundary, and with what weights.

A plain sum over receivers is biased by the ends of the spread. Here each shot contributes only the
receivers around the specular one, and each of those is shifted by its stationary-phase correction:
the time by which the path through the depth point exceeds that trace's own reflection time. A
window may then be narrower than a Fresnel zone, or cut by the spread's end, without bias or
aliasing, and needs no phase filter.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jaxvel.model import Knots
from jaxvel.model.horizontal import dot, horizontal, square
from jaxvel.operators import Arrivals
from jaxvel.redatuming.kirchhoff.depth_points import DepthPoints
from jaxvel.redatuming.weights import angle_taper
from jaxvel.survey import Reflections, Survey
from jaxvel.survey.signals import ramp

_CHANNELS = 16  # at most, around the specular receiver
_WINDOW = 0.2  # half-width in the sum of the sines of the source and receiver rays
_MOST_SHOTS = 64
_PAIRS = 2_000_000  # of a depth point and a trace, weighed at one time


class Aperture(eqx.Module):
    """The recorded traces that make up each CDP trace of some depth points.

    Attributes:
        rows: The recorded traces, counted through all shots.
        weight: Their weights in the sum over receivers.
        bow: The coefficients of their stationary-phase corrections; see `reflection_times`.
        stations: Each CDP trace's source, and the receiver that weighs most in it.
        fold: The sum of its taper.
        angle: The sine of its reflection angle; signed on a line.
    """

    rows: Int[Array, "point shot channel"]
    weight: Float[Array, "point shot channel"]
    bow: tuple[Inexact[Array, "point shot channel"], ...]
    stations: Int[Array, "point shot 2"]
    fold: Float[Array, "point shot"]
    angle: Float[Array, "point shot"]


def reflection_times(
    two_way: Float[Array, "*trace"], miss: Inexact[Array, "*trace"], bow: tuple[Array, ...]
) -> Float[Array, "*trace"]:
    """Each trace's own reflection time, from the `two_way` time through a nearby depth point.

        time = two_way - a |miss|² + b · miss²,

    where `miss` is the sum of the two rays' sines along the reflector, and `bow` is (a,) on a line
    and (a, b) over an area.
    """
    return two_way - bow[0] * square(miss) + sum(dot(b, miss**2) for b in bow[1:])


def shots_per_gather(survey: Survey) -> int:
    """The most shots that have midpoints on both sides of any one x, rounded up."""
    live, x = np.asarray(survey.live), np.asarray(survey.stations)[:, 0]
    source, receiver = np.asarray(survey.source_station), np.asarray(survey.receiver_station)
    midpoint = (x[source, None] + x[receiver]) / 2
    left = np.sort(np.where(live, midpoint, np.inf).min(axis=1))
    right = np.sort(np.where(live, midpoint, -np.inf).max(axis=1)[live.any(axis=1)])
    most = (np.arange(1, len(right) + 1) - np.searchsorted(right, left[: len(right)])).max()
    return int(min(8 * -(-(most + 2) // 8), _MOST_SHOTS, len(live)))


def ray_sines(slope: Inexact[Array, " point"], table: Arrivals) -> Inexact[Array, "point station"]:
    """The part of each ray's direction that lies along a reflector of this slope."""
    slope = slope[:, None]
    along = horizontal(table.direction) + slope * table.direction[..., -1]
    return along * jax.lax.rsqrt(1 + square(slope))


def select_aperture(
    reflections: Reflections,
    points: DepthPoints,
    knots: Knots,
    table: Arrivals,
    *,
    shots: int,
    station_trust: Float[Array, " station"],
    earlier: Float[Array, "shot channel"],
    widest: Float[Array, ""],
) -> tuple[Aperture, Float[Array, "point shot channel"]]:
    """Choose the specular traces for depth points on one boundary; and their reflection times, s.

    Args:
        reflections: The conditioned records.
        points: The depth points.
        knots: The grid on which they lie.
        table: Arrivals between them and the survey's stations.
        shots: Traces in each CDP gather.
        station_trust: How well the overburden is known under each station, from 0 to 1.
        earlier: The time of the latest shallower reflection on each trace, s. Traces on which this
            boundary's reflection is not clear of it are left out.
        widest: The widest reflection angle, radians.
    """
    survey, period = reflections.survey, reflections.period
    source, receiver = survey.source_station, survey.receiver_station
    sines = ray_sines(points.slope, table)
    # How fast each ray turns against the normal, per metre along the boundary.
    cosine = jax.lax.rsqrt(1 + square(points.slope))[:, None]
    turnings = [-cosine * partial for partial in knots.partials(sines)]
    widths = jnp.maximum(_WINDOW, 2 * knots.spacing / jnp.maximum(points.z, knots.spacing))
    opened = jnp.maximum(reflections.mute, earlier + period)
    end = survey.t0 + survey.dt * (survey.traces.shape[-1] - 1)

    def one_point(inputs: tuple) -> tuple[Aperture, Array]:
        sine, turning, one_way, velocity, width = inputs
        distance = square(sine[source][:, None] + sine[receiver])
        channel = _nearest(jnp.where(survey.live, distance, jnp.inf), jnp.iscomplexobj(sine))
        rows = (channel + np.arange(len(source))[:, None] * receiver.shape[1]).astype(jnp.int32)
        stations = receiver.ravel()[rows]
        miss = sine[source][:, None] + sine[stations]
        size = jnp.abs(miss)
        # Where the channels run out before the window does, the taper narrows to fit them.
        taper = jnp.clip(1 - size / jnp.minimum(width, size.max(1, keepdims=True) + 1e-6), 0)
        taper *= jnp.clip(1 - size.min(axis=1, keepdims=True) / width, 0)

        flat = velocity * one_way.min()
        bending = [flat * (part[source][:, None] + part[stations]) for part in turning]
        curvature, bow = _stationary_phase(bending)
        bow = tuple(part * one_way.min() / 2 for part in bow)
        # Near the focus of a syncline the reflection has no single time.
        taper *= ramp(4 * curvature - 0.5)
        time = reflection_times(one_way[source][:, None] + one_way[stations], miss, bow)
        angle = (sine[source][:, None] - sine[stations]) / 2
        angle = jnp.abs(angle) if jnp.iscomplexobj(angle) else angle
        taper *= survey.live.ravel()[rows] * ramp((time - opened.ravel()[rows]) / period)
        taper *= ramp((end - time) / period - 1)
        taper *= angle_taper(jnp.sqrt(jnp.maximum(1 - angle**2, 0)), widest)
        taper *= station_trust[source][:, None] * station_trust[stations]

        fold = taper.sum(axis=1)
        sample = jnp.clip((time - survey.t0) / survey.dt, 0, reflections.gain.shape[-1] - 1)
        gain = reflections.gain.reshape(receiver.size, -1)[rows, sample.astype(jnp.int32)]
        strongest = jnp.take_along_axis(stations, taper.argmax(axis=1, keepdims=True), axis=1)
        ends = jnp.concatenate([source[:, None], strongest], axis=1)
        angle = (taper * angle).sum(axis=1) / (fold + 1e-9)
        chosen = jax.lax.top_k(fold, min(shots, len(source)))[1]
        aperture = Aperture(rows, taper * gain, bow, ends, fold, angle)
        return jax.tree.map(lambda field: field[chosen], (aperture, time))

    inputs = sines, turnings, table.time, points.above, widths
    sizes = [n for n in range(1, knots.count + 1) if knots.count % n == 0]
    size = max(n for n in sizes if n == 1 or n * receiver.size <= _PAIRS)
    return jax.lax.map(one_point, inputs, batch_size=size)


def _nearest(distance: Float[Array, "shot all"], areal: bool) -> Int[Array, "shot channel"]:
    count = min(_CHANNELS, distance.shape[1])
    if areal:
        return jax.lax.top_k(-distance, count)[1]
    first = jnp.clip(distance.argmin(axis=1) - count // 2, 0, distance.shape[1] - count)
    return first[:, None] + np.arange(count, dtype=np.int32)


def _stationary_phase(bending: list[Array]) -> tuple[Array, tuple[Array, ...]]:
    """The least curvature of the two-way time along the boundary, and that curvature's inverse."""
    if len(bending) == 1:
        return bending[0], (1 / jnp.maximum(bending[0], 0.1),)
    # A symmetric 2 x 2 matrix is its mean diagonal plus a complex number that acts on conjugates.
    mean = (bending[0].real + bending[1].imag) / 2
    skew = (bending[0] + 1j * bending[1]) / 2
    least = mean - jnp.abs(skew)
    mean = jnp.maximum(mean, jnp.abs(skew) + 0.1)
    return least, tuple(part / (mean**2 - square(skew)) for part in (mean, skew))
