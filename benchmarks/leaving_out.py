"""`loo` beside published answers and real refits, and its time and the variogram's."""

import time
import warnings
from unittest import mock

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import xarray as xr
from daily_air import EARLIER, MESHES, air_model
from models import MODELS
from published import DATA, QUIET
from report import spread
from scipy import sparse, special, stats

import pymc_spde as spde

# One model of the accuracy suite for each kind of likelihood and of latent.
REFITTED = [
    "car", "loadings", "occupancy", "student_t", "horseshoe", "extreme_values", "rare_presence",
    "binary_space_time", "overdispersed_counts", "hurdle", "varying_noise", "ordered_classes",
    "binary_pairs",
]  # fmt: skip


def gambia_model(has_field, rows=slice(None)):
    data = pd.read_csv(DATA / "gambia/data.csv")
    design = np.column_stack([np.ones(65), data.net, stats.zscore(data.green), data.phc])
    mesh = spde.Mesh.from_points(xy := data[["x", "y"]], max_edge=(5, 25), offset=(8, 50))
    with pm.Model() as model:
        sd, eta = spde.PCSigma("sd", 2, 0.05), design @ pm.Normal("b", 0, 10, shape=4)
        if has_field:
            eta += spde.project(mesh, spde.Matern("u", mesh, spde.PCRange("r", 10, 0.05), sd), xy)
        else:
            eta += pm.Normal("own", 0, sd, shape=65)
        tested, positive = data.tested.to_numpy()[rows], data.positive.to_numpy()[rows]
        pm.Binomial("y", tested, logit_p=eta[rows], observed=positive)
    return model


def meuse_model(formula):
    data = pd.read_csv(DATA / "meuse/data.csv")
    columns = [pd.get_dummies(data.ffreq) if "ffreq" in formula else np.ones(155)]
    design = np.column_stack(columns + [np.sqrt(data.dist)] * ("dist" in formula)).astype(float)
    mesh = spde.Mesh.from_points(xy := data[["x", "y"]])
    with pm.Model() as model:
        u = spde.Matern("u", mesh, spde.PCRange("range", 150, 0.05), spde.PCSigma("sigma", 2, 0.05))
        mean = design @ pm.Normal("b", 0, 10, shape=design.shape[1]) + spde.project(mesh, u, xy)
        pm.Normal("y", mean, spde.PCSigma("noise", 1, 0.05), observed=np.log(data.zinc))
    return model


def dense_elpd(model, posterior):
    """Leave out each row of a normal model by dense algebra, at 200 draws of θ."""
    y, logs = model.rvs_to_values[model["y"]].eval(), []
    mean = pytensor.function([model["b"], model["u"]], model["y"].owner.inputs[-2])
    sizes = [posterior[name].shape[-1] for name in "bu"]
    design = np.array([mean(row[: sizes[0]], row[sizes[0] :]) for row in np.eye(sum(sizes))]).T
    X, A = np.split(design, sizes[:1], axis=1)
    J, D, Q_f = (fem := spde.fem.assemble(model["u"].owner.op.family.mesh)).J, fem.D, fem.Q_f
    draws = np.array([posterior[n].values[0, ::5] for n in ("range", "sigma", "noise")]).T
    for range_, sigma, noise in draws:
        kappa2 = 8 / range_**2
        root = sparse.linalg.splu((kappa2 * J + D).tocsc()).solve(A.T)
        field = 4 * np.pi * kappa2 * sigma**2 * root.T @ (root / Q_f.diagonal()[:, None])
        inverse = np.linalg.inv(field + 100 * X @ X.T + noise**2 * np.eye(len(y)))
        logs.append(
            stats.norm.logpdf(inverse @ y / inverse.diagonal(), 0, inverse.diagonal() ** -0.5)
        )
    return np.sum(np.log(len(logs)) - special.logsumexp(-np.array(logs), axis=0))


def loo_published():
    rows = []
    for name, model, gstat in [
        ("Gambia, an effect for each village", gambia_model(False), None),
        ("Gambia, a field", gambia_model(True), None),
        ("Meuse, a constant", meuse_model(""), 0.3936),
        ("Meuse, with √`dist`", meuse_model("dist"), 0.3781),
        ("Meuse, with `ffreq` too", meuse_model("dist ffreq"), 0.3213),
    ]:
        idata = spde.fit(model=model, **QUIET)
        scores = spde.loo(idata, model=model)
        pm.compute_log_likelihood(idata, model=model, progressbar=False)
        if gstat:
            exact = dense_elpd(model, idata.posterior)
            errors = f"{np.sqrt(np.mean((scores.mean - scores.observed) ** 2).item()):.3f}, {gstat}"
        else:
            exact, errors = refitted_elpd("field" in name, idata), ""
        elpds = {"`spde.loo`": scores.elpd, "exact": exact, "`az.loo`": az.loo(idata).elpd}
        rows.append({"elpd": name} | {k: f"{v:.1f}" for k, v in elpds.items()})
        rows[-1]["RMSE, ours and gstat's"] = errors
    return rows


def refitted_elpd(has_field, idata):
    """Refit without each village. Its density is the ratio of two marginal likelihoods."""
    total, whole = 0.0, idata.posterior.attrs["log_marginal_likelihood"]
    for row in range(65):
        model = gambia_model(has_field, np.delete(np.arange(65), row))
        total += (
            whole - spde.fit(10, model=model, **QUIET).posterior.attrs["log_marginal_likelihood"]
        )
    return total


def without_rows(build, rows):
    """Build a model in which some rows of ``y`` are not observed, and their density is kept."""
    register = pm.Model.register_rv

    def partly(model, rv, name, *, observed=None, **options):
        if observed is None:
            return register(model, rv, name, **options)
        logp = pm.logp(rv, observed, warn_rvs=False).ravel()
        pm.Deterministic("left_out", logp[rows])
        return pm.Potential(name, logp[np.delete(np.arange(np.size(observed)), rows)])

    with mock.patch.object(pm.Model, "register_rv", partly):
        return build(0)


def refit_errors(build, scores, rows):
    """Compare with exact draws that have not seen these rows. Give errors and standard errors."""
    model = without_rows(build, rows)
    options = {"chains": 1, "var_names": ["left_out"], "compute_convergence_checks": False}
    densities = np.exp(spde.sample(3000, model=model, **options, **QUIET).posterior["left_out"])
    batches = densities.values.reshape(20, -1, len(rows)).mean(axis=1)
    errors = scores.elpd_i.values.ravel()[rows] - np.log(batches.mean(axis=0))
    return errors, batches.std(axis=0) / batches.mean(axis=0) / np.sqrt(19)


def loo_refits():
    table = []
    for name in REFITTED:
        rng, model = np.random.default_rng(1), MODELS[name](0)
        idata, shape = spde.fit(model=model, **QUIET), model.rvs_to_values[model["y"]].eval().shape
        labels = rng.permutation(np.prod(shape)) // 10
        with warnings.catch_warnings(action="ignore"):
            single = spde.loo(idata, model=model)
            grouped = spde.loo(idata, groups=labels.reshape(shape), model=model)
        worst = np.nanargmin(np.where(single.doubtful, np.nan, single.elpd_i))
        cells = {"model": name.replace("_", " ")}
        for title, scores, rows in [
            ("a row", single, [rng.integers(len(labels))]),
            ("the least likely row", single, [worst]),
            ("ten rows together", grouped, np.flatnonzero(labels == 0)),
        ]:
            errors, chance = refit_errors(MODELS[name], scores, rows)
            place = np.abs(errors).argmax()
            cells[title] = f"{errors[place]:+.2f} ({chance[place]:.2f})"
        table.append(cells | {"rows in doubt": f"{int(single.doubtful.sum())} of {len(labels)}"})
        print(table[-1], flush=True)
    return table


def loo_stations():
    model = air_model(**MESHES[0])[1]
    posterior = spde.fit(200, model=model, **QUIET).posterior
    typical = xr.Dataset({n: posterior[n].median(keepdims=True).variable for n in EARLIER})
    data = pd.read_csv(DATA / "germany/data.csv").query("PM10 > 0")
    started = time.perf_counter()
    scores = spde.loo(typical, groups=data["station"], model=model)
    errors = np.exp(scores.mean + scores.sd**2 / 2).to_numpy() - data["PM10"]
    return [
        {"µg/m³": "gstat, separable", "RMSE": "6.05", "mean absolute error": "4.04"},
        {
            "µg/m³": f"`spde.loo`, in {time.perf_counter() - started:.0f} s",
            "RMSE": f"{np.sqrt(np.mean(errors**2)):.2f}",
            "mean absolute error": f"{np.abs(errors).mean():.2f}",
        },
    ]


def timed(function, *arguments, **options):
    started = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - started


def loo_times():
    ratios = {}
    for seed, size in enumerate([300, 10_000, 10_000, 10_000]):
        rng = np.random.default_rng(seed)
        xy, waves = rng.random((size, 2)), rng.normal(0, 12, (2, 50))
        counts = rng.poisson(np.exp(0.5 + np.cos(xy @ waves + rng.uniform(0, 7, 50)).sum(1) / 5))
        mesh = spde.Mesh.from_points(xy, max_edge=(1.35 / np.sqrt(size), 0.1), offset=(0.02, 0.4))
        with pm.Model():
            u = spde.Matern("u", mesh, spde.PCRange("r", 0.05, 0.05), spde.PCSigma("s", 2, 0.05))
            eta = pm.Normal("b", 0, 10) + spde.project(mesh, u, xy)
            pm.Poisson("y", pm.math.exp(eta), observed=counts)
            idata, seconds = timed(spde.fit, **QUIET)
            for name, groups in {
                "single rows": None,
                "400 blocks": (20 * xy).astype(int) @ [1, 20],
                "10 random folds": np.arange(size) % 10,
                "each row with 10 others": 10,
            }.items():
                ratios.setdefault(name, []).append(
                    timed(spde.loo, idata, groups=groups)[1] / seconds
                )
    # The first, small data set only compiles the kernels.
    return [
        {"left out": name, "`loo`'s time, in fits": spread(own[1:])} for name, own in ratios.items()
    ]


def variogram_times():
    rng = np.random.default_rng(0)
    xy, values = rng.random((100_000, 2)), rng.normal(size=100_000)
    spde.variogram(xy[:300], values[:300])
    cases = {
        "in the plane": {},
        "four directions": {"directions": 4},
        "great circles": {"radius": 1},
    }
    return [
        {
            name: f"{timed(spde.variogram, xy, values, **own)[1]:.0f} s"
            for name, own in cases.items()
        }
    ]
