"""Models whose posterior is far from normal: walls in the latents, and long tails in θ.

A *wall* is where the responses are all zero, or all censored, so that the likelihood is flat on one
side and falls ever faster on the other. Each such model records a total on the response's scale.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import shapely
from models import MESH, MODELS, field, simulated, true_field
from problems import published_data
from scipy import special

import pymc_spde as spde

__all__ = ["MODELS"]  # now with these too


def square(nodes):
    grid = np.linspace(-0.3, 1.3, nodes)
    return spde.Mesh.grid(grid, grid)


def two_years(rng, prior_sd=10):
    """Return a true surface, each row's year, and the model's predictor."""
    xy, year, mesh = rng.random((120, 2)), np.arange(120) % 2, square(6)
    u = spde.Matern("u", mesh, range=1.0, sigma=spde.PCSigma("s", 2, 0.05))
    eta = pm.Normal("b", 0, prior_sd, shape=2)[year] + spde.project(mesh, u, xy)
    return 1 + 0.7 * np.sin(4 * xy[:, 0]), year, eta


def totals(values, is_second):
    pm.Deterministic("totals", pt.stack([values[~is_second].sum(), values[is_second].sum()]))


@simulated
def empty_year(rng):
    truth, year, eta = two_years(rng)
    totals(pt.exp(eta), year == 1)
    pm.Poisson("y", pt.exp(eta), observed=rng.poisson(np.exp(truth)) * (year == 0))


@simulated
def empty_tweedie_year(rng):
    truth, year, eta = two_years(rng, prior_sd=30)
    y = rng.gamma(rng.poisson(np.exp(truth / 2)), np.exp(truth / 2)) * (year == 0)
    totals(pt.exp(eta), year == 1)
    spde.Tweedie("y", pt.exp(eta), pm.LogNormal("phi"), 1.5, observed=y)


@simulated
def censored_year(rng):
    truth, year, eta = two_years(rng)
    y = np.maximum(rng.normal(truth, 0.3), 0.0) * (year == 0)
    totals(pt.exp(eta), year == 1)
    pm.Censored("y", pm.Normal.dist(eta, pm.HalfNormal("noise")), 0, None, observed=y)


@simulated
def nearly_separated(rng):
    truth, year, eta = two_years(rng)
    y = np.where(year, np.arange(120) > 1, rng.binomial(1, special.expit(truth - 1)))
    totals(pm.math.invlogit(eta), year == 1)
    pm.Bernoulli("y", logit_p=eta, observed=y)


@simulated
def absent_at_depth(rng):
    depth, knots = rng.uniform(20, 400, 300), spde.Mesh.interval(np.linspace(20, 400, 25))
    curve = spde.Smooth("curve", knots, spde.PCSigma("s", 2, 0.05))
    mean = pt.exp(pm.Normal("b", 0, 10) + spde.project(knots, curve, depth))
    totals(mean, depth > 250)
    pm.Poisson("y", mean, observed=rng.poisson(np.exp(2 - ((depth - 100) / 45) ** 2)))


@simulated
def half_empty_region(rng):
    xy = rng.random((300, 2))
    mean = pt.exp(pm.Normal("a", 0, 5) + spde.project(MESH, field(), xy))
    totals(mean, xy[:, 0] > 0.7)
    pm.Poisson("y", mean, observed=rng.poisson(20, 300) * (xy[:, 0] < 0.5))


@simulated
def half_empty_pattern(rng):
    intensity = pm.Normal("a", 0, 10) + field()
    sides = [shapely.box(0, 0, 0.7, 1), shapely.box(0.7, 0, 1, 1)]
    pm.Deterministic("totals", spde.integrate(MESH, intensity, sides, transform=pt.exp))
    points = rng.random((600, 2)) * [0.4, 1]
    spde.PointProcess("y", MESH, intensity, domain=shapely.box(0, 0, 1, 1), observed=points)


def stations(rng, times):
    """25 stations at five times, with noise whose sd may be zero."""
    mesh, time = square(22), np.repeat(np.arange(5), 25)
    xy = np.tile(rng.random((25, 2)), (5, 1))
    fields = [true_field(rng)]
    for _ in range(4):
        fields.append(0.7 * fields[-1] + 0.51**0.5 * true_field(rng))
    y = (MESH.projector(xy) @ np.transpose(fields))[np.arange(125), time]
    over = spde.AR1(times, pm.Uniform("persistence", -1, 1))
    scales = spde.PCRange("rho", 0.1, 0.05), spde.PCSigma("sigma", 2, 0.05)
    u = spde.Matern("u", mesh, *scales, over=over)
    mean = pm.Normal("a", 0, 5) + spde.project(mesh, u, xy, time=time)
    pm.Normal("y", mean, spde.PCSigma("noise", 0.5, 0.05), observed=y)


@simulated
def no_noise(rng):
    stations(rng, 5)


@simulated
def no_yearly_field(rng):
    """A sigma that may be zero."""
    xy, year, mesh = rng.random((560, 2)), np.arange(560) % 14, square(8)
    rho, y = spde.PCRange("rho", 0.3, 0.05), rng.poisson(np.exp(1 + np.sin(4 * xy[:, 0])))
    omega = spde.Matern("omega", mesh, rho, spde.PCSigma("sigma", 2, 0.05))
    over = spde.AR1(14, pm.Uniform("persistence", -1, 1))
    epsilon = spde.Matern("epsilon", mesh, rho, spde.PCSigma("yearly", 2, 0.05), over=over)
    eta = pm.Normal("a", 0, 5) + spde.project(mesh, omega, xy)
    pm.Poisson("y", pt.exp(eta + spde.project(mesh, epsilon, xy, time=year)), observed=y)


def meuse(rng):
    """A range with a shoulder."""
    data = pd.read_csv(published_data() / "meuse" / "data.csv")
    xy = data[["x", "y"]]
    mesh = spde.Mesh.from_points(xy)
    u = spde.Matern("u", mesh, spde.PCRange("rho", 150, 0.05), spde.PCSigma("sigma", 2, 0.05))
    mean = pm.Normal("a", 0, 10) + pm.Normal("slope", 0, 10) * np.sqrt(data["dist"].to_numpy())
    noise, y = spde.PCSigma("noise", 1, 0.05), np.log(data["cadmium"])
    pm.StudentT("y", 4, mu=mean + spde.project(mesh, u, xy), sigma=noise, observed=y)


if published_data():
    simulated(meuse)
