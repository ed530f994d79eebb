"""How much memory a command gives to the traces."""

from dataclasses import replace

import numpy as np
import pytest

from jaxvel.app.config import inputs
from jaxvel.app.config.schema import Config
from jaxvel.survey import memory
from jaxvel.survey.storage import StoredTraces


@pytest.fixture(autouse=True)
def large_machine(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 64e9)


def budget(survey=None, **tables):
    config = Config.model_validate({"data": {"path": "line.sgy"}, "solver": {}} | tables)
    return inputs._trace_budget(config, survey)


def test_a_default_run_on_a_cpu_streams_a_large_line(small_survey):
    assert budget() == budget(small_survey.survey) == 1e9


def test_a_budget_that_the_user_sets_is_kept():
    assert budget(compute={"memory": "20GB"}) == 20e9


def test_records_stay_in_memory_where_they_may_be_needed_whole(monkeypatch):
    assert budget(solver={"exact": True}) is None
    assert budget(compare={}) is None
    monkeypatch.setattr(inputs.jax, "default_backend", lambda: "gpu")
    assert budget() is None


def test_the_small_budget_grows_for_huge_shots(small_survey):
    huge = replace(small_survey.survey, traces=StoredTraces((50, 2000, 10_000), "f4", np.zeros))
    assert 64 * 2000 * 10_000 < budget(huge) <= 32e9
