"""The two ways to fit a model. Each runs its inference, then checks the result."""

from collections.abc import Sequence
from multiprocessing.context import BaseContext
from typing import Any, Literal

import pymc as pm
from pymc.util import get_random_generator

from pymc_spde._arguments import as_count
from pymc_spde._compat import without_repeats
from pymc_spde._runtime.threads import one_thread
from pymc_spde._types import FitResult, Initvals, Seed
from pymc_spde.inference.fit.run import run_fit
from pymc_spde.inference.mcmc.sampling import run_sampler
from pymc_spde.inference.plan import SOLVERS
from pymc_spde.inference.sharing import may_fork
from pymc_spde.posterior.checks import warn_of_serious_findings


def sample(
    draws: int = 1000, *, thin: int = 1, model: pm.Model | None = None, **kwargs: Any
) -> FitResult:
    """Draw from the exact posterior with the block sampler.

    The sampler finds the model's Gaussian latents and hyperparameters by itself, gives any other
    variable to PyMC's own steps, and logs which went where. An interrupt returns the draws so far.

    Parameters
    ----------
    draws : int, default 1000
        The number of draws to keep from each chain.
    thin : int, default 1
        The number of the block sampler's iterations between kept draws. PyMC's steps take one.
    model : pm.Model, optional
        Needed outside a model's context.
    **kwargs
        The arguments of ``pm.sample``, such as ``chains``, ``random_seed`` and ``var_names``.
        ``tune`` is 200 by default, or 1000 if PyMC's steps take part. With
        ``compute_convergence_checks=False`` there are no warnings from ``spde.check``.

    Returns
    -------
    InferenceData or DataTree
        As from ``pm.sample``.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_spde as spde
    >>> x = np.linspace(2, 8, 40)
    >>> counts = np.random.default_rng(1).poisson(np.exp(2 + np.sin(2 * x)))
    >>> mesh = spde.Mesh.interval(np.linspace(-2, 12, 100))
    >>> with pm.Model():
    ...     u = spde.Matern("u", mesh, range=2, sigma=spde.PCSigma("sigma", upper=2, prob=0.1))
    ...     y = pm.Poisson("y", pm.math.exp(2 + spde.project(mesh, u, x)), observed=counts)
    ...     idata = spde.sample(500, chains=2, random_seed=1, progressbar=False)
    >>> idata.posterior["u"].shape
    (2, 500, 100)
    """
    model = without_repeats(pm.modelcontext(model))
    result = run_sampler(model, draws, as_count(thin, "thin"), kwargs)
    if kwargs.get("compute_convergence_checks", True) and hasattr(result, "posterior"):
        warn_of_serious_findings(result, model)
    return result


def fit(
    draws: int = 1000,
    *,
    random_seed: Seed | None = None,
    var_names: Sequence[str] | None = None,
    initvals: Initvals | None = None,
    progressbar: bool = True,
    cores: int | None = None,
    mp_ctx: str | BaseContext | None = None,
    budget: int | None = None,
    solver: Literal["auto", "cholesky", "iterative"] = "auto",
    model: pm.Model | None = None,
) -> FitResult:
    """Draw from a normal approximation to the latents, integrated over the hyperparameters.

    It takes every model in which ``sample`` needs none of PyMC's steps. The model's own log-density
    judges the draws. Where it rules some out, as when a year has no catch, exact moves mend them.
    It warns if its means or intervals may be wrong.

    Parameters
    ----------
    draws : int, default 1000
        The number of draws. They are independent, or nearly so if they took exact moves.
    random_seed : int or numpy.random.Generator, optional
    var_names : list of str, optional
        The variables to keep. All by default.
    initvals : dict, optional
        Starting values for the search for the mode, as for ``pm.sample``.
    progressbar : bool, default True
    cores : int, optional
        How many cores to use. By default all, up to four, or one inside an executor's worker. The
        result does not depend on it.
    mp_ctx : str or multiprocessing context, optional
        With "spawn" or "forkserver", the workers are new interpreters. By default they are forked
        where that is safe: on Linux, if the model calls no code from outside, such as JAX.
    budget : int, optional
        The most values of the hyperparameters to try after the search for their mode, in each
        independent part of the model. By default it goes on until the intervals are accurate, for
        up to 4,096 values, or 13,000 with many hyperparameters. Zero gives the normal
        distribution at the mode, as TMB does.
    solver : {"auto", "cholesky", "iterative"}, default "auto"
        The sparse algebra. The iterative solver is for fields with time, where a Cholesky factor
        grows too large. It needs factors in space alone, and leaves a small Monte Carlo error. By
        default the numbers of times and nodes choose.
    model : pm.Model, optional
        Needed outside a model's context.

    Returns
    -------
    InferenceData or DataTree
        As from ``pm.sample``, with one chain. ``posterior.attrs`` holds the following, in which NaN
        means that something was not checked.

        ``mode_<name>``
            Each hyperparameter at the joint mode on PyMC's unconstrained scale, mapped back.
        ``log_marginal_likelihood``, ``log_marginal_likelihood_se``
            The logarithm of the data's density under the model and its priors, and the standard
            error that the iterative solver adds to it.
        ``approximation``, ``sites_settled``
            The methods that ran, and 0 if Laplace's had to replace expectation propagation.
        ``laplace_bias``, ``latent_bias``
            The error of the hyperparameters' means and of the latents', in posterior standard
            deviations. They are poor above 0.18 and 0.35.
        ``monte_carlo_error``
            The largest standard error that the iterative solver leaves in a hyperparameter's mean,
            in posterior standard deviations. It is poor above 0.15.
        ``solver``, ``iterations``, ``unconverged_solves``
            The solver that ran, its mean iterations for a solve, and how many were cut short.
        ``interval_error``
            How far a 95% interval's share of the posterior may be off. It is poor above 0.02.
        ``pareto_k``
            The tail of the hyperparameters' weights, which is heavy above 0.7.
        ``other_modes``
            The share of the posterior that lies away from the heaviest mode.
        ``hyper_failures``
            The share of valid hyperparameters that could not be factorised.
        ``evaluations``, ``factorisations``, ``exact_moves``, ``plan``
            The values of the budget that were used, all factorisations, the share of the draws that
            took exact moves, and the choices that the model's size made.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_spde as spde
    >>> x = np.linspace(2, 8, 40)
    >>> counts = np.random.default_rng(1).poisson(np.exp(2 + np.sin(2 * x)))
    >>> mesh = spde.Mesh.interval(np.linspace(-2, 12, 100))
    >>> with pm.Model():
    ...     u = spde.Matern("u", mesh, range=2, sigma=spde.PCSigma("sigma", upper=2, prob=0.1))
    ...     y = pm.Poisson("y", pm.math.exp(2 + spde.project(mesh, u, x)), observed=counts)
    ...     idata = spde.fit(random_seed=1, progressbar=False)
    >>> idata.posterior.attrs["interval_error"] < 0.02
    True
    """
    model, rng = without_repeats(pm.modelcontext(model)), get_random_generator(random_seed)
    draws, cores = as_count(draws, "draws"), None if cores is None else as_count(cores, "cores")
    budget = None if budget is None else as_count(budget, "budget", least=0)
    if not isinstance(solver, str) or solver not in SOLVERS:
        raise ValueError(f"solver must be one of {SOLVERS}, but it is {solver!r}.")
    forks = may_fork(model, mp_ctx)
    # To the very end, as BLAS's threads start anew after a fork, and then spin for a while.
    with one_thread():
        given = var_names, initvals, bool(progressbar), cores, forks, budget, solver
        result = run_fit(model, draws, rng, *given)
        warn_of_serious_findings(result, model)
    return result
