"""Cross-validation from one fit."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.graph import Variable
from scipy import sparse

from pymc_spde._arguments import as_count
from pymc_spde._compat import without_repeats
from pymc_spde._runtime.threads import one_thread
from pymc_spde._types import FitResult, Seed
from pymc_spde._warnings import warn
from pymc_spde.inference.latent.gaussian import Gaussian
from pymc_spde.inference.latent.hessian import Hessian
from pymc_spde.inference.latent.marginal import Marginal
from pymc_spde.inference.plan import is_iterative
from pymc_spde.inference.structure.latent_model import LatentModel
from pymc_spde.inference.structure.linear_map import WIDE
from pymc_spde.inference.structure.roles import assign_roles
from pymc_spde.inference.structure.starts import starting_point
from pymc_spde.interpreter import evaluate
from pymc_spde.mesh.reading.numbers import name_rows
from pymc_spde.posterior.fitted import FittedModel
from pymc_spde.posterior.labels import axis_labels
from pymc_spde.posterior.progress import progress
from pymc_spde.posterior.responses import named_response, where_observed
from pymc_spde.validation.loo.cavities import Covariances, Remover
from pymc_spde.validation.loo.groups import Groups, as_codes, most_correlated
from pymc_spde.validation.loo.nodes import Latents, nodes_of, theta_draws
from pymc_spde.validation.loo.predictive import predicted
from pymc_spde.validation.loo.response import Response
from pymc_spde.validation.loo.result import Reweighted, as_elpd_data
from pymc_spde.validation.loo.row_sites import roots
from pymc_spde.validation.loo.rowwise import NotRowwiseError

_REFIT = "Use spde.cross_validate, which refits the model."
# Values of θ for each hyperparameter, and one more. The second number serves once some row's
# weights leave less than that share of them in effect.
_NODES, _MORE_NODES, _EVEN_SHARE = 4, 16, 0.6
# The share of the posterior of θ at which the latents may have no approximation.
_MOST_LOST = 0.05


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
        Spreads out the PIT of counts, and seeds any simulations of the likelihood.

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
    with one_thread(), np.errstate(all="ignore"):
        hessian, response = _read(fitted, observed, is_there)
        draws = theta_draws(fitted, hessian.model)
        columns = _reweighted(hessian, response, draws, chosen, rng).columns(draws, rng)
    if (doubtful := columns["doubtful"]).any():
        places = np.bincount(np.flatnonzero(is_there)[doubtful]) > 0
        warn(
            f"The scores of {doubtful.sum():,} of the {doubtful.size:,} rows are in doubt "
            f"({name_rows(places)}; see `doubtful`): without them the fit changes too much, or it "
            f"is too far from normal. {_REFIT}"
        )
    rows = _labelled(columns | {"observed": response.data}, fitted.model, whole, is_there)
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


def _read(
    fitted: FittedModel, observed: Variable, is_there: np.ndarray
) -> tuple[Hessian, Response]:
    model = without_repeats(fitted.model)
    roles = assign_roles(model, starting_point(model, None), model.free_RVs)
    if roles.others or not roles.latents:
        reasons = "; ".join(f"{rv.name}, because {why}" for rv, why in roles.others.items())
        what = reasons or "a model with no field or other Gaussian latents"
        raise ValueError(f"spde.loo cannot take {what}. {_REFIT}")
    fitted.bound([rv for rv in roles.latents if rv.name in fitted.posterior])  # checks their mesh
    try:
        hessian = Hessian(LatentModel(roles, partial(is_iterative, "cholesky")))
        response = Response(hessian.model, observed, is_there)
        if hessian.has_wide_rows and np.diff(response.design.pattern.indptr).max() > WIDE:
            raise NotRowwiseError("some of its rows are means over large regions")
    except MemoryError as error:
        message = f"spde.loo needs a Cholesky factor, and this model's is too large. {_REFIT}"
        raise MemoryError(message) from error
    except NotRowwiseError as error:
        raise ValueError(f"spde.loo cannot score {observed.name!r}: {error}. {_REFIT}") from None
    return hessian, response


def _reweighted(
    hessian: Hessian,
    response: Response,
    draws: np.ndarray,
    groups: Groups | int,
    rng: np.random.Generator,
) -> Reweighted:
    """Predict at a few values of θ, and at more if their weights prove to be uneven."""
    latents, remover = Latents(Marginal(hessian)), None
    alone = Covariances(hessian, response.design.pattern, sparse.eye_array(len(response.data)))
    for each in (_NODES, _MORE_NODES):
        thetas, weights = nodes_of(draws, count := each * (draws.shape[1] + 1))
        found = {}
        with progress("Leaving out", len(thetas)) as advance:
            for place, (theta, weight) in enumerate(zip(thetas, weights, strict=True)):
                if (gaussian := latents.at(theta)) is not None:
                    if isinstance(groups, int):
                        groups = _neighbours(response, alone, theta, gaussian, groups)
                    remover = remover or Remover(hessian, alone, groups)
                    found[place] = predicted(response, remover, theta, gaussian, weight, rng)
                advance()
        if weights[kept := list(found)].sum() < 1 - _MOST_LOST:
            raise ValueError(f"The latents have no normal approximation at these draws. {_REFIT}")
        result = Reweighted(thetas[kept], weights[kept], list(found.values()))
        if len(thetas) < count / 2 or not (result.share < _EVEN_SHARE).any():
            break
    return result


def _neighbours(
    response: Response, alone: Covariances, theta: np.ndarray, gaussian: Gaussian, count: int
) -> Groups:
    design, entries = response.design_values(theta), alone.entries
    inverse = roots(alone.of(alone.widened(gaussian), design)[1])[1]
    rows, columns = np.broadcast_arrays(entries[:, :, None], entries[:, None])
    whitener = sparse.csr_array((inverse.ravel(), (rows.ravel(), columns.ravel())))
    return most_correlated(gaussian, whitener @ alone.design.matrix(design), len(entries), count)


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
