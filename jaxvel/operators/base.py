"""What every extrapolation operator provides."""

from abc import abstractmethod

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jaxvel.model import MacroModel


class Arrivals(eqx.Module):
    """The transmitted wave between depth points and stations.

    With time dependence exp(+iωt), the far-field Green's function of a line source is

        G = amplitude * exp(-iω time) / sqrt(8πiω),

    and that of a point source, in 3-D, is amplitude * exp(-iω time) / 4π.

    Attributes:
        time: One-way traveltime, s.
        amplitude: Spreading and transmission. In a homogeneous medium it is 1 / sqrt(time) on a
            line, and 1 / distance in 3-D.
        direction: Unit vector in which the ray leaves the point for the station.
        slowness: Gradient of the time with respect to the station's position, s/m.
    """

    time: Float[Array, "point station"]
    amplitude: Float[Array, "point station"]
    direction: Float[Array, "point station dim"]
    slowness: Float[Array, "point station dim"]


class AbstractOperator(eqx.Module):
    """Propagation through a macro model, differentiable in that model and in the points.

    Both methods take `points`, `stations` (one set for all points, or a set for each) and
    optionally `layer`, the layer whose velocity law holds at each point. By default that is the
    layer which contains the point. Naming one continues it past its base, as a focus panel needs.
    """

    @abstractmethod
    def arrivals(
        self,
        model: MacroModel,
        points: Float[Array, "point dim"],
        stations: Float[Array, "*#point station dim"],
        layer: Int[Array, "*#point"] | None = None,
    ) -> Arrivals:
        """Time, amplitude and direction of the wave between each point and each station."""

    def traveltimes(
        self,
        model: MacroModel,
        points: Float[Array, "point dim"],
        stations: Float[Array, "*#point station dim"],
        layer: Int[Array, "*#point"] | None = None,
    ) -> Float[Array, "point station"]:
        """The times of `arrivals` alone, s. Override this where they come cheaper."""
        return self.arrivals(model, points, stations, layer).time

    def check_stations(self, model: MacroModel, stations: Float[ArrayLike, "*shape dim"]) -> None:
        """Raise an InputError for stations that this operator cannot reach in this model."""

    def guide(
        self,
        model: MacroModel,
        points: Float[Array, "point dim"],
        stations: Float[Array, "point station dim"],
        layer: Int[Array, ""] | int,
    ) -> PyTree:
        """Arrays that make `guided_times` cheap near this model and these points, if any."""
        return None

    def guided_times(
        self,
        guide: PyTree,
        model: MacroModel,
        points: Float[Array, "point dim"],
        stations: Float[Array, "point station dim"],
        layer: Int[Array, ""],
    ) -> Float[Array, "point station"]:
        """`traveltimes`, right to first order in the change of model and points since `guide`."""
        return self.traveltimes(model, points, stations, layer)
