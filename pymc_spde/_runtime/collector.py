"""Spare bursts of small objects the searches of Python's garbage collector."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Put off collecting cycles until the block ends. It must not leave large arrays in any.

    Building a graph or compiling a kernel would set off searches of all that PyMC has imported,
    which take a quarter of a second each.
    """
    if not gc.isenabled():  # another thread's pause may end at any moment, and must stay ended
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
