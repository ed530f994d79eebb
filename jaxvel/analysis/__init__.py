"""Coherence, losses, focus picking, horizon tracking and map migration."""

from jaxvel.analysis.horizons import Horizons
from jaxvel.analysis.losses import (
    AbstractLoss,
    Alignment,
    DifferentialSemblance,
    EnvelopeStack,
    FocusTime,
    Semblance,
    StackPower,
)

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
