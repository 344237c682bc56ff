# %% [markdown]
# # Areas in time
#
# Simulated deaths over six years, on the real counties of North Carolina, as shipped with libpysal
# (`pip install libpysal`). The risk rises in one part of the state while it falls in another. Four
# models differ in how a county's departure from the common trend may vary, and `loo` compares them.

# %%
import arviz as az
import geopandas
import libpysal
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_spde as spde

counties = geopandas.read_file(libpysal.examples.get_path("sids2.shp"))
counties = counties.set_crs("EPSG:4267").to_crs("EPSG:32119")
years, east = np.arange(2015, 2021), counties.centroid.x.to_numpy() / 1e5
expected = counties["BIR74"].to_numpy() / 50
true_risk = np.exp(0.2 * np.cos(east) + np.outer(np.linspace(-0.3, 0.3, 6), np.sin(1.2 * east)))
deaths = np.random.default_rng(1).poisson(expected * true_risk)

line, T, n = spde.Mesh.interval(years), *deaths.shape
INTERACTIONS = {
    "I": lambda sd: pm.Normal("d", 0, sd, shape=(T, n)),
    "II": lambda sd: spde.Smooth("d", line, sd, order=1, over=spde.IID(n)).T,
    "III": lambda sd: spde.ICAR("d", counties, sd, over=spde.IID(T)),
    "IV": lambda sd: spde.ICAR("d", counties, sd, over=spde.Smooth.dist(line, 1, order=1)),
}


def build(interaction):
    with pm.Model(coords={"year": years, "county": counties["NAME"]}) as model:
        by_county = spde.ICAR("by_county", counties, spde.PCSigma("county_sd", 1, 0.01))
        by_year = spde.Smooth("by_year", line, spde.PCSigma("year_sd", 1, 0.01), order=1)
        eta = pm.Normal("level") + by_county + by_year[:, None]
        eta += interaction(spde.PCSigma("sd", 1, 0.01))
        risk = pm.Deterministic("risk", pm.math.exp(eta), dims=("year", "county"))
        pm.Poisson("deaths", expected * risk, observed=deaths, dims=("year", "county"))
    return model


# %%
if __name__ == "__main__":
    models = {kind: build(interaction) for kind, interaction in INTERACTIONS.items()}
    fits = {kind: spde.fit(model=model, random_seed=1) for kind, model in models.items()}
    ranks = az.compare({kind: spde.loo(fits[kind], model=models[kind]) for kind in models})
    best = ranks.index[0]
    print(ranks, spde.check(fits[best], model=models[best]), sep="\n")

    risk = fits[best].posterior["risk"]
    rise = risk.sel(year=2020) / risk.sel(year=2015)
    region = spde.excursion(None, np.log(rise), level=0)["region"]
    figure, axes = plt.subplots(3, 1, figsize=(7, 7.6), layout="constrained")
    scale = {"vmin": 0.4, "vmax": 2, "label": "2020 over 2015"}
    spde.plot.choropleth(counties, (deaths[-1] + 0.5) / (deaths[0] + 0.5), ax=axes[0], **scale)
    spde.plot.choropleth(counties, rise, ax=axes[1], **scale)
    spde.plot.choropleth(counties, region, label="in the region", cmap="cividis", ax=axes[2])
    titles = ["Deaths", f"Risk, by type {best}", "All these rose, with probability 0.95"]
    for ax, title in zip(axes, titles, strict=True):
        ax.set_title(title)
        ax.set_axis_off()
    figure.savefig("areas_in_time.png", dpi=90, bbox_inches="tight")
