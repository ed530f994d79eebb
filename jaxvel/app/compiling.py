"""How the command line has JAX compile: quickly, and into a cache of bounded size."""

import contextlib
import importlib.metadata
import os
import re
from pathlib import Path

from jaxvel.xla_flags import add_flag

CACHE_BYTES = 500_000_000
_KEPT = 0.8  # share of that to which a full cache is pruned
UNREADABLE = "Error reading persistent compilation cache entry for '(.*?)'"  # JAX's warning


def favour_quick_compilation() -> None:
    """Choose XLA's older CPU emitters, where they are known to exist. Call it before JAX starts.

    They compile an inversion in about half the time. Only sums of long windows run more slowly.
    """
    if importlib.metadata.version("jaxlib").startswith("0.10."):
        add_flag("--xla_cpu_use_fusion_emitters", "false")
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # which only debuggers read


def cache_compilations() -> None:
    """Set JAX's defaults, which it reads when it is imported, and prune jaxvel's own cache."""
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    folder = Path(home or os.path.expanduser("~/.cache")) / "jaxvel"
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder)) == str(folder):
        prune(folder, CACHE_BYTES)


def repair(warning: str) -> bool:
    """If JAX warns that it cannot read a cached program, delete the damaged files of that name.

    A run that is killed, or a full disk, leaves a truncated file. JAX compiles the program again,
    but stores it only where no file is. Returns whether it was such a warning.
    """
    if (match := re.match(UNREADABLE, warning)) is None:
        return False
    import jax
    from jax._src.compilation_cache import decompress_executable

    for path in Path(jax.config.values["jax_compilation_cache_dir"]).glob("*-cache"):
        if path.name.startswith(f"{match[1]}-"):
            try:
                decompress_executable(path.read_bytes())
            except Exception:  # each of JAX's compressors has its own error
                with contextlib.suppress(OSError):
                    path.unlink()
    return True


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
