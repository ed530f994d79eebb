"""How the command line has JAX compile: quickly, and into a cache of bounded size."""

import contextlib
import importlib.metadata
import os
from pathlib import Path

CACHE_BYTES = 500_000_000
_KEPT = 0.8  # share of that to which a full cache is pruned


def favour_quick_compilation() -> None:
    """Choose XLA's older CPU emitters, where they are known to exist. Call it before JAX starts.

    They compile an inversion in about half the time. Only sums of long windows run more slowly.
    """
    flag, flags = "--xla_cpu_use_fusion_emitters", os.environ.get("XLA_FLAGS", "")
    if flag not in flags and importlib.metadata.version("jaxlib").startswith("0.10."):
        os.environ["XLA_FLAGS"] = f"{flags} {flag}=false".strip()
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # which only debuggers read


def cache_compilations() -> None:
    """Set JAX's defaults, which it reads when it is imported, and prune jaxvel's own cache."""
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    folder = Path(home or os.path.expanduser("~/.cache")) / "jaxvel"
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder)) == str(folder):
        prune(folder, CACHE_BYTES)


def prune(folder: Path, limit: int) -> None:
    """If the cached programs exceed `limit` bytes, delete those that were used longest ago.

    JAX's own bound locks and lists the whole folder for every program that it stores.
    """
    entries = []
    with contextlib.suppress(OSError):
        for path in folder.glob("*-cache"):
            with contextlib.suppress(OSError):  # another run may be pruning too
                own = path.stat()
                entries.append((max(own.st_atime, own.st_mtime), own.st_size, path))
    total = sum(size for _, size, _ in entries)
    for _, size, path in sorted(entries) if total > limit else ():
        if total > _KEPT * limit:
            with contextlib.suppress(OSError):
                path.unlink()
            total -= size
