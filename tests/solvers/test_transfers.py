"""Arrays that pass between host and device. `pytest -s` prints the counts."""

import contextlib
import ctypes
import sys
import sysconfig
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest

import jaxvel
from jaxvel.appraisal.result import FieldProgress
from jaxvel.redatuming.streaming import Chunks
from jaxvel.solvers import Checkpoint, Stage
from jaxvel.solvers.loop import _field_rounds, _layer_round
from jaxvel.survey.conditioning import BYTES_PER_SAMPLE

pytestmark = pytest.mark.skipif(
    sys.implementation.name != "cpython" or bool(sysconfig.get_config_var("Py_GIL_DISABLED")),
    reason="reads are counted through the layout of CPython's types",
)
GUARD = "jax_transfer_guard_host_to_device"
AS_BUFFER = 20  # the place of tp_as_buffer in a type, in words


@pytest.fixture
def transfers(capfd, monkeypatch):
    """How many arrays a function sends to the device, and how many it reads from there."""
    kind, read = type(jax.device_put(0.0)), {}
    value = kind._value

    def counted(array):
        read[id(array)] = array  # which JAX fetches only once
        return value.fget(array)

    @contextlib.contextmanager
    def as_on_an_accelerator():
        """On a CPU, NumPy would otherwise read JAX's memory directly, unseen by any guard."""
        slot = ctypes.c_void_p.from_address(id(kind) + AS_BUFFER * ctypes.sizeof(ctypes.c_void_p))
        before, slot.value = slot.value, None
        jax.config.update(GUARD, "log_explicit")  # in every thread
        try:
            with monkeypatch.context() as patch:
                patch.setattr(kind, "_value", property(counted))
                yield
        finally:
            slot.value = before
            jax.config.update(GUARD, None)

    def count(function):
        function()  # the records are sent once, and tracing reads constants
        read.clear()
        earlier = capfd.readouterr().out
        with as_on_an_accelerator():
            function()
        sent = capfd.readouterr().err.count("host-to-device transfer")
        print(earlier, end="")
        return sent, len(read)

    return count


def in_chunks(problem, count):
    memory = 1.01 * BYTES_PER_SAMPLE * problem.reflections.survey.traces.size / count
    chunks = Chunks(problem.reflections, memory=memory)
    assert len(chunks.shots) == count
    return replace(problem, chunks=chunks)


def one_round(problem, layers, final):
    stage = Stage(solver=jaxvel.GradientUpdate(), layers=layers, placement="keep", final=final)
    free = np.arange(len(problem.modes)) == np.zeros((problem.start.layers, 1))
    state = Checkpoint(problem.start, 0, 1, free, False, ())
    return lambda: _layer_round(
        problem, stage, replace(state, model=jax.tree.map(np.array, state.model))
    )


def test_every_way_across_is_counted(transfers):
    double = jax.jit(lambda v: 2 * v)
    assert transfers(lambda: double(double(np.ones(3)))) == (1, 0)
    for fetch in np.asarray, jax.device_get, lambda v: np.stack([v]), lambda v: v.tolist():
        assert transfers(lambda fetch=fetch: fetch(double(np.ones(3)))) == (1, 1)


@pytest.mark.slow
def test_a_round_makes_as_many_for_any_number_of_chunks_and_boundaries(problem, transfers):
    counts = [
        transfers(one_round(own, range(boundaries), final=False))
        for own in (problem, in_chunks(problem, 3))
        for boundaries in (1, 2)
    ]
    print(f"a round sends and reads {counts[0]}")
    assert counts == 4 * counts[:1]


@pytest.mark.slow
@pytest.mark.long
def test_so_does_a_final_round_with_its_error_analysis(small_survey, problem, transfers):
    shallow = jaxvel.Problem.from_survey(small_survey.survey, layers=1)
    counts = [
        transfers(one_round(own, range(own.start.layers), final=True))
        for own in (problem, in_chunks(problem, 3), shallow)
    ]
    print(f"a final round sends and reads {counts[0]}")
    assert counts == 3 * counts[:1]


def test_so_does_the_pass_of_a_round_on_a_field(problem, transfers):
    model = problem._imager.on_nodes(problem.start)
    counts = [
        transfers(lambda own=own: own._imager.observe(model))
        for own in (problem, in_chunks(problem, 3))
    ]
    print(f"a migration with its gathers and picks sends and reads {counts[0]}")
    assert counts[0] == counts[1]


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jaxvel.GaussNewtonUpdate, jaxvel.GradientUpdate])
def test_the_update_of_a_field_makes_as_many_for_any_number_of_depth_points(
    problem, transfers, kind
):
    whole, counts = problem._imager.observe(problem._imager.on_nodes(problem.start)), []
    for copies in 1, 4:
        rows = np.tile(np.arange(len(whole.time)), copies)
        view = replace(whole, points=whole.points.take(rows), picks=whole.picks.take(rows))
        view = replace(view, time=whole.time[rows], strength=whole.strength[rows])
        fit = _field_rounds(problem).fit(view, FieldProgress(None, 0, False))
        counts.append(transfers(partial(kind()._update_field, fit, view, problem._setup)))
    print(f"{kind().name} sends and reads {counts[0]}")
    assert counts[0] == counts[1]
