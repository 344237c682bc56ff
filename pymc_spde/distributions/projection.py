"""A field's values at points."""

import itertools
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorLike

from pymc_spde._graph_types import Tensor
from pymc_spde._labels import require_same_rows
from pymc_spde._types import Points
from pymc_spde.distributions.field import is_field
from pymc_spde.distributions.node_axes import node_axes
from pymc_spde.distributions.typical import has_values, typical_values
from pymc_spde.interpreter import evaluate
from pymc_spde.mesh import Mesh, require_mesh, space_of
from pymc_spde.mesh.marks import require_fitted_mesh
from pymc_spde.mesh.reading.numbers import as_floats
from pymc_spde.ops.locate import AtIndices, Locate
from pymc_spde.ops.matrix import constant


def project(
    mesh: Mesh | tuple[Mesh | None, ...],
    field: TensorLike,
    points: Points | Tensor | tuple[Points | Tensor, ...],
    time: TensorLike | None = None,
) -> Tensor:
    """Interpolate a field from the mesh's nodes to points, symbolically.

    Parameters
    ----------
    mesh : Mesh or tuple
        For a product from ``over=``, a tuple with a mesh for each of the field's last axes. None
        stands for an axis that is read by 0-based indices, such as one of areas or species.
    field : tensor or array
        One value per node, along the last axis.
    points : array, GeoSeries, GeoDataFrame or pm.Data, or a tuple of them
        One row of coordinates per point, inside the mesh. A tuple has those for each axis, which
        are read row by row. One number there serves every row.
    time : int, array of int or pm.Data, optional
        For a field of shape ``(n, nodes)``: each point's time or replicate, from 0 to n − 1, or
        one for all the points. Without it, the result holds every time.

    Returns
    -------
    tensor
        One value per point, along the last axis.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_spde as spde
    >>> mesh = spde.Mesh.grid(range(5), range(5))
    >>> with pm.Model():
    ...     u = spde.Matern("u", mesh, range=3, sigma=1)
    ...     at_sites = spde.project(mesh, u, [[0.5, 1.0], [2.5, 3.5], [4.0, 0.0]])
    >>> at_sites.type.shape
    (3,)
    >>> depths = spde.Mesh.interval([0, 10, 30])
    >>> v = spde.Matern.dist(mesh, range=3, sigma=1, over=spde.Smooth.dist(depths, 1))
    >>> spde.project((depths, mesh), v, ([4.0, 25.0], [[0.5, 1.0], [2.5, 3.5]])).type.shape
    (2,)
    """
    if isinstance(mesh, tuple | list):
        if time is not None:
            raise TypeError("With several meshes, give the times among the points, with None.")
        return _on_product(mesh, field, points)
    require_mesh(mesh)
    require_fitted_mesh(mesh, field)
    field = field if isinstance(field, Variable) else constant(as_floats(field, "field"))
    require_same_mesh(mesh, field)
    field = pt.specify_shape(field, (None,) * (field.ndim - 1) + (mesh.n_nodes,))
    require_same_rows(time, points, "time")
    n_times = 1
    if time is not None:
        if field.ndim < 2:
            raise ValueError("time needs a field with a time axis. Give the field over=.")
        n_times = field.type.shape[-2] or typical_values([field])[0].shape[-2]
        field = field.flatten(field.ndim - 1)
    if not isinstance(points, Variable):
        points = constant(space_of(mesh).coordinates(points))
    if not isinstance(time, Variable):
        time = constant(0 if time is None else as_floats(time, "time"))
    indices, weights = Locate(mesh, n_times)(points, time)
    _located_now(indices)
    return _weighted(field, indices, weights)


def _on_product(meshes: Sequence[Mesh | None], field: TensorLike, points: object) -> Tensor:
    """Interpolate along each axis. A point's weights are the products of those."""
    if not isinstance(points, tuple | list) or len(points) != len(meshes) or not meshes:
        raise TypeError(
            f"With {len(meshes)} meshes, points must be a tuple with the points for each, as in "
            "project((line, mesh), u, (depth, xy))."
        )
    if meshes[-1] is not None:
        require_mesh(meshes[-1])
        require_fitted_mesh(meshes[-1], field)
    field = field if isinstance(field, Variable) else constant(as_floats(field, "field"))
    shape = typical_values([field])[0].shape if None in field.type.shape else field.type.shape
    _require_same_axes(meshes, field, shape)
    for pair in itertools.combinations(points, 2):
        require_same_rows(*pair, "one axis")
    axes, counts = [], []
    for mesh, size, own in zip(meshes, shape[-len(meshes) :], points, strict=True):
        if mesh is None:
            if not isinstance(own, Variable):
                own = constant(as_floats(np.atleast_1d(own), "An index"))
            axes.append((size, *AtIndices(size)(pt.atleast_1d(own))))
        else:
            if not isinstance(own, Variable):
                own = constant(space_of(mesh).coordinates([own] if np.isscalar(own) else own))
            axes.append((size, *Locate(mesh, 1)(pt.atleast_1d(own), constant(0))))
        if (located := _located_now(axes[-1][1])) is not None:
            counts.append(located.shape[1])
    if len(set(counts) - {1}) > 1:
        raise ValueError(f"The axes have {counts} points. Give each as many, or one for all rows.")
    indices, weights = pt.zeros((1, 1), "int64"), constant([[1.0]])
    for size, found, shares in axes:
        indices = pt.concatenate([size * indices + found[k] for k in range(found.type.shape[0])])
        weights = pt.concatenate([weights * shares[k] for k in range(found.type.shape[0])])
    return _weighted(field.flatten(field.ndim - len(meshes) + 1), indices, weights)


def _require_same_axes(meshes: Sequence[Mesh | None], field: Tensor, shape: Sequence[int]) -> None:
    for mesh in filter(None, meshes):
        require_mesh(mesh)
    wanted = tuple(None if mesh is None else mesh.n_nodes for mesh in meshes)
    is_unlike = len(shape) < len(meshes) or any(
        count not in (None, size) for count, size in zip(wanted[::-1], shape[::-1], strict=False)
    )
    if is_field(field):
        factors = field.owner.op.family.factors({})
        own = [m for f, _ in factors for m in (*[None] * (len(f.shape) - 1), f.mesh)]
        pairs = zip(meshes[::-1], own[::-1], strict=False)
        is_unlike |= any(None not in pair and pair[0] != pair[1] for pair in pairs)
    if is_unlike:
        raise ValueError(
            f"The field, of shape {tuple(shape)}, does not belong to these meshes, which have "
            f"{wanted} nodes. Give its own, in the order of its axes: those of over= come first."
        )
    if meshes[-1] is not None:
        require_same_mesh(meshes[-1], field)


def _weighted(field: Tensor, indices: Tensor, weights: Tensor) -> Tensor:
    values = pt.take(field, indices.ravel(), axis=-1)
    corners = values.reshape((*tuple(field.shape)[:-1], *tuple(indices.shape)))
    result = pt.sum(corners * weights, axis=-2)
    return pt.specify_shape(result, (*field.type.shape[:-1], indices.type.shape[1]))


def _located_now(indices: Tensor) -> np.ndarray | None:
    """Locate the points now, so that a fault is reported on the line that has it."""
    sources = list(ancestors([indices]))
    if any(v.owner and isinstance(v.owner.op, MeasurableOp) for v in sources):
        raise TypeError("points and time must be data, not random variables.")
    return evaluate(indices) if has_values(indices) else None


def require_same_mesh(mesh: Mesh, field: TensorLike) -> None:
    """Refuse a field that was built on another mesh."""
    sources = [own for axis, own in node_axes([field])[0] if axis == -1]
    length = field.type.shape[-1] if field.ndim else 0
    if length not in (None, mesh.n_nodes) or any(own != mesh for own in sources):
        raise ValueError(
            f"The field belongs to another mesh: it has {length} values along its last axis, and "
            f"this mesh has {mesh.n_nodes} nodes. Pass the mesh that the field was built on."
        )
