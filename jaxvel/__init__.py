"""Macro velocity models from shot records, by closed-form and gradient updates in JAX.

Names load on first use, so that the command line starts without importing JAX.
"""

import importlib.metadata
import warnings
from typing import TYPE_CHECKING, Any

from jaxvel.xla_flags import add_flag as _add_flag

if TYPE_CHECKING:
    from jaxvel.analysis import AbstractLoss as AbstractLoss
    from jaxvel.analysis import Alignment as Alignment
    from jaxvel.analysis import DifferentialSemblance as DifferentialSemblance
    from jaxvel.analysis import EnvelopeStack as EnvelopeStack
    from jaxvel.analysis import FocusTime as FocusTime
    from jaxvel.analysis import Semblance as Semblance
    from jaxvel.analysis import StackPower as StackPower
    from jaxvel.app.runs.saved_run import load_run as load_run
    from jaxvel.errors import InputError as InputError
    from jaxvel.io import ReadOptions as ReadOptions
    from jaxvel.io import load_model as load_model
    from jaxvel.io import read_survey as read_survey
    from jaxvel.io import save_model as save_model
    from jaxvel.io import to_xarray as to_xarray
    from jaxvel.io import write_survey as write_survey
    from jaxvel.model import MacroModel as MacroModel
    from jaxvel.model import WellTimes as WellTimes
    from jaxvel.operators import AbstractOperator as AbstractOperator
    from jaxvel.operators import RayOperator as RayOperator
    from jaxvel.operators import develop as develop
    from jaxvel.redatuming import migrate_shots as migrate_shots
    from jaxvel.redatuming import migrate_target as migrate_target
    from jaxvel.redatuming import redatum as redatum
    from jaxvel.solvers import AbstractSolver as AbstractSolver
    from jaxvel.solvers import DeformationUpdate as DeformationUpdate
    from jaxvel.solvers import DepthPicks as DepthPicks
    from jaxvel.solvers import DixUpdate as DixUpdate
    from jaxvel.solvers import FocusingUpdate as FocusingUpdate
    from jaxvel.solvers import GaussNewtonUpdate as GaussNewtonUpdate
    from jaxvel.solvers import GradientUpdate as GradientUpdate
    from jaxvel.solvers import HubralUpdate as HubralUpdate
    from jaxvel.solvers import Hybrid as Hybrid
    from jaxvel.solvers import ImageGatherUpdate as ImageGatherUpdate
    from jaxvel.solvers import LayerPrior as LayerPrior
    from jaxvel.solvers import Plan as Plan
    from jaxvel.solvers import Problem as Problem
    from jaxvel.solvers import ReplacementUpdate as ReplacementUpdate
    from jaxvel.solvers import Result as Result
    from jaxvel.solvers import WellTie as WellTie
    from jaxvel.solvers import gathers as gathers
    from jaxvel.solvers import invert as invert
    from jaxvel.solvers import misalignment as misalignment
    from jaxvel.solvers import plan_gathers as plan_gathers
    from jaxvel.survey import Survey as Survey
    from jaxvel.survey import join_processes as join_processes

_EXPORTS = {
    "analysis": [
        "AbstractLoss",
        "Alignment",
        "DifferentialSemblance",
        "EnvelopeStack",
        "FocusTime",
        "Semblance",
        "StackPower",
    ],
    "app.runs.saved_run": ["load_run"],
    "errors": ["InputError"],
    "io": ["ReadOptions", "load_model", "read_survey", "save_model", "to_xarray", "write_survey"],
    "model": ["MacroModel", "WellTimes"],
    "operators": ["AbstractOperator", "RayOperator", "develop"],
    "redatuming": ["migrate_shots", "migrate_target", "redatum"],
    "solvers": [
        "AbstractSolver",
        "DeformationUpdate",
        "DixUpdate",
        "FocusingUpdate",
        "GaussNewtonUpdate",
        "GradientUpdate",
        "HubralUpdate",
        "Hybrid",
        "ImageGatherUpdate",
        "DepthPicks",
        "LayerPrior",
        "Plan",
        "Problem",
        "ReplacementUpdate",
        "Result",
        "WellTie",
        "gathers",
        "invert",
        "misalignment",
        "plan_gathers",
    ],
    "survey": ["Survey", "join_processes"],
}
_MODULES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_MODULES)


def _avoid_faulty_fusions() -> None:
    """Keep YNNPACK to plain matrix products, on the versions of jaxlib that may need it.

    With its other fusions, jaxlib 0.10.2 gives wrong and unrepeatable gradients of a ray table on
    a CPU; 0.12.1 does not. XLA reads the flag at JAX's first computation.
    """
    is_faulty = importlib.metadata.version("jaxlib").startswith(("0.10.", "0.11."))
    if is_faulty and not _add_flag("--xla_cpu_experimental_ynn_fusion_type", "individual_dot"):
        warnings.warn(
            "JAX started before jaxvel was imported, so a faulty CPU fusion of this jaxlib is "
            "still on, and gradients may be wrong; import jaxvel first, or upgrade to jaxlib 0.12",
            RuntimeWarning,
            stacklevel=3,
        )


_avoid_faulty_fusions()


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.metadata.version(__name__)
    if name == "plot":
        return importlib.import_module(f"{__name__}.plot")
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
