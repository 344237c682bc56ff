"""Share independent calls among processes.

CHOLMOD's wrappers hold Python's lock, so threads would not help.
"""

import contextvars
import logging
import mmap
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from typing import Self, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from pymc_spde._runtime.children import is_worker
from pymc_spde._runtime.forked import ForkedPool
from pymc_spde._runtime.spawned import SpawnedPool

Item = TypeVar("Item")
Result = TypeVar("Result")

log = logging.getLogger("pymc.spde")

# Idle workers keep the memory that they freed. After a job this long, a new fork costs nothing.
_LONG_SECONDS = 10.0


def shared_array(shape: int | tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Return zeros that processes forked from now on can write to."""
    size = int(np.prod(shape))
    n_bytes = max(size * np.dtype(dtype).itemsize, 1)
    try:
        memory = mmap.mmap(-1, n_bytes)
    except OSError as error:
        raise MemoryError(
            f"This process may not take another {n_bytes / 1e9:,.2f} GB for its draws. Keep fewer, "
            "leave the field out with var_names=[...], or raise its limit, such as ulimit -v."
        ) from error
    return np.frombuffer(memory, dtype, size).reshape(shape)


def in_threads(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int
) -> list[Result]:
    """Map a function that frees Python's lock. No thread outlives the call, so forks stay safe.

    In a worker it takes no threads, since the other workers have the other cores.
    """
    if is_worker() or min(threads, len(items)) < 2:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(threads)
    try:
        # The context holds NumPy's settings for errors.
        futures = [pool.submit(contextvars.copy_context().run, function, item) for item in items]
        return [future.result() for future in futures]
    finally:
        pool.shutdown(cancel_futures=True)


class Workers:
    """A pool that has a ``subject``, and does not outlast its ``with`` block.

    It starts only after ``delay`` seconds, so that a short job is spared the cost. With a delay,
    this process also goes on with the job until the workers are ready.
    """

    def __init__(self, subject: object, cores: int, delay: float = 0.0, forks: bool = True) -> None:
        self._subject, self._cores, self._due = subject, cores, time.monotonic() + delay
        self._forks, self._waits = forks, not delay
        self._pool: ForkedPool | SpawnedPool | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.retire()

    def retire(self) -> None:
        """End the processes. The next job starts new ones."""
        pool, self._pool = self._pool, None
        if pool is not None:
            pool.close()

    def map(self, function: Callable[..., Result], items: Sequence[tuple]) -> Iterator[Result]:
        """Yield ``function(subject, *item)`` for each item.

        Only a result, and what an ``InParent`` stores in shared memory, outlives a call. If a
        worker dies, this process does what is left.
        """
        done, started = 0, time.monotonic()
        while done < len(items):
            try:
                if len(items) - done > 1 and (pool := self._ready_pool()):
                    for result in pool.map(function, items[done:]):
                        done += 1
                        yield result
                    if self._forks and time.monotonic() > started + _LONG_SECONDS:
                        self.retire()
                    return
            except BrokenExecutor as error:
                log.info(f"A worker failed, so the work goes on on one core: {error.__cause__!r}")
                self._cores = 1
                self.retire()
            yield function(self._subject, *items[done])
            done += 1

    def _ready_pool(self) -> ForkedPool | SpawnedPool | None:
        if self._cores < 2 or time.monotonic() < self._due:
            return None
        if self._pool is None:
            self._pool = (ForkedPool if self._forks else SpawnedPool)(self._subject, self._cores)
        return self._pool if self._waits or self._pool.is_ready else None
