"""Point location as an Op, so that the points can be data that change."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_type
from pytensor.graph import Apply, Variable

from pymc_spde._graph_types import Shapes, Tensor
from pymc_spde.mesh import Mesh, space_of
from pymc_spde.ops.base import NumpyOp, doubles


class Locate(NumpyOp):
    """Indices into a flattened (time, node) field, and their weights: each (corner, point)."""

    __props__ = ("mesh", "n_times")

    def __init__(self, mesh: Mesh, n_times: int) -> None:
        self.mesh, self.n_times = mesh, n_times
        self._last: tuple[list[np.ndarray], tuple[np.ndarray, ...]] | None = None

    def make_node(self, points: Tensor, time: Tensor) -> Apply:
        points, time = pt.as_tensor_variable(points), pt.as_tensor_variable(time)
        shape = (space_of(self.mesh).dim + 1, points.type.shape[0])
        return self.node([points, time], [pt.tensor(dtype="int64", shape=shape), doubles(*shape)])

    def compute(self, *inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        last = self._last
        if last is None or not all(map(np.array_equal, last[0], inputs)):
            last = self._last = [np.array(part) for part in inputs], self._locate(*inputs)
        return tuple(part.copy() for part in last[1])

    def _locate(self, points: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nodes, weights = space_of(self.mesh).locate(points)
        time = np.asarray(time)
        if time.shape not in ((), (len(nodes),)):
            raise ValueError(
                f"time has shape {time.shape}, but there are {len(nodes)} points. "
                "Give one time index per point, or one for all."
            )
        return nodes.T + self.mesh.n_nodes * _as_indices(time, self.n_times, "time"), weights.T

    def output_shapes(self, shapes: Shapes) -> Shapes:
        return [(pt.constant(space_of(self.mesh).dim + 1, dtype="int64"), shapes[0][0])] * 2

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False, False], [False, False]]

    def backward(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Variable]:
        return [disconnected_type(), disconnected_type()]


class AtIndices(NumpyOp):
    """What ``Locate`` gives, for an axis with no mesh: checked indices, and weights of one."""

    __props__ = ("size",)

    def __init__(self, size: int) -> None:
        self.size = size

    def make_node(self, indices: Tensor) -> Apply:
        if (indices := pt.as_tensor_variable(indices)).ndim != 1:
            raise ValueError("An axis with no mesh takes one 0-based index for each row.")
        shape = (1, indices.type.shape[0])
        return self.node([indices], [pt.tensor(dtype="int64", shape=shape), doubles(*shape)])

    def compute(self, *inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        indices = _as_indices(inputs[0], self.size, "An axis with no mesh")[None]
        return indices, np.ones(indices.shape)

    def output_shapes(self, shapes: Shapes) -> Shapes:
        return [(pt.constant(1, dtype="int64"), shapes[0][0])] * 2

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False, False]]

    def backward(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Variable]:
        return [disconnected_type()]


def _as_indices(given: np.ndarray, size: int, name: str) -> np.ndarray:
    if len(bad := np.flatnonzero(~((given >= 0) & (given < size) & (given == np.round(given))))):
        raise ValueError(
            f"{name} must hold whole numbers from 0 to {size - 1}, but rows "
            f"{bad[:5].tolist()} hold {given.ravel()[bad[:5]].tolist()}. "
            "Subtract the first year, or 1 from an index made in R."
        )
    return given.astype(np.int64)
