"""Set up the block sampler, and run it through ``pm.sample`` or directly."""

import contextlib
import logging
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from pymc_spde._arguments import as_count
from pymc_spde._runtime.cores import free_cores
from pymc_spde._runtime.threads import one_thread
from pymc_spde._types import FitResult
from pymc_spde.distributions.node_axes import label_fields
from pymc_spde.inference.mcmc.direct import run_directly
from pymc_spde.inference.mcmc.step import LatentGaussianStep, NoLatentsError
from pymc_spde.inference.plan import described, log
from pymc_spde.inference.sharing import may_fork
from pymc_spde.inference.structure.starts import starting_point
from pymc_spde.inference.traces import Trace, recorded_variables
from pymc_spde.interpreter.foreign import foreign_ops

# The search leaves little to learn, unless PyMC's steps have variables to tune for.
_TUNE, _TUNE_WITH_OTHERS = 200, 1000
# The arguments of pm.sample that only NUTS takes.
_NUTS_OPTIONS = ("nuts", "target_accept", "max_treedepth")
# Those that a direct run honours.
_PLAIN_OPTIONS = {
    *("chains", "cores", "tune", "random_seed", "step"),
    *("var_names", "progressbar", "quiet", "compute_convergence_checks"),
}


@contextlib.contextmanager
def _silenced(is_quiet: bool) -> Iterator[None]:
    level = log.level
    log.setLevel(logging.WARNING if is_quiet else level)
    try:
        yield
    finally:
        log.setLevel(level)


def run_sampler(model: pm.Model, draws: int, thin: int, options: dict[str, Any]) -> FitResult:
    """Sample, giving every variable that has no step in ``options`` to the block sampler."""
    if options.get("nuts_sampler") not in (None, "pymc"):
        raise ValueError("spde.sample cannot hand variables to an external NUTS. Use pm.sample.")
    given = options.get("step") or []
    given = list(given) if isinstance(given, list | tuple) else [given]
    taken = {value for step in given for value in step.vars}
    free = [value for value in model.value_vars if value not in taken]
    if not free:
        return pm.sample(draws, model=model, **options)
    forks = may_fork(model, options.get("mp_ctx"))
    point = starting_point(model, options.get("initvals"))
    try:
        with _silenced(options.get("quiet", False)):
            step = LatentGaussianStep(free, thin=thin, model=model, initial_point=point)
    except NoLatentsError:
        log.warning("The model has no Gaussian latents that can be sampled in a block.")
        return pm.sample(draws, model=model, **options)

    is_alone = len(step.vars) == len(model.value_vars)
    options = options | {"step": [*given, step], "compute_convergence_checks": False}
    cores = options["cores"] = options.get("cores") or free_cores()
    if options.get("tune") is None:
        options["tune"] = _TUNE if is_alone else _TUNE_WITH_OTHERS
    if not any(value.dtype.startswith("float") for value in set(free) - set(step.vars)):
        for name in (name for name in _NUTS_OPTIONS if options.pop(name, None) is not None):
            log.info(f"{name} has no effect, since no variable is left to NUTS.")
    tune, chains = as_count(options["tune"], "tune", least=0), options.get("chains")
    chains = max(2, cores) if chains is None else as_count(chains, "chains")
    at_work, needs_points = min(cores, chains), not is_alone or _reads_points(options)
    is_direct = not needs_points and _is_plain(draws, options)
    if not is_direct and options.get("mp_ctx") is None and at_work > 1 and foreign_ops(model):
        # PyMC would fork, and its other ways run the user's script again.
        log.info('The model calls outside code, so the chains run in turn. See mp_ctx="spawn".')
        options |= {"cores": 1, "chains": chains}
    if options.get("trace") is None:
        names = options.pop("var_names", None)
        options["trace"] = trace = (
            _trace_of_points(model, names, point, options)
            if needs_points
            else Trace.of_parts(step._parts, names)
        )
        rows = chains * (draws if is_direct else draws + tune)
        # Each chain holds CHOLMOD's workspace, the current factor and the proposed one.
        trace.require_memory(rows, besides=3 * at_work * 8.0 * step._factor_size)

    if is_direct:
        iterations = partial(step._iterations, tune, draws)
        seed, is_quiet = options.get("random_seed"), options.get("quiet", False)
        is_shown = options.get("progressbar", True) and not is_quiet
        with one_thread():
            step._prepare(cores, forks)
            sizes = tune, draws, chains, at_work
            result = run_directly(iterations, trace, *sizes, forks, seed, is_shown)
    else:
        step._writes_points = needs_points
        if possible := step._possible_point(point):  # PyMC jitters the start for NUTS alone
            options["initvals"] = point | {v.name: possible[v.name] for v in step.vars}
        step._prepare(cores, forks)
        result = pm.sample(draws, model=model, **options)
    label_fields(result, model)
    if hasattr(result, "posterior"):
        result.posterior.attrs["plan"] = described(step._plans)
    return result


def _includes_transformed(options: dict[str, Any]) -> bool:
    return bool((options.get("idata_kwargs") or {}).get("include_transformed"))


def _reads_points(options: dict[str, Any]) -> bool:
    """Tell whether the user can see PyMC's points."""
    is_watched = any(options.get(name) is not None for name in ("callback", "trace"))
    return is_watched or _includes_transformed(options)


def _is_plain(draws: int, options: dict[str, Any]) -> bool:
    """Tell whether a run needs nothing of ``pm.sample``, not even its checks of the arguments."""
    counts = draws, options["cores"]
    return (
        all(isinstance(count, int | np.integer) and count > 0 for count in counts)
        and isinstance(options.get("progressbar", True), bool)
        and options.keys() <= _PLAIN_OPTIONS
    )


def _trace_of_points(
    model: pm.Model,
    var_names: Sequence[str] | None,
    point: dict[str, np.ndarray],
    options: dict[str, Any],
) -> Trace:
    variables = recorded_variables(model, var_names)
    names = [variable.name for variable in variables]
    outputs = dict(zip(names, model.replace_rvs_by_values(variables), strict=True))
    if _includes_transformed(options):
        outputs |= {value.name: value for value in model.value_vars}
    return Trace.of(model, {value: point[value.name] for value in model.value_vars}, outputs)
