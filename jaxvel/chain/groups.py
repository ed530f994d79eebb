"""Groups of depth points, on a boundary or free, and their gathers in any model."""

from abc import abstractmethod
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jaxvel.chain.view import View
from jaxvel.devices import stacked
from jaxvel.model import Knots, MacroModel
from jaxvel.model.horizontal import position
from jaxvel.operators import AbstractOperator, Arrivals, RayOperator
from jaxvel.redatuming.kirchhoff.aperture import Aperture, ray_sines, reflection_times
from jaxvel.redatuming.kirchhoff.depth_points import Outline, smoothed_slope
from jaxvel.redatuming.kirchhoff.gathers import (
    LAGS,
    Gathers,
    in_time,
    kinematic,
    sum_receivers,
    sum_windows,
    wave_field,
    with_traces,
)
from jaxvel.redatuming.kirchhoff.kernel import PaddedTraces
from jaxvel.redatuming.streaming import LONG_LAGS
from jaxvel.survey import Survey


class Terms(eqx.Module):
    """Which recorded traces make up the gathers of some depth points.

    Attributes:
        aperture: The recorded traces of each CDP trace, with their weights.
        stations: The stations that each point needs.
        ends: Among those, each CDP trace's source and then its receivers.
        gathers: The gathers' weights and angles, with no traces.
    """

    aperture: Aperture
    stations: Int[Array, "point station"]
    ends: Int[Array, "point shot 1+channel"]
    gathers: Gathers

    @staticmethod
    def of(aperture: Aperture, gathers: Gathers, survey: Survey) -> "Terms":
        """On the host, for any leading axes before that of the points."""
        receivers = np.ravel(survey.receiver_station)[aperture.rows]
        ends = np.concatenate([aperture.stations[..., :1], receivers], axis=-1)
        ends = np.where(aperture.fold[..., None] > 0, ends, ends[..., :1, :1])
        own = [np.unique(each, return_inverse=True) for each in ends.reshape(-1, *ends.shape[-2:])]
        width = 32 * -(-max(len(used) for used, _ in own) // 32)
        fields: tuple = (
            np.reshape([np.resize(used, width) for used, _ in own], (*ends.shape[:-2], width)),
            np.reshape([place for _, place in own], ends.shape).astype(np.int32),
            replace(gathers, traces=gathers.traces[..., :0]),
        )
        return Terms(aperture, *fields)


class AbstractGroup(eqx.Module):
    """Depth points whose gathers are measured together."""

    terms: eqx.AbstractVar[Terms]
    layer: eqx.AbstractVar[Int[Array, "*point"]]

    @abstractmethod
    def placed(
        self, model: MacroModel
    ) -> tuple[Float[Array, "point dim"], Inexact[Array, " point"]]:
        """The points in this model, and the reflectors' slopes there."""

    def slack(self, table: Arrivals) -> Float[Array, "point shot 1"] | float:
        """The part of each two-way time, s, that a point sheds by following its reflection."""
        return 0.0

    def gathers(
        self,
        operator: AbstractOperator,
        model: MacroModel,
        survey: Survey,
        padded: PaddedTraces,
        statics: Float[Array, " station"] | None = None,
    ) -> Gathers:
        """The gathers, from the records as `padded_records` lays them out."""
        terms, (points, slope) = self.terms, self.placed(model)
        stations, aperture = survey.stations[terms.stations], terms.aperture
        table = kinematic(operator).arrivals(model, points, stations, self.layer)
        one_way = table.time if statics is None else table.time + statics[terms.stations]

        def both_ends(values: Array) -> Array:
            index = terms.ends.reshape(len(points), -1)
            at_ends = jnp.take_along_axis(values, index, axis=1, mode="promise_in_bounds")
            at_ends = at_ends.reshape(terms.ends.shape)
            return at_ends[..., :1] + at_ends[..., 1:]

        two_way = both_ends(one_way) - self.slack(table)
        time = reflection_times(two_way, both_ends(ray_sines(slope, table)), aperture.bow)
        field = wave_field(operator, model, points, survey, self.layer)
        if field is None:
            traces = sum_windows(padded, survey, aperture.rows, aperture.weight, time)
        else:
            traces = in_time(sum_receivers(padded, survey, aperture, time, field))
        return with_traces(terms.gathers, traces)


class OnBoundary(AbstractGroup):
    """The depth points at the knots of one boundary, which move with it.

    Attributes:
        layer: The boundary's number, from 0.
        knots: The grid of the depth points.
        outline: Its shape in the plan's model.
    """

    terms: Terms
    layer: Int[Array, ""]
    knots: Knots
    outline: Outline

    @staticmethod
    def of(view: View, survey: Survey) -> "OnBoundary":
        """The plan by which a view's gathers were made, with a leading axis of boundaries."""
        view, layers = jax.device_get(view), view.model.layers
        traces, outlines = stacked(view.traces, layers), stacked(view.outlines, layers)
        terms, knots = Terms.of(traces.aperture, traces.gathers, survey), (view.model.knots,)
        return OnBoundary(terms, traces.layer, stacked(knots, layers), outlines)  # type: ignore[arg-type]

    def placed(
        self, model: MacroModel
    ) -> tuple[Float[Array, "point dim"], Inexact[Array, " point"]]:
        shape = self.outline
        depth, slope, _ = model.boundary(self.layer, shape.points.x)
        slope = smoothed_slope(self.knots, slope, shape.intact, shape.resolution)
        return position(shape.points.x, depth), slope


class Free(AbstractGroup):
    """Depth points with their own positions and dips, on a boundary or not.

    Each keeps its normal ray's time. To first order, a move along the normal that saves a time Δ
    on that ray saves 2 Δ cos θ at the reflection angle θ, so the point itself stays where it is.

    Attributes:
        layer: The layer whose law holds at each.
        normal: Among its stations, the one whose ray is nearest to the normal.
        time: That ray's time in the plan's model, s.
    """

    terms: Terms
    layer: Int[Array, " point"]
    points: Float[Array, "point dim"]
    slope: Inexact[Array, " point"]
    normal: Int[Array, "point 1"]
    time: Float[Array, "point 1"]

    def placed(
        self, model: MacroModel
    ) -> tuple[Float[Array, "point dim"], Inexact[Array, " point"]]:
        return self.points, self.slope

    def slack(self, table: Arrivals) -> Float[Array, "point shot 1"]:
        late = jnp.take_along_axis(table.time, self.normal, axis=1) - self.time
        return (2 * late * jnp.sqrt(1 - self.terms.gathers.angle**2))[..., None]


def settled(operator: AbstractOperator, model: MacroModel, survey: Survey) -> AbstractOperator:
    """The operator with its choices made for these stations, so that only one way is compiled."""
    operator.check_stations(model, survey.stations)
    if isinstance(operator, RayOperator):
        return operator.for_stations(model, survey.stations)
    return operator


def padded_records(survey: Survey, operator: AbstractOperator) -> PaddedTraces:
    """The records for the kernel. A wave field needs long windows, to hold its later arrivals."""
    return PaddedTraces(survey.traces, LAGS if kinematic(operator) is operator else LONG_LAGS)
