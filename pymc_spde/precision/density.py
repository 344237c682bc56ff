"""Log-densities and draws, the same for every precision."""

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from pymc_spde._graph_types import Tensor
from pymc_spde.linalg import Pattern
from pymc_spde.ops.base import pick
from pymc_spde.ops.matrix import SparseMatrix, constant
from pymc_spde.ops.products import constant_dot
from pymc_spde.precision.base import Precision

_LOG_2PI = np.log(2 * np.pi)
# Constraints whose Gram matrix has a smaller eigenvalue are dependent, up to rounding.
_DEPENDENT = 1e-11


def to_field(basis: sparse.csr_array | None, x: Tensor) -> Tensor:
    """Add up the latent vector into the flattened field."""
    return x if basis is None else constant_dot(basis, x)


def to_latent(basis: sparse.csr_array | None, field: Tensor) -> Tensor:
    """Return one latent vector that gives this field: all of it in the first term."""
    return field if basis is None else constant_dot(_leads(basis).T, field)


def latent_logp(precision: Precision, x: Tensor) -> Tensor:
    """Return the log-density of a latent vector that meets the constraints."""
    return _never_nan(0.5 * (precision.logdet - precision.quadratic(x) - precision.rank * _LOG_2PI))


def field_logp(precision: Precision, field: Tensor) -> Tensor:
    """Return the log-density of the flattened field, with any hidden terms integrated out."""
    x = to_latent(precision.basis, field)
    logp, violations = latent_logp(precision, x), []
    if (basis := precision.basis) is not None:
        violations.append(pt.neq(pick(field, np.flatnonzero(np.diff(basis.indptr) == 0)), 0))
        if (silent := _silent_moves(basis)).shape[1]:
            logp = _integrated(precision, x, silent)
    if (rows := precision.constraints) is not None:
        tolerance = 1e-7 * constant_dot(abs(rows), pt.abs(x))
        violations.append(pt.abs(constant_dot(rows, x)) > tolerance)
    for violation in violations:
        logp = pt.switch(pt.any(violation, axis=-1), -np.inf, logp)
    return _never_nan(logp)


def _integrated(precision: Precision, x: Tensor, silent: sparse.csr_array) -> Tensor:
    """Integrate the density over those moves from x that keep to the constraints."""
    moves = SparseMatrix.from_scipy(silent)
    hidden = moves.T @ precision.matrix @ moves
    shift, logdet = hidden.solve(moves.T.dot(precision.matrix.dot(x))), hidden.logdet()
    limits, log_stretch = _limits(precision, silent)
    if limits.shape[0]:
        responses = hidden.solve(constant(limits.toarray()))
        # Dense, but our factor gives −inf for impossible parameters, where PyTensor's would raise.
        full = Pattern.of(np.ones((limits.shape[0],) * 2))
        gram = SparseMatrix(full, constant_dot(limits, responses).ravel())
        shift -= gram.solve(constant_dot(limits, shift)) @ responses
        logdet += gram.logdet()
    log_volume = 0.5 * ((hidden.n - limits.shape[0]) * _LOG_2PI - logdet - log_stretch)
    return latent_logp(precision, x - moves.dot(shift)) + log_volume


def _limits(precision: Precision, silent: sparse.csr_array) -> tuple[sparse.csr_array, float]:
    """Return independent constraints on the moves. The others bind the field itself.

    Also return those others' log Gram determinant, which turns their measure into the surface's.
    """
    if precision.constraints is None or precision.basis is None:
        return sparse.csr_array((0, silent.shape[1])), 0.0
    limits = precision.constraints @ silent
    scales, mixes = np.linalg.eigh((limits @ limits.T).toarray())
    if not (is_null := scales < _DEPENDENT * max(scales[-1], 1.0)).any():
        return limits, 0.0
    on_field = precision.constraints @ _leads(precision.basis).T
    gram = mixes[:, is_null].T @ (on_field @ on_field.T) @ mixes[:, is_null]
    return sparse.csr_array(mixes[:, ~is_null].T) @ limits, float(np.linalg.slogdet(gram)[1])


def _never_nan(logp: Tensor) -> Tensor:
    return pt.switch(logp < np.inf, logp, -np.inf)


def _leads(basis: sparse.csr_array) -> sparse.csr_array:
    """Keep only the first entry in each row."""
    basis = basis.sorted_indices()
    rows = np.flatnonzero(np.diff(basis.indptr))
    columns = basis.indices[basis.indptr[rows]]
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=basis.shape)


def _silent_moves(basis: sparse.csr_array) -> sparse.csr_array:
    """Return columns that span the changes of the latent vector that leave the field alone."""
    leads = _leads(basis)
    others = np.setdiff1d(np.arange(basis.shape[1]), leads.indices)
    return sparse.csr_array((sparse.eye_array(basis.shape[1]) - leads.T @ basis).tocsc()[:, others])
