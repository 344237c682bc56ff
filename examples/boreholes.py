# %% [markdown]
# # A plume, from boreholes
#
# Simulated concentrations at eight depths in 80 boreholes. The site is 1,000 m wide and 10 m deep,
# and the plume sinks as it drifts east. We map it in slices, and estimate the mass that it holds.
# No borehole hits its very centre, where the field cannot know of a peak, so the mass is a tenth
# low.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_spde as spde


def true_log_concentration(xyz):
    x, y, z = xyz.T
    return 3 * np.exp(
        -(((x - 500) / 400) ** 2 + ((y - 300) / 200) ** 2 + (z + 2 + x / 200) ** 2 / 8)
    )


rng = np.random.default_rng(1)
holes = rng.uniform(0, [1000, 600], (80, 2))
xyz = np.column_stack([holes.repeat(8, axis=0), np.tile(np.linspace(-10, 0, 8), 80)])
measured = rng.normal(true_log_concentration(xyz), 0.2)

# We expect the plume to reach 80 times as far across as down.
mesh = spde.Mesh.volume(xyz, max_edge=(170, 680), offset=800, stretch=80)
with pm.Model() as model:
    rho, sigma = spde.PCRange("rho", 200, 0.05, d=3), spde.PCSigma("sigma", 2, 0.05)
    u = spde.Matern("u", mesh, rho, sigma)
    mean = pm.Normal("level", 0, 2) + spde.project(mesh, u, xyz)
    pm.Normal("measured", mean, spde.PCSigma("noise", 1, 0.05), observed=measured)

# %%
if __name__ == "__main__":
    idata = spde.fit(300, model=model, random_seed=1)
    print(spde.check(idata, model=model))

    draws, core = idata.posterior["level"] + idata.posterior["u"], [[200, 100, -9], [800, 500, -1]]
    mass = spde.integrate(mesh, draws, core, transform=np.exp)
    truth = np.exp(true_log_concentration(rng.uniform(*core, (10**6, 3)))).mean() * 600 * 400 * 8
    print(f"Mass: {mass.mean():.3g}, with an sd of {mass.std():.1g}. The truth is {truth:.3g}.")

    figure, axes = plt.subplots(2, 2, figsize=(9, 6.4), layout="constrained")
    spde.plot.field(mesh, draws, slices={"z": [-2, -5, -8], "y": 300}, label="logarithm", ax=axes)
    axes[0, 0].plot(*holes.T, "w.", markersize=3)
    figure.savefig("boreholes.png", dpi=90)
