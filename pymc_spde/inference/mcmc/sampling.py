"""Run the block sampler through ``pm.sample``."""

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

import pymc as pm

from pymc_spde._types import FitResult
from pymc_spde.inference.mcmc.step import LatentGaussianStep, NoLatentsError, log
from pymc_spde.inference.mcmc.traces import Trace, label_fields, recorded_variables
from pymc_spde.inference.structure.starts import starting_point
from pymc_spde.linalg.cores import free_cores, usable_cores

# The pilot leaves little to learn, unless PyMC's steps have variables to tune for.
_TUNE, _TUNE_WITH_OTHERS = 200, 1000
# The arguments of pm.sample that only NUTS takes.
_NUTS_OPTIONS = ("nuts", "target_accept", "max_treedepth")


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
    point = starting_point(model, options.get("initvals"))
    try:
        with _silenced(options.get("quiet", False)):
            step = LatentGaussianStep(free, thin=thin, model=model, initial_point=point)
    except NoLatentsError:
        log.warning("The model has no Gaussian latents that can be sampled in a block.")
        return pm.sample(draws, model=model, **options)

    options = options | {"step": [*given, step], "compute_convergence_checks": False}
    cores = options["cores"] = options.get("cores") or free_cores()
    is_alone = len(step.vars) == len(model.value_vars)
    if options.get("tune") is None:
        options["tune"] = _TUNE if is_alone else _TUNE_WITH_OTHERS
    if is_alone:
        step._work_ahead(options["tune"], draws)
    if not any(value.dtype.startswith("float") for value in set(free) - set(step.vars)):
        for name in (name for name in _NUTS_OPTIONS if options.pop(name, None) is not None):
            log.info(f"{name} has no effect, since no variable is left to NUTS.")
    if possible := step._possible_point(point):  # PyMC jitters the start for NUTS alone
        options["initvals"] = {value.name: possible[value.name] for value in step.vars} | {
            value.name: point[value.name] for value in model.value_vars if value not in step.vars
        }
    if options.get("trace") is None:
        variables = recorded_variables(model, options.pop("var_names", None))
        outputs = dict(
            zip([v.name for v in variables], model.replace_rvs_by_values(variables), strict=True)
        )
        if (options.get("idata_kwargs") or {}).get("include_transformed"):
            outputs |= {value.name: value for value in model.value_vars}
        example = [point[value.name] for value in model.value_vars]
        options["trace"] = trace = Trace.of(model, model.value_vars, outputs, example)
        chains = options.get("chains") or max(2, cores)
        # Each chain holds CHOLMOD's workspace, the current factor and the proposed one.
        factors = 3 * min(cores, chains) * 8.0 * step._factor_size
        trace.require_room(chains * (draws + options["tune"]), besides=factors)
    step._prepare(usable_cores(cores))
    result = pm.sample(draws, model=model, **options)
    label_fields(result, model)
    return result
