"""W, the negative Hessian of a group of terms in its predictors, from differences of the gradient.

Differences need no second derivative from the user's Ops. Entries that cannot interact are moved
at once, so an ordinary likelihood costs two gradients.
"""

from collections.abc import Callable

import numpy as np

from pymc_spde.inference.structure.groups import Kind
from pymc_spde.inference.structure.programs import Arrays, Terms
from pymc_spde.linalg.column_groups import column_groups

# Steps start at this share of a predictor's size, and shrink until they are under _SHORT
# standard deviations of the term itself.
_STEP, _SHORT = 1e-4, 0.05


class Curvature:
    """Differentiates one group.

    Attributes
    ----------
    masks
        For each group of columns, the entries that can be moved at once.
    """

    def __init__(self, terms: Terms) -> None:
        self.terms, pattern, lengths = terms, terms.pattern, np.diff(terms.packing.bounds)
        self._owner, self._counts = np.repeat(np.arange(len(lengths)), lengths), lengths.clip(1)
        group, self._rows = column_groups(pattern), pattern.rows
        self.masks = np.arange(group.max(initial=0) + 1)[:, None] == group
        self.masks[:, terms.fixed] = False
        self._source = group[pattern.indices] * pattern.shape[0] + self._rows
        self._diagonal = np.flatnonzero(self._rows == pattern.indices)
        self._is_diagonal = len(self._diagonal) == pattern.nnz
        self._constant: np.ndarray | None = None

    def expand(self, shared: Arrays, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient, and W's values."""
        terms = self.terms
        slope = terms.gradient(shared, eta)
        if terms.kind == Kind.QUADRATIC:
            return slope, self._of_quadratic(shared, eta, slope)
        if terms.jacobian is None:
            return slope, self._differences(lambda e: terms.gradient(shared, e), eta)
        entries = terms.with_totals(shared, eta)
        held = terms.partial_gradient(shared, entries)

        def gradient(moved: np.ndarray) -> np.ndarray:
            return terms.partial_gradient(shared, moved) + terms.through_totals(shared, moved, held)

        return slope, self._differences(gradient, entries)

    def jacobian(self, shared: Arrays, eta: np.ndarray) -> np.ndarray:
        """Return the values of the totals' Jacobian in the predictors."""
        pattern = self.terms.jacobian
        assert pattern is not None
        group, padding = column_groups(pattern.transposed[0]), np.zeros(pattern.shape[1])
        weights = (np.append(padding, group == number) for number in range(group.max() + 1))
        rows = [self.terms.through_totals(shared, eta, own) for own in weights]
        return np.array(rows)[group[pattern.rows], pattern.indices]

    def _mean(self, values: np.ndarray) -> np.ndarray:
        """Give each entry the mean over its predictor."""
        return (np.bincount(self._owner, values, len(self._counts)) / self._counts)[self._owner]

    def _size(self, eta: np.ndarray) -> np.ndarray:
        return np.maximum(1.0, np.sqrt(self._mean(eta**2)))

    def _unpacked(self, changes: list[np.ndarray], step: np.ndarray) -> np.ndarray:
        pattern = self.terms.pattern
        values = np.concatenate(changes).take(self._source) / step.take(pattern.indices)
        return values if self._is_diagonal else (values + values.take(pattern.transposed[1])) / 2

    def _of_quadratic(self, shared: Arrays, eta: np.ndarray, slope: np.ndarray) -> np.ndarray:
        if self.terms.has_fixed_gradient and self._constant is None:
            # At zero, so that the result does not depend on who asks first.
            zero = np.zeros(len(eta))
            self._constant = self._secant(shared, zero, self.terms.gradient(shared, zero))
        return self._secant(shared, eta, slope) if self._constant is None else self._constant

    def _secant(self, shared: Arrays, eta: np.ndarray, slope: np.ndarray) -> np.ndarray:
        step = self._size(eta)
        changes = [slope - self.terms.gradient(shared, eta + step * mask) for mask in self.masks]
        return self._unpacked(changes, step)

    def _differences(
        self, gradient: Callable[[np.ndarray], np.ndarray], entries: np.ndarray
    ) -> np.ndarray:
        step, totals = _STEP * self._size(entries), slice(self.terms.n_predictors, None)
        # Totals are often positive, and of very different sizes.
        step[totals] = np.where(entries[totals], _STEP * np.abs(entries[totals]), step[totals])
        for _ in range(5):
            changes = [gradient(entries - h) - gradient(entries + h) for h in step * self.masks]
            values = self._unpacked(changes, 2 * step)
            reach = np.sqrt(self._mean(step**2 * np.abs(values.take(self._diagonal))))
            if np.all(reach < _SHORT):
                break
            shrunk = step * np.fmax(0.1 * _SHORT / np.fmax(reach, _SHORT), 1e-3)
            step = np.where(reach < _SHORT, step, shrunk)
        return values

    def clipped(self, values: np.ndarray) -> np.ndarray:
        """Raise the diagonal until W is positive semi-definite, by Gershgorin's theorem."""
        if self._is_diagonal:
            return np.maximum(values, 0.0)
        rows, columns = self._rows, self.terms.pattern.indices
        sizes = np.sqrt(np.abs(values[self._diagonal]))
        sizes = np.maximum(sizes, 1e-3 * self._mean(sizes)) + 1e-150
        others = np.where(rows == columns, 0.0, np.abs(values)) * sizes[rows] / sizes[columns]
        result = values.copy()
        result[self._diagonal] = np.maximum(values[self._diagonal], np.bincount(rows, others))
        return result
