"""Randomised quantile residuals (Dunn and Smyth 1996), from one draw of the posterior.

An observation's distribution function F turns it into a uniform variable, once each jump of F is
filled by a uniform draw. If the model is right, the data and one joint posterior draw are together
a draw from the model, so with that draw's F the residuals are independent and exactly normal
(Waagepetersen 2006). The posterior mean has no such property: it has followed the noise.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pymc as pm
import xarray as xr
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph import Variable
from scipy import special

from pymc_spde._types import FitResult
from pymc_spde.interpreter import (
    Program,
    constants_folded,
    evaluate,
    rebuilt,
    with_data_fixed,
)
from pymc_spde.posterior.fitted import FittedModel, require_determined
from pymc_spde.posterior.labels import axis_labels
from pymc_spde.posterior.progress import progress
from pymc_spde.posterior.responses import (
    generators_of,
    just_below,
    known_shape,
    logcdf_of,
    named_response,
    where_observed,
)

# Ranks among any number of simulations are uniform. This many resolve residuals up to about ±3.
_SIMULATIONS = 1000
# That many simulations, all of whole numbers, show that a distribution with float values counts.
_PROBES = 20
# A distribution function is 1 to within rounding from here on.
_LARGEST = 8.0


def residuals(
    idata: FitResult | xr.Dataset,
    name: str | None = None,
    *,
    random_seed: int | np.random.Generator | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """Give randomised quantile residuals, which are standard normal if the model is right.

    They come from one joint draw of the posterior. The likelihood's ``logcdf`` is used if it has
    one, and otherwise each observation is ranked among 1,000 simulations.

    Parameters
    ----------
    idata : InferenceData, DataTree or Dataset
        The result of `fit`, `sample` or ``pm.sample``, or its posterior group.
    name : str, optional
        The observed variable, if there are several.
    random_seed : int or numpy.random.Generator, optional
        Chooses the draw, and spreads out ties such as counts and zeros.
    model : pm.Model, optional
        Needed outside a model's context.

    Returns
    -------
    xarray.DataArray
        One residual for each observation, within ±8, and NaN where the response is missing.
        ``attrs["method"]`` is "logcdf" or "simulation".

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_spde as spde
    >>> mesh, x = spde.Mesh.interval(np.linspace(-1, 2, 31)), np.linspace(0, 1, 200)
    >>> counts = np.random.default_rng(1).poisson(np.exp(np.sin(6 * x)))
    >>> with pm.Model():
    ...     u = spde.Matern("u", mesh, range=0.5, sigma=1)
    ...     y = pm.Poisson("y", pm.math.exp(spde.project(mesh, u, x)), observed=counts)
    ...     idata = spde.fit(200, random_seed=1, progressbar=False)
    ...     residuals = spde.residuals(idata, random_seed=1)
    >>> round(float(residuals.std()))
    1
    """
    fitted = FittedModel(idata, model)
    # A stream of its own, since the same seed may well have simulated the data.
    rng = np.random.default_rng(np.random.default_rng(random_seed).integers(2**63))
    response, observed = named_response(fitted.model, name)
    require_determined(fitted.model.rvs_to_values[observed], [])
    data = np.asarray(evaluate(fitted.model.rvs_to_values[observed]))
    likelihood = _given_one_draw(fitted, observed, rng)
    if response is observed:
        values, method = _normal_scores(likelihood, data, rng)
    else:
        is_observed = where_observed(fitted.model, response, observed, data)
        values = np.full(is_observed.shape, np.nan)
        if isinstance(likelihood.owner.op, PartialObservedRV):
            # PyMC could not split the variable, and only the whole of it can have a logcdf.
            filled = np.zeros(values.shape, data.dtype)
            filled[is_observed] = data
            scores, method = _normal_scores(likelihood.owner.inputs[0], filled, rng)
            scores = scores[is_observed]
        else:
            scores, method = _normal_scores(likelihood, data, rng)
        values[is_observed] = scores
    if count := data.size - np.count_nonzero(~np.isnan(values)):
        raise ValueError(
            f"The distribution of {response.name!r} is NaN at {count:,} observations. Look for "
            "missing covariates."
        )
    dims, coords = axis_labels(fitted.model, response, np.shape(values), None)
    return xr.DataArray(values, coords, dims, name=response.name, attrs={"method": method})


def _given_one_draw(fitted: FittedModel, observed: Variable, rng: np.random.Generator) -> Variable:
    """Copy an observed variable, with the variables that it depends on fixed at one draw."""
    node = observed.owner
    inputs, draws = fitted.bound(node.inputs)
    chosen = tuple(rng.integers(size) for size in fitted.sizes.values())
    fixed = {v: v.type.make_constant(np.asarray(values[chosen])) for v, values in draws.items()}
    inputs = with_data_fixed(rebuilt(inputs, fixed))
    copy = node.clone_with_new_inputs(inputs, strict=False).outputs[observed.index]
    if (shape := known_shape(copy)) != (found := known_shape(fitted.model.rvs_to_values[observed])):
        raise ValueError(
            f"{observed.name!r} has data of shape {found}, but its parameters give shape {shape}. "
            "After pm.set_data, restore the fitted data, or set the responses as well."
        )
    return copy


def _normal_scores(
    likelihood: Variable, data: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, str]:
    """Give the residuals of data from a variable with fixed parameters, and the method used."""
    exact = _from_logcdf(likelihood, data, rng)
    below, up_to = _from_simulations(likelihood, data, rng) if exact is None else exact
    with np.errstate(invalid="ignore"):
        # In this form the upper tail, where the logarithms are near zero, keeps its digits.
        jump = np.where(below >= up_to, 0.0, np.expm1(below - up_to))
        log_uniform = np.minimum(up_to + np.log1p(rng.random(data.shape) * jump), 0.0)
    scores = special.ndtri_exp(log_uniform).clip(-_LARGEST, _LARGEST)
    return scores, "simulation" if exact is None else "logcdf"


def _from_logcdf(
    likelihood: Variable, data: np.ndarray, rng: np.random.Generator
) -> np.ndarray | None:
    """Give log P(Y < y) and log P(Y ≤ y), or None if there is no logcdf for single values."""
    value = likelihood.type()
    logcdf = logcdf_of(likelihood, value)
    if logcdf is None or logcdf.ndim != data.ndim:
        return None
    below = just_below(data, _is_count(likelihood, data, rng))
    return np.array([evaluate(logcdf, {value: y}) for y in (below, data)], dtype=float)


def _simulator(likelihood: Variable, rng: np.random.Generator) -> Callable[[], np.ndarray]:
    """Make a function that draws, and leaves the model's own generators as they are."""
    generators = generators_of(likelihood)
    program = Program(generators, constants_folded([likelihood]))
    return lambda: program(*rng.spawn(len(generators)))[0]


def _is_count(likelihood: Variable, data: np.ndarray, rng: np.random.Generator) -> bool:
    """Tell whether the distribution is on whole numbers, whatever the type of its values."""
    if data.dtype.kind != "f":
        return True
    if (data % 1).any():
        return False
    simulate = _simulator(likelihood, rng)
    try:
        return not any((simulate() % 1).any() for _ in range(_PROBES))
    except NotImplementedError:
        return True


def _from_simulations(
    likelihood: Variable, data: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Give what `_from_logcdf` does, among the simulations and the observation itself."""
    simulate = _simulator(likelihood, rng)
    below, up_to = np.zeros(data.shape), np.ones(data.shape)
    with progress("Simulating", _SIMULATIONS) as advance:
        for _ in range(_SIMULATIONS):
            try:
                simulated = simulate()
            except NotImplementedError as error:
                raise ValueError(
                    "Residuals need the likelihood's logcdf, or draws from it. Give pm.CustomDist "
                    "one of logcdf=, random= and dist=."
                ) from error
            below += np.where(np.isnan(simulated), np.nan, simulated < data)
            up_to += simulated <= data
            advance()
    with np.errstate(divide="ignore"):
        return np.log(np.array([below, up_to]) / (_SIMULATIONS + 1))
