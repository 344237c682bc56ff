"""Follow a field's axis of nodes through a graph, to the expressions that still have it."""

from collections import Counter
from collections.abc import Sequence

import pymc as pm
import xarray as xr
from pytensor.compile.ops import ViewOp
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, Join
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from pymc_spde._compat import lowered
from pymc_spde._types import FitResult
from pymc_spde.distributions.field import is_field
from pymc_spde.mesh import Mesh
from pymc_spde.mesh.marks import marked

# Each axis that runs over nodes, counted from the end as a negative number, with its mesh.
NodeAxes = set[tuple[int, Mesh]]


def node_axes(outputs: Sequence[Variable]) -> list[NodeAxes]:
    """Find each output's axes of nodes. An operation that is not known here ends the trail."""
    found: dict[Variable, NodeAxes] = {}
    for node in toposort(outputs):
        output = node.outputs[-1]
        if is_field(output):
            mesh = node.op.family.mesh
            found[output] = set() if mesh is None else {(-1, mesh)}
        elif any(variable in found for variable in node.inputs):
            found[output] = {
                (moved, mesh)
                for place, variable in enumerate(node.inputs)
                for axis, mesh in found.get(variable, ())
                if (moved := _moved(node, place, axis)) is not None
            }
    return [found.get(output, set()) for output in outputs]


def with_mesh(draws: xr.DataArray, axes: NodeAxes, can_mark_axis: bool = True) -> xr.DataArray:
    """Mark an expression's draws, if it has just one axis of nodes."""
    if len(axes) != 1:
        return draws
    ((axis, mesh),) = axes
    if draws.shape[axis] != mesh.n_nodes:
        return draws
    return marked(draws, mesh, draws.dims[axis] if can_mark_axis else None)


def label_fields(result: FitResult, model: pm.Model) -> None:
    """Mark the draws of fields, and of what is computed from them, with their mesh."""
    if not hasattr(result, "posterior"):
        return
    posterior = result.posterior
    variables = [v for v in model.unobserved_RVs if v.name in posterior]
    found = dict(zip([v.name for v in variables], node_axes(lowered(variables)), strict=True))
    meshes = {(posterior[name].dims[axis], mesh) for name in found for axis, mesh in found[name]}
    # One name may have been given to the nodes of two meshes that are equally large.
    owners = Counter(dim for dim, _ in meshes)
    for name, axes in found.items():
        is_own = all(owners[posterior[name].dims[axis]] == 1 for axis, _ in axes)
        draws = with_mesh(posterior[name], axes, is_own)
        posterior[name].attrs.update(draws.attrs)
        for dim in set(draws.coords) & set(posterior.coords):
            posterior[dim].attrs.update(draws[dim].attrs)


def _moved(node: Apply, place: int, axis: int) -> int | None:
    """Say where an axis of the input at this place stands in the output, if it is still whole."""
    op = node.op.core_op if isinstance(node.op, Blockwise) else node.op
    before, output = node.inputs[place].ndim, node.outputs[-1]
    if isinstance(op, Elemwise | ViewOp | SpecifyShape | CheckAndRaise | Alloc | CumOp):
        return axis if place == 0 or isinstance(op, Elemwise) else None
    if isinstance(op, DimShuffle | CAReduce):
        if isinstance(op, DimShuffle):
            kept = list(op.new_order)
        else:
            kept = [] if op.axis is None else [i for i in range(before) if i not in op.axis]
        return kept.index(axis + before) - len(kept) if axis + before in kept else None
    # These may also pick among the nodes or mix them, which a change of length then shows.
    is_over_rows = before > 1 and axis == -1 and output.ndim > 0
    if isinstance(op, Join) or (isinstance(op, Dot) and place == 1):
        keeps = is_over_rows
    else:
        keeps = is_over_rows and place == 0 and _indexes_rows(node)
    length, known = output.type.shape[-1:], node.inputs[place].type.shape[-1:]
    return axis if keeps and length in ((None,), known) else None


def _indexes_rows(node: Apply) -> bool:
    """Tell whether an indexing operation leaves the last axis alone."""
    if not isinstance(node.op, Subtensor | AdvancedSubtensor):
        return False
    indices = getattr(node.op, "idx_list", node.inputs[1:])
    return len(indices) < node.inputs[0].ndim or indices[-1] == slice(None)
