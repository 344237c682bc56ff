"""The Pacific cod survey's index beside sdmTMB's, and what a report costs."""

import resource
import time

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from problems import published_data

import pymc_spde as spde

DATA = published_data()
QUIET = {"random_seed": 1, "progressbar": False}
YEARS = [2003, 2004, 2005, 2007, 2009, 2011, 2013, 2015, 2017]
TONNES_PER_CELL = 4 / 1000  # at 1 kg/km²
SDMTMB = {
    "Tweedie": [936, 1832, 1757, 452, 723, 1358, 1423, 1487, 750],
    "Tweedie, depth": [949, 1531, 1651, 374, 724, 1287, 1562, 1367, 653],
    "delta-gamma, depth": [891, 1339, 1244, 374, 626, 1166, 1141, 1144, 627],
}


def predictor(name, mesh, with_depth):
    """Add one linear predictor's variables, and return it as a function of rows and years."""
    rho = spde.PCRange(f"{name}_range", 5, 0.05)
    sd_omega, sd_epsilon = (spde.PCSigma(f"{name}_{sd}", 5, 0.05) for sd in "OE")
    omega = spde.Matern(f"{name}_omega", mesh, rho, sd_omega, mass="lumped")
    epsilon = spde.Matern(
        f"{name}_epsilon", mesh, rho, sd_epsilon, mass="lumped", over=spde.IID(len(YEARS))
    )
    level = pm.Normal(f"{name}_level", 0, 10, dims="year")
    slope = pm.Normal(f"{name}_slope", 0, 10, shape=2) if with_depth else None

    def at(rows, year):
        xy, depth = rows[["X", "Y"]], rows["depth_scaled"].to_numpy()
        eta = spde.project(mesh, omega, xy)
        if with_depth:
            eta += slope[0] * depth + slope[1] * depth**2
        return eta + level[year] + spde.project(mesh, epsilon, xy, time=year)

    return at


def survey_model(name, empty_year=None):
    """Return one of SDMTMB's models, and its expected density as a function of rows and years."""
    folder = DATA / "survey"
    mesh = spde.Mesh(pd.read_csv(folder / "nodes.csv"), pd.read_csv(folder / "triangles.csv"))
    tows = pd.read_csv(folder / "data.csv")
    tows.loc[tows["year"] == empty_year, "density"] = 0.0
    year, caught = np.searchsorted(YEARS, tows["year"]), (tows["density"] > 0).to_numpy()
    with pm.Model(coords={"year": YEARS}) as model:
        log_mean = predictor("catch", mesh, "depth" in name)
        if name.startswith("Tweedie"):
            phi, p = pm.LogNormal("phi", 2, 2), pm.Uniform("p", 1, 2)
            spde.Tweedie("y", pm.math.exp(log_mean(tows, year)), phi, p, observed=tows["density"])
            return model, lambda *where: pm.math.exp(log_mean(*where))
        logit, k = predictor("presence", mesh, True), pm.Gamma("k", 2, 0.5)
        pm.Bernoulli("present", logit_p=logit(tows, year), observed=caught)
        rate = k * pm.math.exp(-log_mean(tows[caught], year[caught]))
        pm.Gamma("y", k, rate, observed=tows["density"][caught])
    return model, lambda *where: pm.math.sigmoid(logit(*where)) * pm.math.exp(log_mean(*where))


def index(idata, model, density):
    grid = pd.read_csv(DATA / "survey/grid.csv")
    totals = [TONNES_PER_CELL * density(grid, year).sum() for year in range(len(YEARS))]
    return spde.evaluate(idata, totals, dims="year", model=model)


def survey(draws=2000):
    rows = []

    def add(name, method, values, form):
        cells = {str(year): form.format(value) for year, value in zip(YEARS, values, strict=True)}
        rows.append({"model": name, "index": method, **cells})

    for name, theirs in SDMTMB.items():
        model, density = survey_model(name)
        with model:
            fits = spde.fit(2 * draws, **QUIET), spde.sample(draws, chains=2, **QUIET)
        fit, exact = (index(f, model, density).mean(["chain", "draw"]).values for f in fits)
        add(name, "sdmTMB, tonnes", theirs, "{}")
        add("", "`sample` / sdmTMB", exact / theirs, "{:.3f}")
        add("", "`fit` / sdmTMB", fit / theirs, "{:.3f}")
        add("", "`fit` / `sample`", fit / exact, "{:.3f}")
    return rows


def empty_year(draws=2000):
    model, density = survey_model("Tweedie, depth", empty_year=2007)
    with model:
        fits = spde.fit(draws, **QUIET), spde.sample(draws, chains=2, **QUIET)
    rows = []
    for name, idata in zip(("`fit`", "`sample`"), fits, strict=True):
        values = index(idata, model, density)
        errors = pm.stats.mcse(values.to_dataset(name="index"))["index"].values
        pairs = zip(values.mean(["chain", "draw"]).values, errors, strict=True)
        cells = [f"{m:.0f} ± {e:.0f}" if m > 10 else f"{m:.3f} ± {e:.3f}" for m, e in pairs]
        rows.append({"tonnes": name, **dict(zip(map(str, YEARS), cells, strict=True))})
    return rows


def survey_times():
    model, density = survey_model("Tweedie")
    index(
        spde.fit(10, model=model, **QUIET), model, density
    )  # compiles the kernels, for both alike
    rows = []
    for name in "Tweedie, depth", "delta-gamma, depth":
        model, density = survey_model(name)
        idata, started = spde.fit(1000, model=model, **QUIET), time.perf_counter()
        index(idata, model, density)
        rows.append({"model": name, "index": f"{time.perf_counter() - started:.1f} s"})
    return rows


def million_cells(side=1000, draws=1000):
    rng = np.random.default_rng(1)
    mesh = spde.Mesh.grid(np.linspace(0, 1, 50), np.linspace(0, 1, 50))
    xy = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2), axis=-1).reshape(-1, 2)
    depth = rng.normal(size=len(xy))
    with pm.Model() as model:
        u, slope = spde.Matern("u", mesh, range=0.3, sigma=1), pm.Normal("slope", 0, 0.3)
    # The cost does not depend on the values, so white noise stands in for a fit.
    posterior = xr.Dataset(
        {
            "u": (("chain", "draw", "node"), rng.normal(size=(1, draws, mesh.n_nodes))),
            "slope": (("chain", "draw"), rng.normal(0, 0.3, size=(1, draws))),
        }
    )
    started = time.perf_counter()
    cells = pm.math.exp(slope * depth + spde.project(mesh, u, xy))
    summary = spde.summarize(posterior, cells, dims="cell", model=model)
    seconds = time.perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9

    some = rng.choice(len(xy), 2000)
    at_some = posterior["u"].values[0] @ mesh.projector(xy[some]).T
    values = np.exp(posterior["slope"].values.T * depth[some] + at_some)
    found = summary[["lower", "upper"]].to_dataarray().values[:, some]
    error = np.abs(found - np.quantile(values, [0.025, 0.975], axis=0)) / values.std(axis=0)
    return [
        {
            "cells × draws": f"{len(xy):,} × {draws:,}",
            "time": f"{seconds:.0f} s",
            "the process's peak memory": f"{peak:.2f} GB",
            "worst quantile of 2,000 cells": f"off by {error.max():.0e} sd",
        }
    ]
