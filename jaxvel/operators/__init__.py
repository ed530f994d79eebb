"""Traveltimes, Green's functions and extrapolators through a model."""

from jaxvel.operators.base import AbstractOperator, Arrivals
from jaxvel.operators.rays import RayOperator

__all__ = ["AbstractOperator", "Arrivals", "RayOperator"]
