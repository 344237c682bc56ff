"""Share independent factorisations among the cores.

CHOLMOD's wrappers hold Python's lock, so threads would not help. A forked copy of this process
starts in milliseconds, already holds the model, and never imports the user's script again. Only
Linux forks safely, so elsewhere the work stays on one core.
"""

import mmap
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import BinaryIO, TypeVar

import psutil

Item = TypeVar("Item")
Result = TypeVar("Result")

# Beyond this, cores wait for memory more than they compute.
_MAX_CORES = 4


def free_cores() -> int:
    """Count physical cores, up to four. PyMC halves the logical ones, which can leave some idle."""
    if multiprocessing.current_process().daemon:  # such as a Dask worker, which cannot fork
        return 1
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else _MAX_CORES
    return min(_MAX_CORES, allowed, psutil.cpu_count(logical=False) or 1)


def usable_cores(requested: int | None) -> int:
    """Say how many cores ``shared_map`` may take. In an executor's worker, one is the default."""
    if sys.platform != "linux" or threading.current_thread() is not threading.main_thread():
        return 1
    return requested or (1 if multiprocessing.parent_process() else free_cores())


def shared_map(
    function: Callable[[Item], Result], items: Sequence[Item], cores: int
) -> list[Result]:
    """Map in order. Only what ``function`` returns, or writes to shared memory, outlives a call.

    Each process takes the next item that is left, so a result must not depend on which one does.
    This process also takes those of any copy which fails, so that an error is raised here. No copy
    outlasts the call, whatever ends it.
    """
    if (cores := min(cores, len(items))) <= 1:
        return [function(item) for item in items]
    owner, copies = os.getpid(), list[tuple[int, BinaryIO]]()
    is_taken = mmap.mmap(-1, len(items))
    is_taken[:cores] = b"\1" * cores

    def work(first: int) -> dict[int, Result]:
        return {place: function(items[place]) for place in _claims(is_taken, first, owner)}

    try:
        for first in range(1, cores):
            _start(copies, partial(work, first))
        results = work(0)
        for _, pipe in copies:
            results |= _received(pipe)
    finally:
        for pid, pipe in copies:
            pipe.close()
            _end(pid)
    return [results[i] if i in results else function(item) for i, item in enumerate(items)]


def _claims(is_taken: mmap.mmap, place: int, owner: int) -> Iterator[int]:
    """Yield free places while the owner lives. Two processes may take one, which does no harm."""
    while place >= 0 and owner in (os.getpid(), os.getppid()):
        is_taken[place] = 1
        yield place
        place = is_taken.find(b"\0", 0)


def _start(copies: list[tuple[int, BinaryIO]], work: Callable[[], dict[int, Result]]) -> None:
    # An interrupt waits until the copy is on record, and never reaches the copy itself.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    source, sink = os.pipe()
    try:
        with warnings.catch_warnings():
            # The other threads are BLAS's and the progress bar's, and the copy uses neither.
            warnings.filterwarnings("ignore", "This process .* is multi-threaded")
            pid = os.fork()
        if not pid:
            try:
                os.close(source)
                results = work()
                with open(sink, "wb") as pipe:
                    pickle.dump(results, pipe, pickle.HIGHEST_PROTOCOL)
            finally:
                os._exit(0)
        copies.append((pid, open(source, "rb")))  # noqa: SIM115  (shared_map closes it)
    except OSError:  # no room for another process
        os.close(source)
    finally:
        os.close(sink)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _received(pipe: BinaryIO) -> dict[int, Result]:
    try:
        return pickle.load(pipe)
    except (EOFError, pickle.UnpicklingError):
        return {}


def _end(pid: int) -> None:
    try:
        os.kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)
    except (ProcessLookupError, ChildProcessError):  # the user's program reaps its children itself
        pass
