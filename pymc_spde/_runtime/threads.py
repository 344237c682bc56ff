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
from concurrent.futures import ThreadPoolExecutor

import scipy.linalg  # noqa: F401  (loads the BLAS that Numba's matrix products call)
from threadpoolctl import LibController, ThreadpoolController

_ACCELERATE = "/System/Library/Frameworks/Accelerate.framework/Accelerate"
_ACCELERATE_SINGLE_THREADED = 1

# A setting: how to read it, how to write it, and its value for one.
_Switch = tuple[Callable[[], int], Callable[[int], object], int]


@functools.cache
def _libraries() -> tuple[list[_Switch], list[_Switch]]:
    """List the settings that the whole process shares, and those that each thread has."""
    found = ThreadpoolController().lib_controllers
    blas = [_blas_switch(library) for library in found if library.user_api == "blas"]
    shared = list(filter(_is_shared, blas))
    openmp = [library.dynlib for library in found if library.user_api == "openmp"]
    # CHOLMOD asks OpenMP for a fixed team of threads, which only this setting overrides.
    switches: list[_Switch] = [
        (library.omp_get_max_active_levels, library.omp_set_max_active_levels, 0)
        for library in openmp
        if hasattr(library, "omp_set_max_active_levels")
    ]
    switches += [switch for switch in blas if switch not in shared]
    return shared, switches + (_accelerate_switch() if sys.platform == "darwin" else [])


def _blas_switch(library: LibController) -> _Switch:
    # From threadpoolctl 3.8, the first thread to set OpenBLAS's limit shuts out all others. The
    # setter beneath neither takes that right from the user's threads, nor needs it.
    write = getattr(library, "_real_set_num_threads", library.set_num_threads)
    return lambda: library.get_num_threads() or 1, write, 1


def _is_shared(switch: _Switch) -> bool:
    """Change a setting, and see whether another thread notices."""
    read, write, single = switch
    if (before := read()) == single:
        return True
    write(single)
    try:
        with ThreadPoolExecutor(1) as other:
            return other.submit(read).result() == single
    finally:
        write(before)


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
    """The whole process's limits: the first thread in sets them, the last out restores them."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.previous: list[tuple[Callable[[int], object], int]] = []

    def enter(self) -> None:
        with self.lock:
            self.users += 1
            for read, write, single in _libraries()[0]:
                if (count := read()) != single:
                    self.previous.append((write, count))
                    write(single)

    def leave(self) -> None:
        with self.lock:
            self.users -= 1
            while self.previous and not self.users:
                write, count = self.previous.pop()
                write(count)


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
