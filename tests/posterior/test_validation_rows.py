"""Cross-validation is right or refuses, and can forecast."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_spde as spde

RNG = np.random.default_rng(0)
X, DEPTH = np.linspace(0, 10, 48), RNG.uniform(20, 900, 48)
# Each third of the line has a kind of its own, and all have the last.
KIND = np.where(np.arange(48) % 2, "z", np.repeat(list("abc"), 16))
CODES, THIRDS = np.unique(KIND, return_inverse=True)[1], np.arange(48) // 16
MESH = spde.Mesh.interval(np.linspace(-2, 12, 30))
Y = np.sin(X) + 0.3 * RNG.normal(size=48)
A = MESH.projector(X).toarray()
PRIOR = A @ np.linalg.solve(spde.Matern.precision(MESH, 3, 1).toarray(), A.T)


def builder(effect=lambda rows: 0, likelihood=None):
    def build(rows):
        with pm.Model() as model:
            mean = effect(rows) + spde.project(MESH, spde.Matern("u", MESH, 3, 1), X[rows])
            if likelihood is None:
                pm.Normal("y", mean, 0.3, observed=Y[rows])
            else:
                likelihood(mean, rows)
        return model

    return build


def coded(rows, size=None):
    codes = pd.Categorical(KIND[rows]).codes
    return pm.Normal("kind", shape=size or int(codes.max()) + 1)[codes]


def kriged(covariance, fitted, scored):
    noisy = covariance[np.ix_(fitted, fitted)] + 0.09 * np.eye(len(fitted))
    gain = np.linalg.solve(noisy, covariance[np.ix_(fitted, scored)]).T
    left = covariance.diagonal()[scored] - np.sum(gain * covariance[np.ix_(scored, fitted)], axis=1)
    return gain @ Y[fitted], np.sqrt(left)


def never(**_):
    raise AssertionError("no fit should start")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (builder(lambda rows: coded(rows, 4)), "changes with the choice"),
        (builder(coded), "shape of 'kind' depends on the rows"),
        (builder(lambda rows: pm.Normal("b") * stats.zscore(DEPTH[rows])), "scales a covariate"),
        (builder(lambda rows: pm.Laplace("b", 0, 1) * (X[rows] - X[rows].min())), "changes with"),
        (builder(lambda rows: pm.Normal("steps", shape=len(rows)).cumsum()), "changes with"),
        (
            builder(
                likelihood=lambda mu, rows: pm.Normal("y", mu, observed=Y[rows] / Y[rows].std())
            ),
            "the response",
        ),
        (
            builder(
                lambda rows: pm.Normal("b") * (DEPTH[rows] - DEPTH[rows].mean()) + 3e3,
                lambda mu, rows: pm.Poisson("y", pm.math.exp(mu - 3e3), observed=CODES[rows]),
            ),
            "changes with",
        ),
        (
            builder(
                lambda rows: pm.MvNormal("v", cov=PRIOR[np.ix_(rows, rows)] + np.eye(len(rows)))
            ),
            "shape of 'v'",
        ),
    ],
    ids=["codes", "codes and shape", "scaled", "shifted", "summed", "response", "metres", "tied"],
)
def test_a_likelihood_that_depends_on_the_other_rows_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        spde.cross_validate(build, X, folds=THIRDS, method=never)


def test_levels_that_no_two_folds_share_need_no_labels():
    def pairs(rows):
        codes = pd.factorize(rows // 2)[0]
        return pm.Normal("pair", 0, 0.5, shape=len(set(codes)))[codes]

    folds = np.arange(48) // 2 % 2
    scores = spde.cross_validate(builder(pairs), X, folds=folds, random_seed=0)
    covariance = PRIOR + 0.25 * np.kron(np.eye(24), np.ones((2, 2)))
    mean, sd = kriged(covariance, np.flatnonzero(folds), np.flatnonzero(folds == 0))
    np.testing.assert_allclose(scores["mean"][folds == 0], mean, atol=0.1)
    np.testing.assert_allclose(scores["sd"][folds == 0], np.hypot(sd, 0.3), rtol=0.1)


def test_priors_of_any_support_pass_the_check():
    def effect(rows):
        shares, level = pm.Dirichlet("shares", np.ones(4)), pm.ZeroSumNormal("level", shape=4)
        scale, slope = pm.HalfNormal("scale"), pm.Uniform("slope", -1e-3, 1e-3)
        own = pm.Gamma("own", 2, 1 / scale, shape=len(rows)) * pm.Bernoulli("is_on", 0.7)
        return (shares + level)[CODES[rows]] + slope * DEPTH[rows] + own

    with pytest.raises(RuntimeError, match="no fit should start"):
        spde.cross_validate(builder(effect), X, folds=THIRDS, method=never)


def test_a_censored_likelihood_is_scored_even_inside_a_model():
    def censored(mean, rows):
        seen = np.maximum(Y[rows], -0.9)
        pm.Censored("y", pm.Normal.dist(mean, 0.3), lower=-0.9, upper=None, observed=seen)

    build, posteriors, folds = builder(likelihood=censored), [], np.arange(48) % 2

    def method(**options):
        posteriors.append(result := spde.fit(**options))
        return result

    with build(np.arange(48)) as outer:
        scores = spde.cross_validate(build, X, folds=folds, method=method, random_seed=0)
        assert pm.modelcontext(None) is outer
    means, y = posteriors[0].posterior["u"][0].to_numpy() @ A[::2].T, Y[::2]
    density = np.where(y > -0.9, stats.norm.pdf(y, means, 0.3), stats.norm.cdf(-0.9, means, 0.3))
    assert (y < -0.9).any()
    np.testing.assert_allclose(scores["pointwise_log_score"][::2], -np.log(density.mean(axis=0)))


def test_another_observed_variable_stands_for_its_data():
    build = builder(lambda rows: pm.Normal("seen", 0, 50, observed=np.zeros(len(rows))))
    scores = spde.cross_validate(build, X, folds=np.arange(48) % 2, var_name="y", random_seed=0)
    assert scores["sd"].max() < 1


def test_forecasts_are_fitted_to_the_past_alone():
    step = RNG.permutation(48) % 6
    dates = pd.Series(pd.date_range("2020-01-01", periods=6, freq="MS")[step])

    def build(rows):
        with pm.Model() as model:
            u = spde.Matern("u", MESH, 3, 1, over=spde.AR1(6, 0.8))
            pm.Normal("y", spde.project(MESH, u, X[rows], time=step[rows]), 0.3, observed=Y[rows])
        return model

    scores = spde.cross_validate(build, X, time=dates, folds=2, horizon=2, random_seed=0)
    np.testing.assert_array_equal(scores["held_out_in"], step // 2 - 1)
    np.testing.assert_array_equal(scores["lead"], np.where(step < 2, 0, step % 2 + 1))
    covariance = PRIOR * 0.8 ** np.abs(step - step[:, None])
    for first in (2, 4):
        scored = np.flatnonzero(step // 2 == first // 2)
        mean, sd = kriged(covariance, np.flatnonzero(step < first), scored)
        np.testing.assert_allclose(scores["mean"][scored], mean, atol=0.13)
        np.testing.assert_allclose(scores["sd"][scored], np.hypot(sd, 0.3), rtol=0.1)
    assert scores["rmse"] == pytest.approx(
        np.sqrt(np.mean((scores["mean"].values - Y)[step > 1] ** 2))
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 2}, "Give each row's time"),
        ({"time": THIRDS}, "need 6 different times"),
        ({"time": THIRDS, "folds": THIRDS}, "number of forecasts"),
        ({"time": THIRDS, "block_size": 1}, "no use"),
        ({"time": KIND}, "text"),
        ({"time": THIRDS[1:]}, "for 48 points"),
        ({"time": np.where(THIRDS, THIRDS, np.nan)}, "missing in rows 0"),
    ],
)
def test_bad_forecasts_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        spde.cross_validate(builder(), X, **options)
