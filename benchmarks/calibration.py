"""Simulation-based calibration of spde.sample and spde.fit (Talts et al. 2018).

Parameters and data are simulated with dense NumPy algebra, and fitted through the public API. If
the posterior is right, the truth's rank among the draws is uniform. The replicates take the plans
of plans.py in turn. Finished ones are kept in the cache folder, so a run can be resumed, or shared
between processes.
"""

import argparse
import contextlib
import gc
import logging
import warnings
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import shapely
from plans import PLANS, forced
from report import DOCS, write_section
from resume import cached
from scipy import special, stats

import pymc_spde as spde
from pymc_spde.inference.latent.state import State

MODELS = [
    "Gaussian",
    "Poisson",
    "Bernoulli",
    "Student-t",
    "barrier",
    "space-time",
    "binary space-time",
]
QUANTITIES = ["range", "sigma", "intercept", "field", "extra"]
MUTANT = "sample without its Jacobian"
DRAWS, THIN, COUNT, TIMES = 49, 8, 48, 3
MESH = spde.Mesh.grid(np.linspace(0, 1, 5), np.linspace(0, 1, 5))
LAND, NODE = shapely.box(0.5, 0, 0.75, 0.75), 11


def replicate(name, rng):
    """Return a model of simulated data, and the truth. ``extra`` is the noise sd or AR1's rho."""
    is_binary, in_time = name in ("Bernoulli", "binary space-time"), name.endswith("space-time")
    # A large sigma is what makes few binary data hard for a normal approximation.
    upper = 5 if is_binary and in_time else 1
    truth = {
        "range": -0.3 * np.log(0.1) / rng.exponential(),
        "sigma": rng.exponential(-upper / np.log(0.1)),
        "intercept": rng.normal(),
        "extra": rng.beta(3, 2),
    }
    kind, options = (spde.Barrier, {"barrier": LAND}) if name == "barrier" else (spde.Matern, {})
    # Without this, a long range inflates the variance on so small a mesh, and counts overflow.
    options["zero_integral"] = name in ("Poisson", "barrier", "binary space-time")
    plain = {key: value for key, value in options.items() if key == "barrier"}
    covariance = np.linalg.inv(
        kind.precision(MESH, truth["range"], truth["sigma"], **plain).toarray()
    )
    fields = rng.multivariate_normal(
        np.zeros(MESH.n_nodes), (covariance + covariance.T) / 2, TIMES, check_valid="ignore"
    )
    if options["zero_integral"]:
        areas = 1 / spde.fem.assemble(MESH).Q_f.diagonal()
        fields -= np.outer(fields @ areas, covariance @ areas) / (areas @ covariance @ areas)
    for t in range(1, TIMES):
        fields[t] = truth["extra"] * fields[t - 1] + np.sqrt(1 - truth["extra"] ** 2) * fields[t]
    xy, time = rng.random((COUNT, 2)), np.arange(COUNT) % TIMES * in_time
    eta = truth["intercept"] + (MESH.projector(xy) @ fields.T)[np.arange(COUNT), time]
    truth["field"], truth["points"] = fields[0, NODE], xy

    with pm.Model() as model:
        rho, sigma = spde.PCRange("range", 0.3, 0.1), spde.PCSigma("sigma", upper, 0.1)
        if in_time:
            options["over"] = spde.AR1(TIMES, pm.Beta("extra", 3, 2))
        u = kind("u", MESH, rho, sigma, **options)
        mean = pm.Normal("intercept") + spde.project(MESH, u, xy, time if u.ndim == 2 else None)
        if name in ("Poisson", "barrier"):
            pm.Poisson("y", pm.math.exp(mean), observed=rng.poisson(np.exp(eta)))
        elif is_binary:
            pm.Bernoulli("y", logit_p=mean, observed=rng.binomial(1, special.expit(eta)))
        elif name == "Student-t":
            y = eta + truth["extra"] * rng.standard_t(4, COUNT)
            pm.StudentT("y", 4, mu=mean, sigma=pm.Beta("extra", 3, 2), observed=y)
        elif name == "Gaussian":
            pm.Normal("y", mean, pm.Beta("extra", 3, 2), observed=rng.normal(eta, truth["extra"]))
        else:
            pm.Normal("y", mean, 0.3, observed=rng.normal(eta, 0.3))
    return model, truth


def ranks(method, model, truth, seed):
    options = {"model": model, "random_seed": seed, "progressbar": False}
    if method == "fit":
        posterior = spde.fit(500, cores=1, **options).posterior
    else:
        broken = property(lambda state: state.logp + state.z @ state.z / 2)
        with (
            mock.patch.object(State, "weight", broken)
            if method == MUTANT
            else contextlib.nullcontext()
        ):
            posterior = spde.sample(
                DRAWS,
                thin=THIN,
                tune=50,
                chains=1,
                cores=1,
                compute_convergence_checks=False,
                **options,
            ).posterior
    draws = {name: posterior[name].values[0, :DRAWS] for name in posterior.data_vars}
    draws["field"] = draws["u"].reshape(DRAWS, -1)[:, NODE]
    return {name: int(np.sum(draws[name] < truth[name])) for name in QUANTITIES if name in draws}


def numbered(name, index):
    return replicate(name, np.random.default_rng([MODELS.index(name), index]))


def plan_of(index):
    return forced(**list(PLANS.values())[index % len(PLANS)])


def cached_ranks(cache, name, method, index):
    path = cache / f"{name}-{method}-{index}.json"
    with plan_of(index):
        return cached(path, lambda: ranks(method, *numbered(name, index), index))


def tail_probability(counts, size):
    """The least likely point of each rank ECDF, as a two-sided binomial tail probability."""
    expected = np.arange(1, DRAWS + 1) / (DRAWS + 1)
    tails = stats.binom.cdf(counts, size, expected), stats.binom.sf(counts - 1, size, expected)
    return 2 * np.minimum(*tails).min(axis=-1)


def ecdf_counts(found):
    return np.sum(np.asarray(found)[..., None] <= np.arange(DRAWS), axis=-2)


def uniform_tails(size):
    """The tail probabilities of many studies of a right posterior."""
    uniform = np.random.default_rng(0).integers(DRAWS + 1, size=(5000, size))
    return tail_probability(ecdf_counts(uniform), size)


def publish(results, size):
    """Draw the ECDFs in their 99% simultaneous band (Säilynoja et al. 2022), and tabulate."""
    null = uniform_tails(size)
    level, expected = np.quantile(null, 0.01), np.arange(1, DRAWS + 1) / (DRAWS + 1)
    band = np.array(stats.binom.interval(1 - level, size, expected)) / size - expected
    figure, axes = plt.subplots(4, 4, figsize=(13, 10), sharex=True, layout="constrained")
    rows = {}
    for ax, ((name, method), found) in zip(axes.flat, results.items(), strict=False):
        ax.fill_between(expected, *band, color="0.88")
        outside, smallest = [], 1.0
        for colour, quantity in enumerate(QUANTITIES):
            if quantity in found[0]:
                counts = ecdf_counts([row[quantity] for row in found])
                ax.plot(expected, counts / size - expected, f"C{colour}", label=quantity)
                tail = tail_probability(counts, size)
                smallest = min(smallest, np.mean(null <= tail))
                outside += [quantity] * bool(tail < level)
        ax.set_title(f"{name}: {method}", fontsize=10)
        verdict = (
            f"**outside**: {', '.join(outside)}" if outside else f"inside (p ≥ {smallest:.2f})"
        )
        rows.setdefault(name, dict.fromkeys(["model", "replicates", "sample", "fit", MUTANT], ""))
        rows[name] |= {"model": name, "replicates": size, method: verdict}
    for ax in axes.flat[len(results) :]:
        ax.set_axis_off()
    axes.flat[-1].legend(*axes.flat[0].get_legend_handles_labels(), loc="center")
    figure.supxlabel("rank of the truth among the draws, as a fraction")
    figure.supylabel("ECDF less the uniform's")
    figure.savefig(DOCS / "figures" / "calibration.png", dpi=80)
    write_section("calibration.md", "ranks", list(rows.values()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=60)
    parser.add_argument("--cache", type=Path, default=Path("build/calibration"))
    parser.add_argument("--reverse", action="store_true", help="for a second process")
    arguments = parser.parse_args()
    arguments.cache.mkdir(parents=True, exist_ok=True)
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    gc.freeze()  # the imports' objects would be searched at every collection
    runs = [(name, method) for name in MODELS for method in ("sample", "fit")]
    results = {run: [] for run in [*runs, ("Gaussian", MUTANT)]}
    for index in range(arguments.replicates)[:: -1 if arguments.reverse else 1]:
        for (name, method), found in results.items():
            found.append(cached_ranks(arguments.cache, name, method, index))
    publish(results, arguments.replicates)


if __name__ == "__main__":
    main()
