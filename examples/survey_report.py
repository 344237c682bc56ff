# %% [markdown]
# # A survey's report
#
# A **simulated** trawl survey of four years (`pip install formulaic h5netcdf h5py`). The stock
# prefers a depth of 150 m, and moves north as it declines. Densities are Tweedie, in kg/km².

# %%
import os

import arviz as az
import formulaic
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pymc_spde as spde

DRAWS = int(os.environ.get("PYMC_SPDE_DRAWS", 1000))
YEARS, CELL_AREA, XY = [2015, 2017, 2019, 2023], 4.0, ["X", "Y"]


def true_density(rows):
    age = rows.year - YEARS[0]
    patches = 0.8 * np.sin(rows.X / 8) * np.cos(rows.Y / 10)
    drift = 0.006 * (age - 3) * (rows.Y - 30) + 0.6 * np.sin(rows.X / 10 + rows.Y / 12 + age)
    return np.exp(4.5 - 0.08 * age - ((rows.depth - 150) / 60) ** 2 + patches + drift)


rng = np.random.default_rng(1)
grid = pd.DataFrame([(x, y) for x in range(1, 60, 2) for y in range(1, 60, 2)], columns=XY)
grid["depth"] = 20 + 4 * grid.X + 30 * np.sin(grid.Y / 8)
grid = grid[grid.depth > 40]
tows = grid.sample(800, replace=True, random_state=rng).assign(year=np.repeat(YEARS, 200))
root = true_density(tows) ** 0.5
tows["density"] = rng.gamma(rng.poisson(root / 3), 3 * root)  # phi = 6 and p = 1.5

mesh = spde.Mesh.from_points(grid[XY], max_edge=(7, 25), offset=(1, 50))
design = formulaic.model_matrix("0 + C(year) + poly(depth, 2)", tows, na_action="raise").model_spec
coords = {"year": YEARS, "term": design.column_names, "axis": XY, "node": range(mesh.n_nodes)}
time_of = pd.Series(range(len(YEARS)), index=YEARS)

# %% [markdown]
# The linear predictor is a function of rows, so it serves the tows and the grid alike. Each model
# comes with its expected density.


# %%
def linear_predictor(name):
    rho = spde.PCRange(f"{name}_range", lower=15, prob=0.05)
    sd_omega = spde.PCSigma(f"{name}_sd_omega", upper=2, prob=0.05)
    sd_epsilon = spde.PCSigma(f"{name}_sd_epsilon", upper=2, prob=0.05)
    omega = spde.Matern(f"{name}_omega", mesh, rho, sd_omega, dims="node")
    yearly = {"over": spde.IID(len(YEARS)), "dims": ("year", "node")}
    epsilon = spde.Matern(f"{name}_epsilon", mesh, rho, sd_epsilon, **yearly)
    beta = pm.Normal(f"{name}_beta", 0, 30, dims="term")  # poly's columns are small

    def at(rows):
        xy, time = rows[XY], time_of.loc[rows.year].to_numpy()
        fixed = design.get_model_matrix(rows).to_numpy() @ beta
        return fixed + spde.project(mesh, omega, xy) + spde.project(mesh, epsilon, xy, time=time)

    return at


def tweedie(data):
    with pm.Model(coords=coords) as model:
        log_mean = linear_predictor("mean")
        phi, p = pm.LogNormal("phi", 2, 2), pm.Uniform("p", 1.05, 1.95)
        spde.Tweedie("density", pm.math.exp(log_mean(data)), phi, p, observed=data.density)
    return model, lambda rows: pm.math.exp(log_mean(rows))


def delta_gamma(data):
    with pm.Model(coords=coords) as model:
        logit, log_size = linear_predictor("presence"), linear_predictor("size")
        k = pm.Gamma("k", 2, 0.5)
        chance, size = pm.math.sigmoid(logit(data)), pm.math.exp(log_size(data))
        pm.HurdleGamma("density", chance, alpha=k, beta=k / size, observed=data.density)
    return model, lambda rows: pm.math.sigmoid(logit(rows)) * pm.math.exp(log_size(rows))


def log_score(build):
    scores = spde.cross_validate(
        lambda rows: build(tows.iloc[rows])[0], tows[XY], folds=2, random_seed=1
    )
    print(f"{build.__name__}: log score {scores['log_score']:.3f}, CRPS {scores['crps']:.2f}")
    return float(scores["log_score"])


def draw_series(ax, summary, truth, title):
    ax.fill_between(YEARS, summary["lower"], summary["upper"], alpha=0.3, label="95% interval")
    ax.plot(YEARS, summary["mean"], label="posterior mean")
    ax.plot(YEARS, truth, "ko", label="truth")
    ax.set(xticks=YEARS, title=title)


# %% [markdown]
# Choose the likelihood that predicts better, fit it, and save the fit.

# %%
if __name__ == "__main__":
    build = min(tweedie, delta_gamma, key=log_score)
    model, _ = build(tows)
    idata = spde.fit(DRAWS, model=model, random_seed=1)
    print(spde.check(idata, model=model))
    idata.to_netcdf("survey_report.nc")
    mesh.save("survey_report.mesh")

# %% [markdown]
# The report needs only the files and the model's code, so it could be written in another process.

# %%
if __name__ == "__main__":
    mesh, saved = spde.Mesh.load("survey_report.mesh"), az.from_netcdf("survey_report.nc")
    model, density = build(tows)
    cells = pm.math.stack([density(grid.assign(year=year)) for year in YEARS])
    tonnes = CELL_AREA * cells / 1000
    gravity = tonnes @ grid[XY].to_numpy() / tonnes.sum(-1, keepdims=True)
    with model:
        residuals = spde.residuals(saved, random_seed=1)
        maps = spde.summarize(saved, cells, dims=("year", "cell"))
        index = spde.summarize(saved, tonnes.sum(-1), dims="year")
        centre = spde.summarize(saved, gravity, dims=("year", "axis"))
    print(index.to_dataframe().round())

    figure = plt.figure(figsize=(13, 6.4), layout="constrained")
    top, bottom = (row.subplots(1, 4) for row in figure.subfigures(2))
    spde.plot.field(mesh, maps, points=grid[XY], norm="log", label="kg/km²", ax=top)
    spde.plot.residuals(residuals, tows[XY], ax=bottom[:2])
    plt.setp([*top, bottom[1]], xlabel="km east", ylabel="km north")
    truth = CELL_AREA * np.array([true_density(grid.assign(year=year)) for year in YEARS]) / 1000
    draw_series(bottom[2], index, truth.sum(-1), "Index, tonnes")
    northing = truth @ grid.Y / truth.sum(-1)
    draw_series(bottom[3], centre.sel(axis="Y"), northing, "Centre of gravity, km north")
    bottom[3].legend(fontsize="small")
    figure.savefig("survey_report.png", dpi=90)
