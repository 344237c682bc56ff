"""Geometric anisotropy: the Laplacian becomes ∇·H∇, where H is a weighted sum of fixed tensors.

In the plane det H = 1. In a volume H = diag(1, 1, ratio²), so that the range is the horizontal one.
"""

import numpy as np
import pytensor.tensor as pt

from pymc_spde._graph_types import Tensor
from pymc_spde.precision.base import Parameters

UNIT_TENSORS = {
    2: [np.diag([1.0, 0]), 1 - np.eye(2), np.diag([0, 1.0])],
    3: [np.diag([1.0, 1, 0]), np.diag([0, 0, 1.0])],
}


def tensor(parameters: Parameters) -> list[Tensor]:
    """Return H's weights. In the plane, the range is √ratio times longer along the angle."""
    if "angle" not in parameters:
        return [pt.ones((), "float64"), parameters["ratio"] ** 2]
    along, across = parameters["ratio"], 1 / parameters["ratio"]
    cos, sin = pt.cos(parameters["angle"]), pt.sin(parameters["angle"])
    return [
        along * cos**2 + across * sin**2,
        (along - across) * cos * sin,
        along * sin**2 + across * cos**2,
    ]
