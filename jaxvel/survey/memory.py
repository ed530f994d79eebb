"""Host and device memory: budgets, and the check that refuses work before it is allocated."""

import contextlib
import ctypes
import gc
import os
from pathlib import Path

import jax

from jaxvel.errors import InputError

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
_UNKNOWN_MACHINE = 16e9
_MAPS, _MOST_MAPS = "/proc/self/maps", "/proc/sys/vm/max_map_count"
_CROWDED = 0.6  # share of those maps; the rest is more than the programs of one run take


def memory_limit() -> float:
    """Bytes of physical memory or, if less, the container's limit; 16 GB if neither is known."""
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min((limit for limit in limits if limit > 0), default=_UNKNOWN_MACHINE)


def device_limit() -> float:
    """Bytes that JAX may use on this process's smallest accelerator; infinite on a CPU."""
    reports = (device.memory_stats() or {} for device in jax.local_devices())
    return min(report.get("bytes_limit") or float("inf") for report in reports)


def memory_budget(memory: float | None) -> float:
    """The bytes that traces may take, which pass through the host to the device.

    That is as asked, or by default half of the lesser of `memory_limit()` and `device_limit()`.
    """
    if memory is None:
        return min(memory_limit(), device_limit()) / 2
    if not 0 < memory < float("inf"):
        raise InputError(f"the memory budget is {memory}; give a positive number of bytes")
    if memory > (limit := device_limit()):
        raise InputError(
            f"the memory budget is {memory / 1e9:.3g} GB, and the accelerator that holds the "
            f"traces has {limit / 1e9:.3g} GB; give about half of that, or leave it out"
        )
    return memory


def how_many_fit(memory: float | None, each: float, most: int) -> int:
    """How many pieces of `each` bytes the budget holds at one time, from 1 to `most`."""
    return int(min(max(memory_budget(memory) / each, 1), most))


def release_freed() -> None:
    """Hand freed memory back to the system. glibc keeps it for each thread, and it adds up."""
    with contextlib.suppress(AttributeError, OSError, TypeError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)


def make_room_for_programs() -> None:
    """Forget JAX's compiled programs, if the process is running out of memory maps.

    Each kernel takes a few, and Linux allows only 65,530 by default. A process that has inverted
    about fifteen surveys would reach that limit, and XLA would then crash it.
    """
    with contextlib.suppress(OSError, ValueError):  # another system
        if Path(_MAPS).read_bytes().count(b"\n") > _CROWDED * int(Path(_MOST_MAPS).read_text()):
            jax.clear_caches()
            gc.collect()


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
