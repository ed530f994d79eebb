"""The focus panel: the power of the CDP stack along a datum line (Cox 3.3.1).

Every depth of a panel stacks the same traces with the same weights. If more shots joined in as the
line descends, they would pull a broad focus down its ridge.
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxvel.model import MacroModel
from jaxvel.model.horizontal import horizontal, position, square
from jaxvel.operators import AbstractOperator, RayOperator
from jaxvel.operators.tables import tabulate
from jaxvel.redatuming.kirchhoff.depth_points import DepthPoints
from jaxvel.redatuming.kirchhoff.gathers import LAGS, CdpTraces, in_time, stack_power
from jaxvel.redatuming.kirchhoff.imaging import redatum_to_points
from jaxvel.redatuming.weights import angle_taper, spread_taper, widest_angle
from jaxvel.survey import Survey
from jaxvel.survey.signals import analytic, power

_RAYS = RayOperator()
_NEIGHBOURS = 2.0  # knots over which the panels of a boundary are averaged
_SPREAD_END = 0.3  # share of the spread over which a shot fades, as its reflection nears an end


class FocusPanel(eqx.Module):
    """The envelope of the CDP stack along a datum line.

    Attributes:
        envelope: Its maxima are the foci, which lie at t = 0 in the right model.
        points: The datum line, m.
        lags: The time of each sample, s.
    """

    envelope: Float[Array, "point lag"]
    points: Float[Array, "point dim"]
    lags: Float[Array, " lag"]


def focus_panel(
    survey: Survey,
    model: MacroModel,
    datum_line: Float[ArrayLike, "point dim"],
    *,
    max_lag: float,
    operator: AbstractOperator = _RAYS,
    max_angle: float = 60.0,
    envelopes_first: bool = False,
) -> FocusPanel:
    """Redatum the records to `datum_line`, and stack; the other arguments are `cdp_gathers`'s.

    All receivers are summed. The shots are those within `max_angle` of the line's middle point,
    whose reflection from there would fall well inside their spread. With `envelopes_first` the
    traces' envelopes are stacked, so that an event whose polarity reverses with angle still has one
    focus (Cox 5.2.2).
    """
    points = jnp.asarray(datum_line, float)
    table, middle = tabulate(operator, model, points, survey.stations), len(points) // 2
    gathers = redatum_to_points(survey, table, points, max_lag, 90.0)

    along = points[-1] - points[0]
    drop = points[middle, -1] - survey.sources[:, -1]
    tilt = horizontal(along) / jnp.where(along[-1] == 0, jnp.inf, along[-1])
    mirrored = 2 * (horizontal(points[middle]) - tilt * drop) - horizontal(survey.sources)
    weight = spread_taper(survey, position(mirrored, 0.0)[:, None, :-1], _SPREAD_END)[:, 0] + 1e-3
    rising = -table.direction[middle, survey.source_station, -1]
    weight *= angle_taper(rising, widest_angle(max_angle))
    # Below a reflector its wave converges while the source's spreads, which this factor undoes.
    time = table.time[:, survey.source_station]
    traces = analytic(gathers.traces) * ((time[middle] / time) ** (points.shape[1] - 1))[..., None]
    stacked = stack_power(_root(power(traces)) if envelopes_first else traces, weight)
    return FocusPanel(_root(stacked * weight.sum()), points, gathers.lags)


@eqx.filter_jit
def boundary_panels(
    traces: CdpTraces,
    points: DepthPoints,
    operator: AbstractOperator,
    model: MacroModel,
    distances: Float[Array, "depth point"],
    centres: Float[Array, "depth point"],
    *,
    lags: int = LAGS,
    envelopes_only: bool = False,
) -> Float[Array, "point depth lag"]:
    """The panel on the normal through each depth point of a boundary, from its CDP traces.

    It is the power of the precritical stack plus that of the stacked envelopes, at `distances`
    (m) beyond the boundary and at lags around `centres` (s).
    """
    gathers = traces.gathers
    dt = gathers.lags[1] - gathers.lags[0]

    def level(step: tuple[Array, Array]) -> Array:
        time = traces.times(operator, model, along_normals(points, step[0]))
        moved = in_time(traces.spectra, (time - traces.time + step[1][:, None]) / dt, lags)
        panel = stack_power(replace(gathers, traces=moved).envelopes, gathers.trust)
        return panel + (0 if envelopes_only else stack_power(moved, gathers.phase_trust))

    return model.knots.blur(jax.lax.map(level, (distances, centres)).swapaxes(0, 1), _NEIGHBOURS)


def along_normals(
    points: DepthPoints, distance: Float[Array, "*depth point"]
) -> Float[Array, "*depth point dim"]:
    """The positions at a `distance` beyond each depth point, along its boundary's normal."""
    down = distance / jnp.sqrt(1 + square(points.slope))
    return position(points.x - points.slope * down, points.z + down)


def _root(energy: Array) -> Array:
    return jnp.sqrt(energy + 1e-12 * jax.lax.stop_gradient(energy.max()) + 1e-36)
