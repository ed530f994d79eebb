"""A processing step, what it finds, and the records as they pass from one step to the next."""

import abc
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, get_args

import numpy as np
from jaxtyping import Float

from jaxvel.errors import InputError
from jaxvel.processing.corrections import AbstractCorrection
from jaxvel.processing.near_surface.refraction import WeatheringLayer
from jaxvel.survey import Scales, Survey

Mode = Literal["auto", "on", "off"]
Status = Literal["applied", "not needed", "skipped", "off"]


@dataclass(frozen=True)
class Finding:
    """What one step found in the records, and what it does about it.

    Attributes:
        message: One sentence for the summary.
        correction: The fitted step; None if the records are left alone.
        figures: What was measured, in SI units unless the name gives another.
        skipped: Whether the step could not judge these records.
        warning: A doubt that the user must see.
        details: Anything that later steps or the inversion take over.
    """

    message: str
    correction: AbstractCorrection | None = None
    figures: Mapping[str, Any] = field(default_factory=dict)
    skipped: bool = False
    warning: str | None = None
    details: Any = None

    @property
    def status(self) -> Status:
        """Whether the step was applied and, if not, why."""
        if self.correction is not None:
            return "applied"
        return "off" if self is OFF else "skipped" if self.skipped else "not needed"


OFF = Finding("turned off", skipped=True)


@dataclass(frozen=True)
class Processed:
    """Records with their history.

    Attributes:
        raw: The records as they were given.
        survey: The records now.
        scales: Their scales now.
        findings: Each step's finding by its name, in the order of the steps.
        removed: The noise that was taken out of the middle shot, if any.
    """

    raw: Survey
    survey: Survey
    scales: Scales
    findings: Mapping[str, Finding] = field(default_factory=dict)
    removed: Float[np.ndarray, "channel time"] | None = None

    @property
    def time_zero_std(self) -> float:
        """The standard deviation of time zero, s; 0 if no step measured it."""
        known = [f.figures.get("time_zero_std") for f in self.findings.values()]
        return next((float(std) for std in reversed(known) if std is not None), 0.0)

    @property
    def first_breaks(self) -> Float[np.ndarray, "shot channel"] | None:
        """Onsets on the raw records' time axis, s, with NaN where unclear; None if not picked."""
        return self.details("first_breaks")

    @property
    def weathering(self) -> WeatheringLayer | None:
        """The slow top layer that has been replaced in the records, if any."""
        return self.details("weathering")

    def details(self, name: str) -> Any:
        """What the step of this name left for later ones; None if it is not in the chain."""
        return self.findings[name].details if name in self.findings else None

    def replay(self, survey: Survey) -> Survey:
        """The same corrections on other traces of this geometry. It is differentiable."""
        for finding in self.findings.values():
            survey = survey if finding.correction is None else finding.correction(survey)
        return survey


@dataclass(frozen=True, kw_only=True)
class AbstractStep(abc.ABC):
    """A processing step. Subclasses are frozen dataclasses that give `name` and `fit`.

    Attributes:
        mode: With `auto` the data decide whether the step is needed; `on` forces it.
        name: Its key in the findings and in a config's [processing] table.
        areal: Whether it works on stations that cover an area.
    """

    mode: Mode = "auto"
    name: ClassVar[str]
    areal: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.mode not in get_args(Mode):
            raise InputError(f"the mode of {self.name} is {self.mode!r}; choose auto, on or off")

    @property
    def forced(self) -> bool:
        """Whether the step must be applied even if the data do not call for it."""
        return self.mode == "on"

    @abc.abstractmethod
    def fit(self, records: Processed) -> Finding:
        """Examine `records.survey`, through `jaxvel.survey.blocks` if it may be on disk."""
