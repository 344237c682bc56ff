# %% [markdown]
# # Quickstart: a terrain map from 1,500 heights
#
# Real heights around the Jacksboro fault, Tennessee, from Matplotlib's sample data. We fit a
# Matérn field to a few scattered cells, and test the map on all the others.
# The intervals cover a little under 95%: the model has one roughness everywhere, while the hills
# in the west are rougher than the valley in the east.

# %%
import os

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from matplotlib import cbook

import pymc_spde as spde

DRAWS = int(os.environ.get("PYMC_SPDE_DRAWS", 1000))


def load_terrain():
    """Return the cells' positions in km, their heights in m, and the raster's shape."""
    dem = cbook.get_sample_data("jacksboro_fault_dem.npz")
    heights = dem["elevation"][::-1].astype(float)
    km_per_cell = 111.2 * dem["dy"] * np.array([np.cos(np.radians(dem["ymin"])), 1.0])
    rows, columns = np.indices(heights.shape).reshape(2, -1)
    return np.column_stack([columns, rows]) * km_per_cell, heights.ravel(), heights.shape


def fit_terrain(mesh, xy, height):
    with pm.Model():
        rho = spde.PCRange("rho", lower=1.0, prob=0.05)  # P(range < 1 km) = 0.05
        sigma = spde.PCSigma("sigma", upper=500.0, prob=0.05)  # P(sigma > 500 m) = 0.05
        u = spde.Matern("u", mesh, range=rho, sigma=sigma)
        base = pm.Normal("base", 500, 500)
        noise = spde.PCSigma("noise", upper=100.0, prob=0.05)
        pm.Normal("height", base + spde.project(mesh, u, xy), noise, observed=height)
        idata = spde.fit(DRAWS, random_seed=1)
        print(spde.check(idata))
    return idata


def draw(mesh, xy, cells, shape, surface, heights):
    figure, axes = plt.subplots(2, 2, figsize=(10, 8.4), layout="constrained")
    spde.plot.mesh(mesh, points=xy, ax=axes[0, 0]).set_title("Mesh and data")
    same_scale = {"vmin": heights.min(), "vmax": heights.max(), "cmap": "viridis"}
    panels = [
        ("Posterior mean", surface["mean"].values, same_scale),
        ("Posterior sd", surface["sd"].values, {"cmap": "cividis"}),
        ("Truth", heights, same_scale),
    ]
    extent = (0, cells[:, 0].max(), 0, cells[:, 1].max())
    for ax, (title, values, colours) in zip(axes.flat[1:], panels, strict=True):
        image = ax.imshow(values.reshape(shape), origin="lower", extent=extent, **colours)
        figure.colorbar(image, label="m")
        ax.set_title(title)
    plt.setp(axes, xlabel="km east", ylabel="km north")
    figure.savefig("quickstart.png", dpi=90)
    print("Saved quickstart.png")


# %%
if __name__ == "__main__":
    cells, heights, shape = load_terrain()
    rng = np.random.default_rng(1)
    seen = rng.choice(len(cells), 1500, replace=False)
    mesh = spde.Mesh.from_points(cells, max_edge=(0.55, 2.5), offset=(0.5, 8.0))
    idata = fit_terrain(mesh, cells[seen], heights[seen])
    print(az.summary(idata, var_names=["rho", "sigma", "base", "noise"], kind="stats"))

    posterior = idata.posterior
    surface = spde.predict(mesh, posterior["base"] + posterior["u"], cells)
    # A left-out height is the smooth surface plus the detail that the model calls noise.
    unseen = np.setdiff1d(np.arange(len(cells)), seen)
    error = (surface["mean"].values - heights)[unseen]
    sd = np.sqrt(surface["sd"].values[unseen] ** 2 + float(np.mean(posterior["noise"] ** 2)))
    print(f"Left-out heights: {len(unseen):,}, with a standard deviation of {heights.std():.0f} m")
    print(f"Root mean squared error: {np.sqrt(np.mean(error**2)):.1f} m")
    print(f"Coverage of 95% intervals: {np.mean(np.abs(error) < 1.96 * sd):.1%}")
    draw(mesh, cells[seen], cells, shape, surface, heights)
