"""Fit the public data sets through the public API, beside what other software found."""

import resource
import time
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import shapely
from problems import published_data
from scipy import io, stats

import pymc_spde as spde

DATA = published_data()
QUIET = {"random_seed": 1, "progressbar": False}


def mean_sd(draws):
    return f"{float(draws.mean()):.4g} ({float(draws.std()):.3g})"


def read_mesh(folder):
    return spde.Mesh(pd.read_csv(folder / "nodes.csv"), pd.read_csv(folder / "triangles.csv"))


def pcod():
    folder = DATA / "pcod"
    mesh = read_mesh(folder)
    fem, A = spde.fem.assemble(mesh), mesh.projector(pd.read_csv(folder / "data.csv")[["X", "Y"]])
    ours = {"c1": fem.J, "g1": fem.D, "c0": fem.Q_f.power(-1), "projector": A}
    errors = {k: f"{abs(v - io.mmread(folder / f'{k}.mtx')).max():.0e}" for k, v in ours.items()}
    return [{"fmesher's matrix": "largest difference", **errors}]


def spdetoy():
    data, mesh = pd.read_csv(DATA / "spdetoy/data.csv"), read_mesh(DATA / "spdetoy")
    with pm.Model():
        rho, sigma = spde.PCRange("range", 0.3, 0.5), spde.PCSigma("sigma", 1, 0.5)
        u = spde.Matern("u", mesh, rho, sigma, mass="lumped")
        mean = pm.Normal("intercept", 0, 10) + spde.project(mesh, u, data[["x", "y"]])
        pm.Normal("y", mean, spde.PCSigma("noise", 1, 0.5), observed=data["value"])
        fits = {"`spde.sample`": spde.sample(2000, **QUIET), "`spde.fit`": spde.fit(4000, **QUIET)}
    names = ["intercept", "range", "sigma", "noise"]
    rows = {
        "exact, by quadrature": [
            "9.418 (0.810)",
            "0.419 (0.111)",
            "2.004 (0.399)",
            "0.5247 (0.0565)",
        ],
        "R-INLA 25.6.7": ["9.485 (0.726)", "0.404 (0.091)", "1.924 (0.313)", "0.5235 (0.056)"],
        **{key: [mean_sd(idata.posterior[n]) for n in names] for key, idata in fits.items()},
    }
    return [{"mean (sd)": key, **dict(zip(names, row, strict=True))} for key, row in rows.items()]


def gorillas():
    folder, names = DATA / "gorillas", ["range", "sigma", "intercept"]
    mesh, nests = read_mesh(folder), pd.read_csv(folder / "nests.csv")
    domain = shapely.Polygon(pd.read_csv(folder / "boundary.csv"))

    def fit(**options):
        with pm.Model():
            rho, sigma = spde.PCRange("range", 5, 0.01), spde.PCSigma("sigma", 0.1, 0.01)
            eta = pm.Flat("intercept") + spde.Matern("u", mesh, rho, sigma, mass="lumped")
            spde.PointProcess("nests", mesh, eta, domain=domain, observed=nests, **options)
            posterior = spde.fit(4000, **QUIET).posterior
        return [mean_sd(posterior[name]) for name in names]

    rows = {
        "inlabru": ["2.137", "1.134", "0.688 (0.517)"],
        '`spde.fit`, `quadrature="nodes"`': fit(quadrature="nodes"),
        "independent check, converged integral": ["1.61 (0.21)", "1.28 (0.11)", "0.70 (0.52)"],
        "`spde.fit`, default quadrature": fit(),
    }
    return [{"mean (sd)": key, **dict(zip(names, row, strict=True))} for key, row in rows.items()]


ARCHIPELAGO = {
    (False, False): (12.2, 3.31, 1.33),
    (False, True): (3.14, 1.36, 1.36),
    (True, False): (10.4, 2.20, 1.26),
    (True, True): (3.75, 0.99, 1.33),
}


def archipelago(fit=lambda: spde.sample(1000, var_names=["range", "sigma", "spread"], **QUIET)):
    data, rings = (pd.read_csv(DATA / f"archipelago/{name}.csv") for name in ("data", "water"))
    shell, *islands = (ring[["x", "y"]].to_numpy() for _, ring in rings.groupby("ring"))
    sea, xy = shapely.Polygon(shell, islands), data[["locx", "locy"]]
    mesh = spde.Mesh.from_points(
        xy, boundary=sea, max_edge=(0.6, 3), cutoff=0.06, offset=(0.6, 4.6)
    )
    land = ~shapely.contains_xy(sea, *mesh.nodes[mesh.triangles].mean(axis=1).T)
    covariates, rows = data.loc[:, "dptLUKE":"temjul15"].to_numpy(), []
    for (has_barrier, has_covariates), modes in ARCHIPELAGO.items():
        with pm.Model():
            rho, sigma = spde.PCRange("range", 6, 0.5), spde.PCSigma("sigma", 3, 0.01)
            if has_barrier:
                u = spde.Barrier("u", mesh, rho, sigma, barrier=land, fraction=0.2)
            else:
                u = spde.Matern("u", mesh, rho, sigma, mass="lumped")
            eta = pm.Normal("intercept", 0, 31.6) + spde.project(mesh, u, xy)
            eta += pm.Normal("own", 0, spde.PCSigma("spread", 3, 0.01), shape=len(data))
            if has_covariates:
                eta += covariates @ pm.Normal("slopes", 0, 31.6, shape=7)
            pm.Poisson(
                "y", data["exposure"].to_numpy() * pm.math.exp(eta), observed=data["y.smelt"]
            )
            posterior = fit().posterior
        row = {
            "model": ("barrier" if has_barrier else "stationary") + has_covariates * ", covariates"
        }
        for name, mode in zip(("range", "sigma", "spread"), modes, strict=True):
            low, high = np.quantile(posterior[name], [0.1, 0.9])
            row[name] = (
                f"{mode} ({low:.3g} to {high:.3g}){'' if low < mode < high else ', **outside**'}"
            )
        rows.append(row | {"nodes": mesh.n_nodes})
    return rows


def piemonte():
    data = pd.read_csv(DATA / "piemonte/Piemonte_data_byday.csv")
    data["day"] = pd.factorize(data["Date"])[0]
    X = data[["A", "UTMX", "UTMY", "WS", "TEMP", "HMIX", "PREC", "EMI"]]
    X, seen = ((X - X.mean()) / X.std()).to_numpy(), data["PM10"].notna().to_numpy()
    started = time.perf_counter()
    xy = data[["UTMX", "UTMY"]].to_numpy()
    mesh = spde.Mesh.from_points(
        xy, max_edge=(40, 120), offset=(10, 140), cutoff=1, nodes_at_points=True
    )
    with pm.Model():
        rho, sigma = spde.PCRange("range", 100, 0.5), spde.PCSigma("sigma", 2, 0.1)
        over = spde.AR1(182, pm.Uniform("rho", -1, 1))
        u = spde.Matern("u", mesh, rho, sigma, mass="lumped", over=over)
        mean = pm.Normal("intercept", 0, 31.6) + X[seen] @ pm.Normal("slopes", 0, 31.6, shape=8)
        mean += spde.project(mesh, u, xy[seen], time=data["day"][seen])
        pm.Normal("y", mean, spde.PCSigma("noise", 1, 0.1), observed=np.log(data["PM10"][seen]))
        posterior = spde.fit(**QUIET).posterior
    seconds = time.perf_counter() - started
    parameters = {
        "intercept": (posterior["intercept"], 3.69, 0.45),
        "noise variance": (posterior["noise"] ** 2, 0.0326, 0.0014),
        "field variance": (posterior["sigma"] ** 2, 1.276, 0.24),
        "range (km)": (posterior["range"], 275, 16.8),
        "AR(1)": (posterior["rho"], 0.960, 0.008),
    }
    ours = f"`spde.fit`, {mesh.n_nodes} nodes × 182 days, {seconds:.0f} s"
    cells = {
        "published": lambda draws, mean, sd: f"{mean} ({sd})",
        ours: lambda draws, mean, sd: mean_sd(draws),
        "difference, in published sds": lambda d, mean, sd: f"{(float(d.mean()) - mean) / sd:+.1f}",
    }
    return [{"mean (sd)": k, **{n: f(*v) for n, v in parameters.items()}} for k, f in cells.items()]


def modis():
    data = pd.read_csv(DATA / "modis/temperatures.csv.gz")
    started = time.perf_counter()
    # Distances are in cells of the raster, as the two-field model of the reference check has them.
    xy = np.column_stack([pd.factorize(data[axis], sort=True)[0] for axis in ("Lon", "Lat")])
    seen = data["MaskTemp"].notna().to_numpy()
    held_out = ~seen & data["TrueTemp"].notna().to_numpy()
    margin = np.array([2.0, 5, 10, 18])
    fine = spde.Mesh.grid(*(np.r_[-margin[::-1], np.arange(n), n - 1 + margin] for n in (500, 300)))
    coarse = spde.Mesh.from_points(xy, max_edge=(8, 40), offset=(8, 200))
    with pm.Model():
        level, surface = pm.Normal("level", 45, 20), 0
        for name, mesh, lower in (("short", fine, 5), ("long", coarse, 50)):
            rho, sigma = (
                spde.PCRange(f"{name}_range", lower, 0.5),
                spde.PCSigma(f"{name}_sd", 5, 0.1),
            )
            field = spde.Matern(name, mesh, rho, sigma, mass="lumped")
            surface += spde.project(mesh, field, xy[seen])
        noise = spde.PCSigma("noise", 1, 0.1)
        pm.Normal("y", level + surface, noise, observed=data["MaskTemp"][seen])
        with warnings.catch_warnings(record=True) as caught:
            posterior = spde.fit(500, **QUIET).posterior
    print(posterior.attrs, *(warning.message for warning in caught), sep="\n")
    draws = posterior["level"].values[0] + sum(
        mesh.projector(xy[held_out]) @ posterior[name].values[0].T
        for name, mesh in (("short", fine), ("long", coarse))
    )
    sd = np.sqrt(draws.var(axis=1) + float(np.mean(posterior["noise"] ** 2)))
    error = data["TrueTemp"][held_out].to_numpy() - draws.mean(axis=1)
    seconds, z = time.perf_counter() - started, error / sd
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    scores = (
        np.abs(error).mean(),
        np.sqrt(np.mean(error**2)),
        crps.mean(),
        np.mean(np.abs(z) < 1.96),
    )
    rows = {
        "the competition's SPDE entry": ["1.10", "1.53", "0.83", "0.97", "120 min, its machine"],
        "its NNGP entry": ["1.21", "1.64", "0.85", "", "2 min, its machine"],
        f"`spde.fit`, {fine.n_nodes:,} + {coarse.n_nodes:,} nodes": [
            *(f"{score:.3f}" for score in scores),
            f"{seconds:.0f} s, {peak:.1f} GB",
        ],
    }
    names = ["MAE", "RMSE", "CRPS", "95% coverage", "cost"]
    return [{"method": key, **dict(zip(names, row, strict=True))} for key, row in rows.items()]
