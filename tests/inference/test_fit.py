import numpy as np
import pymc as pm
import pytest
from models import MODELS
from oracles import dense_matern, uneven_mesh
from scipy import special, stats

import pymc_spde as spde
from pymc_spde.inference import sharing
from pymc_spde.inference.fit import draws as drawing
from pymc_spde.inference.fit import errors
from pymc_spde.inference.fit.misfit import Misfit
from pymc_spde.inference.latent import sites
from pymc_spde.inference.latent.curvature import Curvature

pytestmark = pytest.mark.filterwarnings("error:The normal approximation.* is poor")


@pytest.mark.parametrize("seed", [1, 2])
def test_spdetoy_matches_the_exact_posterior(spdetoy, seed, plan):
    model, exact = spdetoy
    posterior = spde.fit(4000, model=model, random_seed=seed, progressbar=False).posterior
    for name, (mean, sd) in exact.items():
        assert float(posterior[name].mean()) == pytest.approx(mean, abs=0.1 * sd)
        assert float(posterior[name].std()) == pytest.approx(sd, rel=0.15)


@pytest.mark.parametrize("zero_integral", [False, True])
def test_a_gaussian_model_has_its_exact_evidence_mode_and_moments(zero_integral):
    mesh, rng = uneven_mesh(), np.random.default_rng(0)
    xy = rng.random((40, 2))
    y, A = np.sin(4 * xy[:, 0]) + rng.normal(0, 0.3, 40), mesh.projector(xy).toarray()
    with pm.Model():
        u = spde.Matern("u", mesh, 0.5, spde.PCSigma("sigma", 1, 0.2), zero_integral=zero_integral)
        pm.Normal("y", spde.project(mesh, u, xy), 0.3, observed=y)
        posterior = spde.fit(8000, random_seed=1, progressbar=False).posterior

    S, areas = (
        np.linalg.inv(dense_matern(mesh, 0.5, 1.0)),
        1 / spde.fem.assemble(mesh).Q_f.diagonal(),
    )
    S -= zero_integral * np.outer(S @ areas, S @ areas) / (areas @ S @ areas)
    sigmas = np.linspace(0.002, 3, 1500)
    covariances = sigmas[:, None, None] ** 2 * (A @ S @ A.T) + 0.09 * np.eye(40)
    logp = np.array([stats.multivariate_normal.logpdf(y, cov=c) for c in covariances])
    logp += stats.expon.logpdf(sigmas, scale=-1 / np.log(0.2))
    weights = special.softmax(logp)
    means = sigmas[:, None] ** 2 * np.linalg.solve(covariances, y) @ A @ S
    assert posterior.attrs["log_marginal_likelihood"] == pytest.approx(
        special.logsumexp(logp) + np.log(0.002), abs=0.02
    )
    assert posterior.attrs["mode_sigma"] == pytest.approx(
        sigmas[np.argmax(logp + np.log(sigmas))], rel=0.02
    )
    assert float(posterior["sigma"].mean()) == pytest.approx(weights @ sigmas, rel=0.02)
    error = posterior["u"].mean(("chain", "draw")) - weights @ means
    assert np.abs(error / posterior["u"].std(("chain", "draw"))).max() < 0.06


@pytest.mark.slow
def test_the_mean_is_corrected_for_skew(small_counts, monkeypatch):
    options = {"model": small_counts, "random_seed": 1, "progressbar": False}
    exact = spde.sample(3000, chains=2, cores=1, **options).posterior

    def largest_error():
        draws = np.log(spde.fit(6000, **options).posterior["rate"])
        truth = np.log(exact["rate"])
        error = (draws.mean(("chain", "draw")) - truth.mean(("chain", "draw"))) / truth.std(
            ("chain", "draw")
        )
        return float(np.abs(error).max())

    assert largest_error() < 0.1
    # Sweeps that cannot settle leave the fit to Laplace's method.
    monkeypatch.setattr(sites, "_bounded_inverse", lambda ratio: np.nan * ratio)
    monkeypatch.setattr(errors, "measure_misfit", lambda *_: Misfit())
    assert largest_error() < 0.1
    monkeypatch.setattr(drawing, "skew_shift", lambda *given: 0 * given[3])
    assert largest_error() > 0.2


def test_a_poor_approximation_is_warned_of():
    with pytest.warns(UserWarning, match=r"by Laplace's method, is poor.*spde\.sample"):
        idata = spde.fit(model=MODELS["five_classes"](0), random_seed=1, progressbar=False)
    assert idata.posterior.attrs["laplace_bias"] > 1


def test_a_wrong_curvature_is_caught_in_a_gaussian_model_too(monkeypatch):
    secant = Curvature._secant
    monkeypatch.setattr(Curvature, "_secant", lambda *given: 1.5 * secant(*given))
    with pytest.warns(UserWarning, match="approximation.* is poor"):
        spde.fit(model=MODELS["car"](0), random_seed=1, progressbar=False)


def test_latents_that_are_off_are_warned_of_with_no_hyperparameter():
    # Any one effect of the four may make the total, which no normal distribution can follow.
    with pm.Model():
        effects = pm.Normal("effects", 0, 10, shape=(40, 4))
        pm.Poisson("y", pm.math.exp(effects).sum(axis=1), observed=np.full(40, 1000))
        with pytest.warns(UserWarning, match="approximation.* is poor"):
            posterior = spde.fit(random_seed=1, progressbar=False).posterior
    assert posterior.attrs["latent_bias"] > 0.5


def test_a_likelihood_whose_curvature_is_not_followed_is_warned_of():
    mesh = spde.Mesh.interval(np.arange(600))
    with pm.Model():
        u = spde.Matern("u", mesh, 50, 0.3)
        pm.Normal("highest", u.max(), 1.0, observed=1.0)
        with pytest.warns(UserWarning, match=r"spde\.sample") as caught:
            spde.fit(10, random_seed=1, progressbar=False)
    assert "couples many predictors" in str(caught[0].message)


def mirrored(prior_mean):
    """A loading whose sign only its prior can tell."""
    mesh, x = spde.Mesh.interval(np.linspace(0, 1, 30)), np.linspace(0, 1, 120)
    y = 2 * np.sin(25 * x) + np.random.default_rng(0).normal(0, 0.3, 120)
    with pm.Model() as model:
        u = spde.project(mesh, spde.Matern("u", mesh, 0.1, 1.0), x)
        pm.Normal("y", pm.Normal("loading", prior_mean, initval=0.0) * u, 0.3, observed=y)
    return model


def test_a_second_mode_is_reported_and_has_its_mass():
    model, options = mirrored(0.2), {"random_seed": 1, "progressbar": False}
    with pytest.warns(UserWarning, match="more than one mode"):
        fitted = spde.fit(4000, model=model, **options).posterior
    sampled = spde.sample(1000, model=model, chains=1, compute_convergence_checks=False, **options)
    for loading in (fitted["loading"].values, sampled.posterior["loading"].values):
        # The likelihood is even, so the odds of the two signs are the prior's.
        expected = special.expit(-2 * 0.2 * np.abs(loading)).mean()
        assert np.mean(loading < 0) == pytest.approx(expected, abs=0.05)
    assert fitted.attrs["other_modes"] == pytest.approx(expected, abs=0.05)


@pytest.mark.filterwarnings("error:The posterior has more than one mode")
def test_a_mode_of_negligible_mass_is_dropped():
    posterior = spde.fit(model=mirrored(3.0), random_seed=1, progressbar=False).posterior
    assert posterior["loading"].min() > 0


@pytest.fixture
def two_parts_with_gaps():
    rng, mesh = np.random.default_rng(0), uneven_mesh()
    with pm.Model() as model:
        for name in "ab":
            u = spde.Matern(f"u_{name}", mesh, 0.5, spde.PCSigma(f"sigma_{name}", 1.0, 0.3))
            counts = np.ma.masked_array(rng.poisson(4 * np.exp(np.sin(5 * mesh.nodes[:, 0]))))
            counts[:3] = np.ma.masked
            pm.Poisson(name, 4 * pm.math.exp(u), observed=counts)
    return model


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("model", ["small_counts", "two_parts_with_gaps"])
def test_the_result_does_not_depend_on_the_cores(model, request, monkeypatch):
    monkeypatch.setattr(sharing, "_FORK_SECONDS", 0)
    options = {"model": request.getfixturevalue(model), "random_seed": 1, "progressbar": False}
    alone, shared = (spde.fit(100, cores=cores, **options).posterior for cores in (1, 3))
    for name in alone.data_vars:
        np.testing.assert_array_equal(shared[name], alone[name])
    for name in ("factorisations", "laplace_bias", "log_marginal_likelihood"):
        assert shared.attrs[name] == alone.attrs[name]


def test_the_result_is_seeded_and_works_with_pymc(small_counts, capsys):
    with small_counts:
        idata = spde.fit(50, random_seed=1)
        assert "Drawing" in capsys.readouterr().out
        again = spde.fit(50, random_seed=1, progressbar=False, var_names=["u"])
        predictive = pm.sample_posterior_predictive(
            idata, progressbar=False, random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}
        )
        spde.sample(5, tune=5, chains=1, progressbar=False, compute_convergence_checks=False)
    assert list(again.posterior.data_vars) == ["u"]
    np.testing.assert_array_equal(again.posterior["u"], idata.posterior["u"])
    assert idata.posterior["u"].dims == ("chain", "draw", "node")
    expected = float(idata.posterior["rate"].mean())
    assert float(predictive.posterior_predictive["y"].mean()) == pytest.approx(expected, rel=0.1)


def test_a_model_that_needs_pymcs_steps_is_refused():
    with pm.Model():
        spde.Matern("u", uneven_mesh(), 0.5, 1.0 + pm.Bernoulli("switch", 0.5))
        with pytest.raises(ValueError, match=r"switch, because it is discrete.*spde\.sample"):
            spde.fit()
