"""Every choice that depends on a model's size. Each changes the speed, and none the accuracy."""

from __future__ import annotations

import logging
from dataclasses import asdict, dataclass

from pymc_spde._runtime.memory import available_memory
from pymc_spde.inference.latent.hessian import Hessian
from pymc_spde.linalg import analyse

# Under PyMC's logger, so that its handler and level apply.
log = logging.getLogger("pymc.spde")

# The share of the free memory that the processes' factors may take.
_WORKERS_SHARE = 0.5
# A factor with fewer entries takes less time to compute than the rest of a chain's iteration.
_WORTH_INTERPOLATING = 10_000
# An independent draw of more hyperparameters than this is accepted too seldom.
_DRAWN_TOGETHER = 8


@dataclass(frozen=True)
class Plan:
    """How one part of a model is to be computed.

    Attributes
    ----------
    processes
        How many share the independent factorisations.
    newton_steps
        Whether a climb starts with an estimated curvature, which spares sweeps.
    interpolated_factors
        Whether chains try to interpolate their factors near the mode.
    gradient_moves
        Whether chains move the hyperparameters along the marginal's gradient.
    """

    processes: int
    newton_steps: bool
    interpolated_factors: bool
    gradient_moves: bool

    @staticmethod
    def of(hessian: Hessian, cores: int, has_chains: bool) -> Plan:
        """Choose for a model and this machine."""
        model, layout = hessian.model, analyse(hessian.pattern).layout
        size, predictors = model.theta.size, hessian.weights.shape[0]
        # Measured times, in a factorisation's arithmetic. An estimate of the curvature evaluates
        # the model for each pair of hyperparameters, and saves about two sweeps.
        two_sweeps = 7 * (layout.flops + 100.0 * layout.size + 1000.0 * predictors)
        evaluation = 5e7 + 400.0 * model.prior_pattern.nnz + 12_000.0 * predictors
        room = int(_WORKERS_SHARE * available_memory() / process_bytes(hessian))
        return Plan(
            processes=max(1, min(cores, room - 1)),
            newton_steps=size * (size + 1) * evaluation < two_sweeps,
            interpolated_factors=has_chains and layout.size >= _WORTH_INTERPOLATING,
            gradient_moves=has_chains and size > _DRAWN_TOGETHER,
        )


def process_bytes(hessian: Hessian) -> float:
    """Count what one process holds: CHOLMOD's workspace, two factors and a selected inverse."""
    return 4 * 8.0 * analyse(hessian.pattern).layout.size


def described(plans: list[Plan]) -> str:
    """Write the parts' plans on one line, for the log and for a result's attrs."""
    return "; ".join(", ".join(f"{k}={v}" for k, v in asdict(plan).items()) for plan in plans)
