"""The differences between PyMC 5 with PyTensor 2 and PyMC 6 with PyTensor 3."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterator, Sequence

import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.model.core import MODEL_MANAGER
from pytensor.compile import optdb
from pytensor.graph import Apply, FunctionGraph, Op, Variable
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorLike

from pymc_spde._graph_types import Shapes, Tensor
from pymc_spde._types import FitResult

_PYTENSOR = tuple(map(int, re.findall(r"\d+", pytensor.__version__)[:2]))
IS_PYTENSOR_3 = _PYTENSOR >= (3, 0)


class OpHooks:
    """Route PyTensor's gradient and shape hooks to ``backward`` and ``output_shapes``."""

    backward: Callable[..., list[Variable]]
    output_shapes: Callable[[Shapes], Shapes]

    if IS_PYTENSOR_3:

        def pullback(
            self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
        ) -> list[Variable]:
            return self.backward(inputs, outputs, cotangents)

    else:

        def L_op(
            self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
        ) -> list[Variable]:
            return self.backward(inputs, outputs, cotangents)

    if _PYTENSOR >= (3, 1):

        def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
            return self.output_shapes(shapes)

    else:

        def infer_shape(self, fgraph: FunctionGraph, node: Apply, shapes: Shapes) -> Shapes:  # type: ignore[misc]
            return self.output_shapes(shapes)


def draw_from(
    op: Op, *parameters: TensorLike, size: TensorLike, rng: Variable
) -> tuple[Tensor, Tensor]:
    """Apply a random Op, and return its next generator and its draws."""
    if IS_PYTENSOR_3:
        return op(*parameters, size=size, rng=rng, return_next_rng=True)
    return tuple(op(*parameters, size=size, rng=rng).owner.outputs)


def standard_normal(size: TensorLike, rng: Variable) -> tuple[Tensor, Tensor]:
    """Return the next generator, and white noise."""
    return draw_from(pt.random.normal, 0.0, 1.0, size=size, rng=rng)


def is_labelled(variable: Variable) -> bool:
    """Tell whether a variable is one of ``pymc.dims``."""
    # By name, because importing that module warns that it is experimental.
    return type(variable.type).__name__ == "XTensorType"


def labelled_like(tensor: Tensor, variable: Variable) -> Tensor:
    """Give a tensor the dimensions' names of a labelled variable."""
    from pytensor.xtensor.basic import xtensor_from_tensor

    return xtensor_from_tensor(tensor, variable.type.dims)


def zero_sum_axes(model: pm.Model, rv: Variable) -> list[int]:
    """List the axes along which a variable's transform makes it sum to zero."""
    transform = model.rvs_to_transforms[rv]
    if getattr(transform, "name", None) != "zerosum":  # pymc.dims has a class of its own
        return []
    if is_labelled(rv):
        return [rv.type.dims.index(dim) for dim in transform.dims]
    return [axis % rv.ndim for axis in transform.zerosum_axes]


def lowered(outputs: Sequence[Tensor]) -> list[Tensor]:
    """Write the labelled arrays of ``pymc.dims`` as plain tensors."""
    if not any(map(is_labelled, ancestors(outputs))):
        return list(outputs)
    plain = [v.values if is_labelled(v) else v for v in outputs]
    return rewritten_copy(plain, include=("lower_xtensor",))


def rewritten_copy(
    outputs: Sequence[Tensor], include: tuple[str, ...], exclude: tuple[str, ...] = ()
) -> list[Tensor]:
    """Apply PyTensor's rewrites to a copy with the same inputs. PyTensor 2 would copy those too."""
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False)
    _rewriter(include, exclude).rewrite(graph)
    return list(graph.outputs)


@functools.cache
def _rewriter(include: tuple[str, ...], exclude: tuple[str, ...]) -> GraphRewriter:
    return optdb.query(RewriteDatabaseQuery(include, exclude=exclude))


def without_repeats(model: pm.Model) -> pm.Model:
    """Return a model that lists each observed variable once, with the same variables.

    PyMC 5's posterior predictive sampling leaves repeats in the user's model, which break logp.
    """
    observed = list(dict.fromkeys(model.observed_RVs))
    if len(observed) == len(model.observed_RVs):
        return model
    twin = object.__new__(type(model))  # copy.copy would clone every variable
    vars(twin).update(vars(model), observed_RVs=type(model.observed_RVs)(observed))
    return twin


@contextlib.contextmanager
def outside_models() -> Iterator[None]:
    """Leave any ``with model:`` for the block, so that a new model is not a part of that one."""
    entered = MODEL_MANAGER.active_contexts
    outer, entered[:] = entered[:], []
    try:
        yield
    finally:
        entered[:] = outer


def replace_posterior(result: FitResult, posterior: xr.Dataset) -> None:
    """Put other draws in a result, and leave its other groups as they are."""
    if isinstance(result, xr.DataTree):
        result["posterior"] = posterior
    else:  # given it as an item, InferenceData would list the group twice
        result.posterior = posterior  # type: ignore[misc]
