"""CHOLMOD through scikit-sparse, in its 0.4 and 0.5 interfaces."""

import numpy as np
from scipy import sparse
from sksparse import cholmod

from pymc_spde.linalg.cholesky.factor import NotPositiveDefiniteError
from pymc_spde.linalg.cholesky.layout import Layout
from pymc_spde.linalg.pattern import Pattern

_HAS_NEW_API = hasattr(cholmod, "CholeskyFactor")


class SksparseWorkspace:
    """One symbolic analysis, refilled by every factorisation."""

    def __init__(self, pattern: Pattern, order: np.ndarray | None) -> None:
        method = "amd" if order is None else "natural"
        order = np.arange(pattern.shape[0]) if order is None else order
        # Version 0.4 takes no ordering from outside, so the matrix is permuted for it.
        numbered = pattern.matrix(np.arange(1, pattern.nnz + 1))[order][:, order]
        lower = sparse.csc_array(sparse.tril(numbered)).sorted_indices()
        self.entries = lower.data - 1
        identity = (pattern.rows == pattern.indices)[self.entries].astype(np.float64)
        container = sparse.csc_array if _HAS_NEW_API else sparse.csc_matrix
        self._matrix = container((identity, lower.indices, lower.indptr), shape=lower.shape)
        # Large factors overflow 32-bit indices, and SciPy's constructor would narrow these.
        self._matrix.indices = lower.indices.astype(np.int64)
        self._matrix.indptr = lower.indptr.astype(np.int64)
        # Always supernodal: the simplicial LDLᵀ accepts indefinite matrices in silence.
        if _HAS_NEW_API:
            self._factor = cholmod.CholeskyFactor(
                self._matrix, lower=True, order=method, supernodal_mode="supernodal"
            )
            own_order = self._factor.get_perm()
        else:
            self._factor = cholmod.analyze(
                self._matrix, mode="supernodal", ordering_method=method, use_long=True
            )
            own_order = self._factor.P()
        factor = self._lower(identity)
        self.layout = Layout.from_columns(order[own_order], factor.indptr, factor.indices)

    def _lower(self, triangle: np.ndarray) -> sparse.csc_array:
        self._matrix.data[:] = triangle
        # A factor that has turned simplicial stays so, and is then refilled many times more slowly.
        # Version 0.5 turns it as it factorises, and 0.4 as L is read. So those work on a copy.
        try:
            if _HAS_NEW_API:
                (copy := self._factor.copy()).factorize(self._matrix)
                return copy.factor  # unlike L, this keeps the entries that happen to be zero
            self._factor.cholesky_inplace(self._matrix)
            return self._factor.copy().L()
        except cholmod.CholmodNotPositiveDefiniteError:
            raise NotPositiveDefiniteError("The matrix is not positive definite.") from None

    def factorize(self, triangle: np.ndarray) -> np.ndarray:
        """Return a copy of L's values, given the matrix's values at ``entries``."""
        values = self._lower(triangle).data
        if len(values) != self.layout.size:
            raise RuntimeError("scikit-sparse changed the factor's pattern. Use version 0.4.16.")
        return values if values.flags.writeable else values.copy()
