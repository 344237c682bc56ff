"""Run a function as a new user would: in a new process, with nothing compiled yet."""

import multiprocessing
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from unittest import mock


def _call(start_method, function, *arguments):
    multiprocessing.set_start_method(start_method, force=True)  # a spawned child would spawn too
    # This stands for a user's own process. Known as an executor's worker, fit would take one core.
    with mock.patch("multiprocessing.parent_process", return_value=None):
        result = function(*arguments)
    print(function.__name__, *arguments, result, flush=True)
    return result


def in_new_processes(*calls):
    """Make each call in a process of its own. A later one finds what the earlier ones compiled."""
    spawn, default = (
        multiprocessing.get_context("spawn"),
        multiprocessing.get_all_start_methods()[0],
    )
    with tempfile.TemporaryDirectory() as cache:
        cold = {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
        results = []
        for call in calls:
            with mock.patch.dict(os.environ, cold), ProcessPoolExecutor(1, spawn) as pool:
                results.append(pool.submit(_call, default, *call).result())
        return results


def in_new_process(function, *arguments):
    return in_new_processes((function, *arguments))[0]
