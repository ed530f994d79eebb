"""Rays between given pairs of depth points and stations, for any number of pairs."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from jaxvel.model import MacroModel
from jaxvel.model.horizontal import horizontal
from jaxvel.operators.rays.paths import Paths, trace

_PAIRS = 2048  # in a block, so that one compiled program serves every count


def crossings(
    model: MacroModel,
    points: Float[ArrayLike, "point dim"],
    stations: Float[ArrayLike, "point station dim"],
    layer: Int[ArrayLike, "*#point"],
) -> Inexact[np.ndarray, "boundary point station"]:
    """Where each ray crosses each boundary: the least-time path nearest to the straight line."""
    points, stations = (np.asarray(v, model.depth.dtype) for v in (points, stations))
    shape, layer = stations.shape[:2], np.broadcast_to(np.asarray(layer, np.int32), len(points))
    pairs = np.resize(np.arange(np.prod(shape)), (-(-np.prod(shape) // _PAIRS), _PAIRS))
    found = [
        _block(model, points[point], stations[point, station], layer[point])
        for point, station in zip(*np.unravel_index(pairs, shape), strict=True)
    ]
    return np.concatenate(found, axis=1)[:, : np.prod(shape)].reshape(-1, *shape)


def paths_through(
    crossings: Inexact[Array, "boundary point station"],
    points: Float[Array, "point dim"],
    stations: Float[Array, "point station dim"],
    layer: Int[Array, "*#point"],
) -> Paths:
    """The paths with these crossings and ends."""
    surface, point = ((horizontal(v), v[..., -1]) for v in (stations, points[:, None]))
    return Paths(surface, crossings, point, jnp.broadcast_to(layer, len(points))[:, None])


@jax.jit
def _block(model: MacroModel, points: Array, stations: Array, layer: Array) -> Array:
    surface = horizontal(stations)[:, None], stations[:, -1:]
    return trace(model, points, layer, surface, None).crossings[..., 0]
