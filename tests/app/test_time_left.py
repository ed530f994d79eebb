from types import SimpleNamespace

from jaxvel.app import console
from jaxvel.app.runs.rounds_left import rounds_left
from jaxvel.appraisal.result import Checkpoint, FieldProgress
from jaxvel.solvers.field_rounds import FEWEST_ROUNDS


def test_the_time_left_follows_the_usual_pace_and_not_a_compilation(monkeypatch):
    clock = iter([500, 510, 520, 830, 840, 850, 860])
    monkeypatch.setattr(console, "time", SimpleNamespace(monotonic=clock.__next__))
    said = []
    with console.step("Working") as advance:
        for done, total in enumerate([9, 9, 9, 9, 35, 1806, 7], 1):
            advance(done, total)
            said.append(advance.left.removeprefix("about ").removesuffix(" left"))
    assert said == ["", "70 s", "60 s", "50 s", "5 min", "5 h", ""]


def test_the_rounds_left_follow_the_stages_so_far_and_then_the_field():
    def left(stages, following, field=None):
        history = tuple(SimpleNamespace(stage=stage) for stage in stages)
        return rounds_left(Checkpoint(None, following, 3, None, False, history, None, field))

    assert [left([0] * 4 + [1] * n, 1) for n in (0, 3, 9)] == [8, 5, 2]
    assert left([0, 1, 2], 3) == left([], 3, FieldProgress(None, 13, True)) == 0
    assert [left([], 3, FieldProgress(None, n, False)) for n in (1, 40)] == [FEWEST_ROUNDS - 1, 2]
