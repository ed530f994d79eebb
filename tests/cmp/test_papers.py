import numpy as np
import pytest

from jaxvel.cmp import interpolate_traces
from jaxvel.errors import InputError


def test_table_1_of_wapenaar_and_berkhout(papers):
    figures = papers.table_1()
    assert sum(figure.limit is not None for figure in figures) == 12
    assert [str(figure) for figure in figures if not figure.met] == []


def test_the_average_nmo_lets_an_aliased_gather_be_interpolated(papers):
    without, corrected = (figure.ours for figure in papers.figure_7())
    assert without > 30
    assert corrected < 5


def test_interpolation_refuses_offsets_that_are_not_finite(layered):
    with pytest.raises(InputError, match="finite offsets"):
        interpolate_traces(layered, [0, np.nan], time=1.0, velocity=2000.0)
