"""The cod survey's delta-gamma model beside its exact answer."""

import warnings

import numpy as np
from models import survey
from published import mean_sd
from suite import entries

import pymc_spde as spde
from pymc_spde.posterior.mixing import r_hat_and_ess

CHAINS = {"chains": 2, "cores": 2, "random_seed": 1, "progressbar": False}
# The logarithm's exact mean and sd, from 50,000 draws of an independent sampler, and sdmTMB's mode.
SURVEY = {
    "presence_range": (3.564, 0.195, 36.5),
    "presence_O": (0.673, 0.120, 1.76),
    "presence_E": (0.083, 0.188, 0.785),
    "catch_range": (2.573, 0.318, 11.9),
    "catch_O": (-0.61, 0.46, 0.558),
    "catch_E": (0.296, 0.205, 1.33),
    "catch_k": (0.096, 0.054, 1.09),
}


def least_ess(posterior, prefix=""):
    owners, values = entries(posterior)
    return np.nanmin(r_hat_and_ess(values[np.char.startswith(owners, prefix)])[1])


def delta_gamma():
    model = survey()
    with warnings.catch_warnings(action="ignore"):  # the survey's mesh is too coarse for the catch
        fitted = spde.fit(model=model, random_seed=1, progressbar=False).posterior
        sampled = spde.sample(1000, model=model, **CHAINS).posterior
    rows = [
        {
            "logarithm of": name.replace("_", ": "),
            "exact": f"{mean} ({sd})",
            "`spde.fit`": mean_sd(np.log(fitted[name])),
            "`spde.sample`": mean_sd(np.log(sampled[name])),
            "sdmTMB's mode": f"{np.log(mode):.3f}",
        }
        for name, (mean, sd, mode) in SURVEY.items()
    ]
    for half in ("presence", "catch"):
        cells = [f"{half}: smallest ESS", "", "", f"{least_ess(sampled, half) / 2000:.0%}", ""]
        rows.append(dict(zip(rows[0], cells, strict=True)))
    return rows
