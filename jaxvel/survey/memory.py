"""The machine's memory: budgets, and the check that refuses work before it is allocated."""

import contextlib
import ctypes
import os
from pathlib import Path

from jaxvel.errors import InputError

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
_UNKNOWN_MACHINE = 16e9


def memory_limit() -> float:
    """Bytes of physical memory or, if less, the container's limit; 16 GB if neither is known."""
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min((limit for limit in limits if limit > 0), default=_UNKNOWN_MACHINE)


def memory_budget(memory: float | None) -> float:
    """The bytes that traces may take: as asked, or by default half of `memory_limit()`."""
    if memory is not None and not 0 < memory < float("inf"):
        raise InputError(f"the memory budget is {memory}; give a positive number of bytes")
    return memory or memory_limit() / 2


def how_many_fit(memory: float | None, each: float, most: int) -> int:
    """How many pieces of `each` bytes the budget holds at one time, from 1 to `most`."""
    return int(min(max(memory_budget(memory) / each, 1), most))


def release_freed() -> None:
    """Hand freed memory back to the system. glibc keeps it for each thread, and it adds up."""
    with contextlib.suppress(AttributeError, OSError, TypeError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)


def require_memory(size: float, *, what: str, cure: str) -> None:
    """Raise `InputError` if `size` bytes exceed `memory_limit()`.

    Args:
        size: The estimated peak, in bytes. Compute it in Python numbers, which cannot overflow.
        what: The subject of the message, such as "a grid of 90000 x 90000 points".
        cure: What the user can do about it.
    """
    limit = memory_limit()
    if not size <= limit:
        raise InputError(
            f"{what} would need {size / 1e9:,.1f} GB of memory, and this machine has "
            f"{limit / 1e9:,.1f} GB; {cure}"
        )
