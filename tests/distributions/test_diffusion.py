import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from field_oracles import assert_inference_sees, covariance_of_draws, logp_of, precision_of
from oracles import (
    central_difference,
    dense_fem,
    normal_logp,
    quick_draw,
    uneven_mesh,
)
from scipy import linalg

import pymc_spde as spde
from pymc_spde.interpreter import evaluate
from pymc_spde.ops import combinations, factored
from pymc_spde.precision import diffusion_logdet

MESH = uneven_mesh(3)
TIMES = np.array([0, 1, 1.5, 4, 4.2])


@pytest.fixture(params=["by wave", "by root", "by root, in turn"])
def route(request, monkeypatch):
    if request.param != "by wave":
        monkeypatch.setattr(diffusion_logdet, "_FEW_NODES", 0)
    if request.param == "by root, in turn":
        monkeypatch.setattr(diffusion_logdet, "_SIDE_BY_SIDE", 0)


def dense_precision(mesh, times, range_, sigma, time_range):
    """DEMF(1, 2, 1) in its usual parameters, the three gammas."""
    _, D, C = dense_fem(mesh)
    _, M2, M0 = dense_fem(spde.Mesh.interval(times))
    M1 = np.diag(np.isin(times, [times[0], times[-1]]))
    gs2 = 8 / range_**2
    gt, K = time_range * gs2 / 2, gs2 * np.diag(C) + D
    K2, K3 = K / C @ K, K / C @ K / C @ K
    Q = np.kron(np.diag(M0), K3) + gt * np.kron(M1, K2) + gt**2 * np.kron(M2, K)
    return Q / (8 * np.pi * sigma**2 * gt * gs2)


def diffusion(range_=0.8, sigma=1.3, time_range=6.0, mesh=MESH, times=TIMES, **options):
    return spde.Diffusion.dist(mesh, range_, sigma, times=times, time_range=time_range, **options)


@pytest.mark.parametrize("times", [TIMES, [3.0, 5.0], 1e6 * np.arange(4.0)])
def test_density_draws_and_matrix_match_a_dense_computation(route, times):
    time_range = 2 * np.ptp(times)
    variable = diffusion(times=times, time_range=time_range)
    Q = dense_precision(MESH, times, 0.8, 1.3, time_range)
    assert_inference_sees(variable, np.linalg.inv(Q))
    x = quick_draw(variable, 0)
    np.testing.assert_allclose(logp_of(variable, x), normal_logp(x.ravel(), Q))


def test_a_mesh_in_two_parts_and_replicates(route):
    nodes, triangles = MESH.nodes, MESH.triangles
    mesh = spde.Mesh(np.r_[nodes, 2 * nodes + 3], np.r_[triangles, triangles + len(nodes)])
    covariance = np.linalg.inv(dense_precision(mesh, TIMES[:3], 0.8, 1.3, 6))
    variable = diffusion(mesh=mesh, times=TIMES[:3], over=spde.IID(2))
    assert_inference_sees(variable, np.kron(np.eye(2), covariance))


def test_gradient_in_the_parameters(route):
    x, at, theta = quick_draw(diffusion(), 0), np.array([0.7, 1.1, 5.0]), pt.dvector()
    gradient = pt.grad(pm.logp(diffusion(theta[0], theta[1], theta[2]), x), theta)
    expected = central_difference(
        lambda t: normal_logp(x.ravel(), dense_precision(MESH, TIMES, *t)), at
    )
    np.testing.assert_allclose(evaluate(gradient, {theta: at}), expected, 1e-5)


def test_the_density_factorises_nothing_that_joins_space_and_time(route, monkeypatch):
    seen, factorize = [], factored.factorize
    for module in (factored, combinations):
        monkeypatch.setattr(module, "factorize", lambda p, v: seen.append(p) or factorize(p, v))
    logp_of(diffusion(range_=0.123), np.zeros((5, 12)))
    parts = [np.bincount(spde.linalg.anchors.Anchors.of(pattern).parts) for pattern in seen]
    assert max(sizes.max() for sizes in parts) <= MESH.n_nodes


def test_whitening_undoes_a_draw_and_both_have_gradients_and_pickle():
    precision, z = precision_of(diffusion()), pt.dvector()
    x, at = precision.color(z), np.sin(np.arange(60.0))
    graphs = z, precision.whiten(x), pt.grad(precision.quadratic(x) / 2, z)
    graphs += (pt.grad(pt.sum(precision.whiten(x) ** 2) / 2, z),)
    z, *identities = cloudpickle.loads(cloudpickle.dumps(graphs))
    for identity in identities:
        np.testing.assert_allclose(evaluate(identity, {z: at}), at, atol=1e-8)


def test_each_wave_decays_at_the_rate_that_the_spectrum_gives():
    mesh, times = spde.Mesh.interval(np.linspace(0, 1, 5)), np.linspace(0, 1, 120) ** 1.2
    _, D, C = dense_fem(mesh)
    eigenvalues, waves = linalg.eigh(D, np.diag(C))
    covariance = covariance_of_draws(diffusion(0.5, 1, 2, mesh, times)).reshape(120, 5, 120, 5)
    kappa2 = 12 / 0.5**2
    for eigenvalue, wave in zip(eigenvalues, C * waves.T, strict=True):
        found = np.einsum("i,sitj,j->st", wave, covariance, wave)
        rate = (kappa2 + eigenvalue) / kappa2
        variance = 4 * kappa2**1.5 / (kappa2 + eigenvalue) ** 2
        expected = variance * np.exp(-rate * abs(times - times[:, None]))
        np.testing.assert_allclose(found, expected, 1e-3)


@pytest.mark.parametrize("mesh", [MESH, spde.Mesh.interval([0, 0.2, 0.5, 0.6, 1], periodic=True)])
def test_variance_is_the_materns_at_every_time_ends_included(mesh):
    found = np.diag(covariance_of_draws(diffusion(0.5, 1.3, 200, mesh))).reshape(5, -1)
    matern = np.diag(covariance_of_draws(spde.Matern.dist(mesh, 0.5, 1.3, mass="lumped")))
    np.testing.assert_allclose(found, np.tile(matern, (5, 1)), 5e-3)


def test_variance_on_the_globe():
    globe = spde.Mesh.sphere(radius=10, max_edge=8)
    found = np.diag(covariance_of_draws(diffusion(15, 1, 500, globe, 2)))
    matern = np.diag(covariance_of_draws(spde.Matern.dist(globe, 15, 1, mass="lumped")))
    np.testing.assert_allclose(found, np.tile(matern, 2), 1e-3)


@pytest.mark.parametrize(
    ("range_", "time_range"), [(1e4, 5), (0.8, 1e12), (1e4, 1e9), (1e-3, 1e-3)]
)
def test_draws_and_density_hold_in_the_tails_of_the_priors(route, range_, time_range):
    variable = diffusion(range_, 1, time_range)
    precision = precision_of(variable)
    z = np.random.default_rng(0).normal(size=(3, 60))
    x = precision.color(pt.constant(z))
    np.testing.assert_allclose(evaluate(precision.quadratic(x)), np.sum(z**2, 1), 1e-3)
    # A factor's determinant is a second way to the same number.
    first, second, third = (time.kron(space) for time, space in precision.inner._levelled)
    np.testing.assert_allclose(
        evaluate(precision.inner.logdet), evaluate((first + second + third).logdet()), 1e-8
    )


def test_a_fit_matches_quadrature_and_is_checked():
    noise, times = 0.1, np.arange(6.0)
    y = quick_draw(diffusion(times=times), 2) + np.random.default_rng(0).normal(0, noise, (6, 12))
    with pm.Model():
        lasts = spde.PCRange("lasts", 2, 0.2, d=1)
        u = spde.Diffusion("u", MESH, 0.8, 1.3, times=6, time_range=lasts)
        pm.Normal("y", u, noise, observed=y)
        idata = spde.fit(2000, random_seed=1, progressbar=False)
        assert "coarse_times" in [finding.kind for finding in spde.check(idata).findings]
        assert spde.plot.prior_posterior(idata)[0].get_xlabel() == "time_range of u"
        assert spde.plot.correlation(idata).get_ylabel() == "correlation of u"

    grid = np.geomspace(1, 100, 60)
    priors = [np.linalg.inv(dense_precision(MESH, times, 0.8, 1.3, value)) for value in grid]
    logps = [normal_logp(y.ravel(), np.linalg.inv(p + noise**2 * np.eye(72))) for p in priors]
    distance = -np.log(0.2) * np.sqrt(2 / grid)
    weights = np.exp(logps - distance) * distance
    draws = np.log(idata.posterior["lasts"])
    assert abs(draws.mean() - np.average(np.log(grid), weights=weights)) < 0.15 * draws.std()


def test_a_prior_for_the_plane_gets_a_warning_in_one_dimension(recwarn):
    line = spde.Mesh.interval(range(4))
    with pm.Model():
        planar, linear = spde.PCRange("planar", 1, 0.5), spde.PCRange("linear", 1, 0.5, d=1)
        diffusion(planar, 1, linear)
        spde.Matern.dist(line, linear, 1)
        assert not [w for w in recwarn if "PCRange" in str(w.message)]
        with pytest.warns(UserWarning, match="planar is a PCRange with d=2.*this interval.*d=1"):
            spde.Matern.dist(line, 2 * planar, 1)
        with pytest.warns(UserWarning, match="time has one dimension"):
            diffusion(time_range=planar)


CASES = [
    (lambda: diffusion(times=1), "at least two times"),
    (lambda: diffusion(times=[0, 2, 1]), "must increase"),
    (lambda: diffusion(time_range=0), "time_range=0"),
    (lambda: diffusion(range_=np.ones(12)), "range must be one number"),
    (lambda: diffusion(mesh=MESH.nodes), "must be a Mesh"),
]


@pytest.mark.parametrize(("call", "message"), CASES, ids=[message for _, message in CASES])
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
