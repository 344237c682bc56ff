"""The climb's aids where sweeps are dear: an estimated curvature, and sites brought up to date."""

import sys

import numpy as np
import pymc as pm
import pytest
from oracles import dense_matern
from scipy import stats

import pymc_spde as spde
from pymc_spde.inference.hyper import climb, information
from pymc_spde.inference.hyper.mode import Mode
from pymc_spde.inference.latent.conditional import Expansion
from pymc_spde.inference.latent.hessian import Hessian
from pymc_spde.inference.latent.marginal import Marginal
from pymc_spde.inference.structure.latent_model import LatentModel
from pymc_spde.inference.structure.roles import assign_roles

MESH = spde.Mesh.grid(np.linspace(0, 1, 12), np.linspace(0, 1, 12))
XY = np.random.default_rng(0).random((300, 2))
SURFACE = np.sin(5 * XY[:, 0]) + np.cos(4 * XY[:, 1])
HEIGHTS = np.random.default_rng(1).normal(SURFACE, 0.3)


def marginal_of(observe, **options):
    with pm.Model() as model:
        u = spde.Matern("u", MESH, pm.LogNormal("rho"), pm.LogNormal("sigma"), **options)
        observe(spde.project(MESH, u, XY))
    roles = assign_roles(model, model.initial_point(0), model.free_RVs)
    return Marginal(Hessian(LatentModel(roles)))


def normal(eta):
    pm.Normal("y", eta, pm.LogNormal("noise"), observed=HEIGHTS)


def gamma(eta):
    shape, y = pm.LogNormal("shape"), np.random.default_rng(2).gamma(4, np.exp(SURFACE) / 4)
    pm.Gamma("y", shape, shape / pm.math.exp(eta), observed=y)


def binary_with_a_loading(eta):
    y = np.random.default_rng(3).logistic(2 * SURFACE) > 0
    pm.Bernoulli("y", logit_p=pm.LogNormal("loading", 0, 0.3) * eta, observed=y)


def regional_totals(eta):
    totals = pm.math.exp(eta).reshape((100, 3)).sum(axis=1)
    y = np.random.default_rng(4).poisson(5 * np.exp(SURFACE).reshape(100, 3).sum(axis=1))
    pm.Poisson("y", 5 * totals, observed=y)


def dense_log_marginal(theta):
    (rho, sigma, noise), A = np.exp(theta), MESH.projector(XY).toarray()
    covariance = A @ np.linalg.solve(dense_matern(MESH, rho, sigma), A.T) + noise**2 * np.eye(300)
    return stats.multivariate_normal(cov=covariance).logpdf(HEIGHTS) - theta @ theta / 2


@pytest.mark.parametrize("theta", [[0.0, 0.0, -1.2], [-1.5, 0.5, 0.0]])
def test_the_estimated_curvature_tends_to_that_of_the_dense_marginal(theta, monkeypatch):
    monkeypatch.setattr(information, "_PAIRS", 300)
    marginal, theta, steps = marginal_of(normal), np.array(theta), 1e-2 * np.eye(3)
    gaussian = marginal(theta, Expansion(marginal.model.start_x), 1e-6).approx.gaussian

    def slope(at, step):
        return (dense_log_marginal(at + step) - dense_log_marginal(at - step)) / 2e-2

    exact = [[(slope(theta - a, b) - slope(theta + a, b)) / 2e-2 for a in steps] for b in steps]
    found = information.information(marginal, theta, gaussian, np.ones(3))
    np.testing.assert_allclose(found, exact, atol=0.05 * np.abs(exact).max())


@pytest.mark.parametrize(
    ("observe", "options"),
    [
        (normal, {}),
        (gamma, {"zero_integral": True}),
        (binary_with_a_loading, {}),
        (regional_totals, {}),
    ],
)
def test_newtons_steps_lead_to_the_same_mode(observe, options):
    marginal, modes = marginal_of(observe, **options), []
    for takes_newton_steps in (False, True):
        with np.errstate(all="ignore"):
            start = Expansion(marginal.model.start_x)
            modes.append(climb.climb(marginal, marginal.model.start, start, [], takes_newton_steps))
    assert modes[0].distance(modes[1].theta) < 0.2


def test_one_sweep_gives_the_gradient_after_the_likelihood_has_changed():
    marginal, theta = marginal_of(gamma), np.array([-0.3, 0.0, 1.4])
    sites = marginal(theta, Expansion(marginal.model.start_x), 1e-10).expansion
    moved, before = theta + np.array([0.0, 0.0, 0.3]), marginal.hessian.tally.factorisations
    quick = marginal(moved, sites, 1e9, with_gradient=True).gradient
    assert marginal.hessian.tally.factorisations == before + 1
    values = [
        [marginal(moved + s * h, sites, 1e-10).value for s in (1, -1)] for h in np.eye(3) / 200
    ]
    np.testing.assert_allclose(quick, np.array(values) @ [100, -100], atol=0.2)


def test_an_indefinite_guess_of_the_curvature_still_leads_to_the_mode(small_counts, monkeypatch):
    def mode():
        attrs = spde.fit(10, model=small_counts, random_seed=1, progressbar=False).posterior.attrs
        return [attrs["mode_rho"], attrs["mode_sigma"]]

    module = sys.modules["pymc_spde.inference.hyper.climb"]
    expected, measured = mode(), module._measured

    def spoilt(marginal, here, hessian, each):
        sizes = np.sqrt(np.diag(hessian))
        return measured(marginal, here, 2 * np.outer(sizes, sizes) - np.diag(sizes**2), each)

    monkeypatch.setattr(module, "_measured", spoilt)
    np.testing.assert_allclose(mode(), expected, rtol=0.05)


@pytest.mark.parametrize(
    ("start", "step", "is_met"),
    [
        ([-20, 0.1], [40, 0], True),
        ([-20, 0.5], [40, 0], False),  # five standard deviations to the side
        ([-20, 0], [10, 0], False),
        ([-20, 0], [-40, 0], False),
        ([1, 0], [0, 0], True),
        ([-20, 0], [0, 0], False),
    ],
)
def test_a_step_meets_a_mode_only_if_it_passes_through_its_bulk(start, step, is_met):
    mode = Mode(np.array([5.0, 7.0]), 0.0, np.diag([1.0, 0.1]), None, True)
    assert mode.is_on_the_way(mode.theta + start, np.array(step, float)) == is_met
