"""The share of a command's time that is spent outside compiled programs.

    python experiments/benchmark_share.py invert line.sgy --out runs/line --overwrite

A faster device shortens only the rest, so with a share s it gains at most 1 / s. The share holds
imports, files, NumPy, tracing and compilation. The command runs three times: to fill the cache, to
be timed, and with a clock on each compiled program, which slows only the Python around them.
"""

import contextlib
import subprocess
import sys
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock


@contextlib.contextmanager
def program_spans() -> Iterator[list[tuple[float, float]]]:
    """When each compiled program began and ended, s. Enter it before the first one runs."""
    import jax
    from jax._src import pjit
    from jax._src.interpreters.pxla import ExecuteReplicated

    spans, execute = [], ExecuteReplicated.__call__

    def clocked(program: ExecuteReplicated, *arguments: Any) -> Any:
        began = time.perf_counter()
        results = jax.block_until_ready(execute(program, *arguments))
        spans.append((began, time.perf_counter()))
        return results

    def no_fast_path(*_: Any, **__: Any) -> None:
        """On that path JAX repeats a call without Python. A `Mock` would keep every array."""

    with (
        mock.patch.object(ExecuteReplicated, "__call__", clocked),
        mock.patch.object(pjit, "_get_fastpath_data", no_fast_path),
    ):
        yield spans


def share_outside(seconds: float, *words: object, cache: str | None = None) -> float:
    """The share for the jaxvel command of these `words`, which takes `seconds` without clocks."""
    from timing import environment

    command = [sys.executable, __file__, "--clocked", *map(str, words)]
    done = subprocess.run(command, env=environment(cache), capture_output=True, check=True)
    return 1 - float(done.stdout.split()[-1]) / seconds


def _clocked(words: list[str]) -> float:
    from jaxvel.app import cli, compiling

    compiling.favour_quick_compilation()
    compiling.cache_compilations()
    from jaxvel.app.runs.timing import covered  # imports JAX, which reads those settings

    with program_spans() as spans:
        cli.main(words)
    return covered(spans)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--clocked"]:
        print(_clocked(sys.argv[2:]))
    else:
        from timing import measured

        warm = [measured(*sys.argv[1:]).seconds for _ in range(2)][-1]
        share = share_outside(warm, *sys.argv[1:])
        print(f"{share:.0%} of {warm:.3g} s are spent outside compiled programs")
