"""Carry out a plan's use of the cores, so that the mathematics need not know of processes."""

import contextlib
import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.context import BaseContext
from typing import Any

import numpy as np
import pymc as pm

from pymc_spde._runtime.cores import can_fork
from pymc_spde._runtime.workers import Workers
from pymc_spde.inference.latent.marginal import Marginal, Result
from pymc_spde.inference.plan import Plan
from pymc_spde.interpreter.foreign import foreign_ops

# A fork takes about this many seconds, so a job that is shorter does without.
_FORK_SECONDS = 0.1
# Likewise for a new interpreter, which must import PyMC.
_SPAWN_SECONDS = 3.0


def may_fork(model: pm.Model, mp_ctx: str | BaseContext | None) -> bool:
    """Tell whether a model's workers are to be forked, and not spawned.

    A fork copies no threads. Code from outside may wait for ever for one of its own, as JAX does.
    """
    method = mp_ctx.get_start_method() if isinstance(mp_ctx, BaseContext) else mp_ctx
    if method not in (None, *multiprocessing.get_all_start_methods()):
        raise ValueError(
            f"mp_ctx must be a multiprocessing context or one of "
            f"{multiprocessing.get_all_start_methods()}, not {mp_ctx!r}."
        )
    foreign = foreign_ops(model)
    if method == "fork" and "JAXOp" in foreign:
        raise ValueError('The model calls JAX, which hangs after a fork. Give mp_ctx="spawn".')
    if method is not None:
        return method == "fork" and can_fork()
    return can_fork() and not foreign and multiprocessing.get_start_method(True) != "spawn"


class Pool:
    """Makes independent calls on the marginals, and on ``others`` that its processes have too.

    ``on_result`` may be set to a function, which then sees each result as it comes.
    """

    def __init__(
        self,
        marginals: Sequence[Marginal],
        plans: Sequence[Plan],
        forks: bool,
        others: Sequence[object] = (),
    ) -> None:
        self._subjects = [*marginals, *(marginal.without_sites for marginal in marginals), *others]
        self.on_result: Callable[[Any], object] = lambda _: None
        delay = _FORK_SECONDS if forks else _SPAWN_SECONDS
        self._workers = Workers(self, min(plan.processes for plan in plans), delay, forks)
        self._tallies = [marginal.hessian.tally for marginal in marginals]

    def __getstate__(self) -> dict[str, object]:
        return {"_subjects": self._subjects, "_tallies": self._tallies}

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        """Let the block use the cores."""
        with self._workers, np.errstate(all="ignore"):
            yield

    @contextlib.contextmanager
    def changed(self, change: contextlib.AbstractContextManager[object]) -> Iterator[None]:
        """Let the processes see a passing change to their subjects."""
        self._workers.retire()
        with change:
            yield
        self._workers.retire()

    def each(
        self, function: Callable[..., Result], subject: object, items: Sequence[tuple]
    ) -> list[Result]:
        """Return ``function(subject, *item)`` for each item, and count its work here."""
        place, results = [known is subject for known in self._subjects].index(True), []
        for result, work in self._workers.map(Pool._call, [(function, place, i) for i in items]):
            self._set_counts(self._counts() + work)
            self.on_result(result)
            results.append(result)
        return results

    def _call(
        self, function: Callable[..., Result], place: int, item: tuple
    ) -> tuple[Result, np.ndarray]:
        """Make one call, and hand its work back to whichever process asked."""
        before = self._counts()
        result = function(self._subjects[place], *item)
        work = self._counts() - before
        self._set_counts(before)
        return result, work

    def _counts(self) -> np.ndarray:
        return np.array([list(vars(tally).values()) for tally in self._tallies])

    def _set_counts(self, counts: np.ndarray) -> None:
        for tally, own in zip(self._tallies, counts.tolist(), strict=True):
            vars(tally).update(zip(vars(tally), own, strict=True))
