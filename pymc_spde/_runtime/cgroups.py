"""The limits that Linux's control groups put on this process, as containers and Slurm set them.

A group's limit also holds for every group inside it, so all those above the process are read.
"""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_ROOT, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def memory_limit() -> float:
    """Return the bytes that the process may use, which may be infinite."""
    names = "memory.max", "memory.high", "memory.limit_in_bytes"
    limits = [n for folder in _folders("memory") for name in names for n in _numbers(folder / name)]
    return min(limits, default=math.inf)


def cpu_limit() -> float:
    """Return how many cores' time the process may use, which may be a fraction or infinite."""
    limits = [math.inf]
    for folder in _folders("cpu"):
        older = _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        pairs = _numbers(folder / "cpu.max"), older
        limits += [pair[0] / pair[1] for pair in pairs if len(pair) == 2]
    return min(limits)


def _folders(controller: str) -> Iterator[Path]:
    """Yield the process's groups and those above them, in both versions' layouts."""
    yield from (_ROOT, _ROOT / controller)
    for line in _text(_MEMBERSHIP).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group, top = PurePosixPath(path.lstrip("/")), _ROOT / (controllers and controller)
            yield from (top / level for level in (group, *group.parents))


def _numbers(path: Path) -> list[int]:
    """Read a file's positive numbers. No limit is written as "max" or as -1."""
    return [int(word) for word in _text(path).split() if word.isdigit() and int(word)]


def _text(path: Path) -> str:
    with contextlib.suppress(OSError):
        return path.read_text()
    return ""
