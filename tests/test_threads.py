import os
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvel.devices import by_blocks, rows, stacked
from jaxvel.threads import LANES, in_threads


@pytest.fixture(autouse=True)
def many_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)


def test_pieces_run_side_by_side_come_back_in_order_and_are_drawn_as_needed():
    meeting, drawn = threading.Barrier(LANES, timeout=60), []

    def work(k):
        meeting.wait()
        return k

    for k, found in enumerate(in_threads(work, (drawn.append(k) or k for k in range(5 * LANES)))):
        assert found == k
        assert len(drawn) <= k + LANES + 1
    assert len(drawn) == 5 * LANES


def test_jax_contexts_hold_and_errors_reach_the_caller():
    with jax.enable_x64(True):
        assert {v.dtype for v in in_threads(jnp.ones, range(3))} == {np.dtype(float)}
    with pytest.raises(ZeroDivisionError):
        list(in_threads(lambda k: 1 / k, [2, 1, 0, 3]))


@pytest.mark.parametrize("place", [np.asarray, jnp.asarray])
def test_blocks_and_rows_give_the_whole_on_the_host_on_the_device_and_under_grad(place):
    values, scale = place(np.arange(22.0, dtype=np.float32).reshape(11, 2)), place(np.float32(3))

    def scaled(values, traced):
        return by_blocks(lambda own: own[0] * own[1][:, None], (values, scale), 4, traced=traced)

    np.testing.assert_array_equal(scaled(values, False), 3 * values)
    np.testing.assert_array_equal(jax.grad(lambda v: scaled(v, True).sum())(values), 3)
    np.testing.assert_array_equal(stacked(list(rows(values)), 12), values[np.r_[:11, 10]])
