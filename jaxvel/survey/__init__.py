"""Traces with their geometry; muting, filtering and gain."""

from jaxvel.survey.frame import Frame
from jaxvel.survey.records import Survey

__all__ = ["Frame", "Survey"]
