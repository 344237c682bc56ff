"""Set the ranks of spde.sample beside the exact ones, on the calibration's Gaussian model.

Both see the same data sets, so the luck of the data cancels from their difference. That makes a
far sharper test than uniformity does. The cache is that of calibration.py.
"""

import argparse
import functools
import logging
import warnings
from pathlib import Path

import numpy as np
from calibration import (
    DRAWS,
    MESH,
    cached_ranks,
    ecdf_counts,
    numbered,
    tail_probability,
    uniform_tails,
)
from report import write_section
from scipy import special, stats

import pymc_spde as spde


@functools.cache
def unit_covariance(rho):
    """Invert the operator and not the precision, which long ranges make too nearly singular."""
    fem, kappa2 = spde.fem.assemble(MESH), 8 / rho**2
    inverse = np.linalg.inv((kappa2 * fem.J + fem.D).toarray())
    return 4 * np.pi * kappa2 * (inverse / fem.Q_f.diagonal()) @ inverse


def exact_fractions(model, truth):
    """The Gaussian model's posterior probability below each true hyperparameter, by quadrature."""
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
    mass, fractions = np.einsum("ijk,i,j,k->ijk", special.softmax(logp), *map(np.diff, priors)), {}
    for axis, (name, at) in enumerate(edges.items()):
        below = np.r_[0, np.moveaxis(mass, axis, 0).sum(axis=(1, 2)).cumsum()] / mass.sum()
        fractions[name] = np.interp(np.log(truth[name]), np.log(at), below)
    return fractions


def row(quantity, ranks, exact):
    size, gaps = len(ranks), np.array(ranks) / DRAWS - exact
    null, tail = uniform_tails(size), tail_probability(ecdf_counts(ranks), size)
    return {
        "quantity": quantity,
        "replicates": size,
        "mean rank: exact": f"{np.mean(exact):.3f}",
        "`sample` less exact": f"{gaps.mean():+.3f} ± {gaps.std() / size**0.5:.3f}",
        "`sample`: p for uniformity": f"{np.mean(null <= tail):.2f}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, nargs="+", default=[200, 800])
    parser.add_argument("--cache", type=Path, default=Path("build/calibration"))
    arguments = parser.parse_args()
    arguments.cache.mkdir(parents=True, exist_ok=True)
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    indices = range(max(arguments.replicates))
    sampled = [cached_ranks(arguments.cache, "Gaussian", "sample", index) for index in indices]
    exact = [exact_fractions(*numbered("Gaussian", index)) for index in indices]
    rows = [
        row(quantity, *([found[quantity] for found in side[:size]] for side in (sampled, exact)))
        for size in arguments.replicates
        for quantity in exact[0]
    ]
    write_section("calibration.md", "quadrature", rows)


if __name__ == "__main__":
    main()
