"""``pytensor.ifelse`` in each part of a normal model, against quadrature over its one parameter."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from oracles import dense_matern
from pytensor import ifelse
from pytensor.raise_op import Assert
from scipy import special, stats

import pymc_spde as spde

pytestmark = pytest.mark.filterwarnings("ignore::pymc_spde.posterior.checks.FitWarning")

MESH = spde.Mesh.grid(np.linspace(0, 1, 4), np.linspace(0, 1, 4))
XY = np.random.default_rng(0).random((30, 2))
Y = np.sin(4 * XY[:, 0]) + np.random.default_rng(1).normal(0, 0.5, 30)
A = MESH.projector(XY).toarray()
COVARIANCE = A @ np.linalg.solve(dense_matern(MESH, 1.0, 1.0), A.T)
QUIET = {"random_seed": 0, "progressbar": False}


def growth(t):
    """exp(t), by a graph that fails unless t is positive."""
    return pt.exp(Assert("the other branch")(t, t > 0))


def soft_growth(t):
    """exp(t), by a graph that gives NaN unless t is positive."""
    return pt.exp(t**0.25 * t**0.75)


def scale(t):
    return ifelse(t > 0, growth(t), 1 / (1 - t))


def field(sigma=1.0):
    return spde.project(MESH, spde.Matern("u", MESH, 1.0, sigma), XY)


def in_prior(t):
    pm.Normal("y", field(scale(t)), 0.5, observed=Y)


def in_noise(t):
    pm.Normal("y", field(), 0.5 * scale(t), observed=Y)


def in_predictor(t):
    u = field()
    pm.Normal("y", ifelse(t > 0, soft_growth(t) * u, u / (1 - t)), 0.5, observed=Y)


def in_likelihood(t):
    u = field()
    sds = 0.5 * soft_growth(t), 0.5 / (1 - t)
    pm.Potential("y", ifelse(t > 0, *(pm.logp(pm.Normal.dist(u, sd), Y) for sd in sds)))


def with_two_outputs(t):
    u = field()
    mean, sd = ifelse(t > 0, [u, 0.5 * growth(t)], [1.0 * u, 0.5 / (1 - t)])
    pm.Normal("y", mean, sd, observed=Y)


def decided_by_data(t):
    u, weights = field(scale(t)), pm.Data("weights", np.ones(2))
    pm.Normal("y", ifelse(weights.size > 5, weights[5] * u, u), 0.5, observed=Y)


def exact(is_in_noise):
    """Return the log marginal likelihood, and the posterior mean and sd of t."""
    grid = np.linspace(-3, 3, 601)
    scales = np.where(grid > 0, np.exp(grid), 1 / (1 + np.abs(grid)))
    pairs = [(1, s) if is_in_noise else (s, 1) for s in scales]
    logs = stats.norm(0, 0.5).logpdf(grid) + np.log(grid[1] - grid[0])
    for i, (sigma, noise) in enumerate(pairs):
        covariance = sigma**2 * COVARIANCE + (0.5 * noise) ** 2 * np.eye(len(Y))
        logs[i] += stats.multivariate_normal(cov=covariance).logpdf(Y)
    weights = special.softmax(logs)
    return special.logsumexp(logs), weights @ grid, np.sqrt(np.cov(grid, aweights=weights, ddof=0))


@pytest.mark.parametrize("method", ["fit", "sample"])
@pytest.mark.parametrize(
    ("build", "is_in_noise"),
    [
        *[(build, False) for build in (in_prior, in_predictor, decided_by_data)],
        *[(build, True) for build in (in_noise, in_likelihood, with_two_outputs)],
    ],
)
def test_the_posterior_is_that_of_quadrature(build, is_in_noise, method):
    with pm.Model():
        t = pm.Normal("t", 0, 0.5)
        build(t)
        pm.Deterministic("scale", scale(t))
        options = {"tune": 200, "chains": 1} if method == "sample" else {}
        idata = getattr(spde, method)(1500, **QUIET, **options)
        evaluated, summary = spde.evaluate(idata, scale(t)), spde.summarize(idata, scale(t))
    evidence, mean, sd = exact(is_in_noise)
    draws = idata.posterior["t"].values
    assert draws.mean() == pytest.approx(mean, abs=0.2 * sd)
    assert draws.std() == pytest.approx(sd, rel=0.15)
    if method == "fit":
        assert idata.posterior.attrs["log_marginal_likelihood"] == pytest.approx(evidence, abs=0.05)
    scales = np.where(draws > 0, np.exp(draws), 1 / (1 + np.abs(draws)))
    np.testing.assert_allclose(idata.posterior["scale"], scales)
    np.testing.assert_allclose(evaluated, scales)
    assert float(summary["mean"]) == pytest.approx(scales.mean())


@pytest.mark.parametrize("is_summed", [False, True])
def test_counts_have_the_posterior_of_the_same_model_without_branches(is_summed):
    counts = np.random.default_rng(0).poisson(np.exp(Y))

    def with_branches(t, u):
        means = soft_growth(t) * pt.exp(u), pt.exp(u) / (1 - t)
        logps = [pm.logp(pm.Poisson.dist(mean), counts) for mean in means]
        pm.Potential("y", ifelse(t > 0, *(logp.sum() if is_summed else logp for logp in logps)))

    def without(t, u):
        factor = pt.exp(pt.maximum(t, 0)) / (1 - pt.minimum(t, 0))
        pm.Poisson("y", factor * pt.exp(u), observed=counts)

    evidences = []
    for build in with_branches, without:
        with pm.Model():
            build(pm.Normal("t", 0, 0.5), field())
            evidences.append(spde.fit(**QUIET).posterior.attrs["log_marginal_likelihood"])
    assert evidences[0] == pytest.approx(evidences[1], abs=0.05)
