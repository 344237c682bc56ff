"""Run the chains without ``pm.sample``, where the block sampler is the only step.

PyMC's main process takes each draw from its chain in an exchange of messages, which can cost a
third as much as the draw. Here each chain writes to shared memory instead. The draws are the same.
"""

import contextlib
import copy
import operator
import time
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import pymc as pm
from pymc.backends.base import MultiTrace
from pymc.util import get_random_generator
from rich.console import RenderableType
from rich.progress import TextColumn

from pymc_spde._graph_types import Value
from pymc_spde._runtime.bars import Bars
from pymc_spde._runtime.spawned import InParent
from pymc_spde._runtime.workers import Workers, shared_array
from pymc_spde._types import FitResult, Seed
from pymc_spde.inference.mcmc.step import SHOWN, LatentGaussianStep
from pymc_spde.inference.progress import counting_columns
from pymc_spde.inference.traces import Trace

# Given a generator, it yields each iteration's inputs for the trace, and its statistics.
Iterations = Callable[[np.random.Generator], Iterator[tuple[Sequence[Value], dict[str, float]]]]

# The bars show mean acceptance rates over so many of the latest iterations.
_RECENT = 100


class _Record:
    """One chain's draws, and its statistics from the start of tuning, in shared memory."""

    def __init__(self, trace: Trace, tune: int, draws: int) -> None:
        self.trace, self.tune, self.length = copy.copy(trace), tune, tune + draws
        self.trace.setup_shared(draws)
        kinds = LatentGaussianStep.stats_dtypes_shapes
        self.statistics = {name: shared_array(self.length, kinds[name][0]) for name in kinds}
        self.count = shared_array((), np.int64)

    def add(self, row: int, values: Sequence[Value] | None, statistics: dict[str, float]) -> None:
        if values is not None:
            self.trace.write(row - self.tune, values)
        for name, value in statistics.items():
            self.statistics[name][row] = value
        self.count[...] = row + 1


class _Bars(Bars):
    """Reads the records whenever it is drawn, so it goes on while this process only waits."""

    def __init__(self, records: Sequence[_Record]) -> None:
        rates = [TextColumn(f"{title} {{task.fields[{key}]:.2f}}") for key, title in SHOWN.items()]
        self._records = records
        # A forked chain that printed through the bar could wait for ever for its lock.
        super().__init__(*counting_columns(), *rates, redirect_stdout=False, redirect_stderr=False)
        for record in records:
            self.add_task("", total=record.length, hyper_acceptance=0.0, latent_acceptance=0.0)

    def get_renderables(self) -> Iterable[RenderableType]:
        for task, record in zip(self.task_ids, self._records, strict=False):
            if count := int(record.count):
                rates = {name: record.statistics[name][:count][-_RECENT:].mean() for name in SHOWN}
                self.update(task, completed=count, **rates)
        return super().get_renderables()


def run_directly(
    iterations: Iterations,
    trace: Trace,
    tune: int,
    draws: int,
    chains: int,
    cores: int,
    forks: bool,
    seed: Seed | None,
    progressbar: bool,
) -> FitResult:
    """Return what ``pm.sample`` would, also after an interrupt."""
    records, started = [_Record(trace, tune, draws) for _ in range(chains)], time.perf_counter()
    rngs = get_random_generator(seed).spawn(chains)
    for rng in rngs:
        rng.integers(2**30)  # as PyMC does, for the seed of a starting point

    shown = _Bars(records) if progressbar else contextlib.nullcontext()
    adders, recorded = [InParent(record.add) for record in records], trace.fn

    def run(chain: int) -> None:
        for row, (inputs, statistics) in enumerate(iterations(rngs[chain])):
            adders[chain](row, recorded(*inputs) if row >= tune else None, statistics)

    workers = Workers(run, cores, forks=forks)
    with contextlib.suppress(KeyboardInterrupt), shown, workers, np.errstate(all="ignore"):
        list(workers.map(operator.call, [(chain,) for chain in range(chains)]))
    attrs = {"sampling_time": time.perf_counter() - started, "tuning_steps": tune}

    kept, count = _most_draws(records)
    for chain, record in enumerate(kept):
        rows = slice(tune, tune + count)
        record.trace.finish(chain, count, {k: v[rows] for k, v in record.statistics.items()})
    result = pm.to_inference_data(MultiTrace([r.trace for r in kept]), model=trace.model)
    for group in {"posterior", "sample_stats"}.intersection(result):
        result[group].attrs.update(attrs)
    return result


def _most_draws(records: Sequence[_Record]) -> tuple[list[_Record], int]:
    """Choose the chains, and the length to cut them to, that keep the most draws."""
    counts = np.array([record.count - record.tune for record in records])
    count = int(max(counts, key=lambda least: (least * np.sum(counts >= least), -least)))
    if count <= 0:
        raise ValueError("Not enough samples to build a trace: sampling stopped during tuning.")
    return [record for record, own in zip(records, counts, strict=True) if own >= count], count
