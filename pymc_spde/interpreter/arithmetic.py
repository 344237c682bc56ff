"""Tidy plain arithmetic in one pass, and tell where a graph needs more than that.

PyTensor tries hundreds of rewrites on each node, for the sake of a few: those that keep logarithms
and quotients accurate. The commonest terms, such as a field's density, a normal prior or a Poisson
likelihood with a log link, need none but log(exp(x)) = x. All other graphs are *delicate*.
"""

import operator
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.scalar import ScalarOp
from pytensor.tensor.elemwise import Elemwise

from pymc_spde.interpreter.graphs import rebuilt
from pymc_spde.interpreter.program import evaluate

# These lose no digits, whatever their operands.
_PRODUCTS = {"Mul", "TrueDiv", "Pow", "Sqr", "Sqrt", "DimShuffle"}
_PLAIN = _PRODUCTS | {
    *("Add", "Sub", "Neg", "Exp", "Log", "Sum", "Dot", "Switch", "AND", "OR", "All"),
    *("EQ", "NEQ", "LT", "LE", "GT", "GE", "Cast", "Second", "Alloc", "MakeVector"),
    *("Reshape", "Join", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"),
}
# Each undoes the other. The second pair comes from PyMC's checks of parameters.
_UNDOES = {"Log": "Exp", "TensorFromScalar": "ScalarFromTensor"}
# The constant that changes nothing, and the first operand that may be it.
_NEUTRAL = {"Add": (0, 0), "Sub": (0, 1), "Mul": (1, 0), "TrueDiv": (1, 1), "Pow": (1, 1)}


def _name(node: Apply | None) -> str | None:
    if node is None or isinstance(node.op, ScalarOp):  # outside an Elemwise, it acts on no tensors
        return None
    return type(node.op.scalar_op if isinstance(node.op, Elemwise) else node.op).__name__


def _sole_value(variable: Variable) -> float | None:
    """Return the value of a constant whose entries are all the same."""
    if not isinstance(variable, Constant) or not isinstance(variable.type, pt.TensorType):
        return None
    data = variable.data
    is_uniform = data.size == 1 or (data.size and (data == data.flat[0]).all())
    return data.flat[0] if is_uniform else None


def _shortcut(node: Apply, inputs: list[Variable]) -> Variable | None:
    """Return something simpler that equals a node's output, once it is broadcast and cast."""
    name, output = _name(node), node.outputs[0]
    if name in _UNDOES and _name(inputs[0].owner) == _UNDOES[name]:
        return inputs[0].owner.inputs[0]
    if name == "Switch" and (choice := _sole_value(inputs[0])) is not None:
        return inputs[1 if choice else 2]
    if name == "Identity" or (name == "Sum" and not inputs[0].ndim):
        return inputs[0]
    if name == "Pow" and _sole_value(inputs[1]) == 2:
        return pt.sqr(inputs[0])
    if name in ("Alloc", "Second") and None not in output.type.shape:
        value = inputs[name == "Second"]
        if isinstance(value, Constant):
            return output.type.make_constant(np.full(output.type.shape, value.data, output.dtype))
        return value
    if name in _NEUTRAL:
        neutral, first = _NEUTRAL[name]
        kept = inputs[:first] + [v for v in inputs[first:] if _sole_value(v) != neutral]
        if len(kept) == 1:
            return kept[0]
    return _under_switch(node, inputs) if name in ("Mul", "Neg", "TrueDiv") else None


def _under_switch(node: Apply, inputs: list[Variable]) -> Variable | None:
    """Multiply inside a switch that can give zero, which an infinity or a NaN then can't spoil."""
    for place, factor in enumerate(inputs if _name(node) == "Mul" else inputs[:1]):
        if _name(factor.owner) != "Switch":
            continue
        condition, *branches = factor.owner.inputs
        for side in (0, 1):
            if _sole_value(branches[1 - side]) == 0:
                inner = node.op.make_node(*inputs[:place], branches[side], *inputs[place + 1 :])
                (branches[side],) = _tidy(inner, inner.inputs) or inner.outputs
                return pt.switch(condition, *branches)
    return None


def _tidy(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    if len(node.outputs) > 1:
        return None
    output = node.outputs[0]
    # A switch that masks entries must stay one, for ``_under_switch`` to find.
    if _name(node) != "Switch" and all(isinstance(v, Constant) for v in inputs):
        known = {old: new.data for old, new in zip(node.inputs, inputs, strict=True)}
        return [output.type.make_constant(evaluate(output, known))]
    found = _shortcut(node, inputs)
    if found is not None and found.type == output.type:
        return [found]
    if _name(node) in _NEUTRAL and output.dtype == "float64":  # or NumPy casts at every call
        cast = [_as_double(v) for v in inputs]
        if any(map(operator.is_not, cast, inputs)):
            return node.op.make_node(*cast).outputs
    return None


def _as_double(variable: Variable) -> Variable:
    if not isinstance(variable, Constant) or variable.dtype == "float64":
        return variable
    return variable.type.clone(dtype="float64").make_constant(variable.data.astype(np.float64))


def tidied(outputs: Sequence[Variable]) -> list[Variable]:
    """Cancel log(exp(x)), and drop the operations that change nothing."""
    return rebuilt(outputs, {}, _tidy)


def delicate(outputs: Sequence[Variable]) -> list[bool]:
    """Tell of each output whether PyTensor's rewrites might make it more accurate, or quicker."""
    found, scales = set[Variable](), set[Variable]()

    def is_scale(variable: Variable) -> bool:
        """Tell a constant, or one number that is a product of constants and exponentials."""
        return isinstance(variable, Constant) or variable in scales

    for node in toposort(outputs):
        name, inputs = _name(node), node.inputs
        is_product = name == "Exp" or (name in _PRODUCTS and all(map(is_scale, inputs)))
        if is_product and all(node.outputs[0].type.broadcastable):
            scales.add(node.outputs[0])
        if name in ("Log", "TrueDiv"):
            is_plain = is_scale(inputs[-1])
        elif name == "Pow":
            is_plain = is_scale(inputs[0])
        elif name in ("Add", "Sub"):  # as in exp(x) − 1
            has_exp = any(_name(v.owner) == "Exp" for v in inputs)
            is_plain = not has_exp or all(_sole_value(v) not in (1, -1) for v in inputs)
        else:
            is_plain = name in _PLAIN or getattr(node.op, "is_quick", False)
        if not is_plain or not found.isdisjoint(inputs):
            found.update(node.outputs)
    return [output in found for output in outputs]
