"""Adjacency matrices from each area's list of neighbours, as other programs write them.

Lists may count from 0 or from 1. Being neighbours is mutual, and only one of the two readings can
make it so.
"""

from collections.abc import Mapping, Sized

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_spde._labels import as_index, is_count, keys
from pymc_spde.mesh.reading.numbers import as_floats


def are_lists(neighbours: object) -> bool:
    """Tell lists of neighbours from a matrix's rows and from polygons."""
    if isinstance(neighbours, np.ndarray | pd.Series) and neighbours.ndim == 1:
        neighbours = list(neighbours)
    if not isinstance(neighbours, list | tuple):
        return False
    if not any(isinstance(row, Sized) and not isinstance(row, str) for row in neighbours):
        return False
    rows = [_as_row(row) for row in neighbours]
    is_square = all(len(row) == len(rows) for row in rows)
    return not is_square or (_is_graph_file(rows) and not np.array_equal(rows, np.transpose(rows)))


def from_lists(neighbours: object) -> sparse.csr_array:
    """Read plain lists, spdep's ``nb``, or the lines of an INLA graph file."""
    rows = [_as_row(row) for row in neighbours]  # type: ignore[attr-defined]
    lines = [row for row in rows if len(row)]
    if lines and lines[0].tolist() == [len(lines) - 1] and _is_graph_file(lines[1:]):
        rows = lines[1:]
    if _is_graph_file(rows):
        rows = [row[2:] for row in sorted(rows, key=lambda row: row[0])]
    n, lengths = len(rows), np.array([len(row) for row in rows])
    area, other = np.repeat(np.arange(n), lengths), as_floats(np.concatenate(rows), "neighbours")
    # spdep lists a lone 0 for an area that has no neighbour.
    is_listed = (other != 0) | (lengths[area] > 1)
    readings = [
        1.0 * (sparse.csr_array((np.ones(len(i)), (i, j.astype(int))), shape=(n, n)) > 0)
        for i, j in [(area, other), (area[is_listed], other[is_listed] - 1)]
        if np.isin(j, np.arange(n)).all()
    ]
    if not readings:
        raise ValueError(
            f"neighbours has {n} lists, so they must hold whole numbers from 0 to {n - 1}, or from "
            f"1 to {n}, but they run from {other.min():g} to {other.max():g}. Give one list for "
            "each area, a dict from each label to its neighbours' labels, or a square matrix."
        )
    return min(readings, key=lambda matrix: (matrix != matrix.T).nnz)


def from_mapping(neighbours: Mapping) -> tuple[sparse.csr_array, pd.Index]:
    """Read each label's neighbours, or their weights by label. Return the labels too."""
    labels = as_index(neighbours)
    if pd.api.types.is_integer_dtype(labels) and is_count(labels.sort_values()):
        labels = labels.sort_values()
    entries = [
        (row, other, own[other] if isinstance(own, Mapping) else 1.0)
        for row, label in enumerate(labels)
        for own in [neighbours[label]]
        for other in (own if isinstance(own, Mapping) else dict.fromkeys(_as_labels(own)))
    ]
    rows, others, weights = zip(*entries, strict=True) if entries else ((), (), ())
    columns = keys(labels).get_indexer(keys(others))
    if (columns < 0).any():
        first = int(np.argmin(columns))
        raise ValueError(
            f"neighbours lists {others[first]!r} beside {labels.tolist()[rows[first]]!r}, but has "
            "no such key. Correct the label, or give that area a list of its own."
        )
    places = np.array(rows, dtype=int), columns
    matrix = sparse.csr_array((as_floats(weights, "neighbours"), places), (len(labels),) * 2)
    return matrix, labels


def _as_labels(row: object) -> list:
    return list(row) if isinstance(row, Sized) and not isinstance(row, str) else [row]  # type: ignore[call-overload]


def _as_row(row: object) -> np.ndarray:
    return np.ravel([] if row is None else _as_labels(row))


def _is_graph_file(rows: list[np.ndarray]) -> bool:
    """Tell whether each row is an area's number, its count of neighbours, and then those."""
    if not rows or not all(len(row) > 1 and row[1] == len(row) - 2 for row in rows):
        return False
    numbers = np.sort([row[0] for row in rows])
    return any(np.array_equal(numbers, first + np.arange(len(rows))) for first in (0, 1))
