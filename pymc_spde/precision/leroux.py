"""The model of Leroux, Lei and Breslow (2000): Q = (ρR + (1 − ρ)I) / σ², for a Laplacian R."""

from scipy import sparse
from scipy.sparse.csgraph import laplacian

from pymc_spde.ops.matrix import SparseMatrix
from pymc_spde.precision.base import Condition, Explicit, Family, Parameters, Precision, Scaled
from pymc_spde.precision.parameters import is_positive


class LerouxFamily(Family):
    """The parameters are ``sigma``, and ``rho``, the weight of the neighbours."""

    scales, shares = ("sigma",), ("rho",)

    def __init__(self, adjacency: sparse.csr_array) -> None:
        self.shape = adjacency.shape[:1]
        self.laplacian = sparse.csr_array(laplacian(adjacency))

    def precision(self, parameters: Parameters) -> Precision:
        """Build the precision."""
        rho, identity = parameters["rho"], SparseMatrix.from_scipy(sparse.eye_array(*self.shape))
        unit = SparseMatrix.from_scipy(self.laplacian) * rho + identity * (1 - rho)
        return Scaled(Explicit(unit), 1 / parameters["sigma"])

    def conditions(self, parameters: Parameters) -> list[Condition]:
        """List what valid parameters satisfy."""
        rho = parameters["rho"]
        return [
            (is_positive(parameters["sigma"]), "sigma is positive and finite"),
            ((rho >= 0) & (rho < 1), "0 <= rho < 1 (for 1 use spde.ICAR)"),
        ]
