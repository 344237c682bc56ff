"""Every choice that depends on a model's size. Each changes the speed, and none the accuracy."""

from __future__ import annotations

import logging
from dataclasses import asdict, dataclass

from pymc_spde._runtime.memory import available_memory, require_memory, total_memory
from pymc_spde.inference.latent.hessian import Hessian
from pymc_spde.inference.structure.prior import CONSTRAINT_BYTES, Extent

# Under PyMC's logger, so that its handler and level apply.
log = logging.getLogger("pymc.spde")

SOLVERS = ("auto", "cholesky", "iterative")

# The share of the free memory that the processes' factors may take.
_WORKERS_SHARE = 0.5
# A factor with fewer entries takes less time to compute than the rest of a chain's iteration.
_WORTH_INTERPOLATING = 10_000
# An independent draw of more hyperparameters than this is accepted too seldom, even at best.
_DRAWN_TOGETHER = 32
# From so many entries for each latent on, a factor takes over twice the iterative solver's time.
# The second number holds for a factor of so many bytes, beside which fixed costs are nothing.
_WIDE_FACTOR, _WIDE_LONG_FACTOR, _LONG_FACTOR_BYTES = 600, 250, 1.6e8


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
        Whether chains move the hyperparameters along the marginal's gradient, without a trial.
    solver
        The one that the model was read for: see ``is_iterative``.
    """

    processes: int
    newton_steps: bool
    interpolated_factors: bool
    gradient_moves: bool
    solver: str = "cholesky"

    @staticmethod
    def of(hessian: Hessian, cores: int, has_chains: bool) -> Plan:
        """Choose for a model and this machine."""
        model, solver = hessian.model, hessian.solver
        size, predictors = model.theta.size, hessian.weights.shape[0]
        # Measured times, in a factorisation's arithmetic. An estimate of the curvature evaluates
        # the model for each pair of hyperparameters, and saves about two sweeps.
        two_sweeps = 2 * solver.sweep_flops + 7000.0 * predictors
        evaluation = 5e7 + 400.0 * model.prior.pattern.nnz + 12_000.0 * predictors
        evaluation += 2000.0 * model.x.size * bool(model.prior.timed)
        constrained = 0 if model.constraints is None else model.constraints.shape[0] * model.x.size
        process_bytes = solver.process_bytes + CONSTRAINT_BYTES * constrained
        room = int(_WORKERS_SHARE * available_memory() / process_bytes)
        return Plan(
            processes=max(1, min(cores, room - 1)),
            newton_steps=size * (size + 1) * evaluation < two_sweeps,
            interpolated_factors=has_chains and solver.entries >= _WORTH_INTERPOLATING,
            gradient_moves=has_chains and size > _DRAWN_TOGETHER,
            solver=solver.name,
        )


def is_iterative(requested: str, extent: Extent | None, is_coupled: bool) -> bool:
    """Choose the solver for one part of a model, before anything large is built."""
    if extent is None:
        return False
    if requested == "iterative" and is_coupled:
        raise ValueError(
            "solver='iterative' needs a likelihood that is normal, or in which each term has at "
            "most three predictors. Here a term couples more, as a sum over a region or a softmax "
            "does. Use solver='cholesky'."
        )
    widest = _WIDE_LONG_FACTOR if _factor_bytes(extent) > _LONG_FACTOR_BYTES else _WIDE_FACTOR
    is_large = _factor_width(extent) > widest or _factor_bytes(extent) > total_memory() / 4
    if not is_coupled and (requested == "iterative" or (requested == "auto" and is_large)):
        return True
    remedy = "Use spde.fit, whose iterative solver needs no such factor."
    if is_coupled:
        remedy = (
            "The iterative solver of spde.fit needs none, but it cannot take a term that couples "
            "many predictors, as a sum over a region does. Use a coarser mesh, or fewer times."
        )
    what = f"A Cholesky factor for {extent.times:,} times with {extent.width:,} latents each"
    require_memory(_factor_bytes(extent), what, remedy)
    return False


def _factor_width(extent: Extent) -> float:
    """Estimate a factor's entries for each latent, from the smallest cut through space and time."""
    return min(1.5 * extent.width, 2.0 * extent.times * extent.width**0.5)


def _factor_bytes(extent: Extent) -> float:
    """Count a factor and CHOLMOD's workspace for it, at the least."""
    return 2 * 8.0 * extent.times * extent.width * _factor_width(extent)


def described(plans: list[Plan]) -> str:
    """Write the parts' plans on one line, for the log and for a result's attrs."""
    return "; ".join(", ".join(f"{k}={v}" for k, v in asdict(plan).items()) for plan in plans)
