"""A quick Op for `project` at fixed points, where no gradient is needed."""

import numpy as np
from pytensor.graph import Apply, Variable

from pymc_spde._runtime.jit import kernel
from pymc_spde.linalg.products import writable
from pymc_spde.ops.base import NumpyOp, doubles


class Interpolate(NumpyOp):
    """Weighted sums along the last axis, at fixed indices and weights of shape (corner, point)."""

    def __init__(self, indices: np.ndarray, weights: np.ndarray) -> None:
        # Unsigned indices spare the kernel a test for negative ones at every access.
        self.indices = np.array(indices, np.uint32, order="C")
        self.weights = np.array(weights, np.float64, order="C")
        self.width = int(indices.max(initial=0)) + 1

    def make_node(self, x: Variable) -> Apply:
        return Apply(self, [x], [doubles(*x.type.shape[:-1], self.indices.shape[1])])

    def compute(self, *inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        (x,) = inputs
        if x.shape[-1] < self.width:
            raise ValueError("A field's length does not match its mesh.")
        result = _interpolate(writable(x).reshape(-1, x.shape[-1]), self.indices, self.weights)
        return (result.reshape(*x.shape[:-1], result.shape[-1]),)


@kernel
def _interpolate(rows: np.ndarray, indices: np.ndarray, weights: np.ndarray) -> np.ndarray:
    result = np.empty((len(rows), indices.shape[1]))
    for k in range(len(rows)):
        x, values = rows[k], result[k]
        if len(indices) == 3:  # spelt out for triangles, which makes it a third quicker
            for i in range(len(values)):
                a, b, c = x[indices[0, i]], x[indices[1, i]], x[indices[2, i]]
                values[i] = weights[0, i] * a + weights[1, i] * b + weights[2, i] * c
        else:
            values[:] = 0.0
            for corner in range(len(indices)):
                for i in range(len(values)):
                    values[i] += weights[corner, i] * x[indices[corner, i]]
    return result
