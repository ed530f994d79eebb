"""How long the steps of a run take, and how much of that is compilation."""

import contextlib
import time
from collections.abc import Iterable, Iterator
from typing import Any

import jax.monitoring

_compilations: list[tuple[float, float]] = []


def _note(event: str, start_time: float, end_time: float, **_: Any) -> None:
    if event.startswith("/jax/core/compile/"):
        _compilations.append((start_time, end_time))


jax.monitoring.register_event_time_span_listener(_note)


def covered(spans: Iterable[tuple[float, float]]) -> float:
    """The time during which any of these spans lasts, s. They may nest and overlap."""
    total, reached = 0.0, 0.0
    for start, end in sorted(spans):
        total += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return total


class Stopwatch:
    """Seconds since it was made, by step."""

    def __init__(self) -> None:
        self._began, self._earlier = time.perf_counter(), len(_compilations)
        self._steps: dict[str, float] = {}

    @contextlib.contextmanager
    def timing(self, name: str) -> Iterator[None]:
        """Time one step."""
        began = time.perf_counter()
        yield
        self._steps[name] = time.perf_counter() - began

    def seconds(self) -> dict[str, float]:
        """Each step, the `total`, and the part of that spent on tracing and `compilation`."""
        compiling = covered(_compilations[self._earlier :])
        totals = {"total": time.perf_counter() - self._began, "compilation": compiling}
        return {name: round(value, 3) for name, value in (self._steps | totals).items()}
