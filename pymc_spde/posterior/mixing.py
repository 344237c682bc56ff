"""ArviZ's rank-normalised R-hat and bulk ESS (Vehtari et al., 2021), for plain arrays."""

from __future__ import annotations

import numpy as np
import pymc as pm
import xarray as xr

# ArviZ judges no chain that is shorter.
_MIN_DRAWS = 4


def r_hat_and_ess(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Diagnose an array of shape (quantity, chain, draw). A constant quantity gives NaN."""
    _, n_chains, n_draws = values.shape
    r_hat, ess = np.full((2, len(values)), np.nan)
    if (varies := np.ptp(values, axis=(1, 2)) > 0).any():
        chains = compared = values[varies]
        if n_chains == 1 and (half := n_draws // 2) >= _MIN_DRAWS:  # R-hat needs two chains
            compared = np.concatenate([chains[..., :half], chains[..., -half:]], axis=1)
        # PyMC's aliases import only the part of ArviZ that they need.
        with np.errstate(divide="ignore", invalid="ignore"):
            r_hat[varies] = pm.stats.rhat(_dataset(compared))["values"]
            ess[varies] = pm.stats.ess(_dataset(chains))["values"]
    return r_hat, ess


def _dataset(values: np.ndarray) -> xr.Dataset:
    return xr.Dataset({"values": (("chain", "draw", "quantity"), np.moveaxis(values, 0, 2))})
