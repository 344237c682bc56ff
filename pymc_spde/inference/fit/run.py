"""Fit each independent part of a model, and join their draws into one result."""

import time
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial

import numpy as np
import pymc as pm
from rich.progress import Progress, TextColumn

from pymc_spde._runtime.bars import Bars
from pymc_spde._runtime.cores import usable_cores
from pymc_spde._types import FitResult, Initvals
from pymc_spde._warnings import warn
from pymc_spde.distributions.node_axes import label_fields
from pymc_spde.inference.fit.attributes import Fitted, diagnostics, mode_values
from pymc_spde.inference.fit.errors import estimate_errors, mended
from pymc_spde.inference.fit.monte_carlo import probes_needed
from pymc_spde.inference.fit.recording import Recorder
from pymc_spde.inference.hyper.integration import integrate
from pymc_spde.inference.hyper.search import find_modes
from pymc_spde.inference.latent.hessian import Hessian
from pymc_spde.inference.latent.marginal import Marginal
from pymc_spde.inference.plan import Plan, described, is_iterative, log
from pymc_spde.inference.progress import counting_columns
from pymc_spde.inference.sharing import Pool
from pymc_spde.inference.structure.parts import Parts
from pymc_spde.inference.structure.roles import assign_roles
from pymc_spde.inference.structure.starts import starting_point
from pymc_spde.inference.traces import Trace

# Room is asked for the sites at so many values of θ, which is what a long tail takes.
_EXPECTED_VALUES = 128


def run_fit(
    model: pm.Model,
    draws: int,
    rng: np.random.Generator,
    var_names: Sequence[str] | None,
    initvals: Initvals | None,
    progressbar: bool,
    cores: int | None,
    forks: bool,
    budget: int | None,
    solver: str,
) -> FitResult:
    """Fit the model, and return its draws as ``pm.sample`` would."""
    started = time.perf_counter()
    bar = Bars(TextColumn("{task.description}"), *counting_columns())
    with ExitStack() as stack:
        # Never started, a bar stays silent. Disabled, older versions of Rich print an empty line.
        if progressbar:
            stack.enter_context(bar)
        task = bar.add_task("Reading the model", total=None)
        parts = _structure(model, initvals, solver)
        trace = Trace.of_parts(parts, var_names)
        trace.require_memory(draws, besides=0.0, is_copied=False)
        marginals = [Marginal(Hessian(part)) for part in parts.models]
        hessians = [marginal.hessian for marginal in marginals]
        trace.require_memory(draws, besides=_working_bytes(hessians, draws), is_copied=False)
        plans = [Plan.of(hessian, usable_cores(cores), has_chains=False) for hessian in hessians]
        log.debug(f"Plan: {described(plans)}")
        for own in (hessian.solver for hessian in hessians if hessian.solver.probes):
            own.threads = usable_cores(cores)
            stack.enter_context(own.simulating(own.probes, rng))
        recorder = Recorder(parts, marginals, trace, draws)
        pool = Pool(marginals, plans, forks, [recorder.drawer])
        bar.remove_task(task)

        stack.enter_context(pool.working())
        pairs = zip(marginals, plans, strict=True)
        fitted = [_fit_part(*pair, budget, pool, bar, rng) for pair in pairs]
        moved = recorder.fill(fitted, pool, bar, rng)
    trace.finish(0, draws)
    result = trace.as_result()
    label_fields(result, model)
    result.posterior.attrs.update(
        inference_method="laplace",
        sampling_time=time.perf_counter() - started,
        plan=described(plans),
        exact_moves=moved,
        **diagnostics(fitted),
        **mode_values(parts, fitted),
    )
    return result


def _structure(model: pm.Model, initvals: Initvals | None, solver: str) -> Parts:
    roles = assign_roles(model, starting_point(model, initvals), model.free_RVs)
    if roles.others:
        reasons = "; ".join(f"{rv.name}, because {why}" for rv, why in roles.others.items())
        raise ValueError(f"spde.fit cannot take {reasons}. Use spde.sample, which can.")
    if not roles.latents:
        raise ValueError("spde.fit needs a field or other Gaussian latents. Use pm.sample.")
    parts = Parts(roles, partial(is_iterative, solver))
    if solver == "iterative" and not any(part.prior.timed for part in parts.models):
        raise ValueError(
            "solver='iterative' needs a field with several times, from over= or spde.Diffusion. "
            "Without one the Cholesky factor is small: leave solver out."
        )
    if not all(part.is_exact for part in parts.models):
        warn(
            "The likelihood couples many predictors, as a softmax over a whole field does. "
            "spde.fit only roughly follows that, so its intervals may be wrong. Use spde.sample."
        )
    return parts


def _working_bytes(hessians: list[Hessian], draws: int) -> float:
    """Count the factors, the sites at each value of θ, and the draws of all parts but one."""
    sizes = sorted(hessian.model.x.size for hessian in hessians)
    sites = [h.model.x.size + 4 * h.weights.shape[0] * (not h.model.is_gaussian) for h in hessians]
    values = draws * sum(sizes[:-1]) + _EXPECTED_VALUES * sum(sites)
    return 8.0 * values + max(hessian.solver.process_bytes for hessian in hessians)


def _fit_part(
    marginal: Marginal,
    plan: Plan,
    budget: int | None,
    pool: Pool,
    bar: Progress,
    rng: np.random.Generator,
) -> Fitted:
    task, model = bar.add_task("Finding the mode", total=None), marginal.model
    pool.on_result = lambda _: bar.advance(task)
    given = rng, plan.newton_steps, budget != 0, pool.each
    search = find_modes(marginal, model.start, model.start_x, *given)
    with ExitStack() as stack:
        if (probes := probes_needed(search)) > marginal.hessian.solver.probes:
            stack.enter_context(pool.changed(marginal.hessian.solver.simulating(probes, rng)))
            top = search.modes[0].probes[0]
            search = find_modes(marginal, top.theta, top.expansion.x, *given)
        bar.reset(task, description="Integrating")
        found = integrate(search, budget, rng, pool.each)
        bar.reset(task, description="Checking")
        errors = estimate_errors(found.search, rng, pool.each, checks_hyperparameters=budget != 0)
    bar.remove_task(task)
    return Fitted(mended(found, errors), errors)
