"""Draw each part's latents on all cores, and join them into a trace."""

from dataclasses import dataclass
from itertools import islice

import numpy as np
from rich.progress import Progress

from pymc_spde._runtime.spawned import InParent
from pymc_spde._runtime.workers import shared_array
from pymc_spde.inference.fit.attributes import Fitted
from pymc_spde.inference.fit.draws import Batch, batches, draw
from pymc_spde.inference.latent.marginal import Marginal
from pymc_spde.inference.sharing import Pool
from pymc_spde.inference.structure.parts import Parts
from pymc_spde.inference.traces import Trace

# The batches that wait for a core hold slopes, with at most so many values in all.
_SLOPE_VALUES, _LEAST_BATCHES = 40_000_000, 8


@dataclass(frozen=True, eq=False)
class _Drawer:
    """All that a worker needs of the recorder."""

    marginals: list[Marginal]
    store: InParent

    def run(self, number: int, has_sites: bool, batch: Batch) -> tuple[int, bool]:
        """Draw a batch of one part. Return its size, and whether it took exact moves."""
        marginal = self.marginals[number]
        latents, is_moved = draw(marginal if has_sites else marginal.without_sites, batch)
        self.store(number, batch.rows, batch.thetas, latents, batch.rng)
        return len(latents), is_moved


class Recorder:
    """Fills the trace, from any process. The largest part's latents are never held all at once.

    The other parts' draws are made first, and kept as rows of θ and then x.
    """

    def __init__(self, parts: Parts, marginals: list[Marginal], trace: Trace, draws: int) -> None:
        trace.setup_shared(draws)
        smaller = sorted(enumerate(parts.models), key=lambda pair: pair[1].x.size)[:-1]
        self._kept = {n: shared_array((draws, m.theta.size + m.x.size), float) for n, m in smaller}
        self._parts, self._trace = parts, trace
        self.drawer = _Drawer(marginals, InParent(self._store))

    def _store(
        self,
        number: int,
        rows: np.ndarray,
        thetas: np.ndarray,
        latents: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        if number in self._kept:
            self._kept[number][rows] = np.hstack([thetas, latents])
            return
        others = [(self._kept[n], self._parts.models[n].theta.size) for n in sorted(self._kept)]
        for row, theta, x in zip(rows, thetas, latents, strict=True):
            positions = [(kept[row, :size], kept[row, size:]) for kept, size in others]
            positions.insert(number, (theta, x))
            self._trace.write(row, self._trace.fn(*self._parts.trace_inputs(positions, rng)))

    def fill(
        self, fitted: list[Fitted], pool: Pool, bar: Progress, rng: np.random.Generator
    ) -> float:
        """Make all the draws. Return the largest share of a part's that took exact moves."""
        count, moved = self._trace.draws, 0
        task = bar.add_task("Drawing", total=count * len(fitted))
        pool.on_result = lambda result: bar.advance(task, result[0])
        for number in sorted(range(len(fitted)), key=lambda number: number not in self._kept):
            found, misfit = fitted[number].integral, fitted[number].errors.misfit
            has_sites = bool(found.search.marginal.sites)
            items = ((number, has_sites, batch) for batch in batches(found, misfit, count, rng))
            model, done = found.search.marginal.model, []
            slopes = model.x.size * (model.theta.size or 1)
            while some := list(islice(items, max(_LEAST_BATCHES, _SLOPE_VALUES // slopes))):
                done += pool.each(_Drawer.run, self.drawer, some)
            moved = max(moved, sum(size for size, is_moved in done if is_moved))
        return moved / count
