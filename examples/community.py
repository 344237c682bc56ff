# %% [markdown]
# # A community of species
#
# Simulated counts of eight species at 200 places. All follow two hidden gradients, each species in
# its own way. A factor model finds the gradients, and which species are found together.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_spde as spde

rng = np.random.default_rng(1)
xy, species = rng.random((200, 2)), list("ABCDEFGH")
gradients = np.array([np.sin(5 * xy[:, 0] + xy[:, 1]), np.cos(6 * xy[:, 1] - xy[:, 0])])
turns = np.radians([0, 90, 15, 40, 110, 160, 200, 290])
preferences = np.column_stack([np.cos(turns), np.sin(turns)])
counts = rng.poisson(np.exp(1 + preferences @ gradients).T)

mesh = spde.Mesh.from_points(xy, max_edge=(0.12, 0.5), offset=(0.05, 1))
with pm.Model(coords={"species": species, "factor": [1, 2], "node": range(mesh.n_nodes)}) as model:
    rho = spde.PCRange("rho", lower=0.2, prob=0.05)
    factors = spde.Matern("factors", mesh, rho, 1, over=spde.IID(2), dims=("factor", "node"))
    loadings = spde.Loadings("loadings", 8, 2, sigma=1, dims=("species", "factor"))
    eta = pm.Normal("level", 0, 3, dims="species") + (loadings @ spde.project(mesh, factors, xy)).T
    pm.Poisson("counts", pm.math.exp(eta), observed=counts)

    unit = loadings / pm.math.sqrt((loadings**2).sum(axis=1, keepdims=True))
    pm.Deterministic("correlation", unit @ unit.T)

# %%
if __name__ == "__main__":
    idata = spde.fit(model=model, random_seed=1)
    print(spde.check(idata, model=model))

    figure, axes = plt.subplots(2, 2, figsize=(8.5, 7.2), layout="constrained")
    spde.plot.field(mesh, idata.posterior["factors"], ax=axes[0])
    found = idata.posterior["correlation"].mean(("chain", "draw"))
    tables = {"Estimated": found, "True": preferences @ preferences.T}
    for ax, (title, table) in zip(axes[1], tables.items(), strict=True):
        image = ax.imshow(table, vmin=-1, vmax=1, cmap="RdBu_r")
        ax.set(title=title, xticks=range(8), yticks=range(8))
        ax.set(xticklabels=species, yticklabels=species)
    figure.colorbar(image, ax=axes[1], label="correlation", shrink=0.8)
    figure.savefig("community.png", dpi=90)
