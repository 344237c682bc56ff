"""Find the operations in a model that run code from outside PyTensor, PyMC and this package."""

from collections.abc import Iterable, Iterator

import pymc as pm
from pytensor.graph import Op, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.op import RandomVariable

_KNOWN = ("pytensor", "pymc", "pymc_spde")
# These are theirs, but call a function of the user's.
_WRAPPERS = ("JAXOp", "FromFunctionOp")


def foreign_ops(model: pm.Model) -> set[str]:
    """Name their types."""
    outputs = [*model.basic_RVs, *model.potentials, *model.deterministics]
    # A distribution of the user's shows its code only in its density.
    custom = [rv for rv in model.basic_RVs if _is_custom(rv.owner.op)]
    outputs += model.logp(custom, sum=False) if custom else []
    return {type(op).__name__ for op in _ops(outputs) if _is_foreign(op)}


def _ops(outputs: Iterable[Variable]) -> Iterator[Op]:
    for node in toposort(list(outputs)):
        op = getattr(node.op, "core_op", node.op)
        # A fit runs no random variable's own Op.
        if not isinstance(op, RandomVariable | pm.SymbolicRandomVariable):
            yield getattr(op, "scalar_op", op)
        if isinstance(op, HasInnerGraph):
            yield from _ops(op.inner_outputs)


def _is_foreign(op: Op) -> bool:
    kind = type(op)
    return kind.__name__ in _WRAPPERS or kind.__module__.partition(".")[0] not in _KNOWN


def _is_custom(op: Op) -> bool:
    return any("Custom" in kind.__name__ for kind in type(op).__mro__) or _is_foreign(op)
