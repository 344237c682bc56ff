"""The iterative solver on large problems: beside its peers, and as times and nodes grow."""

import signal
import time
import warnings
from contextlib import contextmanager, suppress

import numpy as np
from isolation import in_new_process
from long_surveys import RATE, timed_fit, tmb_predictor
from memory import peak_memory
from problems import RANGE, long_survey, long_survey_model
from releases import RELEASE, in_release
from report import rounded, spread

import pymc_spde as spde

# A peer is stopped once it has taken so many times as long.
PATIENCE = 4
# R's reading of the matrices, which does not count as TMB's time, takes less than this.
READING_SECONDS = 10
# The edges that give 1,008, 2,074 and 10,069 nodes.
COARSE, MEDIUM, FINE = 0.045, 0.03, 0.0129
TRUTH = {"rho": RANGE, "sigma_omega": 0.8, "sigma_epsilon": 0.5, "persistence": 0.6, "shape": 3}
PRIORS = {"range_rate": 0.1 * RATE, "sigma_rate": RATE / 2, "shape_rate": 0.3, "first_range": 0.3}


@contextmanager
def stopped_after(seconds):
    def stop(*_):
        raise KeyboardInterrupt

    signal.signal(signal.SIGALRM, stop)
    signal.alarm(int(np.ceil(seconds)))
    with suppress(KeyboardInterrupt):
        yield
    signal.alarm(0)


def compile_kernels(**options):
    model = long_survey_model(*long_survey(3, edge=0.2))
    with warnings.catch_warnings(action="ignore"):  # of a model that is too small to be of use
        spde.fit(20, model=model, random_seed=1, progressbar=False, **options)


def fit_seconds(seed, limit):
    """Time the survey of thirty years with whichever version of the package was imported."""
    data = long_survey(30, seed, MEDIUM)
    with stopped_after(limit):
        return timed_fit(lambda: long_survey_model(*data))[0]
    return np.inf


def tmb_seconds(data, limit):
    with stopped_after(limit + READING_SECONDS):
        return tmb_predictor(*data, [], "negative binomial", threads=2, is_ar1=1, **PRIORS)[0]
    return np.inf


def thirty_years():
    compile_kernels(solver="iterative")
    tmb_seconds(long_survey(3), limit=3600)  # compiles the model
    peers, ours = {f"release {RELEASE}": [], "TMB": []}, []
    for seed in range(3):
        ours.append(fit_seconds(seed, 3600))
        call = f"fit_seconds({seed}, {PATIENCE * ours[-1]})"
        peers[f"release {RELEASE}"].append(in_release("long_series", call, "compile_kernels()"))
        print(ours, peers, flush=True)
    peers["TMB"].append(tmb_seconds(long_survey(30, 0, MEDIUM), PATIENCE * ours[0]))
    return [
        {
            "peer": name,
            "`fit`, seconds": spread(ours),
            "times as fast, on each data set": ", ".join(
                rounded(ratio) if ratio < np.inf else f"over {PATIENCE}"
                for ratio in np.divide(seconds, ours[: len(seconds)])
            ),
        }
        for name, seconds in peers.items()
    ]


def cost(times, edge, tows):
    """Return a fit's seconds, and its other figures."""
    compile_kernels(solver="iterative")
    mesh, *data = long_survey(times, edge=edge, tows=tows)
    started = time.perf_counter()
    with peak_memory() as peak:
        model = long_survey_model(mesh, *data)
        posterior = spde.fit(200, model=model, random_seed=1, progressbar=False).posterior
    seconds = time.perf_counter() - started
    print(posterior.attrs, flush=True)
    gaps = [(posterior[n].mean() - true) / posterior[n].std() for n, true in TRUTH.items()]
    return seconds, {
        "times × nodes": f"{times} × {mesh.n_nodes:,}",
        "counts": f"{times * tows:,}",
        "`fit`": f"{seconds:.0f} s",
        "peak memory": f"{peak.gigabytes:.1f} GB",
        "iterations": f"{posterior.attrs['iterations']:.1f}",
        "Monte Carlo error": f"{posterior.attrs['monte_carlo_error']:.2f}",
        "gap to the truth": f"{np.abs(gaps).max():.1f}",
    }


def million_latents():
    sizes = (100, FINE, 3000), (10, FINE, 3000), (100, COARSE, 300)
    found = [in_new_process(cost, *size) for size in sizes]
    return [row | {"the first takes": f"{rounded(found[0][0] / own)} ×"} for own, row in found]
