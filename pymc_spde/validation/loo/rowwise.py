"""Rewrite an expression so that each row has predictors of its own.

Rows may share a predictor, as in ``exp(u)[area]``, but each is predicted from another cavity. So
every indexing is moved back through the elementwise operations, until it meets a linear expression.
"""

from collections.abc import Collection

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.tensor.elemwise import Elemwise

from pymc_spde._graph_types import Value
from pymc_spde.inference.structure.linear_rules import operation_name, used_inputs
from pymc_spde.interpreter import evaluate, node_function

# Each entry of their result is an entry of an input.
_COPYING = {
    "AdvancedSubtensor", "AdvancedSubtensor1", "Alloc", "Assert", "CheckAndRaise", "DimShuffle",
    "Join", "Reshape", "SpecifyShape", "Subtensor", "ViewOp",
}  # fmt: skip


class NotRowwiseError(ValueError):
    """A row's likelihood is no function of a few predictors."""


class Rowwise:
    """Collects the ``predictors``: each a stand-in, a linear expression, and the rows' entries.

    Parameters
    ----------
    moving, linear : collections of variables
        Those that depend on the latents, and those that are linear in them.
    known : dict
        A value for each input, which fixes the shapes.
    """

    def __init__(
        self,
        moving: Collection[Variable],
        linear: Collection[Variable],
        known: dict[Variable, Value],
    ) -> None:
        self._moving, self._linear, self._known = moving, linear, known
        self._done: dict[tuple[Variable, bytes], Variable] = {}
        self.predictors: list[tuple[Variable, Variable, np.ndarray]] = []

    def __call__(self, parameter: Variable, shape: tuple[int, ...]) -> Variable:
        """Rewrite a parameter of a distribution whose rows have that shape."""
        places = self._places(parameter)
        core = places.shape[len(shape) :]
        try:
            table = np.broadcast_to(places, shape + core).reshape(np.prod(shape, dtype=int), -1)
        except ValueError:
            raise NotRowwiseError("its parameters do not run along its rows") from None
        columns = [self._entries(parameter, column) for column in table.T]
        columns = [pt.broadcast_to(column, (len(table),)) for column in columns]
        return (pt.stack(columns, axis=-1) if core else columns[0]).reshape(shape + core)

    def _places(self, variable: Variable) -> np.ndarray:
        value = np.asarray(evaluate(variable, self._known))
        return np.arange(value.size).reshape(value.shape)

    def _entries(self, variable: Variable, index: np.ndarray) -> Variable:
        """Return ``variable.ravel()[index]``, or one number if those are all the same."""
        if variable not in self._moving:
            return variable.ravel()[index if np.ptp(index) else int(index[0])]
        if (key := (variable, index.tobytes())) not in self._done:
            self._done[key] = self._moved_back(variable, index)
        return self._done[key]

    def _moved_back(self, variable: Variable, index: np.ndarray) -> Variable:
        node = variable.owner
        name = None if node is None else operation_name(node)
        is_linear = variable in self._linear
        if node and not (
            is_linear and len({v for v in used_inputs(node) if v in self._moving}) > 1
        ):
            shape = self._places(variable).shape
            if isinstance(node.op, Elemwise):
                places = (np.broadcast_to(self._places(v), shape).flat[index] for v in node.inputs)
                inputs = map(self._entries, node.inputs, places)
                return node.op.make_node(*inputs).outputs[variable.index]
            if name in _COPYING:
                return self._copied(node, index)
            if name == "Softmax" and node.op.axis in (-1, len(shape) - 1, (len(shape) - 1,), (-1,)):
                first = index - index % shape[-1]
                logits = [self._entries(node.inputs[0], first + k) for k in range(shape[-1])]
                own = self._entries(node.inputs[0], index)
                return 1 / pt.add(*(pt.exp(logit - own) for logit in logits))
        if not is_linear:
            raise NotRowwiseError(f"it mixes transformed predictors, in a {name}")
        self.predictors.append(
            (pt.tensor(dtype=variable.dtype, shape=index.shape), variable, index)
        )
        return self.predictors[-1][0]

    def _copied(self, node: Apply, index: np.ndarray) -> Variable:
        """Run the operation on its inputs' places, to see where each entry comes from."""
        is_join = operation_name(node) == "Join"
        sources = [v for v in node.inputs if v.ndim] if is_join else node.inputs[:1]
        starts = np.cumsum([0, *(self._places(v).size for v in sources)])
        numbered = {v: self._places(v) + start for v, start in zip(sources, starts, strict=False)}
        inputs = [numbered.get(v, evaluate(v, self._known)) for v in node.inputs]
        places = np.ravel(node_function(node)(*inputs)).astype(np.int64)[index]
        result, source = None, np.searchsorted(starts, places, side="right") - 1
        for k in np.unique(source):
            own = np.where(source == k, places, places[source == k][0]) - starts[k]
            entries = self._entries(sources[k], own)
            result = entries if result is None else pt.switch(source == k, entries, result)
        return result
