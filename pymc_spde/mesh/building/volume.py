"""Mesh the space around some points: finely in their convex hull, and coarsely further out."""

import itertools

import numpy as np
from scipy.spatial import ConvexHull

from pymc_spde._runtime.memory import total_memory
from pymc_spde.mesh.building.octree import tetrahedra
from pymc_spde.mesh.reading.cells import turned
from pymc_spde.mesh.reading.numbers import MAX_NODES, as_lengths, as_max_edges, check_size, rounded

# The hull is that of a coarse raster of the points, with so many cells along each axis.
_RASTER = 200
# Zones are measured at so many places along each axis.
_PROBES = 24
# Edges differ by a factor of two to this power at most, which keeps whole numbers within 64 bits.
_MAX_DEPTH = 10
# A fit holds about four Cholesky factors. For n nodes, one has the first number times n^(4/3)
# entries, or in a slab of t layers the second times n t log n.
_BYTES_PER_ENTRY, _IN_A_CUBE, _IN_A_SLAB = 32, 55.0, 14.0


class _Hull:
    """The planes around some points, which may themselves all lie in one."""

    def __init__(self, points: np.ndarray, least_width: float) -> None:
        self.low, self.high = points.min(axis=0), points.max(axis=0)
        step = np.maximum(self.high - self.low, least_width) / _RASTER
        x, y, z = ((points - self.low) / step).astype(np.int64).T
        # Only the lowest and the highest cell of each column matter.
        ends = np.full((2, _RASTER + 1, _RASTER + 1), -2 * _RASTER)
        np.maximum.at(ends[0], (x, y), -z)
        np.maximum.at(ends[1], (x, y), z)
        columns = np.argwhere(ends[1] >= 0)
        cells = [np.column_stack([columns, s * e[*columns.T]]) for s, e in zip((-1, 1), ends)]  # noqa: B905
        corners = np.vstack(cells)[:, None] + list(itertools.product((0, 1), repeat=3))
        planes = np.unique(ConvexHull(corners.reshape(-1, 3)).equations.round(10), axis=0)
        lengths = np.linalg.norm(planes[:, :3] / step, axis=1)
        # The bounding box blunts the sharp corners that moving the planes outwards would leave.
        self._normals = np.vstack([planes[:, :3] / step / lengths[:, None], np.eye(3), -np.eye(3)])
        self._levels = np.r_[-planes[:, 3] / lengths, self.high - self.low, 0, 0, 0]

    def reaches(self, centres: np.ndarray, half: float, offset: float) -> np.ndarray:
        """Tell which cubes may come within the offset of it."""
        levels = self._levels + offset + half * np.abs(self._normals).sum(axis=1)
        chunks = np.array_split(centres - self.low, 1 + len(centres) * len(levels) // 2**22)
        return np.concatenate([np.all(own @ self._normals.T <= levels, axis=1) for own in chunks])

    def volume(self, offset: float) -> float:
        """Estimate that of the zone within an offset."""
        widths, shares = self.high - self.low + 2 * offset, (np.arange(_PROBES) + 0.5) / _PROBES
        probes = (
            self.low - offset + widths * np.stack(np.meshgrid(*[shares] * 3), -1).reshape(-1, 3)
        )
        return float(widths.prod() * max(self.reaches(probes, 0.0, offset).mean(), _PROBES**-3))


def mesh_volume(
    points: np.ndarray, max_edge: object, offset: object, max_nodes: int | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return nodes, cells and the fine zone's bounding box. Heights are stretched already."""
    (fine, coarse), offsets = as_max_edges(max_edge), as_lengths(offset, "offset", allow_zero=True)
    inner, outer = [0.0, *offsets][-2:]
    hull, depth = _Hull(points, fine), min(int(np.log2(coarse / fine) + 1e-9), _MAX_DEPTH)
    _require_memory(hull, fine, 2**depth, inner, outer, max_nodes)

    # Rounding must not make an edge longer than was asked for.
    unit, width, reach = fine / 2 * (1 - 1e-9), 2 ** (depth + 1), inner + outer
    counts = np.floor((hull.high - hull.low + 2 * reach) / (unit * width)).astype(np.int64) + 1
    origin = (hull.low + hull.high - counts * width * unit) / 2
    check_size(counts.prod(dtype=float) / 8, max_nodes or MAX_NODES, "Use a longer outer edge.")
    roots = width * np.indices(counts).reshape(3, -1).T
    roots = roots[hull.reaches(origin + unit * (roots + width / 2), unit * width / 2, reach)]

    def is_fine(centres: np.ndarray, half: int) -> np.ndarray:
        # Cubes that touch a coarser one have longer diagonals, so the zone is a little wider.
        return hull.reaches(origin + unit * centres, unit * (half + 1), inner)

    places, cells = tetrahedra(roots, depth, is_fine)
    margins = np.maximum(inner, (unit - (hull.high - hull.low)) / 2)
    box = np.array([hull.low - margins, hull.high + margins])
    return origin + unit * places, turned(cells, places), box


def _require_memory(
    hull: _Hull, edge: float, ratio: int, inner: float, outer: float, max_nodes: int | None
) -> None:
    def nodes_and_layers(fine: float) -> tuple[float, float]:
        coarse = max(fine, edge * ratio)
        # A cube has two nodes, and whole cubes reach beyond a zone.
        zones = [(inner + min(1.5 * fine, coarse / 2), fine), (inner + outer + coarse / 2, coarse)]
        near, whole = (hull.volume(offset) for offset, _ in zones)
        thinnest = (hull.high - hull.low).min() + 2 * zones[0][0]
        count = 2 * near / fine**3 + 2 * max(whole - near, 0) / coarse**3
        return count, thinnest / fine + 2 * outer / coarse

    count, layers = nodes_and_layers(edge)
    extent = float((hull.high - hull.low).max())
    question = f"Is max_edge ({edge:g}) in the units of the coordinates, which span {extent:g}?"
    if max_nodes is not None:
        check_size(count, max_nodes, question)
    elif not can_factorise(count, layers):
        enough = max(edge, (extent + inner + outer) * 1e-5)
        while not can_factorise(*np.array(nodes_and_layers(enough)) * [1.2, 1]):
            enough *= 1.08
        remedy = f"An edge of {rounded(1.05 * enough, 2)} would do, or a smaller stretch or offset."
        raise too_large(count, f"{remedy} {question}")


def can_factorise(n_nodes: float, layers: float) -> bool:
    """Tell whether a field on so many nodes, in a slab so thick, could be fitted in memory."""
    per_node = min(_IN_A_CUBE * n_nodes ** (1 / 3), _IN_A_SLAB * layers * np.log(n_nodes + 2))
    return bool(_BYTES_PER_ENTRY * n_nodes * per_node < total_memory())


def too_large(n_nodes: float, remedy: str) -> ValueError:
    """Make the error for a volume that cannot be factorised."""
    return ValueError(
        f"The mesh would have about {n_nodes:.3g} nodes. In three dimensions their Cholesky factor "
        f"would not fit in the {total_memory() / 1e9:.0f} GB of memory here. {remedy} To build it "
        "anyway, give max_nodes."
    )
