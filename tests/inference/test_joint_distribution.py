"""A quick joint-distribution test. benchmarks/calibration.py is the thorough one.

With data simulated from the prior, the true parameters are a draw from the posterior. A valid
kernel that starts there therefore ends, over many simulations, with draws from the prior.
"""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from oracles import dense_matern, uneven_mesh
from scipy import stats

import pymc_spde as spde
from pymc_spde.inference.latent.hessian import Hessian
from pymc_spde.inference.latent.state import State
from pymc_spde.inference.mcmc import proposals
from pymc_spde.inference.mcmc.chain import Chain
from pymc_spde.inference.mcmc.guide import Guide
from pymc_spde.inference.plan import Plan
from pymc_spde.inference.structure.latent_model import LatentModel
from pymc_spde.inference.structure.roles import assign_roles

MESH = uneven_mesh(3)
XY = np.random.default_rng(0).random((6, 2))


@pytest.fixture(scope="module")
def latent_model():
    with pm.Model() as model:
        u = spde.Matern("u", MESH, pm.LogNormal("rho", -1, 0.5), pm.LogNormal("sigma", -0.5, 0.5))
        # The data are a free variable here, so that one compiled model serves every simulation.
        pm.Poisson("y", pm.math.exp(spde.project(MESH, u, XY)))
    return LatentModel(assign_roles(model, model.initial_point(), model.free_RVs))


def least_p_value(latent_model, simulations=400):
    rng, A, ends = np.random.default_rng(1), MESH.projector(XY), []
    start = (latent_model.start, latent_model.start_x), [np.ones(6, int)]
    hessian = Hessian(latent_model)
    chain = Chain(Guide.given(hessian, Plan.of(hessian, 1, has_chains=True), *start, rng), rng)
    for _ in range(simulations):
        theta = rng.normal([-1, -0.5], 0.5)
        root = np.linalg.cholesky(dense_matern(MESH, *np.exp(theta)))
        x = np.linalg.solve(root.T, rng.normal(size=MESH.n_nodes))
        assert chain.move_to(theta, x, [rng.poisson(np.exp(A @ x))])
        with np.errstate(all="ignore"):
            moves = [chain.advance(is_tuning=False) for _ in range(4)]
        theta, x = chain.state.conditional.theta, chain.state.x
        ends.append([*theta, x @ dense_matern(MESH, *np.exp(theta)) @ x, *np.mean(moves, axis=0)])
    *quantities, hyper_rate, latent_rate, _ = np.transpose(ends)
    assert min(hyper_rate.mean(), latent_rate.mean()) > 0.15, "a kernel that stays put is no test"
    priors = stats.norm(-1, 0.5), stats.norm(-0.5, 0.5), stats.chi2(MESH.n_nodes)
    return min(
        stats.kstest(q, prior.cdf).pvalue for q, prior in zip(quantities, priors, strict=True)
    )


def test_the_kernel_keeps_the_joint_distribution(latent_model, plan):
    assert least_p_value(latent_model) > 0.001


def test_moves_in_the_tails_keep_it_too_but_not_without_their_correction(latent_model, monkeypatch):
    monkeypatch.setattr(proposals, "_TAIL_MARGIN", -1.0)  # nearly everywhere is a tail
    monkeypatch.setattr(proposals, "_STRETCH", 0.5)
    assert least_p_value(latent_model) > 0.001
    right = proposals.Proposals.within_tail
    monkeypatch.setattr(
        proposals.Proposals,
        "within_tail",
        lambda *given: (move := right(*given)) and replace(move, correction=0.0),
    )
    assert least_p_value(latent_model) < 1e-3


def test_a_kernel_without_its_jacobian_is_caught(latent_model, monkeypatch):
    monkeypatch.setattr(State, "weight", property(lambda s: s.logp + s.z @ s.z / 2))
    assert least_p_value(latent_model) < 1e-6
