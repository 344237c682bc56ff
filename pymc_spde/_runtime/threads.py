"""Keep BLAS and OpenMP to one thread while sparse algebra runs.

Chains already fill the cores, and supernodes are too small to gain from threads.
"""

import contextlib
import ctypes
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator

import scipy.linalg  # noqa: F401  (loads the BLAS that Numba's matrix products call)
from threadpoolctl import LibController, ThreadpoolController

_ACCELERATE = "/System/Library/Frameworks/Accelerate.framework/Accelerate"
_ACCELERATE_SINGLE_THREADED = 1

# A setting that each thread has its own of: how to read it, how to write it, and its value for one.
_Switch = tuple[Callable[[], int], Callable[[int], object], int]


@functools.cache
def _libraries() -> tuple[list[LibController], list[_Switch]]:
    found = ThreadpoolController().lib_controllers
    blas = [library for library in found if library.user_api == "blas"]
    openmp = [library.dynlib for library in found if library.user_api == "openmp"]
    # CHOLMOD asks OpenMP for a fixed team of threads, which only this setting overrides.
    switches: list[_Switch] = [
        (library.omp_get_max_active_levels, library.omp_set_max_active_levels, 0)
        for library in openmp
        if hasattr(library, "omp_set_max_active_levels")
    ]
    return blas, switches + (_accelerate_switch() if sys.platform == "darwin" else [])


def _accelerate_switch() -> list[_Switch]:
    """Find the setting of Apple's BLAS, which threadpoolctl does not know. It came in macOS 15."""
    try:
        library = ctypes.CDLL(_ACCELERATE)
        return [(library.BLASGetThreading, library.BLASSetThreading, _ACCELERATE_SINGLE_THREADED)]
    except (OSError, AttributeError):
        return []


def notice_new_libraries() -> None:
    """Search again for thread pools, after a back end has loaded its own."""
    _libraries.cache_clear()


class _BlasLimit:
    """BLAS limits are per process: the first thread in sets them, the last out restores them."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.previous: list[tuple[LibController, int]] = []

    def enter(self) -> None:
        with self.lock:
            self.users += 1
            for library in _libraries()[0]:
                if (count := library.get_num_threads() or 1) > 1:
                    self.previous.append((library, count))
                    library.set_num_threads(1)

    def leave(self) -> None:
        with self.lock:
            self.users -= 1
            while self.previous and not self.users:
                library, count = self.previous.pop()
                library.set_num_threads(count)


# Keyed by process, because a lock copied by fork may be held by a thread that no longer exists.
_LIMITS: dict[int, _BlasLimit] = {}


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Run the block single-threaded, then restore the caller's settings."""
    limit = _LIMITS.get(os.getpid()) or _LIMITS.setdefault(os.getpid(), _BlasLimit())
    switches = [(write, read(), single) for read, write, single in _libraries()[1]]
    limit.enter()
    try:
        for write, _, single in switches:
            write(single)
        yield
    finally:
        for write, previous, _ in switches:
            write(previous)
        limit.leave()
