"""CHOLMOD as shipped inside cvxopt's wheels."""

import contextlib
import ctypes
import weakref
from collections import deque
from collections.abc import Iterator

import cvxopt
import numpy as np
from cvxopt import cholmod

from pymc_spde.linalg.cholesky.factor import NotPositiveDefiniteError
from pymc_spde.linalg.cholesky.layout import Layout
from pymc_spde.linalg.pattern import Pattern


class UnknownCholmodError(RuntimeError):
    """cvxopt was built on a CHOLMOD whose factors are laid out in another way."""


class _CholmodFactor(ctypes.Structure):
    """The start of ``cholmod_factor``, as CHOLMOD's user guide documents it since version 2.1.

    cvxopt's only way to hand out L converts it to a slow, simplicial form for good.
    """

    _fields_ = (
        *[(name, ctypes.c_size_t) for name in ("n", "minor")],
        *[(name, ctypes.c_void_p) for name in ("Perm", "ColCount", "IPerm")],
        ("nzmax", ctypes.c_size_t),
        *[(name, ctypes.c_void_p) for name in ("p", "i", "x", "z", "nz", "next", "prev")],
        *[(name, ctypes.c_size_t) for name in ("nsuper", "ssize", "xsize", "maxc", "maxe")],
        *[(name, ctypes.c_void_p) for name in ("super", "pi", "px", "s")],
        *[(name, ctypes.c_int) for name in ("ordering", "is_ll", "is_super", "monotonic", "itype")],
    )


def _open_capsule(capsule: object) -> _CholmodFactor:
    # Private prototypes: setting argtypes on ctypes.pythonapi would change them for everyone.
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    name = get_name(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    address = get_pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name)
    return _CholmodFactor.from_address(address)


def _view(address: int, count: int, dtype: type) -> np.ndarray:
    memory = (ctypes.c_char * (count * np.dtype(dtype).itemsize)).from_address(address)
    return np.frombuffer(memory, dtype)


@contextlib.contextmanager
def _own_options() -> Iterator[None]:
    """Shut out the options that other users of cvxopt have set, which are global."""
    theirs = dict(cholmod.options)
    cholmod.options.clear()
    try:
        yield
    finally:
        cholmod.options.update(theirs)


def _ones_at(rows: np.ndarray, columns: np.ndarray, n: int) -> cvxopt.spmatrix:
    """Make a matrix of that pattern, in a time that does not grow with the square of a column.

    cvxopt searches a column for each entry that it is given. So an entry whose column is longer
    than its row goes in transposed, and is turned back.
    """
    is_turned = np.bincount(columns, minlength=n)[columns] > np.bincount(rows, minlength=n)[rows]

    def ones(*places: np.ndarray) -> cvxopt.spmatrix:
        indices = (cvxopt.matrix(i.astype(np.int64), (len(i), 1), "i") for i in places)
        return cvxopt.spmatrix(1.0, *indices, (n, n))

    return ones(rows[~is_turned], columns[~is_turned]) + ones(columns[is_turned], rows[is_turned]).T


class CvxoptWorkspace:
    """One symbolic analysis, refilled by every factorisation."""

    def __init__(self, pattern: Pattern, order: np.ndarray | None) -> None:
        n, rows = pattern.shape[0], pattern.rows
        # The lower triangle by rows is the upper one by columns, which saves CHOLMOD a transpose.
        self.entries = np.flatnonzero(pattern.indices <= rows)
        self._matrix = _ones_at(pattern.indices[self.entries], rows[self.entries], n)
        self._buffer = cvxopt.matrix(0.0, (len(self.entries), 1))
        # CHOLMOD compares a given ordering with minimum degree, and keeps the better.
        given = {} if order is None else {"p": cvxopt.matrix(order.astype(np.int64))}
        with _own_options():
            self._capsule = cholmod.symbolic(self._matrix, uplo="U", **given)
        self._factor = _open_capsule(self._capsule)
        self.layout = self._read_layout(n)
        self._spare: deque[np.ndarray] = deque(maxlen=1)

    def _read_layout(self, n: int) -> Layout:
        factor = self._factor
        if (factor.n, factor.is_super) != (n, 1) or factor.itype not in (0, 2):
            raise UnknownCholmodError(
                f"This build of cvxopt {cvxopt.__version__} holds a CHOLMOD that pymc_spde does "
                "not know. Install its makers' wheel, with pip install --force-reinstall "
                "--only-binary cvxopt cvxopt==1.3.3. Or install scikit-sparse, which then takes "
                "its place, as with conda install -c conda-forge scikit-sparse."
            )
        index = np.int64 if factor.itype else np.int32
        first, row_bounds, start = (
            _view(address, factor.nsuper + 1, index).astype(np.int64)
            for address in (factor.super, factor.pi, factor.px)
        )
        supernode = np.repeat(np.arange(factor.nsuper), np.diff(first))
        offset = np.arange(n) - first[supernode]
        diagonal = start[supernode] + offset * (np.diff(row_bounds)[supernode] + 1)
        order, rows = _view(factor.Perm, n, index), _view(factor.s, factor.ssize, index)
        return Layout.from_supernodes(order, first, row_bounds, rows, diagonal, factor.xsize)

    def factorize(self, triangle: np.ndarray) -> np.ndarray:
        """Return a copy of L's values, given the matrix's values at ``entries``."""
        np.asarray(self._buffer)[:, 0] = triangle
        self._matrix.V = self._buffer
        try:
            with _own_options():
                cholmod.numeric(self._matrix, self._capsule)
        except ArithmeticError:
            raise NotPositiveDefiniteError("The matrix is not positive definite.") from None
        # Fresh memory costs a third of a large factorisation in page faults, so it is recycled.
        memory = self._spare.pop() if self._spare else np.empty(self.layout.size)
        memory[:] = _view(self._factor.x, self.layout.size, np.float64)
        values = memory[:]
        weakref.finalize(values, self._spare.append, memory).atexit = False
        return values
