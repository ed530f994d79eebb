"""Operator development: frequency-independent tables for one datum (Kinneging figures 8, 10)."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxvel.errors import InputError
from jaxvel.model import MacroModel
from jaxvel.operators.base import AbstractOperator, Arrivals
from jaxvel.operators.rays.fan import RayOperator
from jaxvel.operators.tables import tabulate
from jaxvel.operators.waves.base import AbstractWaveOperator, AbstractWaves, Green
from jaxvel.operators.waves.hankel import hankel, phasor
from jaxvel.survey.memory import require_memory


class OperatorTable(eqx.Module):
    """All that extrapolation between stations and depth points needs. Make one with `develop`.

    Attributes:
        model: The macro model.
        points: The depth points, m.
        stations: The stations, m.
        arrivals: The operator's arrivals or, for a wave operator, those of rays, for tapers.
        waves: A wave operator's parameters; None for any other.
        max_frequency: The highest frequency for which the table is sampled, Hz.
        operator: The name of the operator's class.
    """

    model: MacroModel
    points: Float[Array, "point dim"]
    stations: Float[Array, "station dim"]
    arrivals: Arrivals
    waves: AbstractWaves | None
    max_frequency: float = eqx.field(static=True)
    operator: str = eqx.field(static=True)

    def green(self, frequency: Float[ArrayLike, ""]) -> Green:
        """The Green's functions at one frequency above 0, Hz.

        From arrivals they are Kinneging's 9a, with the Hankel function in place of its far field,
        which makes them exact in a homogeneous medium. So are those of point sources, in 3-D.
        """
        frequency = jnp.asarray(frequency, self.points.dtype)
        if self.waves is not None:
            return self.waves.green(frequency)
        omega, time = 2 * jnp.pi * frequency, self.arrivals.time
        if self.points.shape[-1] == 3:
            wave = self.arrivals.amplitude / (4 * jnp.pi) * phasor(omega * time)
            return Green(wave, -2 * self.arrivals.slowness[..., 2] * (1j * omega + 1 / time) * wave)
        size = self.arrivals.amplitude * jnp.sqrt(time)
        return Green(
            -0.25j * size * hankel(0, omega * time),
            0.5j * omega * size * self.arrivals.slowness[..., 1] * hankel(1, omega * time),
        )


def develop(
    operator: AbstractOperator,
    model: MacroModel,
    points: Float[ArrayLike, "point dim"],
    stations: Float[ArrayLike, "station dim"],
    *,
    max_frequency: float,
) -> OperatorTable:
    """Tabulate any operator, differentiably in the model, for frequencies up to `max_frequency`.

    Args:
        operator: The extrapolation operator.
        model: The macro model.
        points: Depth points, below the stations, m.
        stations: Sources and receivers, such as `survey.stations`, m.
        max_frequency: The top of the band to be extrapolated, Hz.
    """
    points, stations = (jnp.asarray(v, model.depth.dtype) for v in (points, stations))
    columns = (len(model.knots.shape) + 1,)
    if not (points.shape[1:] == stations.shape[1:] == columns and points.size and stations.size):
        raise InputError(
            f"points and stations have shapes {points.shape} and {stations.shape}; give one row of "
            "(x, z) for each, or of (x, y, z) in a 3-D model, and at least one"
        )
    if not 0 < max_frequency < np.inf:
        raise InputError(f"max_frequency is {max_frequency}; give hertz, above 0")
    what = f"a table of {len(points):,} points by {len(stations):,} stations"
    require_memory(160 * len(points) * len(stations), what=what, cure="use fewer points")
    check_reach(operator, points, stations)
    operator.check_stations(model, stations)

    waves, name = None, type(operator).__name__
    if isinstance(operator, AbstractWaveOperator):
        waves, operator = _waves(operator, model, points, stations, max_frequency), RayOperator()
    arrivals = tabulate(operator, model, points, stations)
    return OperatorTable(model, points, stations, arrivals, waves, float(max_frequency), name)


@eqx.filter_jit
def _waves(
    operator: AbstractWaveOperator, model: MacroModel, points: Array, stations: Array, top: float
) -> AbstractWaves:
    return operator.waves(model, points, stations, model.layer_at(points), top)


def check_reach(operator: AbstractOperator, *positions: Float[ArrayLike, "_ dim"]) -> None:
    """Refuse positions that the operator does not cover, unless they are traced."""
    if any(isinstance(v, jax.core.Tracer) for v in positions):
        return
    both = np.concatenate([np.asarray(v) for v in positions])
    if not np.isfinite(both).all():
        raise InputError("some points or stations are NaN or infinite; give finite positions")
    if isinstance(operator, AbstractWaveOperator):
        (left, right), x = operator.extent, both[:, 0]
        slack = 1e-6 * (abs(left) + abs(right))
        if x.min() < left - slack or x.max() > right + slack:
            raise InputError(
                f"local x from {x.min():g} to {x.max():g} m exceeds the operator's extent, "
                f"{left:g} to {right:g} m; keep the points under the line"
            )
