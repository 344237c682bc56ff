"""Findings on whether the draws represent the posterior."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_spde._types import FitResult
from pymc_spde.posterior.mixing import r_hat_and_ess
from pymc_spde.posterior.report import Finding

# A field's nodes mix alike, and judging them all would take as long as a small fit.
_ENTRIES_PER_VARIABLE = 32
# The bias is itself an estimate, so the limit lies between harmless, at 0.2, and harmful, at 0.5.
# That of the hyperparameters comes from one slope, which can show under half of it.
_MAX_PARETO_K, _MAX_BIAS, _MAX_HYPER_BIAS = 0.7, 0.35, 0.18
# A 95% interval may hold from 93 to 97% of the posterior.
_MAX_INTERVAL_ERROR = 0.02
# A 95% interval then still holds 94% of the posterior, two standard errors out.
_MAX_MONTE_CARLO_ERROR = 0.15
# Less than this barely reaches the end of a 95% interval.
_MAX_OTHER_MODES = 0.02
# Proposals have heavier tails than the posterior, so a few may fail where it has no mass.
_MAX_FAILURES = 0.05
# The doubtful limits are those of Vehtari et al. (2021). Past the serious ones, means are unsafe.
_SERIOUS_R_HAT, _DOUBTFUL_R_HAT = 1.05, 1.01
_SERIOUS_ESS, _DOUBTFUL_ESS = 100, 400


def convergence_findings(idata: FitResult, model: pm.Model) -> Iterator[Finding | str]:
    """Yield findings, and lines that say what was measured."""
    yield from _failures(idata)
    if idata.posterior.attrs.get("inference_method") == "laplace":
        yield from _approximation(idata.posterior.attrs)
        yield from _iterative_solver(idata.posterior.attrs)
        return
    yield from _divergences(idata)
    yield from _mixing(idata.posterior, model)


def _failures(idata: FitResult) -> Iterator[Finding]:
    stats = getattr(idata, "sample_stats", {})
    source = stats if "hyper_failures" in stats else idata.posterior.attrs
    if (share := float(np.mean(source.get("hyper_failures", 0.0)))) > _MAX_FAILURES:
        problem = (
            f"Rounding spoiled the factorisation at {share:.0%} of the hyperparameters tried, so "
            "part of the posterior is missing. The range is too long for the shortest edges."
        )
        remedy = (
            "Check that the priors on range and sigma are in the data's units. If they are, use a "
            "coarser mesh or a lower alpha."
        )
        yield Finding("rounding", "the fit", True, problem, remedy)


def _approximation(attrs: dict[str, Any]) -> Iterator[Finding | str]:
    """Judge what ``fit`` says of itself. NaN was not checked, and draws saved earlier lack some."""
    names = "pareto_k", "laplace_bias", "latent_bias", "interval_error"
    k, bias, latent, width = (float(attrs.get(name, np.nan)) for name in names)
    method = attrs.get("approximation", "none")
    name = "The normal approximation" + ("" if method == "none" else f", by {method},")
    yield (
        f"Approximation: {attrs.get('approximation', 'normal')}. Pareto k {k:.2f}, "
        f"bias {bias:.2f}, bias of the latents {latent:.2f}, error of the intervals {width:.3f}."
    )
    # In saved draws without a `latent_bias`, the other bias leaves out the weights' noise.
    limit = -np.inf if k > _MAX_PARETO_K and "latent_bias" not in attrs else _MAX_HYPER_BIAS
    means = [("the hyperparameters", bias, limit), ("the latents", latent, _MAX_BIAS)]
    if faults := [f"{whose} are off by about {n:.2f}" for whose, n, most in means if n > most]:
        problem = f"{name} is poor: {' and '.join(faults)} posterior standard deviations."
        yield Finding("convergence", "the fit", True, problem, "Use spde.sample, which is exact.")
    if not attrs.get("sites_settled", 1):
        problem = (
            "Expectation propagation did not settle, so Laplace's method took its place. That can "
            "underestimate a sigma where each observation says little."
        )
        yield Finding("fallback", "the fit", True, problem, "Compare with spde.sample.")
    if attrs.get("evaluations") == 0 and any(key.startswith("mode_") for key in attrs):
        problem = (
            "With budget=0 the hyperparameters are taken to be normal around their mode, and that "
            "is not checked: their intervals may be too narrow, or off to one side."
        )
        yield Finding("budget", "the fit", True, problem, "Leave budget out for what you report.")
    elif attrs.get("evaluations") and not width <= _MAX_INTERVAL_ERROR:
        doubt = "by any amount" if np.isnan(width) else f"by {width:.1%}"
        problem = (
            f"The budget ended at {attrs['evaluations']} values of the hyperparameters, before the "
            f"answer was accurate: the share that a 95% interval holds may be off {doubt}."
        )
        yield Finding("budget", "the fit", True, problem, "Raise budget, or use spde.sample.")
    if (share := float(attrs.get("other_modes", 0.0))) > _MAX_OTHER_MODES:
        problem = (
            f"The posterior has more than one mode, and {share:.0%} of it lies away from the "
            "heaviest. The draws cover them all, so a mean may fall between them."
        )
        remedy = "Plot the hyperparameters. If the modes mirror each other, fix one sign or order."
        yield Finding("several_modes", "the fit", True, problem, remedy)


def _iterative_solver(attrs: dict[str, Any]) -> Iterator[Finding | str]:
    if "iterative" not in attrs.get("solver", ""):
        return
    error, remedy = float(attrs["monte_carlo_error"]), "Compare with solver='cholesky'."
    yield (
        f"Iterative solver: {attrs['iterations']:.1f} iterations a solve, and a Monte Carlo error "
        f"of {error:.2f} posterior standard deviations."
    )
    if count := attrs["unconverged_solves"]:
        problem = (
            f"The iterative solver did not converge in {count} solves, so the answer may be wrong "
            "by any amount. A correlation in time very near 1 does that, and so do many effects "
            "that the data cannot tell from the field."
        )
        yield Finding("iterations", "the fit", True, problem, remedy)
    if error > _MAX_MONTE_CARLO_ERROR:
        problem = (
            "The iterative solver's simulations leave the hyperparameters uncertain by "
            f"{error:.2f} posterior standard deviations."
        )
        yield Finding("monte_carlo", "the fit", True, problem, remedy)


def _divergences(idata: FitResult) -> Iterator[Finding]:
    stats = getattr(idata, "sample_stats", None)
    if stats is not None and "diverging" in stats and (count := int(stats["diverging"].sum())):
        problem = f"The sampler diverged in {count} draws, so it may have missed some posterior."
        remedy = "Raise target_accept, or tighten the priors on scales."
        yield Finding("convergence", "the sampler", True, problem, remedy)


def _mixing(posterior: xr.Dataset, model: pm.Model) -> Iterator[Finding | str]:
    variables = posterior.data_vars.items()
    present = [str(name) for name, v in variables if v.size and {"chain", "draw"} <= set(v.dims)]
    names = [rv.name for rv in model.free_RVs if rv.name in present] or present
    if not names:
        return
    n_chains, n_draws = posterior.sizes["chain"], posterior.sizes["draw"]
    if n_draws < 4:
        problem = f"With {n_draws} draws a chain, convergence cannot be judged."
        yield Finding("convergence", "the sampler", True, problem, "Take more draws.")
        return

    blocks = [_some_entries(posterior[name]) for name in names]
    owner = np.repeat(names, [len(block) for block in blocks])
    draws = np.concatenate(blocks)
    r_hat, ess = r_hat_and_ess(draws)
    # A discrete variable may rightly never change. A continuous one is stuck.
    continuous = np.isin(owner, [n for n in names if posterior[n].dtype.kind == "f"])
    constant = ~(np.ptp(draws, axis=(1, 2)) > 0)
    all_constant = ~np.isin(owner, owner[~constant])
    r_hat[constant] = 1.0
    ess[constant] = np.where(continuous & all_constant, 1, n_chains * n_draws)[constant]
    yield (
        f"Largest R-hat {r_hat.max():.3f}, smallest bulk ESS {ess.min():.0f}, over {len(owner)} "
        f"quantities in {n_chains} chain{'s' if n_chains > 1 else ''}."
    )

    serious = (r_hat > _SERIOUS_R_HAT) | (ess < _SERIOUS_ESS)
    faulty = serious if serious.any() else (r_hat > _DOUBTFUL_R_HAT) | (ess < _DOUBTFUL_ESS)
    if not faulty.any():
        return
    culprits = ", ".join(dict.fromkeys(owner[faulty].tolist()))
    problem = (
        f"The chains {'have not converged' if serious.any() else 'are short'} for {culprits}: "
        f"R-hat is up to {r_hat.max():.3f} (at most {_DOUBTFUL_R_HAT} is good), and the bulk "
        f"ESS down to {ess.min():.0f} (at least {_DOUBTFUL_ESS} is good)."
    )
    remedy = "Take more draws."
    if serious.any():
        remedy += " If the chains still disagree there may be two modes: tighten the priors."
    yield Finding("convergence", culprits, bool(serious.any()), problem, remedy)


def _some_entries(variable: xr.DataArray) -> np.ndarray:
    """Take evenly spread entries, as an array of shape (entry, chain, draw)."""
    values = variable.transpose("chain", "draw", ...).to_numpy()
    shape = values.shape[2:]
    if not shape:
        return values[None].astype(float)
    size = int(np.prod(shape))
    flat = np.linspace(0, size - 1, min(size, _ENTRIES_PER_VARIABLE)).astype(int)
    return np.moveaxis(values, (0, 1), (-2, -1))[np.unravel_index(flat, shape)].astype(float)
