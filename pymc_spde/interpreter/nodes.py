"""The NumPy call for each node of a graph.

Most Ops have a Python version, ``perform``. It is bypassed where it is slow, and a node that has
none, or none that is quick, such as a loop, is compiled by itself.

An array with no axes may come and go as a NumPy scalar, whose arithmetic is ten times as quick.
"""

import functools
import importlib
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.graph.utils import MethodNotDefined
from pytensor.scalar import Composite
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import All, Sum
from pytensor.tensor.subtensor import Subtensor

from pymc_spde._graph_types import NodeFunction, Value


def _softplus(x: np.ndarray) -> np.ndarray:
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))


def _log1mexp(x: np.ndarray) -> np.ndarray:
    return np.where(x < -np.log(2.0), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _second(like: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.array(np.broadcast_to(x, np.broadcast_shapes(np.shape(like), np.shape(x))))


def _sigmoid(x: np.ndarray) -> np.ndarray:
    return 1.0 / (1.0 + np.exp(-x))


def _clip(x: Value, lower: Value, upper: Value) -> Value:
    """Let the lower bound win, unlike NumPy. PyMC writes no upper bound as x itself."""
    return np.where(x < lower, lower, np.where(x > upper, upper, x))


# PyTensor's Python versions of these loop over the elements, or are slow.
_VECTORISED: dict[str, NodeFunction] = {
    "Cast": lambda x: x,
    "Clip": _clip,
    "Identity": lambda x: x,
    "Log1mexp": _log1mexp,
    "Reciprocal": lambda x: 1.0 / x,
    "Second": _second,
    "Sigmoid": _sigmoid,
    "Softplus": _softplus,
}
_COMPARISONS = {
    **{"EQ": operator.eq, "NEQ": operator.ne},
    **{"LT": operator.lt, "LE": operator.le, "GT": operator.gt, "GE": operator.ge},
}
# These spare scalars the machinery of a ufunc.
_OPERATORS: dict[str, NodeFunction] = {
    **{"Add": operator.add, "Sub": operator.sub, "Mul": operator.mul, "Neg": operator.neg},
    **{"AND": operator.and_, "OR": operator.or_, "Sqr": lambda x: x * x, **_COMPARISONS},
}


def _ufunc(node: Apply) -> NodeFunction | None:
    scalar_op = node.op.scalar_op
    if function := _VECTORISED.get(type(scalar_op).__name__):
        return function
    if not (spec := getattr(scalar_op, "nfunc_spec", None)) or len(node.outputs) > 1:
        return None
    module, _, name = spec[0].rpartition(".")
    binary = getattr(importlib.import_module(module or "numpy"), name)
    binary = _OPERATORS.get(type(scalar_op).__name__, binary)
    if len(node.inputs) == spec[1]:
        return binary
    return lambda *inputs: functools.reduce(binary, inputs)


def _switch(node: Apply) -> NodeFunction:
    """Most switches guard against a rare case, and then need copy nothing."""
    whole = node.outputs[0].type.broadcastable
    is_decided, has_one, has_other = (
        all(node.inputs[0].type.broadcastable),
        *(variable.type.broadcastable == whole for variable in node.inputs[1:]),
    )

    def switch(condition: Value, one: Value, other: Value) -> Value:
        if is_decided and condition:
            return one if has_one else np.where(condition, one, other)
        if has_other and (is_decided or not np.count_nonzero(condition)):
            return other
        return np.where(condition, one, other)

    return switch


def _elementwise(node: Apply) -> NodeFunction:
    function = _ufunc(node)
    if function is None:
        is_small = all(node.outputs[0].type.broadcastable)
        return _performed(node) if is_small else _Compiled(node)
    dtype, name = np.dtype(node.outputs[0].dtype), type(node.op.scalar_op).__name__
    operands = node.inputs[1:] if name == "Switch" else node.inputs
    if name in _COMPARISONS or all(variable.dtype == dtype for variable in operands):
        if name == "Switch":
            return _switch(node)
        if node.outputs[0].ndim or name in _OPERATORS:
            return function
        return lambda *inputs: dtype.type(function(*inputs))
    if dtype.kind == "f" and name != "Switch":
        # NumPy would take the logarithm of a small integer in half precision.
        return lambda *inputs: np.asarray(function(*[np.asarray(x, dtype) for x in inputs]), dtype)
    return lambda *inputs: np.asarray(function(*inputs), dtype)


def as_arrays(variables: Sequence[Variable], values: Sequence[Value]) -> list[Value]:
    """Give each tensor an array for its value, in place of any scalar."""
    return [
        np.asarray(value) if isinstance(v.type, pt.TensorType) and not v.type.ndim else value
        for v, value in zip(variables, values, strict=True)
    ]


class _Compiled:
    """One node compiled on first use, for want of a quick NumPy version."""

    def __init__(self, node: Apply) -> None:
        self.inputs = [variable.type() for variable in node.inputs]
        self.outputs = node.op.make_node(*self.inputs).outputs

    @functools.cached_property
    def function(self) -> NodeFunction:
        outputs = self.outputs if len(self.outputs) > 1 else self.outputs[0]
        return pytensor.function(self.inputs, outputs, on_unused_input="ignore")

    def __call__(self, *inputs: Value) -> Value:
        return self.function(*as_arrays(self.inputs, inputs))


def _performed(node: Apply) -> NodeFunction:
    op, count = node.op, len(node.outputs)
    op.prepare_node(node, None, None, "py")
    compiled: _Compiled | None = None

    def perform(*inputs: Value) -> Value:
        nonlocal compiled
        if compiled is None:
            storage: list[list[Any]] = [[None] for _ in range(count)]
            try:
                op.perform(node, as_arrays(node.inputs, inputs), storage)
                return storage[0][0] if count == 1 else [cell[0] for cell in storage]
            except (NotImplementedError, MethodNotDefined):  # only a call tells that there is none
                compiled = _Compiled(node)
        return compiled(*inputs)

    return perform


def _with_fixed_index(node: Apply) -> NodeFunction:
    """Learn the index from PyTensor once, since its versions store it differently."""
    found = []

    class Spy:
        def __getitem__(self, index: object) -> int:
            found.append(index)
            return 0

    node.op.perform(node, [Spy(), *(v.data for v in node.inputs[1:])], [[None]])
    (index,) = found
    return lambda x, *_: x[index]


def _reshaping(op: DimShuffle) -> NodeFunction:
    """Add and drop axes of length one."""
    kept = tuple(0 if axis in op.drop else slice(None) for axis in range(op.input_ndim))
    added = tuple(None if axis == "x" else slice(None) for axis in op.new_order)
    if not op.drop:
        return lambda x: np.asarray(x)[added]
    return lambda x: x[kept][added]


def _unfused(node: Apply) -> tuple[list[Variable], list[Variable]]:
    """Write a fused elementwise operation as its parts: the inputs, and the outputs."""
    fused, inputs = node.op.scalar_op, [variable.type() for variable in node.inputs]
    tensors = dict(zip(fused.inputs, inputs, strict=True))
    for part in toposort(fused.outputs):
        operands = [tensors[v] if v in tensors else pt.constant(v.data) for v in part.inputs]
        tensors.update(
            zip(part.outputs, Elemwise(part.op).make_node(*operands).outputs, strict=True)
        )
    return inputs, [pt.broadcast_arrays(tensors[output], *inputs)[0] for output in fused.outputs]


def inner_graph(node: Apply) -> tuple[list[Variable], list[Variable]] | None:
    """Return the inputs and outputs of the graph that a node stands for, if it is one."""
    if isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, Composite):
        return _unfused(node)
    if isinstance(node.op, OpFromGraph):
        return node.op.inner_inputs, node.op.inner_outputs
    return None


def plain_function(node: Apply) -> NodeFunction:
    """Return the function of a node that has no ``inner_graph``."""
    op = node.op
    if getattr(op, "computes_with_numpy", False):
        part = slice(None) if len(node.outputs) > 1 else 0
        if all(variable.ndim for variable in node.inputs):
            return lambda *inputs: op.compute(*inputs)[part]
        return lambda *inputs: op.compute(*map(np.asarray, inputs))[part]
    if isinstance(op, Elemwise):
        return _elementwise(node)
    if isinstance(op, Sum):
        axis, dtype = op.axis, node.outputs[0].dtype
        return lambda x: np.add.reduce(x, axis=axis, dtype=dtype)
    if isinstance(op, All):
        return lambda x: np.logical_and.reduce(x, axis=op.axis, dtype=bool)
    if isinstance(op, DimShuffle) and list(op.shuffle) == sorted(op.shuffle):
        return _reshaping(op)
    if isinstance(op, Subtensor) and all(isinstance(v, Constant) for v in node.inputs[1:]):
        return _with_fixed_index(node)
    return _Compiled(node) if hasattr(op, "inner_inputs") else _performed(node)
