"""Compare fit with long exact runs of sample, on the models of models.py and irregular_models.py.

Both methods also run with the choices forced that a large model would get. Finished runs are kept
in the cache folder, so the study can be resumed or shared between processes.
"""

import argparse
import logging
import warnings
from pathlib import Path

import numpy as np
from irregular_models import MODELS
from plans import PLANS, forced
from report import write_section
from resume import cached, current

import pymc_spde as spde
from pymc_spde.posterior.mixing import r_hat_and_ess

# These get three data sets, and the others one.
SPELLINGS = {"car", "mvnormal_precision", "mvnormal_covariance", "quadratic_potential"}
REPEATED = ("loadings", "regional_counts", "occupancy")
FIRST_SEED, DRAWS, FORCED_DRAWS = 1, 4000, 1000
# A variable with more entries than this is a field or a random effect.
FEW = 24


def entries(posterior):
    """Every entry of every variable, as an array of shape (entry, chain, draw), with names."""
    names = sorted(posterior.data_vars)
    blocks = [posterior[n].values.reshape(*posterior[n].shape[:2], -1) for n in names]
    owners = np.repeat(names, [block.shape[-1] for block in blocks])
    return owners, np.moveaxis(np.concatenate(blocks, axis=-1), -1, 0)


def exact_run(model, seed, draws, chains):
    options = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
    return spde.sample(draws, chains=chains, model=model, random_seed=seed, **options).posterior


def exact_draws(model, seed, path):
    if not (path := current(path)).exists():
        np.save(path, entries(exact_run(model, seed, DRAWS, chains=2))[1].astype(np.float32))
    return np.load(path).astype(float)


def compared(posterior, exact):
    """The largest error of any mean in exact sds, and the worst 95% intervals' exact shares."""
    (owners, values), sd = entries(posterior), exact.std(axis=(1, 2))
    errors = np.abs(values.mean(axis=(1, 2)) - exact.mean(axis=(1, 2))) / np.where(sd, sd, np.inf)
    low, high = np.quantile(values, [0.025, 0.975], axis=(1, 2), keepdims=True)
    misses = np.where(sd, np.mean((exact >= low) & (exact <= high), axis=(1, 2)) - 0.95, 0.0)
    is_few = np.array([posterior[name][0, 0].size <= FEW for name in owners])
    among_few = np.abs(misses * is_few).argmax()
    return {
        "error": errors.max(),
        "worst": owners[errors.argmax()],
        "interval": 0.95 + misses[among_few],
        "worst interval": owners[among_few],
        "any interval": 0.95 + misses[np.abs(misses).argmax()],
    }


def fit_summary(model, seed, exact, plan):
    with warnings.catch_warnings(record=True) as caught, forced(**PLANS[plan]):
        warnings.simplefilter("always")
        posterior = spde.fit(DRAWS, model=model, random_seed=seed, progressbar=False).posterior
    attrs = posterior.attrs
    return compared(posterior, exact) | {
        "estimate": np.fmax(attrs["laplace_bias"], attrs["latent_bias"]),
        "warned": any("spde.sample" in str(warning.message) for warning in caught),
        **{name: attrs[name] for name in ("evaluations", "exact_moves", "sampling_time")},
    }


def forced_sample_summary(model, seed, exact):
    """The largest difference of any mean from the exact one, in its standard errors."""
    with forced(**PLANS["large"]):
        values = entries(exact_run(model, seed + 1000, FORCED_DRAWS, chains=1))[1]
    ess, exact_ess = r_hat_and_ess(values)[1], r_hat_and_ess(exact)[1]
    gaps = values.mean(axis=(1, 2)) - exact.mean(axis=(1, 2))
    scores = np.abs(gaps) / exact.std(axis=(1, 2)) / np.sqrt(1 / ess + 1 / exact_ess)
    return {"score": np.nanmax(scores), "share": np.nanmin(exact_ess) / (2 * DRAWS)}


def case(name, seed, cache):
    """Return the summaries of fit under each plan, and that of sample."""
    model, stem = MODELS[name](seed), f"{name}-{seed}"
    exact = exact_draws(model, seed, cache / f"{stem}.npy")
    fits = [
        cached(cache / f"{stem}.{plan}.json", lambda p=plan: fit_summary(model, seed, exact, p))
        for plan in PLANS
    ]
    chain = cached(cache / f"{stem}.sample.json", lambda: forced_sample_summary(model, seed, exact))
    for found in (*fits, chain):
        cells = (f"{k}={v:.3f}" if isinstance(v, float) else v for k, v in found.items())
        print(stem, *cells, flush=True)
    return fits, chain


def row(name, cases):
    fits, chains = [fit for pair in cases for fit in pair[0]], [pair[1] for pair in cases]

    def worst(key, best=0.0):
        return max((found[key] for found in fits), key=lambda value: abs(value - best))

    return {
        "model": name.replace("_", " "),
        "`fit`: worst mean": f"{worst('error'):.2f}",
        "its own estimate": f"{worst('estimate'):.2f}",
        "worst interval": f"{worst('interval', 0.95):.1%}",
        "with the nodes": f"{worst('any interval', 0.95):.1%}",
        "warnings": f"{sum(found['warned'] for found in fits)} of {len(fits)}",
        "`sample`: ESS": f"{min(found['share'] for found in chains):.0%}",
        "forced: worst z": f"{max(found['score'] for found in chains):.1f}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help="all by default, which rewrites the table")
    parser.add_argument("--cache", type=Path, default=Path("build/suite"))
    parser.add_argument("--seed", type=int, default=FIRST_SEED, help="another gives fresh data")
    arguments = parser.parse_args()
    arguments.cache.mkdir(parents=True, exist_ok=True)
    logging.getLogger("pymc").setLevel(logging.ERROR)
    cases = {}
    for name in arguments.models or MODELS:
        seeds = arguments.seed + np.arange(3 if name in REPEATED else 1)
        title = "a CAR, written in four ways" if name in SPELLINGS else name
        cases.setdefault(title, []).extend(case(name, int(s), arguments.cache) for s in seeds)
    if not arguments.models:
        write_section("accuracy.md", "suite", [row(*item) for item in cases.items()])


if __name__ == "__main__":
    main()
