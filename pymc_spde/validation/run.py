"""Cross-validation, on one machine or many."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from pymc_spde._compat import outside_models
from pymc_spde._types import Points, Seed
from pymc_spde._warnings import warn
from pymc_spde.fitting import fit
from pymc_spde.posterior.draws import require_probability
from pymc_spde.validation.consistency import RowDensities, require_consistent
from pymc_spde.validation.folds import Folds, fold_labels, forecast_folds
from pymc_spde.validation.scoring import SCORES, response, score
from pymc_spde.validation.transfer import matches


def cross_validate(
    build: Callable[[np.ndarray], pm.Model],
    points: Points,
    *,
    folds: ArrayLike = 5,
    block_size: float | None = None,
    time: ArrayLike | None = None,
    horizon: int | None = None,
    method: Callable[..., Any] | None = None,
    var_name: str | None = None,
    prob: float = 0.95,
    executor: Executor | None = None,
    random_seed: Seed | None = None,
) -> xr.Dataset:
    """Score a model on spatial blocks of data, or on later times, that it was not fitted to.

    Parameters
    ----------
    build : callable
        ``build(rows)`` returns the ``pm.Model`` of the data's rows `rows`, an array of indices. It
        is called on the rows to fit and on the rows to score, so build the mesh and standardise
        the covariates outside it. Levels that it passes as coords are matched by label. A level
        that was not fitted is drawn from its prior, as is any variable without coords whose shape
        depends on `rows`, such as one effect per row. It is an error if a row's likelihood depends
        on which other rows are there.
    points : array_like or GeoSeries
        The location of every row.
    folds : int or array_like, default 5
        How many folds to make out of square blocks, or each row's fold.
    block_size : float, optional
        The side of the blocks. By default there are about five blocks to a fold.
    time : array_like, optional
        Each row's time, as numbers or dates. The folds are then forecasts of the last times, each
        fitted to all the rows before it. `build` must give its fields all the times, for any rows.
    horizon : int, default 1
        With `time`: how many of the data's times each fold scores.
    method : callable, default `fit`
        Called as ``method(model=..., random_seed=..., progressbar=False)``, as `sample` can be.
    var_name : str, optional
        The observed variable to score, if there are several.
    prob : float, default 0.95
        The probability of the predictive intervals.
    executor : concurrent.futures.Executor, optional
        Runs the folds, with the same results as without it. Dask's is ``client.get_executor()``.
    random_seed : int or numpy.random.Generator, optional
        Seeds the blocks, the fits and the predictions.

    Returns
    -------
    xarray.Dataset
        ``rmse``, ``crps`` and ``log_score``, all better when lower, and ``coverage``. Along
        ``point`` are the predictions and scores of each row. Along ``fold``, ``error`` says why a
        fold failed: its rows are NaN, and left out of the scores. With `time`, ``lead`` says how
        many times ahead each row was forecast, and is 0 for those that were only fitted.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_spde as spde
    >>> x = np.linspace(0, 1, 30)
    >>> y = np.sin(6 * x)
    >>> mesh = spde.Mesh.interval(np.linspace(-0.5, 1.5, 41))
    >>> def build(rows):
    ...     with pm.Model() as model:
    ...         u = spde.Matern("u", mesh, range=0.5, sigma=1.0)
    ...         pm.Normal("y", spde.project(mesh, u, x[rows]), 0.1, observed=y[rows])
    ...     return model
    >>> scores = spde.cross_validate(build, x, folds=2, random_seed=0)
    >>> bool(scores["rmse"] < y.std())
    True
    """
    require_probability(prob)
    method = method or fit
    rng = np.random.default_rng(random_seed)
    if time is None:
        if horizon is not None:
            raise TypeError("`horizon` is for forecasts. Give each row's time as `time`.")
        split = Folds(*np.unique(fold_labels(points, folds, block_size, rng), return_inverse=True))
    elif block_size is not None:
        raise TypeError("`block_size` has no use when `time` makes the folds.")
    else:
        split = forecast_folds(points, time, folds, 1 if horizon is None else horizon)
    names, var_name = split.names, _checked(build, split, var_name)

    tasks: list[Callable[[], np.ndarray]] = [
        partial(_run_fold, build, method, split, fold, var_name, prob, int(seed))
        for fold, seed in enumerate(rng.integers(2**31, size=len(names)))
    ]
    if executor is not None:
        # Unlike pickle, cloudpickle takes closures and the functions of a notebook.
        futures = [executor.submit(_run_pickled, cloudpickle.dumps(task)) for task in tasks]
        tasks = [future.result for future in futures]

    rows = np.full((len(SCORES), len(split.of_row)), np.nan)
    errors: dict[int, Exception] = {}
    for fold, task in enumerate(tasks):
        try:
            rows[:, split.of_row == fold] = task()
        except Exception as error:
            errors[fold] = error
    messages = {fold: f"{type(error).__name__}: {error}" for fold, error in errors.items()}
    if len(errors) == len(names):
        raise RuntimeError(f"Every fold failed, the first with {messages[0]}") from errors[0]
    for fold, message in messages.items():
        warn(f"Fold {names[fold]} failed, and the scores omit it. {message}")
    return _summary(rows, split, messages).assign_attrs(prob=prob)


def _checked(build: Callable[[np.ndarray], pm.Model], split: Folds, var_name: str | None) -> str:
    """Raise the faults of ``build`` before any fit. Return the name of the variable to score."""
    count = len(split.of_row)
    whole, part = _built(build, np.arange(count)), _built(build, np.arange(1, count))
    name: str = response(whole, var_name, count).name
    response(part, name, count - 1)
    matches(whole, whole, part)
    densities = RowDensities(whole, name)
    for rows in map(split.rows, range(len(split.names))):
        try:
            models = [_built(build, own) for own in rows]
            for model, own in zip(models, rows, strict=True):
                response(model, name, len(own))
        except Exception:
            continue  # that fold will fail by itself, and be reported
        fitted, scored = (RowDensities(model, name) for model in models)
        require_consistent(densities, fitted, scored, rows)
    return name


def _built(build: Callable[[np.ndarray], pm.Model], rows: np.ndarray) -> pm.Model:
    with outside_models():
        model = build(rows)
    if not isinstance(model, pm.Model):
        raise TypeError(f"build(rows) must return a pm.Model, not {type(model).__name__}.")
    return model


def _run_pickled(task: bytes) -> np.ndarray:
    return pickle.loads(task)()


def _run_fold(
    build: Callable[[np.ndarray], pm.Model],
    method: Callable[..., Any],
    split: Folds,
    fold: int,
    var_name: str,
    prob: float,
    seed: int,
) -> np.ndarray:
    rows = split.rows(fold)
    whole, fitted, scored = (_built(build, own) for own in (np.arange(len(split.of_row)), *rows))
    found = matches(whole, fitted, scored)
    variable = response(scored, var_name, len(rows[1]))
    idata = method(model=fitted, random_seed=seed, progressbar=False)
    return score(scored, variable, idata.posterior, found, prob, seed + 1)


def _summary(rows: np.ndarray, split: Folds, messages: dict[int, str]) -> xr.Dataset:
    names = split.names
    points = xr.Dataset({name: ("point", row) for name, row in zip(SCORES, rows, strict=True)})
    scored = points.isel(point=~np.isin(split.of_row, [-1, *messages]))
    observed = scored["observed"]
    return xr.Dataset(
        {
            "rmse": np.sqrt(((scored["mean"] - observed) ** 2).mean(skipna=False)),
            "crps": scored["pointwise_crps"].mean(skipna=False),
            "log_score": scored["pointwise_log_score"].mean(skipna=False),
            "coverage": ((scored["lower"] <= observed) & (observed <= scored["upper"])).mean(),
            **points.data_vars,
            "held_out_in": ("point", split.labels),
            **({} if split.leads is None else {"lead": ("point", split.leads)}),
            "error": ("fold", [messages.get(fold, "") for fold in range(len(names))]),
        },
        coords={"fold": names},
    )
