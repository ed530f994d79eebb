"""Residual statics, which need a model and so are fitted during the inversion."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from jaxtyping import Float
from scipy import fft

from jaxvel.processing.base import OFF, AbstractStep, Finding, Processed
from jaxvel.processing.near_surface.weathering import Weathering
from jaxvel.survey import Survey
from jaxvel.survey.blocks import map_shots

_NONE = 0.01  # periods; a third of the least statics, of both ends together, that are applied


@dataclass(frozen=True, kw_only=True)
class ResidualStatics(AbstractStep):
    """Asks `invert` to fit a delay for each station, before its final stage."""

    name: ClassVar[str] = "residual_statics"

    def fit(self, records: Processed) -> Finding:
        # A station's delay shifts its first breaks as much as its reflections.
        spread = records.findings.get(Weathering.name, OFF).figures.get("delay_std", np.inf)
        if spread < _NONE * records.scales.period and not self.forced:
            return Finding(f"the first breaks show no delays of stations beyond {spread:.1g} s")
        return Finding(
            "they are fitted during an inversion, on land and by phase", skipped=True, details=self
        )


def advanced(survey: Survey, statics: Float[np.ndarray, " station"]) -> Survey:
    """The records with each trace moved up by the delays of its source and its receiver, s."""
    source, receiver = np.asarray(survey.source_station), np.asarray(survey.receiver_station)
    delay, count = statics[source, None] + statics[receiver], survey.traces.shape[-1]
    padded = fft.next_fast_len(count + 16 + int(np.abs(delay).max() / survey.dt))

    def moved(records: np.ndarray, shots: np.ndarray) -> np.ndarray:
        turn = np.exp(2j * np.pi * fft.fftfreq(padded, survey.dt) * delay[shots, :, None])
        out = fft.ifft(fft.fft(records, padded) * turn)[..., :count]
        return out if np.iscomplexobj(records) else out.real

    return replace(survey, traces=map_shots(survey, moved))
