"""Independent pieces of work on several cores.

XLA runs a loop of small steps on one core, but runs programs from different threads side by side.
NumPy and SciPy do likewise. Callers choose their pieces without regard to the number of cores, so
that results do not depend on it.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice
from typing import TypeVar

import jax

LANES = 4  # the most pieces that are worked on, and so held, at one time

_Piece = TypeVar("_Piece")
_Result = TypeVar("_Result")


def in_threads(
    function: Callable[[_Piece], _Result], pieces: Iterable[_Piece], *, alone: bool = False
) -> Iterator[_Result]:
    """`map`, which draws the pieces in the calling thread.

    That thread works `alone` within one of JAX's context managers, which do not hold in others. Ask
    for the same if any of the work is traced.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    lanes, rest = min(cores or 1, LANES), iter(pieces)
    first = list(islice(rest, 2))
    alone, rest = alone or min(lanes, len(first)) < 2, chain(iter(first), rest)
    del first
    with ThreadPoolExecutor(lanes) as pool:
        if alone or pool.submit(_settings).result() != _settings():
            yield from map(function, rest)
            return
        waiting: deque[Future] = deque()
        for piece in rest:
            waiting.append(pool.submit(lambda own: jax.block_until_ready(function(own)), piece))
            if len(waiting) > lanes:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def _settings() -> dict:
    return jax.config.values
