"""Analyse a pattern once, and factorise values on it, through either back end."""

import functools
import importlib.util
import os
import threading
from typing import Protocol

import numpy as np
from scipy import sparse

from pymc_spde._runtime.memory import require_memory
from pymc_spde._runtime.threads import notice_new_libraries, one_thread
from pymc_spde.linalg.cholesky.cvxopt_backend import CvxoptWorkspace, UnknownCholmodError
from pymc_spde.linalg.cholesky.factor import Factor, NotPositiveDefiniteError
from pymc_spde.linalg.cholesky.layout import Layout
from pymc_spde.linalg.cholesky.ordering import nested_dissection
from pymc_spde.linalg.pattern import Pattern

# The trial matrix has two dense blocks and a dense border. They are wide enough for BLAS to use its
# blocked kernels, and of odd sizes, so that it uses those for the remainders too.
_TRIAL_BLOCKS = (83, 77, 71)
_REMEDIES = {
    "cvxopt": "Set OPENBLAS_CORETYPE=Haswell (ARMV8 on Arm) before Python starts, or install "
    "scikit-sparse, as with conda install -c conda-forge scikit-sparse.",
    "sksparse": "Update the system's BLAS, or set PYMC_SPDE_BACKEND=cvxopt.",
}


class Workspace(Protocol):
    """One symbolic analysis. ``entries`` picks the triangle that it reads from a pattern."""

    entries: np.ndarray
    layout: Layout

    def factorize(self, triangle: np.ndarray) -> np.ndarray:
        """Return a copy of L's values."""


@functools.cache
def _default_backend() -> str:
    return "sksparse" if importlib.util.find_spec("sksparse") else "cvxopt"


def backend_name() -> str:
    """Name the back end in use: scikit-sparse if installed, unless the environment says."""
    name = os.environ.get("PYMC_SPDE_BACKEND") or _default_backend()
    if name not in ("cvxopt", "sksparse"):
        raise ValueError(f"PYMC_SPDE_BACKEND is {name!r}. Set it to 'cvxopt' or 'sksparse'.")
    return name


def _workspace(pattern: Pattern, backend: str) -> Workspace:
    order = nested_dissection(pattern)
    try:
        # cvxopt's analysis allocates no factor, so it tells both back ends whether one fits.
        analysed = CvxoptWorkspace(pattern, order)
    except UnknownCholmodError:
        if backend == "cvxopt":
            raise
    else:
        size, copies = analysed.layout.size, 2 if backend == "cvxopt" else 5
        remedy = "Use a coarser mesh (a larger max_edge), fewer time steps, or fewer cores."
        require_memory(8.0 * size * copies, f"A Cholesky factor with {size:,} entries", remedy)
        if backend == "cvxopt":
            return analysed
        order = analysed.layout.order
    from pymc_spde.linalg.cholesky.sksparse_backend import SksparseWorkspace

    with one_thread():
        return SksparseWorkspace(pattern, order)


@functools.cache
def _require_sound(backend: str) -> None:
    """Check one factor against its matrix, since a BLAS may mishandle a newer processor."""
    if backend == "sksparse":
        importlib.import_module("sksparse.cholmod")
        notice_new_libraries()
    block = np.repeat(np.arange(3), _TRIAL_BLOCKS)
    rows, columns = np.nonzero(block[:, None] + block != 1)
    entries = np.cos(rows * columns) + len(block) * (rows == columns)
    pattern, values = Pattern.split(sparse.coo_array((entries, (rows, columns))))
    workspace = _workspace(pattern, backend)
    try:
        with one_thread():
            lower = workspace.layout.lower(workspace.factorize(values[workspace.entries]))
        order = workspace.layout.order
        error = np.abs((lower @ lower.T - pattern.matrix(values)[order][:, order]).data).sum()
    except NotPositiveDefiniteError:
        error = np.inf
    if not error < 1e-6:
        raise RuntimeError(
            f"The BLAS behind {backend}'s CHOLMOD gives a wrong Cholesky factor on this processor. "
            + _REMEDIES[backend]
        )


class Analysis:
    """The ordering and workspace for one symmetric pattern, which includes the diagonal."""

    def __init__(self, pattern: Pattern, backend: str) -> None:
        _require_sound(backend)
        self._workspace = _workspace(pattern, backend)
        self.layout = self._workspace.layout
        # Keyed by process, because a lock copied by fork may never be released.
        self._locks: dict[int, threading.Lock] = {}

    def factor_values(self, values: np.ndarray) -> np.ndarray:
        """Return L's values, for the matrix's values on the whole pattern."""
        triangle = values.take(self._workspace.entries)
        # CHOLMOD lets NaN through some of its paths.
        if not np.isfinite(triangle).all():
            raise NotPositiveDefiniteError("The matrix has entries that are not finite.")
        with self._locks.setdefault(os.getpid(), threading.Lock()), one_thread():
            result = self._workspace.factorize(triangle)
        if not np.isfinite(result.take(self.layout.diagonal)).all():
            raise NotPositiveDefiniteError("The matrix is not positive definite.")
        return result


def analyse(pattern: Pattern) -> Analysis:
    """Return the pattern's analysis, making it on first use."""
    backend = backend_name()
    return pattern.derive(("analysis", backend), lambda: Analysis(pattern, backend))


def factorize(pattern: Pattern, values: np.ndarray) -> Factor:
    """Factorise a symmetric matrix, or raise NotPositiveDefiniteError."""
    values = np.asarray(values, dtype=np.float64)
    if values.shape != (pattern.nnz,):
        raise ValueError(f"The pattern has {pattern.nnz} entries, but got {values.shape} values.")
    analysis = analyse(pattern)
    return Factor(pattern, analysis.layout, analysis.factor_values(values))
