"""The integral over the hyperparameters, against closed forms and dense algebra on grids."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from oracles import central_difference, dense_matern
from scipy import special, stats
from scipy.interpolate import PchipInterpolator
from scipy.spatial.distance import cdist

import pymc_spde as spde
from pymc_spde.inference.fit import draws
from pymc_spde.inference.hyper import integration
from pymc_spde.inference.hyper.mode import Mode
from pymc_spde.inference.hyper.regression import Regression
from pymc_spde.inference.hyper.search import Search
from pymc_spde.inference.hyper.warm_start import WarmStart
from pymc_spde.inference.hyper.weights import intervals, pareto_k
from pymc_spde.inference.latent.conditional import Expansion
from pymc_spde.inference.latent.marginal import Estimate, in_turn

QUIET = {"random_seed": 1, "progressbar": False}
pytestmark = pytest.mark.filterwarnings("error:(The normal approx|The budget|Expectation prop)")


def test_a_regression_follows_a_function_and_knows_its_own_errors():
    def f(x):
        return np.sin(2 * x[..., 0]) * np.exp(x[..., 1])

    points = np.random.default_rng(0).uniform(-0.5, 0.5, (20, 2))
    fresh = (points + points[::-1]) / 2
    data = np.column_stack([f(points), [central_difference(f, point) for point in points]])
    data[::3, 1:], errors = np.nan, np.full(data.shape, 1e-4)
    whole = Regression.of(points, data, errors)
    np.testing.assert_allclose(whole(fresh), f(fresh), atol=0.01)
    without = Regression.of(points[:-1], data[:-1], errors[:-1])
    assert whole.residuals[-1] == pytest.approx(data[-1, 0] - without(points[-1:])[0], rel=0.1)


class Known:
    """A marginal in closed form, with a mode at zero."""

    expanded, others, nothing = (), (), Expansion(np.zeros(1))
    has_exact_gradient = True

    def __init__(self, density):
        self.density, self.model = density, SimpleNamespace(hyperprior=lambda theta, others: 0.0)

    def __call__(self, theta, start, tolerance, with_gradient=False):
        gradient = central_difference(self.density, theta) if with_gradient else None
        return Estimate(theta, self.density(theta), self.nothing, gradient)

    def with_skew(self, estimate):
        return estimate

    def integrated(self, size, seed):
        zero, root = np.zeros(size), np.eye(size)
        probes = tuple(self(theta, None, 0, True) for theta in [zero, *root, *-root])
        start = WarmStart(zero, root, zero[None], [self.nothing])
        search = Search(self, [Mode(zero, 0.0, root, start, True, probes=probes)])
        with np.errstate(all="ignore"):
            return integration.integrate(search, 4096, np.random.default_rng(seed), in_turn)


def skewed(theta, shape=4.0):
    """Log-gamma along each axis, with a unit curvature at the mode."""
    return np.sum(shape**0.5 * theta - shape * np.expm1(theta / shape**0.5))


def held(found, shape):
    low, high = stats.loggamma.cdf(
        intervals(found.thetas, found.weights) / shape**0.5 + np.log(shape), shape
    )
    return high - low


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("size", "shape"), [(1, 1.0), (3, 1.0), (2, 100.0), (6, 8.0), (12, 100.0)])
def test_intervals_and_the_integral_are_right_for_any_skew(size, shape, seed):
    found = Known(lambda theta: skewed(theta, shape)).integrated(size, seed)
    np.testing.assert_allclose(held(found, shape), 0.95, atol=0.015)
    exact = size * (special.gammaln(shape) + shape - (shape - 0.5) * np.log(shape))
    assert found.log_evidence == pytest.approx(exact, abs=0.05)
    assert found.interval_error < 0.02


def test_the_shape_decides_how_many_values_are_tried():
    normal, skew = (Known(lambda t, s=s: skewed(t, s)).integrated(3, 0) for s in (1e4, 1.0))
    assert normal.evaluations <= 22 < skew.evaluations


def test_a_marginal_too_rough_to_emulate_is_weighted_by_its_own_values():
    found = Known(lambda t: skewed(t) + np.sin(1e3 * t[0]) * np.sin(2e3 * t[1])).integrated(2, 0)
    assert len(found.thetas) <= found.evaluations  # so none of them is emulated
    np.testing.assert_allclose(held(found, 4.0), 0.95, atol=0.015)


def test_a_long_tail_is_followed_round_its_bend():
    def bent(theta):
        right = max(theta[0], 0.0)
        across = theta[1] - 0.15 * right**2
        return 1 - np.hypot(1, right) - (min(theta[0], 0.0) ** 2 + across**2) / 2

    found, grid = Known(bent).integrated(2, 0), np.linspace(-6, 20, 2601)
    mass = special.softmax([bent([t, 0.15 * max(t, 0) ** 2]) for t in grid])
    low, high = intervals(found.thetas, found.weights)[:, 0]
    assert mass[(grid > low) & (grid < high)].sum() == pytest.approx(0.95, abs=0.015)


@pytest.mark.parametrize("seed", range(2))
def test_a_tail_is_found_where_the_others_stop_following_a_small_sigma(seed):
    def along(t):
        return np.where(t > 0, -(t**2) / 2, 0.3 - np.hypot(0.3, 0.55 * t))

    def bent(theta):
        crest = np.logaddexp(0, -2 * theta[0] - 3) * 0.45
        return along(theta[0]) - ((theta[1] - crest) ** 2 + theta[2] ** 2) / 2

    found, grid = Known(bent).integrated(3, seed), np.linspace(-30, 6, 3601)
    low, high = intervals(found.thetas, found.weights)[:, 0]
    share = special.softmax(along(grid))[(grid > low) & (grid < high)].sum()
    assert share == pytest.approx(0.95, abs=0.015)
    assert found.search.modes[0].tails


@pytest.mark.slow
def test_both_arms_of_a_funnel_are_found():
    """A cut point is the less certain, the longer the range and the larger the sigma."""
    rng, grid = np.random.default_rng(5), np.linspace(-0.3, 1.3, 9)
    xy, level, mesh = rng.random((200, 2)), np.arange(200) % 4, spde.Mesh.grid(grid, grid)
    truth = 0.8 * np.sin(4 * xy[:, 0]) + 0.5 * np.cos(5 * xy[:, 1])
    y = np.digitize(truth + rng.logistic(size=200), [-0.5, 1]) * (level != 3)
    with pm.Model():
        u = spde.Matern("u", mesh, spde.PCRange("rho", 0.3, 0.05), spde.PCSigma("sigma", 2, 0.05))
        eta = pm.Normal("b", 0, 5, shape=4)[level] * (level > 0) + spde.project(mesh, u, xy)
        cuts = pm.Normal("cuts", [-1, 1], 2, transform=pm.distributions.transforms.ordered)
        pm.OrderedLogistic("y", eta, cuts, observed=y, compute_p=False)
        low, high = np.quantile(spde.fit(**QUIET).posterior["cuts"][..., 0], [0.025, 0.975])
        exact = spde.sample(6000, chains=1, **QUIET).posterior["cuts"].values[..., 0]
    assert [np.mean(exact < low), np.mean(exact > high)] == pytest.approx([0.025] * 2, abs=0.018)


def test_the_draws_neighbours_spread_further_than_the_nearest_on_every_axis():
    rng = np.random.default_rng(0)
    points, known = (rng.normal(size=(count, 5)) * [1, 1, 1, 2, 2] for count in (4000, 60))
    nearest, chosen = (
        np.abs(known[places].std(axis=0) / points.std(axis=0) - 1)
        for places in (cdist(points, known).argmin(axis=1), draws._neighbours(points, known))
    )
    np.testing.assert_array_less(chosen, 2 / 3 * nearest)


@pytest.mark.parametrize("shape", [0.4, 0.9])
def test_pareto_k_recovers_a_known_tail(shape):
    weights = stats.genpareto.ppf((np.arange(20_000) + 0.5) / 20_000, shape)
    assert pareto_k(np.log(weights)) == pytest.approx(shape, abs=0.03)


MESH = spde.Mesh.grid(np.linspace(0, 1, 6), np.linspace(0, 1, 6))
# One station in each cell, so that a field can pass through any values.
XY = (np.array(list(np.ndindex(5, 5))) + np.random.default_rng(0).uniform(0.1, 0.6, (25, 2))) / 5
A, SURFACE = MESH.projector(XY).toarray(), np.sin(5 * XY[:, 0]) + np.cos(4 * XY[:, 1])
GRIDS = {
    "rho": np.geomspace(0.02, 3000, 70),
    "sigma": np.geomspace(1e-5, 12, 110),
    "noise": np.geomspace(1e-5, 3, 130),
}
DATA = {
    "well identified": np.random.default_rng(1).normal(SURFACE, 0.3, (4, 25)),
    "a sigma that may be zero": np.random.default_rng(1).normal(0, 0.3, (4, 25)),
    "noise that may be zero": np.random.default_rng(1).normal(0, 1, (2, 36))
    @ np.linalg.inv(np.linalg.cholesky(dense_matern(MESH, 0.5, 1.0)))
    @ A.T,
}


def stations(y, forecasts=0):
    """Independent times at 25 stations. Times without data cannot change the posterior."""
    with pm.Model() as model:
        scales = spde.PCRange("rho", 0.2, 0.05), spde.PCSigma("sigma", 2, 0.05)
        u = spde.Matern("u", MESH, *scales, over=spde.IID(len(y) + forecasts))
        mean = pm.Normal("level", 0, 3) + spde.project(MESH, u[: len(y)], XY)
        pm.Normal("y", mean, spde.PCSigma("noise", 1, 0.05), observed=y)
    return model


def exact_posterior(y):
    """Return each parameter's distribution function, and the log evidence."""
    rho, sigma, noise = GRIDS.values()
    fem, logp, means, precisions = spde.fem.assemble(MESH), [], [], []
    for kappa2 in 8 / rho**2:
        root = A @ np.linalg.inv((kappa2 * fem.J + fem.D).toarray())
        spectrum, vectors = np.linalg.eigh(
            4 * np.pi * kappa2 * (root / fem.Q_f.diagonal()) @ root.T
        )
        inverse = 1 / (sigma[:, None, None] ** 2 * spectrum.clip(0) + noise[:, None] ** 2)
        data, ones = y @ vectors, vectors.sum(axis=0)
        precisions.append(1 / 9 + len(y) * inverse @ ones**2)
        means.append(inverse @ (data.sum(axis=0) * ones) / precisions[-1])
        squares = inverse @ np.sum(data**2, axis=0) - means[-1] ** 2 * precisions[-1]
        logdet = len(y) * np.log(inverse / (2 * np.pi)).sum(axis=-1) - np.log(9 * precisions[-1])
        logp.append((logdet - squares) / 2)
    rates = -np.log(0.05) * np.array([0.2, 0.5, 1.0])
    scaled = np.meshgrid(rates[0] / rho, rates[1] * sigma, rates[2] * noise, indexing="ij")
    steps = np.log([grid[1] / grid[0] for grid in GRIDS.values()])
    logp = logp + np.sum(np.log(scaled) - scaled, axis=0) + np.log(steps).sum()
    mass, functions = special.softmax(logp), {}
    for axis, (name, grid) in enumerate(GRIDS.items()):
        own = np.moveaxis(mass, axis, 0).sum(axis=(1, 2))
        spline = PchipInterpolator(np.log(grid) + steps[axis] / 2, own.cumsum())
        functions[name] = lambda value, spline=spline: spline(np.log(value))
    functions["level"] = lambda v: np.sum(mass * special.ndtr((v - means) * np.sqrt(precisions)))
    return functions, special.logsumexp(logp)


def shares_held(posterior, functions):
    ends = {name: np.quantile(posterior[name], [0.025, 0.975]) for name in functions}
    return {name: float(f(ends[name][1]) - f(ends[name][0])) for name, f in functions.items()}


@pytest.mark.parametrize("name", DATA)
@pytest.mark.parametrize("forecasts", [0, 19])
def test_intervals_hold_what_they_claim_with_or_without_forecasts(name, forecasts, plan):
    functions, evidence = exact_posterior(DATA[name])
    posterior = spde.fit(4000, model=stations(DATA[name], forecasts), **QUIET).posterior
    assert shares_held(posterior, functions) == pytest.approx(
        dict.fromkeys(functions, 0.95), abs=0.02
    )
    assert posterior.attrs["log_marginal_likelihood"] == pytest.approx(evidence, abs=0.06)
    assert posterior.attrs["approximation"] == "none"


def test_a_flat_tail_is_followed_whatever_the_seed():
    y = DATA["a sigma that may be zero"]
    (functions, evidence), model = exact_posterior(y), stations(y)
    for seed in range(8):
        posterior = spde.fit(model=model, **QUIET | {"random_seed": seed}).posterior
        assert posterior.attrs["log_marginal_likelihood"] == pytest.approx(evidence, abs=0.06)
        assert shares_held(posterior, functions)["sigma"] == pytest.approx(0.95, abs=0.02)


@pytest.mark.slow
def test_the_sampler_has_the_same_posterior(plan):
    y = DATA["well identified"]
    posterior = spde.sample(1500, chains=2, cores=1, model=stations(y), **QUIET).posterior
    functions = exact_posterior(y)[0]
    assert shares_held(posterior, functions) == pytest.approx(
        dict.fromkeys(functions, 0.95), abs=0.02
    )
    assert f"gradient_moves={plan['gradient_moves']}" in posterior.attrs["plan"]


def test_no_budget_gives_the_normal_distribution_at_the_mode_and_says_so():
    y = DATA["a sigma that may be zero"]
    with pytest.warns(UserWarning, match="budget=0"):
        posterior = spde.fit(4000, budget=0, model=stations(y), **QUIET).posterior
    logs, attrs = np.log(posterior["sigma"].values.ravel()), posterior.attrs
    assert logs.mean() == pytest.approx(np.log(attrs["mode_sigma"]), abs=0.02 * logs.std())
    assert abs(stats.skew(logs)) < 0.05
    assert attrs["evaluations"] == 0
    unchecked = "pareto_k", "interval_error", "laplace_bias", "other_modes", "hyper_failures"
    assert np.isnan([attrs[name] for name in unchecked]).all()
    assert shares_held(posterior, exact_posterior(y)[0])["sigma"] < 0.93


@pytest.mark.parametrize("budget", [1, 5, 14])
def test_a_budget_is_kept_and_its_early_end_is_warned_of(budget):
    model = stations(DATA["a sigma that may be zero"])
    with pytest.warns(UserWarning, match=f"budget ended at {budget} values"):
        posterior = spde.fit(200, budget=budget, model=model, **QUIET).posterior
    assert len(np.unique(posterior["sigma"])) == 200


@pytest.mark.parametrize("budget", [-1, 2.5, "all"])
def test_a_budget_must_be_a_count(budget):
    with pytest.raises((TypeError, ValueError), match="budget"):
        spde.fit(budget=budget, model=stations(DATA["well identified"]))
