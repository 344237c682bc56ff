"""The discrete operator K = κ²J + D, with its variants in direction, on land and at the edge."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from pymc_spde._graph_types import Tensor
from pymc_spde.fem.matrices import lumped_mass, mass_matrix, stiffness_matrix
from pymc_spde.interpreter import evaluate, is_constant
from pymc_spde.linalg import Pattern
from pymc_spde.linalg.anchors import Anchors
from pymc_spde.linalg.logdet_table import LogDetTable
from pymc_spde.mesh import Mesh, space_of
from pymc_spde.ops.base import pick
from pymc_spde.ops.matrix import SparseMatrix, constant
from pymc_spde.ops.polynomial import PolynomialMatrix
from pymc_spde.ops.tabulated import TabulatedLogDet
from pymc_spde.precision import anisotropy
from pymc_spde.precision.anchored import WithRowSums
from pymc_spde.precision.base import Parameters
from pymc_spde.precision.boundary import RobinEdge, interior_nodes


@dataclass(frozen=True, eq=False)
class Operator:
    """K, and the diagonal of the white noise's covariance C."""

    k: WithRowSums
    noise_variance: Tensor


class Discretisation:
    """The constant matrices from which K is combined.

    Parameters
    ----------
    mesh : Mesh
    mass : {"consistent", "lumped"}
    boundary : {"neumann", "dirichlet", "robin"}
    is_anisotropic : bool
    land : ndarray of bool, optional
        The cells in which the range is shortened by the parameter ``fraction``.
    """

    def __init__(
        self, mesh: Mesh, mass: str, boundary: str, is_anisotropic: bool, land: np.ndarray | None
    ) -> None:
        # A Dirichlet boundary's nodes are zero, and so are no unknowns.
        self.nodes = interior_nodes(mesh) if boundary == "dirichlet" else np.arange(mesh.n_nodes)
        self.is_pinned = boundary == "dirichlet"
        self.robin = RobinEdge(mesh, land) if boundary == "robin" else None
        self.extent = float(np.linalg.norm(space_of(mesh).stretched(np.ptp(mesh.nodes, axis=0))))

        def restricted(matrix: sparse.csr_array) -> tuple[Pattern, np.ndarray]:
            is_whole = len(self.nodes) == mesh.n_nodes
            return Pattern.split(matrix if is_whole else matrix[self.nodes][:, self.nodes])

        self.pattern, self.mass = restricted(mass_matrix(mesh))
        self.diagonal = np.flatnonzero(self.pattern.rows == self.pattern.indices)
        if mass == "lumped":
            self.mass = np.zeros_like(self.mass)
            self.mass[self.diagonal] = lumped_mass(mesh)[self.nodes]
        regions = [None] if land is None else [1.0 * ~land, 1.0 * land]
        tensors = anisotropy.UNIT_TENSORS[space_of(mesh).dim] if is_anisotropic else [None]
        self.areas = [lumped_mass(mesh, region)[self.nodes] for region in regions]
        self.stiffness = [
            [restricted(stiffness_matrix(mesh, region, tensor))[1] for tensor in tensors]
            for region in regions
        ]

    def operator(self, kappa: Tensor, robin_rate: float, parameters: Parameters) -> Operator:
        """Combine K for one κ, or for one at each of ``nodes``."""
        pattern = self.pattern
        weights = [1.0, parameters["fraction"] ** 2] if len(self.areas) > 1 else [1.0]
        tensor = anisotropy.tensor(parameters) if "ratio" in parameters else None
        stiffness = _combine(weights, [_combine(tensor or [1.0], d) for d in self.stiffness])
        mass = SparseMatrix(pattern, constant(self.mass))
        values = mass.scaled(kappa).values + stiffness
        ones = constant(np.ones(len(self.nodes)))
        # D's rows sum to zero, which its rounded entries would not.
        pull = SparseMatrix(pattern, stiffness).dot(ones) if self.is_pinned else pt.zeros_like(ones)
        leak = constant(np.zeros(len(self.nodes)))
        if self.robin:
            leak = robin_rate * self.robin.lengths(tensor, parameters.get("fraction"))
            values = pt.inc_subtensor(pick(values, self.diagonal), kappa * leak)

        matrix, logdet = SparseMatrix(pattern, values), None
        if kappa.ndim == 0 and not is_constant(kappa) and is_constant(stiffness[0] + leak[0]):
            linear = np.zeros(pattern.nnz)
            linear[self.diagonal] = evaluate(leak)
            terms = [evaluate(stiffness), linear, self.mass]
            sums = [evaluate(term) for term in (pull, leak, mass.dot(ones))]
            # The middle piece then holds the ranges from a thirtieth of the extent to two thirds.
            table = LogDetTable(pattern, terms, sums, centre=float(np.log(20 / self.extent)))
            logdet = TabulatedLogDet(table)(pt.log(kappa))
            powers = {power: term for power, term in enumerate(terms) if power != 1 or self.robin}
            matrix = PolynomialMatrix(pattern, values, kappa, powers)
        row_sums = pull + kappa * (leak + mass.dot(kappa * ones))
        k = WithRowSums(matrix, Anchors.of(pattern), row_sums, logdet)
        return Operator(k, _combine(weights, self.areas))


def _combine(weights: list[Tensor], terms: list[Tensor]) -> Tensor:
    tensors = [constant(term) if isinstance(term, np.ndarray) else term for term in terms]
    if len(tensors) == 1:
        return tensors[0]
    return pt.add(*[weight * term for weight, term in zip(weights, tensors, strict=True)])
