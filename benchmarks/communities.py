"""Factor models for counts of species: `sample`'s speed, and twenty species by `fit`."""

import time

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from published import QUIET
from releases import RELEASE, in_release
from report import rounded

import pymc_spde as spde


def community(species, factors, places, seed, is_dispersed=False):
    """Return a model of simulated counts, and the species' true correlations."""
    rng = np.random.default_rng(seed)
    xy = rng.random((places, 2))
    mesh = spde.Mesh.from_points(xy, max_edge=(0.08, 0.3), offset=(0.02, 0.4))
    truth = np.tril(rng.normal(0, 0.6, (species, factors)), -1) + 0.8 * np.eye(species, factors)
    root = np.linalg.cholesky(spde.Matern.precision(mesh, 0.4, 1).toarray()).T
    fields = np.linalg.solve(root, rng.normal(size=(mesh.n_nodes, factors)))
    means = np.exp(1 + mesh.projector(xy) @ fields @ truth.T)
    counts = rng.negative_binomial(3, 3 / (3 + means)) if is_dispersed else rng.poisson(means)
    with pm.Model() as model:
        range_ = spde.PCRange("range", 0.1, 0.05)
        u = spde.Matern("u", mesh, range_, 1, over=spde.IID(factors))
        loadings = pm.Deterministic("loadings", triangular(species, factors))
        eta = pm.Normal("level", 0, 3, shape=species) + (loadings @ spde.project(mesh, u, xy)).T
        if is_dispersed:
            shapes = pm.Gamma("shape", 2, 0.3, shape=species)
            pm.NegativeBinomial("y", pt.exp(eta), shapes, observed=counts)
        else:
            pm.Poisson("y", pt.exp(eta), observed=counts)
    return model, correlations(truth)


def triangular(species, factors):
    """Give `Loadings`, or the same prior in PyMC's own words for a release that lacks it."""
    if hasattr(spde, "Loadings"):
        return spde.Loadings("L", species, factors, 1)
    below, diagonal = np.tril_indices(species, -1, factors), np.diag_indices(factors)
    matrix = pt.zeros((species, factors))[below].set(pm.Normal("below", shape=len(below[0])))
    return matrix[diagonal].set(pm.HalfNormal("diagonal", shape=factors))


def correlations(loadings):
    unit = loadings / np.linalg.norm(loadings, axis=-1, keepdims=True)
    return (unit @ unit.mT)[(..., *np.tril_indices(unit.shape[-2], -1))]


def sampling_rate(places, seed, is_dispersed, draws=1000):
    """Return the least effective sample size of any parameter, and the seconds in all."""
    model, started = community(5, 2, places, seed, is_dispersed)[0], time.perf_counter()
    idata = spde.sample(draws, chains=2, model=model, **QUIET)
    seconds, posterior = time.perf_counter() - started, idata.posterior
    free = posterior["loadings"].values[:, :, np.tri(5, 2, dtype=bool)]
    series = [
        posterior["range"].values,
        *np.moveaxis(free, 2, 0),
        *posterior["level"].values.transpose(2, 0, 1),
    ]
    series += list(posterior["shape"].values.transpose(2, 0, 1)) if is_dispersed else []
    return min(float(az.ess(own)) for own in series), seconds


CASES = [(100, 0, False), (200, 1, True), (300, 2, False), (500, 3, True)]


def sampling_rates():
    sampling_rate(100, 0, False, draws=10)  # compiles the kernels
    return [ess / seconds for ess, seconds in (sampling_rate(*case) for case in CASES)]


def factor_rates():
    ours, before = sampling_rates(), in_release("communities", "sampling_rates()")
    return [
        {
            "places": places,
            "likelihood": "negative binomial" if is_dispersed else "Poisson",
            "ESS per second": rounded(new),
            f"release {RELEASE}": rounded(old),
            "ratio": rounded(new / old),
        }
        for (places, _, is_dispersed), new, old in zip(CASES, ours, before, strict=True)
    ]


def many_species():
    rows = []
    spde.fit(10, model=community(3, 1, 100, 0)[0], **QUIET)  # compiles the kernels
    for species, factors in [(8, 2), (20, 3)]:
        (model, truth), started = community(species, factors, 200, 0), time.perf_counter()
        posterior = spde.fit(model=model, **QUIET).posterior
        found = correlations(posterior["loadings"].values[0])
        low, high = np.quantile(found, [0.025, 0.975], axis=0)
        rows.append(
            {
                "species × factors": f"{species} × {factors}",
                "`fit`": f"{time.perf_counter() - started:.0f} s",
                "factorisations": f"{posterior.attrs['factorisations']:,}",
                "`interval_error`": f"{posterior.attrs['interval_error']:.3f}",
                "error": f"{np.abs(found.mean(axis=0) - truth).mean():.2f}",
                "truths in their 95% intervals": f"{np.mean((low < truth) & (truth < high)):.0%}",
            }
        )
    return rows
