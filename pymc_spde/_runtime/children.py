"""What a worker process knows of itself, however it was started."""

import ctypes
import functools
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")

_PR_SET_PDEATHSIG = 1
# In a worker, its subject.
_subjects: list[object] = []


def become_worker(subject: object) -> None:
    """Take the subject of all calls. On Linux, also die with the parent, even when stuck."""
    _subjects.append(subject)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))


def is_worker() -> bool:
    """Tell whether this process is one of ours."""
    return bool(_subjects)


def call(function: Callable[..., Result], item: tuple) -> Result:
    """Make one call on this worker's subject."""
    return function(_subjects[-1], *item)


def end_after(wait: Callable[[], object]) -> None:
    """End this process as soon as a call returns."""

    def watch() -> None:
        try:
            wait()
        finally:
            os._exit(0)

    threading.Thread(target=watch, daemon=True).start()


def end_with_parent(parent_id: int) -> None:
    """If ``multiprocessing`` made this process from that one, end it when that one ends."""
    if (parent := multiprocessing.parent_process()) and parent.pid == parent_id:
        _watch_parent(os.getpid())


@functools.cache
def _watch_parent(_own_id: int) -> None:
    end_after(multiprocessing.parent_process().join)  # type: ignore[union-attr]
