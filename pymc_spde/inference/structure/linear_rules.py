"""The operations that are linear in the latents, each with its effect on a Jacobian."""

import functools
import math
import operator
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from scipy import sparse

from pymc_spde._graph_types import Value
from pymc_spde.inference.structure.linear_map import LinearMap
from pymc_spde.interpreter import evaluate, is_constant, node_function


@dataclass
class Context:
    """What the walk knows so far."""

    maps: dict[Variable, LinearMap]
    varying: set[Variable]
    example: dict[Variable, Value]

    def value(self, variable: Variable) -> Value:
        """Return the variable's value at the starting point."""
        return evaluate(variable, self.example)

    def positions(self, variable: Variable) -> np.ndarray:
        """Return each element's place in the flattened variable, in the variable's shape."""
        value = self.value(variable)
        return np.arange(np.size(value)).reshape(np.shape(value))

    def times(
        self, linear: LinearMap, factor: Variable, index: np.ndarray, invert: bool = False
    ) -> LinearMap:
        """Scale rows by elements of a variable that does not depend on the latents."""
        values = (factor if factor in self.varying else np.asarray(self.value(factor))).ravel()
        with np.errstate(divide="ignore"):
            return linear.scaled(1.0 / values if invert else values, index.ravel())


def _total(parts: list[LinearMap]) -> LinearMap:
    return functools.reduce(operator.add, parts)


def _elementwise(node: Apply, context: Context) -> LinearMap | None:
    name, inputs, maps = type(node.op.scalar_op).__name__, node.inputs, context.maps
    shape = np.shape(context.value(node.outputs[0]))

    def index(variable: Variable) -> np.ndarray:
        return np.broadcast_to(context.positions(variable), shape).ravel()

    def spread(variable: Variable) -> LinearMap:
        return maps[variable].gathered(index(variable))

    def negated(variable: Variable) -> LinearMap:
        return spread(variable).scaled(np.array([-1.0]), 0 * index(variable))

    if name in ("Add", "Identity", "Cast", "Second"):
        return _total([spread(v) for v in inputs[name == "Second" :] if v in maps])
    if name in ("Sub", "Neg"):
        signed = zip(inputs, (spread, negated)[-len(inputs) :], strict=True)
        return _total([rule(v) for v, rule in signed if v in maps])
    if name == "Switch":
        masks = [pt.neq(inputs[0], 0), pt.eq(inputs[0], 0)]
        if inputs[0] in context.varying:
            context.varying.update(masks)
        branches = zip(inputs[1:], masks, strict=True)
        return _total([context.times(spread(v), m, index(m)) for v, m in branches if v in maps])
    result = spread(next(variable for variable in inputs if variable in maps))
    for factor in (variable for variable in inputs if variable not in maps):
        result = context.times(result, factor, index(factor), invert=name == "TrueDiv")
    return result


def _chosen(node: Apply, context: Context) -> LinearMap | None:
    """Handle an ``ifelse`` between arrays of one shape."""
    condition, *branches = node.inputs
    linear = {i: v for i, v in enumerate(branches) if v in context.maps}
    shape = np.shape(context.value(node.outputs[0]))
    if any(np.shape(context.value(v)) != shape for v in linear.values()):
        return None

    def if_taken(place: int, values: Variable) -> Variable:
        pair = [values, pt.zeros(np.shape(context.value(values)), values.dtype)]
        return node.op(condition, *(pair[::-1] if place else pair))

    parts = []
    for place, variable in linear.items():
        scaled = context.maps[variable].scaled(pt.ones(1), np.zeros(math.prod(shape), int))
        terms = (replace(term, factor=if_taken(place, term.factor)) for term in scaled.terms)
        parts.append(LinearMap(tuple(terms)))
    return _total(parts)


def _sum(node: Apply, context: Context) -> LinearMap:
    (x,), target = node.inputs, context.positions(node.outputs[0])
    axes = range(x.ndim) if node.op.axis is None else node.op.axis
    spread = np.broadcast_to(np.expand_dims(target, tuple(axes)), np.shape(context.value(x)))
    return context.maps[x].summed(spread.ravel(), target.size)


def _cumulative(node: Apply, context: Context) -> LinearMap | None:
    (x,), axis = node.inputs, node.op.axis
    shape = np.shape(context.value(x)) if axis is not None else (np.size(context.value(x)),)
    axis = (axis or 0) % len(shape)
    if shape[axis] > 2000:
        return None
    before, after = map(sparse.eye_array, (math.prod(shape[:axis]), math.prod(shape[axis + 1 :])))
    sums = sparse.kron(sparse.kron(before, sparse.csr_array(np.tri(shape[axis]))), after, "csr")
    return context.maps[x].transformed(sums)


def _dot(node: Apply, context: Context) -> LinearMap | None:
    left, right = node.inputs
    linear, other = (left, right) if left in context.maps else (right, left)
    matrix = context.value(other)
    if other not in context.varying and left.ndim == right.ndim == 2:
        matrix = sparse.csr_array(matrix).astype(float)
    if sparse.issparse(matrix):
        if other in context.varying:
            return None
        shape = np.shape(context.value(linear))
        if other is left:
            product = sparse.kron(matrix, sparse.eye_array(int(np.prod(shape[1:]))), "csr")
        else:
            product = sparse.kron(sparse.eye_array(int(np.prod(shape[:-1]))), matrix.T, "csr")
        return context.maps[linear].transformed(sparse.csr_array(product))
    a, b = context.positions(left), context.positions(right)
    a, b = a[None] if a.ndim == 1 else a, b[:, None] if b.ndim == 1 else b
    a, b = np.broadcast_arrays(a[..., :, None, :], np.swapaxes(b, -1, -2)[..., None, :, :])
    own, theirs = (a, b) if linear is left else (b, a)
    can_count = np.broadcast_to(possibly_nonzero(other), np.shape(matrix)).ravel()
    kept = np.flatnonzero(can_count[theirs])
    products = context.maps[linear].gathered(own.ravel()[kept])
    products = context.times(products, other, theirs.ravel()[kept])
    return products.summed(kept // max(a.shape[-1], 1), int(np.prod(a.shape[:-1])))


def possibly_nonzero(variable: Variable) -> np.ndarray:
    """Mark, in an array that broadcasts to the variable, the entries that are not always zero."""
    if is_constant(variable):
        return np.asarray(evaluate(variable) != 0)
    node = variable.owner
    name = operation_name(node) if node and isinstance(node.op, Elemwise) else None
    if name in ("Mul", "Add", "Sub"):
        combine = np.logical_and if name == "Mul" else np.logical_or
        return functools.reduce(combine, map(possibly_nonzero, node.inputs))
    if name in ("Neg", "Cast", "TrueDiv"):
        return possibly_nonzero(node.inputs[0])
    if node and isinstance(node.op, DimShuffle) and not node.op.drop:
        return node_function(node)(possibly_nonzero(node.inputs[0]))
    return np.ones((1,) * variable.ndim, bool)


def _sparse_dot(node: Apply, context: Context) -> LinearMap | None:
    (values, x, *_), pattern = node.inputs, node.op.pattern
    if values in context.maps:
        return None
    source, target = context.positions(x)[:, pattern.indices], context.positions(node.outputs[0])
    entries = np.broadcast_to(np.arange(pattern.nnz), source.shape)
    products = context.times(context.maps[x].gathered(source.ravel()), values, entries)
    return products.summed(target[:, pattern.rows].ravel(), target.size)


def _rearranged(node: Apply, context: Context, data: list[int]) -> LinearMap | None:
    """Handle an Op that only moves elements about, by running it on their numbers."""
    indices = [v for i, v in enumerate(node.inputs) if i not in data]
    if any(v in context.maps or v in context.varying for v in indices):
        return None
    parts = []
    for place in (i for i in data if node.inputs[i] in context.maps):
        inputs = [context.value(variable) for variable in node.inputs]
        for i in data:
            inputs[i] = np.asarray((context.positions(node.inputs[i]) + 1.0) * (i == place))
        index = np.ravel(node_function(node)(*inputs)).astype(np.int64) - 1
        parts.append(context.maps[node.inputs[place]].gathered(index))
    return _total(parts)


def _updated(node: Apply, context: Context) -> LinearMap | None:
    if node.op.set_instead_of_inc:
        return _rearranged(node, context, [0, 1])
    (base, added, *indices), result = node.inputs, node.outputs[0]
    if any(v in context.maps or v in context.varying for v in indices):
        return None
    parts = [context.maps[base]] if base in context.maps else []
    if added in context.maps:
        # The gradient reads the result at the places that the increments go to.
        places, fresh = context.positions(result), added.type()
        outcome = node.op(base, fresh, *indices)
        known = context.example | {fresh: context.value(added)}
        target, uses = (
            evaluate(pt.grad(None, fresh, known_grads={outcome: pt.as_tensor(probe)}), known)
            for probe in (1.0 * places, np.ones(places.shape))
        )
        if np.any(uses != 1):
            return None
        parts.append(context.maps[added].summed(np.ravel(target).astype(np.int64), places.size))
    return _total(parts)


def _moved(node: Apply, context: Context) -> LinearMap | None:
    return _rearranged(node, context, [0])


def _joined(node: Apply, context: Context) -> LinearMap | None:
    data = [i for i, v in enumerate(node.inputs) if v.ndim or v.dtype.startswith("float")]
    return _rearranged(node, context, data)


# By name, because the two major versions of PyTensor keep these in different places.
_RULES: Mapping[str, Callable[[Apply, Context], LinearMap | None]] = {
    **dict.fromkeys(("Dot", "StructuredDot"), _dot),
    **dict.fromkeys(("Join", "MakeVector"), _joined),
    **dict.fromkeys(("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"), _updated),
    **dict.fromkeys(("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"), _moved),
    **dict.fromkeys(("Alloc", "DimShuffle", "ExtractDiag", "Repeat", "Reshape"), _moved),
    "CumOp": _cumulative,
    "IfElse": _chosen,
    "SparseDot": _sparse_dot,
    "SpecifyShape": _moved,
    "Sum": _sum,
}


def operation_name(node: Apply) -> str:
    """Name a node's operation, looking through the wrappers that broadcast it."""
    return type(getattr(node.op, "scalar_op", getattr(node.op, "core_op", node.op))).__name__


def used_inputs(node: Apply) -> list[Variable]:
    """List the inputs whose values matter, not merely their shapes."""
    name = operation_name(node)
    return [] if name in ("Shape", "Shape_i") else node.inputs[name == "Second" :]


def is_linear(node: Apply, dependent: Container[Variable]) -> bool:
    """Tell whether a node is linear in those of its inputs that are ``dependent``."""
    inputs, name = used_inputs(node), operation_name(node)
    flags = [variable in dependent for variable in inputs]
    involved = [node.outputs[0], *(variable for variable in inputs if variable in dependent)]
    if len(node.outputs) > 1 or not all(getattr(v, "dtype", "")[:5] == "float" for v in involved):
        return False
    if isinstance(node.op, CAReduce):
        return type(node.op).__name__ == "Sum"
    if name in ("Mul", "Dot", "StructuredDot", "SparseDot"):
        return sum(flags) == 1
    if name in ("Switch", "IfElse", "SolveTriangular", "CholeskySolve"):
        return not flags[0]
    if name == "TrueDiv":
        return not flags[1]
    if isinstance(node.op, Elemwise):
        return name in ("Add", "Sub", "Neg", "Second", "Identity", "Cast")
    if name == "CumOp":
        return getattr(node.op, "core_op", node.op).mode == "add"
    return isinstance(node.op, ViewOp | CheckAndRaise) or name in _RULES


def linear_map(node: Apply, context: Context) -> LinearMap | None:
    """Return the Jacobian of the node's output, or None if the node is not linear."""
    if not is_linear(node, context.maps):
        return None
    if isinstance(node.op, Elemwise):
        return _elementwise(node, context)
    if isinstance(node.op, ViewOp | CheckAndRaise):
        return context.maps.get(node.inputs[0])
    rule = _RULES.get("Dot" if operation_name(node) == "Dot" else type(node.op).__name__)
    return rule(node, context) if rule else None
