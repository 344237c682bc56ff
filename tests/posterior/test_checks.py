"""Each finding is tested on a real fit that has the fault, and on one that hasn't."""

import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_spde as spde
from pymc_spde.interpreter import NUMPY_MODE
from pymc_spde.mesh import space_of
from pymc_spde.posterior.checks import FitWarning, warn_of_serious_findings

pytestmark = pytest.mark.filterwarnings("ignore::pymc_spde.posterior.checks.FitWarning")

X = np.linspace(0, 10, 200)


def matern_path(length):
    scaled = np.sqrt(12) * np.abs(X - X[:, None]) / length
    covariance = (1 + scaled) * np.exp(-scaled) + 1e-9 * np.eye(len(X))
    return np.linalg.cholesky(covariance) @ np.random.default_rng(0).normal(size=len(X))


def line_model(signal, edge=0.1, margin=2, noise=0.2, lower=0.5):
    mesh = spde.Mesh.interval(np.linspace(-margin, 10 + margin, int((10 + 2 * margin) / edge) + 1))
    y = signal + noise * np.random.default_rng(1).normal(size=len(X))
    with pm.Model() as model:
        rho = spde.PCRange("rho", lower=lower, prob=0.5, d=1)
        u = spde.Matern("u", mesh, range=rho, sigma=spde.PCSigma("sigma", upper=1, prob=0.3))
        pm.Normal("y", spde.project(mesh, u, X), noise, observed=y)
    return model


def fitted(model, **options):
    return spde.fit(model=model, random_seed=0, progressbar=False, **options)


def kinds(idata, model):
    return {finding.kind for finding in spde.check(idata, model=model).findings}


@pytest.fixture(scope="module")
def sound():
    model = line_model(matern_path(1.5))
    return fitted(model), model


def test_a_sound_fit_has_no_findings(sound):
    assert kinds(*sound) == set()
    with warnings.catch_warnings(action="error"):
        warn_of_serious_findings(*sound)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("coarse_mesh", {"signal": matern_path(1.5), "edge": 0.5}),
        ("near_boundary", {"signal": matern_path(1.5), "margin": 0}),
        ("range_below_edge", {"signal": np.cos(2 * np.pi * X), "edge": 0.5, "lower": 0.2}),
        ("range_beyond_domain", {"signal": 0.5 * X, "edge": 0.5}),
        ("sigma_collapsed", {"signal": 0}),
        ("repeats_prior", {"signal": 0, "noise": 100}),
    ],
)
def test_a_faulty_fit_has_its_finding(kind, options):
    model = line_model(**options)
    assert kind in kinds(fitted(model), model)


@pytest.mark.parametrize(
    ("visits", "has_nodes", "is_found"), [(8, False, True), (1, False, False), (8, True, False)]
)
def test_stations_that_share_triangles_are_found(visits, has_nodes, is_found):
    xy = np.tile(np.random.default_rng(0).random((30, 2)), (visits, 1))
    mesh = spde.Mesh.from_points(xy, max_edge=0.25, offset=0.5, nodes_at_points=has_nodes)
    with pm.Model() as model:
        u = spde.Matern("u", mesh, pm.Gamma("rho", 2, 2), 1)
        pm.Normal("y", spde.project(mesh, u, xy), observed=np.zeros(len(xy)))
    assert ("crowded_stations" in kinds(made_up(rho=1), model)) == is_found


def test_a_short_run_has_not_converged_and_a_long_one_has(sound):
    model = sound[1]
    options = {"model": model, "chains": 2, "cores": 1, "progressbar": False, "random_seed": 0}
    short = spde.sample(10, tune=20, **options)
    with pytest.warns(FitWarning, match="not converged"):
        warn_of_serious_findings(short, model)
    assert kinds(spde.sample(800, tune=200, **options), model) == set()


@pytest.mark.parametrize("method", ["fit", "sample"])
def test_loo_works_on_the_results(sound, method):
    model = sound[1]
    options = {"tune": 100, "chains": 1} if method == "sample" else {}
    idata = getattr(spde, method)(300, model=model, random_seed=0, progressbar=False, **options)
    pm.compute_log_likelihood(
        idata, model=model, progressbar=False, compile_kwargs={"mode": NUMPY_MODE}
    )
    with warnings.catch_warnings(action="ignore"):
        loo = az.loo(idata)
    # No model predicts better than the noise allows, and this one nearly gets there.
    best = -np.log(0.2) - np.log(2 * np.pi * np.e) / 2
    assert best - 0.3 < (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) / len(X) < best + 0.1


def made_up(attrs=None, diverging=0, **centres):
    """Independent draws about the given centres, in the shape of a sampler's result."""
    rng = np.random.default_rng(0)
    draws = {
        n: (("chain", "draw"), c + 0.01 * rng.normal(size=(2, 500))) for n, c in centres.items()
    }
    stats = xr.Dataset(
        {"diverging": (("chain", "draw"), np.arange(1000).reshape(2, 500) < diverging)}
    )
    return xr.DataTree.from_dict(
        {"posterior": xr.Dataset(draws, attrs=attrs), "sample_stats": stats}
    )


@pytest.mark.parametrize(
    "idata",
    [
        made_up(rho=np.array([[1.5], [1.6]]), sigma=1),
        made_up(rho=1.5, sigma=1, diverging=3),
        made_up({"inference_method": "laplace", "pareto_k": 0.8, "laplace_bias": 0}, rho=1.5),
        made_up({"inference_method": "laplace", "pareto_k": 0.1, "laplace_bias": 0.6}, rho=1.5),
        made_up(rho=1.5, sigma=1).isel(draw=[0]),
        made_up(rho=1.5, sigma=1).isel(draw=[0] * 500, chain=[0]),
    ],
    ids=["two modes", "divergences", "pareto k", "bias", "one draw", "stuck"],
)
def test_each_sign_of_poor_convergence_is_serious(idata):
    (finding,) = spde.check(idata, model=line_model(0)).findings
    assert (finding.kind, finding.serious) == ("convergence", True)


@pytest.mark.parametrize(
    "mesh",
    [
        spde.Mesh.grid(np.linspace(0, 4, 13), np.linspace(0, 4, 13)),
        spde.Mesh.interval(np.linspace(0, 4, 9), periodic=True),
        spde.Mesh.sphere(max_edge=0.5),
    ],
    ids=["plane", "circle", "sphere"],
)
def test_a_range_that_is_an_expression_is_checked_on_any_mesh(mesh):
    with pm.Model() as model:
        log_range = pm.Normal("a") + pm.Normal("b") * np.linspace(0.9, 1.1, mesh.n_nodes)
        u = spde.Matern("u", mesh, range=pm.math.exp(log_range), sigma=1, over=spde.IID(2))
        pm.Normal("y", spde.project(mesh, u, np.eye(space_of(mesh).dim) + 1.5, time=0))
    assert "range_below_edge" in kinds(made_up(a=-3, b=1), model)
    assert "coarse_mesh" in kinds(made_up(a=-1, b=1), model)
    assert not {"coarse_mesh", "range_below_edge"} & kinds(made_up(a=0.5, b=1), model)
    assert "not checked" in repr(spde.check(made_up(a=0.5), model=model))


def test_the_report_says_what_to_change_in_text_and_html():
    with line_model(0):
        report = spde.check(made_up(rho=0.3, sigma=1))
    for text in (" ".join(repr(report).split()), report._repr_html_()):
        assert "1 finding, none serious" in text
        assert "at most 0.06 (max_edge)" in text


def test_lengths_in_metres_are_written_out():
    mesh = spde.Mesh.interval(np.linspace(0, 40_000, 11))
    with pm.Model():
        spde.Matern("u", mesh, range=pm.Exponential("rho"), sigma=1)
        text = " ".join(repr(spde.check(made_up(rho=15_000))).split())
    assert "range 15000, edge at the data 4000" in text
    assert "at most 3000 (max_edge)" in text
    assert "edge 4000 (median)" in repr(mesh)


def test_the_wrong_draws_are_refused():
    with pytest.raises(TypeError, match="whole result"):
        spde.check(made_up(rho=1).posterior["rho"], model=line_model(0))
    with pytest.raises(ValueError, match="another model"):
        spde.check(made_up(other=1), model=line_model(0))
