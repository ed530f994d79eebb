"""One pass over the records that gives the CDP traces of every boundary."""

from collections.abc import Sequence
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from jaxvel.model import Knots, MacroModel
from jaxvel.model.horizontal import horizontal, position
from jaxvel.operators import AbstractOperator, Arrivals
from jaxvel.operators.tables import tabulate
from jaxvel.redatuming.kirchhoff.aperture import ray_sines, select_aperture
from jaxvel.redatuming.kirchhoff.depth_points import DepthPoints
from jaxvel.redatuming.kirchhoff.gathers import sum_receivers
from jaxvel.redatuming.streaming import Chunk, Chunks


class ShotSums(eqx.Module):
    """The best shots of each depth point, each summed over its specular receivers.

    Attributes:
        fold: The sum of the receivers' taper.
        angle: The sine of the reflection angle.
        stations: The source and the central receiver, m.
        spectra: The sums.
    """

    fold: Float[Array, "point shot"]
    angle: Float[Array, "point shot"]
    stations: Float[Array, "point shot 2 dim"]
    spectra: Complex[Array, "point shot frequency"]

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
    max_sine: float,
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
            options = np.array(layer, np.int32), np.array(max_sine, real), shots
            results = batch.run(_redatum, each, operator, model, *options)
            earlier = [result[2] for result in results]
            for number, (sums, normals, _) in zip(batch.numbers, results, strict=True):
                if layer not in best:
                    best[layer] = _empty(
                        sums, points, shots, np.median(np.asarray(survey.stations)[:, -1])
                    )
                _merge(best[layer], (sums, normals), near[number])
    return [(s.ordered(np.where(s.fold > 0, s.angle, 2), shots), n) for s, n in best.values()]


def _empty(
    like: ShotSums, points: DepthPoints, shots: int, datum: float
) -> tuple[ShotSums, Normals]:
    sums = jax.tree.map(lambda v: np.zeros((len(points.x), shots, *v.shape[2:]), v.dtype), like)
    overhead = position(points.x, datum).astype(points.z.dtype)
    sums.stations[:] = overhead[:, None, None]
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
    max_sine: Array,
    shots: int,
) -> tuple[ShotSums, Normals, Array]:
    points, stations = position(own[0].x, own[0].z), chunk.reflections.survey.stations
    return _sums(
        chunk, *own, tabulate(operator, model, points, stations, layer), max_sine, shots=shots
    )


@jax.jit(static_argnames="shots")
def _sums(
    chunk: Chunk,
    points: DepthPoints,
    knots: Knots,
    station_trust: Array,
    earlier: Float[Array, "shot channel"],
    table: Arrivals,
    max_sine: Array,
    *,
    shots: int,
) -> tuple[ShotSums, Normals, Float[Array, "shot channel"]]:
    """Also gives the time of this or a later, shallower reflection on every recorded trace."""
    survey = chunk.reflections.survey
    aperture = select_aperture(
        chunk.reflections,
        points,
        knots,
        table,
        shots=shots,
        station_trust=station_trust,
        earlier=earlier,
        max_sine=max_sine,
    )
    stations = survey.stations[aperture.stations]
    sums = ShotSums(aperture.fold, aperture.angle, stations, sum_receivers(chunk, aperture))

    def earliest(least: Array, time: Array) -> tuple[Array, None]:
        two_way = time[survey.source_station, None] + time[survey.receiver_station]
        return jnp.minimum(least, two_way), None

    time = jax.lax.scan(earliest, jnp.full_like(earlier, jnp.inf), table.time)[0]
    return sums, _normals(points, table, survey.stations), jnp.maximum(earlier, time)


def _normals(points: DepthPoints, table: Arrivals, stations: Array) -> Normals:
    sines: Inexact[Array, "point station"] = ray_sines(points, table)
    nearest = jnp.abs(sines).argmin(axis=1)
    sine, time = (v[np.arange(len(v)), nearest] for v in (sines, table.time))
    x = horizontal(stations[nearest]) - sine * points.above * time
    return Normals(position(x, stations[nearest, -1]), jnp.abs(sine))
