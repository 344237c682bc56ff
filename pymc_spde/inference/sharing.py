"""Carry out a plan's use of the cores, so that the mathematics need not know of processes."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from pymc_spde._runtime.workers import Workers
from pymc_spde.inference.latent.marginal import Marginal, Result
from pymc_spde.inference.plan import Plan

# A fork takes about this many seconds, so a job that is shorter does without.
_FORK_SECONDS = 0.1


class Pool:
    """Makes independent calls on the marginals, and on ``others`` that its processes inherit.

    ``on_result`` may be set to a function, which then sees each result as it comes.
    """

    def __init__(
        self, marginals: Sequence[Marginal], plans: Sequence[Plan], others: Sequence[object] = ()
    ) -> None:
        self._subjects = [*marginals, *(marginal.without_sites for marginal in marginals), *others]
        self.on_result: Callable[[Any], object] = lambda _: None
        self._workers = Workers(self, min(plan.processes for plan in plans), _FORK_SECONDS)
        self._tallies = [marginal.hessian.tally for marginal in marginals]

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        """Let the block use the cores."""
        with self._workers, np.errstate(all="ignore"):
            yield

    def each(
        self, function: Callable[..., Result], subject: object, items: Sequence[tuple]
    ) -> list[Result]:
        """Return ``function(subject, *item)`` for each item, and count its factorisations here."""
        place, results = [known is subject for known in self._subjects].index(True), []
        for result, counts in self._workers.map(Pool._call, [(function, place, i) for i in items]):
            for tally, count in zip(self._tallies, counts, strict=True):
                tally.factorisations += count
            self.on_result(result)
            results.append(result)
        return results

    def _call(
        self, function: Callable[..., Result], place: int, item: tuple
    ) -> tuple[Result, list[int]]:
        """Make one call, and hand its factorisations back to whichever process asked."""
        before = [tally.factorisations for tally in self._tallies]
        result = function(self._subjects[place], *item)
        counts = [t.factorisations - old for t, old in zip(self._tallies, before, strict=True)]
        for tally, old in zip(self._tallies, before, strict=True):
            tally.factorisations = old
        return result, counts
