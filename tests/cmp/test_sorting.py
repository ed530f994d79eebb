from dataclasses import replace

import numpy as np
import pytest

from jaxvel.cmp import CmpGathers
from jaxvel.cmp.sorting import sort_traces
from jaxvel.errors import InputError
from jaxvel.survey import Survey
from jaxvel.survey.storage import StoredTraces


def numbered_line(seed):
    """Irregular stations with elevations. Each trace holds its number; every seventh is dead."""
    random = np.random.default_rng(seed)
    sources = np.repeat(random.uniform(0, [900, 20], (6, 2)), 10, axis=0)
    receivers = random.uniform(0, [900, 20], (60, 2))
    numbers = np.arange(60.0) * (np.arange(60) % 7 > 0)
    return (
        Survey.from_traces(np.outer(numbers, [1, 1]), sources, receivers, dt=1),
        sources,
        receivers,
    )


@pytest.mark.parametrize("seed", range(3))
def test_every_live_trace_lands_in_one_gather_with_its_geometry(seed):
    survey, sources, receivers = numbered_line(seed)
    gathers = sort_traces(survey, -np.inf, 1.0, None, 100.0)
    live = np.asarray(gathers.live)
    gather, number = np.nonzero(live)[0], np.asarray(gathers.traces)[live][:, 0].astype(int)
    assert sorted(number) == [k for k in range(60) if k % 7]
    offsets, aside, buried = (
        np.asarray(v) for v in (gathers.offsets, gathers.aside, gathers.buried)
    )
    x, z = (sources + receivers)[number].T / 2
    np.testing.assert_allclose(offsets[live], np.abs(sources - receivers)[number, 0], atol=1e-3)
    np.testing.assert_allclose(np.asarray(gathers.x)[gather] + aside[live], x, atol=1e-3)
    np.testing.assert_allclose(np.asarray(gathers.z)[gather] + buried[live] / 2, z, atol=1e-3)
    assert np.abs(aside).max() < 50.2
    assert (np.diff(offsets)[live[:, 1:]] >= 0).all()


def test_supergathers_overlap_and_may_come_from_disk():
    survey, sources, receivers = numbered_line(0)
    rows = np.asarray(survey.traces).reshape(-1, 2)
    stored = replace(survey, traces=StoredTraces(survey.traces.shape, rows.dtype, rows.__getitem__))
    gathers = sort_traces(stored, -np.inf, 1.0, [400.0, 500.0], 300.0)
    midpoints = (sources + receivers)[:, 0] / 2
    for traces, x in zip(np.asarray(gathers.traces), (400, 500), strict=True):
        wanted = {k for k in range(60) if k % 7 and abs(midpoints[k] - x) < 150}
        assert set(traces[:, 0]) - {0} == wanted


def test_bad_geometry_is_refused():
    survey = numbered_line(0)[0]
    with pytest.raises(InputError, match="choose between"):
        sort_traces(survey, -np.inf, 1.0, [5000.0], 100.0)
    with pytest.raises(InputError, match="width is -1"):
        sort_traces(survey, -np.inf, 1.0, None, -1)
    with pytest.raises(InputError, match="one offset for each row"):
        CmpGathers.from_offsets(np.ones((3, 8)), [0, 50], dt=0.004)
    area = Survey.from_traces(np.ones((3, 8)), np.eye(3), 2 * np.eye(3), dt=1)
    with pytest.raises(InputError, match="cover an area"):
        sort_traces(area, -np.inf, 1.0, None, None)
