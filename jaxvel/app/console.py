"""Messages and progress, on standard error."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from jaxvel.io.text import shown


def say(message: object) -> None:
    """Print one line, with no markup and no control characters."""
    with contextlib.suppress(OSError):  # a log on a full disk must not end the run
        print(shown(message), file=sys.stderr, flush=True)


def warn(message: object) -> None:
    """Print one warning."""
    say(f"warning: {message}")


@contextlib.contextmanager
def step(title: str) -> Iterator[Callable[[int, int], None]]:
    """Show a long step on a terminal. Gives a function of the parts done and their total."""
    console = Console(stderr=True)
    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), BarColumn()
    bar = Progress(*columns, TimeElapsedColumn(), console=console, transient=True)
    task = bar.add_task(shown(title), total=None)
    with bar if console.is_terminal else contextlib.nullcontext():
        yield lambda done, total: bar.update(task, completed=done, total=total)
