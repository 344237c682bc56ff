"""The log-determinant of a stationary operator, read from a table."""

from collections.abc import Sequence

import numpy as np
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Variable

from pymc_spde._graph_types import Shapes, Tensor
from pymc_spde.linalg.logdet_table import LogDetTable
from pymc_spde.ops.base import NumpyOp, as_double, doubles


class TabulatedLogDet(NumpyOp):
    """log|K| and its slope, as functions of log κ."""

    __props__ = ("table",)
    default_output = 0
    is_quick = True

    def __init__(self, table: LogDetTable) -> None:
        self.table = table

    def make_node(self, log_kappa: Tensor) -> Apply:
        return self.node([as_double(log_kappa, 0)], [doubles(), doubles()])

    def compute(self, *inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(np.array(part) for part in self.table(float(inputs[0])))

    def output_shapes(self, shapes: Shapes) -> Shapes:
        return [(), ()]

    def backward(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Variable]:
        if not isinstance(cotangents[1].type, DisconnectedType):
            return [grad_not_implemented(self, 0, inputs[0])]
        return [cotangents[0] * outputs[1]]
