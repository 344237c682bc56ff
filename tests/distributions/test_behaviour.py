"""The distributions behave like PyMC's own."""

import importlib.util
import pickle
import re
import subprocess
import sys

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytest
from oracles import assert_same_posterior, dense_matern, normal_logp, uneven_mesh
from pytensor.link.c.basic import CLinker
from scipy import optimize, stats

import pymc_spde as spde
from pymc_spde.distributions.field import FieldRV
from pymc_spde.interpreter import NUMPY_MODE, evaluate, numpy_function

MESH, RNG = uneven_mesh(4), np.random.default_rng(0)
XY, Y = RNG.random((15, 2)), RNG.normal(size=15)
UNCOMPILED = {"mode": "FAST_COMPILE"}
QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}


@pytest.fixture
def model():
    with pm.Model(coords={"node": np.arange(MESH.n_nodes)}) as model:
        rho = pm.LogNormal("rho", -0.5, 0.2)
        u = spde.Matern("u", MESH, rho, spde.PCSigma("sigma", 0.7, 0.1) + 0.5, dims="node")
        mean = spde.project(MESH, u, pm.Data("xy", XY))
        pm.Normal("y", mean, 0.8, observed=Y, shape=mean.shape)
    return model


@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
@pytest.mark.compiled
@pytest.mark.slow
def test_nuts_finds_the_block_samplers_posterior(model, sampler):
    options = QUIET | {"chains": 2, "cores": 2 if sampler == "nutpie" else 1, "model": model}
    nuts = pm.sample(1000, tune=400, nuts_sampler=sampler, **options)
    assert_same_posterior(nuts, spde.sample(1000, **options), ["rho", "sigma", "u"])


@pytest.mark.compiled
@pytest.mark.slow
def test_nuts_chains_are_the_same_under_fork_and_spawn(model):
    options = QUIET | {"draws": 5, "tune": 5, "chains": 2, "cores": 2, "nuts_sampler": "pymc"}
    forked, spawned = (pm.sample(model=model, mp_ctx=m, **options) for m in ("fork", "spawn"))
    np.testing.assert_allclose(forked.posterior["u"], spawned.posterior["u"])
    assert not np.allclose(*forked.posterior["u"])


@pytest.mark.skipif(not importlib.util.find_spec("numpyro"), reason="NumPyro is not installed")
def test_jax_is_refused_with_the_samplers_that_work(model):
    # In its own process, because JAX's threads make every later fork unsafe.
    script = (
        "import pickle, sys, pymc as pm\n"
        "pm.sample(model=pickle.load(sys.stdin.buffer), nuts_sampler='numpyro')"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], input=cloudpickle.dumps(model), capture_output=True
    )
    assert re.search(r"NotImplementedError.*spde\.sample.*nutpie", run.stderr.decode())


def test_predictive_draws_follow_new_points(model):
    with model:
        prior = pm.sample_prior_predictive(400, random_seed=1, compile_kwargs=UNCOMPILED)
        assert prior.prior["u"].dims == ("chain", "draw", "node")
        assert prior.prior_predictive["y"].shape == (1, 400, 15)
        idata = spde.fit(2000, random_seed=1, progressbar=False)
        pm.set_data({"xy": (new := XY[:4] / 2)})
        found = pm.sample_posterior_predictive(
            idata, random_seed=1, progressbar=False, compile_kwargs=UNCOMPILED
        )
    residual = (
        found.posterior_predictive["y"].values[0].T
        - MESH.projector(new) @ idata.posterior["u"].values[0].T
    )
    assert stats.kstest(residual.ravel(), stats.norm(0, 0.8).cdf).pvalue > 1e-3


def test_an_observed_field_gives_the_maximum_likelihood_estimate():
    fields = np.random.default_rng(1).multivariate_normal(
        np.zeros(20), np.linalg.inv(dense_matern(MESH, 0.5, 2)), 30
    )
    with pm.Model():
        rho, sigma = pm.HalfFlat("rho"), pm.HalfFlat("sigma")
        spde.Matern("u", MESH, rho, sigma, observed=fields)
        found = pm.find_MAP(progressbar=False)

    def cost(logs):
        Q = dense_matern(MESH, *np.exp(logs))
        return -sum(normal_logp(x, Q) for x in fields)

    expected = np.exp(optimize.minimize(cost, [0, 0]).x)
    np.testing.assert_allclose([found["rho"], found["sigma"]], expected, rtol=1e-3)


def test_find_map_loses_a_field_whose_sigma_fit_finds():
    xy = np.random.default_rng(0).random((60, 2))
    y = 2 * np.sin(4 * xy[:, 0])
    with pm.Model():
        u = spde.Matern("u", MESH, 1.0, pm.Exponential("sigma", 1))
        pm.Normal("y", spde.project(MESH, u, xy), 1.0, observed=y)
        joint = pm.find_MAP(progressbar=False)["sigma"]
        marginal = spde.fit(random_seed=0, progressbar=False).posterior.attrs["mode_sigma"]
    A = MESH.projector(xy).toarray()
    covariance = A @ np.linalg.solve(dense_matern(MESH, 1.0, 1.0), A.T)

    def cost(log_sigma):
        sigma = np.exp(log_sigma)
        data = stats.multivariate_normal(cov=sigma**2 * covariance + np.eye(len(y)))
        return sigma - log_sigma - data.logpdf(y)

    assert marginal == pytest.approx(np.exp(optimize.minimize_scalar(cost).x), rel=0.05)
    assert joint < 0.01 * marginal


def test_find_map_gives_the_fields_conditional_mean():
    with pm.Model():
        u = spde.Matern("u", MESH, 0.5, 1.0)
        pm.Normal("y", spde.project(MESH, u, XY), 0.5, observed=Y)
        found = pm.find_MAP(progressbar=False, tol=1e-12)["u"]
    A = MESH.projector(XY).toarray()
    expected = np.linalg.solve(dense_matern(MESH, 0.5, 1.0) + 4 * A.T @ A, 4 * A.T @ Y)
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_a_model_can_be_drawn_printed_copied_and_pickled(model):
    source = pm.model_to_graphviz(model).source
    assert all(text in source for text in ("Matern", "PCSigma", "rho -> u", "u -> y"))
    assert "Matern" in model.str_repr()

    def logp(model):
        point = [np.full(np.shape(v), 0.3) for v in model.initial_point().values()]
        return numpy_function(model.value_vars, [model.logp()])(*point)[0]

    assert logp(cloudpickle.loads(cloudpickle.dumps(model))) == logp(model.copy()) == logp(model)
    variable, x = spde.Matern.dist(MESH, 0.5, 1.0), np.random.default_rng(1).normal(size=20)
    found = evaluate(pm.logp(pickle.loads(pickle.dumps(variable)), x))
    assert found == pytest.approx(normal_logp(x, dense_matern(MESH, 0.5, 1.0)))


@pytest.mark.compiled
def test_drawing_the_models_graph_compiles_nothing(model, monkeypatch):
    monkeypatch.setattr(CLinker, "accept", lambda *_, **__: pytest.fail("C was compiled"))
    assert "node (20)" in pm.model_to_graphviz(model).source


def test_a_variable_that_is_not_inlined_draws_what_an_inlined_one_does():
    variable = spde.Matern.dist(
        MESH, spde.PCRange.dist(0.3, 0.5), spde.PCSigma.dist(1, 0.5), size=2
    )
    inlined, whole = (
        pytensor.function([], variable, mode=mode)
        for mode in (NUMPY_MODE, pytensor.compile.Mode("py", None))
    )
    assert any(isinstance(node.op, FieldRV) for node in whole.maker.fgraph.apply_nodes)
    assert not any(isinstance(node.op, FieldRV) for node in inlined.maker.fgraph.apply_nodes)
    np.testing.assert_allclose(whole(), inlined())
    np.testing.assert_array_equal(whole(), whole())


def test_an_initial_value_is_kept():
    x = np.random.default_rng(1).normal(size=(2, 20))
    with pm.Model() as model:
        u = spde.Matern("u", MESH, 0.5, 1.0, alpha=1.5, over=spde.IID(2), initval=x)
    field = numpy_function(model.value_vars, model.replace_rvs_by_values([u]))
    np.testing.assert_allclose(field(*model.initial_point().values())[0], x, atol=1e-8)


@pytest.mark.compiled
def test_compiled_draws_are_seeded_and_differ_from_call_to_call():
    variable = spde.Matern.dist(MESH, spde.PCRange.dist(0.3, 0.5), 1.0)
    compiled = pm.draw(variable, 3, random_seed=1)
    np.testing.assert_allclose(compiled[0], pm.draw(variable, random_seed=1))
    assert not np.allclose(compiled[0], compiled[1])


@pytest.mark.parametrize(
    ("prior", "oracle"),
    [
        (spde.PCRange.dist(0.3, 0.1), stats.invweibull(1, scale=-0.3 * np.log(0.1))),
        (spde.PCRange.dist(0.3, 0.1, d=1), stats.invweibull(0.5, scale=0.3 * np.log(0.1) ** 2)),
        (spde.PCSigma.dist(0.3, 0.9), stats.expon(scale=-0.3 / np.log(0.9))),
    ],
)
def test_pc_priors_are_frechet_and_exponential(prior, oracle):
    x = np.array([-1.0, 0.05, 0.3, 7.0])
    np.testing.assert_allclose(evaluate(pm.logp(prior, x)), oracle.logpdf(x))
    np.testing.assert_allclose(evaluate(pm.logcdf(prior, x)), oracle.logcdf(x))
    assert evaluate(pm.icdf(prior, 0.1)) == pytest.approx(0.3)
    draws = pm.draw(prior, 2000, random_seed=1, **UNCOMPILED)
    assert stats.kstest(draws, oracle.cdf).pvalue > 1e-3


def test_project_is_the_projector_at_each_points_time():
    fields, time = np.random.default_rng(1).normal(size=(3, 20)), np.arange(15) % 3
    expected = fields @ MESH.projector(XY).T
    np.testing.assert_allclose(evaluate(spde.project(MESH, fields, XY)), expected)
    np.testing.assert_allclose(evaluate(spde.project(MESH, fields, XY, time=2)), expected[2])
    found = evaluate(spde.project(MESH, fields, XY, time=time))
    np.testing.assert_allclose(found, expected[time, np.arange(15)])


def test_importing_changes_no_global_state():
    script = """
import os, sys, warnings, logging
import matplotlib, numba, numpy, pymc, pytensor, scipy.stats, shapely, threadpoolctl, xarray
def state():
    pools = {p["filepath"]: p["num_threads"] for p in threadpoolctl.threadpool_info()}
    return pools, (
        dict(os.environ), list(warnings.filters), numpy.geterr(),
        numpy.random.get_state()[1].tolist(),
        list(logging.root.handlers), pytensor.config.get_config_hash(), "geopandas" in sys.modules,
    )
pools, before = state()
import pymc_spde
assert state()[1] == before
assert pools.items() <= state()[0].items()
"""
    subprocess.run([sys.executable, "-c", script], check=True)
