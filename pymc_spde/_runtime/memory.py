"""Refuse, before it starts, work that cannot fit in memory."""

from pathlib import Path

import psutil

# A group of rows has 128 MB at the most, in multiples of the rows that the solvers take at once.
_GROUP_VALUES, _ROWS_TOGETHER = 16_000_000, 16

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


def row_groups(count: int, width: int) -> list[slice]:
    """Split so many rows of a width into groups, of which a few copies are no burden."""
    size = _ROWS_TOGETHER * max(1, _GROUP_VALUES // (_ROWS_TOGETHER * max(width, 1)))
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]
