"""Measure the peak memory of this process and its workers together."""

import threading
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import psutil

SECONDS_APART = 1.0  # a look takes a twentieth of this, on several gigabytes


def in_use():
    """Add up the processes' memory, with each shared page counted once. Linux only."""
    total = 0
    for process in psutil.Process(), *psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            total += process.memory_full_info().pss
    return total


@contextmanager
def peak_memory():
    """Yield an object whose ``gigabytes`` is the most that was in use so far."""
    peak, is_over = SimpleNamespace(gigabytes=0.0), threading.Event()

    def watch():
        while not is_over.wait(SECONDS_APART):
            peak.gigabytes = max(peak.gigabytes, in_use() / 1e9)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peak
    finally:
        is_over.set()
        watcher.join()
