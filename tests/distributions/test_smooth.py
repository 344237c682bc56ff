import numpy as np
import pymc as pm
import pytest
from field_oracles import assert_inference_sees, covariance_of_draws, logp_of, singular_logp
from oracles import dense_fem, quick_draw

import pymc_spde as spde

KNOTS = np.array([0, 0.4, 0.5, 1.3, 2, 2.2, 3.5, 4, 6])


def dense_covariance(mesh, order, periodic):
    _, D, C = dense_fem(mesh)
    weights, t = C / C.sum(), mesh.nodes[:, 0]
    has_line = order == 2 and not periodic
    rows = slice(1, -1) if has_line else slice(None)
    R = D if order == 1 else D[rows].T @ (D[rows] / C[rows, None])

    def without(*columns):
        N = np.column_stack(columns)
        return np.eye(len(t)) - N @ np.linalg.solve(N.T * weights @ N, N.T * weights)

    centre, inverse = without(1 + 0 * t), np.linalg.pinv(R, 1e-12)
    project = without(1 + 0 * t, t) if has_line else centre
    inverse /= np.exp(weights @ np.log(np.diag(project @ inverse @ project.T)))
    if has_line:
        line = (t - t[0]) / np.ptp(t)
        bridge = np.eye(len(t)) - np.outer(line, np.eye(len(t))[-1] - np.eye(len(t))[0])
        inverse = bridge @ inverse @ bridge.T + 10**2 * np.outer(line, line)
    return centre @ inverse @ centre.T


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("periodic", [False, True])
def test_density_draws_and_matrix_match_a_dense_computation(order, periodic):
    mesh = spde.Mesh.interval(KNOTS, periodic)
    variable = spde.Smooth.dist(mesh, 0.7, order=order)
    covariance = 0.7**2 * dense_covariance(mesh, order, periodic)
    assert_inference_sees(variable, covariance)
    x = quick_draw(variable, 1)
    np.testing.assert_allclose(logp_of(variable, x), singular_logp(x, covariance))
    assert abs(spde.integrate(mesh, x)) < 1e-12


def test_a_curve_for_each_group():
    mesh = spde.Mesh.interval(KNOTS)
    variable = spde.Smooth.dist(mesh, 1, over=spde.IID(3))
    assert_inference_sees(variable, np.kron(np.eye(3), dense_covariance(mesh, 2, False)))


@pytest.mark.parametrize(("unit", "origin"), [(1e-9, 0), (1e12, 0), (86400, 1.7e9)])
def test_the_units_of_the_covariate_do_not_matter(unit, origin):
    x = quick_draw(spde.Smooth.dist(spde.Mesh.interval(KNOTS), 1), 0)
    first, second = (
        logp_of(spde.Smooth.dist(spde.Mesh.interval(knots), 1), x)
        for knots in (KNOTS, origin + unit * KNOTS)
    )
    np.testing.assert_allclose(first, second, 1e-9)


@pytest.mark.parametrize("order", [1, 2])
def test_the_prior_does_not_depend_on_the_knots(order):
    places, found = [0.1, 0.5, 0.8], []
    for knots in (np.linspace(0, 1, 101), np.linspace(0, 1, 400) ** 1.5):
        mesh = spde.Mesh.interval(knots)
        A = mesh.projector(places)
        found.append(A @ covariance_of_draws(spde.Smooth.dist(mesh, 1, order=order)) @ A.T)
    np.testing.assert_allclose(*found, atol=0.01 * found[0].max())


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("count", [300, 1000])
def test_a_knot_at_each_random_value_gives_the_prior_of_even_knots(count, periodic):
    def covariance(knots, places):
        A = (mesh := spde.Mesh.interval(knots, periodic)).projector(places)
        return A @ covariance_of_draws(spde.Smooth.dist(mesh, 1)) @ A.T

    for seed in range(3):
        knots = np.r_[0, np.sort(np.random.default_rng(seed).random(count)), 1]
        found, expected = (covariance(k, knots[::20]) for k in (knots, np.linspace(0, 1, 201)))
        np.testing.assert_allclose(found, expected, atol=0.002 * expected.max())


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("seed", range(4))
def test_a_knot_at_each_random_value_gives_the_fit_of_even_knots(seed):
    rng = np.random.default_rng(seed)
    x = np.sort(rng.random(1000))
    y, found = rng.normal(np.sin(6 * x), 0.3), []
    for mesh in map(spde.Mesh.interval, [x, np.linspace(x[0], x[-1], 200)]):
        with pm.Model():
            curve = spde.Smooth("curve", mesh, spde.PCSigma("sigma", 1, 0.05))
            pm.Normal("y", spde.project(mesh, curve, x), pm.HalfNormal("noise"), observed=y)
            found.append(spde.fit(10, random_seed=0, progressbar=False).posterior.attrs)
    assert abs(found[0]["log_marginal_likelihood"] - found[1]["log_marginal_likelihood"]) < 0.05


def test_a_curve_and_a_season_are_recovered_beside_a_field():
    rng = np.random.default_rng(0)
    xy, depth, day = rng.random((600, 2)), rng.uniform(20, 500, 600), rng.uniform(0, 900, 600)
    mesh = spde.Mesh.grid(*[np.linspace(-0.3, 1.3, 17)] * 2)
    depths = spde.Mesh.interval(np.geomspace(20, 500, 25))
    year = spde.Mesh.interval(np.linspace(0, 365, 25), periodic=True)
    truths = {
        "curve": (depths, depth, lambda x: np.sin(x / 70) + x / 250),
        "season": (year, day, lambda x: np.cos(2 * np.pi * x / 365)),
    }
    y = mesh.projector(xy) @ quick_draw(spde.Matern.dist(mesh, 0.6, 1), 0) + rng.normal(0, 0.3, 600)
    with pm.Model():
        mean = pm.Normal("level", 0, 10) + spde.project(mesh, spde.Matern("u", mesh, 0.6, 1), xy)
        for name, (knots, x, truth) in truths.items():
            y += truth(x)
            smooth = spde.Smooth(name, knots, spde.PCSigma(f"{name}_sd", 2, 0.05))
            mean += spde.project(knots, smooth, x)
        pm.Normal("y", mean, 0.3, observed=y)
        idata = spde.fit(random_seed=1, progressbar=False)
        assert "season: sigma" in str(spde.check(idata))
        assert len(spde.plot.prior_posterior(idata, "curve")) == 1
        with pytest.raises(ValueError, match=r"Matérn fields: \['u'\]"):
            spde.plot.correlation(idata, "curve")
    for name, (knots, _, truth) in truths.items():
        expected = truth(knots.nodes[:, 0])
        expected -= float(spde.integrate(knots, expected) / spde.integrate(knots, 1 + 0 * expected))
        found = spde.predict(knots, idata.posterior[name])
        assert np.all(np.abs(found["mean"] - expected) < 4 * found["sd"])
        assert found["sd"].max() < 0.1
    (band,) = spde.plot.field(depths, idata.posterior["curve"]).collections
    lower = spde.predict(depths, idata.posterior["curve"])["lower"]
    np.testing.assert_allclose(band.get_paths()[0].vertices[:, 1].min(), lower.min())


CASES = [
    (lambda: spde.Smooth.dist(KNOTS, 1), r"Mesh\.interval"),
    (lambda: spde.Smooth.dist(spde.Mesh.grid([0, 1], [0, 1]), 1), r"Use spde\.Matern"),
    (lambda: spde.Smooth.dist(spde.Mesh.interval(KNOTS), 1, order=3), "1 or 2"),
    (lambda: spde.Smooth.dist(spde.Mesh.interval([0, 1]), 1), "straight line"),
    (lambda: spde.Smooth.dist(spde.Mesh.interval(KNOTS), -1), "sigma=-1"),
    (lambda: spde.Smooth.dist(spde.Mesh.interval(range(50_000)), 1), "too many or too close"),
]


@pytest.mark.parametrize(("call", "message"), CASES, ids=[message for _, message in CASES])
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
