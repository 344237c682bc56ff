"""Refuse, before it starts, work that cannot fit in memory."""

from pathlib import Path

import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def total_memory() -> int:
    """Return the bytes of memory on this machine, or in this container if that has less."""
    limits = [psutil.virtual_memory().total]
    for path in map(Path, _CONTAINER_LIMITS):
        try:
            limits.append(int(path.read_text()))
        except (OSError, ValueError):  # no container, or one without a limit
            continue
    return min(limits)


def available_memory() -> int:
    """Return the bytes that could be taken now without swapping."""
    used = psutil.Process().memory_info().rss
    return min(psutil.virtual_memory().available, total_memory() - used)


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise MemoryError if ``what`` needs more memory than there is."""
    if n_bytes > 2**26 and n_bytes > (available := total_memory()):
        raise MemoryError(
            f"{what} would need about {n_bytes / 1e9:,.1f} GB of memory, and this machine has "
            f"{available / 1e9:,.1f} GB. {remedy}"
        )
