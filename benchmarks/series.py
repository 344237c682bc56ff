"""Space-time models that both solvers can fit. Several have designs that are hard to iterate on."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy import special

import pymc_spde as spde
from pymc_spde.linalg import Pattern, factorize


@dataclass
class Study:
    """A mesh on the unit square, and so many rows of data at each of so many times."""

    times: int = 16
    rows: int = 120
    edge: float = 0.11
    seed: int = 0

    def __post_init__(self):
        self.rng, corners = np.random.default_rng(self.seed), [[0, 0], [0, 1], [1, 0], [1, 1]]
        self.mesh = spde.Mesh.from_points(corners, max_edge=(self.edge, 0.4), offset=(0.02, 0.4))
        self.time = np.repeat(np.arange(self.times), self.rows)
        self.xy = self.rng.random((len(self.time), 2))

    def keep(self, is_kept):
        self.time, self.xy = self.time[is_kept], self.xy[is_kept]

    def at_stations(self):
        """Revisit the first time's places. Return each row's station."""
        station = np.tile(np.arange(self.rows), self.times)
        self.xy = self.xy[station]
        return station

    def truth(self, persistence, sigma=1.0):
        """Simulate an autoregression at the data. A persistence of one gives a spatial field."""
        factor = factorize(*Pattern.split(spde.Matern.precision(self.mesh, 0.5, sigma)))
        u = factor.color(self.rng.normal(size=(self.times, self.mesh.n_nodes)))
        for t in range(1, self.times):
            u[t] = persistence * u[t - 1] + np.sqrt(1 - persistence**2) * u[t]
        return (self.mesh.projector(self.xy) @ u.T)[np.arange(len(self.time)), self.time]

    def nodes(self, name, **options):
        scales = spde.PCRange(f"{name}_range", 0.2, 0.05), spde.PCSigma(f"{name}_sigma", 2, 0.05)
        return spde.Matern(name, self.mesh, *scales, **options)

    def spatial(self, name="omega"):
        return spde.project(self.mesh, self.nodes(name), self.xy)

    def changing(self, over=None, name="u", **options):
        over = over or spde.AR1(self.times, pm.Uniform(f"{name}_rho", -1, 1))
        u = self.nodes(name, over=over, **options)
        return spde.project(self.mesh, u, self.xy, time=self.time)

    def levels(self):
        return pm.Normal("level", 0, 5, shape=self.times)[self.time]

    def noisy(self, mean, truth, sd):
        observed = self.rng.normal(truth, sd)
        pm.Normal("y", mean, spde.PCSigma("noise", 1, 0.05), observed=observed)

    def counts(self, eta, truth):
        pm.Poisson("y", pm.math.exp(eta), observed=self.rng.poisson(np.exp(truth)))


def survey(s):
    """Negative binomial; a spatial field, year effects and four slopes; ρ = 0.7"""
    X = s.rng.normal(size=(len(s.time), 4))
    mean = np.exp(1 + X @ [0.3, -0.2, 0.1, 0] + s.truth(1, 0.8) + s.truth(0.7, 0.6))
    eta = s.levels() + X @ pm.Normal("slopes", shape=4) + s.spatial() + s.changing()
    y = s.rng.negative_binomial(3, 3 / (3 + mean))
    pm.NegativeBinomial("y", pm.math.exp(eta), pm.Gamma("shape", 2, 0.3), observed=y)


def presence(s):
    """Binary; a smooth of depth; ρ = 0.95"""
    depth = s.rng.random(len(s.time))
    y = s.rng.binomial(1, special.expit(np.sin(5 * depth) + s.truth(0.95, 1.3)))
    knots = spde.Mesh.interval(np.linspace(0, 1, 12))
    curve = spde.Smooth("curve", knots, spde.PCSigma("curve_sd", 2, 0.05))
    eta = pm.Normal("intercept", 0, 3) + spde.project(knots, curve, depth) + s.changing()
    pm.Bernoulli("y", logit_p=eta, observed=y)


def large_counts(s):
    """Poisson counts near 200; a spatial field, year effects and `IID`"""
    eta = 5 + s.levels() + s.spatial() + s.changing(spde.IID(s.times))
    s.counts(eta, 5 + s.truth(1, 0.6) + s.truth(0, 0.5))


def alternating_halves(s):
    """Poisson; each half of the region in turn; year effects and zero integrals"""
    s.xy[:, 0] = (s.xy[:, 0] + s.time % 2) / 2
    s.counts(s.levels() + s.changing(zero_integral=True), 1 + s.truth(0.8))


def forecast(s):
    """Gamma; two years in three missing, and three to forecast; `RandomWalk`"""
    s.keep((s.time % 3 == 0) & (s.time < s.times - 3))
    y = s.rng.gamma(4, np.exp(s.truth(0.9)) / 4)
    mean = pm.math.exp(s.spatial() + s.changing(spde.RandomWalk(s.times)))
    pm.Gamma("y", (shape := pm.Gamma("shape", 2, 0.3)), shape / mean, observed=y)


def stations(s):
    """Normal; fixed stations with effects of their own, 15% missing; ρ = 0.96"""
    station = s.at_stations()
    s.keep(is_kept := s.rng.random(len(station)) > 0.15)
    own = pm.Normal("station", 0, spde.PCSigma("station_sd", 1, 0.05), shape=s.rows)
    truth = s.truth(0.96) + s.rng.normal(0, 0.3, s.rows)[station[is_kept]]
    s.noisy(pm.Normal("intercept", 0, 5) + own[station[is_kept]] + s.changing(), truth, 0.3)


def precise(s):
    """Normal; precise data at changing places; `AR1` with gaps"""
    times = np.cumsum(1 + (np.arange(s.times) % 4 == 3))
    over = spde.AR1(times, pm.Uniform("rho", 0, 1))
    s.noisy(pm.Normal("intercept", 0, 5) + s.changing(over), s.truth(0.8), 0.03)


def growing_network(s):
    """Normal; a network that grows; ρ = 0.99"""
    station = s.at_stations()
    s.keep(station < s.rows * (s.time + 1) / s.times)
    s.noisy(pm.Normal("intercept", 0, 5) + s.changing(), s.truth(0.99), 0.2)


def diffusion(s):
    """Poisson; `Diffusion`"""
    scales = spde.PCRange("range", 0.2, 0.05), spde.PCSigma("sigma", 2, 0.05)
    lasts = spde.PCRange("lasts", 3, 0.05, d=1)
    u = spde.Diffusion("u", s.mesh, *scales, times=np.arange(s.times), time_range=lasts)
    eta = pm.Normal("intercept", 0, 5) + spde.project(s.mesh, u, s.xy, time=s.time)
    s.counts(eta, 1.5 + s.truth(0.85))


def varying_slope(s):
    """Student's t; two fields in time, of which one is a covariate's slope"""
    x = s.rng.normal(size=len(s.time))
    y = s.truth(0.7) + x * s.truth(0.9, 0.6) + 0.4 * s.rng.standard_t(6, len(x))
    mean = pm.Normal("intercept", 0, 5) + s.changing() + x * s.changing(name="slope")
    pm.StudentT("y", 6, mu=mean, sigma=spde.PCSigma("noise", 1, 0.05), observed=y)


MODELS = [
    survey,
    presence,
    large_counts,
    alternating_halves,
    forecast,
    stations,
    precise,
    growing_network,
    diffusion,
    varying_slope,
]


def built(make, **sizes):
    with pm.Model() as model:
        make(Study(**sizes))
    return model


def disagreement(found, exact):
    """Return the worst variable's gap of means, in sds, and that of sds, as a share.

    A variable of many values counts by their root mean square.
    """
    gaps = []
    for name in exact.data_vars:
        ours, theirs = found[name].values[0], exact[name].values[0]
        shift = (ours.mean(axis=0) - theirs.mean(axis=0)) / theirs.std(axis=0)
        stretch = ours.std(axis=0) / theirs.std(axis=0) - 1
        gaps.append(np.sqrt([np.mean(shift**2), np.mean(stretch**2)]))
    return np.max(gaps, axis=0)
