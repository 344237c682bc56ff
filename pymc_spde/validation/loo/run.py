"""Cross-validation from one fit."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.graph import Variable

from pymc_spde._arguments import as_count
from pymc_spde._compat import without_repeats
from pymc_spde._runtime.threads import one_thread
from pymc_spde._types import FitResult, Seed
from pymc_spde._warnings import warn
from pymc_spde.inference.latent.hessian import Hessian
from pymc_spde.inference.plan import is_iterative
from pymc_spde.inference.sharing import may_fork
from pymc_spde.inference.structure.latent_model import LatentModel
from pymc_spde.inference.structure.linear_map import WIDE
from pymc_spde.inference.structure.roles import Roles, assign_roles
from pymc_spde.inference.structure.starts import starting_point
from pymc_spde.interpreter import evaluate
from pymc_spde.mesh.reading.numbers import name_rows
from pymc_spde.posterior.fitted import FittedModel
from pymc_spde.posterior.labels import axis_labels
from pymc_spde.posterior.responses import named_response, where_observed
from pymc_spde.validation.loo.averaging import NoApproximationError, reweighted
from pymc_spde.validation.loo.groups import Groups, as_codes
from pymc_spde.validation.loo.nodes import theta_draws
from pymc_spde.validation.loo.response import Response
from pymc_spde.validation.loo.result import as_elpd_data
from pymc_spde.validation.loo.rowwise import NotRowwiseError

_REFIT = "Use spde.cross_validate, which refits the model."
# Draws estimate the covariance of no larger a group well enough.
_LARGEST_SIMULATED = 16
# If they are too rough for this share of the rows, a Cholesky factor is worth its time.
_MOST_NOISY = 0.01


def loo(
    idata: FitResult | xr.Dataset,
    *,
    groups: ArrayLike | int | None = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
    random_seed: Seed | None = 0,
) -> Any:
    """Score a model on each row as if it had not been fitted to it, with no refit.

    The fields and effects are integrated out, so this holds where ``az.loo`` is too optimistic.

    Parameters
    ----------
    idata : InferenceData, DataTree or Dataset
        The result of `fit`, `sample` or ``pm.sample``. It needs only the hyperparameters' draws.
    groups : array_like or int, optional
        A label for each row, such as its station or year: rows with one label are left out
        together. Or a count m: each row is left out with the m whose predictors are most
        correlated with its own, in the posterior. By default each row is left out alone.
    var_name : str, optional
        The observed variable to score, if there are several. The others stay in the fit.
    model : pm.Model, optional
        Needed outside a model's context.
    random_seed : int or numpy.random.Generator, default 0
        Spreads out the PIT of counts, and seeds any simulations.

    Returns
    -------
    ELPDData
        What ``az.loo(pointwise=True)`` returns, so ``az.compare`` takes it. For each row with a
        response it also has ``observed``, the predictive ``mean`` and ``sd``, the ``pit``, which is
        the predicted chance of a smaller value, and whether the scores are ``doubtful``.
        ``pareto_k`` is that of the hyperparameters' weights.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_spde as spde
    >>> mesh, x = spde.Mesh.interval(np.linspace(-1, 2, 61)), np.linspace(0, 1, 100)
    >>> y = np.random.default_rng(1).normal(np.sin(6 * x), 0.3)
    >>> with pm.Model():
    ...     u = spde.Matern("u", mesh, range=0.5, sigma=1)
    ...     _ = pm.Normal("y", spde.project(mesh, u, x), pm.HalfNormal("noise"), observed=y)
    ...     scores = spde.loo(spde.fit(200, random_seed=1, progressbar=False))
    >>> round(float((scores.mean - scores.observed).std()), 1)
    0.3
    """
    fitted, rng = FittedModel(idata, model), np.random.default_rng(random_seed)
    whole, observed = named_response(fitted.model, var_name, "var_name")
    data = np.asarray(evaluate(fitted.model.rvs_to_values[observed]))
    _require_fitted_data(idata, observed.name, data)
    is_there = np.ones(data.shape, bool)
    if whole is not observed:
        is_there = where_observed(fitted.model, whole, observed, data)
    chosen = _as_groups(groups, is_there)
    try:
        with one_thread(), np.errstate(all="ignore"):
            columns = _columns(fitted, observed, is_there, chosen, rng)
    except NotRowwiseError as error:
        raise ValueError(f"spde.loo cannot score {observed.name!r}: {error}. {_REFIT}") from None
    except NoApproximationError:
        message = f"The latents have no normal approximation at these draws. {_REFIT}"
        raise ValueError(message) from None
    if (doubtful := columns["doubtful"]).any():
        places = np.bincount(np.flatnonzero(is_there)[doubtful]) > 0
        warn(
            f"The scores of {doubtful.sum():,} of the {doubtful.size:,} rows are in doubt "
            f"({name_rows(places)}; see `doubtful`): without them the fit changes too much, or it "
            f"is too far from normal. {_REFIT}"
        )
    rows = _labelled(columns, fitted.model, whole, is_there)
    return as_elpd_data(rows, int(np.prod(list(fitted.sizes.values()))))


def _require_fitted_data(idata: object, name: str, data: np.ndarray) -> None:
    stored = getattr(idata, "observed_data", {})
    if name in stored and not np.array_equal(np.ravel(stored[name]), data.ravel()):
        raise ValueError(
            f"The data of {name!r} are not those that were fitted. Give the fitted model, and "
            "after pm.set_data, restore its data."
        )


def _as_groups(groups: ArrayLike | int | None, is_there: np.ndarray) -> Groups | int:
    """Return the groups, or the number of neighbours that are still to be found."""
    n_rows = np.count_nonzero(is_there)
    if groups is None or (isinstance(groups, int | np.integer) and groups == 0):
        return Groups.by_code(np.arange(n_rows))
    if np.ndim(groups):
        return Groups.by_code(as_codes(groups, is_there))
    if isinstance(groups, str):
        raise TypeError(f"`groups` takes each row's label, such as data[{groups!r}], or a count.")
    if (count := as_count(groups, "groups")) >= n_rows - 1:
        raise ValueError(f"groups={count} would leave none of the {n_rows:,} rows. Give fewer.")
    return count


def _columns(
    fitted: FittedModel,
    observed: Variable,
    is_there: np.ndarray,
    groups: Groups | int,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """Score the rows by the solver that `fit` would choose, if it is accurate enough for them."""
    roles, columns = _roles(fitted), None
    is_small = isinstance(groups, Groups) and groups.largest <= _LARGEST_SIMULATED
    for solver in ("auto", "cholesky") if is_small else ("cholesky",):
        try:
            hessian = Hessian(LatentModel(roles, partial(is_iterative, solver)))
        except MemoryError as error:
            if columns is not None:
                break
            raise MemoryError(
                "This model is too large for a Cholesky factor. Without one, spde.loo can leave "
                f"out single rows, or labelled groups of up to {_LARGEST_SIMULATED}. {_REFIT}"
            ) from error
        response = Response(hessian.model, observed, is_there)
        if hessian.has_wide_rows and np.diff(response.design.pattern.indptr).max() > WIDE:
            raise NotRowwiseError("some of its rows are means over large regions")
        draws, forks = theta_draws(fitted, hessian.model), may_fork(fitted.model, None)
        result = reweighted(hessian, response, groups, draws, forks, rng)
        columns = result.columns(draws, rng) | {"observed": response.data}
        if result.is_noisy.mean() < _MOST_NOISY:
            break
    assert columns is not None
    return columns


def _roles(fitted: FittedModel) -> Roles:
    model = without_repeats(fitted.model)
    roles = assign_roles(model, starting_point(model, None), model.free_RVs)
    if roles.others or not roles.latents:
        reasons = "; ".join(f"{rv.name}, because {why}" for rv, why in roles.others.items())
        what = reasons or "a model with no field or other Gaussian latents"
        raise ValueError(f"spde.loo cannot take {what}. {_REFIT}")
    fitted.bound([rv for rv in roles.latents if rv.name in fitted.posterior])  # checks their mesh
    return roles


def _labelled(
    columns: dict[str, np.ndarray], model: pm.Model, whole: Variable, is_there: np.ndarray
) -> xr.Dataset:
    """Give the rows the response's dimensions. If some are missing, keep the others' labels."""
    dims, coords = axis_labels(model, whole, is_there.shape, None)
    if is_there.all():
        return xr.Dataset(
            {k: (dims, v.reshape(is_there.shape)) for k, v in columns.items()}, coords
        )
    dim = dims[0] if len(dims) == 1 else "row"
    labels = {
        name: (dim, np.asarray(coords[name])[index] if name in coords else index)
        for name, index in zip(dims, np.nonzero(is_there), strict=True)
    }
    return xr.Dataset({name: (dim, values) for name, values in columns.items()}, labels)
