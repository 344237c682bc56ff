"""The one way this layer compiles its kernels."""

from collections.abc import Callable
from typing import Any

import numba

from pymc_spde._runtime.collector import collector_paused


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, with sums free to vectorise but NaN and infinity respected.

    A kernel that neither allocates nor raises compiles in a third of the time.
    """
    options = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    options["no_cfunc_wrapper"] = True
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Numba found no folder in which it may write its cache
        dispatcher = numba.njit(**options)(function)
    dispatcher.compile = collector_paused()(dispatcher.compile)
    return dispatcher
