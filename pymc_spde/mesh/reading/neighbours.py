"""Which areas are neighbours, from a matrix, lists, a libpysal graph or the areas' polygons."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy import sparse

from pymc_spde._labels import as_index, is_count, keys, positions, row_positions
from pymc_spde._warnings import warn
from pymc_spde.mesh.reading.neighbour_lists import are_lists, from_lists, from_mapping
from pymc_spde.mesh.reading.numbers import as_array, as_floats, name_rows
from pymc_spde.mesh.reading.points import as_geometries

# As a share of the smaller area's width. Rounding and digitising leave less, and a road is wider.
_WIDEST_GAP = 1e-3
_FORMS = "a square adjacency matrix, lists of neighbours, a libpysal graph, or one polygon per area"


def as_adjacency(neighbours: object, wanted: pd.Index | None = None) -> sparse.csr_array:
    """Return symmetric positive weights between neighbours, with an empty diagonal.

    Areas that have labels are put in the order of the ``wanted`` ones, a model's coords.
    """
    weights, labels = _linked(neighbours)
    if wanted is None:
        return weights
    names = "neighbours", f"the coords of {wanted.name!r}"
    if labels is not None:
        order = positions(labels, wanted, *names)
    elif isinstance(neighbours, pd.DataFrame | pd.Series):
        order = row_positions(neighbours, wanted, *names)
    else:
        order = None
    return weights if order is None else weights[order][:, order]


def labelled_adjacency(neighbours: object) -> tuple[sparse.csr_array, pd.Index | None]:
    """Return the weights in their given order, and the areas' labels if they have any."""
    weights, labels = _linked(neighbours)
    is_table = labels is None and isinstance(neighbours, pd.DataFrame | pd.Series)
    return weights, as_index(neighbours.index) if is_table else labels  # type: ignore[attr-defined]


def _linked(neighbours: object) -> tuple[sparse.csr_array, pd.Index | None]:
    weights, labels = _read(neighbours)
    if not weights.nnz:
        raise ValueError(
            "No area has a neighbour, so there is nothing to smooth over. Check the adjacency. "
            "If polygons lie apart, widen them with .buffer(), or give a libpysal graph."
        )
    return weights, labels


def _read(neighbours: object) -> tuple[sparse.csr_array, pd.Index | None]:
    """Return the weights, and the labels of a graph or a matrix that has some."""
    if type(neighbours).__module__.startswith("libpysal"):
        ids = getattr(neighbours, "unique_ids", getattr(neighbours, "id_order", None))
        labels = None if ids is None else as_index(ids)
        return _checked(_from_graph(neighbours), labels), labels
    if isinstance(neighbours, Mapping):
        matrix, labels = from_mapping(neighbours)
        return _checked(matrix, labels), labels
    if are_lists(neighbours):
        return _checked(from_lists(neighbours)), None
    if not sparse.issparse(neighbours) and as_geometries(neighbours, "neighbours") is not None:
        return _from_polygons(as_areas(neighbours, "neighbours")), None
    if isinstance(neighbours, xr.DataArray) and neighbours.ndim == 2:
        neighbours = neighbours.to_pandas()
    if not isinstance(neighbours, pd.DataFrame) or len(neighbours) != neighbours.shape[1]:
        return _checked(neighbours), None
    labels, columns = as_index(neighbours.index), as_index(neighbours.columns)
    # R heads the columns of a matrix V1, V2 and so on.
    is_headed = keys(columns).isin(keys(labels)).any()
    order = positions(columns, labels, "neighbours' columns", "its rows") if is_headed else None
    labels = columns if is_count(labels) and not is_headed else labels
    return _checked(neighbours if order is None else neighbours.iloc[:, order], labels), labels


def as_areas(areas: object, name: str) -> np.ndarray:
    """Return one polygon or multipolygon per area, as they were given."""
    polygons = as_geometries(areas, name)
    if polygons is None:
        raise TypeError(f"{name} must be polygons: a GeoDataFrame, a GeoSeries or a list of them.")
    if (missing := shapely.is_missing(polygons) | shapely.is_empty(polygons)).any():
        raise ValueError(
            f"{name} has missing or empty geometries in {name_rows(missing)}. Drop them."
        )
    if (other := shapely.get_dimensions(polygons) != 2).any():
        raise TypeError(
            f"{name} must be polygons, but has a {polygons[other][0].geom_type} in "
            f"{name_rows(other)}. For values at points, use spde.Matern on a mesh."
        )
    return polygons


def _from_graph(graph: object) -> sparse.csr_array:
    matrix = getattr(graph, "sparse", None)
    if matrix is None:
        raise TypeError(f"neighbours must be {_FORMS}, not a {type(graph).__name__}.")
    weights = sparse.csr_array(matrix)
    # Dividing each row by its sum, as spatial regressions do, says nothing new about the map.
    scaling = getattr(graph, "transformation", None) or getattr(graph, "transform", "")
    return 1.0 * (weights != 0) if str(scaling).upper() in ("R", "V") else weights


def _checked(matrix: object, labels: pd.Index | None = None) -> sparse.csr_array:
    is_sparse = sparse.issparse(matrix)
    given = sparse.csr_array(matrix, dtype=float) if is_sparse else as_array(matrix, "neighbours")
    if given.ndim != 2:
        raise TypeError(f"neighbours must be {_FORMS}, not this {type(matrix).__name__}.")
    if given.shape[0] != given.shape[1]:
        raise ValueError(
            f"neighbours must be {_FORMS}, but has shape {given.shape}. From pairs (i, j), make "
            "W = scipy.sparse.coo_array((np.ones(len(i)), (i, j)), shape=(n, n)), and pass "
            "W + W.T. From pairs of names, make a dict from each name to all its neighbours. "
            "If a matrix has its areas' names in a column, make that its index."
        )
    weights = sparse.csr_array(given if is_sparse else as_floats(1 * given, "neighbours"))
    entries = weights.tocoo()
    if (wrong := ~(np.isfinite(entries.data) & (entries.data >= 0))).any():
        raise ValueError(
            f"neighbours holds {entries.data[wrong][0]:g} for areas {entries.row[wrong][0]} and "
            f"{entries.col[wrong][0]}. Give 1, or a positive weight, for neighbours, and else 0."
        )
    rows, columns = (abs(weights - weights.T) > 1e-9 * (weights + weights.T)).nonzero()
    if len(rows):
        i, j = rows[0], columns[0]
        a, b = (i, j) if labels is None else labels[[i, j]]
        raise ValueError(
            f"neighbours is not symmetric: it holds {weights[i, j]:g} for areas {a} and {b}, but "
            f"{weights[j, i]:g} for {b} and {a}. To count a pair that is listed either way, pass "
            "(W + W.T) > 0, where W is the matrix, or a libpysal graph's .sparse."
        )
    upper = sparse.triu(weights, k=1, format="csr")
    return sparse.csr_array(upper + upper.T)


def _from_polygons(polygons: np.ndarray) -> sparse.csr_array:
    """Join the areas that share a point, overlap, or all but touch."""
    n, sizes = len(polygons), shapely.area(polygons)
    marks = np.column_stack([shapely.bounds(polygons), sizes, shapely.length(polygons)])
    _, first, kinds = np.unique(marks, axis=0, return_index=True, return_inverse=True)
    twins = first[kinds] != np.arange(n)
    twins[twins] = shapely.equals_exact(polygons[twins], polygons[first[kinds[twins]]])
    if twins.any():
        raise ValueError(
            f"neighbours repeats an earlier polygon in {name_rows(twins)}. Give each area once, "
            "and index the effect for the rows of the data, as in effect[area]."
        )
    reach = _WIDEST_GAP * np.sqrt(sizes)
    rows, columns = shapely.STRtree(polygons).query(polygons, "dwithin", distance=reach)
    near = sparse.csr_array((1.0 * (rows != columns), (rows, columns)), shape=(n, n))
    weights = near.minimum(near.T)
    weights.eliminate_zeros()
    if n / 2 < (islands := np.count_nonzero(np.diff(weights.indptr) == 0)) < n:
        warn(
            f"{islands} of the {n} polygons touch no other, and each gets an independent effect. "
            "If gaps keep neighbours apart, widen the polygons with .buffer()."
        )
    return weights
