"""Layers, boundaries and velocity laws."""

from jaxvel.model.field import Field
from jaxvel.model.layers import MacroModel
from jaxvel.model.spline import Knots
from jaxvel.model.wells import WellTimes

__all__ = ["Field", "Knots", "MacroModel", "WellTimes"]
