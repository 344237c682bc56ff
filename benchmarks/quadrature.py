"""Set both methods beside the exact posterior, on the calibration's Gaussian model.

All see the same data sets, so the luck of the data cancels. That makes a far sharper test than
uniformity does. The cache is that of calibration.py.
"""

import argparse
import functools
import logging
import warnings
from pathlib import Path

import numpy as np
from calibration import DRAWS, MESH, cached_ranks, numbered, plan_of
from report import write_section
from resume import cached
from scipy import special, stats
from scipy.interpolate import PchipInterpolator

import pymc_spde as spde


@functools.cache
def unit_covariance(rho):
    """Invert the operator and not the precision, which long ranges make too nearly singular."""
    fem, kappa2 = spde.fem.assemble(MESH), 8 / rho**2
    inverse = np.linalg.inv((kappa2 * fem.J + fem.D).toarray())
    return 4 * np.pi * kappa2 * (inverse / fem.Q_f.diagonal()) @ inverse


def exact_distributions(model, truth):
    """Each hyperparameter's posterior distribution function, of its logarithm, by quadrature."""
    y, A = model.rvs_to_values[model["y"]].data, MESH.projector(truth["points"]).toarray()
    edges = {
        "range": np.geomspace(0.04, 1e5, 83),
        "sigma": np.geomspace(1e-4, 8, 81),
        "extra": truth["extra"] * np.geomspace(0.3, 3, 61),
    }
    ranges, sigma, noise = (np.sqrt(e[1:] * e[:-1]) for e in edges.values())
    priors = (
        0.1 ** (0.3 / edges["range"]),
        1 - 0.1 ** edges["sigma"],
        stats.beta.cdf(edges["extra"], 3, 2),
    )
    logp = []
    for rho in ranges:
        spectrum, vectors = np.linalg.eigh(A @ unit_covariance(rho) @ A.T)
        variances = sigma[:, None, None] ** 2 * spectrum.clip(0) + noise[:, None] ** 2
        data, ones = y @ vectors, vectors.sum(axis=0)
        # The intercept adds a matrix of rank one.
        yy, y1, gain = np.moveaxis(1 / variances @ np.c_[data**2, data * ones, ones**2], -1, 0)
        logp.append((y1**2 / (1 + gain) - yy - np.log(variances).sum(-1) - np.log1p(gain)) / 2)
    mass, functions = np.einsum("ijk,i,j,k->ijk", special.softmax(logp), *map(np.diff, priors)), {}
    for axis, (name, at) in enumerate(edges.items()):
        below = np.r_[0, np.moveaxis(mass, axis, 0).sum(axis=(1, 2)).cumsum()] / mass.sum()
        functions[name] = PchipInterpolator(np.log(at), below)
    return functions


def judged(index):
    """Return the truth's exact ranks, and the exact shares in fit's 95% intervals."""
    model, truth = numbered("Gaussian", index)
    with plan_of(index), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        posterior = spde.fit(model=model, random_seed=index, progressbar=False).posterior
    found = {"warned": any("spde.sample" in str(warning.message) for warning in caught)}
    for name, below in exact_distributions(model, truth).items():
        values = np.log([truth[name], *np.quantile(posterior[name], [0.025, 0.975])])
        rank, low, high = below(np.clip(values, below.x[0], below.x[-1]))
        found[name] = {"rank": rank, "share": high - low}
    return found


def row(quantity, sampled, judgements):
    gaps = np.array([ranks[quantity] for ranks in sampled]) / DRAWS
    gaps -= [found[quantity]["rank"] for found in judgements]
    shares = [found[quantity]["share"] for found in judgements if not found["warned"]]
    return {
        "quantity": quantity,
        "`sample`: rank less the exact one": f"{gaps.mean():+.3f} ± {stats.sem(gaps):.3f}",
        "`fit`: its 95% interval holds": f"{min(shares):.1%} to {max(shares):.1%}",
        "data sets without a warning": f"{len(shares)} of {len(judgements)}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=60)
    parser.add_argument("--cache", type=Path, default=Path("build/calibration"))
    arguments = parser.parse_args()
    arguments.cache.mkdir(parents=True, exist_ok=True)
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    cache, indices = arguments.cache, range(arguments.replicates)
    sampled = [cached_ranks(cache, "Gaussian", "sample", index) for index in indices]
    judgements = [cached(cache / f"exact-{i}.json", functools.partial(judged, i)) for i in indices]
    rows = [row(quantity, sampled, judgements) for quantity in ("range", "sigma", "extra")]
    write_section("calibration.md", "quadrature", rows)


if __name__ == "__main__":
    main()
