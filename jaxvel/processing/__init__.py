"""From raw field records to zero-phase primaries, by steps that decide whether they are needed."""

from jaxvel.processing.base import AbstractStep, Finding, Processed
from jaxvel.processing.chain import default_steps, process
from jaxvel.processing.corrections import AbstractCorrection

__all__ = [
    "AbstractCorrection",
    "AbstractStep",
    "Finding",
    "Processed",
    "default_steps",
    "process",
]
