"""The structure that is found in a model, against the model's own derivatives."""

import logging

import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from oracles import central_difference, uneven_mesh
from scipy import sparse

import pymc_spde as spde
from pymc_spde.inference.latent import hessian
from pymc_spde.inference.latent.conditional import Conditional, Expansion
from pymc_spde.inference.mcmc.points import Points
from pymc_spde.inference.structure.latent_model import LatentModel
from pymc_spde.inference.structure.parts import Parts
from pymc_spde.inference.structure.roles import assign_roles
from pymc_spde.interpreter import numpy_function

MESH, RNG = uneven_mesh(4), np.random.default_rng(0)
XY, X, GROUP = RNG.random((30, 2)), RNG.normal(size=(30, 3)), np.arange(30) % 10
COUNTS, REALS = RNG.poisson(3, 30), RNG.normal(size=30)


def field(name="u", points=XY, time=None, **options):
    u = spde.Matern(name, MESH, spde.PCRange(f"{name}_range", 0.3, 0.5), 0.8, **options)
    return spde.project(MESH, u, points, time)


def counts(eta):
    pm.Poisson("y", pm.math.exp(eta), observed=COUNTS)


def normal(name, shape=()):
    return pm.Normal(name, shape=shape)


def centred_groups():
    counts(field() + pm.Normal("g", normal("mean"), pm.HalfNormal("s"), shape=10)[GROUP])


def correlated_slopes():
    root = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.HalfNormal.dist(size=2))[0]
    effects = pt.dot(root, normal("z", (2, 10))).T
    counts(field() + effects[GROUP, 0] + effects[GROUP, 1] * X[:, 0])


def shared_field():
    u = field()
    counts(normal("a") + u)
    pm.Normal("w", normal("b") + normal("loading") * u, pm.HalfNormal("s"), observed=REALS)


def with_data():
    u = field(points=pm.Data("xy", XY))
    counts(pm.Deterministic("eta", u + pm.Data("X", X) @ normal("b", 3) / 2 - normal("a")))


def sparse_product():
    u = spde.Matern("u", MESH, 0.5, 1.0, default_transform=None)
    A = pytensor.sparse.as_sparse_variable(sparse.csr_matrix(MESH.projector(XY)))
    counts(pytensor.sparse.structured_dot(A, u[:, None])[:, 0])


def potential():
    eta = field() + pm.Flat("a")
    pm.Potential("y", pt.sum(COUNTS * eta) - pt.sum(pt.exp(eta)))


def rearranged():
    b = normal("b", 6)
    parts = pt.concatenate([[0.0], b.cumsum(), pt.stack([b[0], b[1], b.mean()])])
    counts(pt.inc_subtensor(field()[::3], parts) + pt.where(X[:, 0] > 0, b[0], b[1]))


def field_mean():
    Q = spde.Matern.precision(MESH, 0.5, 1.0)
    u = spde.GMRF("u", (Q, Q.data * pm.HalfNormal("tau")), mu=normal("a") * MESH.nodes[:, 0])
    counts(spde.project(MESH, u, XY))


def multivariate():
    covariance = np.eye(3) + 0.5
    counts(field() + X @ pm.MvNormal("b", np.zeros(3), covariance))


def softmax():
    logits = pt.stack([field(), field("v"), pt.zeros(30)], axis=1)
    pm.Categorical("y", logit_p=logits, observed=COUNTS % 3)


# Each model, with its latents and its hyperparameters other than the fields' ranges.
MODELS = {
    "data and a design matrix": (with_data, "u b a", ""),
    "centred groups": (centred_groups, "u mean g", "s"),
    "non-centred groups": (
        lambda: counts(field() + (pt.exp(normal("log_s")) * normal("z", 10))[GROUP]),
        "u z",
        "log_s",
    ),
    "correlated slopes": (correlated_slopes, "u z", "root"),
    "zero-sum groups": (
        lambda: counts(field() + pm.ZeroSumNormal("g", shape=10)[GROUP]),
        "u g",
        "",
    ),
    "random walk": (
        lambda: counts(
            field() + pm.GaussianRandomWalk("g", init_dist=pm.Normal.dist(), shape=10)[GROUP]
        ),
        "u g",
        "",
    ),
    "multivariate prior": (multivariate, "u b", ""),
    "shared field": (shared_field, "u a b", "loading s"),
    "varying coefficient": (lambda: counts(field() + X[:, 0] * field("short")), "u short", ""),
    "einsum": (lambda: counts(field() + pt.einsum("ij,j->i", X, normal("b", 3))), "u b", ""),
    "sparse product": (sparse_product, "u", ""),
    "potential": (potential, "u a", ""),
    "rearranged": (rearranged, "u b", ""),
    "mean of a GMRF": (field_mean, "u a", "tau"),
    "softmax": (softmax, "u v", ""),
    "log of the noise": (
        lambda: pm.Normal("y", field() + normal("a"), pt.exp(normal("log_s")), observed=REALS),
        "u a",
        "log_s",
    ),
    # At its starting skew of zero, this likelihood is Gaussian.
    "skew normal": (
        lambda: pm.SkewNormal("y", alpha=normal("skew"), mu=field(), sigma=1, observed=REALS),
        "u",
        "skew",
    ),
    "negative binomial": (
        lambda: pm.NegativeBinomial("y", pt.exp(field()), pm.Gamma("k", 2, 1), observed=COUNTS),
        "u",
        "k",
    ),
    "space-time": (
        lambda: counts(
            field(time=GROUP % 3, over=spde.AR1(3, pm.Uniform("rho")), zero_integral=True)
        ),
        "u",
        "rho",
    ),
    "batch": (lambda: counts(field(time=GROUP % 2, shape=(2, MESH.n_nodes))), "u", ""),
    "fractional": (lambda: counts(field(alpha=1.5, boundary="dirichlet")), "u", ""),
}


def structure(make):
    with pm.Model() as model:
        make()
    return model, assign_roles(model, model.initial_point(0), model.free_RVs)


@pytest.mark.parametrize("name", MODELS)
def test_roles_gradient_and_hessian_are_the_models(name):
    make, latents, hyperparameters = MODELS[name]
    model, roles = structure(make)
    assert {rv.name for rv in roles.latents} == set(latents.split())
    found = {rv.name for rv in roles.hyperparameters if not rv.name.endswith("_range")}
    assert found == set(hyperparameters.split())
    assert not roles.others

    parts = Parts(roles)
    (latent_model,) = parts.models
    assembly = hessian.Hessian(latent_model)
    assert latent_model.is_exact
    assert latent_model.is_gaussian == (name == "log of the noise")
    rng = np.random.default_rng(1)
    theta, x = (
        v + 0.3 * rng.normal(size=len(v)) for v in (latent_model.start, latent_model.start_x)
    )
    conditional = Conditional(assembly, theta)
    expected = central_difference(conditional.logp, x)
    np.testing.assert_allclose(conditional.force(x), expected, atol=1e-6 * np.abs(expected).max())
    gaussian = conditional.approximate(Expansion(x)).gaussian
    root = gaussian.color(np.eye(len(x)))
    bends = [
        (conditional.force(x - 1e-5 * r) - conditional.force(x + 1e-5 * r)) / 2e-5 for r in root
    ]
    np.testing.assert_allclose(root @ np.transpose(bends), gaussian.free(np.eye(len(x))), atol=1e-5)

    # The log-density differs from PyMC's by the whitening's constant Jacobian alone.
    points, own = Points(parts), numpy_function(model.value_vars, [model.logp()])
    gaps = []
    for scale in (0.0, 1.0, -0.5):
        moved, x = theta + 0.2 * scale, scale * gaussian.color(rng.normal(size=len(x)))
        point = points.write([(moved, x)], [], rng)
        np.testing.assert_allclose(points.read(point)[0][0][1], x, atol=1e-8)
        gaps.append(own(*point.values())[0] - Conditional(assembly, moved).logp(x))
    assert np.ptp(gaps) < 1e-6


def test_wide_rows_outside_the_factor_give_the_same_gaussian(monkeypatch):
    def make():
        u = spde.Matern("u", MESH, 0.5, 1.0, zero_integral=True)
        counts(spde.project(MESH, u, XY))
        pm.Poisson("totals", pt.exp(pt.stack([u[:12].mean(), u[5:].mean()])), observed=[5, 9])

    def covariance_and_height():
        assembly = hessian.Hessian(LatentModel(structure(make)[1]))
        gaussian = Conditional(assembly, np.empty(0)).approximate(Expansion(np.zeros(20))).gaussian
        root = gaussian.color(np.eye(MESH.n_nodes))
        np.testing.assert_allclose(
            gaussian.whiten(gaussian.mean + root[0]), gaussian.free(np.eye(20))[0], atol=1e-9
        )
        return root.T @ root, gaussian.mean, gaussian.log_height, assembly.solver.pattern.nnz

    *inside, full = covariance_and_height()
    monkeypatch.setattr(hessian, "WIDE", 10)
    *outside, reduced = covariance_and_height()
    assert reduced < full
    for ours, theirs in zip(outside, inside, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_what_cannot_be_taken_is_left_and_logged(caplog):
    big = spde.Mesh.interval(np.arange(600))
    with pm.Model(), caplog.at_level(logging.INFO, "pymc.spde"):
        log_range = spde.Matern("log_range", MESH, 0.5, 0.2)
        u = spde.Matern("u", MESH, pt.exp(log_range), 1.0)
        v = spde.Matern("v", big, 100, 1.0)
        extra = pm.Bernoulli("switch", 0.5) * pm.HalfNormal("scales", shape=(7, 30)).sum(0)
        counts(spde.project(MESH, u, XY) + extra)
        pm.Normal("w", v - v.mean(), 1, observed=np.zeros(600))
        step = spde.LatentGaussianStep()
    assert [value.name for value in step.vars] == ["u_whitened__"]
    for line in (
        "Gaussian latents: u",
        "log_range (it sets another field's precision)",
        "switch (it is discrete)",
        "scales (it is not Gaussian",
        "zero_integral=True",
    ):
        assert line in caplog.text


def test_a_random_log_density_is_refused():
    with pm.Model():
        batch = pm.Minibatch(REALS, batch_size=5)
        pm.Normal("y", field()[0], 1, observed=batch, total_size=30)
        with pytest.raises(ValueError, match="Minibatch"):
            spde.LatentGaussianStep()


def test_a_field_with_no_gradient_is_left_to_other_steps():
    with pm.Model():
        pm.Normal("y", pt.iv(pt.exp(field()), 1.0), 1, observed=REALS)
        with pytest.raises(ValueError, match="u, because it has no gradient"):
            spde.fit(random_seed=0)
