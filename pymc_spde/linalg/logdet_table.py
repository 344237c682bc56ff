"""log|K(κ)| without factorising, for a K that depends on one number.

It is a smooth function of log κ. So a few dozen factorisations at Chebyshev points fix it, and its
slope, to within rounding over a whole stretch of κ.
"""

import hashlib
import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev

from pymc_spde.linalg.anchors import AnchoredFactor
from pymc_spde.linalg.cholesky.factor import NotPositiveDefiniteError
from pymc_spde.linalg.pattern import Pattern

# As a function of log κ, the nearest singularity lies π/2 off the real line. So on pieces of this
# width each further degree gains a factor of 2.5, and the error is about 1e-12 per node. Most fits
# stay on one such piece, where they would visit two or three narrower ones.
_WIDTH = 3.0
_DEGREE = 26
_ORDERS = np.arange(_DEGREE + 1)


class LogDetTable:
    """Piecewise Chebyshev interpolant of log|Σⱼ κʲ Mⱼ| in log κ.

    A piece is built when first needed. Its values never depend on what was asked before.

    Parameters
    ----------
    pattern : Pattern
        Shared by all the matrices.
    terms : sequence of ndarray
        The values of M₀, M₁, and so on.
    row_sums : sequence of ndarray
        Those of each matrix, with exact zeros where that is what they are.
    centre : float
        A likely log κ, on which one piece is centred.
    """

    def __init__(
        self,
        pattern: Pattern,
        terms: Sequence[np.ndarray],
        row_sums: Sequence[np.ndarray],
        centre: float,
    ) -> None:
        self.pattern, self.centre = pattern, centre
        self.terms, self.row_sums = np.array(terms), np.array(row_sums)
        content = f"{pattern.key}{centre}".encode() + self.terms.data + self.row_sums.data
        self.key = hashlib.sha256(content).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LogDetTable) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __call__(self, log_kappa: float) -> tuple[float, float]:
        """Return the log-determinant and its slope, or (−inf, 0) if K cannot be factorised."""
        if not abs(log_kappa) < 300:
            return -math.inf, 0.0
        position = (log_kappa - self.centre) / _WIDTH
        index = round(position)
        piece = self.pattern.derive((self.key, index), lambda: self._build(index))
        if piece is None:
            return -math.inf, 0.0
        value, slope = piece @ np.cos(_ORDERS * math.acos(2 * (position - index)))
        return value, slope

    def _build(self, index: int) -> np.ndarray | None:
        points = chebyshev.chebpts1(_DEGREE + 1)
        kappas = np.exp(self.centre + _WIDTH * (index + points / 2))
        try:
            with np.errstate(all="ignore"):
                logdets = [self._exact(kappa) for kappa in kappas]
        except NotPositiveDefiniteError:
            return None
        series = chebyshev.chebfit(points, logdets, _DEGREE)
        return np.array([series, np.append(chebyshev.chebder(series), 0.0) * 2 / _WIDTH])

    def _exact(self, kappa: float) -> float:
        powers = kappa ** np.arange(len(self.terms))
        values, row_sums = (np.einsum("j,jk", powers, m) for m in (self.terms, self.row_sums))
        return AnchoredFactor(self.pattern, values, row_sums).logdet
