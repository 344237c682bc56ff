"""``pm.ZeroSumNormal`` beside a field, against the dense posterior of a normal model."""

import functools

import numpy as np
import pymc as pm
import pytest
from oracles import dense_matern
from scipy import special, stats

import pymc_spde as spde

pytestmark = pytest.mark.filterwarnings(
    "ignore::pymc_spde.posterior.checks.FitWarning", "ignore:.*experimental"
)

MESH, NOISE = spde.Mesh.grid(np.linspace(0, 1, 4), np.linspace(0, 1, 4)), 0.5
QUIET = {"random_seed": 0, "progressbar": False}


class Survey:
    """Normal observations of a field, an intercept and one level each."""

    def __init__(self, shape, n_axes=1, count=200):
        rng, size = np.random.default_rng(0), int(np.prod(shape))
        self.xy, self.level = rng.random((count, 2)), rng.integers(size, size=count)
        self.y = 2 + rng.normal(0, 0.8, size)[self.level] + rng.normal(0, NOISE, count)
        is_summed = np.arange(len(shape)) >= len(shape) - n_axes
        factors = [np.eye(n) - summed / n for n, summed in zip(shape, is_summed, strict=True)]
        self.centring = functools.reduce(np.kron, factors)
        A = MESH.projector(self.xy).toarray()
        self.rest = A @ np.linalg.solve(dense_matern(MESH, 1.0, 0.5), A.T) + 3.0**2
        self.rest += NOISE**2 * np.eye(count)

    def observe(self, effects):
        field = spde.project(MESH, spde.Matern("u", MESH, 1.0, 0.5), self.xy)
        mean = pm.Normal("b", 0, 3) + field + effects.ravel()[self.level]
        pm.Normal("y", mean, NOISE, observed=self.y)

    def exact(self, sigma):
        """Return the log marginal likelihood, and the effects' posterior mean and variance."""
        cross = sigma**2 * self.centring[self.level]
        covariance = self.rest + cross[:, self.level]
        gain = np.linalg.solve(covariance, cross)
        variance = sigma**2 * self.centring.diagonal() - np.sum(gain * cross, axis=0)
        return stats.multivariate_normal(cov=covariance).logpdf(self.y), self.y @ gain, variance


def assert_effects_match(idata, mean, variance, n_axes=1, ess=1000):
    draws = idata.posterior["g"].values
    for axis in range(n_axes):
        assert np.abs(draws.mean(axis=-1 - axis)).max() < 1e-10
    scores = (draws.reshape(-1, len(mean)) - mean) / np.sqrt(variance)
    assert np.abs(scores.mean(axis=0)).max() < 5 / np.sqrt(ess)
    assert np.abs(scores.std(axis=0) - 1).max() < 5 / np.sqrt(2 * ess)


@pytest.mark.parametrize(
    ("shape", "n_axes"),
    [
        *[((3,), 1), ((1000,), 1), ((2, 500), 1), ((100, 3), 1)],
        *[((25, 30), 2), ((450, 2), 2), ((2, 12, 5), 2)],
    ],
    ids=str,
)
def test_fit_gives_the_exact_posterior_and_marginal_likelihood(shape, n_axes):
    survey = Survey(shape, n_axes)
    with pm.Model():
        survey.observe(pm.ZeroSumNormal("g", 0.8, shape=shape, n_zerosum_axes=n_axes))
        idata = spde.fit(1000, **QUIET)
    evidence, mean, variance = survey.exact(0.8)
    assert idata.posterior.attrs["log_marginal_likelihood"] == pytest.approx(evidence, abs=1e-6)
    assert_effects_match(idata, mean, variance, n_axes)


@pytest.mark.parametrize("method", ["fit", "sample"])
@pytest.mark.parametrize("is_centred", [True, False])
def test_a_random_sigma_agrees_with_quadrature(method, is_centred):
    survey, sigmas = Survey((500,)), np.linspace(0.3, 1.4, 45)
    with pm.Model(coords={"level": np.arange(500)}):
        s = pm.HalfNormal("s")
        if is_centred:
            survey.observe(pm.ZeroSumNormal("g", s, dims="level"))
        else:
            survey.observe(pm.Deterministic("g", s * pm.ZeroSumNormal("z", dims="level")))
        options = {"tune": 200, "chains": 1} if method == "sample" else {}
        idata = getattr(spde, method)(2000, **QUIET, **options)
    logs, means, variances = map(np.array, zip(*map(survey.exact, sigmas), strict=True))
    logs += stats.halfnorm.logpdf(sigmas) + np.log(sigmas[1] - sigmas[0])
    weights = special.softmax(logs)
    sd = np.sqrt(np.cov(sigmas, aweights=weights, ddof=0))
    assert float(idata.posterior["s"].mean()) == pytest.approx(weights @ sigmas, abs=0.2 * sd)
    assert float(idata.posterior["s"].std()) == pytest.approx(sd, rel=0.15)
    mean = weights @ means
    assert_effects_match(idata, mean, weights @ (variances + means**2) - mean**2, ess=500)
    if method == "fit":
        found = idata.posterior.attrs["log_marginal_likelihood"]
        assert found == pytest.approx(special.logsumexp(logs), abs=0.05)


@pytest.mark.parametrize("is_labelled", [False, True])
def test_the_levels_pass_to_and_from_pymcs_own_steps(is_labelled):
    survey = Survey((150, 3), 2)
    start = (survey.centring @ np.cos(np.arange(450))).reshape(150, 3)
    with pm.Model(coords={"site": np.arange(150), "season": np.arange(3)}):
        if is_labelled:
            dims = pytest.importorskip("pymc.dims")
            effects = dims.ZeroSumNormal("g", 0.8, core_dims=("site", "season")).values
        else:
            effects = pm.ZeroSumNormal("g", 0.8, dims=("site", "season"), n_zerosum_axes=2)
        survey.observe(effects)
        pm.Bernoulli("coin", 0.5)
        initvals = None if is_labelled else {"g": start}
        idata = spde.sample(600, tune=20, chains=1, initvals=initvals, **QUIET)
    assert_effects_match(idata, *survey.exact(0.8)[1:], n_axes=2, ess=300)


def test_levels_that_scale_the_field_keep_their_sum_and_prior():
    with pm.Model():
        g, u = pm.ZeroSumNormal("g", shape=9), spde.Matern("u", MESH, 1.0, 1.0)
        pm.Normal("y", g * u[:9], 100.0, observed=np.zeros(9))  # too noisy to tell anything
        idata = spde.fit(1000, **QUIET)
    assert_effects_match(idata, np.zeros(9), np.full(9, 8 / 9), ess=200)


def test_a_jittered_start_keeps_the_sum():
    survey = Survey((20,))
    with pm.Model():
        g = pm.ZeroSumNormal("g", 0.8, shape=20)
        survey.observe(g)
        pm.Potential("not_at_zero", pm.math.switch(pm.math.eq(g[0], 0), -np.inf, 0.0))
        idata = spde.fit(1000, **QUIET)
    assert_effects_match(idata, *survey.exact(0.8)[1:])
