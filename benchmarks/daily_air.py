"""A year of daily PM10 in Germany, on a coarse mesh and on one that follows the rules."""

import time

import numpy as np
import pandas as pd
import pymc as pm
from long_series import compile_kernels
from memory import peak_memory
from published import DATA, QUIET, mean_sd

import pymc_spde as spde

MESHES = {"max_edge": (130, 400), "offset": (30, 400)}, {"max_edge": (21, 200), "offset": (30, 700)}
# What release 5a7fe72 found on the coarse mesh.
EARLIER = {
    "range": "694 (18)",
    "sigma": "0.739 (0.025)",
    "rho": "0.885 (0.007)",
    "station sd": "0.228 (0.022)",
    "noise": "0.1869 (0.0015)",
}


def air_model(**sizes):
    data, stations = (pd.read_csv(DATA / f"germany/{name}.csv") for name in ("data", "stations"))
    data, xy = data[data["PM10"] > 0], stations[["x", "y"]].to_numpy()
    station = pd.Index(stations["station"]).get_indexer(data["station"])
    day = pd.factorize(data["day"], sort=True)[0]
    mesh = spde.Mesh.from_points(xy, nodes_at_points=True, cutoff=20, **sizes)
    with pm.Model() as model:
        scales = spde.PCRange("range", 100, 0.05), spde.PCSigma("sigma", 2, 0.05)
        u = spde.Matern("u", mesh, *scales, over=spde.AR1(365, pm.Uniform("rho", -1, 1)))
        own = pm.Normal("station", 0, spde.PCSigma("station sd", 1, 0.05), shape=len(xy))
        mean = pm.Normal("intercept", 0, 10) + own[station]
        mean += spde.project(mesh, u, xy[station], time=day)
        pm.Normal("y", mean, spde.PCSigma("noise", 1, 0.05), observed=np.log(data["PM10"]))
    return mesh, model


def germany():
    compile_kernels(solver="iterative")
    rows = [{"mean (sd)": "release 5a7fe72, 181 nodes", **EARLIER, "`check` finds": ""}]
    for sizes in MESHES:
        started, (mesh, model) = time.perf_counter(), air_model(**sizes)
        with peak_memory() as peak:
            idata = spde.fit(200, model=model, **QUIET)
        cost = f"{time.perf_counter() - started:.0f} s, {peak.gigabytes:.1f} GB"
        kinds = [f"`{finding.kind}`" for finding in spde.check(idata, model=model).findings]
        rows.append(
            {
                "mean (sd)": f"{mesh.n_nodes:,} nodes, {cost}",
                **{name: mean_sd(idata.posterior[name]) for name in EARLIER},
                "`check` finds": ", ".join(kinds) or "nothing",
            }
        )
        print(rows[-1], idata.posterior.attrs, flush=True)
    return rows
