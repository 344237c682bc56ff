"""Fit each independent part of a model, and join their draws into one result."""

import itertools
import os
import time
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

import numpy as np
import pymc as pm
from pymc.backends.base import MultiTrace
from rich.progress import Progress, TextColumn

from pymc_spde._runtime.cores import usable_cores
from pymc_spde._runtime.crew import Crew
from pymc_spde._runtime.memory import available_memory
from pymc_spde._types import FitResult, Initvals
from pymc_spde._warnings import warn
from pymc_spde.inference.fit.draws import Batch, batches, draw
from pymc_spde.inference.fit.errors import Errors, estimate_errors
from pymc_spde.inference.fit.importance import Integration, budget, integrate_marginal, with_slope
from pymc_spde.inference.hyper.exploration import Exploration
from pymc_spde.inference.hyper.search import Search, find_modes
from pymc_spde.inference.latent.hessian import Hessian
from pymc_spde.inference.latent.marginal import Marginal
from pymc_spde.inference.progress import counting_columns
from pymc_spde.inference.structure.parts import Parts, Position
from pymc_spde.inference.structure.roles import assign_roles
from pymc_spde.inference.structure.starts import starting_point
from pymc_spde.inference.traces import Trace, label_fields
from pymc_spde.interpreter import numpy_function
from pymc_spde.linalg import analyse

# The share of the free memory that the processes' factors may take.
_WORKERS_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class _Fitted:
    integration: Integration
    errors: Errors

    @property
    def search(self) -> Search:
        return self.integration.exploration.search


def run_fit(
    model: pm.Model,
    draws: int,
    rng: np.random.Generator,
    var_names: Sequence[str] | None,
    initvals: Initvals | None,
    progressbar: bool,
    cores: int | None = None,
) -> FitResult:
    """Fit the model, and return its draws as ``pm.sample`` would."""
    started = time.perf_counter()
    parts = _structure(model, initvals)
    hessians, trace = [Hessian(part) for part in parts.models], Trace.of_parts(parts, var_names)
    trace.require_room(draws, besides=_working_bytes(hessians, draws))
    trace.setup_shared(draws)

    bar = Progress(TextColumn("{task.description}"), *counting_columns())
    # Never started, a bar stays silent. Disabled, older versions of Rich print an empty line.
    shown = bar if progressbar else nullcontext()
    with Crew() as crew:
        with shown, np.errstate(all="ignore"):
            crew.hold(parts, trace, bar)
            fitted = [_fit_part(hessian, draws, cores, crew, bar, rng) for hessian in hessians]
            _record(parts, [part.integration.exploration for part in fitted], trace, bar, rng)
        crew.stop()
        trace.finish(0, draws)
        result = pm.to_inference_data(MultiTrace([trace]), model=model)
        label_fields(result, model)
    result.posterior.attrs.update(
        inference_method="laplace",
        sampling_time=time.perf_counter() - started,
        **_diagnostics(fitted),
        **_mode(parts, fitted),
    )
    return result


def _structure(model: pm.Model, initvals: Initvals | None) -> Parts:
    roles = assign_roles(model, starting_point(model, initvals), model.free_RVs)
    if roles.others:
        reasons = "; ".join(f"{rv.name}, because {why}" for rv, why in roles.others.items())
        raise ValueError(f"spde.fit cannot take {reasons}. Use spde.sample, which can.")
    if not roles.latents:
        raise ValueError("spde.fit needs a field or other Gaussian latents. Use pm.sample.")
    parts = Parts(roles)
    if not all(part.is_exact for part in parts.models):
        warn(
            "The likelihood couples many predictors, as a softmax over a whole field does. "
            "spde.fit only roughly follows that, so its intervals may be wrong. Use spde.sample."
        )
    return parts


def _worker_bytes(hessian: Hessian) -> float:
    """Count CHOLMOD's workspace, two factors and a selected inverse."""
    return 4 * 8.0 * analyse(hessian.pattern).layout.size


def _working_bytes(hessians: list[Hessian], draws: int) -> float:
    """Count the factors, the sites at each value of θ, and the draws of all parts but one."""
    sizes = sorted(hessian.model.x.size for hessian in hessians)
    sites = [h.model.x.size + 4 * h.weights.shape[0] * (not h.model.is_gaussian) for h in hessians]
    explored = sum(budget(hessian) * size for hessian, size in zip(hessians, sites, strict=True))
    return 8.0 * (draws * sum(sizes[:-1]) + explored) + max(map(_worker_bytes, hessians))


def _fit_part(
    hessian: Hessian,
    draws: int,
    cores: int | None,
    crew: Crew,
    bar: Progress,
    rng: np.random.Generator,
) -> _Fitted:
    room = int(_WORKERS_SHARE * available_memory() / _worker_bytes(hessian))
    task, model = bar.add_task("Finding the mode", total=None), hessian.model
    cores = max(1, min(usable_cores(cores), room))
    marginal = Marginal(hessian, tick=partial(bar.advance, task), cores=cores, crew=crew)
    search = find_modes(marginal, model.start, model.start_x, rng)
    bar.reset(task, description="Integrating", total=budget(hessian))
    integration = integrate_marginal(search, draws, rng)
    bar.reset(task, description="Checking", total=None)
    errors = estimate_errors(integration.exploration.search, rng)
    bar.remove_task(task)
    return _Fitted(with_slope(integration, errors.slope), errors)


def _record(
    parts: Parts, found: list[Exploration], trace: Trace, bar: Progress, rng: np.random.Generator
) -> None:
    """Fill the trace. The latents of the largest part are never held all at once."""
    count, largest = trace.draws, int(np.argmax([part.x.size for part in parts.models]))
    plans, held = [batches(part, count, rng) for part in found], list[dict[int, Position]]()
    task, owner = bar.add_task("Drawing", total=count), os.getpid()
    for number, (part, plan) in enumerate(zip(found, plans, strict=True)):
        drawn = part.search.marginal.each(partial(_listed, part), plan * (number != largest))
        held.append(dict(itertools.chain(*drawn)))

    def record(batch: Batch) -> None:
        for row, own in draw(found[largest], batch):
            positions = [other.get(row, own) for other in held]
            trace.write(row, parts.trace_inputs(positions, batch.rng))
        if os.getpid() == owner:
            bar.advance(task, len(batch.rows) * found[largest].search.marginal.at_work)

    found[largest].search.marginal.each(record, plans[largest])
    bar.update(task, completed=count)


def _listed(found: Exploration, batch: Batch) -> list[tuple[int, Position]]:
    return list(draw(found, batch))


def _diagnostics(fitted: list[_Fitted]) -> dict[str, float]:
    """Add up what adds, and of the rest give the worst part's."""
    integrations = [part.integration for part in fitted]
    return {
        "log_marginal_likelihood": sum(found.exploration.log_evidence for found in integrations),
        "pareto_k": max(found.pareto_k for found in integrations),
        "laplace_bias": max(
            float(np.hypot(p.errors.hyperparameters, p.integration.noise)) for p in fitted
        ),
        "latent_bias": max(part.errors.latents for part in fitted),
        "other_modes": max(_minor_mass(found) for found in integrations),
        "hyper_failures": max(found.failures for found in integrations),
        "factorisations": sum(part.search.marginal.factorisations for part in fitted),
    }


def _minor_mass(integration: Integration) -> float:
    found = integration.exploration
    masses = np.bincount(found.owners, found.weights)
    return float(masses.sum() - masses.max())


def _mode(parts: Parts, fitted: list[_Fitted]) -> dict[str, np.ndarray | float]:
    """Return the hyperparameters at the mode, on their own scales, as ``mode_<name>``."""
    roles, modes = parts.roles, [part.search.modes[0] for part in fitted]
    function = numpy_function(parts.stand_ins, roles.graph.expressed(roles.hyperparameters))
    values = function(*parts.values([(p.theta, p.warm_start(p.theta).x) for p in modes]))
    return {
        f"mode_{rv.name}": value.ravel() if value.ndim else float(value)
        for rv, value in zip(roles.hyperparameters, values, strict=True)
    }
