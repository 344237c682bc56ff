"""Mesh a network of lines: join the ends that meet, and cut each line into equal cells.

Lines that meet elsewhere are first cut there, if the user asks: see ``junctions``. A line's own
vertices are not nodes. They give its cells their course and their length, however finely it was
digitised.
"""

import numpy as np
import shapely

from pymc_spde.mesh.building import junctions as meeting
from pymc_spde.mesh.geometry.paths import Paths
from pymc_spde.mesh.reading.lines import single_lines
from pymc_spde.mesh.reading.numbers import check_size, name_rows, units_question
from pymc_spde.mesh.reading.polygons import RESOLUTION

JOINS = ("ends", "vertices", "crossings")
# As a share of the network's extent. A wider gap is taken to be meant.
_WIDEST_SLIP = 2e-3


def mesh_network(
    geometries: np.ndarray,
    max_edge: float,
    max_nodes: int,
    join: str | None,
    tolerance: float | None,
) -> tuple[np.ndarray, np.ndarray, Paths]:
    """Return the nodes, the cells and their paths. Junctions and ends are the first nodes."""
    lines, rows = single_lines(geometries)
    if not len(lines):
        raise ValueError("lines has no length. Give lines with at least two distinct vertices.")
    extent = float(np.ptp(shapely.get_coordinates(lines), axis=0).max())
    rounding = RESOLUTION * extent
    lines, rows = _joined(
        lines, rows, join or ("vertices" if tolerance else None), tolerance, rounding
    )
    junctions, ends = meeting.junctions_of(lines, rounding)
    # What has collapsed onto one junction is rounding, and no loop.
    kept = (ends[:, 0] != ends[:, 1]) | (shapely.length(lines) > 4 * rounding)
    used, ends = np.unique(ends[kept], return_inverse=True)
    lines, rows, junctions, ends = lines[kept], rows[kept], junctions[used], ends.reshape(-1, 2)
    if tolerance is None:
        meeting.warn_of_near_misses(lines, rows, rounding, _WIDEST_SLIP * extent)

    vertices, counts = shapely.get_coordinates(lines), shapely.get_num_coordinates(lines)
    last = np.cumsum(counts) - 1
    vertices[last - counts + 1], vertices[last] = junctions[ends[:, 0]], junctions[ends[:, 1]]
    whole = Paths(vertices, counts)
    wanted = np.ceil(np.diff(whole.ends)[:, 0] / max_edge - 1e-9)
    check_size(len(junctions) + np.sum(wanted - 1), max_nodes, units_question(max_edge, extent))
    return _cut(whole, np.maximum(wanted, _fewest_cells(ends)).astype(np.int64), junctions, ends)


def _joined(
    lines: np.ndarray, rows: np.ndarray, join: str | None, tolerance: float | None, rounding: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return lines that meet at their ends wherever they should, and the row of each."""
    if tolerance:
        lines, kept = single_lines(meeting.without_gaps(lines, tolerance, join != "ends"))
        rows = rows[kept]
        if not len(lines):
            raise ValueError(f"tolerance={tolerance:g} leaves no line. Give a smaller one.")
    found = meeting.joined(lines, rounding, at_crossings=join == "crossings")
    if join in (None, "ends"):
        _require_distinct(lines, rows)
        meeting.warn_of_contacts(found, rows, names_junctions=join is None)
        return lines, rows
    twins = meeting.twins(found.lines, rounding, tolerance)[0] if tolerance else np.empty(0, int)
    return np.delete(found.lines, twins), np.delete(rows[found.sources], twins)


def _fewest_cells(ends: np.ndarray) -> np.ndarray:
    """Split loops and parallel lines, so that a cell's two nodes differ and identify it."""
    _, pair, repeats = np.unique(np.sort(ends), axis=0, return_inverse=True, return_counts=True)
    return np.where(ends[:, 0] == ends[:, 1], 3, np.minimum(repeats[pair], 2))


def _cut(
    whole: Paths, counts: np.ndarray, junctions: np.ndarray, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Paths]:
    line, rank = _ranks(counts)
    share = (rank[:, None] + np.array([0, 1])) / counts[line, None]
    places = whole.ends[line, :1] * (1 - share) + whole.ends[line, 1:] * share
    is_inner = rank > 0
    nodes = np.vstack([junctions, whole.position(places[is_inner, 0])])
    first = np.where(is_inner, len(junctions) + np.cumsum(is_inner) - 1, ends[line, 0])
    cells = np.column_stack([first, np.where(share[:, 1] < 1, np.roll(first, -1), ends[line, 1])])

    # A cell's path runs from its first node, through the line's vertices in it, to its second.
    before = np.searchsorted(whole.along, places[:, 0], side="right") - 1
    sizes = np.searchsorted(whole.along, places[:, 1]) - before + 1
    cell, step = _ranks(sizes)
    vertices = whole.vertices[before[cell] + step]
    vertices[step == 0], vertices[step == sizes[cell] - 1] = nodes[cells[:, 0]], nodes[cells[:, 1]]
    return nodes, cells, Paths(vertices, sizes)


def _ranks(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For groups of these sizes laid end to end, give each item's group and its rank there."""
    groups = np.repeat(np.arange(len(counts)), counts)
    return groups, np.arange(len(groups)) - (np.cumsum(counts) - counts)[groups]


def _named(rows: np.ndarray) -> str:
    return name_rows(np.bincount(rows) > 0)


def _require_distinct(lines: np.ndarray, rows: np.ndarray) -> None:
    first = np.unique(shapely.to_wkb(shapely.normalize(lines)), return_index=True)[1]
    if len(first) < len(lines):
        raise ValueError(
            f"lines repeats an earlier line in {_named(np.delete(rows, first))}, so a point there "
            "could be on either. Two-way streets often come once in each direction. Keep one of "
            'each, as with geoseries.normalize().drop_duplicates(), or give join="vertices".'
        )


def as_paths(
    nodes: np.ndarray, cells: np.ndarray, vertices: np.ndarray, counts: np.ndarray
) -> Paths:
    """Check the parts of a network that come from outside."""
    if len(counts) != len(cells) or np.any((counts < 2) | (counts > len(vertices))):
        raise ValueError("its cells and their paths don't match")
    if counts.sum() != len(vertices) or not np.abs(vertices).max(initial=0) < 1e100:
        raise ValueError("its paths have the wrong size, or impossible coordinates")
    if not np.array_equal(np.unique(cells), np.arange(len(nodes))):
        raise ValueError("its cells name nodes that don't exist, or leave some out")
    if np.any(cells[:, 0] == cells[:, 1]) or len(np.unique(np.sort(cells), axis=0)) < len(cells):
        raise ValueError("a cell repeats, or joins a node to itself")
    last = np.cumsum(counts) - 1
    if not np.array_equal(vertices[np.column_stack([last - counts + 1, last])], nodes[cells]):
        raise ValueError("its paths don't run between their nodes")
    paths = Paths(vertices, counts)
    if not np.all(np.diff(paths.ends) > 0):
        raise ValueError("a cell has no length")
    return paths
