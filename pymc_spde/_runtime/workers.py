"""Share independent calls among forked processes.

CHOLMOD's wrappers hold Python's lock, so threads would not help. A forked process already holds the
model, and never imports the user's script again. Only Linux forks safely, so elsewhere the work
stays on one core.
"""

import contextlib
import contextvars
import mmap
import multiprocessing
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Self, TypeVar

import numpy as np
from numpy.typing import DTypeLike

Item = TypeVar("Item")
Result = TypeVar("Result")

# Idle workers keep the memory that they freed. After a job this long, a new fork costs nothing.
_LONG_SECONDS = 10.0
# In a worker, its subject.
_inherited: list[object] = []


def shared_array(shape: int | tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Return zeros that processes forked from now on can write to."""
    size = int(np.prod(shape))
    memory = mmap.mmap(-1, max(size * np.dtype(dtype).itemsize, 1))
    return np.frombuffer(memory, dtype, size).reshape(shape)


def in_threads(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int
) -> list[Result]:
    """Map a function that frees Python's lock. No thread outlives the call, so forks stay safe.

    In a worker it takes no threads, since the other workers have the other cores.
    """
    if _inherited or min(threads, len(items)) < 2:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(threads)
    try:
        # The context holds NumPy's settings for errors.
        futures = [pool.submit(contextvars.copy_context().run, function, item) for item in items]
        return [future.result() for future in futures]
    finally:
        pool.shutdown(cancel_futures=True)


class Workers:
    """A pool that inherits a ``subject``, and does not outlast its ``with`` block.

    It starts only after ``delay`` seconds, so that a short job is spared the cost of a fork.
    """

    def __init__(self, subject: object, cores: int, delay: float = 0.0) -> None:
        self._subject, self._cores, self._due = subject, cores, time.monotonic() + delay
        self._pool: ProcessPoolExecutor | None = None
        self._pipe: tuple[int, ...] = ()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.retire()

    def retire(self) -> None:
        """End the processes. The next job forks new ones."""
        pipe, pool, self._pipe, self._pool = self._pipe, self._pool, (), None
        for end in pipe:
            os.close(end)
        if pool is not None:
            pool.shutdown(cancel_futures=True)

    def map(self, function: Callable[..., Result], items: Sequence[tuple]) -> Iterator[Result]:
        """Yield ``function(subject, *item)`` for each item.

        Only a result, and what is written to shared memory, outlives a call. If a worker dies, this
        process does what is left.
        """
        done, started = 0, time.monotonic()
        while done < len(items):
            if self._cores > 1 and len(items) - done > 1 and time.monotonic() >= self._due:
                with contextlib.suppress(BrokenExecutor):
                    for result in self._shared(function, items[done:]):
                        done += 1
                        yield result
                    if time.monotonic() > started + _LONG_SECONDS:
                        self.retire()
                    return
                self._cores = 1
            yield function(self._subject, *items[done])
            done += 1

    def _shared(self, function: Callable[..., Result], items: Sequence[tuple]) -> Iterator[Result]:
        # An interrupt waits until the workers are on record, and never reaches them.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            if self._pool is None:
                self._pipe, fork = os.pipe(), multiprocessing.get_context("fork")
                given = (self._subject, *self._pipe)
                self._pool = ProcessPoolExecutor(self._cores, fork, _start, given)
            with warnings.catch_warnings():
                # The other threads are BLAS's and the progress bar's, and a worker uses neither.
                warnings.filterwarnings("ignore", "This process .* is multi-threaded")
                futures = [self._pool.submit(_call, function, item) for item in items]
        except OSError as error:  # no room for another process
            raise BrokenExecutor from error
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        return (future.result() for future in futures)


def _start(subject: object, reading: int, writing: int) -> None:
    """Make a worker end as soon as its parent closes the pipe, or dies."""

    def end_with_pipe() -> None:
        os.read(reading, 1)
        os._exit(0)

    _inherited.append(subject)
    os.close(writing)
    threading.Thread(target=end_with_pipe, daemon=True).start()


def _call(function: Callable[..., Result], item: tuple) -> Result:
    return function(_inherited[-1], *item)
