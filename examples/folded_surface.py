# %% [markdown]
# # Activity on a folded surface
#
# A simulated patch of cortex, with a noisy measurement at every node. The two banks of a fold lie
# close together in space, but far apart along the surface. One bank is active. A field on the
# surface keeps that from leaking into the bank that faces it.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_spde as spde

flat = spde.Mesh.grid(np.linspace(0, 90, 91), np.linspace(0, 30, 31))  # in mm, before it is folded
along, across = flat.nodes.T
course = np.cumsum(np.exp(1.7j * np.sin(np.arange(91) * 2 * np.pi / 45)))[along.astype(int)]
cortex = spde.Mesh.surface(np.column_stack([course.real, across, course.imag]), flat.triangles)

truth = 2 * np.exp(-(((along - 57) / 7) ** 2) - ((across - 12) / 8) ** 2)
signal = np.random.default_rng(1).normal(truth, 0.7)

with pm.Model() as model:
    u = spde.Matern("u", cortex, spde.PCRange("rho", 5, 0.05), spde.PCSigma("sigma", 2, 0.05))
    pm.Normal("signal", u, spde.PCSigma("noise", 2, 0.05), observed=signal)

# %%
if __name__ == "__main__":
    idata = spde.fit(model=model, random_seed=1)
    print(spde.check(idata, model=model))

    draws = idata.posterior["u"]
    is_active = spde.excursion(cortex, draws, level=0.5)["region"].to_numpy()
    area = spde.integrate(cortex, np.ones(cortex.n_nodes), is_active[cortex.triangles].all(axis=1))
    print(f"An area of {area:.0f} mm² exceeds 0.5 everywhere, with probability 0.95.")

    options = {"figsize": (10, 4), "layout": "constrained", "subplot_kw": {"projection": "3d"}}
    figure, axes = plt.subplots(1, 2, **options)
    spde.plot.field(cortex, signal, vmin=-1, vmax=2, ax=axes[0]).set_title("Measured")
    spde.plot.field(cortex, draws, vmin=-1, vmax=2, ax=axes[1]).set_title("Estimated")
    for ax in axes:
        ax.view_init(elev=25, azim=-115)
    figure.savefig("folded_surface.png", dpi=90)
