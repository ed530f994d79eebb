import os
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxvel
from jaxvel.redatuming.kirchhoff.columns import image_chunks
from jaxvel.survey.storage import StoredTraces

SCRIPT = Path(__file__).with_name("sharded_loss.py")
loss_and_gradient, descent, field_round = map(
    runpy.run_path(SCRIPT).get, ("loss_and_gradient", "descent", "field_round")
)


@pytest.fixture(scope="module")
def data(small_survey, tmp_path_factory):
    path = tmp_path_factory.mktemp("scale") / "line.sgy"
    jaxvel.write_survey(path, small_survey.survey)
    return path


@pytest.fixture(scope="module")
def single(data):
    return jaxvel.Problem.from_survey(jaxvel.read_survey(data), layers=2)


def assert_matches(found, single):
    for key, expected in loss_and_gradient(single).items():
        assert np.linalg.norm(found[key] - expected) < 1e-4 * np.linalg.norm(expected), key


def launch(*arguments, devices):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    return subprocess.Popen([sys.executable, SCRIPT, *map(str, arguments)], env=environment)


def finish(processes):
    try:
        assert [process.wait(600) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_streaming_gives_the_loss_gradient_and_image_of_memory(data, single):
    streamed = jaxvel.Problem.from_survey(
        jaxvel.read_survey(data, memory=3e6), layers=2, memory=3e6
    )
    assert isinstance(streamed.reflections.survey.traces, StoredTraces)
    assert len(streamed.chunks.shots) == 5
    assert_matches(loss_and_gradient(streamed), single)
    grid = np.linspace(500.5, 1300, 6), np.linspace(300, 800, 16)
    images = [
        image_chunks(p.chunks, single.start, *grid, p.operator, 45, reach=p.reach)
        for p in (streamed, single)
    ]
    np.testing.assert_allclose(*images, atol=1e-3 * np.abs(images[1]).max())


@pytest.mark.slow
@pytest.mark.long
def test_four_devices_match_one_and_share_the_gradient(data, single, tmp_path):
    finish([launch(data, tmp_path / "out.npz", 4, devices=4)])
    found, alone = np.load(tmp_path / "out.npz"), descent(single)
    assert_matches(found, single)
    for way in "shifts", "chain":
        share = found[f"{way}_work"] / alone[f"{way}_work"]
        print(f"by {way}, each device does {share:.0%} of the gradient's operations")
        assert share < 0.4
        assert np.linalg.norm(found[way] - alone[way]) < 1e-3 * np.linalg.norm(alone[way])
    change = field_round(single)["field"]
    assert np.linalg.norm(found["field"] - change) < 0.01 * np.linalg.norm(change)


@pytest.mark.slow
def test_two_processes_match_one_and_each_reads_its_own_shots(data, single, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    finish([launch(data, tmp_path / f"{k}.npz", 1, address, 2, k, devices=1) for k in range(2)])
    for k in range(2):
        found = np.load(tmp_path / f"{k}.npz")
        assert_matches(found, single)
        assert found["shots"].tolist() == list(range(12 * k, 12 * k + 12))
