"""Coordinates in, triangles out; and the triangle that holds each point.

``mesh`` holds the public class, and ``storage`` its file. Three folders do the work, and each
imports only from those before it:

``reading``
    Turns what users give into checked numbers, points, polygons and lines, in the mesh's CRS.
``geometry``
    Answers questions about a finished mesh, through one interface: ``Space``.
``building``
    Places the nodes, and joins them into cells.

Other layers read a mesh's nodes and cells. For its geometry they ask ``space_of(mesh)`` what it can
do, and never which kind it is. ``state`` is what a pickle holds, and ``marks`` ties draws to a
mesh.
"""

from pymc_spde.mesh.geometry.space import Space
from pymc_spde.mesh.mesh import Mesh, require_mesh, space_of

__all__ = ["Mesh", "Space", "require_mesh", "space_of"]
