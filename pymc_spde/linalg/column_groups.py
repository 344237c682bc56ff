"""Group a pattern's columns so that no row has two of one group (Curtis, Powell and Reid 1974).

One product with the sum of a group's unit vectors then reveals all of those columns.
"""

import numpy as np

from pymc_spde._runtime.jit import Array, kernel
from pymc_spde.linalg.pattern import Pattern


def column_groups(pattern: Pattern) -> np.ndarray:
    """Return each column's group, counting from zero."""

    def find() -> np.ndarray:
        result = np.zeros(pattern.shape[1], np.int64)
        if np.diff(pattern.indptr).max(initial=0) > 1:
            flipped = pattern.transposed[0]
            _greedy(pattern.indptr, pattern.indices, flipped.indptr, flipped.indices, result)
        return result

    return pattern.derive("column groups", find)


@kernel
def _greedy(start: Array, column: Array, column_start: Array, row: Array, result: Array) -> None:
    barred_for = np.full(len(result) + 1, -1)
    for j in range(len(result)):
        for p in range(column_start[j], column_start[j + 1]):
            for q in range(start[row[p]], start[row[p] + 1]):
                if column[q] >= j:
                    break
                barred_for[result[column[q]]] = j
        while barred_for[result[j]] == j:
            result[j] += 1
