"""Find the projections in a graph, and replace them by an Op that gives only their values."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Sum
from pytensor.tensor.shape import Reshape

from pymc_spde.interpreter import evaluate, is_constant, rebuilt
from pymc_spde.mesh import Mesh
from pymc_spde.ops.interpolate import Interpolate
from pymc_spde.ops.locate import Locate


def with_quick_projections(outputs: Sequence[Variable]) -> list[Variable]:
    """Rewrite each `project` at fixed points as one Op, which has no gradient.

    `project` is made of PyTensor's own Ops, which every sampler can follow and differentiate.
    Where only values are needed, this is several times quicker.
    """
    # Every field and time that is read at the same points shares one set of weights, which then
    # stays in the processor's cache.
    shared: dict[tuple[Mesh, Variable], Interpolate] = {}

    def rule(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
        if not isinstance(node.op, Sum) or (found := _projection_in(inputs[0])) is None:
            return None
        field, located = found
        (points, time), mesh, known = located.inputs, located.op.mesh, dict[Variable, Any]()
        indices, weights = (evaluate(part, known) for part in located.outputs)
        if len(times := np.unique(evaluate(time))) != 1:
            return [Interpolate(indices, weights)(field)]
        start = int(times[0]) * mesh.n_nodes
        if (mesh, points) not in shared:
            shared[mesh, points] = Interpolate(indices - start, weights)
        return [shared[mesh, points](field[..., start : start + mesh.n_nodes])]

    return rebuilt(outputs, {}, rule)


def _projection_in(summand: Variable) -> tuple[Variable, Apply] | None:
    """Recognise the product that `project` sums, and give its field and its Locate node."""
    if summand.owner is None or summand.owner.op != pt.mul or len(summand.owner.inputs) != 2:
        return None
    corners, weights = summand.owner.inputs
    if _is_made_by(weights, DimShuffle):
        weights = weights.owner.inputs[0]
    if not (_is_made_by(weights, Locate) and is_constant(weights)):
        return None
    # A gradient multiplies by the weights too, so the other factor must be checked.
    taken = corners.owner.inputs[0].owner if _is_made_by(corners, Reshape) else None
    if taken is None or weights.owner.outputs[0] not in ancestors(taken.inputs[1:]):
        return None
    return taken.inputs[0], weights.owner


def _is_made_by(variable: Variable, op_type: type) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, op_type)
