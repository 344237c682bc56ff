"""Each method, ours and the peers', as a function from a problem to a result."""

import functools
import gc
import time

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from problems import observe, priors, smallest_ess, spde_model
from r_bridge import run_tmb
from threadpoolctl import threadpool_limits

import pymc_spde as spde

CHAINS = {"chains": 2, "cores": 2, "random_seed": 1, "progressbar": False}
ENOUGH_ESS = 400


def converged(method):
    """Lengthen a peer's chains until their ESS is enough. Only the last run counts."""

    @functools.wraps(method)
    def run(problem):
        draws = 4000
        while (found := method(problem, draws))["ess"] < ENOUGH_ESS:
            draws = int(1.3 * draws * ENOUGH_ESS / found["ess"])
        return found

    return run


def nutpie_sample(draws):
    options = {"nuts_sampler": "nutpie", "blas_cores": None, "compute_convergence_checks": False}
    with threadpool_limits(1):  # the chains fill the cores
        return pm.sample(draws, tune=1000, **options, **CHAINS)


def result(problem, seconds, rho, sigma, surface, ess=None):
    error = None if surface is None else np.sqrt(np.mean((surface - problem.surface) ** 2))
    return {"seconds": seconds, "ess": ess, "range": rho, "sigma": sigma, "error": error}


def from_draws(problem, started, idata, field, is_mcmc=True):
    """Stop the clock, then summarise. ``field`` maps the posterior to its mean at the data."""
    seconds, means = time.perf_counter() - started, idata.posterior.mean(("chain", "draw"))
    surface = float(means["intercept"]) + field(means)
    ess = smallest_ess(idata, list(idata.posterior.data_vars)) if is_mcmc else None
    return result(problem, seconds, float(means["rho"]), float(means["sigma"]), surface, ess)


def at_data(problem):
    return lambda means: problem.mesh.projector(problem.xy) @ means["u"].values


def block_sampler(problem):
    """Everything is timed: the model, compilation, the search, tuning and the checks."""
    started = time.perf_counter()
    idata = spde.sample(1000, model=spde_model(problem), **CHAINS)
    return from_draws(problem, started, idata, at_data(problem))


def approximate_fit(problem):
    """One run. A second would reuse the analyses of the matrices, which the peers pay for."""
    gc.collect()  # as R does before it starts its clock
    started = time.perf_counter()
    idata = spde.fit(1000, model=spde_model(problem), random_seed=1, progressbar=False)
    return from_draws(problem, started, idata, at_data(problem), is_mcmc=False)


@converged
def hsgp(problem, draws):
    """PyMC's 32 × 32 basis with nutpie, given our field's own spectrum."""
    started = time.perf_counter()
    with pm.Model():
        rho, sigma = priors()
        kappa2 = 8 / rho**2

        class Spectrum(pm.gp.cov.Stationary):
            def power_spectral_density(self, omega):
                return 4 * np.pi * sigma**2 * kappa2 / (kappa2 + pt.sum(omega**2, axis=1)) ** 2

        gp = pm.gp.HSGP(m=[32, 32], c=1.5, cov_func=Spectrum(2, ls=1.0))
        basis, scales = gp.prior_linearized(problem.xy)
        basis = basis.eval(mode="FAST_COMPILE")
        weights = pm.Deterministic("weights", scales * pm.Normal("z", shape=1024))
        observe(problem, pt.dot(basis, weights))
        idata = nutpie_sample(draws)
    found = from_draws(
        problem, started, idata, lambda means: basis @ means["weights"].values, False
    )
    # In the peer's favour, only its four parameters count, while all our nodes do.
    return found | {"ess": smallest_ess(idata)}


def tmb(problem):
    """MakeADFun, nlminb and sdreport, without compilation."""
    tables = {"data": {"y": problem.y, "covariate": problem.covariate}}
    A = problem.mesh.projector(problem.xy)
    seconds, rho, sigma, *surface = run_tmb("matern", problem.mesh, {"A": A}, tables)
    return result(problem, seconds, rho, sigma, np.array(surface))


def vecchia(problem):
    """GPBoost's defaults, with ν = 3/2, for which it has a closed form. It gives a mode only."""
    import gpboost

    started = time.perf_counter()
    model = gpboost.GPModel(
        gp_coords=problem.xy,
        cov_function="matern",
        cov_fct_shape=1.5,
        gp_approx="vecchia",
        likelihood=problem.likelihood,
    )
    design = np.column_stack([np.ones(len(problem.y)), problem.covariate])
    model.fit(y=problem.y, X=design)
    field = np.asarray(model.predict_training_data_random_effects()).ravel()
    seconds = time.perf_counter() - started
    *_, variance, scale = np.asarray(model.get_cov_pars()).ravel()
    intercept = np.asarray(model.get_coef()).ravel()[0]
    return result(problem, seconds, 2 * scale, np.sqrt(variance), intercept + field)
