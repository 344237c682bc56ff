"""The problems that the benchmarks fit, and the measures that they share."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pymc as pm
from scipy import special

import pymc_spde as spde
from pymc_spde.linalg import Pattern, factorize

RANGE, SIGMA, INTERCEPT, SLOPE = 0.25, 1.0, 0.5, 0.3
# Counts, and the inner edge that gives about 2,200 and 9,300 nodes.
SIZES = {
    "tiny": (200, 0.03),
    "coarse": (500, 0.06),
    "small": (2_000, 0.0298),
    "large": (10_000, 0.0135),
    "huge": (100_000, 0.0135),
}


@dataclass
class Problem:
    mesh: spde.Mesh
    xy: np.ndarray
    covariate: np.ndarray
    y: np.ndarray
    surface: np.ndarray  # the true intercept plus field, at xy
    likelihood: str


def exact_matern(xy, rng, waves=4000):
    """Draw a Matérn field with ν = 1 from its spectrum, so that no method meets its own model."""
    kappa = np.sqrt(8) / RANGE
    # One wave per slice of the spectrum's distribution function.
    quantiles = (np.arange(waves) + rng.random(waves)) / waves
    length, turn = kappa * np.sqrt(1 / (1 - quantiles) - 1), rng.uniform(0, 2 * np.pi, waves)
    frequencies = length * np.array([np.cos(turn), np.sin(turn)])
    phase, height = rng.uniform(0, 2 * np.pi, waves), rng.rayleigh(size=waves) / np.sqrt(waves)
    parts = np.array_split(xy, max(1, len(xy) // 2000))
    return SIGMA * np.concatenate([np.cos(part @ frequencies + phase) @ height for part in parts])


def reference_problem(size="small", likelihood="poisson", seed=0):
    """Observations at uniform points in the unit square, with one covariate."""
    count, edge = SIZES[size]
    rng = np.random.default_rng(seed)
    xy, covariate = rng.random((count, 2)), rng.normal(size=count)
    surface = INTERCEPT + exact_matern(xy, rng)
    eta = surface + SLOPE * covariate
    y = {
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "bernoulli": lambda: rng.binomial(1, special.expit(eta)),
        "negative binomial": lambda: rng.negative_binomial(3, 3 / (3 + np.exp(eta))),
        "gamma": lambda: rng.gamma(3, np.exp(eta) / 3),
        "gaussian": lambda: rng.normal(eta, 0.5),
    }[likelihood]()
    mesh = spde.Mesh.from_points(xy, max_edge=(edge, 0.1), offset=(0.02, 0.25))
    return Problem(mesh, xy, covariate, y, surface, likelihood)


def priors():
    return spde.PCRange("rho", lower=0.3, prob=0.5), spde.PCSigma("sigma", upper=1.0, prob=0.5)


def observe(problem, field_at_points):
    intercept, slope = pm.Normal("intercept", 0, 10), pm.Normal("slope", 0, 10)
    eta, y = intercept + slope * problem.covariate + field_at_points, problem.y
    if problem.likelihood == "poisson":
        pm.Poisson("y", pm.math.exp(eta), observed=y)
    elif problem.likelihood == "bernoulli":
        pm.Bernoulli("y", logit_p=eta, observed=y)
    elif problem.likelihood == "gaussian":
        pm.Normal("y", eta, spde.PCSigma("noise", upper=1.0, prob=0.5), observed=y)
    else:
        shape = pm.Gamma("shape", 2, 0.3)
        if problem.likelihood == "gamma":
            pm.Gamma("y", shape, shape / pm.math.exp(eta), observed=y)
        else:
            pm.NegativeBinomial("y", mu=pm.math.exp(eta), alpha=shape, observed=y)


def spde_model(problem, **options):
    with pm.Model() as model:
        u = spde.Matern("u", problem.mesh, *priors(), **options)
        observe(problem, spde.project(problem.mesh, u, problem.xy))
    return model


def smallest_ess(idata, names=None):
    """The smallest bulk ESS among the scalar parameters, or among the named variables."""
    import arviz as az

    posterior = idata.posterior
    names = names or [name for name in posterior.data_vars if posterior[name].ndim == 2]
    ess = az.ess(idata, var_names=names)
    return min(float(ess[name].min()) for name in names)


def published_data():
    """The folder of public data sets, or None."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("PYMC_SPDE_DATA", default))
    return folder if folder.is_dir() else None


def long_survey(years=30, seed=0, edge=0.055, tows=400):
    """Negative-binomial counts, with year effects, a spatial field and an AR1 field."""
    rng, year = np.random.default_rng(seed), np.repeat(np.arange(years), tows)
    xy = rng.random((len(year), 2))
    mesh = spde.Mesh.from_points(
        [[0, 0], [0, 1], [1, 0], [1, 1]], max_edge=(edge, 0.2), offset=(0.02, 0.3)
    )
    factor = factorize(*Pattern.split(spde.Matern.precision(mesh, RANGE, 1.0)))
    omega, *epsilon = factor.color(rng.normal(size=(years + 1, mesh.n_nodes)))
    for t in range(1, years):
        epsilon[t] = 0.6 * epsilon[t - 1] + 0.8 * epsilon[t]
    A = mesh.projector(xy)
    eta = rng.normal(1, 0.3, years)[year] + 0.8 * (A @ omega)
    eta += 0.5 * (A @ np.transpose(epsilon))[np.arange(len(year)), year]
    return mesh, xy, year, rng.negative_binomial(3, 3 / (3 + np.exp(eta)))


def long_survey_model(mesh, xy, year, y):
    with pm.Model() as model:
        rho, years = spde.PCRange("rho", 0.1, 0.05), int(year.max()) + 1
        sds = [spde.PCSigma(name, 2, 0.05) for name in ("sigma_omega", "sigma_epsilon")]
        over = spde.AR1(years, pm.Uniform("persistence", -1, 1))
        omega = spde.Matern("omega", mesh, rho, sds[0], mass="lumped")
        epsilon = spde.Matern("epsilon", mesh, rho, sds[1], mass="lumped", over=over)
        eta = pm.Normal("level", 0, 10, shape=years)[year] + spde.project(mesh, omega, xy)
        eta += spde.project(mesh, epsilon, xy, time=year)
        pm.NegativeBinomial("y", mu=pm.math.exp(eta), alpha=pm.Gamma("shape", 2, 0.3), observed=y)
    return model
