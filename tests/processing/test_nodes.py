"""Receivers on the sea floor, against the reflectivity method and against mirror sources."""

from dataclasses import replace

import numpy as np
import pytest
from marine import DT, SAMPLES, node_line
from scipy.signal import hilbert

from jaxvel import InputError, synthetic
from jaxvel.analysis.diagnosis import untreated
from jaxvel.processing import Multiples, Nodes, process
from jaxvel.processing.multiples.water import find_sea_floor
from jaxvel.processing.nodes.datum import Raising
from jaxvel.survey.storage import StoredTraces

NODES, OFFSETS, TIMES = 100.0 * np.arange(4), 25.0 * np.arange(-36, 37), DT * np.arange(SAMPLES)
NEAR = np.abs(OFFSETS) <= 250


@pytest.fixture(scope="module")
def line():
    hydrophones, geophones, upgoing = node_line(NODES, OFFSETS)
    gain = np.random.default_rng(0).choice([-300.0, 70.0], len(geophones.stations))
    traces = geophones.traces * gain[geophones.receiver_station, None].astype(np.float32)
    return hydrophones, replace(geophones, traces=traces), upgoing


def misfit(survey, expected):
    """Of the middle shot's near traces, after a gain."""
    record = np.asarray(survey.traces)[len(survey.live) // 2, NEAR, :SAMPLES]
    return np.linalg.norm((record - expected[NEAR]) * TIMES) / np.linalg.norm(
        expected[NEAR] * TIMES
    )


def test_the_upgoing_waves_reach_the_surface_whatever_the_geophones_gains(line):
    hydrophones, geophones, upgoing = line
    done = process(hydrophones, [Nodes(geophones=geophones, editing=())])
    floor = find_sea_floor(done)
    assert floor.velocity == pytest.approx(1500, rel=0.005)
    assert floor.times == pytest.approx(0.4, abs=0.002)
    assert done.findings["nodes"].warning is None
    assert not np.asarray(done.survey.stations)[:, 1].any()
    print(f"misfit: {misfit(done.survey, upgoing):.2f}")
    assert misfit(done.survey, upgoing) < 0.2
    with pytest.raises(InputError, match="cannot be replayed"):
        done.replay(geophones)


def test_streamed_records_end_as_primaries(line):
    hydrophones, geophones, _ = line
    rows = np.asarray(hydrophones.traces).reshape(-1, SAMPLES)
    stored = StoredTraces(hydrophones.traces.shape, rows.dtype, rows.__getitem__)
    done = process(
        replace(hydrophones, traces=stored), [Nodes(geophones=geophones, editing=()), Multiples()]
    )
    primaries = node_line(NODES, OFFSETS, multiples=False)[2]
    assert isinstance(done.survey.traces, StoredTraces)
    print(f"misfit: {misfit(done.survey, primaries):.2f}")
    assert misfit(done.survey, primaries) < 0.3


def test_hydrophones_alone_lose_most_of_the_first_bounce_and_leave_a_warning(line):
    done = process(line[0], [Nodes(editing=())])
    assert "geophones" in done.findings["nodes"].warning
    trace = np.abs(
        hilbert(np.asarray(done.survey.traces)[len(done.survey.live) // 2, 36, :SAMPLES])
    )
    floor, bounce = (trace[np.abs(TIMES - time) < 0.03].max() for time in (0.44, 0.84))
    print(f"bounce: {bounce / floor:.2f}")
    assert bounce < 0.1 * floor  # the surface multiple alone would have a quarter of its size


def test_a_dipping_reflection_is_carried_up_from_sparse_nodes_on_a_slope():
    normal, wavelet = np.array([-np.sin(0.15), np.cos(0.15)]), synthetic.Ricker(20)

    def time(x, z, shots):
        """From the shots' mirror images in a plane that dips by 0.15 rad, in water."""
        mirror = np.outer(shots, [1, 0]) + 2 * np.outer(700 - shots * normal[0], normal)
        return np.hypot(*(mirror - [x, z]).T) / 1500

    x = 200.0 * np.arange(-4, 5)
    nodes = np.array([x, 250 + 0.03 * x])

    def upgoing(node):
        return wavelet(TIMES - time(*nodes[:, node], x[node] + OFFSETS)[:, None])

    record = Raising(upgoing, nodes, OFFSETS, SAMPLES, DT, 1500.0, 0.05)(4)[12:-12]
    expected = wavelet(TIMES - time(100, 0, 100 + OFFSETS[12:-12])[:, None])
    likeness = (record * expected).sum(axis=1) / np.linalg.norm(record, axis=1)
    assert (likeness / np.linalg.norm(expected, axis=1)).min() > 0.95


def test_other_records_are_left_alone_or_refused(line, small_survey):
    no_surface = node_line(NODES, OFFSETS, multiples=False)[0]
    assert process(no_surface, [Nodes(editing=())]).survey is no_surface
    with pytest.raises(InputError, match="do not lie deep"):
        process(small_survey.survey, [Nodes(mode="on")])
    with pytest.raises(InputError, match="both components"):
        process(line[0], [Nodes(geophones=small_survey.survey, editing=())])


def test_nodes_that_were_left_on_the_floor_are_named(line):
    assert "sea floor" in untreated(process(line[0], [Nodes(mode="off")]))[0]
