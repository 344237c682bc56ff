"""Count the cores that a job may take, and tell whether it may fork."""

import math
import multiprocessing
import os
import sys
import threading

import psutil

from pymc_spde._runtime.cgroups import cpu_limit

# Beyond this, cores wait for memory more than they compute.
_MAX_CORES = 4


def free_cores() -> int:
    """Count physical cores, up to four. PyMC halves the logical ones, which can leave some idle."""
    if multiprocessing.current_process().daemon:  # such as a Dask worker, which cannot fork
        return 1
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else _MAX_CORES
    return math.ceil(min(_MAX_CORES, allowed, psutil.cpu_count(logical=False) or 1, cpu_limit()))


def usable_cores(requested: int | None) -> int:
    """Say how many cores ``Workers`` may take. In an executor's worker, one is the default."""
    return requested or (free_cores() if _is_main() and not multiprocessing.parent_process() else 1)


def can_fork() -> bool:
    """Tell whether a fork is safe here. Only Linux's libraries expect one."""
    return sys.platform == "linux" and _is_main() and not multiprocessing.current_process().daemon


def _is_main() -> bool:
    return threading.current_thread() is threading.main_thread()
