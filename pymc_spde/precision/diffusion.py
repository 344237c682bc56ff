"""A field that diffuses in time: DEMF(1, 2, 1) of Lindgren, Bakka, Bolin, Krainski and Rue (2024).

It solves (γ ∂/∂t + κ² − Δ) u = noise that is white in time and rough in space. Each spatial wave,
an eigenvector of L = C⁻¹K with eigenvalue λ, is then an Ornstein–Uhlenbeck process that decays at
the rate s = λ/γ, so fine detail is forgotten sooner than broad patterns. With linear elements in
time, that process has the precision P(s) = s²M₀ + sM₁ + M₂: the lumped mass, ones at the two
ends, and the stiffness. Together the waves have, up to a scale,

    Q = M₀ ⊗ K L² / γ² + M₁ ⊗ K L / γ + M₂ ⊗ K.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_spde._graph_types import Tensor
from pymc_spde.linalg import Pattern
from pymc_spde.mesh import Mesh, space_of
from pymc_spde.ops.base import on_rows
from pymc_spde.ops.kronecker import KroneckerSolve, Terms
from pymc_spde.ops.matrix import SparseMatrix
from pymc_spde.precision.base import Condition, Family, KroneckerSum, Parameters, Precision, Scaled
from pymc_spde.precision.diffusion_logdet import Waves
from pymc_spde.precision.levels import Levels
from pymc_spde.precision.operator import Discretisation, Operator
from pymc_spde.precision.parameters import is_positive
from pymc_spde.precision.variance import log_variance

# NUTS's coordinates are white at ranges of this many edges and steps, as for the Matérn field.
_REFERENCE_EDGES, _REFERENCE_STEPS = 2.0, 4.0


class DiffusionFamily(Family):
    """The parameters are ``range``, ``sigma``, ``time_range``, and ``alpha``, which is 2."""

    mesh: Mesh
    scales = ("range", "sigma", "time_range")
    is_matern = True

    def __init__(self, mesh: Mesh, gaps: np.ndarray, times: pd.Index | None = None) -> None:
        self.time_axes = ((-2, times),)
        self.mesh, self.shape, self.time_gaps = mesh, (len(gaps) + 1, mesh.n_nodes), gaps
        self.discretisation = space = Discretisation(mesh, "lumped", "neumann", False, None)
        # Time is measured in typical steps, so that its units cannot affect the rounding.
        self.step = float(np.median(gaps))
        self.waves = Waves(
            space.pattern.matrix(space.stiffness[0][0]), space.areas[0], gaps / self.step
        )

    def precision(self, parameters: Parameters) -> Precision:
        """Build the precision."""
        alpha = parameters["alpha"]
        kappa = pt.sqrt(8 * (alpha - space_of(self.mesh).dim / 2)) / parameters["range"]
        gamma = parameters["time_range"] / self.step * kappa**2 / 2
        operator = self.discretisation.operator(kappa, 0.0, parameters)
        # A wave's variance is 1 / (2sλ) = γ / (2λ²), and 1 / λ² is that in a Matérn field.
        sd = pt.sqrt(gamma / 2) * pt.exp(log_variance(self.mesh, kappa, alpha) / 2)
        return Scaled(Diffusing(self.waves, operator, kappa, gamma), sd / parameters["sigma"])

    def conditions(self, parameters: Parameters) -> list[Condition]:
        """List what valid parameters satisfy."""
        return [(is_positive(parameters[n]), f"{n} is positive and finite") for n in self.scales]

    def reference(self, typical: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Whiten for short ranges: data pin the long waves, and the prior the short ones."""
        return dict(typical) | {
            "range": np.array(_REFERENCE_EDGES * np.median(space_of(self.mesh).edge_lengths())),
            "time_range": np.array(_REFERENCE_STEPS * self.step),
        }


class Diffusing(Precision):
    """Q, with time as the slower index."""

    def __init__(self, waves: Waves, operator: Operator, kappa: Tensor, gamma: Tensor) -> None:
        self.waves, self.operator, self.kappa, self.gamma = waves, operator, kappa, gamma
        self.shape = len(waves.spans), len(waves.areas)
        self.size = self.shape[0] * self.shape[1]

    @cached_property
    def _in_space(self) -> list[SparseMatrix]:
        """K (L/γ)ᵖ, for the powers p of s in P(s): 0, 1 and 2."""
        k = self.operator.k.matrix
        rate = SparseMatrix.diagonal(1 / (self.gamma * self.waves.areas), k.n) @ k
        once = k @ rate
        return [k, once, once @ rate]

    @cached_property
    def matrix(self) -> SparseMatrix:
        """Q."""
        terms = [time.kron(space) for time, space in self.kronecker_sum.terms]
        return terms[0] + terms[1] + terms[2]

    @property
    def kronecker_sum(self) -> KroneckerSum:
        """Q by its factors."""
        in_time = map(SparseMatrix.from_scipy, self.waves.in_time)
        return KroneckerSum(list(zip(in_time, self._in_space, strict=True)))

    @property
    def logdet(self) -> Tensor:
        """log|Q|."""
        return self.waves.logdet(self.operator.k, self.kappa, self.gamma)

    def quadratic(self, x: Tensor) -> Tensor:
        """Return xᵀQx, from products with K, which lose fewer digits than one with Q."""
        k, waves = self.operator.k.matrix, self.waves
        states = x.reshape((*tuple(x.shape)[:-1], *self.shape))
        pulled, changes = k.dot(states), states[..., 1:, :] - states[..., :-1, :]
        decay = pulled / (self.gamma * waves.areas)
        by_time = waves.spans * pt.sum(decay * k.dot(decay), -1)
        by_time += waves.ends * pt.sum(decay * pulled, -1)
        return pt.sum(by_time, -1) + pt.sum(pt.sum(changes * k.dot(changes), -1) / waves.gaps, -1)

    @cached_property
    def _levels(self) -> tuple[Levels, Levels]:
        """Coordinates in time and in space, in which Q can be factorised at any range."""
        return Levels(Pattern.of(self.waves.in_time[0])), Levels(self.operator.k.matrix.pattern)

    @cached_property
    def _levelled(self) -> list[tuple[SparseMatrix, SparseMatrix]]:
        """Q's factors in those coordinates."""
        waves, (time, space) = self.waves, self._levels
        # A constant is the wave with λ = κ².
        sums = [self.kappa**2 * (self.kappa**2 / self.gamma) ** p * waves.areas for p in range(3)]
        in_space = [space.form(*pair) for pair in zip(self._in_space, sums, strict=True)]
        in_time = [
            SparseMatrix.from_scipy(time.fixed_form(matrix, row_sums))
            for matrix, row_sums in zip(
                waves.in_time, (0 * waves.ends, waves.ends, waves.spans), strict=True
            )
        ]
        return list(zip(in_time, in_space, strict=True))

    def _solve(self, b: Tensor, method: str) -> Tensor:
        """Use the levelled Q's factor. Every field has a graph of its draws, but few run it."""
        terms = Terms(tuple((time.pattern, space.pattern) for time, space in self._levelled))
        values = pt.concatenate([factor.values for pair in self._levelled for factor in pair])
        return on_rows(KroneckerSolve(terms, method), values, b, self.size)

    def _product(self, time: SparseMatrix, space: SparseMatrix, x: Tensor) -> Tensor:
        """Return (time ⊗ space) x."""
        batch = tuple(x.shape)[:-1]
        states = space.dot(x.reshape((*batch, *self.shape)))
        return time.dot(states.mT).mT.reshape((*batch, self.size))

    def color(self, z: Tensor) -> Tensor:
        """Turn white noise into a draw."""
        time, space = (SparseMatrix.from_scipy(levels.to_values) for levels in self._levels)
        return self._product(time, space, self._solve(z, "color"))

    def whiten(self, x: Tensor) -> Tensor:
        """Undo ``color``."""
        time, space = (SparseMatrix.from_scipy(levels.from_values) for levels in self._levels)
        levelled = self._product(time, space, x)
        pulled = pt.add(*[self._product(*pair, levelled) for pair in self._levelled])
        return self._solve(pulled, "half_solve")
