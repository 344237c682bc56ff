"""Leaving out with no refit, beside dense refits, quadrature and published answers."""

import pickle

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from oracles import dense_matern
from scipy import special, stats

import pymc_spde as spde
from pymc_spde.inference import plan as planning
from pymc_spde.validation.loo import cavities, covariances

pytestmark = pytest.mark.filterwarnings("error:The scores of")

RNG = np.random.default_rng(0)
MESH = spde.Mesh.interval(np.linspace(-0.5, 1.5, 41))
X = RNG.random(60)
Y = RNG.normal(np.sin(6 * X), 0.3)
A = MESH.projector(X).toarray()
PRIOR = A @ np.linalg.solve(dense_matern(MESH, 0.5, 1), A.T) + 4
QUIET = {"random_seed": 1, "progressbar": False}
NO_DRAWS = xr.Dataset({"nothing": (("chain", "draw"), [[0.0]])})


def pointwise(scores):
    return scores["loo_i"] if isinstance(scores, pd.Series) else scores.elpd_i


def normal_model(noise=lambda: 0.3, y=Y):
    with pm.Model(coords={"tow": np.arange(60) + 100}) as model:
        mean = pm.Normal("b", 0, 2) + spde.project(MESH, spde.Matern("u", MESH, 0.5, 1), X)
        pm.Normal("y", mean, noise(), observed=y, dims="tow")
    return model


def refitted(left_out, noises, rows=range(60)):
    """Each row's log density, mean, sd and PIT, over equally likely values of the noise."""
    found = []
    for row in rows:
        kept = np.setdiff1d(rows, left_out(row))
        scales, axes = np.linalg.eigh(PRIOR[np.ix_(kept, kept)])
        scales = scales + np.square(noises)[:, None]
        data, cross = Y[kept] @ axes, PRIOR[row, kept] @ axes
        weights = special.softmax(-np.sum(np.log(scales) + data**2 / scales, axis=1) / 2)
        means = (1 / scales) @ (data * cross)
        sds = np.sqrt(PRIOR[row, row] + np.square(noises) - (1 / scales) @ cross**2)
        mean, each = weights @ means, stats.norm(means, sds)
        sd = np.sqrt(weights @ (sds**2 + (means - mean) ** 2))
        found.append([np.log(weights @ each.pdf(Y[row])), mean, sd, weights @ each.cdf(Y[row])])
    return np.transpose(found)


def table(scores):
    return np.array([pointwise(scores), scores.mean, scores.sd, scores.pit])


def correlated_with(row, count=4):
    posterior = PRIOR - PRIOR @ np.linalg.solve(PRIOR + 0.09 * np.eye(60), PRIOR)
    return np.argsort(-abs(posterior[row]) / np.sqrt(posterior.diagonal()))[: count + 1]


LABELS = np.array(list("abcdefghijkl"))[(12 * X).astype(int)]
GROUPS = {
    "rows": (None, lambda row: [row]),
    "labels": (LABELS, lambda row: np.flatnonzero(LABELS[row] == LABELS)),
    "neighbours": (4, correlated_with),
}


@pytest.fixture(params=["by covariance", "by factor"])
def way(request, monkeypatch):
    """Take groups out in each of the two ways that their size selects."""

    def forced(hessian, alone, groups):
        joint = covariances.ExactCovariances(hessian, alone.design, groups.links())
        return cavities.Remover(groups, joint, request.param == "by factor")

    monkeypatch.setattr(cavities.Remover, "cheapest", forced)


@pytest.mark.parametrize(("groups", "left_out"), GROUPS.values(), ids=GROUPS)
@pytest.mark.parametrize("noise", [0.3, 0.003])
def test_a_normal_model_gives_the_dense_refits(groups, left_out, noise, way):
    if noise != 0.3 and left_out is correlated_with:
        groups, left_out = GROUPS["rows"]
    with pm.Model():
        mean = pm.Normal("b", 0, 2) + spde.project(MESH, spde.Matern("u", MESH, 0.5, 1), X)
        own = np.sqrt(0.09 - noise**2) * pm.Normal("own", shape=60) if noise < 0.3 else 0
        pm.Normal("y", mean + own, noise, observed=Y)
        scores = spde.loo(NO_DRAWS, groups=groups)
    np.testing.assert_allclose(table(scores), refitted(left_out, [0.3]), atol=1e-4)


@pytest.fixture(scope="module")
def fitted():
    model = normal_model(lambda: pm.Uniform("noise", 0.1, 1))
    return model, spde.fit(4000, model=model, **QUIET)


@pytest.mark.parametrize("kind", ["rows", "labels"])
def test_the_hyperparameters_are_reweighted(fitted, kind, plan):
    (model, idata), (groups, left_out) = fitted, GROUPS[kind]
    found = table(spde.loo(idata, groups=groups, model=model))
    expected = refitted(left_out, np.linspace(0.1, 1, 300))
    np.testing.assert_allclose(found, expected, atol=0.05)
    fixed = refitted(left_out, [float(idata.posterior["noise"].mean())])
    assert abs(found[0].sum() - expected[0].sum()) < abs(fixed[0].sum() - expected[0].sum()) / 4


def test_arviz_compares_the_results_of_saved_hyperparameters(fitted, tmp_path):
    model, idata = fitted
    idata.posterior["noise"].to_netcdf(tmp_path / "draws.nc")
    scores = spde.loo(xr.load_dataset(tmp_path / "draws.nc"), model=model)
    ranks = az.compare({"field": scores, "wide": spde.loo(NO_DRAWS, model=normal_model(lambda: 2))})
    assert ranks.index.tolist() == ["field", "wide"]
    assert ranks.filter(regex="^elpd(_loo)?$").iloc[0, 0] == pytest.approx(
        pointwise(scores).sum(), abs=5
    )
    assert "elpd_loo" in str(scores)
    np.testing.assert_array_equal(scores["observed"], Y)
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(scores))["pit"]["tow"], np.arange(100, 160)
    )
    heights = [bar.get_height() for bar in spde.plot.pit(scores, bins=4).containers[0]]
    np.testing.assert_allclose(heights, np.histogram(scores.pit, 4, (0, 1), density=True)[0])


@pytest.mark.filterwarnings("ignore:Data in y contains missing")
def test_missing_responses_are_left_out_of_the_result():
    there = np.flatnonzero(np.arange(60) % 7)
    model = normal_model(y=np.where(np.arange(60) % 7, Y, np.nan))
    scores = spde.loo(NO_DRAWS, groups=LABELS, model=model)
    np.testing.assert_allclose(
        table(scores), refitted(GROUPS["labels"][1], [0.3], there), atol=1e-4
    )
    np.testing.assert_array_equal(scores.pit["tow"], there + 100)


@pytest.mark.filterwarnings("ignore:The `pymc.dims` module")
def test_a_response_of_pymc_dims_keeps_its_labels():
    import pymc.dims as pmd

    with pm.Model(coords={"tow": np.arange(60) + 100}):
        field = pmd.as_xtensor(spde.project(MESH, spde.Matern("u", MESH, 0.5, 1), X), dims=["tow"])
        data = pmd.as_xtensor(Y, dims=["tow"])
        pmd.Normal("y", pmd.Normal("b", 0, 2) + field, 0.3, observed=data)
        scores = spde.loo(NO_DRAWS)
    np.testing.assert_allclose(table(scores), refitted(lambda r: [r], [0.3]), atol=1e-4)
    np.testing.assert_array_equal(scores.pit["tow"], np.arange(100, 160))


def test_other_observed_variables_stay_in_the_fit():
    with pm.Model():
        mean = pm.Normal("b", 0, 2) + spde.project(MESH, spde.Matern("u", MESH, 0.5, 1), X)
        pm.Normal("first", mean[:20].reshape((4, 5)), 0.3, observed=Y[:20].reshape(4, 5))
        pm.Normal("second", mean[20:], 0.3, observed=Y[20:])
        found = table(spde.loo(NO_DRAWS, var_name="first"))
        with pytest.raises(ValueError, match="`var_name` is one of"):
            spde.loo(NO_DRAWS)
    np.testing.assert_allclose(
        found.reshape(4, 20), refitted(lambda r: [r], [0.3])[:, :20], atol=1e-4
    )


@pytest.mark.parametrize(
    "method",
    [
        lambda: spde.fit(solver="iterative", **QUIET),
        lambda: spde.sample(500, tune=200, chains=2, cores=1, **QUIET),
    ],
    ids=["iterative", "sample"],
)
def test_draws_from_other_methods_give_the_same_scores(method):
    with pm.Model():
        u = spde.Matern("u", MESH, 0.5, pm.LogNormal("sigma", 0, 0.5), over=spde.AR1(3, 0.8))
        eta = spde.project(MESH, u, X, time=np.arange(60) % 3)
        pm.Poisson("y", pm.math.exp(eta + 1), observed=np.exp(Y + 1).round())
        found, expected = (table(spde.loo(i))[:3] for i in (method(), spde.fit(**QUIET)))
    np.testing.assert_allclose(found, expected, atol=0.05)


@pytest.mark.slow
@pytest.mark.compiled
def test_draws_from_nuts_give_the_dense_scores_of_those_draws():
    # A short chain has its own Monte Carlo error, so the dense answer takes the same draws.
    with normal_model(lambda: pm.Uniform("noise", 0.1, 1)):
        idata = pm.sample(100, tune=200, chains=1, compute_convergence_checks=False, **QUIET)
        found = pointwise(spde.loo(idata))
    noises = idata.posterior["noise"].values[0]
    each = np.array([refitted(GROUPS["rows"][1], [noise])[0] for noise in noises])
    np.testing.assert_allclose(found, -np.log(np.exp(-each).mean(axis=0)), atol=0.05)


def survey_model(noise):
    rng = np.random.default_rng(3)
    x, year = rng.random(900), np.arange(900) % 6
    y = rng.normal(np.sin(6 * x + year / 3), noise)
    with pm.Model() as model:
        u = spde.Matern("u", MESH, 0.5, pm.LogNormal("sigma"), over=spde.AR1(6, 0.8))
        mean = pm.Normal("b", 0, 2) + spde.project(MESH, u, x, time=year)
        if noise < 0.1:
            mean += pm.Normal("own", 0, 0.3, shape=900)
        pm.Normal("y", mean, noise, observed=y)
    return model


SIGMAS = xr.Dataset({"sigma": (("chain", "draw"), [[0.9, 1.0, 1.1]])})


@pytest.mark.parametrize("groups", [None, np.arange(900) // 3], ids=["rows", "threes"])
def test_a_model_too_large_for_a_factor_is_scored_by_simulation(groups, monkeypatch):
    model = survey_model(0.5)
    exact = table(spde.loo(SIGMAS, groups=groups, model=model))
    monkeypatch.setattr(planning, "_factor_bytes", lambda _: 1e15)
    found = table(spde.loo(SIGMAS, groups=groups, model=model))
    assert 1e-4 < np.abs(found - exact).max() < 0.1
    assert abs(found[0].sum() - exact[0].sum()) < 1
    with pytest.raises(MemoryError, match=r"groups of up to 16.*cross_validate"):
        spde.loo(SIGMAS, groups=np.arange(900) % 6, model=model)


def test_rows_that_simulation_cannot_score_get_a_factor_or_a_warning(monkeypatch):
    model = survey_model(0.05)
    exact = table(spde.loo(SIGMAS, model=model))
    monkeypatch.setattr(planning, "_WIDE_FACTOR", 0)
    np.testing.assert_allclose(table(spde.loo(SIGMAS, model=model))[:3], exact[:3], atol=1e-6)
    monkeypatch.setattr(planning, "_factor_bytes", lambda _: 1e15)
    with pytest.warns(UserWarning, match="in doubt"):
        assert spde.loo(SIGMAS, model=model).doubtful.mean() > 0.95


def test_an_outlier_that_sets_the_noise_is_in_doubt():
    model = normal_model(lambda: pm.HalfNormal("noise"), Y + 9 * (np.arange(60) == 7))
    with pytest.warns(UserWarning, match=r"1 of the 60 rows are in doubt \(row 7"):
        scores = spde.loo(spde.fit(model=model, **QUIET), model=model)
    assert scores.warning
    assert np.flatnonzero(scores.doubtful).tolist() == [7]


def test_few_binary_rows_for_each_large_effect_are_in_doubt():
    y = np.random.default_rng(0).logistic(np.random.default_rng(1).normal(0, 3, 40).repeat(2)) > 0
    with pm.Model():
        pm.Bernoulli("y", logit_p=pm.Normal("u", 0, 4, shape=40)[np.arange(80) // 2], observed=y)
        with pytest.warns(UserWarning, match="too far from normal"):
            assert spde.loo(NO_DRAWS).doubtful.mean() > 0.5


exp, sigmoid = pm.math.exp, pm.math.sigmoid
LIKELIHOODS = {
    "Poisson": lambda eta: pm.Poisson.dist(exp(eta + 1)),
    "Bernoulli": lambda eta: pm.Bernoulli.dist(logit_p=eta),
    "binomial": lambda eta: pm.Binomial.dist(9, sigmoid(eta)),
    "negative binomial": lambda eta: pm.NegativeBinomial.dist(exp(eta + 1), 3),
    "gamma": lambda eta: pm.Gamma.dist(4, 4 / exp(eta)),
    "beta": lambda eta: pm.Beta.dist(mu=sigmoid(eta), nu=9),
    "lognormal": lambda eta: pm.LogNormal.dist(eta, 0.5),
    "Student": lambda eta: pm.StudentT.dist(8, mu=eta),
    "noise that varies": lambda eta: pm.Normal.dist(eta, exp(eta / 5)),
    "Tweedie": lambda eta: spde.Tweedie.dist(exp(eta), 1, 1.5),
    "zero-inflated": lambda eta: pm.ZeroInflatedPoisson.dist(0.8, exp(eta)),
    "hurdle": lambda eta: pm.HurdleGamma.dist(sigmoid(eta + 1), 4, 4 / exp(eta)),
    "censored": lambda eta: pm.Censored.dist(pm.Normal.dist(eta), -0.5, None),
    "ordered": lambda eta: pm.OrderedLogistic.dist(eta, [-1.0, 0.0, 0.5, 1.0, 2.0]),
}


@pytest.mark.parametrize("likelihood", LIKELIHOODS.values(), ids=LIKELIHOODS)
@pytest.mark.parametrize("pairs", [None, np.arange(48) // 2], ids=["rows", "pairs"])
def test_likelihoods_give_what_quadrature_does(likelihood, pairs):
    rng, area, grid = np.random.default_rng(2), np.arange(48) // 12, np.linspace(-4, 4, 401)
    y = pm.draw(likelihood(rng.normal(0, 0.5, 4)[area]), random_seed=rng)
    with pm.Model() as model:
        model.register_rv(likelihood(pm.Normal("u", 0, 0.5, shape=4)[area]), "y", observed=y)
        scores = spde.loo(NO_DRAWS, groups=pairs)
    logs = pm.logp(likelihood(np.tile(grid, 48)), y.repeat(401)).eval().reshape(48, 401)
    draws = pm.draw(likelihood(np.tile(grid, (2000, 1))), random_seed=rng)
    labels = np.arange(48) if pairs is None else pairs
    others = (area[:, None] == area) & (labels[:, None] != labels)
    weights = special.softmax(others @ logs + stats.norm.logpdf(grid, 0, 0.5), axis=1)
    exact = np.log(np.sum(weights * np.exp(logs), axis=1))
    # A cavity is taken as normal, which tells only on rows far out in its tails.
    errors, is_ordinary = pointwise(scores).values - exact, exact > np.median(exact) - 2
    assert np.abs(errors[is_ordinary]).max() < 0.03
    assert np.abs(errors).sum() < 1
    mean = weights @ draws.mean(axis=0)
    sd = np.sqrt(weights @ np.mean(draws**2, axis=0) - mean**2)
    # Simulations err by a fiftieth of the sd.
    np.testing.assert_allclose((scores.mean - mean) / sd, 0, atol=0.08)
    np.testing.assert_allclose(scores.sd, sd, rtol=0.12)
    below, up_to = (
        np.sum(weights * f(draws, y[:, None, None]).mean(1), 1) for f in (np.less, np.less_equal)
    )
    assert ((below - 0.04 < scores.pit) & (scores.pit < up_to + 0.04)).all()


def test_a_hurdle_with_two_predictors_is_the_sum_of_its_parts():
    is_there = np.random.default_rng(1).random(60) < special.expit(2 * np.cos(5 * X) + 1)

    def scores(observe, name):
        with pm.Model():
            one, two = (spde.project(MESH, spde.Matern(n, MESH, 0.5, 1), X) for n in "uv")
            observe(sigmoid(one), 9 / exp(two))
            return pointwise(spde.loo(NO_DRAWS, var_name=name)).values

    def apart(chance, rate):
        pm.Bernoulli("there", chance, observed=is_there)
        pm.Gamma("size", 9, rate[is_there], observed=np.exp(Y[is_there]))

    expected = scores(apart, "there")
    expected[is_there] += scores(apart, "size")
    found = scores(
        lambda p, rate: pm.HurdleGamma("y", p, 9, rate, observed=is_there * np.exp(Y)), "y"
    )
    np.testing.assert_allclose(found, expected, atol=0.01)


def test_gambia(published):
    data = pd.read_csv(published / "gambia/data.csv")
    design = np.column_stack([np.ones(65), data.net, stats.zscore(data.green, ddof=1), data.phc])
    mesh = spde.Mesh.from_points(xy := data[["x", "y"]], max_edge=(5, 25), offset=(8, 50))
    effects = {
        -203.5: lambda sd: pm.Normal("own", 0, sd, shape=65),
        -203.1: lambda sd: spde.project(
            mesh, spde.Matern("u", mesh, spde.PCRange("r", 10, 0.05), sd), xy
        ),
    }
    for exact, effect in effects.items():
        with pm.Model():
            eta = design @ pm.Normal("b", 0, 10, shape=4) + effect(spde.PCSigma("sd", 2, 0.05))
            pm.Binomial("y", data.tested, logit_p=eta, observed=data.positive)
            assert abs(pointwise(spde.loo(spde.fit(**QUIET))).sum() - exact) < 1


@pytest.mark.parametrize(
    "observe",
    [
        lambda u: pm.MvNormal("y", u[:3], np.eye(3) + 1, observed=Y[:3]),
        lambda u: pm.Poisson("y", exp(u[:40]).reshape((4, 10)).sum(axis=1), observed=[1, 2, 3, 4]),
        lambda u: pm.Poisson("y", pm.HalfNormal("rate"), observed=[1, 2]),
        lambda u: pm.Normal("y", u[:3] * pm.Bernoulli("on", 0.5), observed=Y[:3]),
    ],
    ids=["multivariate", "totals", "no latents", "discrete"],
)
def test_other_models_are_sent_to_cross_validate(observe):
    with pm.Model():
        observe(spde.Matern("u", MESH, 0.5, 1))
        with pytest.raises(ValueError, match=r"spde\.loo cannot.*spde\.cross_validate"):
            spde.loo(NO_DRAWS)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (LABELS[1:], "one label for each row"),
        (np.where(X > 0.5, X, np.nan), "missing in rows"),
        (np.ones(60), "two different"),
        (59, "Give fewer"),
        (2.5, "groups"),
        ("station", r"data\['station'\]"),
    ],
)
def test_bad_groups_are_named(groups, message):
    with pytest.raises((TypeError, ValueError), match=message):
        spde.loo(NO_DRAWS, groups=groups, model=normal_model())


def test_other_data_than_the_fitted_are_refused(fitted):
    with pytest.raises(ValueError, match="not those that were fitted"):
        spde.loo(fitted[1], model=normal_model(lambda: pm.Uniform("noise", 0.1, 1), -Y))
