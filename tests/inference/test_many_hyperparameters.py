"""Models with many hyperparameters, beside quadrature and simulated truths."""

import numpy as np
import pymc as pm
import pytest
from communities import community, correlations
from scipy import special, stats

import pymc_spde as spde
from pymc_spde.inference.hyper import integration

QUIET = {"random_seed": 1, "progressbar": False}


@pytest.mark.filterwarnings("ignore:The budget ended")
def test_chains_give_the_exact_intervals_and_marginal_likelihood(monkeypatch):
    monkeypatch.setattr(integration, "_ACCURATE", 0)
    monkeypatch.setattr(integration, "_HOPELESS", 0)
    monkeypatch.setattr(integration, "_FAIR_TRIAL", 256)
    y = np.random.default_rng(0).normal(0, np.linspace(1.5, 3, 10), (15, 10))
    with pm.Model():
        effects = pm.Normal("effects", 0, pm.LogNormal("sd", 0.5, 0.5, shape=10), shape=y.shape)
        pm.Normal("y", effects, 1, observed=y)
        found = spde.fit(2000, budget=3500, **QUIET).posterior
    assert np.isnan(found.attrs["pareto_k"])
    assert found.attrs["evaluations"] <= 3500

    logs, step = np.linspace(-3, 3, 1201, retstep=True)
    heights = stats.norm.logpdf(y[..., None], 0, np.sqrt(1 + np.exp(2 * logs))).sum(axis=0)
    heights += stats.norm.logpdf(logs, 0.5, 0.5) + np.log(step)
    exact = special.logsumexp(heights, axis=1).sum()
    assert found.attrs["log_marginal_likelihood"] == pytest.approx(exact, abs=0.15)
    shares, draws = special.softmax(heights, axis=1), np.log(found["sd"].values[0])
    sds = np.sqrt(shares @ logs**2 - (shares @ logs) ** 2)
    assert np.abs((draws.mean(axis=0) - shares @ logs) / sds).max() < 0.15
    low, high = np.quantile(draws, [0.025, 0.975], axis=0)[..., None]
    held = np.sum(shares * ((logs > low) & (logs < high)), axis=1)
    assert np.abs(held - 0.95).max() < 1.5 * found.attrs["interval_error"] < 0.05


@pytest.mark.filterwarnings("ignore:With budget=0")
def test_a_factor_model_with_over_64_hyperparameters_finds_the_correlations():
    model, truth = community(34, 2, 150, 0)
    loadings = spde.fit(200, model=model, budget=0, **QUIET).posterior["loadings"].values[0]
    low, high = np.quantile(correlations(loadings), [0.025, 0.975], axis=0)
    assert np.mean((low < truth) & (truth < high)) > 0.85
    assert np.median(high - low) < 0.5
