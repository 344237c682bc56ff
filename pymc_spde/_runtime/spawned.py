"""Workers that are new interpreters, for where a fork is impossible or unsafe.

``multiprocessing`` would run the user's script again in each, which then needs a guard. These
import only what the subject needs, and get it by cloudpickle. Messages go through their standard
input and output, and a worker ends when its input does, so none outlives its parent.
"""

import contextlib
import io
import json
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import IO, Any, TypeVar

import cloudpickle
import numpy as np

from pymc_spde._runtime.children import become_worker, call, end_after
from pymc_spde._runtime.threads import one_thread

Result = TypeVar("Result")

# The two pipes are put aside before any import can print to one. An interrupt is for the parent.
_PROGRAM = """
import json, os, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
pipes = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
for number in (0, 1):
    os.dup2(os.open(os.devnull, os.O_RDWR), number)
sys.path[:] = json.loads(pipes[0].readline())
from pymc_spde._runtime.spawned import serve
serve(*pipes)
"""


class InParent:
    """A function that stores something, and so must run where the shared memory is.

    A spawned worker's calls of it are sent to its parent, and return nothing.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        self._function = function

    def __call__(self, *arguments: object) -> None:
        """Call the function."""
        self._function(*arguments)


class SpawnedPool:
    """Processes that each get a copy of a subject. They take some seconds to become ready."""

    def __init__(self, subject: object, count: int) -> None:
        self._stores: list[InParent] = []
        self._processes: list[subprocess.Popen[bytes]] = []
        self._idle: queue.SimpleQueue[subprocess.Popen[bytes]] = queue.SimpleQueue()
        self._threads, self._lock = ThreadPoolExecutor(count), threading.Lock()
        try:
            message = self._pickled(subject)
            for _ in range(count):
                self._processes.append(_new_interpreter())
        except Exception as error:  # a user's Op can hold anything
            self.close()
            raise BrokenExecutor from error
        self._starts = [self._threads.submit(self._start, p, message) for p in self._processes]

    def _pickled(self, subject: object) -> bytes:
        stores, file = self._stores, io.BytesIO()

        class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
            def persistent_id(self, item: object) -> int | None:
                if type(item) is not InParent:
                    return None
                stores.append(item)
                return len(stores) - 1

        Pickler(file).dump(subject)
        return file.getvalue()

    def _start(self, process: Any, subject: bytes) -> None:
        with contextlib.suppress(OSError):  # its first call will then fail
            process.stdin.write(json.dumps(list(map(str, sys.path))).encode() + b"\n")
        self._exchange(process, subject)

    @property
    def is_ready(self) -> bool:
        """Whether a call would not have to wait for a worker to start."""
        return all(start.done() for start in self._starts)

    def map(self, function: Callable[..., Result], items: Sequence[tuple]) -> Iterator[Result]:
        """Yield ``function(subject, *item)`` for each item, or raise BrokenExecutor."""
        for start in self._starts:
            _result(start)
        return map(_result, [self._threads.submit(self._call, function, item) for item in items])

    def _call(self, function: Callable[..., Result], item: tuple) -> Result:
        return self._exchange(self._idle.get(), message=(function, item))  # type: ignore[no-any-return]

    def _exchange(self, process: Any, message: object) -> Any:
        """Send a message, do what the worker asks for, and return its answer."""
        try:
            _send(process.stdin, message)
            while (answer := pickle.load(process.stdout))[0] is not None:
                with self._lock, np.errstate(all="ignore"):
                    self._stores[answer[0]](*answer[1])
            return answer[1]
        except Exception as error:
            process.kill()
            raise BrokenExecutor from error
        finally:
            self._idle.put(process)

    def close(self) -> None:
        """End the processes, whatever they are doing."""
        for process in self._processes:
            process.kill()
        self._threads.shutdown(cancel_futures=True)
        for process in self._processes:
            # Leaving the block closes its pipes, and waits for it.
            with contextlib.suppress(OSError), process:
                pass


def _result(future: Future[Result]) -> Result:
    # On Windows, an endless wait cannot be interrupted.
    while True:
        with contextlib.suppress(TimeoutError):
            return future.result(timeout=0.2)


def _new_interpreter() -> subprocess.Popen[bytes]:
    # Inside another program, such as a GIS, this is that program.
    if getattr(sys, "frozen", False) or "python" not in Path(sys.executable).name.lower():
        raise OSError(f"{sys.executable} is no Python interpreter")
    pipe, nowhere = subprocess.PIPE, subprocess.DEVNULL
    command = [sys.executable, "-P", "-c", _PROGRAM]
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=nowhere)


def _send(pipe: IO[bytes], message: object) -> None:
    pipe.write(cloudpickle.dumps(message))
    pipe.flush()


def serve(orders: IO[bytes], answers: IO[bytes]) -> None:
    """Be a worker. Any error ends it, and the parent then makes that call itself."""

    def tell(store: int, *arguments: object) -> None:
        _send(answers, (store, arguments))

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, store: int) -> Callable[..., None]:
            return partial(tell, store)

    waiting: queue.SimpleQueue[tuple[Callable[..., object], tuple]] = queue.SimpleQueue()

    def listen() -> None:
        with contextlib.suppress(Exception):
            while True:
                waiting.put(pickle.load(orders))

    try:
        become_worker(Unpickler(io.BytesIO(pickle.load(orders))).load())
        end_after(listen)
        _send(answers, (None, None))
        with one_thread(), np.errstate(all="ignore"):
            while True:
                _send(answers, (None, call(*waiting.get())))
    finally:
        os._exit(1)
