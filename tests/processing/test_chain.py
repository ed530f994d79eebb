from dataclasses import dataclass, replace

import jax
import numpy as np
import pytest

from jaxvel import InputError
from jaxvel.processing import AbstractStep, Finding, process
from jaxvel.processing.corrections import Filter, Scaling, Subtraction
from jaxvel.survey.blocks import map_shots, measure_shots
from jaxvel.survey.storage import StoredTraces


@dataclass(frozen=True, kw_only=True)
class Mixed(AbstractStep):
    """Delays by two samples, levels the traces or halves them."""

    kind: int
    name = "mixed"

    def fit(self, records):
        survey = records.survey
        if self.kind == 0:
            return Finding("", Filter(np.exp(-4j * np.pi * np.linspace(0, 0.5, 2000))))
        if self.kind == 1:
            peak = measure_shots(survey, lambda r, _: np.abs(r).max(axis=-1), 32)
            return Finding("", Scaling((np.arange(32) != 3) / peak))
        return Finding("", Subtraction(map_shots(survey, lambda r, _: r / 2)))


STEPS = [Mixed(kind=0), Mixed(kind=1), Mixed(kind=2), Mixed(kind=2, mode="off")]


def on_disk(survey):
    rows = np.asarray(survey.traces).reshape(-1, survey.traces.shape[-1])
    return replace(survey, traces=StoredTraces(survey.traces.shape, rows.dtype, rows.__getitem__))


@pytest.mark.parametrize("kept", [lambda survey: survey, on_disk])
def test_steps_apply_in_turn_in_memory_and_on_disk(small_survey, kept):
    raw = np.asarray(small_survey.survey.traces)
    done = process(kept(small_survey.survey), STEPS)
    late = np.pad(raw, ((0, 0), (0, 0), (2, 0)))[..., :-2]
    expected = late / np.abs(late).max(axis=-1, keepdims=True) / 2 * (np.arange(32) != 3)[:, None]
    np.testing.assert_allclose(np.asarray(done.survey.traces), expected, atol=1e-4)
    assert isinstance(done.survey.traces, StoredTraces) == (kept is on_disk)
    assert not done.survey.live[:, 3].any()
    assert [f.status for f in done.findings.values()] == ["applied"] * 3 + ["off"]


def test_a_loss_is_differentiable_through_the_fitted_chain(small_survey):
    survey = small_survey.survey
    done = process(survey, STEPS)

    def loss(scale):
        return (done.replay(replace(survey, traces=scale * survey.traces)).traces ** 2).sum()

    np.testing.assert_allclose(jax.jit(jax.grad(loss))(1.0), 5 * (loss(1.1) - loss(0.9)), 1e-3)


def test_unknown_modes_are_refused(small_survey):
    with pytest.raises(InputError, match="auto, on or off"):
        Mixed(kind=0, mode="yes")
    with pytest.raises(InputError, match="auto or none"):
        process(small_survey.survey, "all")
