"""Traveltimes, Green's functions and extrapolators through a model."""

from jaxvel.operators.base import AbstractOperator, Arrivals
from jaxvel.operators.beams import BeamOperator
from jaxvel.operators.development import OperatorTable, develop
from jaxvel.operators.modes import EigenOperator, LocalOperator, PhaseShiftOperator
from jaxvel.operators.rayleigh import least_squares_inverse, matched_inverse, rayleigh_matrix
from jaxvel.operators.rays import RayOperator
from jaxvel.operators.recursive import RecursiveOperator
from jaxvel.operators.waves import AbstractWaveOperator, AbstractWaves, Green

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
