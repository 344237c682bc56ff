"""The mesh file, laid out as in docs/mesh-format.md."""

import hashlib
import json
import os
import struct
import uuid
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import shapely

from pymc_spde.mesh.building import network, regular
from pymc_spde.mesh.geometry.line import Circle, Interval
from pymc_spde.mesh.geometry.network import Network
from pymc_spde.mesh.geometry.plane import Plane
from pymc_spde.mesh.geometry.space import Space
from pymc_spde.mesh.geometry.sphere import Sphere
from pymc_spde.mesh.geometry.surface import Surface
from pymc_spde.mesh.geometry.volume import Volume
from pymc_spde.mesh.reading.cells import as_surface_triangles, as_tetrahedra
from pymc_spde.mesh.reading.numbers import as_floats, as_length, as_stretch, check_size
from pymc_spde.mesh.reading.triangles import as_triangles

# As in PNG, the odd bytes show up a transfer that treated the file as text.
_MAGIC = b"\x89SPDEMESH\r\n\x1a"
# Each kind is written in the first version that had it, so that older releases read all they can.
_LATER_VERSIONS = {"network": 2, "surface": 3, "volume": 3}
_PREFIX = struct.Struct("<12sII")
# A real header is under a few kilobytes, so a damaged length cannot ask for much memory.
_MAX_HEADER = 2**20
_DIGEST_SIZE = 32
# The columns of the nodes and of the cells.
_COLUMNS = {"plane": (2, 3), "sphere": (3, 3), "interval": (1, 2), "circle": (1, 2)}
_COLUMNS |= {"network": (2, 2), "surface": (3, 3), "volume": (3, 4)}
_COUNTS = ("nodes", "cells", "polygons", "rings", "vertices")


FilePath = str | os.PathLike[str]


def write(space: Space, path: FilePath) -> None:
    """Write to a new file beside the target, then rename it."""
    polygons = shapely.get_parts(space.inner_region if isinstance(space, Plane) else None)
    rings = shapely.get_rings(polygons)
    arrays = [
        space.nodes.astype("<f8", copy=False),
        space.cells.astype("<i8", copy=False),
        (shapely.get_num_interior_rings(polygons) + 1).astype("<i8"),
        shapely.get_num_coordinates(rings).astype("<i8"),
        shapely.get_coordinates(rings).astype("<f8"),
    ]
    radius = space.radius if isinstance(space, Sphere) else None
    version = _LATER_VERSIONS.get(space.kind, 1)
    header = {"kind": space.kind, "crs": space.crs, "period": space.period, "radius": radius}
    if isinstance(space, Plane | Sphere):
        header["region_guessed"] = space.is_guessed
    if isinstance(space, Network):
        arrays[3:] = space.paths.counts.astype("<i8"), space.paths.vertices.astype("<f8", "C")
        header["snap"] = space.snap
    if isinstance(space, Volume):
        header |= {
            "stretch": space.stretch,
            "box": None if space.box is None else space.box.tolist(),
        }
    text = json.dumps(header | dict(zip(_COUNTS, map(len, arrays), strict=True))).encode()

    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} doesn't exist. Create it first.")
    scratch = target.with_name(f".{uuid.uuid4().hex}.partial")
    digest = hashlib.sha256()
    try:
        with open(scratch, "xb") as file:
            blocks = [array.reshape(-1).data for array in arrays]
            for block in (_PREFIX.pack(_MAGIC, version, len(text)), text, *blocks):
                file.write(block)
                digest.update(block)
            file.write(digest.digest())
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def read(path: FilePath, max_nodes: int) -> Space:
    """Read a mesh, and check all of it."""
    with open(os.fspath(path), "rb") as file:
        header = _read_header(file, path)
        check_size(header["nodes"], max_nodes, f"Is {path} the right file?")
        columns = _COLUMNS[header["kind"]]
        widths = [*columns, 1, 1, 2]
        sizes = [8 * header[name] * width for name, width in zip(_COUNTS, widths, strict=True)]
        start, actual = file.tell(), os.fstat(file.fileno()).st_size
        expected = start + sum(sizes) + _DIGEST_SIZE
        if actual != expected:
            state = "truncated" if actual < expected else "damaged"
            raise _unreadable(path, f"it has {actual:,} bytes and should have {expected:,}", state)
        file.seek(0)
        content = memoryview(file.read(expected))
    if hashlib.sha256(content[:-_DIGEST_SIZE]).digest() != content[-_DIGEST_SIZE:]:
        raise _unreadable(path, "its checksum is wrong")

    ends = np.cumsum([start, *sizes])
    nodes, *arrays = (
        np.frombuffer(content[ends[k] : ends[k + 1]], dtype).reshape(-1, widths[k])
        for k, dtype in enumerate(["<f8", "<i8", "<i8", "<i8", "<f8"])
    )
    try:
        return _checked(header, as_floats(nodes, "nodes"), *arrays)
    except (TypeError, ValueError) as error:
        raise _unreadable(path, str(error).rstrip(".")) from error


def _unreadable(path: FilePath, reason: str, state: str = "damaged") -> ValueError:
    return ValueError(f"The mesh file {path} is {state}: {reason}. Copy or save it again.")


def _too_new(path: FilePath, version: int) -> ValueError:
    return ValueError(
        f"{path} has format version {version}, newer than this release reads for such a mesh. "
        "Upgrade pymc-spde."
    )


def _read_header(file: BinaryIO, path: FilePath) -> dict[str, Any]:
    prefix = file.read(_PREFIX.size)
    if not _MAGIC.startswith(prefix[: len(_MAGIC)]):
        if b"SPDEMESH" in prefix.replace(b"\0", b""):
            raise _unreadable(path, "something has treated it as text")
        raise ValueError(
            f"{path} is not a mesh file written by Mesh.save. For a mesh from other software, "
            "read its arrays and call Mesh(nodes, triangles)."
        )
    if len(prefix) < _PREFIX.size:
        raise _unreadable(path, f"it has only {len(prefix)} bytes", "truncated")
    _, version, length = _PREFIX.unpack(prefix)
    if version > max(_LATER_VERSIONS.values()):
        raise _too_new(path, version)
    if version < 1 or length > _MAX_HEADER:
        raise _unreadable(path, "its version or its header's length is impossible")
    text = file.read(length)
    if len(text) < length:
        raise _unreadable(path, "it ends inside its header", "truncated")
    try:
        header = json.loads(text)
        valid = (
            header["kind"] in _COLUMNS
            and isinstance(header["crs"], str | None)
            and isinstance(header.get("region_guessed"), bool | None)
            and all(type(header[name]) is int and 0 <= header[name] < 2**63 for name in _COUNTS)
        )
    except (KeyError, RecursionError, TypeError, ValueError):
        valid = False
    if not valid:
        raise _unreadable(path, "its header can't be understood")
    if version > _LATER_VERSIONS.get(header["kind"], 1):
        raise _too_new(path, version)
    return header


def _checked(header: dict[str, Any], nodes: np.ndarray, *arrays: np.ndarray) -> Space:
    """Trust nothing, as a checksum shows only that the file is as someone wrote it."""
    cells, ring_counts, vertex_counts, vertices = arrays
    kind, crs, is_guessed = header["kind"], header["crs"], header.get("region_guessed")
    if len(nodes) < 2 or np.abs(nodes).max() > 1e100:
        raise ValueError("it has fewer than two nodes, or impossible coordinates")
    if kind == "network":
        paths = network.as_paths(nodes, cells, vertices, vertex_counts[:, 0])
        return Network(nodes, cells, crs, paths, as_length(header.get("snap"), "snap"))
    if kind == "surface":
        return Surface(nodes, as_surface_triangles(cells, nodes), crs)
    if kind == "volume":
        box = None if header.get("box") is None else as_floats(header["box"], "its box")
        if box is not None and (box.shape != (2, 3) or not np.all(box[0] < box[1])):
            raise ValueError("its study region is not a box")
        stretch = as_stretch(header.get("stretch"))
        return Volume(nodes, as_tetrahedra(cells, nodes), crs, stretch, box)
    region = _build_region(ring_counts[:, 0], vertex_counts[:, 0], vertices)
    if kind == "plane":
        return Plane(nodes, as_triangles(cells, nodes), crs, region, is_guessed)
    if kind == "sphere":
        radius = as_length(header.get("radius"), "radius")
        if not np.allclose(np.linalg.norm(nodes, axis=1), radius, rtol=2e-6, atol=0):
            raise ValueError("its nodes are not on its sphere")
        return Sphere(nodes, as_triangles(cells, nodes), radius, is_guessed)
    period = as_length(header.get("period"), "period") if kind == "circle" else None
    knots = nodes[:, 0] if period is None else np.append(nodes, nodes[0] + period)
    if not np.array_equal(cells, regular.mesh_line(knots, period is not None)[1]):
        raise ValueError("its segments don't join each knot to the next")
    return Interval(nodes, cells) if period is None else Circle(nodes, cells, period)


def _build_region(
    ring_counts: np.ndarray, vertex_counts: np.ndarray, vertices: np.ndarray
) -> shapely.Geometry | None:
    for counts, least, total in (
        (ring_counts, 1, len(vertex_counts)),
        (vertex_counts, 4, len(vertices)),
    ):
        if ((counts < least) | (counts > total)).any() or counts.sum() != total:
            raise ValueError("the sizes of its study region don't add up")
    if not len(ring_counts):
        return None
    if not np.abs(vertices).max() < 1e100:
        raise ValueError("its study region has impossible coordinates")
    ring_of_vertex = np.repeat(np.arange(len(vertex_counts)), vertex_counts)
    polygons = shapely.polygons(
        shapely.linearrings(vertices.copy(), indices=ring_of_vertex),
        indices=np.repeat(np.arange(len(ring_counts)), ring_counts),
    )
    region = polygons[0] if len(polygons) == 1 else shapely.multipolygons(polygons)
    if not region.is_valid:
        raise ValueError("its study region is not a valid polygon")
    return region
