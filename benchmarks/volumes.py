"""Fields in three dimensions: their covariance, the soil data, and their cost beside GPBoost."""

import time

import numpy as np
import pandas as pd
import pymc as pm
from memory import peak_memory
from published import DATA, QUIET
from report import rounded, spread
from scipy import sparse
from scipy.spatial.distance import cdist

import pymc_spde as spde
from pymc_spde.linalg import Pattern, factorize


def covariance_errors(edges_per_range, mass):
    """Return the variances at 400 points, and the worst covariance at over 0.2 ranges."""
    rng, edge = np.random.default_rng(0), 1 / edges_per_range
    starts, ways = rng.uniform(-0.1, 0.1, (40, 3)), rng.normal(0, [1, 0.1, 0.1], (40, 3))
    distances = np.linspace(0, 0.9, 10)
    ways = np.abs(ways) / np.linalg.norm(ways, axis=1, keepdims=True)
    points = (starts[:, None] + distances[:, None] * ways[:, None]).reshape(-1, 3)
    edges = edge, max(edge, 0.4)
    mesh = spde.Mesh.volume(points, max_edge=edges, offset=(0.05, 1.5), max_nodes=10**6)
    fem, A = spde.fem.assemble(mesh), mesh.projector(points).toarray()
    J = fem.J if mass == "consistent" else sparse.diags_array(1 / fem.Q_f.diagonal())
    # With a range of one, κ is 2, and the equation's own variance is 1 / (8πκ).
    roots = factorize(*Pattern.split(4 * J + fem.D)).solve(A) / np.sqrt(fem.Q_f.diagonal())
    found, apart = 16 * np.pi * roots @ roots.T, cdist(points, points)
    return found.diagonal(), np.abs(found - np.exp(-2 * apart))[apart > 0.2].max()


def volume_covariance():
    rows = []
    for count in (1, 1.5, 2, 3, 5, 10, 20, 40):
        rows.append({"edges in a range": count})
        for mass in ("consistent", "lumped"):
            variances, error = covariance_errors(count, mass)
            ends = f"{variances.mean():.2f} ({variances.min():.2f} to {variances.max():.2f})"
            rows[-1] |= {f"{mass}: variance": ends, f"{mass}: error": f"{error:.3f}"}
    return rows


def soil():
    data = pd.read_csv(DATA / "soil/data.csv")
    depth, is_held = (data.top + data.bottom).to_numpy() / 2, data.index % 5 == 0
    xyz, cubic = np.column_stack([data.east, data.north, -depth]), np.vander(depth, 4)
    titles = "", "RMSE", "range across", "down", "sigma", "noise", "`check` finds"
    rows = [("dense and exact", 0.249, 52, 3.3, 0.45, 0.08, "")]
    for edge, stretch in [(40, 160), (12, 25)]:
        started = time.perf_counter()
        mesh = spde.Mesh.volume(xyz, max_edge=(edge, 4 * edge), offset=4 * edge, stretch=stretch)
        with pm.Model():
            scales = spde.PCRange("range", 20, 0.05, d=3), spde.PCSigma("sigma", 1, 0.05)
            u = spde.Matern(
                "u", mesh, *scales, anisotropy=pm.LogNormal("ratio", np.log(stretch / 20), 1)
            )
            mean = cubic @ pm.Normal("b", 0, 10, shape=4) + spde.project(mesh, u, xyz)
            pm.Normal(
                "pH", mean[~is_held], spde.PCSigma("noise", 1, 0.05), observed=data.pH[~is_held]
            )
            draws = (idata := spde.fit(**QUIET)).posterior
            seconds, findings = time.perf_counter() - started, spde.check(idata).findings
            errors = (spde.summarize(idata, mean)["mean"].to_numpy() - data.pH)[is_held]
        down = draws["range"] * draws["ratio"] / stretch
        rows.append(
            (
                f"edge {edge}, stretch {stretch}: {mesh.n_nodes:,} nodes, {seconds:.0f} s",
                f"{np.sqrt(np.mean(errors**2)):.3f}",
                *(
                    rounded(own.median())
                    for own in (draws["range"], down, draws["sigma"], draws["noise"])
                ),
                ", ".join(f"`{finding.kind}`" for finding in findings) or "nothing",
            )
        )
    return [dict(zip(titles, row, strict=True)) for row in rows]


def boreholes(seed):
    """Simulate 22,000 counts down 1,100 holes, in a slab 1,000 wide and 2 deep.

    The field is a sum of waves with the exponential spectrum: its range is 300 across and 1.5 down.
    """
    rng = np.random.default_rng(seed)
    xyz = np.column_stack(
        [rng.uniform(0, 1000, (1100, 2)).repeat(20, 0), rng.uniform(-2, 0, 22000)]
    )
    waves = rng.normal(size=(2000, 3)) / np.abs(rng.normal(size=(2000, 1))) * 2 / [300, 300, 1.5]
    eta = 1 + 0.7 * np.cos(xyz @ waves.T + rng.uniform(0, 2 * np.pi, 2000)).sum(axis=1) / 1000**0.5
    return xyz, eta, rng.poisson(np.exp(eta))


def our_fit(xyz, counts, edge):
    mesh = spde.Mesh.volume(xyz, max_edge=(edge, 4 * edge), offset=200, stretch=200)
    with pm.Model():
        scales = spde.PCRange("range", 50, 0.05, d=3), spde.PCSigma("sigma", 2, 0.05)
        eta = pm.Normal("b", 0, 10) + spde.project(mesh, spde.Matern("u", mesh, *scales), xyz)
        pm.Poisson("y", pm.math.exp(eta[:20000]), observed=counts[:20000])
        idata = spde.fit(200, **QUIET)
        return f"`fit`, {round(mesh.n_nodes, -2):,} nodes", spde.summarize(idata, eta[20000:])[
            "mean"
        ].values


def peers_fit(xyz, counts):
    import gpboost

    stretched = xyz * [1, 1, 200]
    options = {"cov_function": "exponential", "gp_approx": "vecchia", "likelihood": "poisson"}
    model = gpboost.GPModel(gp_coords=stretched[:20000], num_parallel_threads=2, **options)
    model.fit(counts[:20000], X=np.ones((20000, 1)))
    found = model.predict(
        gp_coords_pred=stretched[20000:], X_pred=np.ones((2000, 1)), predict_response=False
    )
    return f"GPBoost {gpboost.__version__}", found["mu"]


def borehole_peers():
    rows = []
    for method, edge, seeds in [(peers_fit, (), 3), (our_fit, [80], 3), (our_fit, [29], 1)]:
        found = []
        for seed in range(seeds):
            (xyz, eta, counts), started = boreholes(seed), time.perf_counter()
            with peak_memory() as peak:
                name, predicted = method(xyz, counts, *edge)
            error = np.sqrt(np.mean((predicted - eta[20000:]) ** 2))
            found.append([time.perf_counter() - started, peak.gigabytes, error])
        columns = zip(("seconds", "GB", "error at new holes"), np.transpose(found), strict=True)
        rows.append({"": name} | {title: spread(values) for title, values in columns})
        print(rows[-1], flush=True)
    return rows


def solid_meshing():
    rows = []
    for count in (10_000, 100_000, 1_000_000):
        xyz, times = (
            np.random.default_rng(0).random((count, 3)) * [1000, 1000, 1],
            [time.perf_counter()],
        )
        edge = 1200 / count ** (1 / 3)
        options = {"offset": 100, "stretch": 300, "max_nodes": 10**7}
        volume = spde.Mesh.volume(xyz, max_edge=(edge, 4 * edge), **options)
        times.append(time.perf_counter())
        volume.projector(xyz)
        times.append(time.perf_counter())
        flat = spde.Mesh.grid(*[np.linspace(0, 1000, int((count / 2) ** 0.5))] * 2)
        hills = [np.c_[xy, 50 * np.sin(xy / 80).prod(axis=1)] for xy in (flat.nodes, xyz[:, :2])]
        spde.Mesh.surface(hills[0], flat.triangles).projector(hills[1])
        spent = (f"{seconds:.2f} s" for seconds in np.diff([*times, time.perf_counter()]))
        titles = "meshing", "locating", "checking a surface, and locating on it"
        rows.append(
            {"points": f"{count:,}", "nodes": f"{volume.n_nodes:,}"}
            | dict(zip(titles, spent, strict=True))
        )
    return rows
