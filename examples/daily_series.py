# %% [markdown]
# # A year of daily measurements
#
# **Simulated** air quality at 60 stations, of which one is out of order for all of July. The field
# has range 200 km, sigma 0.6, and correlation 0.7 from day to day. With 365 days on this mesh,
# `fit` chooses its iterative solver.

# %%
import os

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pymc_spde as spde

DRAWS = int(os.environ.get("PYMC_SPDE_DRAWS", 400))  # each holds every node on every day
STATIONS = 60

rng, dates = np.random.default_rng(1), pd.date_range("2025-01-01", "2025-12-31")
xy = rng.uniform(0, 400, (STATIONS, 2))
mesh = spde.Mesh.from_points(
    xy, max_edge=(35, 120), offset=(20, 200), nodes_at_points=True, cutoff=10
)
field = spde.Matern.dist(mesh, range=200, sigma=0.6, over=spde.AR1(len(dates), 0.7))
winter = np.cos(2 * np.pi * np.arange(len(dates)) / 365)
truth = pm.draw(field, random_seed=rng, mode="FAST_COMPILE") @ mesh.projector(xy).T
truth += 3 + 0.3 * winter[:, None] + rng.normal(0, 0.2, STATIONS)

is_seen = np.ones(truth.shape, bool)
is_seen[dates.month == 7, 0] = False
day, station = np.nonzero(is_seen)
measured = rng.normal(truth[day, station], 0.2)

with pm.Model(coords={"date": dates, "node": range(mesh.n_nodes)}) as model:
    rho = spde.PCRange("rho", lower=50, prob=0.05)
    sigma = spde.PCSigma("sigma", upper=2, prob=0.05)
    over = spde.AR1(dates, pm.Uniform("memory", -1, 1), unit="day")
    u = spde.Matern("u", mesh, range=rho, sigma=sigma, over=over, dims=("date", "node"))
    season = pm.Normal("level", 3, 3) + pm.Normal("winter", 0, 1) * winter
    own = pm.Normal("own", 0, spde.PCSigma("own_sd", upper=1, prob=0.05), shape=STATIONS)

    def log_level(day, station):
        return season[day] + own[station] + spde.project(mesh, u, xy[station], time=day)

    noise = spde.PCSigma("noise", upper=1, prob=0.05)
    pm.Normal("measured", log_level(day, station), noise, observed=measured)

# %%
if __name__ == "__main__":
    idata = spde.fit(DRAWS, model=model, random_seed=1)
    print(az.summary(idata, var_names=["rho", "sigma", "memory", "own_sd", "noise"], kind="stats"))
    print(spde.check(idata, model=model))

    summer = np.flatnonzero(dates.month.isin([6, 7, 8]))
    filled = spde.summarize(idata, log_level(summer, np.zeros_like(summer)), model=model)

    figure, axes = plt.subplots(1, 2, figsize=(13, 3.9), width_ratios=[1, 2], layout="constrained")
    spde.plot.field(mesh, idata.posterior["u"], time=195, label="field", ax=axes[0])
    axes[0].plot(*xy.T, "k.", *xy[0], "ro")
    axes[0].set(xlabel="km", ylabel="km", title="15 July")
    axes[1].fill_between(dates[summer], filled["lower"], filled["upper"], alpha=0.3, label="95%")
    axes[1].plot(dates[summer], filled["mean"], label="posterior mean")
    axes[1].plot(dates[summer], truth[summer, 0], "k.", label="truth")
    axes[1].set(ylabel="log concentration", title="The red station, with no data in July")
    axes[1].legend()
    figure.savefig("daily_series.png", dpi=90)
