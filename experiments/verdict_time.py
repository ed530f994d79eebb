"""What the verdict adds to the time of a run. Run it twice, since the first run compiles.

    python experiments/verdict_time.py line.sgy

It times `jaxvel invert` with its report. The checks are the five questions of docs/verdict.md. The
whole verdict also holds the fit's own deviations, and the test for anisotropy.
"""

import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from functools import wraps

from jaxvel.app import cli, compiling

seconds: Counter[str] = Counter()


def clocked(function: Callable, part: str) -> Callable:
    @wraps(function)
    def timed(*arguments: object) -> object:
        began = time.perf_counter()
        result = function(*arguments)
        seconds[part] += time.perf_counter() - began
        return result

    return timed


def main() -> None:
    compiling.favour_quick_compilation()
    compiling.cache_compilations()
    from jaxvel.appraisal import deviations, judgement, maps  # JAX reads those settings at import
    from jaxvel.solvers import loop

    checks = [(judgement, name) for name in ("_rivals", "explain", "well_conflicts")]
    for owner, name in (*checks, (maps, "ambiguity"), (deviations.Deviations.restarted, "func")):
        setattr(owner, name, clocked(getattr(owner, name), "the checks"))
    loop._judged = clocked(loop._judged, "the whole verdict")
    with tempfile.TemporaryDirectory() as folder:
        clocked(cli.main, "run")(["invert", sys.argv[1], "--out", folder, "--overwrite"])
    total = seconds.pop("run")
    for part, own in seconds.items():
        print(f"{part}: {own:.1f} s of {total:.1f} s, which adds {own / (total - own):.0%}")


if __name__ == "__main__":
    main()
