"""Messages and progress, on standard error."""

import contextlib
import statistics
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from jaxvel.io.text import shown

_RECENT = 5  # reports of progress whose median pace counts; the first ones include compilation


def say(message: object) -> None:
    """Print one line, with no markup and no control characters."""
    with contextlib.suppress(OSError):  # a log on a full disk must not end the run
        print(shown(message), file=sys.stderr, flush=True)


def warn(message: object) -> None:
    """Print one warning."""
    say(f"warning: {message}")


def say_byte_order(path: Path, order: str | None) -> None:
    """Say which byte order an SU file was written in, and when the other is needed."""
    if path.suffix.lower() != ".su":
        if order == "little":
            warn(f"--byte-order applies only to .su files, and not to {path}")
    elif order == "big":
        say(
            f"{path} is big-endian, as Seismic Unix built with XDR (its default) needs; a build "
            "without XDR needs --byte-order little"
        )
    else:
        say(
            f"{path} is little-endian; Seismic Unix built with XDR (its default) needs "
            "--byte-order big"
        )


class Advance:
    """Takes a step's parts done and their total, and estimates the time that is left.

    Attributes:
        left: That time in words; empty until two reports show the pace, and after the last part.
    """

    def __init__(self, bar: Progress, title: str) -> None:
        self._bar, self._task, self.left = bar, bar.add_task(title, total=None, left=""), ""
        self._last: tuple[float, int] | None = None
        self._paces: list[float] = []

    def __call__(self, done: int, total: int) -> None:
        now = time.monotonic()
        if self._last is not None and done > self._last[1]:
            self._paces.append((now - self._last[0]) / (done - self._last[1]))
        self._last, self.left = (now, done), ""
        if self._paces and done < total:
            seconds = statistics.median(self._paces[-_RECENT:]) * (total - done)
            size, unit = (
                (3600, "h") if seconds > 7200 else (60, "min") if seconds > 90 else (1, "s")
            )
            self.left = f"about {max(round(seconds / size), 1)} {unit} left"
        self._bar.update(self._task, completed=done, total=total, left=self.left)


@contextlib.contextmanager
def step(title: str) -> Iterator[Advance]:
    """Show a long step on a terminal, with the time that it has taken and the time that is left."""
    console = Console(stderr=True)
    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), BarColumn()
    clocks = TimeElapsedColumn(), TextColumn("{task.fields[left]}")
    bar = Progress(*columns, *clocks, console=console, transient=True)
    with bar if console.is_terminal else contextlib.nullcontext():
        yield Advance(bar, shown(title))
