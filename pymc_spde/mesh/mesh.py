"""The public face of a mesh: its constructors and its projector.

Pickles name this module and class, so neither may move.
"""

import os
from typing import TYPE_CHECKING, Literal, NoReturn, Self

import numpy as np
import shapely
from numpy.typing import ArrayLike
from scipy import sparse

from pymc_spde._arguments import require_choice
from pymc_spde._types import Geometries, Points
from pymc_spde.mesh import state, storage
from pymc_spde.mesh.building import planar, regular
from pymc_spde.mesh.building.network import JOINS, mesh_network
from pymc_spde.mesh.building.sphere import mesh_sphere
from pymc_spde.mesh.building.volume import mesh_volume
from pymc_spde.mesh.geometry.line import Circle, Interval
from pymc_spde.mesh.geometry.network import Network
from pymc_spde.mesh.geometry.plane import Plane
from pymc_spde.mesh.geometry.space import Space
from pymc_spde.mesh.geometry.sphere import Sphere
from pymc_spde.mesh.geometry.surface import Surface
from pymc_spde.mesh.geometry.volume import Volume
from pymc_spde.mesh.reading import crs as reference
from pymc_spde.mesh.reading.cells import are_tetrahedra, as_surface_triangles, as_tetrahedra
from pymc_spde.mesh.reading.columns import require_axes_in_order
from pymc_spde.mesh.reading.globe import to_unit_vectors
from pymc_spde.mesh.reading.lines import as_lines
from pymc_spde.mesh.reading.numbers import MAX_NODES, as_length, as_max_edges, as_stretch
from pymc_spde.mesh.reading.points import as_degrees, as_points
from pymc_spde.mesh.reading.polygons import as_polygon, segments_of
from pymc_spde.mesh.reading.triangles import as_nodes, as_triangles

if TYPE_CHECKING:
    import pyproj

# Points whose mean lies this far from the globe's centre, in radii, keep to about a hemisphere.
_REGIONAL = 0.5


class Mesh:
    """The nodes that carry a field's values, and the triangles that interpolate them.

    Most meshes come from :meth:`from_points`. Call the class itself for a mesh made elsewhere.
    A mesh is immutable, and equals any other with the same nodes, triangles and CRS.

    Parameters
    ----------
    nodes : array_like of shape (n, 2)
        Coordinates. A constant third column is dropped, and nodes of shape (n, 3) on a sphere
        about the origin make a mesh of the globe.
    triangles : array_like of shape (m, 3)
        The nodes of each triangle, counted from 0, in either orientation. Tetrahedra, of shape
        (m, 4), with nodes of shape (n, 3), make a volume.
    crs : optional
        The coordinate reference system, in any form that pyproj accepts.
    stretch : float, default 1
        For a volume, as in :meth:`volume`.

    Examples
    --------
    >>> Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]]).n_nodes
    4
    """

    _space: Space

    def __init__(
        self, nodes: Points, triangles: ArrayLike, *, crs: object = None, stretch: float = 1
    ) -> None:
        text, stretch = reference.choose(crs, nodes), as_stretch(stretch)
        if are_tetrahedra(triangles, nodes):
            xyz = as_points(nodes, 3, text, "nodes")
            reference.warn_if_degrees(text)
            vars(self)["_space"] = Volume(xyz, as_tetrahedra(triangles, xyz), text, stretch)
            return
        _require_no_stretch(stretch)
        xy = as_nodes(nodes, text)
        cells = as_triangles(triangles, xy)
        if xy.shape[1] == 2:
            reference.warn_if_degrees(text)
            vars(self)["_space"] = Plane(xy, cells, text)
        elif text is None:
            vars(self)["_space"] = Sphere(xy, cells, float(np.linalg.norm(xy, axis=1).mean()))
        else:
            raise ValueError("A mesh on a sphere takes no crs: it uses longitude and latitude.")

    @classmethod
    def _of(cls, space: Space) -> Self:
        mesh = cls.__new__(cls)
        vars(mesh)["_space"] = space
        return mesh

    def __getstate__(self) -> state.State:
        return state.taken_from(self._space)

    def __setstate__(self, content: state.State) -> None:
        vars(self)["_space"] = state.space_from(content)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("A mesh can't be changed. Build a new one.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError("A mesh can't be changed. Build a new one.")

    def __eq__(self, other: object) -> bool:
        return self._space.mark == other._space.mark if isinstance(other, Mesh) else NotImplemented

    def __hash__(self) -> int:
        return int(self._space.mark[:15], 16)

    def __repr__(self) -> str:
        return repr(self._space)

    @property
    def nodes(self) -> np.ndarray:
        """Coordinates: (n, 1) on a line, (n, 2) in the plane, and otherwise (n, 3)."""
        return self._space.nodes

    @property
    def triangles(self) -> np.ndarray:
        """Node numbers: (m, 3) triangles, (m, 2) segments, or (m, 4) tetrahedra."""
        return self._space.cells

    @property
    def n_nodes(self) -> int:
        """The number of nodes, which is the length of a field on this mesh."""
        return len(self.nodes)

    @property
    def crs(self) -> "pyproj.CRS | None":
        """The coordinate reference system as a ``pyproj.CRS``, or None."""
        return None if self._space.crs is None else reference.parse(self._space.crs)

    @classmethod
    def from_points(
        cls,
        points: Points,
        *,
        max_edge: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        cutoff: float | None = None,
        boundary: Geometries | None = None,
        nodes_at_points: bool = False,
        crs: object = None,
        max_nodes: int = MAX_NODES,
    ) -> Self:
        """Mesh the area around some points: finely near them, and coarsely further out.

        The defaults suit a range of about a fifth of the points' diameter. All distances are in
        the units of the coordinates.

        Parameters
        ----------
        points : array_like of shape (n, 2), GeoSeries or GeoDataFrame
            Where the field is observed or predicted.
        max_edge : float or (float, float), optional
            The longest edge anywhere, or in the (inner, outer) zones. Aim for a tenth to a fifth
            of the range inside. The default is 1/50 and 4/50 of the diameter.
        offset : float or (float, float), optional
            How far the inner zone reaches beyond the points' convex hull or the `boundary`, and
            how far the outer zone reaches beyond that. One number is the outer zone's width.
            Aim for half to one range in all. The default is one inner edge (nothing with a
            `boundary`), and a fifth of the diameter.
        cutoff : float, optional
            Vertices of `boundary`, and points that become nodes, merge when closer than this. The
            default is a tenth of the inner edge, or less for a very thin boundary.
        boundary : polygon, multipolygon, ring of points, GeoSeries or GeoDataFrame, optional
            The study region. Edges follow its outline, and its holes and surroundings are meshed
            too, as a barrier model needs.
        nodes_at_points : bool, default False
            Put a node at each point, as R-INLA does. This suits a few stations that are observed
            many times, where a coarse mesh must still tell neighbours apart.
        crs : optional
            The mesh's CRS, to which GeoPandas input is converted. The default is the input's.
        max_nodes : int, default 5,000,000
            A larger mesh is refused.

        Examples
        --------
        >>> xy = [[0, 0], [1, 0], [1, 1], [0, 1]]
        >>> mesh = Mesh.from_points(xy, max_edge=(0.1, 0.3), offset=(0.1, 0.5))
        >>> mesh.projector(xy).shape == (4, mesh.n_nodes)
        True
        """
        crs = reference.choose(crs, points, boundary)
        xy = as_points(points, 2, crs)
        if not len(xy):
            raise ValueError("points is empty. Pass at least one, or use Mesh.from_polygon.")
        reference.warn_if_degrees(crs, xy, points)
        polygon = None if boundary is None else as_polygon(boundary, crs, "boundary")
        nodes, cells, region = planar.mesh_points(
            xy, polygon, max_edge, offset, cutoff, max_nodes, bool(nodes_at_points)
        )
        return cls._of(Plane(nodes, cells, crs, region, is_guessed=boundary is None))

    @classmethod
    def from_polygon(
        cls,
        polygon: Geometries,
        *,
        max_edge: float | None = None,
        cutoff: float | None = None,
        crs: object = None,
        max_nodes: int = MAX_NODES,
    ) -> Self:
        """Mesh exactly a polygon, less its holes.

        A field's variance is inflated within one range of the mesh's edge. To avoid that,
        pass the polygon as the `boundary` of :meth:`from_points`.

        Parameters
        ----------
        polygon : polygon, multipolygon, ring of points, GeoSeries or GeoDataFrame
            Several elements are united.
        max_edge : float, optional
            The longest edge. The default is 1/50 of the polygon's diameter.
        cutoff : float, optional
            Vertices closer than this merge, which spares nodes along a detailed coast.
            The default, a millionth of the extent, removes only rounding errors.
        crs : optional
            The mesh's CRS, to which GeoPandas input is converted. The default is the input's.
        max_nodes : int, default 5,000,000
            A larger mesh is refused.

        Examples
        --------
        >>> mesh = Mesh.from_polygon([[0, 0], [2, 0], [0, 1]], max_edge=0.25)
        >>> mesh.nodes.max(axis=0)
        array([2., 1.])
        """
        crs = reference.choose(crs, polygon)
        region = as_polygon(polygon, crs, "polygon")
        reference.warn_if_degrees(crs, segments_of(region)[0], polygon)
        nodes, cells = planar.mesh_polygon(region, max_edge, cutoff, max_nodes)
        return cls._of(Plane(nodes, cells, crs, is_guessed=False))

    @classmethod
    def grid(
        cls,
        x: ArrayLike,
        y: ArrayLike,
        z: ArrayLike | None = None,
        *,
        stretch: float = 1,
        crs: object = None,
        max_nodes: int = MAX_NODES,
    ) -> Self:
        """Mesh a raster, so that ``field.reshape(len(y), len(x))`` is an image.

        Parameters
        ----------
        x, y : array_like
            The positions along each axis, rising or falling, at any spacing.
        z : array_like, optional
            Makes a volume, whose field reshapes to ``(len(z), len(y), len(x))``.
        stretch : float, default 1
            For a volume, as in :meth:`volume`.
        crs : optional
            The coordinate reference system.
        max_nodes : int, default 5,000,000
            A larger mesh is refused. Unless you change it, so is a volume too large to be fitted.

        Examples
        --------
        >>> Mesh.grid([0, 1, 2], [0, 1])
        <Mesh (plane): 6 nodes, 4 triangles, x 0 to 2, y 0 to 1, edge 1.41 (median) to 1.41>
        """
        crs = reference.as_text(crs)
        require_axes_in_order([x, y], "Mesh.grid(x, y)")
        if z is not None:
            nodes, cells = regular.mesh_block(
                x, y, z, None if max_nodes == MAX_NODES else max_nodes
            )
            reference.warn_if_degrees(crs, nodes[[0, -1], :2])
            return cls._of(Volume(nodes, cells, crs, as_stretch(stretch)))
        _require_no_stretch(stretch)
        nodes, cells = regular.mesh_grid(x, y, max_nodes)
        reference.warn_if_degrees(crs, nodes[[0, -1]])
        return cls._of(Plane(nodes, cells, crs, is_guessed=False))

    @classmethod
    def interval(cls, knots: ArrayLike, periodic: bool = False) -> Self:
        """Mesh a line, or a circle.

        Parameters
        ----------
        knots : array_like
            The increasing positions of the nodes.
        periodic : bool, default False
            If true, the last knot is the first one again, and points wrap around.

        Examples
        --------
        >>> Mesh.interval([0, 6, 12, 18, 24], periodic=True).projector([45]).toarray()
        array([[0.5, 0. , 0. , 0.5]])
        """
        nodes, cells, period = regular.mesh_line(knots, periodic)
        return cls._of(Interval(nodes, cells) if period is None else Circle(nodes, cells, period))

    @classmethod
    def sphere(
        cls,
        points: Points | None = None,
        *,
        radius: float = 1.0,
        max_edge: ArrayLike | None = None,
        offset: float | None = None,
        max_nodes: int = MAX_NODES,
    ) -> Self:
        """Mesh the whole globe. Points on it are longitude and latitude, in degrees.

        Parameters
        ----------
        points : array_like of shape (n, 2), GeoSeries or GeoDataFrame, optional
            Where the mesh is finer, if `max_edge` is a pair.
        radius : float, default 1
            Sets the unit of `max_edge`, `offset` and a field's range: 6371 gives kilometres.
        max_edge : float or (float, float), optional
            The longest great-circle edge anywhere, or (near the points, elsewhere).
            The default is a tenth of the radius.
        offset : float, optional
            How far the finer zone reaches from each point. The default is five inner edges.
        max_nodes : int, default 5,000,000
            A larger mesh is refused.

        Examples
        --------
        >>> globe = Mesh.sphere(radius=6371, max_edge=2000)
        >>> globe.projector([[180, 0], [0, 90]]).shape
        (2, 252)
        """
        radius = as_length(radius, "radius")
        max_edges = as_max_edges(radius / 10 if max_edge is None else max_edge)
        degrees = None if points is None else as_degrees(points)
        if max_edges[0] < max_edges[1] and (degrees is None or not len(degrees)):
            raise ValueError("Two values of max_edge need points, around which the mesh is finer.")
        reach = as_length(5 * max_edges[0] if offset is None else offset, "offset", allow_zero=True)
        nodes, cells = mesh_sphere(radius, max_edges, degrees, reach, max_nodes)
        middle = (
            to_unit_vectors(degrees).mean(axis=0) if degrees is not None and len(degrees) else 0
        )
        return cls._of(Sphere(nodes, cells, radius, bool(np.linalg.norm(middle) > _REGIONAL)))

    @classmethod
    def network(
        cls,
        lines: Geometries,
        *,
        max_edge: float,
        snap: float | None = None,
        join: Literal["ends", "vertices", "crossings"] | None = None,
        tolerance: float | None = None,
        crs: object = None,
        max_nodes: int = MAX_NODES,
    ) -> Self:
        """Mesh rivers or roads, so that a field's correlation runs along them.

        Parameters
        ----------
        lines : Shapely lines, GeoSeries or GeoDataFrame
            Loops and parallel lines are fine.
        max_edge : float
            The longest distance between nodes, along the lines. Aim for a tenth of the range.
        snap : float, optional
            A point this close to the network is read at the nearest place on it, and one further
            away is an error. The default is a tenth of `max_edge`.
        join : {"ends", "vertices", "crossings"}, optional
            Where lines are joined. "ends": where they share an end. "vertices": also where they
            share any vertex, as OpenStreetMap's do, or one ends on another; a stretch that is there
            twice is kept once. "crossings": also where they cross, which leaves no bridges. The
            default joins ends, and warns of the places where "vertices" would differ.
        tolerance : float, optional
            Gaps up to this wide are closed, and `join` is then "vertices" by default. Without it,
            only a millionth of the lines' extent is, and near misses get a warning.
        crs : optional
            The mesh's CRS, to which GeoPandas input is converted. The default is the input's.
        max_nodes : int, default 5,000,000
            A larger mesh is refused.

        Examples
        --------
        >>> import shapely
        >>> fork = shapely.linestrings([[[0, 0], [0, 2]], [[0, 2], [-3, 6]], [[0, 2], [3, 6]]])
        >>> Mesh.network(fork, max_edge=1)
        <Mesh (network): 13 nodes, 12 segments, x -3 to 3, y 0 to 6, edge 1 (median) to 1>
        """
        crs = reference.choose(crs, lines)
        geometries, max_edge = as_lines(lines, crs), as_length(max_edge, "max_edge")
        snap = as_length(max_edge / 10 if snap is None else snap, "snap")
        reference.warn_if_degrees(crs, shapely.get_coordinates(geometries))
        if join is not None:
            require_choice("join", join, JOINS)
        if tolerance is not None:
            tolerance = as_length(tolerance, "tolerance", allow_zero=True)
        nodes, cells, paths = mesh_network(geometries, max_edge, max_nodes, join, tolerance)
        return cls._of(Network(nodes, cells, crs, paths, snap))

    @classmethod
    def volume(
        cls,
        points: Points,
        *,
        max_edge: ArrayLike,
        offset: ArrayLike,
        stretch: float = 1,
        crs: object = None,
        max_nodes: int | None = None,
    ) -> Self:
        """Fill the space around some points with tetrahedra: small ones near, large ones beyond.

        Parameters
        ----------
        points : array_like of shape (n, 3), or a GeoSeries or GeoDataFrame of ``POINT Z``
            Where the field is observed or predicted. The third coordinate is a height or a depth.
        max_edge : float or (float, float)
            The longest edge anywhere, or in the (inner, outer) zones. Aim for a tenth to a fifth of
            the range inside. Edges double from zone to zone, so make the outer 4 or 8 times that.
        offset : float or (float, float)
            How far the inner zone reaches beyond the points' convex hull, and how far the outer
            zone reaches beyond that. One number is the outer zone's width. Aim for one range.
        stretch : float, default 1
            Heights count so many times as much as lengths: in `max_edge`, in `offset`, and in a
            field's range. Give roughly the range across over the range down. Nodes, points and
            integrals keep their own units.
        crs : optional
            The mesh's CRS, to which GeoPandas input is converted. Heights are never converted.
        max_nodes : int, optional
            A larger mesh is refused. By default, one is if a fit on it would not fit in memory.

        Examples
        --------
        >>> cores = [[0, 0, -0.2], [0, 0, -1], [90, 20, -0.5], [30, 80, -0.9]]
        >>> mesh = Mesh.volume(cores, max_edge=(20, 80), offset=50, stretch=50)
        >>> (mesh.projector(cores) @ mesh.nodes)[2]
        array([90. , 20. , -0.5])
        """
        crs, scales = reference.choose(crs, points), [1, 1, stretch := as_stretch(stretch)]
        if not len(xyz := as_points(points, 3, crs)):
            raise ValueError("points is empty. Pass at least one, or use Mesh.grid(x, y, z).")
        reference.warn_if_degrees(crs, xyz[:, :2], points)
        nodes, cells, box = mesh_volume(xyz * scales, max_edge, offset, max_nodes)
        return cls._of(Volume(nodes / scales, cells, crs, stretch, box / scales))

    @classmethod
    def surface(cls, nodes: Points, triangles: ArrayLike, *, crs: object = None) -> Self:
        """Take a curved surface, open or closed, on which distances run along the surface.

        A point is read at the nearest place on it, and is an error if that is over an edge away.

        Parameters
        ----------
        nodes : array_like of shape (n, 3)
        triangles : array_like of shape (m, 3)
            The nodes of each, counted from 0, in any orientation. At most two share an edge.
        crs : optional
            That of the first two coordinates, as for a terrain.

        Examples
        --------
        >>> nodes = [[0, 0, 1], [0, 1, 1], [-1, 0, 0], [1, 0, 0]]
        >>> roof = Mesh.surface(nodes, [[0, 1, 2], [0, 1, 3]])
        >>> roof.projector([[0.6, -0.1, 0.6]]).toarray()
        array([[0.5, 0. , 0. , 0.5]])
        """
        xyz = as_points(nodes, 3, crs := reference.choose(crs, nodes), "nodes")
        reference.warn_if_degrees(crs)
        return cls._of(Surface(xyz, as_surface_triangles(triangles, xyz), crs))

    def projector(self, points: Points) -> sparse.csr_array:
        """Return the sparse matrix that interpolates nodal values at the points.

        Parameters
        ----------
        points : array_like of shape (p, 2), GeoSeries or GeoDataFrame
            A vector on a line, degrees on a sphere, and three columns in a volume or on a surface.
            GeoPandas input is converted to the mesh's CRS. A point outside the mesh, or beyond a
            network's ``snap``, is an error.

        Returns
        -------
        scipy.sparse.csr_array of shape (p, n_nodes)

        Examples
        --------
        >>> mesh = Mesh.grid([0, 1], [0, 1])
        >>> mesh.projector([[0.5, 0.25]]) @ mesh.nodes
        array([[0.5 , 0.25]])
        """
        indices, weights = self._space.locate(points)
        starts = np.arange(0, indices.size + 1, indices.shape[1])
        matrix = sparse.csr_array(
            (weights.ravel(), indices.ravel(), starts), shape=(len(indices), self.n_nodes)
        )
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return matrix

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the mesh to one file, which appears whole or not at all.

        Parameters
        ----------
        path : str or path
            Used as given: no suffix is added. An existing file is replaced.

        Examples
        --------
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     Mesh.interval([0, 1, 2]).save(f"{folder}/line.mesh")
        """
        storage.write(self._space, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, max_nodes: int = MAX_NODES) -> Self:
        """Read a mesh written by :meth:`save`. Nothing in the file is executed.

        Parameters
        ----------
        path : str or path
            A truncated, damaged, foreign or newer file gives a ValueError.
        max_nodes : int, default 5,000,000
            A larger mesh is refused before it is read.

        Examples
        --------
        >>> import tempfile
        >>> mesh = Mesh.grid([0, 1, 2], [0, 1])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     mesh.save(f"{folder}/study.mesh")
        ...     Mesh.load(f"{folder}/study.mesh") == mesh
        True
        """
        return cls._of(storage.read(path, max_nodes))


def _require_no_stretch(stretch: float) -> None:
    if stretch != 1:
        raise TypeError("stretch is for volumes. In the plane, give Matern an anisotropy.")


def require_mesh(mesh: object) -> None:
    """Refuse anything but a mesh."""
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a Mesh, not {type(mesh).__name__}. Build one with Mesh.from_points."
        )


def space_of(mesh: Mesh) -> Space:
    """Return a mesh's geometry, through which the package's other layers measure it."""
    require_mesh(mesh)
    return mesh._space
