"""The Matérn field: (κ² − Δ)^(α/2) (τu) = white noise.

With K = κ²J + D and the lumped mass C, the precision is τ² K (C⁻¹K)^(α−1), as in Lindgren, Rue and
Lindström (2011).
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from pymc_spde._graph_types import Tensor
from pymc_spde.fem.matrices import lumped_mass
from pymc_spde.mesh import Mesh, space_of
from pymc_spde.ops.base import pick
from pymc_spde.ops.products import constant_dot
from pymc_spde.precision.base import (
    Condition,
    Family,
    Independent,
    Parameters,
    Precision,
    Scaled,
    with_prefix,
    without_prefix,
)
from pymc_spde.precision.boundary import robin_rate
from pymc_spde.precision.driven import Driven
from pymc_spde.precision.fractional import Fractional
from pymc_spde.precision.operator import Discretisation, Operator
from pymc_spde.precision.parameters import is_positive
from pymc_spde.precision.variance import log_variance
from pymc_spde.precision.zero_integral import ZeroIntegral

# NUTS needs the fewest gradients when its coordinates are white at a range of this many edges.
_REFERENCE_EDGES = 2.0


@dataclass(eq=False)
class MaternFamily(Family):
    """The parameters are ``range``, ``sigma`` and ``alpha``, and those of the options in use.

    Attributes
    ----------
    alpha
        The smoothness, or None if it is estimated, up to ``max_alpha``.
    noise
        The family of the driving noise, if that is not white. Its parameters start ``noise_``.
    """

    mesh: Mesh = field()
    discretisation: Discretisation
    alpha: float | None
    max_alpha: float
    rational_order: int
    noise: Family | None
    normalize: bool
    zero_integral: bool

    def __post_init__(self) -> None:
        self.shape, self.scales, self.is_matern = (self.mesh.n_nodes,), ("range", "sigma"), True
        is_anisotropic = len(self.discretisation.stiffness[0]) > 1
        self.has_vertical_range = is_anisotropic and space_of(self.mesh).dim == 3
        self.scales += ("ratio",) * self.has_vertical_range

    def precision(self, parameters: Parameters) -> Precision:
        """Build the precision."""
        mesh, nodes = self.mesh, self.discretisation.nodes
        range_, sigma = (parameters[name] for name in ("range", "sigma"))
        if len(nodes) < mesh.n_nodes:
            range_, sigma = (
                pick(value, nodes) if value.ndim else value for value in (range_, sigma)
            )
        alpha = parameters["alpha"]
        fixed_nu = 1.0 if self.alpha is None else self.alpha - space_of(mesh).dim / 2
        if fixed_nu == 0:
            # No finite variance to match: the covariance becomes σ² K₀(2 distance / range).
            kappa, log_tau = 2 / range_, pt.as_tensor(-0.5 * np.log(2 * np.pi))
        else:
            kappa = pt.sqrt(8 * (alpha - space_of(mesh).dim / 2)) / range_
            log_tau = log_variance(mesh, kappa, alpha) / 2
        if self.has_vertical_range:  # the variance is inversely proportional to √det H
            log_tau = log_tau - pt.log(parameters["ratio"]) / 2
        rate = robin_rate(max(fixed_nu, 0.5)) if self.discretisation.robin else 0.0
        operator = self.discretisation.operator(kappa, rate, parameters)

        if self.alpha is not None and self.alpha.is_integer():
            unit = self._markov(operator, int(self.alpha), parameters)
        else:
            lowest = pt.min(kappa**2)
            unit = Fractional(operator, lowest, alpha, self._whole_parts(), self.rational_order)
            log_tau = log_tau + alpha / 2 * pt.log(lowest)
        tau = self._sd(unit) if self.normalize else pt.exp(log_tau)

        scale, basis = tau / sigma, unit.basis
        if scale.ndim and basis is not None:
            scale = constant_dot(basis.T, scale)
        if len(nodes) < mesh.n_nodes:
            spread = sparse.eye_array(mesh.n_nodes, format="csr")[:, nodes]
            basis = spread if basis is None else spread @ basis
        scaled = Scaled(unit, scale, basis)
        return ZeroIntegral(scaled, lumped_mass(mesh)) if self.zero_integral else scaled

    def _markov(self, operator: Operator, alpha: int, parameters: Parameters) -> Precision:
        """Return K (C⁻¹K)^(α−1): each two orders drive the equation with the field below."""
        if alpha == 1:
            return operator.k
        variance = operator.noise_variance
        if alpha > 2:
            loads: Precision = Scaled(self._markov(operator, alpha - 2, parameters), 1 / variance)
        elif self.noise is None:
            loads = Independent(variance, operator.k.size)
        else:
            loads = self.noise.precision(without_prefix("noise_", parameters))
            if self.noise.mesh is not None:  # a function on the mesh, whose loads are C f
                loads = Scaled(loads, 1 / variance)
        return Driven(operator.k, loads)

    def _whole_parts(self) -> range:
        if self.alpha is None:
            return range(space_of(self.mesh).dim // 2, math.ceil(self.max_alpha))
        return range(int(self.alpha), int(self.alpha) + 1)

    @staticmethod
    def _sd(unit: Precision) -> Tensor:
        variance = unit.variances
        return pt.sqrt(variance if unit.basis is None else constant_dot(unit.basis, variance))

    def conditions(self, parameters: Parameters) -> list[Condition]:
        """List what valid parameters satisfy."""
        names = [name for name in ("range", "sigma", "ratio", "fraction") if name in parameters]
        found = [(is_positive(parameters[n]), f"{n} is positive and finite") for n in names]
        if "angle" in parameters:
            found.append((pt.abs(parameters["angle"]) < np.inf, "angle is finite"))
        if self.alpha is None:
            alpha, least = parameters["alpha"], space_of(self.mesh).dim / 2
            is_inside = (alpha > least) & (alpha <= self.max_alpha)
            found.append(
                (is_inside, f"{least:g} < alpha <= max_alpha, which is {self.max_alpha:g}")
            )
        if self.noise:
            found += self.noise.conditions(without_prefix("noise_", parameters))
        return found

    def reference(self, typical: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Whiten for a short range: data pin the long waves, and the prior the short ones."""
        chosen = dict(typical)
        chosen["range"] = np.array(_REFERENCE_EDGES * np.median(space_of(self.mesh).edge_lengths()))
        if self.alpha is None:
            chosen["alpha"] = np.array((space_of(self.mesh).dim / 2 + self.max_alpha) / 2 - 0.25)
        if self.noise:
            chosen |= with_prefix("noise_", self.noise.reference(without_prefix("noise_", typical)))
        return chosen
