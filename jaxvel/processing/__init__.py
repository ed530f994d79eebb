"""From raw field records to zero-phase primaries, by steps that decide whether they are needed."""

from jaxvel.processing.base import AbstractStep, Finding, Processed
from jaxvel.processing.chain import default_steps, process
from jaxvel.processing.corrections import AbstractCorrection
from jaxvel.processing.editing.bursts import Bursts
from jaxvel.processing.editing.channels import Channels
from jaxvel.processing.editing.gains import Gains
from jaxvel.processing.editing.steady import Hum, Swell
from jaxvel.processing.elastic.decomposition import Decomposition
from jaxvel.processing.multiples.internal import InternalMultiples
from jaxvel.processing.multiples.step import Multiples
from jaxvel.processing.near_surface.first_breaks import FirstBreaks, pick_first_breaks
from jaxvel.processing.near_surface.residual import ResidualStatics
from jaxvel.processing.near_surface.surface_waves import SurfaceWaves
from jaxvel.processing.near_surface.tau_p import TauP
from jaxvel.processing.near_surface.weathering import Weathering
from jaxvel.processing.nodes.step import Nodes
from jaxvel.processing.wavelet.step import Wavelet

__all__ = [
    "AbstractCorrection",
    "AbstractStep",
    "Bursts",
    "Channels",
    "Decomposition",
    "Finding",
    "FirstBreaks",
    "Gains",
    "Hum",
    "InternalMultiples",
    "Multiples",
    "Nodes",
    "Processed",
    "ResidualStatics",
    "SurfaceWaves",
    "Swell",
    "TauP",
    "Wavelet",
    "Weathering",
    "default_steps",
    "pick_first_breaks",
    "process",
]
