"""The records, with the choices that all plans of one problem share."""

from dataclasses import dataclass

from jaxvel.analysis.horizons.finding import Horizons
from jaxvel.operators import AbstractOperator
from jaxvel.redatuming.streaming import Chunks
from jaxvel.survey import Reflections


@dataclass(frozen=True)
class Setup:
    """What the chain needs besides a model.

    Attributes:
        chunks: The conditioned records, as each round reads them.
        horizons: Their zero-offset times, which tell where the overburden is known.
        operator: The extrapolation operator.
        shots: The traces in a CDP gather.
        max_angle: The widest reflection angle used, degrees.
    """

    chunks: Chunks
    horizons: Horizons
    operator: AbstractOperator
    shots: int
    max_angle: float

    @property
    def reflections(self) -> Reflections:
        """The conditioned records."""
        return self.chunks.reflections

    @property
    def reach(self) -> float:
        """How far from a shot's midpoints it can reflect, for dips up to about 45 degrees, m."""
        return float((self.horizons.stacking_velocity * self.horizons.times.max(axis=1)).max() / 2)
