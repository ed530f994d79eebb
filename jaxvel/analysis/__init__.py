"""Coherence, losses, focus picking, horizon tracking and map migration."""

from jaxvel.analysis.focusing.losses import (
    AbstractLoss,
    Alignment,
    DifferentialSemblance,
    EnvelopeStack,
    FocusTime,
    Semblance,
    StackPower,
)
from jaxvel.analysis.horizons.finding import Horizons

__all__ = [
    "AbstractLoss",
    "Alignment",
    "DifferentialSemblance",
    "EnvelopeStack",
    "FocusTime",
    "Horizons",
    "Semblance",
    "StackPower",
]
