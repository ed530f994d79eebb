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
from jaxtyping import Array, Float, Int

from jaxvel.model import MacroModel
from jaxvel.operators import Arrivals
from jaxvel.redatuming.outline import Outline
from jaxvel.survey import Reflections, Survey

_CHANNELS = 16  # at most, around the specular receiver
_WINDOW = 0.2  # half-width in the sum of the sines of the source and receiver rays
_MOST_SHOTS = 64


class Aperture(eqx.Module):
    """The traces of the CDP gathers on one boundary. It is held fixed during a run of steps.

    Attributes:
        x: Positions of the depth points, m.
        layer: The boundary's number, from 0.
        stations: For each CDP trace, its source's station and then its receivers'.
        rows: The recorded traces, counted through all shots.
        weight: Their weights in the sum over receivers.
        correction: Their stationary-phase corrections, s.
        trust: The weight of each CDP trace in its gather, from 0 to 1.
        angle: The sine of each CDP trace's reflection angle, signed, increasing along a gather.
        precritical: From 1 where the wavelet keeps its phase to 0 near the critical angle.
        reflection_time: The time of this boundary's reflection on every recorded trace, s.
    """

    x: Float[Array, " point"]
    layer: Int[Array, ""]
    stations: Int[Array, "point shot 1+channel"]
    rows: Int[Array, "point shot channel"]
    weight: Float[Array, "point shot channel"]
    correction: Float[Array, "point shot channel"]
    trust: Float[Array, "point shot"]
    angle: Float[Array, "point shot"]
    precritical: Float[Array, "point shot"]
    reflection_time: Float[Array, "all_shots all_channels"]

    def select(self, table: Float[Array, "point station"]) -> Float[Array, "point shot 1+channel"]:
        """The entries of a table over all stations that belong to this aperture."""
        return jax.vmap(lambda row, stations: row[stations])(table, self.stations)


def shots_per_gather(survey: Survey) -> int:
    """The most shots that have midpoints on both sides of any one position, rounded up."""
    live, x = np.asarray(survey.live), np.asarray(survey.stations)[:, 0]
    midpoint = (
        x[np.asarray(survey.source_station), None] + x[np.asarray(survey.receiver_station)]
    ) / 2
    left = np.where(live, midpoint, np.inf).min(axis=1)
    right = np.where(live, midpoint, -np.inf).max(axis=1)
    most = ((left[:, None] >= left) & (left[:, None] <= right)).sum(axis=1).max()
    return int(min(8 * -(-(most + 2) // 8), _MOST_SHOTS, len(live)))


@jax.jit(static_argnames="shots")
def select_aperture(
    reflections: Reflections,
    model: MacroModel,
    layer: Int[Array, ""],
    table: Arrivals,
    shape: Outline,
    *,
    shots: int,
    point_trust: Float[Array, " point"],
    station_trust: Float[Array, " station"],
    earlier: Float[Array, "shot channel"],
    max_sine: Float[Array, ""],
) -> Aperture:
    """Choose the specular traces for depth points at the model's knots, on boundary `layer`.

    Args:
        reflections: The conditioned records.
        model: The current model.
        layer: The boundary's number.
        table: Arrivals between those depth points and the survey's stations.
        shape: The boundary's outline.
        shots: Traces in each CDP gather.
        point_trust: How well the boundary is known at each depth point, from 0 to 1.
        station_trust: How well the overburden is known under each station, from 0 to 1.
        earlier: The time of the latest shallower reflection on each trace, s. Traces on which this
            boundary's reflection is not clear of it are left out.
        max_sine: Sine of the widest reflection angle.
    """
    survey, period, x = reflections.survey, reflections.period, model.knots.x
    source, receiver = survey.source_station, survey.receiver_station
    depth, slope = model.boundary(layer, x)[0], shape.slope
    above, below = (model.velocity_law(layer + side, x, depth)[0] for side in (0, 1))
    along = table.direction[..., 0] + slope[:, None] * table.direction[..., 1]
    sine = along / jnp.sqrt(1 + slope[:, None] ** 2)
    # How fast each ray turns against the normal, per metre along the boundary.
    turning = -jnp.gradient(sine, axis=0) / (model.knots.spacing * jnp.sqrt(1 + slope[:, None] ** 2))
    width = jnp.maximum(_WINDOW, 2 * model.knots.spacing / jnp.maximum(depth, model.knots.spacing))
    count = min(_CHANNELS, receiver.shape[1])
    opened = jnp.maximum(reflections.mute, earlier + period)

    def one_point(point: Array) -> tuple[Array, ...]:
        miss = jnp.abs(sine[point, source][:, None] + sine[point, receiver])
        first = jnp.where(survey.live, miss, jnp.inf).argmin(axis=1) - count // 2
        channel = jnp.clip(first, 0, receiver.shape[1] - count)[:, None] + jnp.arange(count)
        rows = (jnp.arange(len(source))[:, None] * receiver.shape[1] + channel).astype(jnp.int32)
        stations, miss = receiver.ravel()[rows], miss.ravel()[rows]
        # Where the channels run out before the window does, the taper narrows to fit them.
        taper = jnp.clip(1 - miss / jnp.minimum(width[point], miss.max(1, keepdims=True) + 1e-6), 0)
        taper *= jnp.clip(1 - miss.min(axis=1, keepdims=True) / width[point], 0)

        curvature = turning[point, source][:, None] + turning[point, stations]
        # Near the focus of a syncline the reflection has no single time.
        flat = above[point] * table.time[point].min()
        taper *= ramp(4 * curvature * flat - 0.5)
        correction = -(miss**2) / (2 * above[point] * jnp.maximum(curvature, 0.1 / flat))
        time = table.time[point, source][:, None] + table.time[point, stations] + correction
        angle = (sine[point, source][:, None] - sine[point, stations]) / 2
        taper *= survey.live.ravel()[rows] * ramp((time - opened.ravel()[rows]) / period)
        taper *= ramp((survey.times[-1] - time) / period - 1)
        taper *= ramp((max_sine - jnp.abs(angle)) / (0.2 * max_sine))
        taper *= station_trust[source][:, None] * station_trust[stations]

        fold = taper.sum(axis=1)
        angle = (taper * angle).sum(axis=1) / (fold + 1e-9)
        chosen = jax.lax.top_k(fold, shots)[1]
        chosen = chosen[jnp.argsort(jnp.where(fold > 0, angle, 2)[chosen])]
        sample = jnp.clip((time - survey.t0) / survey.dt, 0, survey.traces.shape[-1] - 1)
        gain = reflections.gain.reshape(receiver.size, -1)[rows, sample.astype(jnp.int32)]
        stations = jnp.concatenate([source[:, None], stations], axis=1)
        fields = stations, rows, taper * gain, correction, fold, angle
        return tuple(field[chosen] for field in fields)

    stations, rows, weight, correction, fold, angle = jax.lax.map(
        one_point, jnp.arange(len(x)), batch_size=len(x) if len(x) * receiver.size < 4e6 else 1
    )
    trust = jnp.minimum(fold / (0.7 * fold.max(axis=1, keepdims=True) + 0.5), 1)
    trust *= (point_trust * shape.intact)[:, None]
    limit = jnp.minimum(0.65, 0.8 * above / below)[:, None]
    reflection_time = jax.lax.scan(
        lambda least, time: (jnp.minimum(least, time[source, None] + time[receiver]), None),
        jnp.full(receiver.shape, jnp.inf, x.dtype),
        table.time,
    )[0]
    precritical = ramp((limit - jnp.abs(angle)) / (0.3 * limit))
    return Aperture(
        x, layer, stations, rows, weight, correction, trust, angle, precritical, reflection_time
    )


def ramp(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A smooth step from 0 at 0 to 1 at 1."""
    value = jnp.clip(value, 0, 1)
    return value**2 * (3 - 2 * value)
