"""Operator tables for any number of depth points."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxvel.model import MacroModel
from jaxvel.operators.base import AbstractOperator, Arrivals
from jaxvel.operators.rays.fan import RayOperator
from jaxvel.operators.rays.paths import layer_of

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
    xp: Any = jnp if traced else np
    starts, ends = (xp.asarray(v, model.depth.dtype) for v in (points, stations))
    count, width = len(starts), ends.shape[-2]
    blocks = np.arange(_POINTS * -(-count // _POINTS)).reshape(-1, _POINTS) % count
    layers = xp.broadcast_to(xp.asarray(-1 if layer is None else layer, np.int32), (count,))
    ends = ends[..., np.arange(padded_stations(width)) % width, :]

    if isinstance(operator, RayOperator):
        operator = operator.for_stations(model, stations)
    operator.check_stations(model, stations)

    def block(rows: Any) -> Arrivals:
        own = ends[rows] if ends.ndim == 3 else ends
        if isinstance(operator, RayOperator):  # for which shared stations are no cheaper
            own = xp.broadcast_to(own, (_POINTS, *own.shape[-2:]))
        return _block(operator, model, starts[rows], own, layers[rows])

    if traced:
        table = jax.lax.map(block, blocks)
    else:
        table = jax.tree.map(lambda *leaves: np.stack(leaves), *map(block, blocks))
    table = jax.tree.map(lambda v: v.reshape(-1, *v.shape[2:])[:count, :width], table)
    return table if traced else jax.device_put(table)


@eqx.filter_jit
def _block(
    operator: AbstractOperator, model: MacroModel, points: Array, stations: Array, layer: Array
) -> Arrivals:
    layer = jnp.where(layer < 0, layer_of(model, points), layer)
    return operator.arrivals(model, points, stations, layer)
