"""Count the cores that a job may take."""

import multiprocessing
import os
import sys
import threading

import psutil

# Beyond this, cores wait for memory more than they compute.
_MAX_CORES = 4


def free_cores() -> int:
    """Count physical cores, up to four. PyMC halves the logical ones, which can leave some idle."""
    if multiprocessing.current_process().daemon:  # such as a Dask worker, which cannot fork
        return 1
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else _MAX_CORES
    return min(_MAX_CORES, allowed, psutil.cpu_count(logical=False) or 1)


def usable_cores(requested: int | None) -> int:
    """Say how many cores ``Workers`` may take. In an executor's worker, one is the default."""
    is_main = threading.current_thread() is threading.main_thread()
    if sys.platform != "linux" or not is_main or multiprocessing.current_process().daemon:
        return 1
    return requested or (1 if multiprocessing.parent_process() else free_cores())
