"""Messages and progress, on standard error."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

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


@contextlib.contextmanager
def step(title: str) -> Iterator[Callable[[int, int], None]]:
    """Show a long step on a terminal. Gives a function of the parts done and their total."""
    console = Console(stderr=True)
    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), BarColumn()
    bar = Progress(*columns, TimeElapsedColumn(), console=console, transient=True)
    task = bar.add_task(shown(title), total=None)
    with bar if console.is_terminal else contextlib.nullcontext():
        yield lambda done, total: bar.update(task, completed=done, total=total)
