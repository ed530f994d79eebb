"""One pass over the records that gives the CDP traces of every boundary."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact
from scipy import spatial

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

    def ordered(self, key: Float[np.ndarray, "point shot"], count: int) -> "ShotSums":
        """The first `count` shots of each point, by increasing key."""
        order = np.argsort(key, axis=1, kind="stable")[:, :count]
        return jax.tree.map(lambda v: v[np.arange(len(v))[:, None], order], self)


class Normals(eqx.Module):
    """Where the normal rays of depth points reach the surface.

    Attributes:
        emergence: The positions, extrapolated from the nearest station, m.
        miss: The sine of the angle between the normal and that station's ray.
    """

    emergence: Float[Array, "point dim"]
    miss: Float[Array, " point"]


def specular_sums(
    chunks: Chunks,
    operator: AbstractOperator,
    model: MacroModel,
    boundaries: Sequence[DepthPoints],
    *,
    shots: int,
    reach: float,
    station_trust: Float[np.ndarray, "boundary station"],
    widest: float,
) -> list[tuple[ShotSums, Normals]]:
    """Redatum to the knots of the shallowest boundaries. Each gather is in order of angle.

    A shot is paired with the knots within `reach` of its midpoints. The other arguments are those
    of `select_aperture`.
    """
    knots, real = jax.device_get(model.knots), model.depth.dtype
    near = chunks.reached(np.asarray(boundaries[0].x), reach)
    grids = [Knots(boundaries[0].x[k[0], ...], knots.spacing, len(k), knots.rows) for k in near]
    survey = chunks.reflections.survey
    start = np.full((chunks.shots.shape[1], survey.live.shape[1]), -np.inf, real)
    best: dict[int, tuple[ShotSums, Normals]] = {}
    for batch in chunks:
        earlier = [start for _ in batch.numbers]
        for layer, points in enumerate(boundaries):
            trust = station_trust[layer].astype(real)
            each = [
                (
                    jax.tree.map(partial(np.take, indices=near[n]), points),
                    grids[n],
                    trust[chunks.stations[n]],
                    time,
                )
                for n, time in zip(batch.numbers, earlier, strict=True)
            ]
            options = np.array(layer, np.int32), np.array(widest, real), shots
            results = batch.run(_redatum, each, operator, model, *options)
            earlier = [result[2] for result in results]
            for number, (sums, normals, _) in zip(batch.numbers, results, strict=True):
                sums = replace(sums, aperture=_renumbered(sums.aperture, chunks, number))
                if layer not in best:
                    best[layer] = _empty(sums, points, shots, np.asarray(survey.stations))
                _merge(best[layer], (sums, normals), near[number])
    return [
        (s.ordered(np.where(s.fold > 0, s.aperture.angle, 2), shots), n) for s, n in best.values()
    ]


def _renumbered(aperture: Aperture, chunks: Chunks, number: int) -> Aperture:
    """A chunk's aperture with the rows and stations of the whole survey."""
    channels = chunks.reflections.mute.shape[1]
    shot, channel = np.divmod(aperture.rows, channels)
    rows = np.maximum(chunks.shots[number], 0)[shot] * channels + channel
    stations = chunks.stations[number][aperture.stations]
    return replace(aperture, rows=rows.astype(np.int32), stations=stations.astype(np.int32))


def _empty(
    like: ShotSums, points: DepthPoints, shots: int, stations: np.ndarray
) -> tuple[ShotSums, Normals]:
    sums = jax.tree.map(lambda v: np.zeros((len(points.x), shots, *v.shape[2:]), v.dtype), like)
    overhead = position(points.x, np.median(stations[:, -1])).astype(points.z.dtype)
    sums.aperture.stations[:] = spatial.KDTree(stations).query(overhead)[1][:, None, None]
    return sums, Normals(overhead, points.z + np.inf)


def _merge(best: tuple[ShotSums, Normals], new: tuple[ShotSums, Normals], rows: np.ndarray) -> None:
    both = jax.tree.map(lambda old, v: np.concatenate([old[rows], v], axis=1), best[0], new[0])
    kept = both.ordered(-both.fold, best[0].fold.shape[1])
    for old, value in zip(jax.tree.leaves(best[0]), jax.tree.leaves(kept), strict=True):
        old[rows] = value
    closer = new[1].miss < best[1].miss[rows]
    for old, value in zip(jax.tree.leaves(best[1]), jax.tree.leaves(new[1]), strict=True):
        old[rows[closer]] = value[closer]


def _redatum(
    chunk: Chunk,
    own: tuple[DepthPoints, Knots, Array, Array],
    operator: AbstractOperator,
    model: MacroModel,
    layer: Array,
    widest: Array,
    shots: int,
) -> tuple[ShotSums, Normals, Array]:
    points, stations = position(own[0].x, own[0].z), chunk.reflections.survey.stations
    table = tabulate(kinematic(operator), model, points, stations, layer)
    field = None
    if kinematic(operator) is not operator:
        operator.check_stations(model, stations)
        field = eqx.filter_jit(wave_field)(operator, model, points, chunk.reflections.survey, layer)
    return _sums(chunk, *own, table, field, widest, shots=shots)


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
) -> tuple[ShotSums, Normals, Float[Array, "shot channel"]]:
    """Also gives the time of this or a later, shallower reflection on every recorded trace."""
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

    def earliest(least: Array, time: Array) -> tuple[Array, None]:
        two_way = time[survey.source_station, None] + time[survey.receiver_station]
        return jnp.minimum(least, two_way), None

    time = jax.lax.scan(earliest, jnp.full_like(earlier, jnp.inf), table.time)[0]
    return sums, _normals(points, table, survey.stations), jnp.maximum(earlier, time)


def _normals(points: DepthPoints, table: Arrivals, stations: Array) -> Normals:
    sines: Inexact[Array, "point station"] = ray_sines(points.slope, table)
    nearest = jnp.abs(sines).argmin(axis=1)
    sine, time = (v[np.arange(len(v)), nearest] for v in (sines, table.time))
    x = horizontal(stations[nearest]) - sine * points.above * time
    return Normals(position(x, stations[nearest, -1]), jnp.abs(sine))
