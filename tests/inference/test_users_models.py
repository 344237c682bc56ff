"""Models as users write them. benchmarks/suite.py runs them all, at length."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from models import MODELS, survey
from oracles import uneven_mesh
from scipy import special, stats
from suite import compared, entries, exact_run

import pymc_spde as spde
from pymc_spde.inference.mcmc.proposals import Proposals
from pymc_spde.posterior.mixing import r_hat_and_ess

QUIET = {"random_seed": 1, "progressbar": False}
SHORT = QUIET | {"draws": 30, "tune": 60, "chains": 1, "compute_convergence_checks": False}
MESH, RNG = uneven_mesh(5), np.random.default_rng(0)
XY = RNG.random((60, 2))
COUNTS = RNG.poisson(np.exp(1 + np.sin(5 * XY[:, 0])))

pytestmark = [
    pytest.mark.filterwarnings("ignore::pymc_spde.posterior.checks.FitWarning"),
    pytest.mark.filterwarnings("error:The normal approximation.* is poor"),
]


def predictor(xy=XY):
    u = spde.Matern("u", MESH, 0.5, spde.PCSigma("sigma", 2, 0.05))
    return pm.Normal("a") + spde.project(MESH, u, xy)


@pytest.mark.parametrize(
    "name", ["car", "mvnormal_precision", "mvnormal_covariance", "quadratic_potential"]
)
def test_a_gaussian_prior_in_pymcs_words_has_its_exact_posterior(name):
    model = MODELS[name](1)
    posterior, y = (
        spde.fit(4000, model=model, **QUIET).posterior,
        model.rvs_to_values[model["y"]].data,
    )
    i, j = np.divmod(np.arange(225), 15)
    W = 1 * (abs(i[:, None] - i) + abs(j[:, None] - j) == 1)
    S, taus = np.linalg.inv(np.diag(W.sum(1)) - 0.95 * W), np.linspace(0.5, 4, 36)
    logp = [stats.multivariate_normal.logpdf(y, cov=S / t + 25 + np.eye(225) / 4) for t in taus]
    weights = special.softmax(logp + stats.gamma.logpdf(taus, 2, scale=2))
    sd = np.sqrt(np.cov(taus, aweights=weights, ddof=0))
    assert float(posterior["tau"].mean()) == pytest.approx(weights @ taus, abs=0.1 * sd)
    assert float(posterior["tau"].std()) == pytest.approx(sd, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["occupancy", "pixel_sums", "rare_presence"])
def test_fit_agrees_with_the_exact_sampler(name):
    model = MODELS[name](0)
    exact = entries(exact_run(model, 0, draws=1000, chains=2))[1]
    assert r_hat_and_ess(exact)[1].min() > 0.15 * 2000
    assert compared(spde.fit(4000, model=model, **QUIET).posterior, exact)["error"] < 0.25


@pytest.mark.usefixtures("published")
def test_the_surveys_presence_has_the_posterior_of_an_independent_sampler():
    posterior = spde.fit(model=survey(["presence"]), **QUIET).posterior
    for name, mean, sd in (("range", 3.564, 0.195), ("O", 0.673, 0.120), ("E", 0.083, 0.188)):
        found = np.log(posterior[f"presence_{name}"])
        assert float(found.mean()) == pytest.approx(mean, abs=0.15 * sd)
        assert float(found.std()) == pytest.approx(sd, rel=0.15)


def test_many_loadings_are_hyperparameters_and_are_recovered():
    rng = np.random.default_rng(1)
    truth, surface = rng.normal(size=12), np.sin(5 * XY[:, :1])
    with pm.Model():
        u = spde.project(MESH, spde.Matern("u", MESH, 0.5, pm.HalfNormal("sigma")), XY)
        weights = pt.concatenate([[1.0], pm.Normal("loadings", shape=12)])
        pm.Normal("y", u[:, None] * weights, 0.3, observed=rng.normal(surface * [1, *truth], 0.3))
        fitted, sampled = (
            spde.fit(**QUIET).posterior,
            spde.sample(**SHORT | {"draws": 200}).posterior,
        )
    for posterior in (fitted, sampled):
        draws = posterior["loadings"].values[0]
        assert np.all(np.abs(draws.mean(axis=0) - truth) < 4 * draws.std(axis=0))
        assert draws.std(axis=0).max() < 0.2


def test_a_start_at_which_the_model_is_undefined_is_jittered():
    model = MODELS["extreme_values"](0)
    assert not np.isfinite(model.point_logps()["y"])
    fitted, sampled = spde.fit(model=model, **QUIET), spde.sample(model=model, **SHORT)
    for idata in (fitted, sampled):
        assert float(idata.posterior["xi"].mean()) == pytest.approx(0.15, abs=0.15)


def test_a_row_with_no_effort_and_no_catch_changes_nothing():
    def run(xy, effort, y):
        with pm.Model(), np.errstate(divide="ignore"):
            pm.Poisson("y", pt.exp(predictor(xy) + np.log(effort)), observed=y)
            spde.sample(**SHORT)
            return spde.fit(**QUIET).posterior

    padded = run(np.vstack([XY, XY[:1]]), np.append(np.full(60, 2.0), 0), np.append(COUNTS, 0))
    plain = run(XY, np.full(60, 2.0), COUNTS)
    for name in ("log_marginal_likelihood", "mode_sigma"):
        assert padded.attrs[name] == pytest.approx(plain.attrs[name], rel=1e-4)
    with pytest.raises(pm.exceptions.SamplingError, match="y is not finite"):
        run(XY, np.zeros(60), COUNTS)


@pytest.mark.skipif(pm.__version__ < "5.28", reason="pymc.dims has no count likelihood yet")
def test_variables_from_pymc_dims_give_the_same_fit():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import pymc.dims as pmd

    with pm.Model(coords={"row": range(60)}):
        u = spde.Matern("u", MESH, 0.5, spde.PCSigma("sigma", 2, 0.05))
        eta = pmd.Normal("a") + pmd.as_xtensor(spde.project(MESH, u, XY), dims=["row"])
        mean = pmd.Deterministic("mean", pmd.math.exp(eta))
        y = pmd.as_xtensor(COUNTS, dims=["row"])
        pmd.NegativeBinomial("y", mean, pmd.Gamma("k", 5, 1), observed=y)
        labelled, sampled = spde.fit(**QUIET).posterior, spde.sample(**SHORT).posterior
    with pm.Model():
        pm.NegativeBinomial("y", pt.exp(predictor()), pm.Gamma("k", 5, 1), observed=COUNTS)
        plain = spde.fit(**QUIET).posterior
    for name in ("log_marginal_likelihood", "mode_sigma", "mode_k"):
        assert labelled.attrs[name] == pytest.approx(plain.attrs[name], rel=1e-3)
    assert labelled["mean"].dims == sampled["mean"].dims == ("chain", "draw", "row")


def test_the_arguments_of_nuts_are_accepted_when_nothing_is_left_to_it():
    with pm.Model():
        pm.Poisson("y", pt.exp(predictor()), observed=COUNTS)
        plain = spde.sample(**SHORT).posterior["u"]
        for options in ({"target_accept": 0.95}, {"nuts": {"max_treedepth": 12}}):
            np.testing.assert_array_equal(spde.sample(**SHORT, **options).posterior["u"], plain)


def test_a_numerical_failure_while_adapting_does_not_end_the_chain(monkeypatch):
    def fail(*_):
        raise np.linalg.LinAlgError("Matrix is not positive definite")

    monkeypatch.setattr(Proposals, "_fit", fail)
    with pm.Model():
        pm.Poisson("y", pt.exp(predictor()), observed=COUNTS)
        assert float(spde.sample(**SHORT).sample_stats["hyper_acceptance"].mean()) > 0.5
