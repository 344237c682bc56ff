"""From the user's settings to a flat mesh: defaults, limits and the steps in order."""

from collections.abc import Callable

import numpy as np
import shapely

from pymc_spde._warnings import warn
from pymc_spde.mesh.building import zones
from pymc_spde.mesh.building.clean import clean
from pymc_spde.mesh.building.frame import Frame
from pymc_spde.mesh.building.lattice import count_nodes
from pymc_spde.mesh.building.refine import refine
from pymc_spde.mesh.reading import numbers
from pymc_spde.mesh.reading.polygons import RESOLUTION, extent_of, repair, segments_of

# The range is guessed as a fifth of the diameter. The rules of thumb then ask for edges of a
# tenth of the range, and for one range between the data and the mesh's end.
_RANGES_PER_DIAMETER = 5
_EDGES_PER_RANGE = 10
_OUTER_COARSENING = 4
# Refinement into a sharp corner stops this many times below the cutoff.
_DEPTH = 16


def mesh_polygon(
    polygon: shapely.Geometry, max_edge: object, cutoff: object, max_nodes: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and triangles that cover exactly a polygon."""
    xy = shapely.get_coordinates(polygon)
    if max_edge is None:
        max_edge = _diameter(polygon) / _RANGES_PER_DIAMETER / _EDGES_PER_RANGE
    max_edge = numbers.as_length(max_edge, "max_edge")
    frame = Frame(xy, extent_of(polygon))
    check_count = _size_check(max_nodes, max_edge, frame.unit)
    scaled = shapely.transform(polygon, frame.forward)
    check_count(count_nodes(scaled.area, scaled.length, frame.length(max_edge)))
    finest = _finest_detail(xy, frame, max_edge)

    merged = _merge_distance(cutoff, frame, finest)
    plan = zones.Plan(_prepare(polygon, frame, merged), (frame.length(max_edge),) * 2)
    nodes, triangles = refine(plan, min(merged, plan.inner) / _DEPTH, max_nodes, check_count)
    return frame.back(nodes), triangles


def mesh_points(
    xy: np.ndarray,
    boundary: shapely.Geometry | None,
    max_edge: object,
    offset: object,
    cutoff: object,
    max_nodes: int,
    nodes_at_points: bool,
) -> tuple[np.ndarray, np.ndarray, shapely.Geometry]:
    """Return the nodes and triangles of an inner and an outer zone, and the study region."""
    known = shapely.get_coordinates(_hull(xy))
    if boundary is not None:
        _check_near(xy, boundary)
        known = np.vstack([known, shapely.get_coordinates(boundary)])
    edges, offsets, scale = _settings(known, max_edge, offset, boundary is not None)
    frame = Frame(known, scale)
    check_count = _size_check(max_nodes, edges[0], scale)
    inner, outer = map(frame.length, edges)
    near, far = map(frame.length, offsets)
    hull = _hull(frame.forward(known))
    core = hull if boundary is None else shapely.transform(boundary, frame.forward)
    fine_area = core.area + _grown_area(hull, near) - hull.area
    check_count(
        count_nodes(fine_area, core.length, inner)
        + count_nodes(_grown_area(hull, near + far) - fine_area, 0, outer)
    )
    finest = _finest_detail(known, frame, edges[0])
    apart = _merge_distance(edges[0] / 10 if cutoff is None else cutoff, frame, finest)
    pinned = frame.forward(xy) if nodes_at_points else None
    reach = near + far if near + far > 16 * finest else 0.0

    if boundary is None:
        merged = finest
        fine, coast = zones.grow(hull, near), None
        if fine.area <= finest * fine.length:
            if not reach:
                raise ValueError("The points lie on one line, so they need a positive offset.")
            fine = hull.buffer(min(inner, reach / 2))
        whole = zones.around_hull(hull, reach) if reach else _prepare_hull(hull, finest)
        boundary = repair(shapely.transform(fine, frame.back))
    else:
        xy = _outside_boundary(xy, boundary)
        if not reach and len(xy):
            raise ValueError(
                f"{len(xy):,} points lie outside the boundary. Drop them, or give an offset."
            )
        if cutoff is None:
            cutoff = min(edges[0] / 10, boundary.area / boundary.length / 4) if reach else 0
        merged = _merge_distance(cutoff, frame, finest)
        coast = _prepare(boundary, frame, merged)
        fine = zones.around_coast(coast, frame.forward(xy), near, inner)
        check_count(count_nodes(fine.area, 0, inner))
        hull = shapely.convex_hull(shapely.GeometryCollection([hull, coast]))
        whole = zones.around_hull(hull, reach) if reach else zones.fill_holes(coast)

    plan = zones.Plan(whole, (inner, outer), fine, coast)
    if pinned is not None:
        plan.pin(pinned, apart)
    min_edge = min(merged, inner, reach or inner) / _DEPTH
    nodes, triangles = refine(plan, min_edge, max_nodes, check_count)
    return frame.back(nodes), triangles, boundary


def _settings(
    xy: np.ndarray, max_edge: object, offset: object, has_boundary: bool
) -> tuple[tuple[float, float], tuple[float, float], float]:
    """Return the (inner, outer) edges and offsets, and a length typical of the problem."""
    edges = None if max_edge is None else numbers.as_max_edges(max_edge)
    offsets = None if offset is None else numbers.as_lengths(offset, "offset", allow_zero=True)
    diameter = _diameter(_hull(xy))
    if diameter <= 1e3 * np.spacing(np.abs(xy).max()):
        if edges is None and not any(offsets or []):
            warn(
                "A single location gives no scale, so the mesh is made for a range of 1. "
                "Pass max_edge and offset to choose another."
            )
        guess = edges[0] * _EDGES_PER_RANGE if edges else sum(offsets or []) or 1.0
        diameter = guess * _RANGES_PER_DIAMETER
    guess = diameter / _RANGES_PER_DIAMETER
    if edges is None:
        edges = guess / _EDGES_PER_RANGE, _OUTER_COARSENING * guess / _EDGES_PER_RANGE
    if offsets is None:
        offsets = [0.0 if has_boundary else edges[0], max(guess, edges[0])]
    near, far = offsets if len(offsets) == 2 else (0.0, offsets[0])
    return edges, (near, far), max(diameter, near + far)


def _size_check(max_nodes: int, max_edge: float, extent: float) -> Callable[[float], None]:
    question = numbers.units_question(max_edge, extent)
    return lambda count: numbers.check_size(count, max_nodes, question)


def _finest_detail(xy: np.ndarray, frame: Frame, max_edge: float) -> float:
    """Return the distance, in the frame, below which features are taken for rounding."""
    rounding = np.spacing(np.abs(xy).max())
    if 8 * rounding > zones.MARGIN * min(max_edge, frame.unit):
        raise ValueError(
            f"Coordinates as large as {np.abs(xy).max():g} can't resolve edges of "
            f"{min(max_edge, frame.unit):g}. Subtract their mean first."
        )
    if not 1e-50 < frame.unit < 1e50:
        raise ValueError(f"The mesh would span {frame.unit:g}. Change the units.")
    return frame.length(max(min(RESOLUTION * frame.unit, 1e-3 * max_edge), 1e3 * rounding))


def _merge_distance(cutoff: object, frame: Frame, finest: float) -> float:
    cutoff = numbers.as_length(0 if cutoff is None else cutoff, "cutoff", allow_zero=True)
    return max(frame.length(cutoff), finest)


def _prepare(polygon: shapely.Geometry, frame: Frame, merged: float) -> shapely.Geometry:
    polygon = clean(shapely.transform(polygon, frame.forward), merged)
    if polygon.is_empty:
        raise ValueError(
            "The polygon vanishes when vertices closer than "
            f"{numbers.rounded(merged * frame.unit)} merge. Lower the cutoff, or check that the "
            "polygon has an area."
        )
    return polygon


def _check_near(xy: np.ndarray, boundary: shapely.Geometry) -> None:
    low, high = np.reshape(boundary.bounds, (2, 2))
    if not (np.abs(xy - (low + high) / 2) <= extent_of(boundary)).all(axis=1).any():
        raise ValueError(
            f"No point is near the boundary, whose bounds are {boundary.bounds}: the first point "
            f"is {xy[0].tolist()}. Give both in the same units and CRS, with x before y."
        )


def _outside_boundary(xy: np.ndarray, boundary: shapely.Geometry) -> np.ndarray:
    """Return the points outside the boundary, which the mesh must cover too."""
    outside = xy[~shapely.intersects_xy(boundary, *xy.T)]
    sides = shapely.STRtree(shapely.linestrings(np.stack(segments_of(boundary), axis=1)))
    on_side = sides.query(shapely.points(outside), "dwithin", 1e-9 * extent_of(boundary))[0]
    return np.delete(outside, on_side, axis=0)


def _hull(xy: np.ndarray) -> shapely.Geometry:
    # One line through the points is far cheaper to build than a geometry for each.
    return shapely.normalize(shapely.convex_hull(shapely.linestrings(np.vstack([xy, xy[:1]]))))


def _diameter(geometry: shapely.Geometry) -> float:
    xy = shapely.get_coordinates(geometry.convex_hull)
    angles = np.linspace(0, np.pi, 180, endpoint=False)
    return max(float(np.ptp((xy - xy[0]) @ (np.cos(a), np.sin(a)))) for a in angles)


def _grown_area(convex: shapely.Geometry, distance: float) -> float:
    return convex.area + convex.length * distance + np.pi * distance**2


def _prepare_hull(hull: shapely.Geometry, finest: float) -> shapely.Geometry:
    outline = clean(hull, finest)
    if outline.is_empty:
        raise ValueError("The points lie on one line, so they need a positive offset.")
    return outline
