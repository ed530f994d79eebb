"""Seismic and model files."""

from jaxvel.io.options import ReadOptions
from jaxvel.io.reading import read_survey

__all__ = ["ReadOptions", "read_survey"]
