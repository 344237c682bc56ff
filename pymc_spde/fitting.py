"""The two ways to fit a model. Each runs its inference, then checks the result."""

from collections.abc import Sequence
from typing import Any

import pymc as pm
from pymc.util import get_random_generator

from pymc_spde._arguments import as_count
from pymc_spde._compat import without_repeats
from pymc_spde._runtime.threads import one_thread
from pymc_spde._types import FitResult, Initvals, Seed
from pymc_spde.inference.fit.run import run_fit
from pymc_spde.inference.mcmc.sampling import run_sampler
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
    model: pm.Model | None = None,
) -> FitResult:
    """Draw from a normal approximation to the latents, integrated over the hyperparameters.

    It takes every model in which ``sample`` needs none of PyMC's steps, and is many times quicker.
    It checks the approximation against the model's own log-density, and warns if it is poor.

    Parameters
    ----------
    draws : int, default 1000
        The number of independent draws.
    random_seed : int or numpy.random.Generator, optional
    var_names : list of str, optional
        The variables to keep. All by default.
    initvals : dict, optional
        Starting values for the search for the mode, as for ``pm.sample``.
    progressbar : bool, default True
    cores : int, optional
        How many cores to use, on Linux. By default all, up to four, or one inside an executor's
        worker. The result does not depend on it.
    model : pm.Model, optional
        Needed outside a model's context.

    Returns
    -------
    InferenceData or DataTree
        As from ``pm.sample``, with one chain. ``posterior.attrs`` holds ``mode_<name>`` for each
        hyperparameter (the joint mode on PyMC's unconstrained scale, mapped back),
        ``log_marginal_likelihood``, ``factorisations``, ``hyper_failures`` (the share of valid
        hyperparameters that could not be factorised), ``pareto_k`` (poor above 0.7; zero if the
        importance weights are too even to have a tail), ``laplace_bias`` and ``latent_bias`` (the
        estimated error of the hyperparameters' means and of the latents', in posterior standard
        deviations; poor above 0.35), and ``other_modes`` (the share of the posterior that lies
        away from the heaviest mode).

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
    >>> idata.posterior.attrs["pareto_k"] < 0.7
    True
    """
    model, rng = without_repeats(pm.modelcontext(model)), get_random_generator(random_seed)
    draws, cores = as_count(draws, "draws"), None if cores is None else as_count(cores, "cores")
    # To the very end, as BLAS's threads start anew after a fork, and then spin for a while.
    with one_thread():
        result = run_fit(model, draws, rng, var_names, initvals, bool(progressbar), cores)
        warn_of_serious_findings(result, model)
    return result
