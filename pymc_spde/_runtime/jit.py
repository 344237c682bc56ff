"""The one way this layer compiles its kernels."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

# What kernels take. Arrays that belong together go as a tuple.
Array = np.ndarray
Arrays = tuple[np.ndarray, ...]


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, with sums free to vectorise but NaN and infinity respected.

    A kernel that neither allocates nor raises compiles in a third of the time.
    """
    options = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    options["no_cfunc_wrapper"] = True
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Numba found no folder in which it may write its cache
        return numba.njit(**options)(function)
