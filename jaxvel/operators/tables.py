"""Operator tables for any number of depth points."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxvel.devices import by_blocks, is_traced, joined
from jaxvel.model import MacroModel
from jaxvel.model.layers import with_spare_knots
from jaxvel.operators.base import AbstractOperator, Arrivals
from jaxvel.operators.rays.fan import RayOperator, fan_tables, station_box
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
    migration share one compiled program, which takes far longer to compile than to run. Plain
    layers' rays share it among lines of any length, with any number of stations.
    """
    rays = operator.for_stations(model, stations) if isinstance(operator, RayOperator) else None
    operator, width = operator if rays is None else rays, np.shape(stations)[-2]
    operator.check_stations(model, stations)

    traced = is_traced((operator, model, points, stations, layer))
    xp: Any = jnp if traced or isinstance(points, jax.Array) else np
    starts, ends = (xp.asarray(v, model.depth.dtype) for v in (points, stations))
    layers = xp.asarray(-1 if layer is None else layer, np.int32)
    layers = layers if layers.shape == (len(starts),) else layers.reshape(())
    if xp is np:  # so that `_groups` is compiled for few widths
        ends = ends[..., np.arange(padded_stations(width)) % width, :]
    plain = type(operator) is RayOperator and model.blocky and not traced
    model = with_spare_knots(model) if plain else model
    size = _STATIONS if plain else padded_stations(width)

    def block(own: tuple) -> Arrivals:
        at, layer, to = *own[:2], own[2] if ends.ndim == 3 else ends
        middle, box, groups = _groups(to, size, rays is not None)
        if plain and rays is not None and rays.fan:
            parts = fan_tables(model, at, layer, middle, box, groups, rays.rays)
        else:
            parts = [_block(operator, model, at, group, layer) for group in groups]
        return joined(parts, to.shape[-2], 1)

    each = starts, layers, ends if ends.ndim == 3 else None
    table = by_blocks(block, each, _POINTS, traced=traced)
    return jax.device_put(jax.tree.map(lambda v: v[:, :width], table)) if xp is np else table


@jax.jit(static_argnums=(1, 2))
def _groups(stations: Array, size: int, own: bool) -> tuple[Array, Array, list[Array]]:
    """Their mean, their box, and the stations in groups of `size`; each point's `own`, or not."""
    width = stations.shape[-2]
    stations = jnp.broadcast_to(stations, (_POINTS, *stations.shape[-2:])) if own else stations
    padded = stations[..., np.arange(padded_stations(width)) % width, :]
    groups = jnp.split(padded, padded.shape[-2] // size, -2)
    return stations.mean(axis=-2, keepdims=True), station_box(stations), groups


@eqx.filter_jit
def _block(
    operator: AbstractOperator, model: MacroModel, points: Array, stations: Array, layer: Array
) -> Arrivals:
    layer = jnp.where(layer < 0, layer_of(model, points), layer)
    return operator.arrivals(model, points, stations, layer)
