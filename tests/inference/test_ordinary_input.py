"""Untidy but ordinary input gives the posterior that clean input gives."""

import gc
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import dense_matern, normal_logp, uneven_mesh

import pymc_spde as spde
from pymc_spde.interpreter import evaluate, numpy_function

RNG = np.random.default_rng(0)
XY, X = RNG.random((80, 2)), RNG.normal(size=80)
ETA = np.sin(5 * XY[:, 0]) + np.cos(3 * XY[:, 1]) + 0.3 * X
REALS, COUNTS = RNG.normal(ETA, 0.3), RNG.poisson(np.exp(ETA))
MESH = uneven_mesh(7)
QUIET = {"random_seed": 1, "progressbar": False}
CHAINS = QUIET | {"chains": 1, "tune": 200, "compute_convergence_checks": False}

pytestmark = pytest.mark.filterwarnings("ignore::pymc_spde.posterior.checks.FitWarning")


def field(mesh=MESH, xy=XY, length=1.0, height=1.0):
    rho, sigma = spde.PCRange("rho", 0.3 * length, 0.5), spde.PCSigma("sigma", height, 0.3)
    return spde.project(mesh, spde.Matern("u", mesh, rho, sigma), xy)


def assert_alike(found, expected, tolerance=0.2):
    """Compare draws by their quartiles, in units of the interquartile range."""
    ours, theirs = (np.quantile(draws, [0.25, 0.5, 0.75]) for draws in (found, expected))
    np.testing.assert_allclose(ours, theirs, atol=tolerance * (theirs[2] - theirs[0]))


@pytest.fixture(scope="module")
def clean():
    with pm.Model():
        mean = pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * X + field()
        pm.Normal("y", mean, spde.PCSigma("noise", 1, 0.3), observed=REALS)
        return spde.fit(2000, **QUIET).posterior


@pytest.mark.parametrize(
    ("length", "origin", "height"), [(1e-6, 0, 1e7), (1e7, 0, 1e-6), (1e3, 6.5e6, 1.0)]
)
def test_units_and_origin_leave_the_posterior_unchanged(clean, length, origin, height):
    mesh = spde.Mesh(MESH.nodes * length + origin, MESH.triangles)
    with pm.Model():
        mean = pm.Normal("a", 0, 10 * height) + pm.Normal("b", 0, 10 * height) * X
        mean += field(mesh, XY * length + origin, length, height)
        pm.Normal("y", mean, spde.PCSigma("noise", height, 0.3), observed=REALS * height)
        fitted, sampled = spde.fit(2000, **QUIET).posterior, spde.sample(1200, **CHAINS).posterior
    for name, unit in (("rho", length), ("sigma", height), ("b", height), ("noise", height)):
        assert_alike(fitted[name] / unit, clean[name], 0.05)
        assert_alike(sampled[name] / unit, clean[name])


def test_unscaled_and_collinear_covariates_give_the_same_slope(clean):
    design = np.column_stack([1e6 * X, 1e6 * X, np.full(80, 2000.0)])
    with pm.Model():
        b = pm.Normal("b", 0, [1e-5, 1e-5, 0.005])
        pm.Normal("y", design @ b + field(), spde.PCSigma("noise", 1, 0.3), observed=REALS)
        posterior = spde.fit(2000, **QUIET).posterior
    assert_alike(1e6 * (posterior["b"][..., 0] + posterior["b"][..., 1]), clean["b"])
    assert_alike(posterior["rho"], clean["rho"])


def test_collinear_covariates_with_flat_priors_are_an_error():
    with pm.Model():
        pm.Normal(
            "y", np.column_stack([X, 3 * X]) @ pm.Flat("b", shape=2) + field(), 0.3, observed=REALS
        )
        with pytest.raises(pm.exceptions.SamplingError, match="collinear"):
            spde.fit(**QUIET)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_missing_responses_give_the_posterior_without_their_rows(clean):
    xy, x, y = np.vstack([XY, XY[:9] / 2]), np.append(X, X[:9]), np.append(REALS, [np.nan] * 9)
    with pm.Model():
        mean = pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * x + field(xy=xy)
        pm.Normal("y", mean, spde.PCSigma("noise", 1, 0.3), observed=y)
        posterior = spde.fit(2000, **QUIET).posterior
    for name in ("rho", "sigma", "b", "noise"):
        assert_alike(posterior[name], clean[name])
    assert posterior["y"].shape == (1, 2000, 89)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("likelihood", ["Poisson", "Gamma"])
def test_missing_counts_and_amounts_change_nothing_and_are_predicted(likelihood):
    def run(xy, y):
        with pm.Model():
            mean = pm.Deterministic("mean", pt.exp(pm.Normal("a") + field(xy=xy)))
            if likelihood == "Poisson":
                pm.Poisson("y", mean, observed=y)
            else:
                pm.Gamma("y", 3, 3 / mean, observed=y + 0.5)
            return spde.fit(**QUIET).posterior, spde.sample(400, **CHAINS).posterior

    with_gaps = run(np.vstack([XY, XY[:40] / 2]), np.append(COUNTS, [np.nan] * 40))
    for found, expected in zip(with_gaps, run(XY, COUNTS), strict=True):
        assert_alike(found["rho"], expected["rho"])
        mean = found["mean"].values[..., 80:]
        variance = mean if likelihood == "Poisson" else mean**2 / 3
        residual = (found["y_unobserved"].values - mean) / np.sqrt(variance)
        assert residual.mean() == pytest.approx(0, abs=0.04)
        assert residual.std() == pytest.approx(1, abs=0.05)


def test_all_zero_counts_have_the_posterior_that_rejection_sampling_gives():
    rng, few = np.random.default_rng(1), XY[:12]
    with pm.Model():
        sigma = spde.PCSigma("sigma", 1, 0.3)
        u = spde.project(MESH, spde.Matern("u", MESH, 0.5, sigma), few)
        pm.Poisson("y", pt.exp(pm.Normal("a", 0, 2) + u), observed=np.zeros(12, int))
        posterior = spde.sample(3000, **CHAINS).posterior
    A = MESH.projector(few).toarray()
    covariance = A @ np.linalg.solve(dense_matern(MESH, 0.5, 1.0), A.T)
    a, sigmas = rng.normal(0, 2, 200_000), rng.exponential(-1 / np.log(0.3), 200_000)
    eta = a[:, None] + sigmas[:, None] * rng.multivariate_normal(np.zeros(12), covariance, len(a))
    kept = rng.random(len(a)) < np.exp(-np.exp(eta).sum(axis=1))
    assert_alike(posterior["a"], a[kept])
    assert_alike(posterior["sigma"], sigmas[kept])


@pytest.mark.filterwarnings("error:The likelihood couples")
@pytest.mark.parametrize("level", [20, 25])
def test_huge_counts_pin_the_predictor(level):
    truth = level + MESH.projector(XY) @ np.sin(5 * MESH.nodes[:, 0])
    # As floats, since PyMC would wrap integers past 2**31.
    counts = np.random.default_rng(1).poisson(np.exp(truth)).astype(float)
    with pm.Model():
        eta = pm.Deterministic("eta", pm.Normal("a", 0, 30) + field())
        pm.Poisson("y", pt.exp(eta), observed=counts)
        for idata in (spde.fit(**QUIET), spde.sample(300, **CHAINS)):
            draws = idata.posterior["eta"].values[0]
            assert np.all(np.abs(draws.mean(axis=0) - truth) < 5 * draws.std(axis=0))
            assert draws.std(axis=0).max() < 1e-4


@pytest.mark.parametrize(
    "container",
    [
        lambda a: a.tolist(),
        lambda a: a.astype(np.int16),
        lambda a: a.astype(np.float32),
        lambda a: np.broadcast_to(a, a.shape),
        lambda a: np.repeat(a, 2, axis=0)[::2],
        lambda a: (pd.DataFrame if a.ndim == 2 else pd.Series)(a).astype("Int64"),
        lambda a: pl.DataFrame(a, orient="row") if a.ndim == 2 else pl.Series(a),
        xr.DataArray,
    ],
)
def test_any_container_gives_the_same_density_and_projection(container):
    mesh, values = spde.Mesh.grid(range(4), range(5)), 1.0 + np.arange(20) % 3
    points, time = np.array([[0.0, 1], [3, 2], [1, 1]]), np.array([1.0, 0, 1])
    variable = spde.Matern.dist(mesh, container(values), container(values))
    Q = spde.Matern.precision(mesh, values, values).toarray()
    assert evaluate(pm.logp(variable, values)) == pytest.approx(normal_logp(values, Q))
    found = spde.project(
        mesh, container(np.array([values, -values])), container(points), container(time)
    )
    np.testing.assert_allclose(evaluate(found), [-values[4], values[11], -values[5]])


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 2**32), st.floats(0, 7), st.floats(-1e3, 1e3), st.floats(0.05, 3))
def test_renumbering_turning_and_shifting_a_mesh_leave_logp_unchanged(seed, angle, shift, range_):
    rng = np.random.default_rng(seed)
    mesh = spde.Mesh.from_points(rng.random((5, 2)), max_edge=0.25)
    order, x = rng.permutation(mesh.n_nodes), rng.normal(size=mesh.n_nodes)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    triangles = rng.permuted(np.argsort(order)[mesh.triangles], axis=1)
    moved = spde.Mesh(mesh.nodes[order] @ turn + shift, triangles)
    Q = spde.Matern.precision(mesh, range_, 1.3).toarray()
    np.testing.assert_array_equal(Q, Q.T)
    assert np.linalg.eigvalsh(Q)[0] > 0
    found = evaluate(pm.logp(spde.Matern.dist(moved, range_, 1.3), x[order]))
    assert found == pytest.approx(normal_logp(x, Q), rel=1e-8)


def flat_counts(range_, sigma):
    with pm.Model() as model:
        rho, sigma = (pm.LogNormal(n, np.log(v), 1) for n, v in (("rho", range_), ("sigma", sigma)))
        u = spde.project(MESH, spde.Matern("u", MESH, rho, sigma), XY)
        pm.Poisson("y", pt.exp(pm.Normal("a") + u), observed=np.full(80, 2))
    return model


# At a tiny range or sigma the field vanishes, and the posterior is the prior. At a huge range it is
# a constant whose sd is proportional to range times sigma, which lowers both logarithms by one.
@pytest.mark.parametrize(("range_", "sigma", "shift"), [(1e-6, 1, 0), (1, 1e-12, 0), (1e6, 1, -1)])
def test_extreme_ranges_and_a_vanishing_sigma_have_their_known_posteriors(range_, sigma, shift):
    posterior = spde.sample(1500, model=flat_counts(range_, sigma), **CHAINS).posterior
    expected = np.random.default_rng(0).normal(shift, 1, 10_000)
    assert_alike(np.log(posterior["rho"] / range_), expected)
    assert_alike(np.log(posterior["sigma"] / sigma), expected)


def test_every_chain_starts_where_rounding_spoils_most_factorisations():
    options = CHAINS | {"chains": 20, "tune": 2, "compute_convergence_checks": False}
    sampled = spde.sample(3, model=flat_counts(1e4, 1e-7), **options)
    assert np.isfinite(sampled.sample_stats["log_density"]).sum() == 60


def test_a_posterior_that_rounding_cuts_short_is_reported():
    model = flat_counts(1e4, 1e-7)
    sampled = spde.sample(300, model=model, **CHAINS)
    assert np.isfinite(sampled.sample_stats["log_density"]).all()
    for idata in (sampled, spde.fit(model=model, **QUIET)):
        findings = spde.check(idata, model=model).findings
        assert ("rounding", True) in [(finding.kind, finding.serious) for finding in findings]


@pytest.fixture(scope="module")
def logp_and_gradient():
    t = pt.dvector()
    logp = pm.logp(spde.Matern.dist(MESH, t[0], 1.0, anisotropy=(t[1], 0.3)), MESH.nodes[:, 0])
    return numpy_function([t], [logp, pt.grad(logp, t)])


def test_threads_sharing_a_model_get_their_own_answers(backend, logp_and_gradient):
    points = np.random.default_rng(1).uniform(0.3, 2, (200, 2))
    expected = [np.hstack(logp_and_gradient(point)) for point in points]
    with ThreadPoolExecutor(4) as pool:
        found = [np.hstack(result) for result in pool.map(logp_and_gradient, points)]
    np.testing.assert_array_equal(found, expected)


def test_repeated_evaluation_keeps_no_memory(logp_and_gradient):
    def run(seed):
        for point in np.random.default_rng(seed).uniform(0.3, 2, (300, 2)):
            logp_and_gradient(point)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        first, second = run(0), run(1)
    finally:
        tracemalloc.stop()
    # One kept factor takes 5 kB, and Python's own bounded caches are still filling.
    assert second - first < 20 * 5_000
