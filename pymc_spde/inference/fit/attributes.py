"""What a fit says of itself, in its posterior's attrs. What was not checked is NaN."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pymc_spde.inference.fit.errors import Errors
from pymc_spde.inference.hyper.integral import Integral
from pymc_spde.inference.hyper.weights import pareto_k
from pymc_spde.inference.structure.groups import Kind
from pymc_spde.inference.structure.parts import Parts
from pymc_spde.interpreter import numpy_function


@dataclass(frozen=True, eq=False)
class Fitted:
    """One part of a model, ready for its draws."""

    integral: Integral
    errors: Errors


def diagnostics(fitted: list[Fitted]) -> dict[str, float | str]:
    """Add up what adds, and of the rest give the worst part's."""
    found = [part.integral for part in fitted]
    marginals = [each.search.marginal for each in found]
    explored = [each for each in found if each.evaluations]
    simulated = [part.errors.monte_carlo for part in fitted]
    tallies = [marginal.hessian.tally for marginal in marginals]
    solves = sum(tally.solves for tally in tallies)
    methods = sorted({name for marginal in marginals for name in marginal.methods})
    return {
        "approximation": " and ".join(methods) or "none",
        "sites_settled": int(all(t.kind != Kind.SITES for m in marginals for t in m.expanded)),
        "log_marginal_likelihood": sum(each.log_evidence for each in found),
        "log_marginal_likelihood_se": math.hypot(*(each.log_marginal for each in simulated)),
        "monte_carlo_error": _worst(each.hyperparameters for each in simulated),
        "pareto_k": _worst(pareto_k(each.log_weights) for each in explored),
        "interval_error": float(np.max([each.interval_error for each in explored] or np.nan)),
        "laplace_bias": _worst(part.errors.hyperparameters for part in fitted),
        "latent_bias": _worst(part.errors.latents for part in fitted),
        "other_modes": _worst(map(_minor_mass, found)),
        "hyper_failures": _worst(each.failures for each in found),
        "evaluations": sum(each.evaluations for each in found),
        "factorisations": sum(tally.factorisations for tally in tallies),
        "solver": " and ".join(sorted({marginal.hessian.solver.name for marginal in marginals})),
        "iterations": sum(tally.iterations for tally in tallies) / max(solves, 1),
        "unconverged_solves": sum(tally.unconverged for tally in tallies),
    }


def _worst(values: Iterable[float]) -> float:
    return float(np.fmax.reduce([np.nan, *values]))


def _minor_mass(found: Integral) -> float:
    masses = np.bincount(found.search.nearest(found.thetas), found.weights)
    is_unchecked = len(masses) == 1 and not found.evaluations
    return np.nan if is_unchecked else float(masses.sum() - masses.max())


def mode_values(parts: Parts, fitted: list[Fitted]) -> dict[str, np.ndarray | float]:
    """Return the hyperparameters at the mode, on their own scales, as ``mode_<name>``."""
    roles, modes = parts.roles, [part.integral.search.modes[0] for part in fitted]
    function = numpy_function(parts.stand_ins, roles.graph.expressed(roles.hyperparameters))
    values = function(*parts.values([(m.theta, m.warm_start(m.theta).x) for m in modes]))
    return {
        f"mode_{rv.name}": value.ravel() if value.ndim else float(value)
        for rv, value in zip(roles.hyperparameters, values, strict=True)
    }
