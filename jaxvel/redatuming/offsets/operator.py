"""An image's tables as an operator, for depth points in the model that was imaged."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxvel.model import MacroModel
from jaxvel.model.horizontal import horizontal, position
from jaxvel.operators import AbstractOperator, Arrivals
from jaxvel.redatuming.offsets.tables import Tables


class TabulatedRays(AbstractOperator):
    """Times and directions that are looked up, and so do not follow any other model.

    That is far cheaper than a march from each point. Amplitudes and the slowness at the stations
    are not tabulated, and are 0.
    """

    tables: Tables

    def arrivals(
        self,
        model: MacroModel,
        points: Float[Array, "point dim"],
        stations: Float[Array, "*#point station dim"],
        layer: Int[Array, "*#point"] | None = None,
    ) -> Arrivals:
        tables, station, x = self.tables, horizontal(stations), horizontal(points)[:, None]
        # The wave is continued down from a row that lies above the point's own reflector.
        row = jnp.maximum(tables.row(points[:, -1:]).astype(jnp.int32) - 1, 0)
        drop = points[:, -1:] - tables.z[row]
        slope = tables.rays(station, x, row)[2]
        p, q, *_ = tables.rays(station, x - drop * slope, row)
        slowness = position(p, q)
        time = tables.times(station, x - drop * slope, row)
        time += (slowness * position(drop * slope, drop)).sum(axis=-1)
        direction = -slowness / jnp.linalg.norm(slowness, axis=-1, keepdims=True)
        return Arrivals(time, 0 * time, direction, 0 * slowness)
