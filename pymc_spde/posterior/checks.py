"""Whether to trust a fit: its mesh, its priors and its convergence."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pymc as pm
from scipy import stats

from pymc_spde._types import FitResult, Seed
from pymc_spde._warnings import warn
from pymc_spde.distributions.introspection import FieldRecord, all_fields_in, outer_factors
from pymc_spde.mesh import space_of
from pymc_spde.mesh.reading.numbers import rounded
from pymc_spde.posterior.convergence import convergence_findings
from pymc_spde.posterior.footprint import Footprint, footprint
from pymc_spde.posterior.parameters import (
    posterior_draws,
    prior_draws,
    random_inputs,
    require_posterior,
)
from pymc_spde.posterior.report import Finding, Report

# The rule of thumb in Bakka (2018). In a volume both limits leave the same errors as in the plane.
_EDGES_PER_RANGE = 5
# With fewer, a correlation can be off by over 0.25, and the variance at a node by nearly half.
_FEWEST_EDGES_PER_RANGE = 2
# A diffusing field's variance is then within about a tenth of sigma².
_STEPS_PER_TIME_RANGE = 10
# A few outlying points hardly move the parameters.
_TOLERATED_SHARE_NEAR_BOUNDARY = 0.05
# A smaller share is only the posterior's tail.
_TOLERATED_SHARE_BELOW_EDGE = 0.25
# With so many visits the data resolve differences between neighbours that the mesh cannot.
_VISITS_TO_A_STATION, _TOLERATED_SHARE_CROWDED = 5, 0.1
# The 5% quantile over the median is 0.09 for a half-normal, whose mode is at zero.
_COLLAPSED_QUANTILE_RATIO = 0.2
# Between distribution functions. A shift of under 0.4 standard deviations gives less.
_SMALLEST_DISTANCE_FROM_PRIOR = 0.15


class FitWarning(UserWarning):
    """A fit has a fault that may make its answers wrong."""


def check(idata: FitResult, *, model: pm.Model | None = None, random_seed: Seed = 0) -> Report:
    """Look for faults in a fit, and say what to change.

    It checks each Matérn field's mesh against its posterior range, looks for a sigma that collapses
    to zero and for parameters that only repeat their prior, and checks convergence.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `sample`, `fit` or ``pm.sample``.
    model : pymc.Model, optional
        By default, the model in context.
    random_seed : int, default 0
        Seeds the draws from the priors.

    Returns
    -------
    Report
        It prints well in a terminal and a notebook. Its ``findings`` each have a ``kind``, a
        ``variable``, a ``problem``, a ``remedy`` and the flag ``serious``.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_spde as spde
    >>> mesh = spde.Mesh.interval(np.arange(11.0))
    >>> with pm.Model():
    ...     u = spde.Matern("u", mesh, range=2.0, sigma=1.0)
    ...     y = pm.Normal("y", spde.project(mesh, u, [3.0, 7.0]), 0.5, observed=[0.4, -1.0])
    ...     report = spde.check(spde.fit(random_seed=0, progressbar=False))
    >>> [finding.kind for finding in report.findings]
    ['coarse_mesh']
    """
    model = pm.modelcontext(model)
    require_posterior(idata)
    if not any(name in idata.posterior for name in model.named_vars):
        raise ValueError("The posterior has none of this model's variables: is it another model's?")
    results = list(convergence_findings(idata, model))
    for field in _checked_fields(model):
        results += _field_findings(idata, model, field)
        results += _prior_findings(idata, model, field, random_seed)
    findings = dict.fromkeys(result for result in results if isinstance(result, Finding))
    return Report(
        tuple(sorted(findings, key=lambda finding: not finding.serious)),
        tuple(result for result in results if isinstance(result, str)),
    )


def warn_of_serious_findings(idata: FitResult, model: pm.Model) -> None:
    """Issue a FitWarning for each serious finding."""
    if not hasattr(idata, "posterior") or not idata.posterior.sizes.get("draw"):
        return
    results = list(convergence_findings(idata, model))
    for field in _checked_fields(model):
        results += _field_findings(idata, model, field)
    for result in results:
        if isinstance(result, Finding) and result.serious:
            warn(f"{result} spde.check gives the full report.", FitWarning)


def _checked_fields(model: pm.Model) -> list[FieldRecord]:
    return [each for field in all_fields_in(model) for each in (field, *outer_factors(field))]


def _field_findings(
    idata: FitResult, model: pm.Model, field: FieldRecord
) -> Iterator[Finding | str]:
    """Ask of a field what its family says may be asked."""
    name, family = field.name, field.family
    ratios = (
        posterior_draws(idata, model, field.parameters["ratio"])
        if family.has_vertical_range
        else None
    )
    ratio = 1.0 if ratios is None else float(np.median(ratios))
    data = footprint(model, field.mesh, ratio) if family.is_matern else None
    nodes, draws = ... if data is None else data.nodes, {}
    for parameter in family.scales:
        found = posterior_draws(idata, model, field.parameters[parameter], nodes)
        if found is None:
            yield f"{name}: its {parameter} is not checked, as the posterior lacks its variables."
        else:
            draws[parameter] = found
    if data is not None:
        if "range" in draws:
            yield from _range_findings(name, draws["range"], data)
        if "range" in draws and (space := space_of(field.mesh)).dim == 3:
            down = np.median(draws["range"]) * ratio / space.stretch
            suited = rounded(space.stretch / ratio, 2)
            yield f"{name}: range down {rounded(down)}, which suits stretch={suited}."
        yield from _station_findings(name, data)
    elif draws:
        yield f"{name}: {', '.join(f'{key} {rounded(np.median(v))}' for key, v in draws.items())}."
    if family.time_gaps is not None and "time_range" in draws:
        yield from _time_findings(name, draws["time_range"], family.time_gaps)
    if "sigma" in draws:
        yield from _sigma_findings(name, draws["sigma"], has_range="range" in family.scales)


def _range_findings(name: str, ranges: np.ndarray, data: Footprint) -> Iterator[Finding | str]:
    typical = np.median(ranges)
    gap = np.quantile(data.gaps, _TOLERATED_SHARE_NEAR_BOUNDARY, method="higher")
    yield (
        f"{name}: range {rounded(typical)}, edge at the data {rounded(data.edge)}, span of the "
        f"data {rounded(data.span)}"
        + (f", gap to the boundary {rounded(gap)}." if gap < np.inf else ".")
    )

    finer = f"a mesh whose edges are at most {rounded(typical / _EDGES_PER_RANGE, 2)} (max_edge)"
    if (below := np.mean(ranges < data.edge)) > _TOLERATED_SHARE_BELOW_EDGE:
        problem = (
            f"The range of {name} is below the mesh's edge ({rounded(data.edge)}) with probability "
            f"{below:.2f}, and there the field acts as independent noise."
        )
        remedy = (
            f"Use {finer}. If the variation is really noise, give it a term of its own, and raise "
            "`lower` in PCRange."
        )
        yield Finding("range_below_edge", name, True, problem, remedy)
    elif typical < _EDGES_PER_RANGE * data.edge:
        problem = (
            f"The range of {name} ({rounded(typical)}) spans only {typical / data.edge:.1f} edges, "
            f"and a good approximation of the Matérn field needs {_EDGES_PER_RANGE}."
        )
        is_serious = bool(typical < _FEWEST_EDGES_PER_RANGE * data.edge)
        if is_serious:
            problem += f" Below {_FEWEST_EDGES_PER_RANGE}, the mesh distorts its range and sigma."
        yield Finding("coarse_mesh", name, is_serious, problem, f"Use {finer}.")

    if typical > data.span > 0:
        problem = (
            f"The range of {name} ({rounded(typical)}) is beyond the span of the data "
            f"({rounded(data.span)}), so the data cannot separate range, sigma and intercept."
        )
        remedy = "Add the large-scale trend as covariates, or lower `lower` in PCRange."
        yield Finding("range_beyond_domain", name, False, problem, remedy)

    if gap < typical / 2:
        problem = (
            f"{np.mean(data.gaps < typical / 2):.0%} of the data lie within half a range "
            f"({rounded(typical / 2)}) of the mesh's boundary, which distorts the variance of "
            f"{name}."
        )
        remedy = (
            f"Extend the mesh about {rounded(typical, 2)} beyond the data (offset), unless the "
            "boundary is a physical one."
        )
        yield Finding("near_boundary", name, False, problem, remedy)


def _station_findings(name: str, data: Footprint) -> Iterator[Finding]:
    if data.visits >= _VISITS_TO_A_STATION and data.crowded > _TOLERATED_SHARE_CROWDED:
        problem = (
            f"The places are observed {data.visits:.0f} times each, and {data.crowded:.0%} of them "
            f"are within half an edge of another. There {name} cannot differ freely, which can "
            "distort its sigma and range."
        )
        remedy = "Put a node at each place, with nodes_at_points=True, or use a smaller max_edge."
        yield Finding("crowded_stations", name, False, problem, remedy)


def _time_findings(name: str, ranges: np.ndarray, gaps: np.ndarray) -> Iterator[Finding | str]:
    typical, longest = np.median(ranges), gaps.max()
    yield f"{name}: time range {rounded(typical)}, longest gap between times {rounded(longest)}."
    if typical < _STEPS_PER_TIME_RANGE * longest:
        problem = (
            f"The time range of {name} ({rounded(typical)}) is only {typical / longest:.1f} times "
            "the longest gap between its times, so its variance there falls short of sigma²."
        )
        remedy = (
            "Add times without data, until no gap is over "
            f"{rounded(typical / _STEPS_PER_TIME_RANGE, 2)}, or use Matern with over=AR1(times, "
            "rho), which is exact for any gaps."
        )
        yield Finding("coarse_times", name, False, problem, remedy)


def _sigma_findings(name: str, sigmas: np.ndarray, has_range: bool) -> Iterator[Finding]:
    low, median = np.quantile(sigmas, [0.05, 0.5])
    if low < _COLLAPSED_QUANTILE_RATIO * median:
        problem = (
            f"The sigma of {name} cannot be told from zero (median {rounded(median, 2)}, 5% "
            f"quantile {rounded(low, 2)}): the data show no such field"
            + (", and its range means nothing." if has_range else ".")
        )
        remedy = "Drop the field, or check that the priors are in the data's units."
        yield Finding("sigma_collapsed", name, has_range, problem, remedy)


def _prior_findings(
    idata: FitResult, model: pm.Model, field: FieldRecord, random_seed: Seed
) -> Iterator[Finding]:
    family = field.family
    for parameter in (*family.scales, *family.shares, *(["alpha"] if family.is_matern else [])):
        for variable in random_inputs(model, field.parameters[parameter]):
            if variable.ndim or variable.name not in idata.posterior:
                continue
            prior = prior_draws(variable, random_seed)
            if prior is None:
                continue
            posterior = idata.posterior[variable.name].to_numpy().ravel()
            distance = stats.ks_2samp(prior, posterior, method="asymp").statistic
            if distance < _SMALLEST_DISTANCE_FROM_PRIOR:
                problem = (
                    f"The posterior of {variable.name} only repeats its prior: their distribution "
                    f"functions differ by {distance:.2f} at most."
                )
                remedy = "Do not report it as an estimate, and refit with another prior to compare."
                yield Finding("repeats_prior", variable.name, False, problem, remedy)
