"""Surveys over many years: how ``fit`` grows with them, and its time beside TMB's."""

import gc
import resource
import time
import warnings

import numpy as np
from isolation import in_new_process
from models import cod_survey, survey
from problems import long_survey, long_survey_model
from r_bridge import run_tmb
from report import spread
from scipy import sparse

import pymc_spde as spde

SEEDS = range(5)
FAMILIES = ["negative binomial", "bernoulli", "gamma"]
RATE = -np.log(0.05)  # of a penalised-complexity prior whose tail beyond one holds 5%


def timed_fit(build, **options):
    started = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the cod survey's mesh is too coarse for the catch
        options |= {"random_seed": 1, "progressbar": False}
        posterior = spde.fit(model=build(), **options).posterior
    return time.perf_counter() - started, posterior


def both_budgets(build):
    """Return the seconds with budget=0 and by default, and the default's posterior."""
    quick = timed_fit(build, budget=0)[0]
    gc.collect()  # so that the second fit cannot reuse the first one's analyses
    whole, posterior = timed_fit(build)
    return (quick, whole), posterior


def compile_kernels():
    timed_fit(lambda: long_survey_model(*long_survey(2)))


def tmb_predictor(mesh, xy, year, y, covariates, family, threads=1, **settings):
    """Return TMB's seconds, and its modes of the range and the two sigmas."""
    A, years = mesh.projector(xy).tocoo(), int(year.max()) + 1
    places = A.row, A.col + mesh.n_nodes * year[A.row]
    matrices = {
        "X": np.column_stack([np.eye(years)[year], *covariates]),
        "A": A,
        "A_yearly": sparse.coo_array((A.data, places), (len(y), years * mesh.n_nodes)),
    }
    tables = {"data": {"y": y}, "settings": [settings | {"family": FAMILIES.index(family)}]}
    seconds, *modes = run_tmb("survey", mesh, matrices, tables, threads)
    return seconds, modes


def largest_gap(posterior, names, modes):
    logs = np.log([posterior[name].values.ravel() for name in names])
    return np.max(np.abs(logs.mean(axis=1) - np.log(modes)) / logs.std(axis=1))


def simulated_contest(seed, years=10):
    data = long_survey(years, seed)
    ours, posterior = both_budgets(lambda: long_survey_model(*data))
    priors = {"range_rate": 0.1 * RATE, "sigma_rate": RATE / 2, "shape_rate": 0.3}
    theirs, modes = tmb_predictor(
        *data, [], "negative binomial", threads=2, is_ar1=1, first_range=0.3, **priors
    )
    return ours, theirs, largest_gap(posterior, ["rho", "sigma_omega", "sigma_epsilon"], modes)


def cod_contest(seed):
    """Take nine tenths of the tows. TMB fits the two halves apart, which is its quicker way."""
    data, mesh = cod_survey()
    tows = np.sort(np.random.default_rng(seed).permutation(len(data))[: 9 * len(data) // 10])
    ours, posterior = both_budgets(lambda: survey(tows=tows))
    data, theirs, modes = data.iloc[tows], 0.0, []
    priors = {"range_rate": 5 * RATE, "sigma_rate": RATE / 5, "shape_rate": 0.5}
    halves = (data, "present", "bernoulli"), (data[data["density"] > 0], "density", "gamma")
    for rows, column, family in halves:
        given = rows[["X", "Y"]], rows["year"].to_numpy(), rows[column].to_numpy()
        depth = [rows["depth_scaled"], rows["depth_scaled2"]]
        seconds, found = tmb_predictor(
            mesh, *given, depth, family, is_ar1=0, first_range=20, **priors
        )
        theirs, modes = theirs + seconds, [*modes, *found]
    names = [f"{half}_{name}" for half in ("presence", "catch") for name in ("range", "O", "E")]
    return ours, theirs, largest_gap(posterior, names, modes)


def survey_peers():
    compile_kernels()
    rows = []
    for name, contest in (
        ("cod, delta-gamma", cod_contest),
        ("simulated, 10 years", simulated_contest),
    ):
        ours, theirs, gaps = map(np.array, zip(*map(contest, SEEDS), strict=True))
        for call, seconds in zip(("`fit(budget=0)`", "`fit()`"), ours.T, strict=True):
            rows.append(
                {
                    "survey": name,
                    "call": call,
                    "seconds": spread(seconds),
                    "TMB, seconds": spread(theirs),
                    "times as fast": spread(theirs / seconds),
                    "gap": "" if "budget" in call else spread(gaps),
                }
            )
    return rows


def cost_of_years(years):
    compile_kernels()
    data = long_survey(years)
    seconds, posterior = timed_fit(lambda: long_survey_model(*data))
    return {
        "years": years,
        "counts": f"{400 * years:,}",
        "`fit`": f"{seconds:.1f} s",
        "factorisations": posterior.attrs["factorisations"],
        "peak memory": f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.1f} GB",
    }


def long_surveys():
    return [in_new_process(cost_of_years, years) for years in (3, 30)]
