"""Kronecker products of fields, and singular precisions, beside dense computations."""

import functools

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from field_oracles import covariance_of_draws, icar_covariance, logp_of, precision_of, singular_logp
from oracles import central_difference, dense_fem, dense_matern, quick_draw
from scipy import linalg, sparse, stats

import pymc_spde as spde
from pymc_spde.interpreter import evaluate

QUIET = {"random_seed": 1, "progressbar": False}
pytestmark = pytest.mark.filterwarnings("error:Q is singular", "ignore:The range")

# A part of four, a pair and an island, interleaved.
W = np.zeros((7, 7))
W[[0, 2, 3, 3, 1], [2, 3, 0, 6, 5]] = 1
W += W.T
R = np.diag(W.sum(1)) - W
LINE = spde.Mesh.interval([0, 1, 2.5, 3, 4.5])
CHOL = np.array([[1.2, 0, 0], [-0.7, 0.5, 0], [0.3, 0.4, 0.8]])
BENDS = np.diff(np.eye(6), 2, axis=0).T @ np.diff(np.eye(6), 2, axis=0)
LINES = np.vander(np.arange(6.0), 2)
# Any three seasons in a row add up to nearly nothing.
SUMS = sum(np.eye(5, 7, k) for k in range(3))


def zero_integral(covariance):
    pull = covariance @ (areas := dense_fem(LINE)[2])
    return covariance - np.outer(pull, pull) / (areas @ pull)


MATERN = np.linalg.inv(dense_matern(LINE, 3, 0.8))
# Each gives a factor, for the arguments that it takes, and its covariance.
FACTORS = {
    "ICAR": (lambda **o: spde.ICAR.dist(W, 0.7, **o), 0.49 * icar_covariance(W)),
    "BYM2": (
        lambda **o: spde.BYM2.dist(W, 1.5, 0.6, **o),
        2.25 * (0.4 * np.eye(7) + 0.6 * icar_covariance(W)),
    ),
    "Leroux": (
        lambda **o: spde.Leroux.dist(W, 0.5, 0.8, **o),
        0.25 * np.linalg.inv(0.8 * R + 0.2 * np.eye(7)),
    ),
    "Matern": (lambda **o: spde.Matern.dist(LINE, 3, 0.8, **o), MATERN),
    "zero integral": (
        lambda **o: spde.Matern.dist(LINE, 3, 0.8, zero_integral=True, **o),
        zero_integral(MATERN),
    ),
    "second order": (
        lambda **o: spde.GMRF.dist(2 * BENDS, null_space=LINES, **o),
        np.linalg.pinv(2 * BENDS, 1e-10),
    ),
    "seasons": (
        lambda **o: spde.GMRF.dist(SUMS.T @ SUMS, null_space=linalg.null_space(SUMS), **o),
        np.linalg.pinv(SUMS.T @ SUMS, 1e-10),
    ),
    "Laplacian": (
        lambda **o: spde.GMRF.dist(R, null_space=np.eye(3)[[0, 1, 0, 0, 2, 1, 0]], **o),
        np.linalg.pinv(R, 1e-10),
    ),
    "Correlated": (lambda: spde.Correlated(CHOL), CHOL @ CHOL.T),
    "AR1": (lambda: spde.AR1(3, 0.6), linalg.toeplitz([1, 0.6, 0.36])),
    # Other tests hold these by themselves to dense computations.
    "Smooth": (lambda **o: spde.Smooth.dist(LINE, 1.3, **o), None),
    "walk": (lambda **o: spde.Smooth.dist(LINE, 1, order=1, **o), None),
    "fractional": (
        lambda **o: spde.Matern.dist(LINE, 3, 1, alpha=1.6, zero_integral=True, **o),
        None,
    ),
    "Dirichlet": (lambda **o: spde.Matern.dist(LINE, 3, 1, boundary="dirichlet", **o), None),
}
PRODUCTS = [
    ("second order",), ("seasons",), ("Laplacian",), ("Leroux",), ("walk", "ICAR"),
    ("Smooth", "BYM2"), ("BYM2", "Smooth"), ("Smooth", "Smooth"), ("Correlated", "Matern"),
    ("Correlated", "ICAR"), ("Leroux", "Leroux"), ("second order", "Laplacian"),
    ("seasons", "zero integral"), ("Matern", "Dirichlet"), ("walk", "fractional"),
    ("Correlated", "AR1", "Leroux"), ("AR1", "Correlated", "Matern"), ("walk", "ICAR", "Smooth"),
]  # fmt: skip


def product(names):
    def covariance(name):
        make, known = FACTORS[name]
        return covariance_of_draws(make()) if known is None else known

    over = tuple(FACTORS[name][0]() for name in names[:-1])
    return FACTORS[names[-1]][0](over=over), functools.reduce(np.kron, map(covariance, names))


@pytest.mark.parametrize("names", PRODUCTS, ids=" x ".join)
def test_draws_density_and_marginal_likelihood_match_a_dense_computation(names):
    variable, covariance = product(names)
    np.testing.assert_allclose(covariance_of_draws(variable), covariance, atol=1e-8)
    x, precision = quick_draw(variable, 1), precision_of(variable)
    assert logp_of(variable, x) == pytest.approx(singular_logp(x.ravel(), covariance), abs=1e-6)
    z = pt.constant(np.sin(np.arange(precision.rank) ** 2.0))
    np.testing.assert_allclose(evaluate(precision.whiten(precision.color(z))), z.data, atol=1e-7)

    seen = np.flatnonzero(np.arange(x.size) % 3)
    y, given = np.cos(seen**2.0), covariance[np.ix_(seen, seen)] + 0.25 * np.eye(len(seen))
    with pm.Model() as model:
        pm.Normal("y", model.register_rv(variable, "u").ravel()[seen], 0.5, observed=y)
        posterior = spde.fit(2000, **QUIET).posterior
    expected = stats.multivariate_normal(cov=given).logpdf(y)
    assert posterior.attrs["log_marginal_likelihood"] == pytest.approx(expected, abs=1e-6)
    gain, draws = np.linalg.solve(given, covariance[seen]), posterior["u"].values.reshape(2000, -1)
    sds = np.sqrt(np.abs(np.diag(covariance - covariance[:, seen] @ gain)))
    assert np.all(np.abs(draws.mean(axis=0) - y @ gain) < 0.12 * sds + 1e-7)
    np.testing.assert_allclose(draws.std(axis=0), sds, rtol=0.08, atol=1e-7)


def test_values_off_either_constraint_are_impossible():
    variable = product(("walk", "ICAR"))[0]
    x = quick_draw(variable, 1)
    for change in (np.eye(5)[:, :1] * x[0], x[:, :1] * np.eye(7)[0]):
        assert logp_of(variable, x + change) == -np.inf


def test_the_gradient_reaches_every_factor():
    def field(p):
        root = CHOL * p[0] + p[1] * np.eye(3, k=-1)
        time = spde.GMRF.dist((Q := sparse.csr_array(BENDS), p[2] * Q.data), null_space=LINES)
        return spde.Leroux.dist(W, p[3], p[4], over=(spde.Correlated(root), time))

    start = np.array([1.1, 0.2, 2.0, 0.7, 0.6])
    p = pt.tensor(dtype="float64", shape=(5,))
    logp = pm.logp(field(p), quick_draw(field(start), 1))
    expected = central_difference(lambda at: evaluate(logp, {p: at}), start)
    np.testing.assert_allclose(evaluate(pt.grad(logp, p), {p: start}), expected, rtol=1e-5)


def interaction_model():
    """Type IV, written with a singular precision whose scale is unknown."""
    walk, rng = np.diff(np.eye(6), axis=0), np.random.default_rng(0)
    Q = sparse.csr_array(walk.T @ walk)
    covariance = np.kron(np.linalg.pinv(Q.toarray(), 1e-10), icar_covariance(W))
    y = rng.multivariate_normal(np.zeros(42), 0.09 * covariance + 0.01 * np.eye(42), method="eigh")
    with pm.Model(coords={"year": range(6), "area": list("abcdefg")}) as model:
        sd = pm.Uniform("sd", 0, 1)
        time = spde.GMRF.dist((Q, Q.data / sd**2), null_space=np.ones(6))
        u = spde.ICAR("u", W, 1, over=time, dims=("year", "area"))
        pm.Normal("y", u, 0.1, observed=y.reshape(6, 7))
    grid = np.linspace(0.002, 1, 500)
    logs = [singular_logp(y, sd**2 * covariance + 0.01 * np.eye(42)) for sd in grid]
    mean = np.average(grid, weights=(weights := np.exp(logs - np.max(logs))))
    return model, mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5


@pytest.mark.parametrize(
    "method",
    [
        lambda: spde.fit(**QUIET),
        lambda: spde.sample(500, chains=2, cores=1, **QUIET),
        pytest.param(
            lambda: pm.sample(1000, chains=2, cores=1, **QUIET),
            marks=[pytest.mark.slow, pytest.mark.compiled],
        ),
    ],
    ids=["fit", "sample", "NUTS"],
)
def test_every_method_finds_the_scale_of_an_interaction(method):
    model, mean, sd = interaction_model()
    with model:
        idata = method()
        assert not [finding for finding in spde.check(idata).findings if finding.serious]
        assert np.isfinite(spde.loo(idata).mean).all()
    assert idata.posterior["sd"].mean() == pytest.approx(mean, abs=0.2 * sd)
    assert idata.posterior["sd"].std() == pytest.approx(sd, rel=0.15)
    np.testing.assert_allclose(idata.posterior["u"].sum("year"), 0, atol=1e-8)


@pytest.mark.parametrize("is_time_first", [True, False])
def test_correlated_fields_in_time_keep_the_iterative_solver(is_time_first):
    mesh, rng = spde.Mesh.interval(np.linspace(0, 5, 25)), np.random.default_rng(0)
    over = (spde.AR1(6, 0.7), spde.Correlated(CHOL))[:: 1 if is_time_first else -1]
    y = quick_draw(spde.Matern.dist(mesh, 2, 1, over=over), 1)
    with pm.Model():
        u = spde.Matern("u", mesh, 2, pm.LogNormal("sigma"), over=over)
        pm.Normal("y", u, 0.5, observed=rng.normal(y, 0.5))
        exact, found = (spde.fit(solver=s, **QUIET).posterior for s in ("cholesky", "iterative"))
    assert found.attrs["solver"] == "iterative"
    for name in ("u", "sigma"):
        gap = (found[name] - exact[name]).mean("draw") / exact[name].std("draw")
        assert np.abs(gap).max() < 0.25


def test_a_small_term_on_the_diagonal_gets_a_warning():
    Q, ridge = sparse.csr_array(np.kron(BENDS, R) + np.eye(42)), np.eye(42)
    is_diagonal, values = Q.indices == Q.tocoo().row, Q.data
    for given in (
        np.kron(BENDS, R) + 1e-6 * ridge,
        (Q, pm.Gamma.dist(2, 1) * (values - is_diagonal) + 1e-5 * is_diagonal),
    ):
        with pytest.warns(UserWarning, match="singular but for a small term.*null_space"):
            spde.GMRF.dist(given)
    fine = spde.Mesh.interval(np.linspace(0, 1, 300))
    for sound in (spde.Matern.precision(fine, 0.8, 1), np.diag([1e-8, 1, 1]), R + 0.1 * np.eye(7)):
        spde.GMRF.dist(sound)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: spde.GMRF.dist(BENDS), "give spde.GMRF its null_space"),
        (lambda: spde.GMRF.dist(BENDS, null_space=np.ones(6)), "lacks some directions"),
        (lambda: spde.GMRF.dist(BENDS + np.eye(6), null_space=LINES), "is not zero"),
        (lambda: spde.GMRF.dist(BENDS, null_space=LINES.T), "needs 6 rows"),
        (lambda: spde.GMRF.dist(BENDS, null_space=np.ones((6, 2))), "not independent"),
        (lambda: spde.ICAR.dist(W, 1, over=spde.Correlated(np.ones((2, 2)))), "full rank"),
        (lambda: spde.Correlated(CHOL[:, :2]), "square.*loadings"),
        (lambda: spde.Correlated(pm.LKJCholeskyCov("c", 2, 2, pm.Gamma.dist(2, 1))), "first of"),
        (lambda: spde.ICAR.dist(W, 1, over=spde.Smooth("s", LINE, 1)), "unnamed"),
        (lambda: spde.ICAR.dist(W, 1, over=spde.GMRF.dist(np.eye(2), mu=1)), "mean of zero"),
        (lambda: spde.ICAR.dist(W, 1, over=pm.Normal.dist(shape=3)), "over must be"),
        (lambda: spde.Leroux.dist(W, 1, 1), "spde.ICAR"),
        (lambda: spde.Loadings.dist(2, 3, 1), "no more factors"),
        (lambda: spde.Loadings.dist(3, 2, 0), "positive"),
    ],
)
def test_bad_factors_are_named(make, message):
    with pm.Model(), pytest.raises((TypeError, ValueError), match=message):
        make()


def test_constraints_that_cannot_fit_in_memory_are_refused(monkeypatch):
    monkeypatch.setattr("pymc_spde._runtime.memory.total_memory", lambda: 1e8)
    with pm.Model():
        u = spde.Matern("u", spde.Mesh.interval(range(2000)), 9, 1, over=spde.Smooth.dist(LINE, 1))
        pm.Normal("y", u[0, 0], 1, observed=0)
        with pytest.raises(MemoryError, match=r"2,000 constraints on 10,000 latents.*Matern\.dist"):
            spde.fit(10, **QUIET)


def test_an_outer_map_must_be_in_the_order_of_the_coords():
    labelled = pd.DataFrame(W, index=list("abcdefg"), columns=list("abcdefg"))
    model = pm.Model(coords={"area": list("gfedcba"), "knot": range(5)})
    with model, pytest.raises(ValueError, match="not in the order of the coords of 'area'"):
        spde.Smooth("u", LINE, 1, over=spde.ICAR.dist(labelled, 1), dims=("area", "knot"))


def test_check_looks_at_the_outer_field_too():
    with pm.Model():
        u = spde.ICAR("u", W, 1, over=spde.Matern.dist(LINE, 2.6, 1))
        pm.Normal("y", u, 1, observed=np.zeros((5, 7)))
        findings = spde.check(spde.fit(50, **QUIET)).findings
    assert ("coarse_mesh", "u's over[0]") in [(f.kind, f.variable) for f in findings]


def test_project_reads_every_axis_between_its_knots():
    rng, square = np.random.default_rng(0), spde.Mesh.grid(range(3), range(4))
    u, depth, xy = rng.normal(size=(2, 3, 5, 12)), rng.uniform(0, 4.5, 9), 2 * rng.random((9, 2))
    kind, rows = np.arange(9) % 3, (LINE.projector(depth).toarray(), square.projector(xy).toarray())
    expected = np.einsum("bkij,pk,pi,pj->bp", u, np.eye(3)[kind], *rows)
    with pm.Model():
        given = pm.Data("kind", kind), pm.Data("depth", depth), xy
        found = spde.project((None, LINE, square), u, given)
        np.testing.assert_allclose(evaluate(found), expected)
        pm.set_data({"depth": np.full(9, 2.5), "kind": np.ones(9, int)})
    np.testing.assert_allclose(evaluate(found), u[:, 1, 2] @ rows[1].T)
    one = spde.project((None, LINE, square), u, (1, 2.5, xy))
    np.testing.assert_allclose(evaluate(one), evaluate(found))
    by_area = spde.project((LINE, None), u[0, 0], (depth, np.arange(9)))
    np.testing.assert_allclose(evaluate(by_area), np.diag(rows[0] @ u[0, 0]))


@pytest.mark.parametrize(
    ("meshes", "points", "message"),
    [
        ((LINE, None), [1.0], "tuple with the points for each"),
        ((None, LINE), ([0], [1.0]), "order of its axes"),
        ((spde.Mesh.interval(range(5)), None), ([1.0], [0]), "does not belong"),
        ((LINE, None), ([1.0, 2.0], [0, 1, 2]), r"\[2, 3\] points"),
        ((LINE, None), ([1.0], [7]), "from 0 to 6"),
    ],
)
def test_project_names_axes_that_do_not_fit(meshes, points, message):
    with pytest.raises((TypeError, ValueError), match=message):
        spde.project(meshes, product(("walk", "ICAR"))[0], points)


def test_loadings_are_normal_below_a_half_normal_diagonal():
    sigma, below = np.array([0.5, 1, 2, 3]), np.tri(4, 2, -1, bool)
    with pm.Model(coords={"species": range(4), "factor": range(2)}) as model:
        variable = spde.Loadings("L", 4, 2, sigma, dims=("species", "factor"))
    draws = quick_draw(spde.Loadings.dist(4, 2, sigma, size=4000), 1)
    np.testing.assert_allclose(np.sqrt(np.mean(draws**2, 0)), sigma[:, None] * np.tri(4, 2), 0.05)
    x, diagonal = draws[0], draws[0].diagonal()
    expected = stats.norm.logpdf(x, 0, sigma[:, None])[below].sum()
    expected += stats.halfnorm.logpdf(diagonal, 0, sigma[:2]).sum()
    found = logp_of(variable, np.array([x, -x, x + np.eye(4, 2, 1)]))
    np.testing.assert_allclose(found, [expected, -np.inf, -np.inf])
    packed = evaluate(model.rvs_to_transforms[variable].forward(pt.constant(x)))
    assert model.compile_logp()({"L_packed__": packed}) == pytest.approx(
        expected + np.log(diagonal).sum()
    )
