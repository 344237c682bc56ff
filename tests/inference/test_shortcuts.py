"""What spares factorisations must change no answer."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from oracles import dense_matern
from scipy import stats

import pymc_spde as spde
from pymc_spde.inference.hyper import climb
from pymc_spde.inference.hyper.search import find_modes
from pymc_spde.inference.hyper.warm_start import WarmStart
from pymc_spde.inference.latent import marginal
from pymc_spde.inference.latent.hessian import Hessian
from pymc_spde.inference.mcmc import interpolation
from pymc_spde.inference.mcmc.chain import Chain
from pymc_spde.inference.mcmc.guide import Guide
from pymc_spde.inference.plan import Plan
from pymc_spde.inference.structure.latent_model import LatentModel
from pymc_spde.inference.structure.roles import assign_roles
from pymc_spde.linalg import Pattern, factorize

PLAN = Plan(1, newton_steps=False, interpolated_factors=True, gradient_moves=False)
MESH, RNG = spde.Mesh.grid(np.linspace(0, 1, 7), np.linspace(0, 1, 7)), np.random.default_rng(0)
XY = RNG.random((400, 2))
SURFACE = np.sin(5 * XY[:, 0]) + np.cos(4 * XY[:, 1])


def search_of(model):
    latent = LatentModel(assign_roles(model, model.initial_point(0), model.free_RVs))
    with np.errstate(all="ignore"):
        found = marginal.Marginal(Hessian(latent))
        return find_modes(
            found, latent.start, latent.start_x, np.random.default_rng(1), is_thorough=False
        )


def factor_at(theta):
    return factorize(*Pattern.split(spde.Matern.precision(MESH, *np.exp(theta))))


def test_an_interpolated_factor_gives_the_dense_covariance_within_its_reach(backend, monkeypatch):
    monkeypatch.setattr(interpolation, "_LOSSES", (0.0,))  # pruning has its own tests
    centre, root = np.array([-1.0, 0.0]), np.array([[0.1, 0.0], [0.05, 0.08]])
    factors = interpolation.interpolate(factor_at, centre, root, np.random.default_rng(1))
    theta = centre + root @ [1.2, -0.9]
    draws, Q = factors(theta).color(np.eye(MESH.n_nodes)), dense_matern(MESH, *np.exp(theta))
    np.testing.assert_allclose(draws @ Q @ draws.T, np.eye(MESH.n_nodes), atol=0.01)
    assert factors(theta).logdet == pytest.approx(np.linalg.slogdet(Q)[1], abs=0.05)
    assert factors(centre + root @ [5.0, 0.0]) is None


def test_factors_that_no_polynomial_follows_are_not_interpolated():
    def wavy(theta):
        return factor_at(np.sin(40 * theta) - 1)

    rng = np.random.default_rng(1)
    assert interpolation.interpolate(wavy, np.zeros(2), 0.1 * np.eye(2), rng) is None


def test_a_chain_is_exact_with_a_wrong_factor_that_ends_in_the_bulk():
    xy, y = XY[:40], SURFACE[:40] + RNG.normal(0, 0.5, 40)
    with pm.Model() as model:
        u = spde.Matern("u", MESH, 0.5, pm.LogNormal("sigma", 0, 1))
        pm.Normal("y", spde.project(MESH, u, xy), 0.5, observed=y)
    A, grid = MESH.projector(xy).toarray(), np.linspace(-2, 2, 400)
    shape = A @ np.linalg.solve(dense_matern(MESH, 0.5, 1.0), A.T)
    covariances = np.exp(2 * grid)[:, None, None] * shape + 0.25 * np.eye(40)
    density = np.array([stats.multivariate_normal(cov=c).pdf(y) for c in covariances])
    exact = np.cumsum(density * stats.norm.pdf(grid))

    rng = np.random.default_rng(1)
    guide = Guide(search_of(model), PLAN).with_factors(rng)
    # The determinant jumps by 5 at the edge, so an uncorrected chain would be far off.
    logs = guide.factors.of_log_diagonal.copy()
    logs[0] += 0.05
    wrong = replace(guide.factors, of_log_diagonal=logs, reach=0.7)
    chain, thetas = Chain(replace(guide, factors=wrong), rng), []
    for _ in range(3000):
        chain.advance(is_tuning=False)
        thetas.append(chain.state.conditional.theta[0])
    ranks = np.interp(thetas[::6], grid + (grid[1] - grid[0]) / 2, exact / exact[-1])
    assert stats.kstest(ranks, "uniform").pvalue > 0.001


@pytest.mark.parametrize("options", [{}, {"zero_integral": True}])
def test_the_warm_starts_mean_is_used_only_where_a_newton_step_would_add_nothing(options):
    counts, rng = np.random.default_rng(1).poisson(np.exp(SURFACE)), np.random.default_rng(1)
    with pm.Model() as model:
        scales = pm.LogNormal("rho", -0.7, 0.1), pm.LogNormal("sigma", 0, 0.1)
        u = spde.Matern("u", MESH, *scales, **options)
        pm.Poisson("y", pm.math.exp(spde.project(MESH, u, XY)), observed=counts)
    guide = Guide.shared(search_of(model).marginal.hessian, PLAN)
    search, mode, plain = guide.search, guide.search.modes[0], replace(guide, factors=None)
    assert guide.steady > 1
    conditional = search.marginal.at(mode.theta + mode.root @ [0.6, -0.7])
    quick, whole = guide.gaussian(conditional), plain.gaussian(conditional)
    assert np.linalg.norm(whole.whiten(quick.mean)) < 0.05
    z = rng.standard_normal(MESH.n_nodes)
    assert quick.logp(z) == pytest.approx(
        whole.logp(whole.whiten(quick.mean + quick.color(z))), abs=0.2
    )

    stale = replace(
        mode,
        warm_start=WarmStart(
            mode.theta, mode.root, mode.theta[None], [mode.warm_start(mode.theta + 1)]
        ),
    )
    assert Guide(replace(search, modes=[stale]), PLAN).with_factors(rng).steady == 0


def test_four_times_the_hyperparameters_take_under_three_times_the_sweeps(monkeypatch):
    def sweeps_to_the_mode(scales):
        rng, group = np.random.default_rng(1), np.arange(400) % scales
        with pm.Model() as model:
            u = spde.Matern("u", MESH, pm.LogNormal("rho", -1, 1), pm.LogNormal("sigma"))
            mean, shape = pm.math.exp(spde.project(MESH, u, XY)), pm.LogNormal("k", shape=scales)
            y = rng.gamma(4, np.exp(SURFACE) / 4)
            pm.Gamma("y", shape[group], shape[group] / mean, observed=y)
        counts = []

        def measured(found, *given):
            counts.append(found.hessian.tally.factorisations)
            return measure(found, *given)

        monkeypatch.setattr(climb, "_measured", measured)
        search_of(model)
        return counts[-1]

    measure = climb._measured
    few, many = sweeps_to_the_mode(3), sweeps_to_the_mode(18)
    assert many <= 3 * few
