"""Carry out a plan's use of the cores, so that the mathematics need not know of processes."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from pymc_spde._runtime.workers import Workers
from pymc_spde.inference.latent.marginal import Marginal
from pymc_spde.inference.plan import Plan

Result = TypeVar("Result")

# A fork takes about this many seconds, so a job that is shorter does without.
_FORK_SECONDS = 0.1


class Pool:
    """Makes independent calls on the marginals, and on ``others`` that its processes inherit."""

    def __init__(
        self, marginals: Sequence[Marginal], plans: Sequence[Plan], others: Sequence[object] = ()
    ) -> None:
        self._marginals = [*marginals, *(marginal.without_sites for marginal in marginals)]
        self._others = others
        self._workers = Workers(self, min(plan.processes for plan in plans), _FORK_SECONDS)
        self._tallies = [marginal.hessian.tally for marginal in marginals]

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        """Let the block use the cores."""
        with self._workers, np.errstate(all="ignore"):
            yield

    def each(
        self, function: Callable[..., Result], marginal: object, items: Sequence[tuple]
    ) -> list[Result]:
        """Return ``function(marginal, *item)`` for each item."""
        return list(self.map(function, marginal, items))

    def map(
        self, function: Callable[..., Result], subject: object, items: Sequence[tuple]
    ) -> Iterator[Result]:
        """Yield ``function(subject, *item)`` for each item, and count its factorisations here."""
        place = [each is subject for each in (*self._marginals, *self._others)].index(True)
        calls = [(function, place, item) for item in items]
        for result, counts in self._workers.map(Pool._counted, calls):
            for tally, count in zip(self._tallies, counts, strict=True):
                tally.factorisations += count
            yield result

    def _counted(
        self, function: Callable[..., Result], place: int, item: tuple
    ) -> tuple[Result, list[int]]:
        """Make one call, and hand its factorisations back to whichever process asked."""
        before = [tally.factorisations for tally in self._tallies]
        result = function((*self._marginals, *self._others)[place], *item)
        counts = [t.factorisations - old for t, old in zip(self._tallies, before, strict=True)]
        for tally, old in zip(self._tallies, before, strict=True):
            tally.factorisations = old
        return result, counts
