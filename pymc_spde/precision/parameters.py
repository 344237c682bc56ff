"""Turn what users give as a parameter into a tensor."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_spde._graph_types import Tensor
from pymc_spde.mesh.reading.numbers import as_floats
from pymc_spde.ops.matrix import constant


def as_parameter(value: object, name: str, *shapes: tuple[int, ...]) -> Tensor:
    """Return a double-precision tensor that is one number, or has one of the given shapes."""
    if isinstance(value, Variable):
        tensor = pt.as_tensor_variable(value).astype("float64")
    else:
        array = np.asarray(value)
        if array.ndim == 0 and (array.dtype.kind not in "fiu" or not np.isfinite(array)):
            error = ValueError if array.dtype.kind == "f" else TypeError
            raise error(f"{name} must be a number, and finite, or a tensor. It is {value!r}.")
        tensor = constant(as_floats(value, name) if array.ndim else array)
    found = tensor.type.shape
    if all(length == 1 for length in found):
        return tensor.squeeze() if found else tensor
    for shape in shapes:
        if len(found) == len(shape) and all(
            f in (None, s) for f, s in zip(found, shape, strict=True)
        ):
            return tensor if found == shape else pt.specify_shape(tensor, shape)
    allowed = " or ".join(["one number", *[f"of shape {shape}" for shape in shapes]])
    hint = " Values per node must come from this mesh." if shapes else ""
    raise ValueError(f"{name} must be {allowed}, but has shape {found}.{hint}")


def is_positive(tensor: Tensor) -> Tensor:
    """Tell whether every value is positive and finite."""
    each = (tensor > 0) & (tensor < np.inf)
    return pt.all(each) if each.ndim else each
