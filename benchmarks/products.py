"""Areas in time and several responses: published answers, and the cost of an interaction."""

import time

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from published import DATA, QUIET
from report import spread
from scipy import sparse, spatial

import pymc_spde as spde


def areas_in_time(name, area):
    """Return a table's columns as arrays of years × areas, and the areas' adjacency."""
    wide = pd.read_csv(DATA / name / "data.csv").pivot(index="year", columns=area)
    areas, edges = wide["expected"].columns, pd.read_csv(DATA / name / "edges.csv")
    pairs = areas.get_indexer(edges.a), areas.get_indexer(edges.b)
    upper = sparse.coo_array((np.ones(len(edges)), pairs), (len(areas),) * 2)
    return {key: wide[key].to_numpy() for key in wide.columns.levels[0]}, upper + upper.T


def knorr_held(kind, counts, expected, W):
    (T, n), years = counts.shape, spde.Mesh.interval(range(len(counts)))
    with pm.Model() as model:
        space, trend, sd = (spde.PCSigma(name, 1, 0.01) for name in ("space", "trend", "sd"))
        eta = pm.Normal("b", 0, 10) + spde.BYM2("u", W, space, pm.Uniform("rho"))
        eta += spde.Smooth("v", years, trend, order=1)[:, None]
        eta += {
            "I": lambda: pm.Normal("d", 0, sd, shape=(T, n)),
            "II": lambda: spde.Smooth("d", years, sd, order=1, over=spde.IID(n)).T,
            "III": lambda: spde.ICAR("d", W, sd, over=spde.IID(T)),
            "IV": lambda: spde.ICAR("d", W, sd, over=spde.Smooth.dist(years, 1, order=1)),
        }[kind]()
        pm.Poisson("y", expected * pt.exp(eta), observed=counts)
    return model


def timed_fit(model, **options):
    started = time.perf_counter()
    return spde.fit(model=model, **QUIET | options), time.perf_counter() - started


def ohio():
    (data, W), rows = areas_in_time("ohio", "county"), []
    timed_fit(knorr_held("IV", data["deaths"][:4], data["expected"][:4], W))  # compiles
    for kind in ("I", "II", "III", "IV"):
        model = knorr_held(kind, data["deaths"], data["expected"], W)
        fits, seconds = zip(*(timed_fit(model, random_seed=seed) for seed in range(3)), strict=True)
        posterior = fits[0].posterior
        rows.append(
            {
                "type": kind,
                "log marginal likelihood": f"{posterior.attrs['log_marginal_likelihood']:.1f}",
                "elpd": f"{spde.loo(fits[0], model=model).elpd:.1f}",
                "interaction's sd": f"{posterior['sd'].mean():.3f}",
                "`fit`, seconds": spread(seconds),
            }
        )
    return rows


def large_interaction():
    rng = np.random.default_rng(0)
    ends = spatial.Delaunay(rng.random((500, 2))).vertex_neighbor_vertices
    W = sparse.csr_array((np.ones(len(ends[1])), ends[1], ends[0]))
    walk = spde.Smooth.dist(spde.Mesh.interval(range(40)), 1, order=1)
    parts = [spde.ICAR.dist(W, 0.1, over=walk), spde.BYM2.dist(W, 0.3, 0.7), walk[:, None] / 5]
    eta = sum(pm.draw(parts, random_seed=rng, mode="FAST_COMPILE"))
    counts, rows = rng.poisson(20 * np.exp(eta)), []
    for kind in ("IV", "I"):
        idata, seconds = timed_fit(knorr_held(kind, counts, 20, W))
        sd = idata.posterior["sd"]
        rows.append(
            {"type": kind, "`fit`": f"{seconds:.0f} s", "sd": f"{sd.mean():.4f} ({sd.std():.4f})"}
        )
    return rows


def glasgow():
    data, W = areas_in_time("glasgow", "IZ")
    published = {
        "jsa": 0.0673, "price": -0.194, "pm10": 0.0334, "tau²": 0.0588, "rho in space": 0.568,
        "rho in time": 0.756,
    }  # fmt: skip
    with pm.Model() as model:
        # CARBayesST starts from one innovation, and not from the stationary state.
        rho, band = pm.Uniform("rho in time"), sparse.csr_array(np.tri(5, k=1) * np.tri(5, k=1).T)
        root = np.eye(5) - rho * np.eye(5, k=-1)
        years = spde.GMRF.dist((band, (root.T @ root)[band.nonzero()]))
        sigma = pt.sqrt(pm.InverseGamma("tau²", 1, 0.01))
        eta = spde.Leroux("u", W, sigma, pm.Uniform("rho in space"), over=years)
        eta += pm.Normal("b", 0, 316) + sum(
            pm.Normal(k, 0, 316) * data[k] for k in list(published)[:3]
        )
        pm.Poisson("y", data["expected"] * pt.exp(eta), observed=data["observed"])
    ours = spde.fit(4000, model=model, **QUIET).posterior
    return [
        {
            "": name,
            "published": value,
            "our mean": f"{ours[name].mean():.3g}",
            "our 50% interval": "{:.3g} to {:.3g}".format(
                *ours[name].quantile([0.25, 0.75]).values
            ),
            "gap, in sds": f"{abs(ours[name].mean() - value) / ours[name].std():.2f}",
        }
        for name, value in published.items()
    ]


def jura():
    data = pd.read_csv(DATA / "jura/data.csv")
    xy, is_held = data[["Xloc", "Yloc"]], data["held_out"].to_numpy(bool)
    logs = np.log(data[["Ni", "Zn", "Cd"]].to_numpy())
    centre, scale = logs[~is_held].mean(axis=0), logs[~is_held].std(axis=0)
    z, rows = (logs - centre) / scale, []
    mesh = spde.Mesh.from_points(xy, max_edge=(0.11, 0.8), offset=(0.1, 1.5))
    timed_fit(knorr_held("IV", np.ones((3, 3)), 1, 1 - np.eye(3)))  # compiles the kernels
    for name in ("`Correlated` fields", "three fields with their own ranges"):
        with pm.Model() as model:
            chol = spde.Loadings("chol", 3, 3, 1)
            if "Correlated" in name:
                range_ = spde.PCRange("range", 0.2, 0.05)
                u = spde.Matern("u", mesh, range_, 1, over=spde.Correlated(chol))
            else:
                ranges = spde.PCRange("range", 0.2, 0.05, shape=3)
                u = chol @ pt.stack([spde.Matern(f"u{k}", mesh, ranges[k], 1) for k in range(3)])
            mean = pm.Normal("level", 0, 2, shape=3) + spde.project(mesh, u, xy).T
            noise = pm.HalfNormal("noise", 1, shape=3)
            pm.Normal("known", mean[:, :2], noise[:2], observed=z[:, :2])
            cadmium = mean[:, 2] + (z[:, :2] - mean[:, :2]) @ pm.Normal("slopes", 0, 1, shape=2)
            pm.Normal("Cd", cadmium[~is_held], noise[2], observed=z[~is_held, 2])
        idata, seconds = timed_fit(model)
        predicted = spde.summarize(idata, cadmium[is_held], model=model)["mean"].to_numpy()
        error = np.abs(np.exp(centre[2] + scale[2] * predicted) - data["Cd"][is_held]).mean()
        rows.append(
            {"model": name, "mean absolute error": f"{error:.3f}", "`fit`": f"{seconds:.0f} s"}
        )
    return rows
