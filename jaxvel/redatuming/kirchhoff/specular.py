"""One pass over the records that gives the CDP traces of every boundary."""

from dataclasses import replace
from itertools import islice

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int
from scipy import spatial

from jaxvel.devices import rows
from jaxvel.model import Knots, MacroModel
from jaxvel.model.horizontal import horizontal, position
from jaxvel.operators import AbstractOperator, Arrivals
from jaxvel.operators.tables import tabulate
from jaxvel.redatuming.kirchhoff.aperture import Aperture, ray_sines, select_aperture
from jaxvel.redatuming.kirchhoff.depth_points import DepthPoints
from jaxvel.redatuming.kirchhoff.gathers import kinematic, sum_receivers, wave_field
from jaxvel.redatuming.streaming import Chunk, Chunks


class ShotSums(eqx.Module):
    """The best shots of each depth point, each summed over its specular receivers."""

    aperture: Aperture
    spectra: Complex[Array, "point shot frequency"]

    @property
    def fold(self) -> Float[Array, "point shot"]:
        """The sum of the receivers' taper."""
        return self.aperture.fold


class Normals(eqx.Module):
    """Where the normal rays of depth points reach the surface.

    Attributes:
        emergence: The positions, extrapolated from the nearest station, m.
        miss: The sine of the angle between the normal and that station's ray.
    """

    emergence: Float[Array, "point dim"]
    miss: Float[Array, " point"]


class _Places(eqx.Module):
    """A chunk's knots, shots and stations, as the whole survey numbers them."""

    knots: Int[Array, " near"]
    shots: Int[Array, " shot"]
    stations: Int[Array, " station"]


def specular_sums(
    chunks: Chunks,
    operator: AbstractOperator,
    model: MacroModel,
    boundaries: DepthPoints,
    count: int,
    *,
    shots: int,
    reach: float,
    station_trust: Float[np.ndarray, "boundary station"],
    widest: float,
) -> list[tuple[ShotSums, Normals]]:
    """Redatum to the knots of the `count` shallowest boundaries. Each gather is in order of angle.

    The `boundaries` are on the host, along a first axis, and the results on the device. A shot is
    paired with the knots within `reach` of its midpoints. The other arguments are those of
    `select_aperture`.
    """
    survey, real, x = chunks.reflections.survey, model.depth.dtype, np.asarray(boundaries.x)[0]
    stations, channels = np.asarray(survey.stations), survey.live.shape[1]
    overhead = position(x, np.median(stations[:, -1])).astype(real)
    numbers = chunks.reached(x, reach), np.maximum(chunks.shots, 0), chunks.stations
    places, layers, surface, start, widest = jax.device_put(
        (
            _Places(*(v.astype(np.int32) for v in numbers)),  # type: ignore[arg-type]
            (boundaries, station_trust.astype(real), np.arange(model.layers, dtype=np.int32)),
            (overhead, spatial.KDTree(stations).query(overhead)[1].astype(np.int32)),
            np.full((chunks.shots.shape[1], channels), -np.inf, real),
            np.array(widest, real),
        )
    )
    places, layers = list(rows(places)), list(islice(rows(layers), count))
    best: list[tuple[ShotSums, Normals]] = []
    for batch in chunks:
        own = [places[n] for n in batch.numbers]
        near = [
            [_within(p, points, model.knots, trust) for p in own] for points, trust, _ in layers
        ]
        common = [(operator, model, layer) for _, _, layer in layers]
        tables = batch.run_all(_tabulate, ((n, *c) for n, c in zip(near, common, strict=True)))
        jobs, earlier = [], [start for _ in own]
        for points, found, rest in zip(near, tables, common, strict=True):
            each = [(n, t[0], time) for n, t, time in zip(points, found, earlier, strict=True)]
            jobs.append((each, *rest, widest, shots))
            earlier = [jnp.maximum(time, t[1]) for time, t in zip(earlier, found, strict=True)]
        for k, results in enumerate(batch.run_all(_redatum, jobs)):
            if k == len(best):
                best.append(_empty(results[0][0], *surface, shots))
            for place, (sums, normals) in zip(own, results, strict=True):
                best[k] = _merged(best[k], sums, normals, place, channels)
    return best


@jax.jit
def _within(places: _Places, points: DepthPoints, knots: Knots, station_trust: Array) -> tuple:
    """A chunk's share of the depth points: their positions, then the first arguments of `_sums`."""
    own = jax.tree.map(lambda v: v[places.knots], points)
    grid = Knots(own.x[0], knots.spacing, len(own.x), knots.rows)
    return position(own.x, own.z), own, grid, station_trust[places.stations]


@jax.jit(static_argnums=3)
def _empty(like: ShotSums, overhead: Array, nearest: Array, shots: int) -> tuple[ShotSums, Normals]:
    sums = jax.tree.map(lambda v: jnp.zeros((len(nearest), shots, *v.shape[2:]), v.dtype), like)
    aperture = replace(sums.aperture, stations=sums.aperture.stations + nearest[:, None, None])
    unknown = jnp.full_like(overhead[:, 0], jnp.inf)
    return ShotSums(aperture, sums.spectra), Normals(overhead, unknown)


@jax.jit(static_argnums=4, donate_argnums=0)
def _merged(
    best: tuple[ShotSums, Normals], sums: ShotSums, normals: Normals, places: _Places, channels: int
) -> tuple[ShotSums, Normals]:
    """The shots of highest fold, and the nearest normals, among the best so far and a chunk's."""
    shot, channel = jnp.divmod(sums.aperture.rows, channels)
    aperture = replace(
        sums.aperture,
        rows=places.shots[shot] * channels + channel,
        stations=places.stations[sums.aperture.stations],
    )
    first, count = places.knots[0], len(places.knots)
    old = jax.tree.map(lambda v: jax.lax.dynamic_slice_in_dim(v, first, count), best)
    both = jax.tree.map(
        lambda *v: jnp.concatenate(v, axis=1), old[0], ShotSums(aperture, sums.spectra)
    )
    point, kept = np.arange(count)[:, None], jax.lax.top_k(both.fold, old[0].fold.shape[1])[1]
    angle = jnp.where(both.fold > 0, both.aperture.angle, 2)[point, kept]
    kept = kept[point, jnp.argsort(angle, axis=1)]
    closer = normals.miss < old[1].miss
    new = (
        jax.tree.map(lambda v: v[point, kept], both),
        jax.tree.map(lambda a, b: jnp.where(closer, a.T, b.T).T, normals, old[1]),
    )
    return jax.tree.map(
        lambda v, own: jax.lax.dynamic_update_slice_in_dim(v, own, first, 0), best, new
    )


def _tabulate(
    chunk: Chunk, near: tuple, operator: AbstractOperator, model: MacroModel, layer: Array
) -> tuple[Arrivals, Float[Array, "shot channel"]]:
    """The operator, and the time of the boundary's reflection on every recorded trace."""
    survey = chunk.reflections.survey
    table = tabulate(kinematic(operator), model, near[0], survey.stations, layer)
    return table, _earliest(table.time, survey.source_station, survey.receiver_station)


@jax.jit
def _earliest(times: Float[Array, "point station"], source: Array, receiver: Array) -> Array:
    def step(least: Array, time: Array) -> tuple[Array, None]:
        return jnp.minimum(least, time[source, None] + time[receiver]), None

    return jax.lax.scan(step, jnp.full(receiver.shape, jnp.inf, times.dtype), times)[0]


def _redatum(
    chunk: Chunk,
    own: tuple[tuple, Arrivals, Array],
    operator: AbstractOperator,
    model: MacroModel,
    layer: Array,
    widest: Array,
    shots: int,
) -> tuple[ShotSums, Normals]:
    ((points, *near), table, earlier), survey, field = own, chunk.reflections.survey, None
    if kinematic(operator) is not operator:
        operator.check_stations(model, survey.stations)
        field = eqx.filter_jit(wave_field)(operator, model, points, survey, layer)
    return _sums(chunk, *near, earlier, table, field, widest, shots=shots)


@jax.jit(static_argnames="shots")
def _sums(
    chunk: Chunk,
    points: DepthPoints,
    knots: Knots,
    station_trust: Array,
    earlier: Float[Array, "shot channel"],
    table: Arrivals,
    field: Array | None,
    widest: Array,
    *,
    shots: int,
) -> tuple[ShotSums, Normals]:
    survey = chunk.reflections.survey
    aperture, time = select_aperture(
        chunk.reflections,
        points,
        knots,
        table,
        shots=shots,
        station_trust=station_trust,
        earlier=earlier,
        widest=widest,
    )
    sums = ShotSums(aperture, sum_receivers(chunk.padded, survey, aperture, time, field))
    return sums, _normals(points, table, survey.stations)


def _normals(points: DepthPoints, table: Arrivals, stations: Array) -> Normals:
    sines: Inexact[Array, "point station"] = ray_sines(points.slope, table)
    nearest = jnp.abs(sines).argmin(axis=1)
    sine, time = (v[np.arange(len(v)), nearest] for v in (sines, table.time))
    x = horizontal(stations[nearest]) - sine * points.above * time
    return Normals(position(x, stations[nearest, -1]), jnp.abs(sine))
