"""The emulator, against sums over dense grids."""

import itertools

import numpy as np
import pymc as pm
import pytest
from oracles import dense_matern
from scipy import special, stats
from scipy.spatial.distance import cdist

import pymc_spde as spde
from pymc_spde.inference.hyper import exploration
from pymc_spde.inference.hyper.emulator import emulate
from pymc_spde.inference.latent import marginal


def moments(points, log_weights):
    weights = special.softmax(log_weights)
    mean = weights @ points
    return mean, np.sqrt(weights @ (points - mean) ** 2)


def skewed(points):
    """Log-gamma along each axis, with a mode at zero and unit curvature there."""
    return np.sum(4 * points - 16 * np.expm1(points / 4), axis=1)


def bent(points):
    return skewed(points - 0.06 * np.roll(points, 1, axis=1) ** 2)


def emulated(density, size, seed, has_probes=False):
    asked = []

    def heights_at(points):
        asked.extend(points)
        return density(points)

    scouts = 4.5 * np.vstack([np.eye(size), -np.eye(size)])
    probes = np.vstack([np.zeros(size), scouts / 4.5])[: None if has_probes else 0]
    heights, rng = density(probes) if has_probes else np.empty(0), np.random.default_rng(seed)
    return emulate(heights_at, probes, heights, scouts, 64, rng), len(asked)


@pytest.mark.parametrize("has_probes", [False, True])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("density", "size"), [*((skewed, n) for n in (1, 2, 3)), (bent, 2)])
def test_a_few_values_give_the_moments_and_the_integral(density, size, seed, has_probes):
    (points, heights, log_source), count = emulated(density, size, seed, has_probes)
    grid = np.array(list(itertools.product(np.arange(-9, 7, 0.4), repeat=size)))
    (mean, sd), exact = moments(points, heights - log_source), moments(grid, density(grid))
    np.testing.assert_allclose(mean, exact[0], atol=0.04)
    np.testing.assert_allclose(sd, exact[1], rtol=0.04)
    integral = np.exp(density(grid)).sum() * 0.4**size
    assert np.exp(heights - log_source).mean() == pytest.approx(integral, rel=0.04)
    assert count <= 20 * size


@pytest.mark.parametrize(
    "density",
    [
        lambda points: skewed(points) + np.sin(9 * points).sum(axis=1),
        lambda points: np.logaddexp(skewed(points), 3 + skewed(2 * (points - [3, 0]))),
        lambda points: None,
    ],
    ids=["rough", "a higher mode", "a failure"],
)
def test_it_gives_up_on_what_it_cannot_follow(density):
    found, count = emulated(density, 2, 0)
    assert found is None
    assert count <= 64


def test_hosts_are_fewer_than_the_values_and_nearly_as_near():
    rng = np.random.default_rng(0)
    distances = cdist(rng.normal(size=(1000, 2)), 2 * rng.normal(size=(30, 2)))
    hosts = exploration._hosts(distances, np.full(1000, 1e-3))
    assert len(set(hosts)) < len(set(distances.argmin(axis=1)))
    chosen, nearest = distances[np.arange(1000), hosts], distances.min(axis=1)
    assert np.linalg.norm(chosen, 4) <= 1.05 * np.linalg.norm(nearest, 4)


MESH = spde.Mesh.grid(np.linspace(0, 1, 8), np.linspace(0, 1, 8))
XY = np.random.default_rng(0).random((150, 2))
NOISE = np.random.default_rng(1).normal(0, 0.3, 150)
SURFACE = np.sin(5 * XY[:, 0]) + np.cos(4 * XY[:, 1])


@pytest.fixture
def outcomes(monkeypatch):
    """Emulate on small models too, and record whether each attempt succeeds."""
    found, attempt = [], exploration._emulated

    def recorded(*given):
        found.append(attempt(*given))
        return found[-1]

    monkeypatch.setattr(exploration, "_WORTH_EMULATING", 0)
    monkeypatch.setattr(exploration, "_emulated", recorded)
    return found


def gaussian_model(y, sigma=lambda: pm.LogNormal("sigma", 0, 0.7)):
    with pm.Model() as model:
        u = spde.Matern("u", MESH, pm.LogNormal("rho", -0.5, 0.5), sigma())
        pm.Normal("y", spde.project(MESH, u, XY), 0.3, observed=y)
    return model


@pytest.fixture(scope="module")
def exact():
    """The moments of log range and log sigma, those of the field, and the log evidence."""
    A, y = MESH.projector(XY).toarray(), SURFACE + NOISE
    grid = np.array(list(itertools.product(np.arange(-2, 1.8, 0.1), np.arange(-1.5, 2, 0.1))))
    Q = np.array([dense_matern(MESH, *np.exp(theta)) for theta in grid])
    covariances = np.linalg.inv(Q + A.T @ A / 0.09)
    means = covariances @ (A.T @ y / 0.09)
    logp = (np.linalg.slogdet(Q @ covariances)[1] + means @ A.T @ y / 0.09) / 2
    logp += stats.norm.logpdf(y, 0, 0.3).sum()
    logp += stats.norm.logpdf(grid, [-0.5, 0], [0.5, 0.7]).sum(axis=1)
    mean, between = moments(means, logp)
    within = special.softmax(logp) @ np.diagonal(covariances, axis1=1, axis2=2)
    field = mean, np.sqrt(between**2 + within)
    return moments(grid, logp), field, special.logsumexp(logp) + 2 * np.log(0.1)


@pytest.mark.parametrize("method", ["fit", "sample"])
def test_an_emulated_posterior_is_the_dense_one(outcomes, exact, method):
    options = {"draws": 8000} if method == "fit" else {"draws": 4000, "chains": 2, "cores": 1}
    model = gaussian_model(SURFACE + NOISE)
    found = getattr(spde, method)(
        model=model, random_seed=1, progressbar=False, **options
    ).posterior
    assert outcomes[0].is_emulated
    thetas = np.log([found[name].values.ravel() for name in ("rho", "sigma")]).T
    for draws, (mean, sd) in zip(
        [thetas, found["u"].values.reshape(8000, -1)], exact, strict=False
    ):
        np.testing.assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=0.06)
        np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.06)
    if method == "fit":
        assert found.attrs["log_marginal_likelihood"] == pytest.approx(exact[2], abs=0.03)


def test_a_sigma_that_may_be_zero_is_left_to_importance_sampling(outcomes):
    model = gaussian_model(NOISE, lambda: spde.PCSigma("sigma", 1, 0.05))
    spde.fit(50, model=model, random_seed=1, progressbar=False)
    assert outcomes == [None]


@pytest.mark.parametrize("is_total", [False, True])
def test_a_marginal_under_laplaces_method_is_not_emulated(outcomes, is_total):
    rates = 5 * np.exp(SURFACE)
    with pm.Model():
        u = spde.Matern("u", MESH, 0.6, pm.LogNormal("sigma", 0, 0.3))
        mean = 5 * pm.math.exp(spde.project(MESH, u, XY))
        if is_total:
            mean, rates = (each[:20].reshape((2, 10)).sum(axis=1) for each in (mean, rates))
        pm.Poisson("y", mean, observed=rates.round())
        spde.fit(50, random_seed=1, progressbar=False)
    assert len(outcomes) == (not is_total)


def test_emulated_draws_are_the_same_on_any_number_of_cores(outcomes, monkeypatch):
    monkeypatch.setattr(marginal, "_WORTH_SHARING", 0)
    model = gaussian_model(SURFACE + NOISE)
    one, three = (
        spde.fit(100, model=model, cores=cores, random_seed=1, progressbar=False).posterior
        for cores in (1, 3)
    )
    assert all(found.is_emulated for found in outcomes)
    np.testing.assert_array_equal(one["u"], three["u"])
