"""The benchmarks' clocks."""

import compileall
import importlib.resources
import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import jax


def best(work: Callable[[], object], repeats: int = 5) -> float:
    """The least of several durations, s, after one run that compiles."""
    seconds = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        jax.block_until_ready(work())
        seconds.append(time.perf_counter() - began)
    return min(seconds[1:])


class Cost(NamedTuple):
    """A command's duration and CPU time, s, and its peak memory, GB."""

    seconds: float
    cpu: float
    memory: float


def environment(cache: str | None) -> dict[str, str]:
    """This process's variables, with this folder as the compilation cache if it is given."""
    return os.environ | ({} if cache is None else {"JAX_COMPILATION_CACHE_DIR": cache})


def measured(*arguments: object, cache: str | None = None) -> Cost:
    """Run the jaxvel command, with this folder as its compilation cache or else the usual one."""
    compileall.compile_dir(str(importlib.resources.files("jaxvel")), quiet=2)  # as pip does
    # A child's peak starts at its parent's, so a small process stands between.
    launcher = (
        "import resource, subprocess, sys;"
        "code = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode;"
        "used = resource.getrusage(resource.RUSAGE_CHILDREN);"
        "print(code, used.ru_utime + used.ru_stime, used.ru_maxrss)"
    )
    command = [sys.executable, "-c", launcher, sys.executable, "-m", "jaxvel", *map(str, arguments)]
    began = time.perf_counter()
    done = subprocess.run(
        command, env=environment(cache), capture_output=True, text=True, check=True
    )
    code, cpu, peak = map(float, done.stdout.split())
    if code not in (0, 3, 4, 5):  # the others end an inversion, each with its status
        raise RuntimeError(f"exit code {code:.0f}\n{done.stderr}".strip().splitlines()[-1])
    memory = peak * (1 if sys.platform == "darwin" else 1024) / 1e9
    return Cost(time.perf_counter() - began, cpu, memory)


def process(*arguments: object, cache: str) -> tuple[float, float]:
    """The duration, s, and the peak memory, GB, of the jaxvel command with this cache folder."""
    cost = measured(*arguments, cache=cache)
    return cost.seconds, cost.memory
