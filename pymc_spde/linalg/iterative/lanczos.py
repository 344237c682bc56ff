"""Apply powers of a symmetric matrix T that is known only by its products.

Lanczos's three-term recurrence turns a vector b into an orthonormal basis V of b, Tb, T²b, …, in
which T is a small tridiagonal matrix. Any function of that matrix then gives f(T)b. With f = 1/T
this is the method of conjugate gradients, whose residual also tells when to stop. bᵀ log(T) b comes
free, and its mean over random signs b is log|T| (Ubaru, Chen and Saad 2017).
"""

from collections.abc import Callable, Iterator

import numpy as np

from pymc_spde._runtime.jit import Array, kernel
from pymc_spde.linalg.cholesky.factor import NotPositiveDefiniteError
from pymc_spde.linalg.iterative.lanes import empty, fma, load, store, zero, zeros

# Overwrites its second block with T times its first.
Operator = Callable[[np.ndarray, np.ndarray], None]

# Ordinary models take under ten iterations, and the hardest known a third of this.
MAX_ITERATIONS = 400
# A basis that would take more bytes than this is not kept, but made a second time.
_BASIS_BYTES = 8e8
# The squared residual's share of b's square is always under the first, and never need be under the
# second, where rounding ends the progress.
_ROUGHEST, _FINEST = 1e-2, 1e-22


class Krylov:
    """One run from a block b, until each result's squared error in T's norm is under a tolerance.

    Attributes
    ----------
    iterations, has_converged
        How the run ended.
    """

    def __init__(
        self, apply: Operator, b: np.ndarray, tolerance: float, keeps_basis: bool = True
    ) -> None:
        self._apply, self._b, self._squares = apply, b, _dots(b, b)
        if not np.isfinite(self._squares).all():
            raise NotPositiveDefiniteError("A right-hand side is not finite.")
        allowed = np.clip(tolerance / np.maximum(self._squares, 1e-300), _FINEST, _ROUGHEST)
        # The basis is well conditioned, so single precision does for draws. A mean needs more.
        kind = np.dtype(np.float32 if b.ndim == 2 else np.float64)
        room = int(_BASIS_BYTES / (kind.itemsize * b.size)) if keeps_basis else 0
        self._basis: list[np.ndarray] | None = []
        self._lengths, diagonal, beside = (list[np.ndarray]() for _ in range(3))
        pivot, residual = np.ones(len(allowed)), np.ones(len(allowed))
        for self.iterations, (vector, length, alpha, beta) in enumerate(_steps(apply, b), 1):
            if self._basis is not None and len(self._basis) <= room and keeps_basis:
                self._basis.append(b if vector is b else vector.astype(kind))
            else:
                self._basis = None
            pivot = alpha - (beside[-1] ** 2 / pivot if beside else 0.0)
            if not np.all(pivot > 0):
                raise NotPositiveDefiniteError("The matrix is not positive definite.")
            self._lengths.append(length)
            diagonal.append(alpha)
            beside.append(beta)
            residual *= (beta / pivot) ** 2
            is_last = self.iterations == MAX_ITERATIONS
            if is_last or np.all(residual <= allowed):
                self._values, self._vectors = _eigen(np.array(diagonal), np.array(beside))
                self.has_converged = bool(np.all(residual <= allowed * self._values[:, 0]))
                if is_last or self.has_converged:
                    break

    def log_forms(self) -> np.ndarray:
        """Return bᵀ log(T) b for each lane."""
        return self._squares * np.sum(self._vectors[:, 0] ** 2 * np.log(self._values), axis=1)

    def powers(self, *exponents: float) -> list[np.ndarray]:
        """Return Tᵖb for each exponent p."""
        b, starts = self._b, np.sqrt(self._squares)[:, None] * self._vectors[:, 0]
        shares = [
            np.einsum("lij,lj->il", self._vectors, starts * self._values**p) for p in exponents
        ]
        results = [zeros(len(b), b) for _ in exponents]
        basis = self._basis or (step[0] for step in _steps(self._apply, b))
        for number, (length, vector) in enumerate(zip(self._lengths, basis, strict=False)):
            for share, result in zip(shares, results, strict=True):
                _add_scaled(_as_block(share[number] / length, b), vector, result)
        return results


def _steps(apply: Operator, b: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield each vector of the basis, its length, and T's entries on and below the diagonal.

    The vectors are not normalised, which spares a pass, and later steps overwrite them.
    """
    spare = [empty(len(b), b) for _ in range(3)]
    before, vector, length = b, b, np.sqrt(_dots(b, b))
    backwards = np.zeros(len(length))
    while True:
        apply(vector, following := spare[0])
        # A lane that is empty, or has ended exactly, goes on as if T were the identity.
        is_over, length = length == 0, np.where(length == 0, 1.0, length)
        alpha = np.where(is_over, 1.0, _dots(vector, following) / length**2)
        scales = _as_block(np.array([1 / length, -alpha / length, -backwards]), b)
        squares = empty(1, b, float)
        _combine(scales, following, vector, before, squares)
        beta = np.sqrt(squares.ravel())
        yield vector, length, alpha, beta
        before, vector, backwards, length = vector, following, beta / length, beta
        spare.append(spare.pop(0))


def _eigen(diagonal: np.ndarray, beside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Decompose each lane's tridiagonal matrix."""
    places = np.arange(len(diagonal))
    matrices = np.zeros((diagonal.shape[1], len(places), len(places)))
    matrices[:, places, places], matrices[:, places[1:], places[:-1]] = diagonal.T, beside[:-1].T
    values, vectors = np.linalg.eigh(matrices)
    if not np.all(values > 0):
        raise NotPositiveDefiniteError("The matrix is not positive definite.")
    return values, vectors


def _as_block(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, like.dtype).reshape(-1, *like.shape[1:])


def _dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    _sum_of_products(a, b, result := empty(1, a, float))
    return result.ravel()


@kernel
def _sum_of_products(a: Array, b: Array, result: Array) -> None:
    total = zero(a)
    for i in range(len(a)):
        total = fma(load(a, i), load(b, i), total)
    store(result, 0, total)


@kernel
def _combine(scales: Array, a: Array, b: Array, c: Array, squares: Array) -> None:
    """Overwrite a with a weighted sum of the three blocks, and add up its squares."""
    first, second, third, total = load(scales, 0), load(scales, 1), load(scales, 2), zero(a)
    none = zero(first)
    for i in range(len(a)):
        row = fma(first, load(a, i), fma(second, load(b, i), fma(third, load(c, i), none)))
        store(a, i, row)
        total = fma(row, row, total)
    store(squares, 0, total)


@kernel
def _add_scaled(scales: Array, block: Array, result: Array) -> None:
    scale = load(scales, 0)
    for i in range(len(block)):
        store(result, i, fma(scale, load(block, i), load(result, i)))
