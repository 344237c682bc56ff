"""The marginal of the hyperparameters and its gradient, against quadrature and differences."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from oracles import central_difference, dense_matern, uneven_mesh
from scipy import sparse, special, stats

import pymc_spde as spde
from pymc_spde.inference.latent import hessian
from pymc_spde.inference.latent.conditional import Expansion
from pymc_spde.inference.latent.marginal import Marginal
from pymc_spde.inference.structure.groups import Kind
from pymc_spde.inference.structure.latent_model import LatentModel
from pymc_spde.inference.structure.parts import Parts
from pymc_spde.inference.structure.roles import assign_roles
from pymc_spde.interpreter import evaluate

MESH, RNG = uneven_mesh(4), np.random.default_rng(0)
XY, X, GROUP = RNG.random((30, 2)), RNG.normal(size=30), np.arange(30) % 10
COUNTS, REALS = RNG.poisson(2, 30), RNG.normal(size=30)
RING = np.roll(np.eye(10), 1, axis=0) + np.roll(np.eye(10), -1, axis=0)


def marginal_of(make, **options):
    with pm.Model() as model:
        make()
    roles = assign_roles(model, model.initial_point(0), model.free_RVs)
    assert not roles.others
    return Marginal(hessian.Hessian(LatentModel(roles)), **options)


def evaluated(marginal, theta, tolerance=1e-14):
    with np.errstate(all="ignore"):
        return marginal(theta, Expansion(marginal.model.start_x), tolerance, with_gradient=True)


def nodes(name="u", **options):
    return spde.Matern(name, MESH, pm.LogNormal(f"{name}_range", -0.7, 0.3), 0.6, **options)


def field(name="u", **options):
    return spde.project(MESH, nodes(name, **options), XY)


def scale(name="s"):
    return pm.LogNormal(name, 0, 0.3)


def counts(eta):
    pm.Poisson("y", pt.exp(eta), observed=COUNTS)


def regional_means():
    u = nodes(zero_integral=True)
    counts(spde.project(MESH, u, XY))
    means = scale() * pt.stack([u[:12].mean(), u[5:].mean()])
    pm.StudentT("means", 5, mu=means, sigma=1.0, observed=[2.5, -0.2])


def visits():
    psi, p = pm.math.invlogit(field()), pm.Beta("p", 2, 2)
    seen = RNG.binomial(1, 0.3, (30, 3))
    detected = pm.logp(pm.Bernoulli.dist(p), seen).sum(axis=1)
    pm.Potential("y", pt.log(psi * pt.exp(detected) + (1 - psi) * (seen.sum(axis=1) == 0)).sum())


def summed_potential():
    eta, weight = field(), scale()
    pm.Potential("y", weight * (COUNTS @ eta - pt.exp(eta).sum()) + 3 * pt.log(weight))


def kernel():
    distance = np.abs(np.arange(10)[:, None] - np.arange(10))
    counts(pm.MvNormal("g", np.zeros(10), pt.exp(-distance / scale()))[GROUP])


# Each model, with the number of predictors of each of its groups of sites.
MODELS = {
    "normal": (lambda: pm.Normal("y", field() + pm.Normal("a"), scale(), observed=REALS), []),
    "binary": (lambda: pm.Bernoulli("y", logit_p=field(), observed=COUNTS > 1), [1]),
    "dispersion": (
        lambda: pm.NegativeBinomial("y", pt.exp(field()), scale(), observed=COUNTS),
        [1],
    ),
    "heavy tails": (lambda: pm.StudentT("y", 4, mu=field(), sigma=scale(), observed=REALS), [1]),
    "random offset": (lambda: counts(field() + scale() * X), [1]),
    "loading": (
        lambda: counts(pm.Normal("b", 1) * field() + scale() * pm.Normal("z", shape=10)[GROUP]),
        [1],
    ),
    "anisotropy": (lambda: counts(field(anisotropy=(1 + scale(), 0.3), zero_integral=True)), [1]),
    "wide rows": (regional_means, [1, 1]),
    "repeats of one predictor": (
        lambda: pm.Poisson("y", pt.exp(field()[:10])[GROUP], observed=COUNTS),
        [1],
    ),
    "visits": (visits, [1]),
    "summed potential": (summed_potential, [1]),
    "censored": (
        lambda: pm.Censored("y", pm.Normal.dist(field(), scale()), 0, None, observed=REALS.clip(0)),
        [1],
    ),
    "zero-inflated": (
        lambda: pm.ZeroInflatedPoisson(
            "y", pm.math.invlogit(field("v")), pt.exp(field()), observed=COUNTS
        ),
        [2],
    ),
    "hurdle": (
        lambda: pm.HurdleGamma(
            "y", pm.math.invlogit(field("v")), scale(), pt.exp(field()), observed=1.0 * COUNTS
        ),
        [1, 1],
    ),
    "three classes": (
        lambda: pm.Categorical(
            "y", logit_p=pt.stack([field(n) for n in "uvw"], 1), observed=COUNTS % 3
        ),
        [3],
    ),
    "CAR": (
        lambda: counts(
            pm.CAR("g", pm.Normal("a") + np.zeros(10), RING, pm.Uniform("alpha"), scale())[GROUP]
        ),
        [1],
    ),
    "ICAR": (
        lambda: counts(pm.ICAR("g", RING.astype(int), scale(), zero_sum_stdev=0.1)[GROUP]),
        [1],
    ),
    "kernel": (kernel, [1]),
    # At the start their correlation is zero.
    "correlated noise": (
        lambda: pm.MvNormal(
            "y",
            pt.stack([field(), field("v")], axis=1),
            chol=pm.LKJCholeskyCov("root", 2, 2, pm.HalfNormal.dist(size=2))[0],
            observed=np.column_stack([REALS, X]),
        ),
        [],
    ),
    "correlated pairs": (
        lambda: counts(pm.MvNormal("g", np.zeros(2), np.eye(2) + scale(), shape=(10, 2))[GROUP, 0]),
        [1],
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_gradient_is_that_of_the_value(name, monkeypatch):
    monkeypatch.setattr(hessian, "WIDE", 10 if name == "wide rows" else 400)
    make, dimensions = MODELS[name]
    marginal = marginal_of(make)
    assert [sites.terms.sites.shape[1] for sites in marginal.sites] == dimensions
    assert not marginal.expanded
    theta = marginal.model.start + 0.1 * np.sin(1 + np.arange(marginal.model.theta.size))
    expected = central_difference(lambda t: evaluated(marginal, t).value, theta, 1e-4)
    found = evaluated(marginal, theta).gradient
    # They differ by the error of the quadrature.
    np.testing.assert_allclose(found, expected, atol=2e-3, rtol=2e-3)

    marginal.model._weighted = [], None  # as if an Op had no gradient
    np.testing.assert_allclose(evaluated(marginal, theta).gradient, found, atol=1e-5)


def test_a_normal_likelihood_needs_one_factorisation():
    marginal = marginal_of(lambda: pm.Normal("y", field(), 0.1, observed=50 * REALS))
    found = evaluated(marginal, np.zeros(1))
    A = MESH.projector(XY).toarray()
    covariance = A @ np.linalg.solve(dense_matern(MESH, 1.0, 0.6), A.T) + 0.01 * np.eye(30)
    exact = stats.multivariate_normal.logpdf(50 * REALS, cov=covariance)
    assert found.value == pytest.approx(exact + stats.norm.logpdf(0, -0.7, 0.3), rel=1e-9)
    assert marginal.hessian.tally.factorisations == 1


def test_independent_sites_have_their_exact_evidence_and_means_and_laplaces_method_has_not():
    def make():
        effects = pm.Normal("effects", 0.5, 2.0, shape=30)
        pm.Bernoulli("y", logit_p=effects, observed=COUNTS > 1)

    grid = np.linspace(-15, 15, 3001)
    joint = stats.norm.pdf(grid, 0.5, 2) * special.expit(
        np.where(COUNTS > 1, 1, -1)[:, None] * grid
    )
    evidence, means = np.log(0.01 * joint.sum(axis=1)).sum(), joint @ grid / joint.sum(axis=1)
    found, laplace = (evaluated(marginal_of(make, has_sites=h), np.empty(0)) for h in (True, False))
    assert found.value == pytest.approx(evidence, abs=0.005)
    np.testing.assert_allclose(found.expansion.x, means, atol=0.002)
    assert abs(laplace.value - evidence) > 0.1
    assert np.abs(laplace.expansion.x - means).max() > 0.1


def test_a_binary_field_has_the_evidence_that_simulation_gives():
    y, A = COUNTS[:12] > 1, MESH.projector(XY[:12]).toarray()

    def make():
        u = spde.Matern("u", MESH, 0.5, 2.0)
        pm.Bernoulli("y", logit_p=spde.project(MESH, u, XY[:12]), observed=y)

    covariance = A @ np.linalg.solve(dense_matern(MESH, 0.5, 2.0), A.T)
    eta = stats.qmc.MultivariateNormalQMC(np.zeros(12), covariance, rng=1).random(2**18)
    exact = np.log(special.expit(np.where(y, eta, -eta)).prod(axis=1).mean())
    assert evaluated(marginal_of(make), np.empty(0)).value == pytest.approx(exact, abs=0.03)


@pytest.mark.parametrize("wide", [400, 10])
def test_totals_of_a_transformed_field_have_their_exact_curvature(wide, monkeypatch):
    monkeypatch.setattr(hessian, "WIDE", wide)
    regions = (RNG.random((4, 30)) < 0.4) * RNG.random(30)  # which overlap

    def make():
        totals = regions @ pt.exp(pm.Normal("a") + field())
        pm.NegativeBinomial("y", totals, 20, observed=[3, 9, 1, 6])

    marginal = marginal_of(make)
    assert marginal.model.groups[0].kind == Kind.COUPLED
    conditional, x = marginal.at(marginal.model.start), 0.1 * np.sin(np.arange(21))
    root = conditional.approximate(Expansion(x)).gaussian.color(np.eye(21))
    bends = [
        (conditional.force(x - 1e-5 * r) - conditional.force(x + 1e-5 * r)) / 2e-5 for r in root
    ]
    np.testing.assert_allclose(root @ np.transpose(bends), np.eye(21), atol=1e-5)


CHAIN = sparse.diags_array([-1.0, -1.0], offsets=[-1, 1], shape=(300, 300))
BAND = (CHAIN + 2.1 * sparse.eye_array(300)).toarray()
SPELLINGS = {
    "CAR": lambda t: pm.CAR("g", np.zeros(300), -CHAIN.toarray(), 0.9, t),
    "sparse CAR": lambda t: pm.CAR("g", np.zeros(300), sparse.csr_matrix(-CHAIN), 0.9, t),
    "precision": lambda t: pm.MvNormal("g", np.zeros(300), tau=t * BAND + np.eye(300) / t),
    "covariance": lambda t: pm.MvNormal("g", np.zeros(300), cov=np.linalg.inv(BAND) / t),
    "potential": lambda t: pm.Potential("p", -(g := pm.Flat("g", shape=300)) @ (t * BAND) @ g),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_sparse_prior_in_pymcs_words_stays_sparse_and_keeps_its_density(name):
    marginal = marginal_of(lambda: SPELLINGS[name](scale()))
    assert marginal.model.is_gaussian
    assert marginal.hessian.solver.pattern.nnz == 3 * 300 - 2
    x, own = np.sin(np.arange(300)), marginal.model.roles.graph.model.compile_logp()
    assert marginal.at(np.array([0.3])).logp(x) == pytest.approx(own({"s_log__": 0.3, "g": x}))


def test_a_hurdle_splits_into_parts_whose_densities_add_up():
    with pm.Model() as model:
        MODELS["hurdle"][0]()
        pm.HalfNormal("stray")
    roles = assign_roles(model, model.initial_point(0), model.free_RVs)
    parts, whole = Parts(roles), LatentModel(roles)
    names = {
        frozenset(rv.name for rv in part.roles.hyperparameters) - {"stray"} for part in parts.models
    }
    assert names == {frozenset(["v_range"]), frozenset(["u_range", "s"])}
    positions = [(RNG.normal(size=p.theta.size), RNG.normal(size=p.x.size)) for p in parts.models]
    values = dict(zip(parts.stand_ins, parts.values(positions), strict=True))
    x, theta = (np.concatenate([values[v] for v in vs], axis=None) for vs in whole.inputs[:2])
    pairs = zip(parts.models, positions, strict=True)
    total = sum(part.logp(part.stage(t), latents) for part, (t, latents) in pairs)
    assert total == pytest.approx(whole.logp(whole.stage(theta), x))
    u, v = (MESH.projector(XY) @ values[roles.graph.stand_ins[model[n]]] for n in "uv")
    shape = np.exp(values[roles.graph.stand_ins[model["s"]]])
    amounts = stats.gamma.logpdf(COUNTS.clip(1), shape, scale=np.exp(-u)) + special.log_expit(v)
    likelihood = [
        evaluate(term.logp, dict(values)).sum() for term in roles.terms if term.name == "y"
    ]
    assert sum(likelihood) == pytest.approx(np.where(COUNTS, amounts, special.log_expit(-v)).sum())
