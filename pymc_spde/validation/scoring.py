"""Scores of a fitted model's predictions for rows that it has not seen.

The CRPS and the log score are both proper: no forecast can expect to beat the true distribution
(Gneiting and Raftery 2007).
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.pytensorf import compile as compile_with_rngs
from scipy import special

from pymc_spde._graph_types import Tensor
from pymc_spde.interpreter import NUMPY_MODE, rebuilt
from pymc_spde.posterior.draws import evenly_spaced
from pymc_spde.validation.transfer import Match

SCORES = ("observed", "mean", "sd", "lower", "upper", "pointwise_crps", "pointwise_log_score")
# More would change a score by less than its own noise.
_MAX_DRAWS = 1000


def response(model: pm.Model, var_name: str | None, n_rows: int) -> Tensor:
    """Find the observed variable to score, which must have one value per row."""
    observed = {rv.name: rv for rv in model.observed_RVs}
    if var_name is None and len(observed) == 1:
        (var_name,) = observed
    if var_name not in observed:
        raise ValueError(f"Name the observed variable to score: `var_name` in {list(observed)}.")
    shape = np.shape(model.rvs_to_values[observed[var_name]].eval(mode=NUMPY_MODE))
    if shape != (n_rows,):
        raise ValueError(
            f"build(rows) must observe one value of {var_name} for each row it is given, but for "
            f"{n_rows} rows it has shape {shape}. Index the data by `rows`, and drop the rows "
            "whose response is missing beforehand."
        )
    return observed[var_name]


def row_logp(model: pm.Model, variable: Tensor) -> tuple[Tensor, dict[Tensor, Tensor]]:
    """Give each row's log-density, in terms of a stand-in for each of the model's variables.

    They go in first, because PyMC copies the random variables above some, such as a censored one.
    """
    stand_ins = {rv: rv.type() for rv in model.basic_RVs if rv is not variable}
    (cut,) = rebuilt([variable], stand_ins)
    return pm.logp(cut, model.rvs_to_values[variable], warn_rvs=False), stand_ins


def score(
    model: pm.Model,
    variable: Tensor,
    posterior: xr.Dataset,
    matches: Mapping[str, Match],
    prob: float,
    random_seed: int,
) -> np.ndarray:
    """Give `SCORES` for each row. What `matches` leaves out is drawn from its prior."""
    if missing := [name for name in matches if name not in posterior]:
        raise ValueError(f"Scoring needs the draws of {missing}: keep them in `var_names`.")
    data, inputs = model.rvs_to_values[variable], {name: model[name].type() for name in matches}
    given = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs if rv is not variable}
    # A model lists each variable after those that its prior depends on.
    for rv in (rv for rv in model.free_RVs if rv.name in matches):
        value, is_known = inputs[rv.name], matches[rv.name].is_known
        given[rv] = value if is_known.all() else pt.switch(is_known, value, *rebuilt([rv], given))
    logp, stand_ins = row_logp(model, variable)
    predicted, *values = rebuilt([variable, *stand_ins], given)
    predict = compile_with_rngs(
        list(inputs.values()),
        [predicted, *rebuilt([logp], dict(zip(stand_ins.values(), values, strict=True)))],
        mode=NUMPY_MODE,
        random_seed=random_seed,
        on_unused_input="ignore",
    )
    columns = [
        (posterior[name].transpose("chain", "draw", ...).to_numpy(), match)
        for name, match in matches.items()
    ]
    layout = posterior.sizes["chain"], posterior.sizes["draw"]
    total = layout[0] * layout[1]
    chosen = evenly_spaced(total, _MAX_DRAWS)
    results = [
        predict(*(match.taken(column[draw]) for column, match in columns))
        for draw in zip(*np.unravel_index(chosen, layout), strict=True)
    ]
    draws, log_density = np.array(results, dtype=float).transpose(1, 0, 2)
    observed = data.eval(mode=NUMPY_MODE)
    return np.array(
        [
            observed,
            draws.mean(axis=0),
            draws.std(axis=0),
            *np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0),
            crps(draws, observed),
            np.log(len(draws)) - special.logsumexp(log_density, axis=0),
        ]
    )


def crps(draws: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Estimate E|X − y| − E|X − X'| / 2 without bias, from draws along the first axis."""
    n = len(draws)
    spread = (2 * np.arange(n) - n + 1) @ np.sort(draws, axis=0) / (n * max(n - 1, 1))
    return np.abs(draws - observed).mean(axis=0) - spread
