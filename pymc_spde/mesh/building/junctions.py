"""Join lines that meet elsewhere than at their ends, or say where they do.

GIS files seldom end each line at every junction. So the lines are taken apart into straight sides
between numbered places. A side that is there twice is kept once, and the rest are strung together
again, with a cut wherever other than two sides meet. Lines that only cross share no place, and so
stay a bridge.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from pymc_spde._warnings import warn
from pymc_spde.mesh.geometry.paths import foot_on_segments
from pymc_spde.mesh.reading.numbers import name_rows, rounded

# A gap is taken for a slip if it is under this share of the shortest line that ends there.
_SLIP = 0.025
# Carriageways run side by side, so a gap that leaves no dead end must be so much smaller.
_WITHOUT_DEAD_END = 0.02
# Ends that are joined through their neighbours may move by so many tolerances.
_FURTHEST_MOVE = 3


def clustered(points: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Return one place for each group of points that lie so close, and each point's place."""
    places, place_of_point = np.unique(points, axis=0, return_inverse=True)
    pairs = KDTree(places).query_pairs(tolerance, output_type="ndarray")
    near = sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(len(places),) * 2)
    labels = connected_components(near, directed=False)[1]
    return places[np.unique(labels, return_index=True)[1]], labels[place_of_point.ravel()]


def junctions_of(lines: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the places of the lines' ends, and the two that each line runs between."""
    tips = shapely.get_coordinates(shapely.get_point(lines[:, None], [0, -1]))
    junctions, ends = clustered(tips, tolerance)
    return junctions, ends.reshape(-1, 2)


@dataclass(frozen=True)
class _Vertices:
    """The vertices of all lines in turn, each with its line."""

    xy: np.ndarray
    line: np.ndarray

    @staticmethod
    def of(lines: np.ndarray) -> "_Vertices":
        plain = shapely.remove_repeated_points(lines)
        return _Vertices(*shapely.get_coordinates(plain, return_index=True))

    @property
    def starts(self) -> np.ndarray:
        """The first vertex of each side."""
        return np.flatnonzero(np.diff(self.line) == 0)

    @property
    def is_end(self) -> np.ndarray:
        return (np.diff(self.line, prepend=-1) != 0) | (np.diff(self.line, append=-1) != 0)

    def sides(self) -> shapely.STRtree:
        return shapely.STRtree(shapely.linestrings(self.xy[self.starts[:, None] + np.arange(2)]))

    def beside(self, points: np.ndarray, distance: float) -> tuple[np.ndarray, np.ndarray]:
        """Pair points with the first vertices of the sides that lie so close."""
        point, side = self.sides().query(shapely.points(points), "dwithin", distance=distance)
        return point, self.starts[side]

    def feet(self, starts: np.ndarray, points: np.ndarray) -> np.ndarray:
        first, last = self.xy[starts], self.xy[starts + 1]
        return first + foot_on_segments(first, last, points)[:, None] * (last - first)

    def with_points(self, starts: np.ndarray, points: np.ndarray) -> "_Vertices":
        """Put each point into the side that begins at its vertex."""
        order = np.lexsort([np.linalg.norm(points - self.xy[starts], axis=1), starts])
        at = starts[order]
        xy, line = np.insert(self.xy, at + 1, points[order], 0), self.line
        return _Vertices(xy, np.insert(line, at + 1, line[at]))


@dataclass(frozen=True)
class Joined:
    """Lines that meet at their ends alone, and what it took to make them so.

    ``sources`` has the line that each came from. ``cuts`` and ``repeats`` each hold places and the
    lines there: of new junctions, and of sides that were there before.
    """

    lines: np.ndarray
    sources: np.ndarray
    cuts: tuple[np.ndarray, np.ndarray]
    repeats: tuple[np.ndarray, np.ndarray]


def joined(lines: np.ndarray, rounding: float, at_crossings: bool = False) -> Joined:
    """Cut lines at shared vertices and where another ends, and keep each stretch once."""
    vertices = _with_contacts(_Vertices.of(lines), rounding, at_crossings)
    places, place = clustered(vertices.xy, rounding)
    starts = vertices.starts[np.diff(place)[vertices.starts] != 0]
    pairs = np.column_stack([place[starts], place[starts + 1]])
    is_repeat = pd.Index(pairs.min(axis=1) * len(places) + pairs.max(axis=1)).duplicated()
    repeats = places[pairs[is_repeat]].mean(axis=1), vertices.line[starts[is_repeat]]
    pairs, line = pairs[~is_repeat], vertices.line[starts[~is_repeat]]

    is_junction = np.bincount(pairs.ravel(), minlength=len(places)) != 2
    is_junction[place[vertices.is_end]] = True
    goes_on = np.r_[False, (np.diff(line) == 0) & (pairs[1:, 0] == pairs[:-1, 1])]
    is_cut = goes_on & is_junction[pairs[:, 0]]
    is_first = ~goes_on | is_cut
    is_listed = np.column_stack([is_first, np.ones_like(is_first)])
    owner = np.repeat(np.cumsum(is_first) - 1, is_listed.sum(axis=1))
    parts = shapely.linestrings(places[pairs[is_listed]], indices=owner)
    return Joined(parts, line[is_first], (places[pairs[is_cut, 0]], line[is_cut]), repeats)


def _with_contacts(vertices: _Vertices, rounding: float, at_crossings: bool) -> _Vertices:
    """Give a side a vertex where a line ends on it, joins it, leaves it, or if asked crosses it."""
    xy, line = vertices.xy, vertices.line
    vertex, start = vertices.beside(xy, rounding)
    is_foreign = (vertex != start) & (vertex != start + 1)
    vertex, start = vertex[is_foreign], start[is_foreign]
    span = xy[start + 1] - xy[start]
    normal = span[:, ::-1] * [1, -1] / np.linalg.norm(span, axis=1, keepdims=True)
    is_contact = vertices.is_end[vertex] | at_crossings
    for other in (np.maximum(vertex - 1, 0), np.minimum(vertex + 1, len(xy) - 1)):
        is_along = np.abs(np.sum((xy[other] - xy[start]) * normal, axis=1)) <= rounding
        is_contact |= is_along & (line[other] == line[vertex])
    starts, points = start[is_contact], xy[vertex[is_contact]]
    if at_crossings:
        tree = vertices.sides()
        these, those = tree.query(tree.geometries, "crosses")
        found = shapely.intersection(tree.geometries[these], tree.geometries[those])
        crossings, pair = shapely.get_coordinates(found, return_index=True)
        starts, points = np.r_[starts, vertices.starts[these[pair]]], np.r_[points, crossings]
    return vertices.with_points(starts, points)


def without_gaps(lines: np.ndarray, tolerance: float, onto_sides: bool) -> np.ndarray:
    """Move ends onto other ends, or else onto the nearest other line, within the tolerance."""
    vertices, (junctions, ends) = _Vertices.of(lines), junctions_of(lines, tolerance)
    moves = np.linalg.norm(vertices.xy[vertices.is_end] - junctions[ends.ravel()], axis=1)
    if moves.max() > _FURTHEST_MOVE * tolerance:
        place = _named_places(junctions[ends.ravel()[[moves.argmax()]]])
        raise ValueError(
            f"tolerance={tolerance:g} is longer than the lines near {place}, and would draw a "
            "whole stretch into one point. Give a smaller one, or use shapely.line_merge first."
        )
    if onto_sides:
        junction, start, feet, gaps = _near_sides(vertices, junctions, ends, tolerance)
        nearest = pd.Series(gaps).groupby(junction).idxmin().to_numpy(dtype=np.intp)
        junctions[junction[nearest]] = feet[nearest]
        vertices = vertices.with_points(start[nearest], feet[nearest])
    vertices.xy[vertices.is_end] = junctions[ends.ravel()]
    # A short line whose ends have met is no loop, and is left without length.
    is_gone = (ends[:, 0] == ends[:, 1]) & (shapely.length(lines) <= _FURTHEST_MOVE * tolerance)
    gone = is_gone[vertices.line]
    vertices.xy[gone] = junctions[ends[vertices.line[gone], 0]]
    return shapely.linestrings(vertices.xy, indices=vertices.line)


def _near_sides(
    vertices: _Vertices, junctions: np.ndarray, ends: np.ndarray, distance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Pair junctions with near sides of lines that don't end there. Add the feet and the gaps."""
    junction, start = vertices.beside(junctions, distance)
    is_other = (ends[vertices.line[start]] != junction[:, None]).all(axis=1)
    junction, start = junction[is_other], start[is_other]
    feet = vertices.feet(start, junctions[junction])
    return junction, start, feet, np.linalg.norm(feet - junctions[junction], axis=1)


def twins(lines: np.ndarray, rounding: float, distance: float) -> tuple[np.ndarray, np.ndarray]:
    """List the lines that run so close to an earlier one between the same ends, and how close."""
    table = pd.DataFrame(np.sort(junctions_of(lines, rounding)[1])).reset_index()
    pairs = table.merge(table, on=[0, 1]).query("index_x < index_y")
    earlier, later = pairs["index_x"].to_numpy(), pairs["index_y"].to_numpy()
    gaps = shapely.hausdorff_distance(lines[earlier], lines[later])
    return later[gaps <= distance], gaps[gaps <= distance]


def warn_of_contacts(found: Joined, rows: np.ndarray, names_junctions: bool) -> None:
    """Name the overlaps, and perhaps the junctions, that a mesh leaves as they are."""
    if len(found.repeats[1]):
        warn(
            f"Lines run along one another {_where(*found.repeats, rows)}, so that stretch counts "
            'twice. To keep it once, give Mesh.network join="vertices".'
        )
    if names_junctions and len(found.cuts[1]):
        warn(
            "Lines are joined only at their ends, but some share an inner vertex, or end on the "
            f"side of another, {_where(*found.cuts, rows)}. To join them there, give Mesh.network "
            'join="vertices". If they are bridges, give join="ends".'
        )


def warn_of_near_misses(lines: np.ndarray, rows: np.ndarray, rounding: float, reach: float) -> None:
    """Name the ends that all but touch a line, and the lines that all but repeat one."""
    vertices, (junctions, ends) = _Vertices.of(lines), junctions_of(lines, rounding)
    lengths, shortest = shapely.length(lines), np.full(len(junctions), np.inf)
    np.minimum.at(shortest, ends, lengths[:, None])
    junction, start, _, gaps = _near_sides(vertices, junctions, ends, reach)
    pairs = pd.Series(gaps).groupby([junction, vertices.line[start]]).min()
    junction, line = (pairs.index.get_level_values(k).to_numpy(dtype=np.intp) for k in (0, 1))
    gaps = pairs.to_numpy()
    is_miss = (gaps > rounding) & (gaps < _SLIP * shortest[junction])
    is_miss &= (np.bincount(ends.ravel())[junction] == 1) | (gaps < _WITHOUT_DEAD_END * reach)
    twin, apart = twins(lines, rounding, reach)
    is_twin = (apart > rounding) & (apart < _SLIP * lengths[twin])
    middles = shapely.line_interpolate_point(lines[twin[is_twin]], 0.5, normalized=True)
    for what, places, own, sizes in [
        ("all but touch", junctions[junction[is_miss]], line[is_miss], gaps[is_miss]),
        ("all but repeat others", shapely.get_coordinates(middles), twin[is_twin], apart[is_twin]),
    ]:
        if len(own):
            warn(
                f"Lines {what} {_where(places, own, rows)}, with gaps of up to "
                f"{rounded(sizes.max(), 2)}. To join them, give Mesh.network "
                f"tolerance={rounded(1.2 * sizes.max(), 2)}. If the gaps are real, give "
                "tolerance=0."
            )


def _where(places: np.ndarray, lines: np.ndarray, rows: np.ndarray) -> str:
    return f"at {_named_places(places)}, in {name_rows(np.bincount(rows[lines]) > 0)}"


def _named_places(places: np.ndarray) -> str:
    places = np.unique(places, axis=0)
    listed = ", ".join(f"({x:.8g}, {y:.8g})" for x, y in places[:3])
    return listed + (f" and {len(places) - 3:,} more places" if len(places) > 3 else "")
