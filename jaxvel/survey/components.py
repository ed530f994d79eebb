"""Multi-component shot records."""

from dataclasses import dataclass

import numpy as np

from jaxvel.errors import InputError
from jaxvel.survey.records import Survey


@dataclass(frozen=True)
class Components:
    """The vertical and then the in-line geophones of one line, for one or both kinds of source.

    Attributes:
        vertical_force: The records of sources that push downward, or of explosions.
        inline_force: Those of sources that push along the line.
    """

    vertical_force: tuple[Survey, Survey] | None = None
    inline_force: tuple[Survey, Survey] | None = None

    def __post_init__(self) -> None:
        layouts = {
            (s.traces.shape, s.dt, s.t0, np.asarray(s.stations).tobytes()) for s in self.surveys
        }
        if len(layouts) != 1 or self.surveys[0].stations.shape[1] != 2:
            raise InputError(
                "the components are missing, or differ in their stations or samples; give vertical "
                "and in-line records of the same line"
            )

    @property
    def surveys(self) -> list[Survey]:
        """All the records, in the order of the attributes."""
        return [*(self.vertical_force or ()), *(self.inline_force or ())]
