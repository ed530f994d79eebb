"""Traveltimes, Green's functions and extrapolators through a model."""

from jaxvel.operators.base import AbstractOperator, Arrivals
from jaxvel.operators.development import OperatorTable, develop
from jaxvel.operators.rays.fan import RayOperator
from jaxvel.operators.waves.base import AbstractWaveOperator, AbstractWaves, Green
from jaxvel.operators.waves.beams import BeamOperator
from jaxvel.operators.waves.modes import EigenOperator, LocalOperator, PhaseShiftOperator
from jaxvel.operators.waves.rayleigh import least_squares_inverse, matched_inverse, rayleigh_matrix
from jaxvel.operators.waves.recursive import RecursiveOperator

__all__ = [
    "AbstractOperator",
    "AbstractWaveOperator",
    "AbstractWaves",
    "Arrivals",
    "BeamOperator",
    "EigenOperator",
    "Green",
    "LocalOperator",
    "OperatorTable",
    "PhaseShiftOperator",
    "RayOperator",
    "RecursiveOperator",
    "develop",
    "least_squares_inverse",
    "matched_inverse",
    "rayleigh_matrix",
]
