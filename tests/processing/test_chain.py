import os
import runpy
import socket
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path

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


@pytest.mark.slow
def test_two_processes_give_what_one_does(tmp_path):
    script = Path(__file__).with_name("shared_records.py")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    paths = os.pathsep.join(map(str, script.parents[1:3]))
    commands = ([sys.executable, script, port, str(k), tmp_path] for k in range(2))
    running = [subprocess.Popen(c, env=os.environ | {"PYTHONPATH": paths}) for c in commands]
    try:
        alone = process(runpy.run_path(str(script))["records"]())
        assert [child.wait(240) for child in running] == [0, 0]
    finally:
        for child in running:
            child.kill()
    applied = {name for name, finding in alone.findings.items() if finding.status == "applied"}
    assert applied >= {"hum", "bursts", "channels", "multiples", "wavelet"}
    for k in range(2):
        np.testing.assert_allclose(np.load(tmp_path / f"{k}.npy"), alone.survey.traces, atol=1e-6)
