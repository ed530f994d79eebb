"""Memory and cards, on mocks of the devices."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from jax._src import distributed

import jaxvel
from jaxvel.survey import memory, processes
from jaxvel.survey.storage import StoredTraces


def with_cards(monkeypatch, *sizes):
    cards = [SimpleNamespace(memory_stats=lambda v=size: {"bytes_limit": v}) for size in sizes]
    monkeypatch.setattr(memory, "jax", SimpleNamespace(local_devices=lambda: cards))


def test_the_budget_is_that_of_the_smaller_memory(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 64e9)
    assert memory.memory_budget(None) == 32e9
    with_cards(monkeypatch, 90e9)
    assert memory.memory_budget(None) == 32e9
    with_cards(monkeypatch, 30e9, 12e9)
    assert (memory.memory_budget(None), memory.memory_budget(10e9)) == (6e9, 10e9)
    with pytest.raises(jaxvel.InputError, match=r"20 GB, and the accelerator .* has 12 GB"):
        memory.memory_budget(20e9)


def test_records_too_large_for_the_card_stay_in_their_file(small_survey, monkeypatch, tmp_path):
    jaxvel.write_survey(path := tmp_path / "line.sgy", small_survey.survey)
    assert isinstance(jaxvel.read_survey(path).traces, jax.Array)
    with_cards(monkeypatch, small_survey.survey.traces.nbytes)
    assert isinstance(jaxvel.read_survey(path).traces, StoredTraces)


@pytest.fixture
def cards_of(monkeypatch):
    """The cards that each process takes, from its host's name and its CUDA_VISIBLE_DEVICES."""
    monkeypatch.setattr(processes, "_has_plugin", lambda: True)
    files = [f"/dev/nvidia{k}" for k in range(4)]
    monkeypatch.setattr(processes, "glob", SimpleNamespace(glob=lambda _: files))

    def taken(*places, chosen="all", platforms=None):
        store, found = {}, []
        client = SimpleNamespace(
            key_value_set=store.__setitem__, blocking_key_value_get=lambda key, _: store.get(key)
        )
        for number, (host, visible) in 2 * list(enumerate(places)):  # first all of them publish
            values = {"jax_cuda_visible_devices": chosen, "jax_platforms": platforms}
            config = SimpleNamespace(values=values, update=values.__setitem__)
            state = SimpleNamespace(client=client, process_id=number, num_processes=len(places))
            variables = {} if visible is None else {"CUDA_VISIBLE_DEVICES": visible}
            with monkeypatch.context() as patch:
                patch.setattr(distributed, "global_state", state)
                patch.setattr(processes, "jax", SimpleNamespace(config=config))
                patch.setattr(processes, "os", SimpleNamespace(environ=variables))
                patch.setattr(processes.socket, "gethostname", lambda name=host: name)
                processes._take_own_cards()
            found.append(values["jax_cuda_visible_devices"])
        return found[len(places) :]

    return taken


def test_processes_on_one_machine_divide_its_cards(cards_of):
    here, there = ("here", None), ("there", None)
    assert cards_of(here, there, here) == ["0,1", "0,1,2,3", "2,3"]
    assert cards_of(("here", "5,7"), ("here", "5,7"), ("here", "2")) == ["0", "1", "0"]
    with pytest.raises(jaxvel.InputError, match="5 processes on this machine share 4 card"):
        cards_of(*5 * [here])


def test_cards_that_were_chosen_or_are_not_used_are_left_alone(cards_of):
    crowd = 5 * [("here", None)]
    assert cards_of(*crowd, chosen="3") == 5 * ["3"]
    assert cards_of(*crowd, platforms="cpu") == cards_of(*5 * [("here", "")]) == 5 * ["all"]


def test_the_benchmark_clocks_every_call_of_a_compiled_program():
    script = runpy.run_path(Path(__file__).parents[2] / "experiments/benchmark_share.py")
    double = jax.jit(lambda v: 2 * v)
    with script["program_spans"]() as spans:
        for _ in range(5):
            double(np.ones(3))
    assert len(spans) == 5


@pytest.mark.parametrize(("maps", "is_cleared"), [(500, False), (700, True)])
def test_programs_are_forgotten_before_the_memory_maps_run_out(
    maps, is_cleared, tmp_path, monkeypatch
):
    (tmp_path / "maps").write_text(maps * "map\n")
    (tmp_path / "limit").write_text("1000\n")
    monkeypatch.setattr(memory, "_MAPS", tmp_path / "maps")
    monkeypatch.setattr(memory, "_MOST_MAPS", tmp_path / "limit")
    calls = []
    monkeypatch.setattr(jax, "clear_caches", lambda: calls.append(1))
    memory.make_room_for_programs()
    assert bool(calls) == is_cleared
