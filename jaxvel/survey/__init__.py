"""Traces with their geometry; muting, filtering and gain."""

from jaxvel.survey.components import Components
from jaxvel.survey.conditioning import Reflections, condition
from jaxvel.survey.frame import Frame
from jaxvel.survey.processes import join_processes
from jaxvel.survey.records import Survey
from jaxvel.survey.scales import Scales, measure_scales

__all__ = [
    "Components",
    "Frame",
    "Reflections",
    "Scales",
    "Survey",
    "condition",
    "join_processes",
    "measure_scales",
]
