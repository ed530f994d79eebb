"""Seismic and model files.

Names load on first use, so that `ReadOptions` and the text helpers do not import JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxvel.io.results.grids import read_velocity_grid
    from jaxvel.io.results.labelled import to_xarray
    from jaxvel.io.results.models import load_model, save_model
    from jaxvel.io.results.operators import load_operator_table, save_operator_table
    from jaxvel.io.results.redatumed import read_redatumed, write_redatumed
    from jaxvel.io.results.sections import section_to_xarray, write_section
    from jaxvel.io.seismic.components import read_components
    from jaxvel.io.seismic.description import Description
    from jaxvel.io.seismic.files import read_traces
    from jaxvel.io.seismic.midpoint_gather import read_gather
    from jaxvel.io.seismic.options import ReadOptions
    from jaxvel.io.seismic.reading import describe, read_and_describe, read_survey
    from jaxvel.io.seismic.writing import write_survey
    from jaxvel.io.velocities.options import GridOptions

_MODULES = {
    "Description": "seismic.description",
    "GridOptions": "velocities.options",
    "ReadOptions": "seismic.options",
    "describe": "seismic.reading",
    "load_model": "results.models",
    "load_operator_table": "results.operators",
    "read_and_describe": "seismic.reading",
    "read_components": "seismic.components",
    "read_gather": "seismic.midpoint_gather",
    "read_redatumed": "results.redatumed",
    "read_survey": "seismic.reading",
    "read_traces": "seismic.files",
    "read_velocity_grid": "results.grids",
    "save_model": "results.models",
    "save_operator_table": "results.operators",
    "section_to_xarray": "results.sections",
    "write_redatumed": "results.redatumed",
    "to_xarray": "results.labelled",
    "write_section": "results.sections",
    "write_survey": "seismic.writing",
}
__all__ = [
    "Description",
    "GridOptions",
    "ReadOptions",
    "describe",
    "load_model",
    "load_operator_table",
    "read_and_describe",
    "read_components",
    "read_gather",
    "read_redatumed",
    "read_survey",
    "read_traces",
    "read_velocity_grid",
    "save_model",
    "save_operator_table",
    "section_to_xarray",
    "to_xarray",
    "write_redatumed",
    "write_section",
    "write_survey",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
