"""Share independent factorisations among the cores.

CHOLMOD's wrappers hold Python's lock, so threads would not help. A forked copy of this process
already holds the model, and never imports the user's script again. Only Linux forks safely, so
elsewhere the work stays on one core.

A new copy costs as much as ten small factorisations, mostly in page faults. So after a short job
the copies wait, and get the next one in a parcel.
"""

import contextlib
import mmap
import os
import pickle
import signal
import socket
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Self, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from pymc_spde._runtime.parcels import packed, unpacked

Item = TypeVar("Item")
Result = TypeVar("Result")

# After a job of more seconds than this, the copies' memory matters more than the cost of new ones.
_SHORT_JOB = 1.0


def shared_array(shape: int | tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Return zeros that copies forked from now on can write to."""
    size = int(np.prod(shape))
    memory = mmap.mmap(-1, max(size * np.dtype(dtype).itemsize, 1))
    return np.frombuffer(memory, dtype, size).reshape(shape)


class Crew:
    """Forked copies of this process. None outlasts a ``with`` block, or outside one, a ``map``."""

    def __init__(self) -> None:
        self._is_open, self._held = False, dict[int, object]()
        self._copies: list[tuple[int, socket.socket]] = []
        self._dying: list[int] = []
        self._is_taken: mmap.mmap | None = None

    def __enter__(self) -> Self:
        self._is_open = True
        return self

    def __exit__(self, *_: object) -> None:
        self._is_open, self._held = False, {}
        self._dismiss()

    def hold(self, *objects: object) -> None:
        """Name what the copies are to use their own versions of, which later changes don't reach.

        All else that a job refers to may be copied. So shared memory must be inside one of these.
        """
        if self._is_open:
            self._dismiss()
            self._held |= {id(each): each for each in objects}

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], cores: int
    ) -> list[Result]:
        """Map in order. Only what ``function`` returns, or writes to shared memory, outlives it.

        Each process takes the next item that is left, so a result must not depend on which one
        does. This process also takes those of a copy that fails, so that an error is raised here.
        """
        if min(cores, len(items)) <= 1:
            return [function(item) for item in items]
        started, is_kept = time.monotonic(), False
        try:
            lines = self._hand_out(function, items, min(cores, len(items)))
            results = self._work(function, items, 0, os.getpid())
            for line in lines:
                results |= _received(line)
            is_kept = len(results) == len(items) and time.monotonic() - started < _SHORT_JOB
        finally:
            if not (is_kept and self._is_open):
                self._dismiss()
        return [results[i] if i in results else function(item) for i, item in enumerate(items)]

    def _hand_out(
        self, function: Callable[[Item], Result], items: Sequence[Item], cores: int
    ) -> list[socket.socket]:
        """Set ``cores - 1`` copies to work, and return the lines on which they will answer."""
        has_room = self._is_taken is not None and len(items) <= len(self._is_taken)
        parcel = packed((function, items), self._held) if has_room else b""
        if not parcel or self._is_taken is None:
            self._dismiss()
            self._is_taken = mmap.mmap(-1, max(len(items), mmap.PAGESIZE))
        self._is_taken[: len(items)] = (b"\1" * cores).ljust(len(items), b"\0")
        for _, line in self._copies[: cores - 1]:
            with contextlib.suppress(OSError):  # it has died, and will give no answer
                line.sendall(parcel, socket.MSG_NOSIGNAL)
        with contextlib.suppress(OSError):  # no room for another process
            while len(self._copies) < cores - 1:
                self._recruit(function, items)
        return [line for _, line in self._copies[: cores - 1]]

    def _recruit(self, function: Callable[[Item], Result], items: Sequence[Item]) -> None:
        owner, (ours, theirs) = os.getpid(), socket.socketpair()
        # An interrupt waits until the copy is on record, and never reaches the copy itself.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            for line in (ours, theirs):
                line.settimeout(None)
            with warnings.catch_warnings():
                # The other threads are BLAS's and the progress bar's, and the copy uses neither.
                warnings.filterwarnings("ignore", "This process .* is multi-threaded")
                pid = os.fork()
            self._copies.append((pid, ours))
            if not pid:
                try:
                    self._serve(theirs, function, items, owner)
                finally:
                    os._exit(0)
        except OSError:
            ours.close()
            raise
        finally:
            theirs.close()
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def _serve(
        self,
        line: socket.socket,
        function: Callable[[Item], Result],
        items: Sequence[Item],
        owner: int,
    ) -> None:
        """Do jobs, as the newest copy, until one fails or the owner's end of the line closes."""
        for _, owners_end in self._copies:
            owners_end.close()
        with line.makefile("rb") as parcels, line.makefile("wb") as answers:
            while True:
                results = self._work(function, items, len(self._copies), owner)
                pickle.dump(results, answers, pickle.HIGHEST_PROTOCOL)
                answers.flush()
                function, items = unpacked(parcels, self._held)

    def _work(
        self, function: Callable[[Item], Result], items: Sequence[Item], first: int, owner: int
    ) -> dict[int, Result]:
        assert self._is_taken is not None
        places = _claims(self._is_taken, first, len(items), owner)
        return {place: function(items[place]) for place in places}

    def stop(self) -> None:
        """End the copies, without waiting while the system clears their memory."""
        copies, self._copies, self._is_taken = self._copies, [], None
        for pid, line in copies:
            line.close()
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
                self._dying.append(pid)

    def _dismiss(self) -> None:
        self.stop()
        while self._dying:
            # The user's program may reap its children itself.
            with contextlib.suppress(ChildProcessError):
                os.waitpid(self._dying.pop(), 0)


def _claims(is_taken: mmap.mmap, place: int, count: int, owner: int) -> Iterator[int]:
    """Yield free places while the owner lives. Two processes may take one, which does no harm."""
    while place >= 0 and owner in (os.getpid(), os.getppid()):
        is_taken[place] = 1
        yield place
        place = is_taken.find(b"\0", 0, count)


def _received(line: socket.socket) -> dict[int, Result]:
    try:
        with line.makefile("rb") as answers:
            return pickle.load(answers)
    except (EOFError, OSError, pickle.UnpicklingError):
        return {}
