"""Closed-form and gradient updates behind one interface; layer schedules; uncertainty."""

from jaxvel.appraisal.result import Appraisal, Checkpoint, Result, Round, Statics
from jaxvel.chain.change import Change
from jaxvel.chain.fit.layers import Uncertainty
from jaxvel.chain.loss import gathers, misalignment
from jaxvel.chain.plan import Plan
from jaxvel.chain.view import View
from jaxvel.model.priors import DepthPicks, LayerPrior, WellTie
from jaxvel.solvers.base import AbstractSolver, Stage, Update
from jaxvel.solvers.loop import invert
from jaxvel.solvers.problem import Problem, observe, plan_gathers
from jaxvel.solvers.updates.focusing import FocusingUpdate
from jaxvel.solvers.updates.gauss_newton import GaussNewtonUpdate
from jaxvel.solvers.updates.gradient import GradientUpdate
from jaxvel.solvers.updates.hybrid import Hybrid
from jaxvel.solvers.updates.image_gathers import ImageGatherUpdate
from jaxvel.solvers.updates.midpoint import (
    DeformationUpdate,
    DixUpdate,
    HubralUpdate,
    ReplacementUpdate,
)

__all__ = [
    "AbstractSolver",
    "Appraisal",
    "Change",
    "Checkpoint",
    "DeformationUpdate",
    "DepthPicks",
    "DixUpdate",
    "FocusingUpdate",
    "GaussNewtonUpdate",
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
