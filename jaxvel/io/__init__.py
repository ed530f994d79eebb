"""Seismic and model files.

Names load on first use, so that `ReadOptions` and the text helpers do not import JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxvel.io.description import Description
    from jaxvel.io.files import read_traces
    from jaxvel.io.gathers import read_gather
    from jaxvel.io.labelled import to_xarray
    from jaxvel.io.models import load_model, save_model
    from jaxvel.io.operators import load_operator_table, save_operator_table
    from jaxvel.io.options import ReadOptions
    from jaxvel.io.reading import describe, read_and_describe, read_survey
    from jaxvel.io.redatumed import read_redatumed, write_redatumed
    from jaxvel.io.sections import section_to_xarray, write_section
    from jaxvel.io.writing import write_survey

_MODULES = {
    "Description": "description",
    "ReadOptions": "options",
    "describe": "reading",
    "load_model": "models",
    "load_operator_table": "operators",
    "read_and_describe": "reading",
    "read_gather": "gathers",
    "read_redatumed": "redatumed",
    "read_survey": "reading",
    "read_traces": "files",
    "save_model": "models",
    "save_operator_table": "operators",
    "section_to_xarray": "sections",
    "write_redatumed": "redatumed",
    "to_xarray": "labelled",
    "write_section": "sections",
    "write_survey": "writing",
}
__all__ = [
    "Description",
    "ReadOptions",
    "describe",
    "load_model",
    "load_operator_table",
    "read_and_describe",
    "read_gather",
    "read_redatumed",
    "read_survey",
    "read_traces",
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
