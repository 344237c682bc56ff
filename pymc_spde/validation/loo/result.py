"""Average the predictions over θ, and hand them over as ArviZ's own result.

Leaving a group out changes the posterior of θ by the factor 1 / p(group | the rest, θ).
"""

from typing import Any

import numpy as np
import xarray as xr

from pymc_spde.inference.hyper.weights import pareto_ks
from pymc_spde.posterior.draws import evenly_spaced
from pymc_spde.validation.loo.predictive import Prediction
from pymc_spde.validation.loo.row_sites import normalised

GOOD_K = 0.7
# Weights that leave less than this share of the values of θ in effect have left their reach.
_LEAST_SHARE = 0.2
# Where most sites hide more skewness than this, as with a few binary rows for each large effect,
# cavities are far from normal. At 0.14 a log density errs by 0.01, and at 0.26 by 0.15.
_SKEWED = 0.2
# A tail's shape needs no more draws, and so many rows' weights are held at once.
_TAIL_DRAWS, _BLOCK = 400, 500


class Reweighted:
    """The predictions at each θ, and each row's weights for them.

    Attributes
    ----------
    share
        The effective share of the values of θ, for each row. It is 1 if the row has no influence.
    is_noisy
        Whether simulated covariances were too rough for a row.
    """

    def __init__(self, thetas: np.ndarray, weights: np.ndarray, found: list[Prediction]) -> None:
        self._thetas, self._prior = thetas, weights / weights.sum()
        self._found = every = Prediction(*map(np.array, zip(*found, strict=True)))
        self._is_known = np.isfinite(every.log_group) & ~np.isnan(every.log_density)
        self._logs = np.where(
            self._is_known, np.log(self._prior)[:, None] - every.log_group, -np.inf
        )
        self._weights, self._total = normalised(self._logs)
        self.share = 1 / np.sum(self._weights**2 / self._prior[:, None], axis=0)
        self.is_noisy = every.is_noisy.any(axis=0)

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return np.sum(self._weights * np.where(self._is_known, values, 0.0), axis=0)

    def columns(self, draws: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Return each row's scores and diagnostics, given all the draws of θ."""
        found = self._found
        joint = np.where(self._is_known, self._logs + found.log_density, -np.inf)
        mean, below, up_to = map(self._mean, (found.mean, found.below, found.up_to))
        shapes = self._tail_shapes(draws)
        is_lost = (found.is_unsettled | ~self._is_known).any(axis=0) | self.is_noisy
        is_skewed = self._prior @ found.skew > _SKEWED
        is_lost |= is_skewed & (is_skewed.mean() > 0.5)
        return {
            "elpd": normalised(joint)[1] - self._total,
            "lpd": normalised(np.log(self._prior)[:, None] + found.log_fitted)[1],
            "mean": mean,
            "sd": np.sqrt(self._mean(found.variance + (found.mean - mean) ** 2)),
            "pit": (below + rng.random(len(mean)) * (up_to - below)).clip(0, 1),
            "pareto_k": shapes,
            "doubtful": is_lost | (shapes > GOOD_K) | ~(self.share > _LEAST_SHARE),
        }

    def _tail_shapes(self, draws: np.ndarray) -> np.ndarray:
        """Carry the log weights to the draws by regression, and measure their tails there."""
        draws = draws[evenly_spaced(len(draws), _TAIL_DRAWS)]
        roots, logs = np.sqrt(self._prior)[:, None], -self._found.log_group
        centred = roots * (self._thetas - self._prior @ self._thetas)
        slopes = np.linalg.pinv(centred) @ (roots * np.where(self._is_known.all(axis=0), logs, 0))
        blocks = (slopes[:, start : start + _BLOCK] for start in range(0, slopes.shape[1], _BLOCK))
        # Equal weights have no tail.
        return np.nan_to_num(np.concatenate([pareto_ks((draws @ own).T) for own in blocks]))


def as_elpd_data(rows: xr.Dataset, n_samples: int) -> object:
    """Make what ``az.loo(pointwise=True)`` does, in the installed version's form."""
    import arviz as az

    pointwise, count = rows["elpd"], rows["elpd"].size
    elpd = float(pointwise.sum(skipna=False))
    se, p = float(np.sqrt(count * np.var(pointwise.to_numpy()))), float(rows["lpd"].sum()) - elpd
    extra = {name: rows[name] for name in ("observed", "mean", "sd", "pit", "doubtful")}
    shared: dict[str, Any] = {
        "n_samples": n_samples,
        "n_data_points": count,
        "warning": bool(rows["doubtful"].any()),
    }
    shared |= {"pareto_k": rows["pareto_k"], "scale": "log", "good_k": GOOD_K}
    if az.__version__.startswith("0."):
        entries = {"elpd_loo": elpd, "se": se, "p_loo": p, **shared, **extra}
        entries["loo_i"] = pointwise.rename("loo_i")
        result = az.ELPDData(data=list(entries.values()), index=list(entries))
    else:
        from arviz_stats import utils

        shared |= {"elpd": elpd, "se": se, "p": p, "elpd_i": pointwise.rename("elpd_i")}
        if hasattr(utils, "ELPDDataLOO"):
            result = utils.ELPDDataLOO(**shared)
        else:
            shared["kind"] = "loo"
            result = utils.ELPDData(**shared)
    # The older result is a Series, whose method would hide ``mean``.
    vars(result).update(extra)
    return result
