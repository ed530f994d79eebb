"""How many more rounds an inversion is likely to take."""

from jaxvel.solvers import Checkpoint
from jaxvel.solvers.field_rounds import FEWEST_ROUNDS


def rounds_left(state: Checkpoint) -> int:
    """An estimate for the plain layers or, once it has begun, for the field.

    Each stage on plain layers counts as many rounds as the stages before it took on average.
    Whether a field follows them is known only after the last one.
    """
    if (field := state.refinement) is not None:
        return 0 if field.finished else max(FEWEST_ROUNDS - field.rounds, 1 if state.settled else 2)
    stages = state.stages - state.stage
    finished = sum(entry.stage < state.stage for entry in state.history)
    running = len(state.history) - finished
    usual = finished / state.stage if finished else running + 1
    return max(round(usual * stages) - running, stages)
