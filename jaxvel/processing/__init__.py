"""From raw field records to zero-phase primaries, by steps that decide whether they are needed."""

from jaxvel.processing.base import AbstractStep, Finding, Processed
from jaxvel.processing.chain import default_steps, process
from jaxvel.processing.corrections import AbstractCorrection
from jaxvel.processing.editing.bursts import Bursts
from jaxvel.processing.editing.channels import Channels
from jaxvel.processing.editing.gains import Gains
from jaxvel.processing.editing.steady import Hum, Swell
from jaxvel.processing.multiples.step import Multiples
from jaxvel.processing.wavelet.step import Wavelet

__all__ = [
    "AbstractCorrection",
    "AbstractStep",
    "Bursts",
    "Channels",
    "Finding",
    "Gains",
    "Hum",
    "Multiples",
    "Processed",
    "Swell",
    "Wavelet",
    "default_steps",
    "process",
]
