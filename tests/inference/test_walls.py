"""Likelihoods that are flat on one side, against quadrature and the exact sampler."""

import warnings

import numpy as np
import pymc as pm
import pytest
from irregular_models import MODELS
from scipy import special, stats
from survey_index import index, survey_model

import pymc_spde as spde
from pymc_spde.inference.fit import errors
from pymc_spde.inference.fit.misfit import Misfit
from pymc_spde.inference.latent import sweeps

QUIET = {"random_seed": 1, "progressbar": False}
ZEROS, GRID = np.zeros(60), np.linspace(-150, 30, 18_001)
pytestmark = pytest.mark.filterwarnings("error:(The normal approx|The budget|Expectation prop)")

# Sixty responses on one level, and their log likelihood.
LEVELS = {
    "no counts": (lambda b: pm.Poisson("y", np.exp(b), observed=ZEROS), -60 * np.exp(GRID)),
    "one count": (
        lambda b: pm.Poisson("y", np.exp(b), observed=np.arange(60) == 0),
        GRID - 60 * np.exp(GRID),
    ),
    "always present": (
        lambda b: pm.Bernoulli("y", logit_p=-b, observed=ZEROS + 1),
        60 * special.log_expit(-GRID),
    ),
    "no catch": (
        lambda b: spde.Tweedie("y", np.exp(b), 2.0, 1.5, observed=ZEROS),
        -60 * np.exp(GRID / 2),
    ),
    "all censored": (
        lambda b: pm.Censored("y", pm.Normal.dist(b, 1.0), 0, None, observed=ZEROS),
        60 * special.log_ndtr(-GRID),
    ),
    "an empty total": (
        lambda b: pm.Poisson("y", np.exp(b).reshape((6, 10)).sum(axis=1), observed=ZEROS[:6]),
        -60 * np.exp(GRID),
    ),
}


def level(name, prior_sd, draws=2000):
    with pm.Model():
        LEVELS[name][0](pm.Normal("b", 0, prior_sd, shape=1)[np.zeros(60, int)])
        posterior = spde.fit(draws, **QUIET).posterior
    logp = LEVELS[name][1] + stats.norm.logpdf(GRID, 0, prior_sd)
    return posterior, special.softmax(logp), special.logsumexp(logp) + np.log(0.01)


@pytest.mark.parametrize(("name", "prior_sd"), [*((n, 10) for n in LEVELS), ("no counts", 30)])
def test_a_level_beside_a_wall_has_the_posterior_of_quadrature(name, prior_sd):
    posterior, mass, _ = level(name, prior_sd)
    b, mean = posterior["b"].values.ravel(), mass @ GRID
    sd, (low, high) = np.sqrt(mass @ (GRID - mean) ** 2), np.quantile(b, [0.025, 0.975])
    assert b.mean() == pytest.approx(mean, abs=0.12 * sd)
    assert b.std() == pytest.approx(sd, rel=0.1)
    assert mass[(low < GRID) & (high > GRID)].sum() == pytest.approx(0.95, abs=0.02)
    # Four standard errors, if the draws are worth half their number.
    error = 4 * np.sqrt((mass @ np.exp(2 * GRID) - (mass @ np.exp(GRID)) ** 2) / 1000)
    assert np.exp(b).mean() == pytest.approx(mass @ np.exp(GRID), abs=error)
    assert posterior.attrs["exact_moves"] == 1


def test_a_wall_that_the_prior_softens_is_seen_whatever_the_seed():
    mass = special.softmax(LEVELS["no counts"][1] + stats.norm.logpdf(GRID, 0, 3))
    with pm.Model():
        LEVELS["no counts"][0](pm.Normal("b", 0, 3, shape=1)[np.zeros(60, int)])
        for seed in range(6):
            posterior = spde.fit(2000, **QUIET | {"random_seed": seed}).posterior
            low, high = np.quantile(posterior["b"], [0.025, 0.975])
            assert mass[(low < GRID) & (high > GRID)].sum() == pytest.approx(0.95, abs=0.02)
            assert posterior.attrs["exact_moves"] == 1


def test_the_gaussian_alone_is_too_narrow_there(monkeypatch):
    monkeypatch.setattr(errors, "measure_misfit", lambda *_: Misfit())
    with warnings.catch_warnings(action="ignore"):
        posterior, mass, _ = level("no counts", 10)
    assert posterior["b"].std() < 0.7 * np.sqrt(mass @ (GRID - mass @ GRID) ** 2)


def test_draws_that_the_data_rule_out_are_moved_though_the_mode_gave_no_sign(monkeypatch):
    monkeypatch.setattr(errors, "measure_misfit", lambda *_: Misfit(shortfall=10.0))
    with pm.Model(), warnings.catch_warnings(action="ignore"):
        pm.Poisson("y", np.exp(pm.Normal("b", 0, 10)), observed=0)
        assert spde.fit(500, **QUIET).posterior["b"].max() < 3


def test_one_wide_site_has_its_exact_evidence():
    with pm.Model():
        pm.Poisson("y", 60 * np.exp(pm.Normal("b", 0, 10)), observed=0)
        attrs = spde.fit(10, **QUIET).posterior.attrs
    exact = special.logsumexp(LEVELS["no counts"][1] + stats.norm.logpdf(GRID, 0, 10)) + np.log(
        0.01
    )
    assert attrs["log_marginal_likelihood"] == pytest.approx(exact, abs=0.02)
    assert attrs["approximation"] == "expectation propagation"


def test_sweeps_that_do_not_settle_give_way_to_laplaces_method_and_say_so(monkeypatch):
    monkeypatch.setattr(sweeps, "_MAX_SWEEPS", 2)
    with pytest.warns(UserWarning, match="did not settle, so Laplace's method"):
        posterior, mass, _ = level("no counts", 10)
    assert posterior.attrs["approximation"] == "Laplace's method"
    assert float(posterior["b"].mean()) == pytest.approx(mass @ GRID, abs=0.7)


@pytest.mark.parametrize("name", ["rare_presence", "overdispersed_counts", "point_pattern"])
def test_a_model_without_a_wall_takes_no_exact_moves(name):
    assert spde.fit(model=MODELS[name](1), **QUIET).posterior.attrs["exact_moves"] == 0


@pytest.mark.parametrize("seed", range(3))
def test_an_effect_for_each_binary_pair_is_warned_of_whatever_the_seed(seed):
    with pytest.warns(UserWarning, match="spde.sample"):
        spde.fit(10, model=MODELS["binary_pairs"](1), **QUIET | {"random_seed": seed})


def assert_same_totals(fitted, sampled):
    """Compare within four standard errors, and on the log scale the spreads too."""
    pair = [each.values.reshape(-1, each.shape[-1]) for each in (fitted, sampled)]
    ess = [len(pair[0]) / 2, pm.stats.ess(sampled.to_dataset(name="t"), method="mean")["t"].values]
    error = pair[1].std(axis=0) * np.sqrt(1 / ess[0] + 1 / ess[1])
    np.testing.assert_array_less(np.abs(pair[0].mean(axis=0) - pair[1].mean(axis=0)), 4 * error)
    np.testing.assert_allclose(*(np.log(each).std(axis=0) for each in pair), rtol=0.15)


@pytest.mark.parametrize(
    "name",
    [
        "empty_year",
        pytest.param("absent_at_depth", marks=pytest.mark.slow),
        pytest.param("half_empty_pattern", marks=pytest.mark.slow),
    ],
)
def test_totals_beside_a_wall_are_the_samplers(name, plan):
    model = MODELS[name](1)
    sampled = spde.sample(1500, model=model, chains=1, compute_convergence_checks=False, **QUIET)
    assert_same_totals(
        spde.fit(model=model, **QUIET).posterior["totals"], sampled.posterior["totals"]
    )


@pytest.mark.slow
@pytest.mark.usefixtures("published")
def test_the_cod_survey_with_an_empty_year_has_the_samplers_index():
    model, density = survey_model("Tweedie, depth", empty_year=2007)
    options = QUIET | {"model": model}
    fits = spde.fit(600, **options), spde.sample(1000, chains=1, **options)
    assert_same_totals(*(index(idata, model, density) for idata in fits))
