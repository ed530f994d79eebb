"""The benchmarks' clocks."""

import compileall
import importlib.resources
import os
import subprocess
import sys
import time
from collections.abc import Callable

import jax


def best(work: Callable[[], object], repeats: int = 5) -> float:
    """The least of several durations, s, after one run that compiles."""
    seconds = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        jax.block_until_ready(work())
        seconds.append(time.perf_counter() - began)
    return min(seconds[1:])


def process(*arguments: object, cache: str) -> tuple[float, float]:
    """The duration, s, and the peak memory, GB, of the jaxvel command with this cache folder."""
    compileall.compile_dir(str(importlib.resources.files("jaxvel")), quiet=2)  # as pip does
    environment, began = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}, time.perf_counter()
    # A child's peak starts at its parent's, so a small process stands between.
    launcher = (
        "import resource, subprocess, sys;"
        "subprocess.run(sys.argv[1:], check=True, capture_output=True);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-c", launcher, sys.executable, "-m", "jaxvel", *map(str, arguments)]
    peak = int(subprocess.check_output(command, env=environment))
    return time.perf_counter() - began, peak * (1 if sys.platform == "darwin" else 1024) / 1e9
