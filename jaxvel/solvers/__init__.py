"""Closed-form and gradient updates behind one interface; layer schedules; uncertainty."""

from jaxvel.solvers.base import AbstractSolver, Stage, Update
from jaxvel.solvers.chain import Plan, gathers, misalignment, plan_gathers
from jaxvel.solvers.change import Change
from jaxvel.solvers.driver import invert
from jaxvel.solvers.priors import LayerPrior, WellTie
from jaxvel.solvers.problem import Problem
from jaxvel.solvers.result import Appraisal, Checkpoint, Result, Round, Statics
from jaxvel.solvers.uncertainty import Uncertainty
from jaxvel.solvers.updates.focusing import FocusingUpdate
from jaxvel.solvers.updates.gradient import GradientUpdate
from jaxvel.solvers.updates.hybrid import Hybrid
from jaxvel.solvers.updates.image_gathers import ImageGatherUpdate
from jaxvel.solvers.updates.midpoint import (
    DeformationUpdate,
    DixUpdate,
    HubralUpdate,
    ReplacementUpdate,
)
from jaxvel.solvers.view import View, observe

__all__ = [
    "AbstractSolver",
    "Appraisal",
    "Change",
    "Checkpoint",
    "DeformationUpdate",
    "DixUpdate",
    "FocusingUpdate",
    "GradientUpdate",
    "HubralUpdate",
    "Hybrid",
    "ImageGatherUpdate",
    "LayerPrior",
    "Plan",
    "Problem",
    "ReplacementUpdate",
    "Result",
    "Round",
    "Stage",
    "Statics",
    "Uncertainty",
    "Update",
    "View",
    "WellTie",
    "gathers",
    "invert",
    "misalignment",
    "observe",
    "plan_gathers",
]
