"""Workers made by a fork, which start at once and already hold the model."""

import multiprocessing
import os
import signal
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from typing import TypeVar

from pymc_spde._runtime.children import become_worker, call, end_after

Result = TypeVar("Result")


class ForkedPool:
    """Processes that inherit a subject, and see what ``shared_array`` has made."""

    is_ready = True

    def __init__(self, subject: object, count: int) -> None:
        self._pipe, fork = os.pipe(), multiprocessing.get_context("fork")
        self._pool = ProcessPoolExecutor(count, fork, _start, (subject, *self._pipe))

    def map(self, function: Callable[..., Result], items: Sequence[tuple]) -> Iterator[Result]:
        """Yield ``function(subject, *item)`` for each item, or raise BrokenExecutor."""
        # An interrupt waits until the workers are on record, and never reaches them.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            with warnings.catch_warnings():
                # The other threads are BLAS's, JAX's and the progress bar's. A worker uses none.
                warnings.filterwarnings("ignore", r"This process .* is multi-threaded|os\.fork\(\)")
                futures = [self._pool.submit(call, function, item) for item in items]
        except OSError as error:  # no room for another process
            raise BrokenExecutor from error
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        return (future.result() for future in futures)

    def close(self) -> None:
        """End the processes, whatever they are doing."""
        for end in self._pipe:
            os.close(end)
        self._pool.shutdown(cancel_futures=True)


def _start(subject: object, reading: int, writing: int) -> None:
    become_worker(subject)
    os.close(writing)
    end_after(lambda: os.read(reading, 1))
