"""Figures of what the data say about a field's parameters."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
import xarray as xr
from scipy import special

from pymc_spde._types import FitResult, Seed
from pymc_spde.distributions.introspection import FieldRecord, all_fields_in
from pymc_spde.mesh import Mesh, space_of
from pymc_spde.plot.axes import BLUE, GREY, one_axes, panels
from pymc_spde.posterior.draws import require_probability
from pymc_spde.posterior.parameters import (
    posterior_draws,
    prior_draws,
    random_inputs,
    require_posterior,
)
from pymc_spde.posterior.variogram import matern
from pymc_spde.precision.base import Family

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Enough draws for a smooth band.
_CURVES = 300
# Enough harmonics for any range that feels the curvature.
_SERIES_TERMS = 3000


def correlation(
    idata: FitResult,
    var_name: str | None = None,
    *,
    prob: float = 0.95,
    model: pm.Model | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the fitted correlation against distance: its posterior median and band.

    This is the stationary Matérn correlation at the field's range, or its counterpart on a circle
    or sphere. It leaves out barriers, boundaries, junctions and anisotropy. Of a range that varies
    in space it takes the median.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `sample`, `fit` or ``pm.sample``.
    var_name : str, optional
        The field, if the model has several.
    prob : float, default 0.95
        The probability of the band.
    model : pymc.Model, optional
        By default, the model in context.
    ax : matplotlib.axes.Axes, optional
        By default, a new figure's.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc as pm
    >>> import xarray as xr
    >>> import pymc_spde as spde
    >>> draws = xr.Dataset({"rho": (("chain", "draw"), [[0.8, 1.0, 1.3]])})
    >>> idata = xr.DataTree.from_dict({"posterior": draws})  # stands for spde.sample()
    >>> with pm.Model():
    ...     rho = spde.PCRange("rho", lower=1.0, prob=0.5)
    ...     u = spde.Matern("u", spde.Mesh.grid([0, 1, 2], [0, 1]), range=rho, sigma=1.0)
    ...     ax = spde.plot.correlation(idata)
    """
    require_probability(prob)
    model = pm.modelcontext(model)
    field, ranges, alphas = _matern_draws(idata, model, var_name)
    mesh = field.mesh
    farthest = 1.5 * np.quantile(ranges, 0.9)
    if (radius := space_of(mesh).radius) is not None:
        farthest = min(farthest, np.pi * radius)
    distances = np.linspace(0, farthest, 200)
    curves = _correlations(mesh, distances, ranges[:, None], alphas[:, None])
    _band(ax := one_axes(ax), distances, curves, prob)
    ax.set(xlabel="distance", ylabel=f"correlation of {field.variable.name}")
    ax.set(xlim=(0, farthest), ylim=(0, 1.02))
    ax.legend()
    return ax


def variogram(
    empirical: xr.Dataset,
    idata: FitResult | None = None,
    var_name: str | None = None,
    *,
    prob: float = 0.95,
    model: pm.Model | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw an empirical variogram, with its rough curve or with a fit's own curve and band.

    A fit's curve is that of its field, as in `correlation`, plus the noise of a normal likelihood.
    So compare it with the variogram of the response less the covariates' effects.

    Parameters
    ----------
    empirical : xarray.Dataset
        The result of `pymc_spde.variogram`. A dot's area shows its number of pairs.
    idata, var_name, prob, model, ax
        As in `correlation`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_spde as spde
    >>> xy = np.random.default_rng(0).random((300, 2))
    >>> ax = spde.plot.variogram(spde.variogram(xy, np.sin(20 * xy).sum(axis=1)))
    """
    if not isinstance(empirical, xr.Dataset) or "semivariance" not in empirical:
        raise TypeError("Give the result of spde.variogram(points, values) first.")
    require_probability(prob)
    distances, rough = np.linspace(0, empirical.attrs["max_distance"], 200), empirical.attrs
    if idata is None:
        share = 1 - matern(np.sqrt(8 * rough["nu"]) * distances / rough["range"], rough["nu"])
        curve, ax = rough["noise"] ** 2 + rough["sigma"] ** 2 * share, one_axes(ax)
        ax.plot(distances, curve, color=GREY, label="rough fit")
    else:
        field, ranges, alphas = _matern_draws(idata, model := pm.modelcontext(model), var_name)
        sigmas, noises = _posterior(idata, model, field, "sigma"), _noise(idata, model)
        shares = 1 - _correlations(field.mesh, distances, ranges[:, None], alphas[:, None])
        curves = _thinned(noises)[:, None] ** 2 + _thinned(sigmas)[:, None] ** 2 * shares
        _band(ax := one_axes(ax), distances, curves, prob)
    sizes = 8 + 60 * empirical["pairs"] / empirical["pairs"].max()
    columns = map(np.atleast_2d, (empirical["distance"], empirical["semivariance"], sizes))
    angles = empirical["direction"].to_numpy() if "direction" in empirical.dims else [None]
    for angle, *dots in zip(angles, *columns, strict=True):
        style = {"color": "black", "label": "data"} if angle is None else {"label": f"{angle:g}°"}
        ax.scatter(*dots, zorder=3, **style)  # type: ignore[arg-type, misc]
    ax.set(xlabel="distance", ylabel="semivariance", xlim=(0, distances[-1]), ylim=(0, None))
    ax.legend()
    return ax


def prior_posterior(
    idata: FitResult,
    var_name: str | None = None,
    *,
    model: pm.Model | None = None,
    random_seed: Seed = 0,
    ax: Axes | None = None,
) -> np.ndarray:
    """Draw the prior against the posterior of a field's parameters, such as range and sigma.

    A fixed parameter gets no panel. Of one that varies in space, the median is drawn. The scale is
    logarithmic, except for a share such as the ``rho`` of `BYM2`.

    Parameters
    ----------
    idata, var_name, model
        As in `correlation`.
    random_seed : int, default 0
        Seeds the draws from the prior.
    ax : array of matplotlib.axes.Axes, optional
        One for each panel. By default, a new figure's.

    Returns
    -------
    array of matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc as pm
    >>> import xarray as xr
    >>> import pymc_spde as spde
    >>> draws = xr.Dataset({"rho": (("chain", "draw"), [[0.8, 1.0, 1.3]])})
    >>> idata = xr.DataTree.from_dict({"posterior": draws})  # stands for spde.sample()
    >>> with pm.Model():
    ...     rho = spde.PCRange("rho", lower=1.0, prob=0.5)
    ...     u = spde.Matern("u", spde.Mesh.grid([0, 1, 2], [0, 1]), range=rho, sigma=1.0)
    ...     axes = spde.plot.prior_posterior(idata)
    """
    model = pm.modelcontext(model)
    field = _field(model, var_name, "fields", lambda family: bool(family.scales + family.shares))
    offered = field.family.scales + field.family.shares
    names = [name for name in offered if random_inputs(model, field.parameters[name])]
    if not names:
        raise ValueError(
            f"The {' and '.join(offered)} of {field.variable.name} "
            f"{'are' if len(offered) > 1 else 'is'} fixed: no prior to draw."
        )
    posteriors = [_posterior(idata, model, field, name) for name in names]
    axes = panels(ax, len(names), (3.6, 3.0))
    for panel, name, posterior in zip(axes, names, posteriors, strict=True):
        prior = prior_draws(field.parameters[name], random_seed)
        draw = _log_density if name in field.family.scales else _share_density
        if prior is not None:
            draw(panel, prior, GREY, "prior")
        draw(panel, posterior, BLUE, "posterior")
        panel.set_xlabel(f"{name} of {field.variable.name}")
        panel.legend()
    return axes


def _matern_draws(
    idata: FitResult, model: pm.Model, var_name: str | None
) -> tuple[FieldRecord, np.ndarray, np.ndarray]:
    """Find the field, with some draws of its range and its alpha."""
    field = _field(model, var_name, "Matérn fields", lambda family: family.is_matern)
    ranges, alphas = (_thinned(_posterior(idata, model, field, n)) for n in ("range", "alpha"))
    if alphas.min() <= (dim := space_of(field.mesh).dim) / 2:
        raise ValueError(
            f"With alpha={alphas.min():g} in {dim} dimensions the field has no finite "
            "variance, and so no correlation function."
        )
    return field, ranges, alphas


def _thinned(draws: np.ndarray) -> np.ndarray:
    return draws[np.linspace(0, len(draws) - 1, _CURVES).astype(int)]


def _noise(idata: FitResult, model: pm.Model) -> np.ndarray:
    """Give draws of the sd of a model's one normal likelihood, or else zero."""
    nodes = [rv.owner for rv in dict.fromkeys(model.observed_RVs)]
    if len(nodes) != 1 or not isinstance(nodes[0].op, pm.Normal):
        return np.zeros(1)
    if (draws := posterior_draws(idata, model, nodes[0].inputs[-1])) is None:
        raise ValueError("The posterior lacks the variables behind the noise.")
    return draws


def _band(ax: Axes, distances: np.ndarray, curves: np.ndarray, prob: float) -> None:
    lower, median, upper = np.quantile(curves, [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=0)
    ax.plot(distances, median, color=BLUE, label="posterior median")
    band = f"{100 * prob:g}% band"
    ax.fill_between(distances, lower, upper, color=BLUE, alpha=0.25, linewidth=0, label=band)


def _log_density(ax: Axes, draws: np.ndarray, colour: str, label: str) -> None:
    logs = np.log(draws[draws > 0])
    counts, edges = np.histogram(logs, bins=30, range=tuple(np.quantile(logs, [0.005, 0.995])))
    heights = counts / (len(logs) * np.diff(edges))
    ax.stairs(heights, np.exp(edges), fill=True, color=colour, alpha=0.55, label=label)
    ax.set(xscale="log", ylabel="density of the logarithm")


def _share_density(ax: Axes, draws: np.ndarray, colour: str, label: str) -> None:
    heights, edges = np.histogram(draws, bins=30, range=(0, 1), density=True)
    ax.stairs(heights, edges, fill=True, color=colour, alpha=0.55, label=label)
    ax.set(xlim=(0, 1), ylabel="density")


def _field(
    model: pm.Model, var_name: str | None, kind: str, suits: Callable[[Family], bool]
) -> FieldRecord:
    fields = {field.variable.name: field for field in all_fields_in(model) if suits(field.family)}
    if var_name is None and len(fields) == 1:
        (var_name,) = fields
    if var_name not in fields:
        raise ValueError(f"`var_name` must name one of the model's {kind}: {list(fields)}.")
    return fields[var_name]


def _posterior(idata: FitResult, model: pm.Model, field: FieldRecord, name: str) -> np.ndarray:
    require_posterior(idata)
    draws = posterior_draws(idata, model, field.parameters[name])
    if draws is None:
        raise ValueError(f"The posterior lacks the variables behind the field's {name}.")
    return draws


def _correlations(
    mesh: Mesh, distances: np.ndarray, ranges: np.ndarray, alphas: np.ndarray
) -> np.ndarray:
    nu = alphas - space_of(mesh).dim / 2
    kappa = np.sqrt(8 * nu) / ranges
    flat = matern(kappa * distances, nu)
    if (radius := space_of(mesh).radius) is None:
        return flat
    degree = np.arange(_SERIES_TERMS)
    if space_of(mesh).dim == 1:
        eigenvalues, counts = degree**2, np.where(degree, 2, 1)
        harmonics = np.cos(degree[:, None] * distances / radius)
    else:
        eigenvalues, counts = degree * (degree + 1), 2 * degree + 1
        harmonics = special.legendre_p_all(_SERIES_TERMS - 1, np.cos(distances / radius))[0]
    spectrum = counts * (1 + eigenvalues / (kappa * radius) ** 2) ** -alphas
    series = spectrum @ harmonics / spectrum.sum(axis=1, keepdims=True)
    # Short ranges would need more terms, and feel no curvature.
    return np.where(kappa * radius > 15, flat, series)
