"""Refuse, before it starts, work that cannot fit in memory."""

import math

import psutil

from pymc_spde._runtime.cgroups import memory_limit

# A group of rows has 128 MB at the most, in multiples of the rows that the solvers take at once.
_GROUP_VALUES, _ROWS_TOGETHER = 16_000_000, 16


def total_memory() -> int:
    """Return the bytes of memory that this process could have: the machine's, or its own limit."""
    return int(min(psutil.virtual_memory().total, memory_limit(), _within_ulimit()))


def _within_ulimit() -> float:
    """Allow for ulimit -v and -d. They also count what libraries have mapped and never use."""
    if not psutil.LINUX:  # elsewhere they are not enforced
        return math.inf
    process = psutil.Process()
    used, limits = process.memory_info(), [math.inf]
    for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
        if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
            limits.append(limit - max(taken - used.rss, 0))
    return min(limits)


def available_memory() -> int:
    """Return the bytes that could be taken now without swapping."""
    used = psutil.Process().memory_info().rss
    return min(psutil.virtual_memory().available, total_memory() - used)


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise MemoryError if ``what`` needs more memory than there is."""
    if n_bytes > 2**26 and n_bytes > (available := total_memory()):
        raise MemoryError(
            f"{what} would need about {n_bytes / 1e9:,.1f} GB of memory, and this process may have "
            f"{available / 1e9:,.1f} GB. {remedy}"
        )


def row_groups(count: int, width: int) -> list[slice]:
    """Split so many rows of a width into groups, of which a few copies are no burden."""
    size = _ROWS_TOGETHER * max(1, _GROUP_VALUES // (_ROWS_TOGETHER * max(width, 1)))
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]
