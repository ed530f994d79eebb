"""Operator tables for any number of depth points."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxvel.model import MacroModel
from jaxvel.operators.base import AbstractOperator, Arrivals
from jaxvel.operators.rays import RayOperator

_POINTS = 96
_STATIONS = 128


def padded_stations(count: int) -> int:
    """The station count that `tabulate` really computes for `count` stations."""
    return _STATIONS * -(-count // _STATIONS)


def tabulate(
    operator: AbstractOperator,
    model: MacroModel,
    points: Float[ArrayLike, "point dim"],
    stations: Float[ArrayLike, "*point station dim"],
    layer: Int[ArrayLike, "*#point"] | None = None,
) -> Arrivals:
    """`operator.arrivals`, in blocks of one size.

    That bounds the working memory. Outside `jit` it also lets gathers, panels, images and map
    migration share one compiled program, which takes far longer to compile than to run.
    """
    traced = any(
        isinstance(leaf, jax.core.Tracer)
        for leaf in jax.tree.leaves((operator, model, points, stations, layer))
    )
    xp = jnp if traced else np
    points, stations = (xp.asarray(v, model.depth.dtype) for v in (points, stations))
    count, width = len(points), stations.shape[-2]
    blocks = np.arange(_POINTS * -(-count // _POINTS)).reshape(-1, _POINTS) % count
    layer = xp.broadcast_to(xp.asarray(-1 if layer is None else layer, np.int32), (count,))
    stations = stations[..., np.arange(padded_stations(width)) % width, :]

    def block(rows: Array) -> Arrivals:
        ends = stations[rows] if stations.ndim == 3 else stations
        if isinstance(operator, RayOperator):  # for which shared stations are no cheaper
            ends = xp.broadcast_to(ends, (_POINTS, *ends.shape[-2:]))
        return _block(operator, model, points[rows], ends, layer[rows])

    if traced:
        table = jax.lax.map(block, blocks)
    else:
        table = jax.tree.map(lambda *leaves: np.stack(leaves), *map(block, blocks))
    return jax.device_put(
        jax.tree.map(lambda v: v.reshape(-1, *v.shape[2:])[:count, :width], table)
    )


@eqx.filter_jit
def _block(
    operator: AbstractOperator, model: MacroModel, points: Array, stations: Array, layer: Array
) -> Arrivals:
    layer = jnp.where(layer < 0, model.layer_at(points), layer)
    return operator.arrivals(model, points, stations, layer)
