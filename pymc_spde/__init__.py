"""Matérn fields for PyMC, by the SPDE method and sparse algebra.

The names below are the whole public interface. To follow a fit, start at ``fitting``. It hands the
model to ``inference``, which takes each field's ``precision`` from ``distributions``, evaluates it
with the ``interpreter``, and factorises in ``linalg``. ``posterior`` and ``plot`` turn the draws
into answers. docs/architecture.md lists every layer.
"""

from pymc_spde import fem, plot
from pymc_spde.distributions.areal import BYM2, ICAR, Leroux
from pymc_spde.distributions.diffusion import Diffusion
from pymc_spde.distributions.gmrf import GMRF
from pymc_spde.distributions.loadings import Loadings
from pymc_spde.distributions.matern import Barrier, Matern
from pymc_spde.distributions.over import Correlated
from pymc_spde.distributions.point_process import PointProcess
from pymc_spde.distributions.priors import PCRange, PCSigma
from pymc_spde.distributions.projection import project
from pymc_spde.distributions.smooth import Smooth
from pymc_spde.distributions.tweedie import Tweedie
from pymc_spde.fitting import fit, sample
from pymc_spde.inference.mcmc.step import LatentGaussianStep
from pymc_spde.mesh import Mesh
from pymc_spde.posterior.aggregation import aggregate
from pymc_spde.posterior.checks import check
from pymc_spde.posterior.expressions import evaluate, summarize
from pymc_spde.posterior.prediction import predict
from pymc_spde.posterior.residuals import residuals
from pymc_spde.posterior.risk import exceedance, excursion
from pymc_spde.posterior.totals import integrate
from pymc_spde.posterior.variogram import variogram
from pymc_spde.precision.time import AR1, IID, RandomWalk
from pymc_spde.validation.loo.run import loo
from pymc_spde.validation.run import cross_validate

__version__ = "0.1.0"
__all__ = [
    "AR1", "BYM2", "GMRF", "ICAR", "IID", "Barrier", "Correlated", "Diffusion",
    "LatentGaussianStep", "Leroux", "Loadings", "Matern", "Mesh", "PCRange", "PCSigma",
    "PointProcess", "RandomWalk", "Smooth", "Tweedie", "aggregate", "check", "cross_validate",
    "evaluate", "exceedance", "excursion", "fem", "fit", "integrate", "loo", "plot", "predict",
    "project", "residuals", "sample", "summarize", "variogram",
]  # fmt: skip
